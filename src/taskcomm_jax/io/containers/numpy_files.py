"""NumPy's .npy and .npz. Nothing is unpickled."""

import functools
import math
import zipfile
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import IO

import numpy as np
from numpy.lib import format as npy

from taskcomm_jax.errors import InputError
from taskcomm_jax.io.containers.stored import Stored, check_count, damaged, unreadable

PICKLED = "holds pickled objects, which are never loaded: save plain arrays with numpy.savez"


def list_npy(path: Path, _files: ExitStack) -> list[Stored]:
    """The array, named after the file, or the fields of a structured one."""
    return _variables(path.stem, path, lambda: path.open("rb"), path.stat().st_size)


def list_npz(path: Path, files: ExitStack) -> list[Stored]:
    """The arrays of the archive."""
    archive = files.enter_context(zipfile.ZipFile(path))
    members = archive.infolist()
    check_count(len(members), path)
    if any(member.filename.endswith(".pkl") for member in members):
        raise InputError(f"{path} is from torch.save and {PICKLED}.")
    arrays = [m for m in members if m.filename.endswith(".npy") and "__MACOSX" not in m.filename]
    if members and not arrays:
        raise InputError(
            f"{path} is a zip archive with no arrays: unpack it, or save a workbook as CSV."
        )
    return [
        variable
        for m in arrays
        for variable in _variables(
            m.filename.removesuffix(".npy"), path, functools.partial(archive.open, m), m.file_size
        )
    ]


def read_header(stream: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype]:
    """The shape, whether it is column-major, and the type. The stream is left at the data."""
    first = npy.read_magic(stream) == (1, 0)
    return (npy.read_array_header_1_0 if first else npy.read_array_header_2_0)(stream)


def _variables(name: str, path: Path, opener: Callable[[], IO[bytes]], size: int) -> list[Stored]:
    with opener() as stream:
        shape, _, dtype = read_header(stream)
        if dtype.hasobject:
            return [unreadable(name, path, PICKLED)]
        spare = size - stream.tell() - math.prod(shape) * dtype.itemsize

    def read(field: str | None = None) -> np.ndarray:
        with opener() as stream:
            array = npy.read_array(stream, allow_pickle=False)
        return array if field is None else array[field]

    whole = Stored(name, path, shape, read, dtype.itemsize)
    if spare < 0:
        whole.check()
        raise damaged(path)
    if spare > 0:
        return [unreadable(name, path, "has more data than its header says: save one array a file")]
    if not dtype.names:
        return [whole]
    whole.check()
    return [
        Stored(f"{name}/{field}", path, shape + dtype[field].shape, functools.partial(read, field))
        for field in dtype.names
    ]
