"""Features that come with no labels, as new samples do."""

import os
import re

import numpy as np

from taskcomm_jax.data.feature_matrices import device_sizes
from taskcomm_jax.data.features import real_features
from taskcomm_jax.data.rows import as_rows
from taskcomm_jax.errors import InputError
from taskcomm_jax.io.containers import Stored, open_container

_NOT_SAMPLES = {"format", "format_version", "settings", "versions", "dims", "files"}


def load_unlabelled(
    path: str | os.PathLike[str], dims: tuple[int, ...], samples_in: str | None
) -> np.ndarray | None:
    """A file's one matrix, real and with a row a sample. None if the file holds more than that."""
    if samples_in not in (None, "rows", "columns"):
        raise InputError(f"`samples_in` is rows or columns, not {samples_in!r}.")
    with open_container(path) as variables:
        for stored in variables:
            if stored.name == "dims" and (own := device_sizes(stored.load(), str(stored))) != dims:
                raise InputError(f"The adapters take features of sizes {dims}, not {own} ({path}).")
        held = [stored for stored in variables if stored.name not in _NOT_SAMPLES]
        if len(held) != 1 or not _only_features(held[0], sum(dims)):
            return None
        (only,) = held
        matrix = only.table.numbers() if only.table else np.atleast_2d(only.load())
    width = sum(dims) // (1 + np.iscomplexobj(matrix))
    if samples_in == "columns" or (samples_in is None and matrix.shape[-1] != width == len(matrix)):
        matrix = matrix.T
    return real_features(as_rows(matrix, str(only)), dims)


def _only_features(stored: Stored, size: int) -> bool:
    """A table may hold labels too, unless its columns are unnamed or numbered in order."""
    if stored.table is None:
        return True
    found = [re.fullmatch(r"\D*([0-9]{1,9})", name) for name in stored.table.header]
    numbers = [int(match[1]) for match in found if match]
    return stored.shape[1] <= size and len(numbers) == len(found) and numbers == sorted(numbers)
