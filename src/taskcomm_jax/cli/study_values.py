"""A flag's value from a study file, and the other way round.

What a key takes follows from the flag's own declaration: its type, its default and its metavar.
"""

import inspect
import math
import os
import types
import typing
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

from taskcomm_jax.cli.link_options import MODELS
from taskcomm_jax.cli.method_options import MethodList, MethodSpec, method_specs
from taskcomm_jax.cli.named_values import NamedPaths, NamedText, names_of
from taskcomm_jax.errors import InputError

_WANTED = {
    bool: "true or false", int: "a whole number", float: "a number", Path: "a path in quotes",
}  # fmt: skip
# These flags are text, since each takes a name as well as a path.
_DATA_SETS = ("dataset", "images")


class Flag(NamedTuple):
    """An option or an argument of a command.

    Attributes:
        kind: bool, int, float, str or Path.
        repeats: whether it holds a list of those.
        info: Typer's `Option` or `Argument`.
    """

    name: str
    kind: type
    repeats: bool
    default: Any
    info: Any

    @classmethod
    def declared_by(cls, parameter: inspect.Parameter) -> "Flag":
        """From a parameter such as `Annotated[list[str] | None, Option(...)]`."""
        kind, info = typing.get_args(parameter.annotation)
        if isinstance(kind, types.UnionType):
            kind = typing.get_args(kind)[0]
        repeats = typing.get_origin(kind) is list
        default = None if parameter.default is parameter.empty else parameter.default
        return cls(
            parameter.name, typing.get_args(kind)[0] if repeats else kind, repeats, default, info
        )

    @property
    def key(self) -> str:
        """Its name in a study file."""
        return self.name.replace("_", "-")

    @property
    def is_table(self) -> bool:
        """Whether it is repeated as KEY=VALUE."""
        return self.repeats and "=" in (self.info.metavar or "")

    @property
    def takes_names(self) -> bool:
        """Whether it is text for which a number would be a slip."""
        metavar = self.info.metavar or ""
        # A choice such as rows|columns is of words alone, unlike X|auto.
        is_choice = "|" in metavar and metavar.islower()
        is_name = metavar in ("NAME", "NAME|FILE", "AXIS", "DATASET")
        return (
            is_choice or is_name or (isinstance(self.default, str) and self.default[:1].isalpha())
        )

    def entries(self, pairs: Iterable[str]) -> list[str]:
        """Each KEY=VALUE of a table by itself. Some flags take several at once, with commas."""
        if self.info.metavar.endswith(",..."):
            return [pair for text in pairs for pair in text.split(",")]
        return list(pairs)


class WrongType(InputError):
    """Its message is what the key takes."""


def from_file(flag: Flag, value: Any, folder: Path) -> Any:
    """What the command gets for this value of a study file that lies in `folder`."""
    if flag.is_table:
        return flag.entries(_pairs(value))
    if value == [] and flag.kind in (str, Path):
        return []  # The caller says what the file could not hold.
    if isinstance(value, dict) and flag.name == "channel":
        return NamedText(_text(flag, list(value.values()), folder), value)
    if isinstance(value, dict) and flag.name == "features" and flag.repeats and value:
        return NamedPaths((_single(flag, one, folder) for one in value.values()), value)
    if flag.repeats:
        listed = value if isinstance(value, list) else [value]
        return [_single(flag, one, folder) for one in listed]
    return _single(flag, value, folder)


def _single(flag: Flag, value: Any, folder: Path) -> Any:
    if flag.kind is str:
        return _text(flag, value, folder)
    accepted = {float: (float, int), Path: (str,)}.get(flag.kind, (flag.kind,))
    if type(value) not in accepted or value == "":
        raise WrongType(_WANTED[flag.kind])
    if flag.kind is Path:
        return _features(value, folder) if flag.name == "features" else _path(value, folder)
    least, most = flag.info.min, flag.info.max
    if (least is not None and value < least) or (most is not None and value > most):
        raise WrongType(f"{_WANTED[flag.kind]} from {least}" + f" to {most}" * (most is not None))
    try:
        return flag.kind(value)
    except OverflowError:
        raise WrongType("a smaller number") from None


def _text(flag: Flag, value: Any, folder: Path) -> str:
    """A list stands for values with commas between."""
    if flag.name == "methods":
        return _methods(value, folder)
    parts = value if isinstance(value, list) else [value]
    if flag.takes_names and not all(isinstance(part, str) for part in parts):
        raise WrongType("text in quotes")
    text = _joined(value)
    if flag.name in _DATA_SETS:
        return text if not text or _is_data_set(text) else str(_path(text, folder))
    if flag.name == "channel":
        if isinstance(value, str) and not os.path.lexists(_path(text, folder)):
            parts = [part.strip() for part in text.split(",")]
        paths = {part: _path(part, folder) for part in parts}
        return ",".join(p if not p or _is_model(p, paths[p]) else str(paths[p]) for p in parts)
    return text


def _is_model(text: str, path: Path) -> bool:
    """As in `ChannelFlags.sources`: a model's very name wins over a file's."""
    return text in MODELS or (text.lower() in MODELS and not path.exists())


