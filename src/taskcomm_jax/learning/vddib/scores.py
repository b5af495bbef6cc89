"""What a VDDIB run measured. It needs no Flax, so a saved run can be read back cheaply."""

import dataclasses
from collections.abc import Iterable
from numbers import Integral
from typing import Any

import numpy as np

from taskcomm_jax.errors import InputError

PAPER_BITS = (2, 4, 8, 16, 32)
_MOST_BITS = 1024


@dataclasses.dataclass(frozen=True, kw_only=True)
class VddibScores:
    """VDDIB's accuracy for each number of bits, when the bits arrive without error.

    Attributes:
        accuracy: on the test split, for each number of bits a device.
        validation_accuracy: the same on the held-out training samples; empty if there are none.
        source: what the devices saw: "features", or for example "images (cnn)".
        devices: their number, K.
        test_counts: the test samples of each class.
        recipe: the settings of the first stage, with defaults filled in.
    """

    accuracy: dict[int, float]
    validation_accuracy: dict[int, float]
    source: str
    devices: int
    test_counts: tuple[int, ...]
    recipe: dict[str, Any]


def checked_bits(bits: int | Iterable[int]) -> list[int]:
    """The numbers of bits a device, rising."""
    counts: list[Any] = list(bits) if np.iterable(bits) else [bits]
    if not counts or not all(isinstance(n, Integral) and 1 <= int(n) <= _MOST_BITS for n in counts):
        raise InputError(f"`bits` must be whole numbers from 1 to {_MOST_BITS}, not {bits!r}.")
    return sorted(set(map(int, counts)))
