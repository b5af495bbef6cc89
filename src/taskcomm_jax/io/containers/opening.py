"""Telling a file's kind from its first bytes, and listing a file or a folder."""

import contextlib
import dataclasses
import os
import re
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

from taskcomm_jax.errors import InputError
from taskcomm_jax.io.containers.matlab import V4_START, list_mat, list_mat4
from taskcomm_jax.io.containers.numpy_files import PICKLED, list_npy, list_npz
from taskcomm_jax.io.containers.stored import Stored, check_count, damaged, reading
from taskcomm_jax.io.containers.table import read_table

FORMAT_VERSION = 1
# The kinds of file that have moved on from it.
LATER_VERSIONS = {"results": 3}

_BINARY_SUFFIXES = (".npz", ".npy", ".mat", ".h5", ".hdf5", ".hdf", ".safetensors")
_SUFFIXES = (*_BINARY_SUFFIXES, ".csv", ".tsv")
_HDF5 = b"\x89HDF\r\n\x1a\n"
_HDF5_OFFSETS = (0, 512, 1024, 2048, 4096)
_REFUSED = {
    (b"\x80\x02", b"\x80\x03", b"\x80\x04", b"\x80\x05"): PICKLED,
    (b"\x1f\x8b", b"BZh", b"\xfd7zXZ", b"\x28\xb5\x2f\xfd"): "is compressed: unpack it first",
    (b"\xd0\xcf\x11\xe0",): "is an Excel workbook: save it as CSV",
    (b"PAR1",): "is a Parquet file: save it as CSV or .npz",
    (b"version https://git-lfs",): "is a Git LFS pointer, not the data: run git lfs pull",
    (b"# Created by Octave",): "is in Octave's text format: write it with save -v7",
}


@contextlib.contextmanager
def open_container(
    path: str | os.PathLike[str], *, encoding: str | None = None, decimal: str | None = None
) -> Iterator[list[Stored]]:
    """The variables of a file, or of a folder's files as `file/variable`.

    They can be loaded until the block ends. `encoding` and `decimal` apply to CSV files.
    """
    path = Path(path)
    if not path.exists():
        raise InputError(f"There is no file or folder {path}.")
    with contextlib.ExitStack() as files:
        if not path.is_dir():
            yield _list_file(path, files, encoding, decimal)
            return
        members = [
            member
            for member in sorted(path.iterdir())
            if member.suffix.lower() in _SUFFIXES
            and member.name[0] not in ".~"
            and member.is_file()
        ]
        if not members:
            raise InputError(f"The folder {path} holds no {', '.join(_SUFFIXES)} file.")
        check_count(len(members), path)
        yield [
            dataclasses.replace(stored, folder=True)
            for member in members
            for stored in _list_file(member, files, encoding, decimal)
        ]


def check_version(found: object, path: str | os.PathLike[str], kind: str = "") -> None:
    """Refuse a file from a later release, whose contents may mean something else."""
    try:
        version = float(np.asarray(found).item())
    except (TypeError, ValueError):
        version = np.nan
    if not 1 <= version < np.inf:
        raise InputError(f"{path} has a format_version that is not a number from 1.")
    if version > (latest := LATER_VERSIONS.get(kind, FORMAT_VERSION)):
        raise InputError(
            f"{path} has format version {version:g}, but this release reads up to version "
            f"{latest}: upgrade taskcomm-jax."
        )


def _list_file(
    path: Path, files: contextlib.ExitStack, encoding: str | None, decimal: str | None
) -> list[Stored]:
    if not path.is_file():
        raise InputError(f"{path} is a pipe or a device: save its contents to a file.")
    with reading(path):
        if lister := _lister(path):
            variables = lister(path, files)
        else:
            table = read_table(path, encoding, decimal)
            return [Stored(path.stem, path, table.cells.shape, table.values, table=table)]
    stamp = {stored.name: stored for stored in variables}
    if "format_version" in stamp:
        kind = "".join(stamp["format"].load().astype(str).flat) if "format" in stamp else ""
        check_version(stamp["format_version"].load(), path, kind)
    return _with_parts_joined(variables)


def _lister(path: Path) -> Callable[[Path, contextlib.ExitStack], list[Stored]] | None:
    """The reader for a binary file, or None for text."""
    with path.open("rb") as file:
        head = file.read(_HDF5_OFFSETS[-1] + len(_HDF5))
    if not head:
        raise InputError(f"{path} is empty.")
    if head.startswith(b"\x93NUMPY"):
        return list_npy
    if head.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        return list_npz
    if head[124:128] in (b"\x00\x01IM", b"\x01\x00MI"):
        return list_mat
    if V4_START.match(head):
        return list_mat4
    if any(head.startswith(_HDF5, offset) for offset in _HDF5_OFFSETS):
        from taskcomm_jax.io.containers.hdf5 import list_hdf5

        return list_hdf5
    if head[4:9] == b"\0\0\0\0{":
        from taskcomm_jax.io.containers.tensors import list_safetensors

        return list_safetensors
    for starts, refusal in _REFUSED.items():
        if head.startswith(starts):
            raise InputError(f"{path} {refusal}.")
    if head.startswith(b"MATLAB "):
        raise damaged(path)
    if (suffix := path.suffix.lower()) in _BINARY_SUFFIXES:
        raise InputError(f"{path} is damaged, or is not a {suffix} file.")
    return None


def _with_parts_joined(variables: list[Stored]) -> list[Stored]:
    """`x_real` and `x_imag` also make a complex `x`, for formats that have no complex type."""
    named = {stored.name.lower(): stored for stored in variables}
    joined = []
    for real in variables:
        if match := re.fullmatch(r"(.+)([_./])(real|re)", real.name, re.IGNORECASE):
            ending = "imag" if len(match[3]) == 4 else "im"
            imaginary = named.get(f"{match[1]}{match[2]}{ending}".lower())
            if imaginary and imaginary.shape == real.shape and match[1].lower() not in named:
                joined.append(_complex(match[1], real, imaginary))
    return variables + joined


def _complex(name: str, real: Stored, imaginary: Stored) -> Stored:
    def read() -> np.ndarray:
        with np.errstate(invalid="ignore"):
            return np.asarray(real.numbers() + 1j * imaginary.numbers())

    return dataclasses.replace(real, name=name, read=read, itemsize=16)
