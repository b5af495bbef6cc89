"""The .npz and .mat files that the package writes, with their format, settings and versions."""

import contextlib
import json
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from taskcomm_jax.errors import InputError
from taskcomm_jax.io.atomic import atomic_write, check_writable
from taskcomm_jax.io.containers.opening import (
    FORMAT_VERSION,
    LATER_VERSIONS,
    check_version,
    open_container,
)
from taskcomm_jax.io.containers.stored import Stored, printable, reading
from taskcomm_jax.io.provenance import versions

__all__ = ["FORMAT_VERSION", "check_output", "check_version", "load_arrays", "save_arrays"]

# A folder with this file holds a sweep's results.
DRAWS_NAME = "draws.npz"

_STAMP = ("format", "format_version", "settings", "versions")
_MOST_MAT_BYTES = 2**31 - 1024


def check_output(path: str | os.PathLike[str]) -> None:
    """Refuse a name that `save_arrays` cannot write. Call it before long work."""
    if Path(path).suffix.lower() not in (".npz", ".mat"):
        raise InputError(f"The output {path} must end in .npz or .mat.")
    check_writable(path)


def save_arrays(
    path: str | os.PathLike[str],
    kind: str,
    arrays: Mapping[str, Any],
    *,
    settings: Mapping[str, Any] | None = None,
) -> None:
    """Write `arrays` atomically, as .npz or .mat by the suffix, stamped as a file of `kind`.

    In a .mat file, vectors are columns and lists of names are cell arrays.
    """
    check_output(path)
    contents: dict[str, Any] = {name: _storable(array) for name, array in arrays.items()}
    stamp = {
        "format": np.asarray(kind),
        "format_version": np.asarray(LATER_VERSIONS.get(kind, FORMAT_VERSION)),
        "settings": np.asarray(json.dumps(dict(settings or {}), default=_json_value)),
        "versions": np.asarray(json.dumps(versions())),
    }
    # The stamp goes first and the data last, so that a file cut between variables lacks data.
    contents = stamp | contents
    with atomic_write(path) as temporary, temporary.open("wb") as file:
        if temporary.suffix.lower() == ".npz":
            np.savez(file, **contents)
        else:
            from scipy.io import savemat

            matlab = {name: _for_matlab(name, array) for name, array in contents.items()}
            savemat(file, matlab, oned_as="column")


def load_arrays(
    path: str | os.PathLike[str], kind: str
) -> tuple[dict[str, np.ndarray], dict[str, Any]]:
    """The arrays and settings of a file from `save_arrays`. Those of a .mat have 2 axes or more."""
    with open_container(path) as variables:
        if not is_stamped(variables, kind):
            raise InputError(f"{path} is not a {kind} file of taskcomm-jax.")
        arrays = {stored.name: stored.load() for stored in variables}
    with reading(Path(path)):
        settings = json.loads(arrays["settings"].item())
    return {name: array for name, array in arrays.items() if name not in _STAMP}, settings


def saved_settings(path: Path, kind: str) -> dict[str, Any] | None:
    """The settings of a file that `save_arrays` wrote as `kind`, or None for anything else."""
    if not path.is_file():
        return None
    with contextlib.suppress(ValueError, KeyError), open_container(path) as variables:
        if is_stamped(variables, kind):
            stored = {variable.name: variable for variable in variables}["settings"]
            return dict(json.loads(stored.load().item()))
    return None


def is_stamped(variables: Sequence[Stored], kind: str) -> bool:
    """Whether `save_arrays` wrote this one file. If it did, as another kind, that is refused."""
    stamp = {v.name: v for v in variables if v.name in _STAMP and not v.folder}
    if "format" not in stamp or "format_version" not in stamp:
        return False
    found = "".join(stamp["format"].load().astype(str).flat)
    if found != kind:
        raise InputError(f"{stamp['format'].path} holds {printable(found)}, not {kind}.")
    return True


def _storable(values: Any) -> np.ndarray:
    """Names arrive from pandas and xarray as objects, which NumPy would pickle."""
    array = np.asarray(values)
    if array.dtype.kind in "OT":
        array = np.array(array.tolist())
    if array.dtype.hasobject:
        raise TypeError("Only numbers and text can be saved.")
    return array


def _for_matlab(name: str, array: np.ndarray) -> np.ndarray:
    if array.nbytes > _MOST_MAT_BYTES:
        raise InputError(f"{name} is past the 2 GB that a .mat variable holds: write .npz instead.")
    return array.astype(object) if array.dtype.kind == "U" and array.ndim else array


def _json_value(value: Any) -> Any:
    if isinstance(value, range):
        return list(value)
    return value.tolist() if hasattr(value, "tolist") else str(value)
