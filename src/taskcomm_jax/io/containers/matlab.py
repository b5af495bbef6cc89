"""MATLAB's .mat files up to -v7. Those of -v7.3 are HDF5.

SciPy decodes the values. From -v6 on the framing is walked here first, because `whosmat` fails on a
file that holds any object, and `loadmat` trusts the sizes and type codes that it finds.
"""

import functools
import io
import math
import re
import struct
import warnings
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from taskcomm_jax.errors import InputError
from taskcomm_jax.io.containers.stored import Stored, check_count, damaged, unreadable

OBJECT = (
    "is a MATLAB object, such as a string array, categorical or table: "
    "convert it with cellstr, double or table2array"
)
MIXED_CELLS = "is a cell array of more than single names or numbers: join it with cat"
STRUCTS = "comes as an array of structs: join each field, as in z = cat(1, s.z), and save that"
# -v4 has no signature. It starts with a type code, two sizes, a flag, a name's length and a name.
V4_START = re.compile(rb"(?s)([\0-4]\0\0\0|\0\0[\3\4].).{8}[\0\1]\0\0[\0\1].\0\0.\w")

_HEADER_BYTES, _PEEK_BYTES = 128, 4096
# Type codes of elements, and classes of arrays.
_MATRIX, _COMPRESSED, _PLAIN = 14, 15, {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}
_CELL, _STRUCT, _OBJECT, _SPARSE, _FUNCTION, _OPAQUE = 1, 2, 3, 5, 16, 17
_OTHER = 0  # Stands for any class that needs no special handling.
_COMPLEX_FLAG = 0x800


def list_mat(path: Path, _files: ExitStack) -> list[Stored]:
    """The variables of the file, with a struct's fields as `struct/field`."""
    whole, variables = np.memmap(path, mode="r").data, list[Stored]()
    header = bytes(whole[:_HEADER_BYTES])
    order = "<" if header.endswith(b"IM") else ">"

    def value(name: str, code: int, data: memoryview) -> Any:
        from scipy.io import loadmat

        body = _body(code, data, order)
        _check_array(body, order, path, name)
        # SciPy is given a file in memory that holds only this checked variable.
        alone = io.BytesIO(b"".join([header, struct.pack(order + "II", _MATRIX, len(body)), body]))
        del body
        with warnings.catch_warnings():
            warnings.filterwarnings("error", "Unreadable variable")
            return loadmat(alone, variable_names=[name], spmatrix=False)[name]

    for code, data in _elements(whole[_HEADER_BYTES:], order):
        kind, name, shape, itemsize = _array_header(_body(code, data, order, peek=True), order)
        if kind in (_OBJECT, _FUNCTION, _OPAQUE):
            variables.append(unreadable(name, path, OBJECT))
        elif kind == _STRUCT and shape == (1, 1):
            variables += _fields(name, path, value(name, code, data))
        elif name:
            decode = functools.partial(value, name, code, data)
            variables.append(_variable(name, path, shape, kind, decode, itemsize))
        check_count(len(variables), path)
    return variables


def list_mat4(path: Path, _files: ExitStack) -> list[Stored]:
    """The variables of a -v4 file, which are matrices of numbers or characters."""
    from scipy.io import loadmat, whosmat

    def variable(name: str, shape: tuple[int, ...], kind: str) -> Stored:
        def decode() -> Any:
            return loadmat(path, appendmat=False, variable_names=[name], spmatrix=False)[name]

        return _variable(name, path, shape, _SPARSE if kind == "sparse" else _OTHER, decode)

    listed = whosmat(path, appendmat=False)
    check_count(len(listed), path)
    variables = [variable(*entry) for entry in listed]
    variables[-1].load()  # Listing does not notice that the file ends early.
    return variables


def joined_cells(cells: list[np.ndarray], shape: tuple[int, ...], place: str) -> np.ndarray:
    """A cell array of names, or of numbers, as one array."""
    text = {cell.dtype.kind == "U" for cell in cells if cell.size}
    if len(text) > 1 or any(cell.size > 1 for cell in cells):
        raise InputError(f"{place} {MIXED_CELLS}.")
    missing = "" if True in text else np.nan
    return np.array([cell.item() if cell.size else missing for cell in cells]).reshape(shape)


def _body(code: int, data: memoryview, order: str, *, peek: bool = False) -> memoryview:
    """A variable's elements, inflated no further than it declares or than a `peek` needs."""
    if code == _MATRIX:
        return data
    head = zlib.decompressobj().decompress(data[:_PEEK_BYTES], _PEEK_BYTES)
    if peek:
        return memoryview(head)[8:]
    inflater = zlib.decompressobj()
    contents = inflater.decompress(data, struct.unpack_from(order + "I", head, 4)[0] + 16)
    if not inflater.eof:
        raise ValueError("a variable is not as long as it declares")
    return memoryview(contents)[8:]


