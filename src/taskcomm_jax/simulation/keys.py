"""Random keys that depend on the seed and a draw's index alone."""

from enum import IntEnum
from numbers import Integral
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import ArrayLike, PRNGKeyArray

from taskcomm_jax.errors import InputError
from taskcomm_jax.system.link import Link
from taskcomm_jax.system.stats import Stats


class Stream(IntEnum):
    """The independent uses of randomness. Saved sweeps rely on these numbers."""

    CHANNEL = 0
    ESTIMATE = 1
    DESIGN = 2
    NOISE = 3
    FIT = 4
    EARLIER_ESTIMATE = 5
    PRIOR = 6
    ENCODE = 7
    IMPAIRMENT = 8


def seed_word(seed: Any) -> np.ndarray:
    """A seed as the array that programs take, so that a new one compiles nothing."""
    if not isinstance(seed, Integral) or not 0 <= int(seed) < 2**32:
        raise InputError(f"The seed must be a whole number from 0 to {2**32 - 1}, not {seed!r}.")
    return np.asarray(seed, np.uint32)


def draw_key(seed: ArrayLike, stream: Stream | ArrayLike, index: ArrayLike) -> PRNGKeyArray:
    """The key of one stream in one draw."""
    words = jax.numpy.stack([jax.numpy.asarray(stream, np.uint32), seed])
    return jax.random.fold_in(jax.random.wrap_key_data(words, impl="threefry2x32"), index)


class System(NamedTuple):
    """What every draw of a point shares, as an argument of the compiled programs."""

    seed: Any
    stats: Stats
    link: Link

    def key(self, stream: Stream, index: ArrayLike) -> PRNGKeyArray:
        """The key of one stream in one draw."""
        return draw_key(self.seed, stream, index)
