"""--config: a command's settings from a study file, which its flags override.

The keys are read off the command's flags, so a new flag is a new key by itself.
"""

import difflib
import functools
import inspect
import re
from collections.abc import Callable, Collection, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, NamedTuple

import typer
from typer import Option

from taskcomm_jax.cli.flags import called, flags_of, with_signature
from taskcomm_jax.cli.invocation import PLACES, Invocation, without_neutral
from taskcomm_jax.cli.method_options import MethodList, method_specs
from taskcomm_jax.cli.report_options import ReportFlags
from taskcomm_jax.cli.study_changes import check_unchanged
from taskcomm_jax.cli.study_values import Flag, WrongType, from_file
from taskcomm_jax.cli.training_options import LossFlags
from taskcomm_jax.errors import InputError, warn

if TYPE_CHECKING:
    from taskcomm_jax.io.study_files import Settings

Values = dict[str, Any]
Flags = Mapping[str, Flag]

_CONFIG = "A TOML file of settings under the flags' names. Flags override it."
_UNSET = "Keys of --config to ignore, such as equal-power."
_LONGEST_SHOWN = 60
# The flags of a report that refer to what a folder holds.
_OF_THE_WHOLE = (
    "baseline", "target_accuracy", "only", "x", "lines", "panels", "label", "math", "style",
)  # fmt: skip
# A folder with one of these holds the output of a command.
_OUTPUTS = ("draws.npz", "checkpoint", "latency.npz", "figure-??.csv", "seed-*")


class StudyFlags(NamedTuple):
    """The flags of every command that takes a study file."""

    config: Annotated[Path | None, Option(metavar="FILE", help=_CONFIG)] = None
    unset: Annotated[str | None, Option(metavar="A,B", help=_UNSET)] = None


def configurable(command: Callable[..., None]) -> Callable[..., None]:
    """`command` as `flags.expanded` gives it, and with --config. It takes an `invocation`."""
    parameters = flags_of(command)
    del parameters["invocation"]
    flags = {name: Flag.declared_by(parameter) for name, parameter in parameters.items()}
    required = [name for name, one in parameters.items() if one.default is one.empty]
    name = command.__name__

    @functools.wraps(command)
    def with_config(context: typer.Context, **values: Any) -> None:
        study = StudyFlags(*map(values.pop, StudyFlags._fields))
        sources: dict[str, Any] = {flag: context.get_parameter_source(flag) for flag in flags}
        typed = {flag: values[flag] for flag in flags if sources[flag].name == "COMMANDLINE"}
        typed = {flag: value for flag, value in typed.items() if value not in (None, [])}
        runs = _runs(study, name, flags, typed)
        for missing in (flag for run in runs for flag in required if flag not in run):
            context.fail(_missing(flags[missing], study.config))
        defaults = {flag.name: flag.default for flag in flags.values()}
        # A file that a co-author runs in an empty folder keeps its author's record.
        is_fresh = not any(any(runs[-1]["out"].glob(pattern)) for pattern in _OUTPUTS)
        kept = study.config if is_fresh else None
        for run in runs:
            invocation = Invocation(name, flags, defaults | run, kept)
            try:
                called(command, {**invocation.values, "invocation": invocation})
            except InputError as error:
                if hint := _whence(error, run.keys() - typed, study.config):
                    error.args = (f"{error} {hint}",)
                raise

    # What a command needs may come from the file, so Typer must not ask for it.
    optional = [p.replace(default=None) if n in required else p for n, p in parameters.items()]
    first = inspect.Parameter("context", inspect.Parameter.KEYWORD_ONLY, annotation=typer.Context)
    own = flags_of(StudyFlags).values()
    # The help lists --config after the command's argument and --out.
    return with_signature(with_config, [first, *optional[:2], *own, *optional[2:]])


def _missing(flag: Flag, config: Path | None) -> str:
    is_argument = isinstance(flag.info, typer.models.ArgumentInfo)
    what = f"argument '{flag.name.upper()}'" if is_argument else f"option '--{flag.key}'"
    return f"Missing {what}" + (f", and {config} has no key {flag.key}." if config else ".")


def _whence(error: InputError, from_file: Collection[str], config: Path | None) -> str:
    """An error about a flag that nobody typed would puzzle, so say that the file set it."""
    named = {_key(word) for word in re.findall(r"(?:--|`)([a-z][\w-]*)", str(error))}
    keys = sorted(name.replace("_", "-") for name in named & set(from_file) - {"out"})
    return f"{config} sets {' and '.join(keys)}: edit it, or use --unset." if keys else ""


