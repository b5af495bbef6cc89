"""The devices' beams, and symbols in real coordinates.

Layout: devices lie on an axis of their own, padded with zeros to the most antennas that any has. A
channel that is held over the slots has a slot axis of length 1, so its beams are found only once.
A stream is what one beam carries in one slot. It has two real `parts`, or one on a real link.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Inexact

from taskcomm_jax.data.features import spans
from taskcomm_jax.impairments.feedback import rounded
from taskcomm_jax.numerics.compile import full_precision
from taskcomm_jax.numerics.jacobi import leading_eigenvectors
from taskcomm_jax.numerics.linalg import (
    adjoint,
    column_basis,
    inverse_cholesky,
    lifted,
    safe_rsqrt,
    squared,
)
from taskcomm_jax.runtime.programs import Program
from taskcomm_jax.system.link import Link
from taskcomm_jax.system.transmission import Channel, Received

Blocks = Inexact[Array, "1_or_slots devices rx most_tx"]
Beams = Inexact[Array, "1_or_slots devices most_tx streams"]
# The covariances of the symbols that the beams carry.
Spreads = Inexact[Array, "slots devices streams streams"]

# The most that a built-in scheme sends on.
MOST_MODES = 4
# Below this SNR over all its slots, a mode gets less than an equal share from `aligned_beams`.
_STRONG_SNR = 4


def parts(link: Link) -> int:
    """The real numbers in one symbol."""
    return 1 if link.real else 2


def device_blocks(channel: Channel, link: Link) -> Blocks:
    """Each H_k·√(P_k/δ₀²). In these units the noise and every budget are 1."""
    by_slot, most = channel.reshape(-1, link.rx, sum(link.tx)), max(link.tx)
    padded = [
        jnp.pad(by_slot[..., antennas], [(0, 0), (0, 0), (0, most - count)])
        for antennas, count in zip(spans(link.tx), link.tx, strict=True)
    ]
    amplitudes = jnp.sqrt(link.budgets / link.noise).astype(channel.dtype)
    return jnp.stack(padded, axis=1) * amplitudes[None, :, None, None]


def mode_counts(link: Link, most: int) -> np.ndarray:
    """How many eigenmodes each device can use, if none may use more than `most`."""
    return np.minimum(link.tx, min(link.rx, most))


def eigenbeams(blocks: Blocks, link: Link, most: int) -> Beams:
    """Each device's leading right singular vectors, the strongest first. Those it lacks are 0."""
    streams = int(mode_counts(link, most).max())
    if max(link.tx) > link.rx:  # The beams lie in the channel's row space, which is smaller.
        basis = adjoint(jax.vmap(jax.vmap(column_basis))(adjoint(blocks)))
        reduced = blocks @ basis
        beams = basis @ leading_eigenvectors(adjoint(reduced) @ reduced, streams)
    else:
        beams = leading_eigenvectors(adjoint(blocks) @ blocks, streams)
    return _usable(beams, link, most)


def aligned_beams(blocks: Blocks, link: Link, most: int) -> Beams:
    """Beams whose streams arrive in phase with the same streams of the other devices.

    Where devices send the same symbol, their amplitudes then add up, and not only their powers.
    Every device aims at the directions U that all reach best. On a weak link its beams are the
    matched filter H_kᴴU, which favours its strong modes. On a strong one they are orthonormal.
    """
    streams = int(mode_counts(link, most).max())
    directions = leading_eigenvectors((blocks @ adjoint(blocks)).sum(1), streams)
    matched = adjoint(blocks) @ directions[:, None]
    gram = lifted(adjoint(matched) @ matched) * (link.slots / _STRONG_SNR)
    gram += jnp.eye(streams, dtype=gram.dtype)[None, None]
    whitener = inverse_cholesky(gram, jnp.zeros(streams, gram.real.dtype))
    beams = _usable(matched @ adjoint(whitener), link, most)
    largest = squared(beams).sum(2, keepdims=True).mean(0, keepdims=True).max(3, keepdims=True)
    return beams * safe_rsqrt(largest).astype(beams.dtype)


