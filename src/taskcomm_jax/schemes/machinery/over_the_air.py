"""Over-the-air computation: transmit filters and a combiner that make the channel add vectors up.

Device k sends B_k·d_k, and the server forms Aᴴy as its estimate of Σd_k. Both ends minimise

    MSE = Σ_k tr((AᴴH_kB_k − I)·Σ_k·(AᴴH_kB_k − I)ᴴ) + δ₀²‖A‖²

in turn, within each budget (Cao, Zhu, Xu and Huang, 2020). A device inverts its channel if it can
afford to, and otherwise spends its budget on a regularised inverse. So one that is deeply faded
adds less than its share, and does not force the others down to its level.

Units are those of `beams.device_blocks`. A stream that carries nothing has zeros in Σ_k, and then
in both filters, so that one compiled program serves any number of streams.
"""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Inexact, PRNGKeyArray

from taskcomm_jax.numerics.compile import pure
from taskcomm_jax.numerics.jacobi import leading_eigenvectors
from taskcomm_jax.numerics.linalg import adjoint, inverse_and_logdet, lifted, safe_rsqrt, squared
from taskcomm_jax.schemes.machinery import beams
from taskcomm_jax.schemes.machinery.beams import Beams, Blocks, Spreads, beam_powers
from taskcomm_jax.schemes.machinery.trial import allowed
from taskcomm_jax.system.link import Link
from taskcomm_jax.system.stats import Stats
from taskcomm_jax.system.transmission import Channel

Combiner = Inexact[Array, "1_or_slots rx streams"]

# The error is least after many rounds. But on a weak link those give up all but the strongest
# stream, which a classifier may miss more than the error shows. So a trial chooses.
ROUNDS = (10, 2)
_NEWTON_STEPS = 2
_AT_LIMIT = 0.99
# The least regularisation, as a share of a device's gain. It keeps an inverse within float32.
_LEAST_SHIFT = 1e-5
# No combiner counts on a higher SNR at an antenna than this, which rounding would spoil.
_MOST_SNR = 1e4


class Plan(NamedTuple):
    """What the server settles for one draw."""

    filters: Beams
    stats: Stats
    link: Link


