"""Whether a floating-point type can hold a set of features, and which type to compute in."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np

from taskcomm_jax.data.features import part_columns
from taskcomm_jax.errors import InputError, warn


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


def has_float64() -> bool:
    """Whether JAX's back end can compute in float64 and complex128. A TPU cannot."""
    return jax.default_backend() != "tpu"


def float64_advice() -> str:
    """How to get float64 on this back end, as a clause of a message."""
    if has_float64():
        return "use 64 bits with `jax.enable_x64(True)`"
    return "run on a CPU or a GPU, since TPUs have no float64"


def x64_requested() -> bool:
    """Whether JAX's 64-bit mode is on. On a TPU that is refused, before XLA fails to compile."""
    requested = jax.config.values["jax_enable_x64"]
    if requested and not has_float64():
        raise InputError(
            "TPUs have neither float64 nor complex128. Leave out `jax.enable_x64(True)` and "
            "JAX_ENABLE_X64, or set JAX_PLATFORMS=cpu to compute on the CPU."
        )
    return requested


def choose_x64(features: np.ndarray, dims: Sequence[int], real: bool = False) -> bool:
    """Whether to compute in float64: on request, or because float32 would blur these features.

    A TPU stays in float32, with a warning. `real` says that no columns share a complex symbol.
    """
    if x64_requested():
        return True
    if fits_float32(features, dims):
        return False
    if has_float64():
        return True
    features = np.asarray(features, np.float64)
    if (size := np.abs(features).max()) > np.finfo(np.float32).max:
        raise _beyond("float32", size)
    real = real or any(width % 2 for width in dims)
    # Beyond float32's own limits it is `fit_stats` that warns, and once is enough.
    if not _unresolved_column(features, dims, real, _LIMITS["float32"]) and (
        problem := _unresolved_column(features, dims, real, _SAFE_IN_FLOAT32)
    ):
        warn(
            f"{problem}, which float32 barely resolves, so results at a high SNR may be wrong: "
            f"standardise the columns{_or_float64('float32')}."
        )
    return False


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
    if not 1 / limits.size < size < limits.size:
        raise _beyond(name, size)
    if problem := _unresolved_column(features, dims, real, limits):
        warn(
            f"{problem}, which {name} cannot resolve, so results may be wrong: "
            f"standardise the columns{_or_float64(name)}."
        )


def _beyond(name: str, size: float) -> InputError:
    return InputError(
        f"Features of size {size:.1e} are beyond {name}: rescale them{_or_float64(name)}."
    )


def _or_float64(name: str) -> str:
    return f", or {float64_advice()}" if name == "float32" else ""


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
