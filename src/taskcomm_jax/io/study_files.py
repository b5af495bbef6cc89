"""Study files: the settings of a command in TOML, as users write them and as output folders do.

A key is a flag's name. The files that we write also have a table `record`, with the versions and
the digests of the inputs. A folder that grew by several commands lists the earlier ones under
`earlier`. The last line is a checksum of the others, by which we know a file that nobody edited:
no other is ever replaced.
"""

import codecs
import contextlib
import contextvars
import dataclasses
import hashlib
import itertools
import os
import re
import tomllib
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from taskcomm_jax.errors import InputError, warn
from taskcomm_jax.io.atomic import write_text
from taskcomm_jax.io.origins import input_digest
from taskcomm_jax.io.provenance import versions

STUDY_NAME = "study.toml"
_VERSION = 1
_MOST_BYTES = 2**24
_OPENING = "# To remake this folder: taskcomm {} --config {} --out FOLDER"
_SEAL = "# Edit this file freely: taskcomm then leaves it alone. Checksum: "
_RECORD = {"format-version": int, "left-out": list, "versions": dict, "inputs": dict}
_MARKS = {"inputs": r"(\w+-)?sha256:\w*", "versions": r"\d+\.\d[\w.+-]*|not installed"}

# By key, with dashes: numbers, truth values and text, or lists and tables of those.
Settings = dict[str, Any]


class Study(NamedTuple):
    """What a study file holds.

    Attributes:
        command: the one that it is for, if it says.
        runs: the settings of each call of that command, in order.
        left_out: in words, what made the folder and is not in the file.
        inputs: the digest of each input, by its path from the file.
    """

    command: str | None
    runs: list[Settings]
    left_out: list[str]
    versions: dict[str, Any]
    inputs: dict[str, Any]


@dataclasses.dataclass(frozen=True)
class Input:
    """Stands for a path among the settings, until the folder that it is relative to is known."""

    path: Path
    digest: str
    prefix: str = ""

    @classmethod
    def at(cls, path: Path, prefix: str = "") -> "Input":
        """With the digest that the file or folder has now."""
        return cls(path.absolute(), input_digest(path), prefix)


@dataclasses.dataclass(frozen=True)
class StudyRun:
    """One call of a command, to be written down. Its keys have underscores for the dashes.

    Attributes:
        chosen: what the user gave, with an `Input` for each path.
        defaults: the rest.
        left_out: in words, what a file cannot hold.
        also_read: inputs that no setting gives as a path.
        kept: a study file that was handed over, and that must stay although we wrote it.
    """

    command: str
    chosen: Settings
    defaults: Settings
    left_out: Sequence[str] = ()
    also_read: Sequence[Input] = ()
    kept: Path | None = None


_command_run: contextvars.ContextVar[StudyRun | None] = contextvars.ContextVar("run", default=None)


@contextlib.contextmanager
def described_by(run: StudyRun) -> Iterator[None]:
    """Within this, `sweep` and `adapt` write down the command that called them."""
    token = _command_run.set(run)
    try:
        yield
    finally:
        _command_run.reset(token)


def command_run() -> StudyRun | None:
    """That of `described_by`, or None in a call from Python."""
    return _command_run.get()


def read_study(path: Path) -> Study:
    """The file's contents. The command checks the settings themselves."""
    text = _text(path)
    try:
        settings = tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path} is not valid TOML: {_explained(error, text)}.") from None
    except RecursionError:
        raise InputError(f"{path} is not valid TOML: its lists nest too deeply.") from None
    except ValueError:  # Python refuses a whole number of thousands of digits.
        raise InputError(f"{path} is not valid TOML: a number is too long.") from None
    record = settings.pop("record", {})
    _check_kind(path, "record", record, dict)
    if isinstance(version := record.get("format-version"), int) and version > _VERSION:
        raise InputError(
            f"{path} has format version {version}, but this release reads up to version "
            f"{_VERSION}: upgrade taskcomm-jax."
        )
    for key, value in record.items():
        if key not in _RECORD:
            raise InputError(
                f"In {path}, {key!r} is no key of [record]: a setting goes above that heading."
            )
        _check_kind(path, f"record.{key}", value, _RECORD[key])
    for table, mark in _MARKS.items():
        for key, value in record.get(table, {}).items():
            # A line that is added at the end of the file falls into its last table.
            if not isinstance(value, str) or not re.fullmatch(mark, value):
                raise InputError(
                    f"In {path}, {key!r} is not one of the {table} of [record]: a setting goes "
                    f"above that heading."
                )
    command, earlier = settings.pop("command", None), settings.pop("earlier", [])
    _check_kind(path, "command", "" if command is None else command, str)
    if not isinstance(earlier, list) or not all(isinstance(run, dict) for run in earlier):
        raise InputError(f"In {path}, earlier takes tables of settings, each under [[earlier]].")
    left_out = [str(entry) for entry in record.get("left-out", [])]
    tables = record.get("versions", {}), record.get("inputs", {})
    return Study(command, [*earlier, settings], left_out, *tables)


