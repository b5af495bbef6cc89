"""Channels in a shape that does not depend on the receive antennas, so that one program serves all.

Built-in solvers and receivers need only HᴴH. So a channel with few antennas is padded with rows of
zeros, and one with more antennas than all the devices have is replaced by QᴴH, for an orthonormal
basis Q of its columns. The noise is still drawn at the link's own antennas, and then padded or
projected alike, so a draw meets the same noise as it does under a user's receiver.

The common shape follows from the link alone. A point therefore gives the same bits in any sweep.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact, Int, PRNGKeyArray

from taskcomm_jax.numerics.linalg import column_basis
from taskcomm_jax.runtime.hardware import replicate, scatter, sharded
from taskcomm_jax.system.link import Link, with_rows
from taskcomm_jax.system.noise import white_noise_at

# Padding costs arithmetic, so it has limits. Up to 12 antennas share one shape, as do those up to
# 16, 24, 32 and 48. Beyond that, or with more slots, the arithmetic outweighs the compiling.
_STEPS, _MOST_SLOTS = (12, 16, 24, 32, 48), 4
# A basis has room for this many antennas, or for the next power of two.
_FEWEST_BASIS_COLUMNS = 128
_ANTENNAS_AT_ONCE = 8

Basis = Inexact[Array, "1_or_slots rows room"]


def padded_rx(link: Link) -> int:
    """The most antennas that share a shape with the link's, whatever its transmit antennas."""
    steps = _STEPS if link.slots <= _MOST_SLOTS else ()
    return min((step for step in steps if step >= link.rx), default=link.rx)


def common_link(link: Link) -> Link:
    """The link whose `rx` is the number of rows in the common shape. A large link is its own."""
    rows = min(padded_rx(link), sum(link.tx))
    if link.slots > _MOST_SLOTS or rows > _STEPS[-1]:
        return link
    return with_rows(link, rows)


class Projected(NamedTuple):
    """A block of channels in the common shape, on the basis of those that the server knows.

    Attributes:
        basis: Qᴴ, padded with columns of zeros. None if the link keeps its own shape.
    """

    known: Any
    true: Any
    basis: Any


class CommonShape:
    """Brings the channels of one link into the common shape."""

    def __init__(self, link: Link) -> None:
        self.link, self._own = common_link(link), link

    def of(self, channels: Any) -> Any:
        """Channels with the same HᴴH as these."""
        if self.link.rx == self._own.rx:
            return channels
        if self.link.rx > self._own.rx:
            return resize_rows(self._placed_link, channels)
        return self.projected(channels, channels).known

    def projected(self, known: Any, true: Any) -> Projected:
        """What a built-in receiver needs of these draws."""
        if self.link is self._own:
            return Projected(known, true, None)
        if self.link.rx < self._own.rx:
            return Projected(*project_rows(self._placed_link, (known, true)))
        slots = known.shape[1] if known.ndim == 4 else 1
        identity = _identity(len(known), slots, self.link.rx, known.dtype)
        padded = self.of(known)
        return Projected(padded, padded if true is known else self.of(true), identity)

    @functools.cached_property
    def _placed_link(self) -> Link:
        return replicate(self.link)


def _room(antennas: int) -> int:
    return max(_FEWEST_BASIS_COLUMNS, 1 << (antennas - 1).bit_length())


@functools.lru_cache(maxsize=1)
def _identity(draws: int, slots: int, rows: int, dtype: np.dtype) -> Any:
    """The basis of every padded channel in a block."""
    basis = np.eye(rows, _room(rows), dtype=dtype)
    return scatter(np.broadcast_to(basis, (draws, slots, *basis.shape)))


@sharded
def resize_rows(link: Link, channels: Array) -> Array:
    """The channels cut to the link's `rx`, or padded to it with rows of zeros."""
    return _padded(channels[..., : link.rx, :], link.rx, axis=-2)


@sharded
def project_rows(link: Link, draws: tuple[Array, Array]) -> tuple[Array, Array, Array]:
    """The fields of `Projected`, for channels that are taller than they are wide."""
    known, true = (x.reshape(len(x), -1, *x.shape[-2:]) for x in draws)
    basis = jax.vmap(jax.vmap(column_basis))(known)
    shape = *draws[0].shape[:-2], link.rx, -1
    known, true = (basis @ known).reshape(shape), (basis @ true).reshape(shape)
    return known, true, _padded(basis, _room(basis.shape[-1]), axis=-1)


def _padded(array: Array, size: int, axis: int) -> Array:
    widths = [(0, 0)] * array.ndim
    widths[axis] = 0, size - array.shape[axis]
    return jnp.pad(array, widths)


def with_projected_noise(
    key: PRNGKeyArray,
    signal: Float[Array, "part*slots*rows samples"],
    basis: Basis,
    antennas: Int[Array, ""],
    link: Link,
) -> Float[Array, "part*slots*rows samples"]:
    """Add Qᴴn in real coordinates, for the n that `transmit` draws at so many `antennas`.

    `link` is the common one. The number of antennas is known only at run time, so their noise is
    drawn in a loop, a few antennas at a time.
    """
    parts, samples, antennas = 1 if link.real else 2, signal.shape[1], antennas.astype(np.uint32)
    # The rows of a chunk's noise are (slot, part, antenna), and `transmit` counts (part, slot).
    slot, part, antenna = np.indices((link.slots, parts, _ANTENNAS_AT_ONCE), np.uint32)
    basis = jnp.broadcast_to(basis, (link.slots, *basis.shape[1:]))

    def add(chunk: Array, noisy: Array) -> Array:
        first = chunk * _ANTENNAS_AT_ONCE
        rows = ((part * link.slots + slot) * antennas + first + antenna).reshape(link.slots, -1, 1)
        counters = rows * samples + jnp.arange(samples, dtype=np.uint32)[None, None]
        own = jax.lax.dynamic_slice_in_dim(basis, first, _ANTENNAS_AT_ONCE, axis=2)
        own = jnp.where(first + antenna[:, :1] < antennas, own, 0)
        if not link.real:
            own = jnp.block([[own.real, -own.imag], [own.imag, own.real]])
        return noisy + own @ white_noise_at(key, counters, signal.dtype)

    by_slot = signal.reshape(parts, link.slots, link.rx, samples).swapaxes(0, 1)
    chunks = (antennas + _ANTENNAS_AT_ONCE - 1) // _ANTENNAS_AT_ONCE
    noisy = jax.lax.fori_loop(np.uint32(0), chunks, add, by_slot.reshape(link.slots, -1, samples))
    return noisy.reshape(by_slot.shape).swapaxes(0, 1).reshape(signal.shape)
