"""Whether a floating-point type can hold a set of features."""

import warnings
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np

from taskcomm_jax.data.features import part_columns
from taskcomm_jax.errors import InputError


class _Limits(NamedTuple):
    """The range of features that a floating-point type resolves. Beyond it, accuracies change.

    Attributes:
        size: of a column, and the reciprocal of its least spread. Products of squares must fit.
        offset: a column's size over its spread. Class means are stored with the offset in them.
        ratio: of the spreads of a symbol's two parts, whose variances Σ and Γ hold only as a sum
            and a difference.
    """

    size: float
    offset: float
    ratio: float


_LIMITS = {"float32": _Limits(1e12, 1e5, 3e2), "float64": _Limits(1e140, 1e13, 1e7)}
# A high SNR shows smaller errors, so float32 is chosen only well inside its limits.
_SAFE_IN_FLOAT32 = _Limits(1e12, 1e4, 3e1)


def fits_float32(features: np.ndarray, dims: Sequence[int]) -> bool:
    """Whether float32 does as well as float64 on these real training features, (samples, dim).

    >>> features = np.array([[1.0, 2.0], [-1.0, 5.0]])
    >>> fits_float32(features, (2,)), fits_float32(features + 1e6, (2,))
    (True, False)
    """
    features = np.asarray(features, np.float64)
    if np.abs(features).max() > np.finfo(np.float32).max:
        return False
    real = any(size % 2 for size in dims)  # Odd sizes cannot be packed into complex symbols.
    in_range = 1 / _SAFE_IN_FLOAT32.size < _magnitude(features) < _SAFE_IN_FLOAT32.size
    return in_range and not _unresolved_column(features, dims, real, _SAFE_IN_FLOAT32)


def check_precision(features: np.ndarray, dims: Sequence[int], real: bool) -> None:
    """Refuse features that JAX's present type cannot hold, and warn of a column that it blurs."""
    name = np.dtype(jax.dtypes.canonicalize_dtype(float)).name
    limits, size = _LIMITS[name], _magnitude(features)
    advice = ", or use 64 bits with `jax.enable_x64(True)`" if name == "float32" else ""
    if not 1 / limits.size < size < limits.size:
        raise InputError(f"Features of size {size:.1e} are beyond {name}: rescale them{advice}.")
    if problem := _unresolved_column(features, dims, real, limits):
        warnings.warn(
            f"{problem}, which {name} cannot resolve, so results may be wrong: "
            f"standardise the columns{advice}.",
            stacklevel=4,
        )


def _magnitude(features: np.ndarray) -> float:
    """The largest value in a column that varies, if any does."""
    varying = features[:, (features != features[0]).any(0)]
    return float(np.abs(varying if varying.size else features).max())


def _unresolved_column(
    features: np.ndarray, dims: Sequence[int], real: bool, limits: _Limits
) -> str:
    """A description of the first column or pair beyond the limits. Empty if there is none."""
    varies, peaks = (features != features[0]).any(0), np.abs(features).max(0)
    spreads = (features - features[0]).std(0)
    blurred = varies & (spreads < np.maximum(1 / limits.size, peaks / limits.offset))
    if blurred.any():
        column = blurred.argmax()
        return f"Column {column} reaches {peaks[column]:.1e} but varies by {spreads[column]:.1e}"
    if real:
        return ""
    for a, b in zip(*part_columns(dims), strict=True):
        weak, strong = sorted(spreads[[a, b]])
        if strong > limits.ratio * weak > 0:
            return f"Columns {a} and {b} share a symbol but vary by {weak:.1e} and {strong:.1e}"
    return ""
