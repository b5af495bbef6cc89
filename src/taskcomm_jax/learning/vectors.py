"""Views that are vectors: their checks, and their standardisation.

Both happen on the host in float64, where a large offset costs no digits. A sparse view stays
sparse, and only its batches are dense.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy import sparse

from taskcomm_jax.data.rows import as_array, counted
from taskcomm_jax.errors import InputError
from taskcomm_jax.learning.views import Split

# A NumPy array, or a SciPy sparse array.
Matrix = Any
# A number for each column of each view.
Columns = tuple[tuple[float, ...], ...]

MOST_COLUMNS = 250_000
# Standardised values are clipped here, so that no outlier or rare word dominates a sample.
CLIP_DEVIATIONS = 6.0
_ROUNDING = 4 * np.finfo(float).eps
_VALUES_PER_BATCH = 2**20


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
    if len(bad := np.setdiff1d(bad, np.flatnonzero(missing_rows(matrix)))):
        raise InputError(
            f"{source} holds NaN or infinity in {position(int(bad[0]))}: fill that value in, or "
            f"make all of that sample's values NaN, which marks the view as missing."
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


def column_moments(split: Split) -> tuple[Columns, Columns]:
    """Each column's mean and standard deviation. That of a constant column is exactly 0."""
    size = max(1, _VALUES_PER_BATCH // sum(view.shape[1] for view in split.batch([0])))

    def joined(views: Sequence[np.ndarray]) -> np.ndarray:
        return np.concatenate(views, axis=1, dtype=float)

    first = split.batch([0])
    low = high = joined(first)[0]
    for rows in map(joined, split.batches(size)):
        low, high = np.minimum(low, rows.min(0)), np.maximum(high, rows.max(0))
    if not np.isfinite([low, high]).all():
        raise InputError("The training views hold NaN or infinity.")
    # Sums are taken within each column's range, so that no square overflows or vanishes.
    middle, half_range = low / 2 + high / 2, high / 2 - low / 2
    varies = half_range > _ROUNDING * abs(middle)
    sums = np.zeros((2, len(middle)))
    for rows in map(joined, split.batches(size)):
        scaled = (rows - middle) / np.where(varies, half_range, np.inf)
        sums += scaled.sum(0), (scaled**2).sum(0)
    mean, square = sums / len(split)

    def by_view(values: np.ndarray) -> Columns:
        ends = np.cumsum([view.shape[1] for view in first])
        return tuple(tuple(part.tolist()) for part in np.split(values, ends[:-1]))

    return by_view(middle + half_range * mean), by_view(
        half_range * np.sqrt(np.maximum(square - mean**2, 0))
    )


def standardiser(means: Columns, deviations: Columns) -> Callable[[Sequence[Any]], tuple[Any, ...]]:
    """A map from views to standardised float32 ones. JAX arrays keep to their own precision."""
    centres = [np.array([mean]) for mean in means]
    spreads = [np.where(np.array([part]) > 0, [part], np.inf) for part in deviations]

    def standardise(views: Sequence[Any]) -> tuple[Any, ...]:
        shapes, wanted = [view.shape[1:] for view in views], [(len(mean),) for mean in means]
        if shapes != wanted:
            raise InputError(f"The encoders take views of shapes {wanted}, but these are {shapes}.")
        with np.errstate(over="ignore", invalid="ignore"):
            return tuple(
                # Adding 0·x keeps an infinity from being clipped to a plausible value.
                (
                    ((view - centre) / spread).clip(-CLIP_DEVIATIONS, CLIP_DEVIATIONS) + 0 * view
                ).astype(np.float32)
                for view, centre, spread in zip(views, centres, spreads, strict=True)
            )

    return standardise