def _usable(beams: Beams, link: Link, most: int) -> Beams:
    """With no weight on padding, and none on a stream that the device lacks."""
    has_antenna = np.arange(max(link.tx))[None] < np.array(link.tx)[:, None]
    has_stream = np.arange(beams.shape[3])[None] < mode_counts(link, most)[:, None]
    return jnp.where((has_antenna[:, :, None] & has_stream[:, None])[None], beams, 0)


def beam_powers(beams: Beams, spreads: Spreads) -> Float[Array, "1_or_slots devices"]:
    """tr(B·Σ·Bᴴ), for symbols with the covariances Σ."""
    return (beams @ spreads * beams.conj()).real.sum((2, 3))


def at_powers(beams: Beams, spreads: Spreads, powers: ArrayLike) -> Beams:
    """Each device's beams, scaled to this mean power over the slots."""
    scales = jnp.sqrt(powers) * safe_rsqrt(beam_powers(beams, spreads).mean(0))
    return beams * scales[None, :, None, None].astype(beams.dtype)


def fed_back(values: Array, link: Link) -> Array:
    """What each device gets of its (slots, devices, …) values, if the feedback has few bits."""
    if link.feedback_bits is None:
        return values
    coarse = jax.vmap(rounded, (1, None), 1)(values, link.feedback_bits)
    return jnp.where(values == 0, 0, coarse)  # The padding is not sent.


def on_antennas(
    symbols: Inexact[Array, "samples slots streams"], beams: Beams, link: Link, device: int
) -> Inexact[Array, "samples slots tx"]:
    """One device's signal in √W, from its symbols in units of its budget."""
    own = beams[:, device, : link.tx[device], : symbols.shape[2]]
    own = own * jnp.sqrt(link.budgets[device]).astype(own.dtype)
    return (own[None] * symbols[:, :, None].astype(own.dtype)).sum(3)


def as_symbols(values: Float[Array, "*batch parts*n"], link: Link) -> Inexact[Array, "*batch n"]:
    """Symbols from all their real parts and then all their imaginary parts."""
    return values if link.real else jax.lax.complex(*jnp.split(values, 2, axis=-1))


def real_matrices(matrices: Inexact[Array, "*batch m n"]) -> Float[Array, "*batch pm pn"]:
    """The same maps on vectors that hold all their real parts and then all their imaginary."""
    if not jnp.iscomplexobj(matrices):
        return matrices
    return jnp.block([[matrices.real, -matrices.imag], [matrices.imag, matrices.real]])


def real_rows(columns: Inexact[Array, "*batch m n"]) -> Float[Array, "*batch pm n"]:
    """Column vectors, with all their real parts above all their imaginary."""
    if not jnp.iscomplexobj(columns):
        return columns
    return jnp.concatenate([columns.real, columns.imag], axis=-2)


def real_received(received: Received, link: Link) -> Float[Array, "slots parts*rx samples"]:
    """The received signal over δ₀. Samples lie last, where XLA vectorises."""
    rows = real_rows(received.T.reshape(link.slots, link.rx, -1))
    return rows * jax.lax.rsqrt(link.noise).astype(rows.dtype)


class Snrs(NamedTuple):
    """The median SNR of each device's streams, if one of them had the whole budget.

    Attributes:
        apart: on `eigenbeams`.
        together: on `aligned_beams`, as each device's equal share of what all send in unison.
    """

    apart: Float[np.ndarray, "devices streams"]
    together: Float[np.ndarray, "devices streams"]


def typical_snrs(channels: Array, link: Link, most: int) -> Snrs:
    """Those over these draws and their slots."""
    found = jax.device_get(_stream_snrs(channels, link))
    return Snrs(*(np.median(snrs[..., :most], axis=(0, 1)) for snrs in found))


@Program
@full_precision
def _stream_snrs(channels: Array, link: Link) -> tuple[Array, Array]:
    def one(channel: Channel) -> tuple[Array, Array]:
        blocks = device_blocks(channel, link)
        apart = squared(blocks @ eigenbeams(blocks, link, MOST_MODES)).sum(2)
        aligned = aligned_beams(blocks, link, MOST_MODES)
        aligned *= safe_rsqrt(squared(aligned).sum(2).mean(1))[:, None, None].astype(aligned.dtype)
        sums = (blocks @ aligned).sum(1, keepdims=True)
        return apart, jnp.broadcast_to(squared(sums).sum(2) / len(link.tx), apart.shape)

    return jax.vmap(one)(channels)