def _methods(value: Any, folder: Path) -> MethodList:
    """A method is called as it is spelled, or by its key in a table."""
    if isinstance(value, str):
        value = [part.strip() for part in value.split(",")]
    texts = list(value.values()) if isinstance(value, dict) else value
    if not isinstance(texts, list) or not all(isinstance(text, str) for text in texts):
        raise WrongType("names in quotes, in a list or in a table")
    specs = []
    for name, text in zip(value, texts, strict=True):
        method, at, path = text.partition("@")
        specs.append(MethodSpec(name, method, _features(path, folder) if at else None))
    return MethodList(specs)


def _joined(value: Any) -> str:
    parts = value if isinstance(value, list) else [value]
    if not all(type(part) in (str, int, float) for part in parts):
        raise WrongType("a number or text, or a list of those")
    return ",".join(map(str, parts))


def _pairs(value: Any) -> Iterator[str]:
    """KEY=VALUE, from a table or as they would be typed."""
    if isinstance(value, dict):
        for key, entry in value.items():
            if isinstance(entry, dict):
                yield f"{key}={','.join(_pairs(entry))}"
            else:
                parts = entry if isinstance(entry, list) else [entry]
                yield f"{key}={_joined([str(x).lower() if type(x) is bool else x for x in parts])}"
        return
    parts = value if isinstance(value, list) else [value]
    if not all(isinstance(part, str) and "=" in part for part in parts):
        raise WrongType('a table, or a list such as ["KEY=VALUE"]')
    yield from parts


def _features(text: str, folder: Path) -> Path:
    from taskcomm_jax.io.data_set_names import names_published

    path = _path(text, folder)
    return Path(text) if names_published(text, folder) else path


def _path(text: str, folder: Path) -> Path:
    """A path in a study file starts from that file's folder."""
    if "\0" in text:
        raise WrongType("a path")
    path = folder / os.path.expanduser(text)  # noqa: PTH111 (Path's raises for an unknown user)
    # Messages read better without "results/..", but that is another place if results is a link.
    short = Path(os.path.normpath(path))
    path = short if os.path.realpath(short) == os.path.realpath(path) else path
    # Alone, "./digits" would be read as the data set of that name.
    return path.absolute() if _is_data_set(str(path)) or str(path) in MODELS else path


def _is_data_set(text: str) -> bool:
    from taskcomm_jax.io.data_set_names import names_images

    return names_images(text)


def to_file(flag: Flag, value: Any) -> Any:
    """A flag's value as a study file holds it, but with an `Input` for each path."""
    if flag.is_table:
        pairs = [text.partition("=") for text in flag.entries(value)]
        if len({key for key, _, _ in pairs}) < len(pairs):
            return value
        if "A,B" not in flag.info.metavar:
            return {key.strip(): text for key, _, text in pairs}
        return {key.strip().lstrip("-"): _listed(text) for key, _, text in pairs}
    if flag.repeats:
        return _listing([to_file(flag._replace(repeats=False), one) for one in value], value)
    if flag.kind is Path:
        return _input(value)
    if flag.name == "methods":
        return _methods_to_file(value)
    if flag.name in _DATA_SETS:
        return value if _is_data_set(value) else _input(Path(value))
    if flag.name == "channel":
        parts = [str(value)] if Path(value).exists() else map(str.strip, value.split(","))
        return _listing([p if _is_model(p, Path(p)) else _input(Path(p)) for p in parts], value)
    if flag.kind is not str or not value:
        return value
    is_list = "," in (flag.info.metavar or ",")
    return _listed(value) if is_list or not flag.takes_names else value


def _listing(entries: list[Any], value: Any) -> Any:
    """The entries of a flag's value: as a table if it names them."""
    if names := names_of(value):
        return dict(zip(names, entries, strict=True))
    return entries[0] if len(entries) == 1 else entries


def _input(path: Path, prefix: str = "") -> Any:
    """A path that does not exist, in a command that ran, is a built-in name."""
    from taskcomm_jax.io.data_set_names import names_published
    from taskcomm_jax.io.study_files import Input

    path = Path(os.path.expanduser(path)) if not path.exists() else path  # noqa: PTH111
    is_file = path.exists() and not names_published(path)
    return Input.at(path, prefix) if is_file else f"{prefix}{path}"


def _methods_to_file(value: str) -> list[str] | Mapping[str, Any]:
    specs = method_specs(value)
    if all(spec.name == spec.method and spec.features is None for spec in specs):
        return [spec.name for spec in specs]
    return {
        name: _input(features, f"{method}@") if features else method
        for name, method, features in specs
    }


def _listed(text: str) -> Any:
    """Values with commas between as a list, and numbers as numbers where no digit changes."""
    parts = [_number(part) for part in text.split(",")]
    return parts[0] if len(parts) == 1 else parts


def _number(text: str) -> Any:
    for kind in (int, float):
        try:
            if str(value := kind(text)) == text and math.isfinite(value):
                return value
        except (ValueError, OverflowError):
            pass
    return text
