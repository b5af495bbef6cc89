"""Gaussian noise in bulk, at a third of the cost of `jax.random.normal` on a CPU.

JAX runs its generator as a loop over whole arrays there. Written out, the same generator and the
Box–Muller transform fuse into one vectorised pass.
"""

import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Float, PRNGKeyArray, UInt32

from taskcomm_jax.numerics.phasors import sine

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_KEY_PARITY = np.uint32(0x1BD11BDA)


def white_noise(key: PRNGKeyArray, shape: Sequence[int], dtype: DTypeLike) -> Float[Array, "..."]:
    """Independent standard normal entries, out to 6.6σ. Every precision gets the same ones."""
    counters = jnp.arange(math.prod(shape), dtype=jnp.uint32).reshape(shape)
    return white_noise_at(key, counters, dtype)


def white_noise_at(
    key: PRNGKeyArray, counters: UInt32[Array, "*shape"], dtype: DTypeLike
) -> Float[Array, "*shape"]:
    """The entries that `white_noise` has at these places, if it is laid out in one row."""
    words = jax.random.key_data(key)
    if len(words) != 2:
        words = jax.random.bits(key, (2,), jnp.uint32)
    first, second = (w.astype(jnp.int32).astype(dtype) for w in threefry(words, counters))
    # The words are signed. |first| gives a uniform number in (0, 1), and `second` an angle in
    # (−π/2, π/2), whose sine is distributed as that of an angle on the whole circle.
    radius = jnp.sqrt(-2 * jnp.log(jnp.abs(first + 0.5) * 2.0**-31))
    return radius * sine((second + 0.5) * (math.pi * 2.0**-32))


def threefry(key: UInt32[Array, " 2"], counters: UInt32[Array, "..."]) -> tuple[Array, Array]:
    """The two words of Threefry-2x32, in 20 rounds, for each counter (0, c)."""
    schedule = [key[0], key[1], key[0] ^ key[1] ^ _KEY_PARITY]
    first, second = schedule[0], counters + schedule[1]
    for group in range(1, 6):
        for bits in _ROTATIONS[(group - 1) % 2]:
            first = first + second
            second = first ^ (second << bits | second >> 32 - bits)
        first = first + schedule[group % 3]
        second = second + (schedule[(group + 1) % 3] + group)
    return first, second
