"""HDF5, and MATLAB's -v7.3, which is HDF5 with every axis reversed."""

import functools
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from taskcomm_jax.errors import InputError
from taskcomm_jax.io.containers.matlab import MIXED_CELLS, OBJECT, STRUCTS, joined_cells
from taskcomm_jax.io.containers.stored import (
    METADATA_NAMES,
    Stored,
    check_count,
    in_memory,
    printable,
    unreadable,
)

_MOST_CHARACTERS_A_CELL = 4096
_PARTS = (("real", "imag"), ("r", "i"), ("re", "im"))


def list_hdf5(path: Path, files: ExitStack) -> list[Stored]:
    """The datasets by their paths, and the root's attributes. Links are not followed."""
    file = files.enter_context(h5py.File(path, "r", locking=False))
    variables: list[Stored] = []

    def visit(name: str) -> None:
        # MATLAB keeps the contents of cells and objects under #refs# and #subsystem#.
        if name.startswith("#"):
            return
        node = file[name]
        if "MATLAB_sparse" not in node.parent.attrs and (found := _variable(name, path, node)):
            variables.append(found)
        check_count(len(variables), path)

    file.visit(visit)
    for name in METADATA_NAMES:
        if name in file.attrs and name not in file:
            value = np.asarray(file.attrs[name])
            variables.append(in_memory(name, path, np.array(value.tolist())))
    return variables


def _variable(name: str, path: Path, node: Any) -> Stored | None:
    """What a node holds, unless it is a plain group."""
    if "MATLAB_object_decode" in node.attrs:
        return unreadable(name, path, OBJECT)
    if "MATLAB_sparse" in node.attrs:
        shape = int(node.attrs["MATLAB_sparse"]), len(node["jc"]) - 1
        read = functools.partial(_sparse, node, shape, path)
        return Stored(name, path, shape, lambda: read().toarray(), matlab=True, sparse=read)
    return _dataset(name, path, node) if isinstance(node, h5py.Dataset) else None


def _cells(name: str, path: Path, node: Any) -> list[Stored]:
    entries = {f"{name}{{{i}}}": node.file[cell] for i, cell in enumerate(node[()].flat, 1)}
    return [_variable(n, path, x) or unreadable(n, path, STRUCTS) for n, x in entries.items()]


def _dataset(name: str, path: Path, node: Any) -> Stored:
    if node.is_virtual or node.external:
        return unreadable(name, path, "keeps its data in other files: copy the data into this one")
    if node.shape is None or node.attrs.get("MATLAB_empty"):
        return in_memory(name, path, np.empty((0, 0)))
    if node.size and not node.id.get_storage_size():
        refusal = "was made but never filled, as if its writer had been stopped"
        return Stored(name, path, node.shape, lambda: np.empty(0), refusal=refusal)
    kind = node.attrs.get("MATLAB_class")
    if kind is None and h5py.check_ref_dtype(node.dtype) and "MATLAB_class" in node.parent.attrs:
        kind = "field of structs"  # MATLAB gives a class to each element, and none to the field.
    if kind is None:
        return Stored(name, path, node.shape, lambda: _values(node), node.dtype.itemsize)
    read = functools.partial(_matlab_values, node, np.bytes_(kind).decode(), path)
    cells = functools.partial(_cells, name, path, node) if np.bytes_(kind) == b"cell" else None
    return Stored(name, path, node.shape[::-1], read, node.dtype.itemsize, matlab=True, cells=cells)


def _values(node: Any) -> np.ndarray:
    values = np.asarray(node[()])
    if h5py.check_string_dtype(node.dtype):
        return values.astype(bytes)
    fields = {name.lower(): name for name in values.dtype.names or ()}
    for real, imaginary in _PARTS:
        if set(fields) == {real, imaginary}:
            with np.errstate(invalid="ignore"):
                return np.asarray(values[fields[real]] + 1j * values[fields[imaginary]])
    return values


def _matlab_values(node: Any, kind: str, path: Path) -> np.ndarray:
    values, place = _values(node).T, f"{printable(node.name[1:])} in {path}"
    if kind == "field of structs":
        raise InputError(f"{place} {STRUCTS}.")
    if kind == "char":
        rows = values.reshape(len(values), -1)
        width = 32 if values.dtype.itemsize == 4 else 16
        return np.array(
            [r.astype(f"<u{width // 8}").tobytes().decode(f"utf-{width}-le") for r in rows]
        )
    if kind != "cell":
        return values
    cells = []
    for cell in map(node.file.__getitem__, values.flat):
        if "MATLAB_object_decode" in cell.attrs:
            raise InputError(f"{place} {OBJECT}.")
        plain = isinstance(cell, h5py.Dataset) and not cell.dtype.hasobject
        if not plain or cell.size > _MOST_CHARACTERS_A_CELL:
            raise InputError(f"{place} {MIXED_CELLS}.")
        cells.append(_dataset(node.name[1:], path, cell).load())
    return joined_cells(cells, values.shape, place)


def _sparse(group: Any, shape: tuple[int, int], path: Path) -> Any:
    """Compressed columns: `jc` holds where each column starts, and `ir` each value's row."""
    from scipy.sparse import csc_array

    if "data" not in group:
        return csc_array(shape)
    values, rows, starts = (
        _dataset(n, path, group[n]).load().ravel() for n in ("data", "ir", "jc")
    )
    matrix = csc_array((values, rows.astype(np.int64), starts.astype(np.int64)), shape)
    matrix.check_format(full_check=True)
    return matrix