def _explained(error: tomllib.TOMLDecodeError, text: str) -> str:
    """A key that is added to a file of ours is often among its defaults already."""
    if not (place := re.fullmatch(r"Cannot overwrite a value \(at line (\d+),.*", str(error))):
        return str(error)
    key = text.split("\n")[int(place[1]) - 1].partition("=")[0].strip()
    return f"{key[:60]!r} is set a second time at line {place[1]}, so remove one of the two"


def _text(path: Path) -> str:
    if not path.is_file():
        hint = f": name the {STUDY_NAME} in it" if path.is_dir() else ""
        raise InputError(f"There is no study file {path}{hint}.")
    if path.stat().st_size > _MOST_BYTES:
        raise InputError(f"{path} is too large to be a study file.")
    raw = path.read_bytes()
    # TOML is UTF-8, but Notepad may add a mark, and PowerShell's > writes UTF-16.
    is_wide = raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        return raw.decode("utf-16" if is_wide else "utf-8-sig").replace("\r\n", "\n")
    except UnicodeDecodeError:
        raise InputError(f"{path} is not text in UTF-8, as a study file must be.") from None


def _check_kind(path: Path, key: str, value: Any, kind: type) -> None:
    if not isinstance(value, kind):
        wanted = {int: "a whole number", list: "a list", dict: "a table", str: "text"}[kind]
        raise InputError(f"In {path}, {key} takes {wanted}.")


def own_study(folder: Path, command: str, kept: Path | None = None) -> tuple[Path, Study | None]:
    """Where this command's study goes in the folder, and the one that it wrote there before.

    The names are study.toml, study-COMMAND.toml, study-COMMAND-2.toml and so on. The last that
    exists is replaced if it is ours, is for this command, and is not to be `kept`.
    """
    numbered = (f"study-{command}-{number}.toml" for number in itertools.count(2))
    last = folder / STUDY_NAME
    for name in itertools.chain([f"study-{command}.toml"], numbered):
        if not os.path.lexists(free := folder / name):
            break
        last = free
    if not os.path.lexists(last):
        return last, None
    with contextlib.suppress(InputError, OSError):
        is_ours = _is_sealed(_text(last)) and not (kept and last.samefile(kept))
        if is_ours and (study := read_study(last)).command == command:
            return last, study
    return free, None


def _is_sealed(text: str) -> bool:
    body, seal, checksum = text.rpartition(_SEAL)
    return bool(seal) and checksum.strip() == _checksum(body)


def _checksum(body: str) -> str:
    return hashlib.sha256(body.encode()).hexdigest()[:16]


def save_study(
    folder: Path, run: StudyRun, *, holds_more: bool = False,
    is_needed: Callable[[Settings], bool] = lambda _: True,
) -> None:  # fmt: skip
    """Write down a run that has made files in `folder`.

    Args:
        holds_more: whether the folder has output that this run would not remake. The earlier runs
            then stay in the file.
        is_needed: given an earlier run's settings, whether some of that output may be its own.
    """
    path, former = own_study(folder, run.command, run.kept)
    inputs: dict[str, Any] = {}

    def plain(value: Any) -> Any:
        if isinstance(value, Input):
            inputs[name := _relative(value.path, folder)] = value.digest
            return value.prefix + name
        if isinstance(value, Mapping):
            return {key: plain(entry) for key, entry in value.items()}
        return [plain(entry) for entry in value] if isinstance(value, list | tuple) else value

    chosen, defaults = (
        {key.replace("_", "-"): plain(value) for key, value in settings.items()}
        for settings in (run.chosen, run.defaults)
    )
    plain(list(run.also_read))
    earlier, left_out = [], list(run.left_out)
    if holds_more and former:
        earlier = [old for old in former.runs if old != chosen | defaults and is_needed(old)]
        dropped = {
            n for n in former.inputs if mentions(former.runs, n) and not mentions(earlier, n)
        }
        inputs = {n: digest for n, digest in former.inputs.items() if n not in dropped} | inputs
        left_out = [*former.left_out, *left_out]
    elif holds_more:
        left_out.append("the folder's earlier sweeps, whose study file was missing or edited")
    _write(path, Study(run.command, [*earlier, chosen], left_out, versions(), inputs), defaults)