def _elements(body: memoryview, order: str) -> Iterator[tuple[int, memoryview]]:
    """The type code and data of each element within a file or an array."""
    while len(body):
        code, size = struct.unpack_from(order + "II", body)
        if code >> 16:  # up to four bytes of data share the tag
            yield code & 0xFFFF, body[4 : 4 + (code >> 16)]
            size = 0
        elif size > len(body) - 8:
            raise ValueError("an element runs past its array")
        else:
            yield code, body[8 : 8 + size]
        body = body[8 + size + (0 if code == _COMPRESSED else -size % 8) :]


def _array_header(body: memoryview, order: str) -> tuple[int, str, tuple[int, ...], int]:
    """An array's class, name, shape and bytes per value."""
    parts = (data for _, data in _elements(body, order))
    (flags,) = struct.unpack_from(order + "I", next(parts))
    shape = [] if flags & 0xFF == _OPAQUE else np.frombuffer(next(parts), order + "u4").tolist()
    name = bytes(next(parts)).decode("latin-1")
    return flags & 0xFF, name, tuple(shape), 16 if flags & _COMPLEX_FLAG else 8


def _check_array(body: memoryview, order: str, path: Path, name: str) -> None:
    """Check the size and the elements of an array, and of every array within it."""
    if not len(body):
        return
    kind, _, shape, itemsize = _array_header(body, order)
    if kind != _SPARSE:
        Stored(name, path, shape, lambda: np.empty(0), itemsize).check()
    parts = list(_elements(body, order))
    nests = kind in (_CELL, _STRUCT, _OBJECT, _FUNCTION, _OPAQUE)
    if kind == _CELL:
        complete = len(parts) == 3 + math.prod(shape)
    else:
        # Flags, shape and name come first. A sparse array's two index arrays are next, and then
        # the real part and any imaginary part.
        indices = 2 if kind == _SPARSE else 0
        complete = nests or len(parts) == 3 + indices + itemsize // 8
    if not complete:
        raise damaged(path)
    for code, data in parts:
        if code == _MATRIX and nests:
            _check_array(data, order, path, name)
        elif code not in _PLAIN:
            raise damaged(path)


def _fields(name: str, path: Path, value: Any) -> Iterator[Stored]:
    if type(value) is np.ndarray and value.dtype.names and value.size == 1:
        for field in value.dtype.names:
            yield from _fields(f"{name}/{field}", path, value[field].item())
    else:
        yield _decoded(name, path, value)


def _variable(
    name: str,
    path: Path,
    shape: tuple[int, ...],
    kind: int,
    decode: Callable[[], Any],
    itemsize: int = 8,
) -> Stored:
    """A variable of this class, whose value as SciPy gives it comes from `decode`."""

    def cells() -> list[Stored]:
        entries = enumerate(decode().ravel("F"), 1)
        return [_decoded(f"{name}{{{number}}}", path, entry) for number, entry in entries]

    def read() -> np.ndarray:
        return _as_plain_array(decode(), f"{name} in {path}")

    return Stored(
        name, path, shape, read, itemsize, matlab=True,
        sparse=decode if kind == _SPARSE else None, cells=cells if kind == _CELL else None,
    )  # fmt: skip


def _decoded(name: str, path: Path, value: Any) -> Stored:
    """A variable that SciPy has decoded already: a struct's field, or a cell's entry."""
    if hasattr(value, "toarray"):
        kind = _SPARSE
    elif value.dtype == object:
        kind = _CELL
    else:
        kind = _OTHER
    return _variable(name, path, value.shape, kind, lambda: value)


def _as_plain_array(value: Any, place: str) -> np.ndarray:
    if hasattr(value, "toarray"):
        (value := value.tocsc()).check_format(full_check=True)
        return np.asarray(value.toarray())
    if type(value) is not np.ndarray:
        raise InputError(f"{place} {OBJECT}.")
    if value.dtype.names:
        raise InputError(f"{place} {STRUCTS}.")
    if value.dtype.hasobject:
        if any(hasattr(cell, "toarray") and max(cell.shape) > 1 for cell in value.flat):
            raise InputError(f"{place} {MIXED_CELLS}.")
        return joined_cells(
            [_as_plain_array(cell, place) for cell in value.flat], value.shape, place
        )
    return value
