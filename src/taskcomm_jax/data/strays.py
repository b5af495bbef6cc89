"""Finding test samples so far from the training set that they would set a device's power."""

from typing import NamedTuple

import numpy as np

from taskcomm_jax.data.features import Features, spans

# A stray sample has this many times the energy of a usual test sample. A device's column that is
# 30 standard deviations out, among eight, gives about a hundred.
_STRAY_ENERGY = 50


class Stray(NamedTuple):
    """The worst stray value.

    Attributes:
        samples: the stray samples of its device.
        factor: by which they raise the device's energy on the test set.
    """

    factor: float
    device: int
    sample: int
    column: int
    value: float
    samples: int


def stray_samples(data: Features, least_factor: float) -> Stray | None:
    """Those of the device whose energy they raise most, if that is by more than `least_factor`."""
    train, found = data.train_features, []
    centre, spread = train.mean(0), train.std(0)
    # A column that was constant in training is not sent.
    scales = np.divide(
        1, spread, np.zeros_like(spread), where=(train != train[0]).any(0) & (spread > 0)
    )
    for device, own in enumerate(spans(data.dims)):
        with np.errstate(over="ignore"):
            squares = ((data.test_features[:, own] - centre[own]) * scales[own]) ** 2
        energies = squares.mean(1)
        known = (((train[:, own] - centre[own]) * scales[own]) ** 2).mean(1).max()
        is_stray = energies > max(_STRAY_ENERGY * max(np.median(energies), 1), known)
        if is_stray.any():
            sample, column = map(int, np.unravel_index(squares.argmax(), squares.shape))
            factor = energies.mean() / max(energies[~is_stray].mean(), np.finfo(float).tiny)
            place = device, sample, own.start + column
            value = data.test_features[place[1:]]
            found.append(Stray(float(factor), *place, float(value), int(is_stray.sum())))
    return max((stray for stray in found if stray.factor > least_factor), default=None)