def block_slots(link: Link, entries: int) -> int:
    """The slots in which one stream carries this many real entries. Further slots repeat them."""
    return min(link.slots, -(-entries // beams.parts(link)))


def layouts(counts: Sequence[int]) -> list[tuple[int, int]]:
    """Streams and rounds, for a trial. The best of one depends on the other."""
    return list(itertools.product(counts, ROUNDS))


def stream_counts(link: Link, entries: int, asked: int | str) -> Sequence[int]:
    """The streams to try, the most first. For "auto", up to those that carry every entry."""
    possible = range(1, beams.mode_counts(link, beams.MOST_MODES).max() + 1)
    needed = -(-entries // (beams.parts(link) * link.slots))
    return allowed("streams", asked, possible[:needed][::-1], possible)


def repeated(block: Array, link: Link, axis: int) -> Array:
    """A block's values, repeated along this axis to fill the slots."""
    return block.take(np.arange(link.slots) % block.shape[axis], axis)


def spreads_of(
    entries: Float[np.ndarray, "devices samples block parts*streams"], link: Link
) -> Spreads:
    """Σ_k in each slot, from the centred entries that training samples give."""
    real, *imaginary = np.split(entries, beams.parts(link), axis=3)
    symbols = real + 1j * imaginary[0] if imaginary else real
    block = np.einsum("knta,kntb->tkab", symbols, symbols.conj()) / symbols.shape[1]
    return repeated(block, link, 0)  # type: ignore[arg-type]


@pure
def design(
    spreads: Spreads,
    rounds: ArrayLike,
    key: PRNGKeyArray,
    stats: Stats,
    link: Link,
    channel: Channel,
) -> Plan:
    """The transmit filters for entries with these covariances."""
    blocks = beams.device_blocks(channel, link)
    exact = transmit_filters(blocks, spreads.mean(0), rounds)
    # Rounded filters get the power of the exact ones, and none may pass its budget over the slots.
    powers = jnp.minimum(beam_powers(exact, spreads).mean(0), 1)
    return Plan(beams.at_powers(beams.fed_back(exact, link), spreads, powers), stats, link)


def transmit_filters(
    blocks: Blocks,
    spreads: Inexact[Array, "devices streams streams"],
    rounds: ArrayLike = ROUNDS[0],
) -> Beams:
    """Each B_k, at a power of at most 1 in each slot."""
    streams, spreads = spreads.shape[-1], spreads[None]
    # The search starts from the directions that all devices reach best, whatever their gains.
    levelled = blocks * safe_rsqrt(squared(blocks).sum((2, 3), keepdims=True)).astype(blocks.dtype)
    directions = leading_eigenvectors((levelled @ adjoint(levelled)).sum(1), streams)
    carries = jnp.diagonal(spreads, axis1=2, axis2=3).real.sum(1, keepdims=True) > 0
    matched = adjoint(blocks) @ jnp.where(carries, directions, 0)[:, None]
    scales = safe_rsqrt(beam_powers(matched, spreads)).astype(blocks.dtype)
    filters = matched * scales[..., None, None]

    def improve(_: int, state: tuple[Array, Array]) -> tuple[Array, Array]:
        filters, shifts = state
        combine = combiner(blocks @ filters, spreads)
        seen = adjoint(combine)[:, None] @ blocks
        return _inverses(seen * _best_scale(combine, seen, filters, spreads), spreads, shifts)

    return jax.lax.fori_loop(0, rounds, improve, (filters, jnp.zeros(blocks.shape[:2])))[0]


def combiner(gains: Inexact[Array, "1_or_slots devices rx streams"], spreads: Spreads) -> Combiner:
    """The A of least error, for the gains H_kB_k: (Σ G_kΣ_kG_kᴴ + I)⁻¹·Σ G_kΣ_k."""
    cross = gains @ spreads
    signal = (cross @ adjoint(gains)).sum(1)
    noise = 1 + jnp.diagonal(signal, axis1=1, axis2=2).real.mean(1) / _MOST_SNR
    noise = noise[:, None, None].astype(signal.dtype)
    return inverse_and_logdet(lifted(signal / noise), plus_identity=True)[0] @ cross.sum(1) / noise


def _best_scale(combine: Combiner, seen: Array, filters: Beams, spreads: Spreads) -> Array:
    """The factor of least error on A, given that devices with power to spare will follow it.

    The combiner's own step takes every filter as fixed. On a strong link it would therefore need
    hundreds of rounds to rise to the level that the weakest device can reach.
    """
    responses, at_limit = seen @ filters, beam_powers(filters, spreads) > _AT_LIMIT
    wanted = (responses * spreads.mT).real.sum((2, 3))
    energy = (at_limit * beam_powers(responses, spreads)).sum(1) + squared(combine).sum((1, 2))
    scales = jnp.maximum((at_limit * wanted).sum(1) * safe_rsqrt(energy) ** 2, 1)
    return scales[:, None, None, None].astype(seen.dtype)


def _inverses(seen: Array, spreads: Spreads, shifts: Array) -> tuple[Beams, Array]:
    """Cᴴ(CCᴴ + μI)⁻¹ for each C = AᴴH_k, with the least μ that meets the budget.

    Newton's method on 1/√power, which is almost linear in μ, starts from the last round's μ.
    """
    gram = seen @ adjoint(seen)
    identity = jnp.eye(gram.shape[-1], dtype=gram.dtype)[None, None]
    floor = _LEAST_SHIFT * squared(seen).sum((2, 3)) + jnp.finfo(shifts.dtype).eps ** 2
    for _ in range(_NEWTON_STEPS):
        shifts = jnp.maximum(shifts, floor)
        shifted = gram + identity * shifts[..., None, None].astype(gram.dtype)
        inverse = inverse_and_logdet(shifted)[0]
        filters = adjoint(seen) @ inverse
        powers = beam_powers(filters, spreads)
        slopes = (filters @ spreads * (filters @ inverse).conj()).real.sum((2, 3))
        shifts += powers * (jnp.sqrt(powers) - 1) * safe_rsqrt(slopes) ** 2
    scales = jax.lax.rsqrt(jnp.maximum(powers, 1))
    return filters * scales[..., None, None].astype(filters.dtype), shifts
