"""Whether float32 can hold a set of features."""

from collections.abc import Sequence

import numpy as np

from taskcomm_jax.system.features import spans

_SIZES = (1e-12, 1e12)
_MOST_OFFSET = 1e4
_MOST_RATIO = 1e2


def fits_float32(features: np.ndarray, dims: Sequence[int]) -> bool:
    """Whether float32 gives these real training features, (samples, sum(dims)), their accuracy."""
    features = np.asarray(features, np.float64)
    peaks = np.abs(features).max(0)
    if not peaks.max() < _SIZES[1]:
        return False
    varies, spreads = np.ptp(features, axis=0) > 0, features.std(0)
    devices = [spreads[own][varies[own]] for own in spans(dims) if varies[own].any()]
    return bool(
        (spreads > np.maximum(_SIZES[0], peaks / _MOST_OFFSET))[varies].all()
        and all(own.max() < _MOST_RATIO * own.min() for own in devices)
    )
