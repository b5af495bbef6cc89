"""--config: a command's settings from a study file, which its flags override.

The keys are read off the command's flags, so a new flag is a new key by itself.
"""

import difflib
import functools
import inspect
from collections.abc import Callable, Collection, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, NamedTuple

import typer
from typer import Option

from taskcomm_jax.cli.flags import called, flags_of, with_signature
from taskcomm_jax.cli.invocation import Invocation
from taskcomm_jax.cli.method_options import MethodList, method_specs
from taskcomm_jax.cli.study_values import Flag, WrongType, from_file
from taskcomm_jax.cli.training_options import LossFlags
from taskcomm_jax.errors import InputError, warn

if TYPE_CHECKING:
    from taskcomm_jax.io.study_files import Settings, Study

Values = dict[str, Any]
Flags = Mapping[str, Flag]

_CONFIG = "A TOML file of settings under the flags' names. Flags override it."
_UNSET = "Keys of --config to ignore, such as equal-power."
_LONGEST_SHOWN = 60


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
        for run in runs:
            invocation = Invocation(name, flags, defaults | run)
            called(command, {**invocation.values, "invocation": invocation})

    # What a command needs may come from the file, so Typer must not ask for it.
    optional = [p.replace(default=None) if n in required else p for n, p in parameters.items()]
    first = inspect.Parameter("context", inspect.Parameter.KEYWORD_ONLY, annotation=typer.Context)
    own = flags_of(StudyFlags).values()
    return with_signature(with_config, [first, *optional[:2], *own, *optional[2:]])


def _missing(flag: Flag, config: Path | None) -> str:
    is_argument = isinstance(flag.info, typer.models.ArgumentInfo)
    what = f"argument '{flag.name.upper()}'" if is_argument else f"option '--{flag.key}'"
    return f"Missing {what}" + (f", and {config} has no key {flag.key}." if config else ".")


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
        runs.append(_overridden(_without_neutral(values, held), typed, unset, flags))
    for key in unset - varied - {""}:
        _flag_named(key.replace("_", "-"), flags, "--unset")
    # Of several calls from Python, one may have had nothing but the user's own functions.
    complete = [run for run in runs if not _empty_keys(run)]
    if not complete or (len(complete) < len(runs) and not study.left_out):
        cause = f" The file could not hold {'; '.join(study.left_out)}." if study.left_out else ""
        key = next(key for run in runs for key in _empty_keys(run))
        raise InputError(f"In {path}, {key} is empty: fill it in, or give it as a flag.{cause}")
    _warn_of_changes(study, complete, path)
    return complete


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


def _without_neutral(values: Values, held: "Settings") -> Values:
    """A filled-in default such as `clip-db = "off"` makes no axis, and needs no other flag."""
    from taskcomm_jax.study.study_settings import neutral_settings

    neutral = neutral_settings()
    return {name: value for name, value in values.items() if held[name] != neutral.get(name)}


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
        dropped = replaced if name == "vary" else set(map(_key, typed.get(name, ())))
        kept = [pair for pair in values[name] if _key(pair) not in dropped]
        merged[name] = [*kept, *typed.get(name, ())] or None
    if "methods" in typed and "methods" in values:
        # A name that the file gives to a method can be chosen by that name.
        known = {spec.name: spec for spec in method_specs(values["methods"])}
        specs = method_specs(typed["methods"])
        merged["methods"] = MethodList(known.get(spec.name, spec) for spec in specs)
    return merged


def _key(pair: str) -> str:
    return pair.partition("=")[0].strip().lstrip("-").replace("-", "_")


def _empty_keys(values: Values) -> list[str]:
    """An empty list stands where a file could not hold what a call from Python had."""
    empty = [name.replace("_", "-") for name, value in values.items() if value in ("", [])]
    return empty + [f"vary.{pair[:-1]}" for pair in values.get("vary") or () if pair.endswith("=")]


def _warn_of_changes(study: "Study", runs: Collection[Values], path: Path) -> None:
    """Say whatever will make this run differ from the one that wrote the file, or stop it."""
    from taskcomm_jax.io.origins import input_digest
    from taskcomm_jax.io.provenance import versions
    from taskcomm_jax.io.study_files import mentions

    if study.left_out:
        warn(f"{path} does not hold {'; '.join(study.left_out)}. Only the rest is computed.")
    used = {place.resolve() for run in runs for place in _paths(run)}
    for name, digest in study.inputs.items():
        if "\0" in name:
            continue
        is_used = (place := path.parent / name).resolve() in used
        if is_used and not place.exists():
            raise InputError(
                f"{path} needs the input {name}, by that path from its own folder: put it there, "
                f"or give its path on the command line."
            )
        is_read = is_used or not mentions(study.runs, name)
        if is_read and (place.is_dir() or place.is_file()) and input_digest(place) != digest:
            warn(f"The input {name} has changed since {path} was written, so results may differ.")
    package = "taskcomm-jax"
    if (then := study.versions.get(package)) not in (None, now := versions()[package]):
        warn(f"{path} was written by {package} {then}, and this is {now}: results may differ.")


def _paths(values: Values) -> list[Path]:
    """Every value that could be an input's path."""
    found: list[Any] = [spec.features for spec in method_specs(values.get("methods", ""))]
    found += [values.get("dataset"), values.get("images"), values.get("channel")]
    found += values.get("channel", "").split(",")
    for value in values.values():
        found += [
            one for one in (value if isinstance(value, list) else [value]) if isinstance(one, Path)
        ]
    return [Path(one) for one in found if one]
