"""Views that are vectors, and their checks. A sparse view is dense only a batch at a time."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy import sparse

from taskcomm_jax.data.rows import as_array, counted
from taskcomm_jax.errors import InputError
from taskcomm_jax.learning.views import Split

# A NumPy array, or a SciPy sparse array.
Matrix = Any

MOST_COLUMNS = 250_000


def as_matrix(values: Any, source: str) -> Matrix:
    """A matrix of real numbers in its own type, whichever way its samples lie."""
    matrix = values if sparse.issparse(values) else as_array(values, source)
    if matrix.dtype.kind not in "biuf":
        found = "complex ones: put their parts side by side" if matrix.dtype.kind == "c" else "text"
        raise InputError(f"{source} must hold real numbers, not {found}.")
    if matrix.ndim not in (1, 2) or not all(matrix.shape):
        raise InputError(f"{source} has shape {matrix.shape}, but must hold a vector a sample.")
    return matrix.reshape(-1, 1) if matrix.ndim == 1 else matrix


def checked_view(
    matrix: Matrix,
    source: str,
    position: Callable[[int], str] = counted("row"),  # noqa: B008
) -> Matrix:
    """A matrix with a sample in each row, quick to read by rows.

    A row that is all NaN is a missing view. Any other NaN, and any infinity, is refused.
    """
    if matrix.shape[1] > MOST_COLUMNS:
        raise InputError(
            f"{source} has {matrix.shape[1]:,} values a sample, past the limit of {MOST_COLUMNS:,}."
        )
    if sparse.issparse(matrix):
        matrix = sparse.csr_array(matrix)
        bad = np.searchsorted(matrix.indptr, np.flatnonzero(~np.isfinite(matrix.data)), "right") - 1
    else:
        matrix = np.ascontiguousarray(matrix)
        bad = np.flatnonzero(~np.isfinite(matrix).all(axis=1))
    if len(bad) and len(bad := bad[~missing_rows(matrix)[bad]]):
        raise InputError(
            f"{source} holds NaN or infinity in {position(int(bad[0]))}: put the column's mean "
            f"there, or make all of that sample's values NaN, which marks the view as missing."
        )
    return matrix


def missing_rows(matrix: Matrix) -> np.ndarray:
    """Which samples lack this view: those whose row is all NaN."""
    if sparse.issparse(matrix):
        ends = np.concatenate([[0], np.cumsum(np.isnan(matrix.data))])[matrix.indptr]
        return np.diff(ends) == matrix.shape[1]
    return np.isnan(matrix).all(axis=1)


def array_split(labels: np.ndarray, views: Sequence[Matrix], groups: Any = None) -> Split:
    """The split whose views are these arrays, or checked sparse matrices."""
    return Split(labels, lambda rows: tuple(_dense(view[rows]) for view in views), groups)


def _dense(batch: Matrix) -> np.ndarray:
    return np.asarray(batch.toarray() if sparse.issparse(batch) else batch)