def join_studies(folder: Path, sources: Iterable[Path]) -> None:
    """Write down, for a folder that merges sweeps, the runs that made each of them."""
    runs: list[Settings] = []
    left_out: list[str] = []
    inputs: dict[str, Any] = {}
    for source in sources:
        if not source.is_dir() or (study := own_study(source, "sweep")[1]) is None:
            left_out.append(f"the sweep {source.name!r}, which had no study file")
            continue
        moved = {name: _relative(source / name, folder) for name in study.inputs}
        runs += [run for old in study.runs if (run := _renamed(old, moved)) not in runs]
        inputs |= {moved[name]: digest for name, digest in study.inputs.items()}
        left_out += study.left_out
    if runs:
        _write(own_study(folder, "sweep")[0], Study("sweep", runs, left_out, versions(), inputs))


def _renamed(value: Any, paths: Mapping[str, str]) -> Any:
    """Settings with other paths. A path stands alone, or after a method's name and @."""
    if isinstance(value, dict):
        return {key: _renamed(entry, paths) for key, entry in value.items()}
    if isinstance(value, list):
        return [_renamed(entry, paths) for entry in value]
    if not isinstance(value, str):
        return value
    method, at, path = value.partition("@")
    return paths.get(value) or method + at + paths.get(path, path)


def mentions(runs: list[Settings], path: str) -> bool:
    """Whether a setting of these runs is this path."""
    return bool(_renamed(runs, {path: f"{path}, renamed"}) != runs)


def _relative(path: Path, folder: Path) -> str:
    """The path as the user spelled it if that works from the folder, and else without links."""
    spelled = path, folder
    resolved = Path(os.path.realpath(path.parent), path.name), os.path.realpath(folder)
    for target, start in (spelled, resolved):
        # Windows has no relative path between drives.
        with contextlib.suppress(ValueError):
            relative = os.path.relpath(target, start)
            if os.path.realpath(folder / relative) == os.path.realpath(path):
                # Without ./ a file called digits would be read as the data set of that name.
                is_bare = os.sep not in relative and "." not in relative
                return f"./{relative}" if is_bare else Path(relative).as_posix()
    return Path(os.path.realpath(path)).as_posix()


def _write(path: Path, study: Study, defaults: Settings | None = None) -> None:
    *earlier, last = study.runs
    lines = [_OPENING.format(study.command, path.name)]
    lines += [*_lines({"command": study.command}), *_lines(last)]
    if defaults:
        lines += ["", "# These were left at their defaults.", *_lines(defaults)]
    for run in earlier:
        lines += [
            "",
            "# An earlier command in this folder, with its own settings. It runs first.",
            "[[earlier]]",
        ]
        lines += _lines(run)
    lines += ["", "[record]", *_lines({"format-version": _VERSION})]
    if study.left_out:
        entries = (f"  {_toml(entry)}," for entry in dict.fromkeys(study.left_out))
        lines += ["left-out = [", *entries, "]"]
    lines += ["", "[record.inputs]", *_lines(study.inputs)]
    lines += ["", "[record.versions]", *_lines(study.versions), "", ""]
    body = "\n".join(lines)
    try:
        write_text(path, f"{body}{_SEAL}{_checksum(body)}\n")
    except UnicodeEncodeError:
        warn(f"{path} is not written, since a name or a path in it is not valid Unicode.")


def _lines(settings: Settings) -> Iterator[str]:
    """A table gets dotted keys, so that it can stand among the other settings."""
    import tomlkit

    for key, value in settings.items():
        if isinstance(value, dict) and value:
            for name, entry in value.items():
                yield f"{tomlkit.key([key, name]).as_string()} = {_toml(entry)}"
        else:
            yield f"{tomlkit.key(key).as_string()} = {_toml(value)}"


def _toml(value: Any) -> str:
    import tomlkit

    text = "{}" if value == {} else tomlkit.item(value).as_string()
    # tomlkit writes the escape character as TOML 1.1 does, which Python's reader refuses.
    return re.sub(r"\\.", lambda escape: r"\u001b" if escape[0] == r"\e" else escape[0], text)
