"""The files that a study reads: their digests, and which of them an array in memory came from."""

import hashlib
import os
import weakref
import zlib
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from taskcomm_jax.io.seed_folders import seed_folders
from taskcomm_jax.io.versioned import DRAWS_NAME, saved_settings

_FEATURES = "features.npz"
# A data folder may hold other data sets too, and reading them all could take hours.
_MOST_BYTES_HASHED = 2 * 10**9


def input_digest(path: Path) -> str:
    """A file's SHA-256, as `sha256sum` gives it, or one for the data files in a folder."""
    if not path.is_dir():
        return f"sha256:{_sha256(path)}"
    files = sorted(_data_files(path))
    sizes = [file.stat().st_size for file in files]
    is_small = sum(sizes) <= _MOST_BYTES_HASHED
    lines = (
        f"{_sha256(file) if is_small else size} {file.relative_to(path).as_posix()}\n"
        for file, size in zip(files, sizes, strict=True)
    )
    listing = hashlib.sha256(os.fsencode("".join(sorted(lines)))).hexdigest()
    return f"{'files' if is_small else 'sizes'}-sha256:{listing}"


def _sha256(path: Path) -> str:
    try:
        with path.open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()
    except PermissionError:  # Then the command has not read it either.
        return "unreadable"


def _data_files(folder: Path) -> Iterator[Path]:
    """A training's folder stands for its features. Outputs within any other do not count."""
    if trainings := seed_folders(folder, _FEATURES):
        yield from (training / _FEATURES for training in trainings.values())
        return
    if saved_settings(folder / _FEATURES, "features") is not None:
        yield folder / _FEATURES
        return
    seen = set()
    for parent, folders, names in os.walk(folder, followlinks=True):
        is_output = parent != os.fspath(folder) and {DRAWS_NAME, "study.toml"} & set(names)
        if is_output or (real := os.path.realpath(parent)) in seen:
            folders.clear()
            continue
        seen.add(real)
        folders[:] = sorted(name for name in folders if not name.startswith("."))
        files = (Path(parent, n) for n in names if n[0] != "." and not n.endswith(".toml"))
        yield from filter(Path.is_file, files)


class Origin(NamedTuple):
    """Where features or channels were read from.

    Attributes:
        source: an absolute path, or the name of a published set.
        options: the reader's arguments that were given.
        side_files: the further files that those name.
    """

    source: Path | str
    options: dict[str, Any]
    side_files: list[Path]


# By the identity of the features or the stack, whose attributes are the user's to copy or save.
_noted: dict[int, tuple[Origin, list[Any]]] = {}


def side_files(features: Path, names: Iterable[str]) -> list[Path]:
    """Those of the reader's `variables` that are files of their own, such as one of labels."""
    folder = features if features.is_dir() else features.parent
    places = ((folder / name, Path(name).absolute()) for name in names)
    found = (next(filter(os.path.isfile, pair), None) for pair in places)
    return [path for path in found if path]


def note_origin(holder: Any, source: Path | str, **options: Any) -> None:
    """Note that these `Features`, or this stack of channels, are what `source` holds."""
    further = []
    if isinstance(source, Path):
        source = source.absolute()
        further = side_files(source, options.get("variables", {}).values())
    origin = Origin(source, {name: value for name, value in options.items() if value}, further)
    _noted[id(holder)] = origin, _state(holder, origin)
    weakref.finalize(holder, _noted.pop, id(holder), None)


def origin_of(holder: Any) -> Origin | None:
    """The noted origin, unless the arrays or the files have changed since they were read."""
    origin, state = _noted.get(id(holder), (None, None))
    try:
        return origin if origin and state == _state(holder, origin) else None
    except OSError:
        return None


def _state(holder: Any, origin: Origin) -> list[Any]:
    files = list(origin.side_files)
    if isinstance(source := origin.source, Path):
        files += sorted(_data_files(source)) if source.is_dir() else [source]
    statuses = [(status.st_size, status.st_mtime_ns) for status in map(Path.stat, files)]
    if isinstance(holder, np.ndarray):
        stack: Any = holder
        held = [holder, stack.groups, stack.tx, stack.pick_transmitters]
    else:
        held = [value for name, value in vars(holder).items() if not name.startswith("_")]
    return [statuses, *map(_checksum, held)]


def _checksum(value: Any) -> Any:
    if not isinstance(value, np.ndarray):
        return value
    array = value.astype(str) if value.dtype.kind in "OT" else value
    return array.shape, zlib.crc32(np.ascontiguousarray(array).reshape(-1).view("B").data)