def _runs(options: StudyFlags, command: str, flags: Flags, typed: Values) -> list[Values]:
    """The values of each call of the command. All are checked before the first call."""
    if (path := options.config) is None:
        if options.unset is not None:
            raise InputError("--unset needs --config.")
        return [typed]
    from taskcomm_jax.io.study_files import read_study

    study = read_study(path)
    if study.command not in (None, command):
        raise InputError(f"{path} is for the command {study.command!r}, and not for {command}.")
    unset = {_key(key.strip().removeprefix("vary.")) for key in (options.unset or "").split(",")}
    runs, varied = [], set()
    for settings in study.runs:
        held = {n: v for n, v in _by_name(settings, flags, path).items() if n not in unset}
        values = {name: _value(flags[name], value, path) for name, value in held.items()}
        varied |= set(map(_key, values.get("vary", ())))
        values = {name: values[name] for name in without_neutral(held)}
        runs.append(_overridden(values, typed, unset, flags))
    for key in unset - varied - {""}:
        _flag_named(key.replace("_", "-"), flags, "--unset")
    # Of several calls from Python, one may have had nothing but the user's own functions.
    complete = [run for run in runs if not _empty_keys(run)]
    if not complete or (len(complete) < len(runs) and not study.left_out):
        cause = f" The file could not hold {'; '.join(study.left_out)}." if study.left_out else ""
        key = next(key for run in runs for key in _empty_keys(run))
        raise InputError(f"In {path}, {key} is empty: fill it in, or give it as a flag.{cause}")
    check_unchanged(study, complete, path)
    for name in typed.keys() - {*PLACES, *ReportFlags._fields}:
        if len({repr(run.get(flags[name].key)) for run in study.runs}) > 1:
            warn(
                f"The runs of {path} differ in {flags[name].key}, and the flag overrides them all."
            )
    *earlier, last = complete
    places = {name: value for name, value in runs[-1].items() if name in PLACES}
    # An earlier run's report may name methods or values that only a later run adds.
    earlier = [{n: value for n, value in run.items() if n not in _OF_THE_WHOLE} for run in earlier]
    return [run | places for run in (*earlier, last)]


def _by_name(settings: "Settings", flags: Flags, path: Path) -> "Settings":
    named = {}
    for key, value in settings.items():
        if (name := _flag_named(key, flags, str(path))) in named:
            raise InputError(f"{path} has the key {flags[name].key} twice, spelled in two ways.")
        named[name] = value
    return named


def _flag_named(key: str, flags: Flags, place: str) -> str:
    if (name := key.replace("-", "_")) in flags:
        return name
    raise InputError(f"{place} has the unknown key {_shown(key)}. {_advice(name, flags)}")


def _advice(name: str, flags: Flags) -> str:
    from taskcomm_jax.simulation.axes import settings_to_vary

    if "vary" in flags and name in settings_to_vary():
        return f"That is an axis: write vary.{name.replace('_', '-')} = [...]."
    if name.removeprefix("no_") in flags:
        return f"Write {flags[name.removeprefix('no_')].key} = false."
    # A key that only lacks its unit, as power does, is nearer than its spelling shows.
    spelled = name.strip("_").lower()[:_LONGEST_SHOWN]
    longer = [known for known in flags if known.startswith(f"{spelled}_")]
    (nearest,) = difflib.get_close_matches(spelled, longer or [*flags], 1, 0)
    return f"The nearest is {flags[nearest].key}."


def _value(flag: Flag, value: Any, path: Path) -> Any:
    try:
        return from_file(flag, value, path.parent)
    except WrongType as wanted:
        raise InputError(f"In {path}, {flag.key} takes {wanted}, not {_shown(value)}.") from None


def _shown(value: Any) -> str:
    text = str(value).lower() if isinstance(value, bool) else repr(value)
    return text if len(text) <= _LONGEST_SHOWN else f"{text[:_LONGEST_SHOWN]}…"


def _overridden(values: Values, typed: Values, unset: set[str], flags: Flags) -> Values:
    """A flag replaces its own key, and any other that says the same in another way."""
    from taskcomm_jax.study.study_settings import ALTERNATIVES

    named = {name for name, value in typed.items() if value is not False}
    named |= {_key(pair) for pair in typed.get("vary", ())}
    replaced = named | unset
    replaced |= {name for pair in ALTERNATIVES if named & set(pair) for name in pair}
    if "loss" in typed and typed["loss"] != values.get("loss", flags["loss"].default):
        replaced |= set(LossFlags._fields)
    merged = {name: value for name, value in values.items() if name not in replaced} | typed
    for name in (name for name in values if flags[name].is_table):
        new = flags[name].entries(typed.get(name, ()))
        dropped = replaced if name == "vary" else set(map(_key, new))
        kept = [pair for pair in values[name] if _key(pair) not in dropped]
        merged[name] = [*kept, *new] or None
    if "methods" in typed and values.get("methods"):
        # A name that the file gives to a method can be chosen by that name.
        known = {spec.name: spec for spec in method_specs(values["methods"])}
        merged["methods"] = MethodList(
            spec if spec.features and spec.features.exists() else known.get(spec.name, spec)
            for spec in method_specs(typed["methods"])
        )
    return merged


def _key(pair: str) -> str:
    return pair.partition("=")[0].strip().lstrip("-").replace("-", "_")


def _empty_keys(values: Values) -> list[str]:
    """An empty list stands where a file could not hold what a call from Python had."""
    empty = [name.replace("_", "-") for name, value in values.items() if value == []]
    return empty + [f"vary.{pair[:-1]}" for pair in values.get("vary") or () if pair.endswith("=")]
