"""The Markdown that lists every command and flag.

It is made from what the commands declare, and never from Typer's formatted help, which changes
with Typer's version and the terminal's width.
"""

import inspect
import re
from collections import Counter
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple, get_args

import typer

from taskcomm_jax.cli.app import app
from taskcomm_jax.cli.study_options import StudyFlags

# The groups of cli/ that several commands take, by class: each one's heading and opening words.
# A class that is not named here is listed as part of the group or command that holds it.
GROUPS = {
    "StudyFlags": ("Study files", ""),
    "LinkFlags": ("Link", ""),
    "ChannelFlags": ("Channel", ""),
    "ImpairmentFlags": ("Impairments", "In `sweep`, each also takes a list."),
    "ReportFlags": ("Reporting", ""),
    "FeatureForm": ("Feature files", ""),
    "ChannelForm": ("Channel files", ""),
    "TextForm": ("CSV files", ""),
    "TrainingFlags": ("Network", "Defaults suit the data. In `latency`, these describe VDDIB."),
    "StepFlags": ("Training steps", "Defaults suit the data."),
    "ThroughFlags": ("Training link", "`train` needs `--through-channel` for these."),
}
COMMON = "Common flags"
GUIDES = {
    "run": "start.md",
    "train": "training.md",
    "adapt": "adapting.md",
    "encode": "training.md",
    "sweep": "sweeps.md",
    "report": "figures.md",
    "merge": "figures.md",
    "design": "how-to/ray-tracing.md",
    "latency": "baselines.md",
    "paper": "reproduction.md",
    "info": "scaling.md",
}

_PLACEHOLDERS = {int: "N", float: "X", Path: "PATH"}
# Code in backticks, a flag, or an example such as slots=1,2. Then what Markdown would misread.
_CODE_OR_MARKUP = re.compile(
    r"`([^`]+)`|(?<![\w=-])(--[a-z][\w-]*|'\S+=[^']*'|\w[\w:-]*[=@]\S*?(?=[.,]?(?:\s|$)))"
    r"|([\\*<>\[\]$])"
)
_STATED_DEFAULT = re.compile(r"\s*\[default: (.*)\]$")


class Flag(NamedTuple):
    """A flag or an argument. Two commands share one only if all of this is the same in both."""

    name: str
    value: str
    text: str
    required: bool

    def item(self) -> str:
        return f"- `{self.name}{self.value}`: {self.text}"


class Command(NamedTuple):
    """`flags` gives the group through which each flag came, or "" for the command's own."""

    name: str
    summary: str
    flags: list[tuple[Flag, str]]


def _markdown(text: str) -> str:
    def marked(found: re.Match[str]) -> str:
        return f"\\{found[3]}" if found[3] else f"`{found[1] or found[2]}`"

    return _CODE_OR_MARKUP.sub(marked, " ".join(text.split()))


def _fields(taker: Callable[..., Any], group: str = "") -> Iterator[tuple[str, inspect.Parameter]]:
    """Each flag that a command or a group declares, with the name of its group."""
    for field in inspect.signature(taker).parameters.values():
        kind = field.annotation
        if hasattr(kind, "_fields"):
            yield from _fields(kind, kind.__name__ if kind.__name__ in GROUPS else group)
        else:
            yield group, field


def _placeholder(annotation: Any) -> str:
    inner = (_placeholder(part) for part in get_args(annotation)[:1])
    return _PLACEHOLDERS.get(annotation) or next(inner, "TEXT")


def _flag(parameter: Any, field: inspect.Parameter) -> Flag:
    # Typer is told that nothing is required wherever a study file could supply it.
    required = field.default is field.empty
    text, default = parameter.help or "", parameter.default
    if stated := _STATED_DEFAULT.search(text):
        text, default = text[: stated.start()], _markdown(stated[1])
    elif default is True:
        default = "on"
    elif required or default is None or default is False:
        default = ""
    else:
        default = f"`{default:g}`" if isinstance(default, float) else f"`{default}`"
    text = _markdown(text) + (f" Default: {default}." if default else "")
    name = parameter.opts[0]
    if not name.startswith("-"):
        return Flag(parameter.metavar or name.upper(), "", text, required)
    value = "" if parameter.is_flag else f"={parameter.metavar or _placeholder(field.annotation)}"
    return Flag(name, value, text, required)


def _commands() -> Iterator[Command]:
    parsers = typer.main.get_command(app).commands
    for registered in app.registered_commands:
        function = inspect.unwrap(registered.callback)
        # `configurable` adds the study flags from outside a command's signature.
        fields = [*_fields(function), *_fields(StudyFlags, "StudyFlags")]
        flags = [
            (_flag(parameter, field), group)
            for parameter in parsers[function.__name__].params
            for group, field in fields
            if field.name == parameter.name and not parameter.hidden
        ]
        summary = inspect.getdoc(function).partition("\n\n")[0]
        yield Command(function.__name__, _markdown(summary), flags)


def _homes(commands: list[Command]) -> dict[Flag, str]:
    """The section of each flag that several commands share."""
    homes = {}
    for flag in dict.fromkeys(flag for command in commands for flag, _ in command.flags):
        takers = [{group for one, group in command.flags if one == flag} for command in commands]
        takers = [groups for groups in takers if groups]
        if len(takers) > 1:
            homes[flag] = max(set.intersection(*takers), default="") or COMMON
    # A command refers to a common flag by its name, so that name must have one meaning there.
    names = Counter(flag.name for flag, home in homes.items() if home == COMMON)
    return {flag: home for flag, home in homes.items() if home != COMMON or names[flag.name] == 1}


def _link(text: str, heading: str) -> str:
    return f"[{text}](#{heading.lower().replace(' ', '-')})"


def _command_section(command: Command, homes: dict[Flag, str]) -> Iterator[str]:
    flags = list(dict.fromkeys(flag for flag, _ in command.flags))
    usage = [
        flag.name + flag.value if flag.required else f"[{flag.name}]"
        for flag in sorted(flags, key=lambda flag: flag.name.startswith("-"))
        if flag.required or not flag.name.startswith("-")
    ]
    yield f"## taskcomm {command.name}"
    opening = f"`{' '.join([command.name, *usage])}`: " if usage else ""
    yield f"{opening}{command.summary} [Guide]({GUIDES[command.name]})."
    yield "\n".join(flag.item() for flag in flags if flag not in homes)
    taken = {homes.get(flag) for flag in flags}
    groups = [_link(title, title) for group, (title, _) in GROUPS.items() if group in taken]
    common = [f"`{flag.name}`" for flag in flags if homes.get(flag) == COMMON]
    sentences = [f"Groups: {', '.join(groups)}."] if groups else []
    if common:
        sentences.append(f"{_link('Common', COMMON)}: {', '.join(common)}.")
    yield "\n".join(sentences)


def command_list() -> str:
    """A section for each command, in the order of `taskcomm --help`, and one for each group."""
    commands = list(_commands())
    homes = _homes(commands)
    blocks = [block for command in commands for block in _command_section(command, homes)]
    for group, (title, opening) in {COMMON: (COMMON, ""), **GROUPS}.items():
        items = [flag.item() for flag, home in homes.items() if home == group]
        if not items:
            raise ValueError(f"No two commands share {group}: take it out of GROUPS.")
        blocks += [f"## {title}", opening, "\n".join(items)]
    return "\n\n".join(block for block in blocks if block) + "\n"
