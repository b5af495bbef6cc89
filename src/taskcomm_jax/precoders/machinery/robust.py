"""The channel on which any precoder designs for the link's impairments.

Built-in precoders depend on the channel only through HᴴH. So they become robust when they are given
a channel whose HᴴH is the mean of the one that the signal will meet, in units of all the noise.

    interference, clipping         whitened as at the receiver, for a guess of the signal
    bad views, phase noise, ADC    weakened by their mean gain
    phase offsets, dropout         `_partly_coherent`, which can have more rows than the server has
    phase offsets                  also `_clear_of_the_others`
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact

from taskcomm_jax.channels.shared import owners
from taskcomm_jax.impairments.adc import adc_model
from taskcomm_jax.impairments.interference import Interferer
from taskcomm_jax.impairments.linear_model import LINEARISED, Covariances, whitened
from taskcomm_jax.impairments.medium import OF_THE_CHANNEL
from taskcomm_jax.numerics.linalg import adjoint, compressed, inverse_cholesky, safe_rsqrt, squared
from taskcomm_jax.system.link import Link, has_any, with_rows, without
from taskcomm_jax.system.transmission import Channel

MODELLED = ("bad_views", "phase_noise_deg", *LINEARISED, *OF_THE_CHANNEL)
# The weight of a strong device's beam against the noise. On held-out training samples of three data
# sets, accuracy moves by less than 0.2 points from half of this to twice it.
_AVOIDANCE = 8.0

Slots = Inexact[Array, "slots rows tx"]
# Each device's channel, with zeros in the columns of the others.
ByDevice = Inexact[Array, "slots devices rows tx"]


def has_model(link: Link) -> bool:
    """Whether `robust_channel` differs from the channel."""
    return has_any(link, MODELLED)


def robust_link(link: Link) -> Link:
    """The link whose `rx` is the number of rows of `robust_channel`."""
    if not _loses_coherence(link):
        return link
    return with_rows(link, min((len(link.tx) + 1) * link.rx, sum(link.tx)))


def robust_channel(link: Link, channel: Channel, interferer: Interferer | None) -> Channel:
    """The channel to design on, from the channel and the interferer that the server knows."""
    if link.clip_db is not None or interferer is not None:
        # An ADC's distortion follows the power received, which the design is about to change.
        # Counted as fixed noise, it leads to fewer streams, and those quantise worse.
        analogue = without(link, ["adc_bits"])
        channel = whitened(analogue, channel, _beamformed(link, channel), interferer).channel
    channel *= _mean_gain(link).astype(channel.dtype)
    if not _loses_coherence(link):
        return channel
    roots = _partly_coherent(link, channel.reshape(-1, link.rx, sum(link.tx)))
    return roots.reshape(*channel.shape[:-2], -1, sum(link.tx))


def _mean_gain(link: Link) -> Float[Array, ""]:
    """The share of the signal's amplitude that faults within a draw leave, on a weak link."""
    gain = (1 - link.bad_views) * jnp.exp(-(jnp.radians(link.phase_noise_deg) ** 2) / 2)
    return gain if link.adc_bits is None else gain * jax.lax.rsqrt(1 + adc_model(link)[1])


def _loses_coherence(link: Link) -> bool:
    return len(link.tx) > 1 and has_any(link, OF_THE_CHANNEL)


def _partly_coherent(link: Link, channel: Slots) -> Slots:
    """A square root of HᴴH with the blocks between different devices multiplied by ρ.

    Phase offsets leave ρ = exp(−σ²). For a device that does send, dropout leaves 1 − p of that.
    The root is √ρ·H above each √(1 − ρ)·H_k, as if every device also had a server to itself.
    """
    coherence = jnp.exp(-(jnp.radians(link.phase_offset_deg) ** 2)) * (1 - link.dropout)
    own = owners(link.tx)[None] == np.arange(len(link.tx))[:, None]
    channel = jax.vmap(compressed)(channel)
    alone = jnp.where(own[None, :, None], channel[:, None], 0)
    if "phase_offset_deg" in link.impairments:
        alone = _clear_of_the_others(link, alone)
    shares = jnp.sqrt(jnp.stack([coherence, 1 - coherence])).astype(channel.dtype)
    stacked = jnp.concatenate([shares[0] * channel[:, None], shares[1] * alone], axis=1)
    return jax.vmap(compressed)(stacked.reshape(len(channel), -1, sum(link.tx)))


def _clear_of_the_others(link: Link, alone: ByDevice) -> ByDevice:
    """Each H_k at its own total gain, but weakened where the other devices' main beams arrive.

    Where two beams overlap, they add or cancel as their phases happen to fall. The mean of HᴴH
    hides that fading, yet the errors of its troughs outweigh what its crests save. Beams that are
    turned a little apart lose hardly any gain, and fade far less.
    """
    beams, gains = alone @ adjoint(alone), squared(alone).sum((2, 3))
    beams = _unit_trace(beams)
    for _ in range(2):  # The fourth power leaves little but a device's strongest mode.
        beams = _unit_trace(beams @ beams)
    snr = gains * (link.budgets / link.noise)[None].astype(gains.dtype)
    beams *= (_AVOIDANCE * snr / (1 + snr))[..., None, None].astype(beams.dtype)
    size = beams.shape[-1]
    others = beams.sum(1, keepdims=True) - beams + jnp.eye(size, dtype=beams.dtype)[None, None]
    cleared = inverse_cholesky(others, jnp.zeros(size, gains.dtype)) @ alone
    restored = jnp.sqrt(gains) * safe_rsqrt(squared(cleared).sum((2, 3)))
    return cleared * restored[..., None, None].astype(cleared.dtype)


def _unit_trace(matrices: Array) -> Array:
    traces = jnp.trace(matrices, axis1=-2, axis2=-1).real
    return matrices * (safe_rsqrt(traces) ** 2)[..., None, None].astype(matrices.dtype)


def _beamformed(link: Link, channel: Channel) -> Covariances:
    """A guess of what is sent: each device shares its budget among its modes by their gains."""
    slots, owner = channel.reshape(-1, link.rx, sum(link.tx)), owners(link.tx)
    same = owner[:, None] == owner[None]
    gram = jnp.where(same[None], adjoint(slots) @ slots, 0)
    gains = jnp.where(same, jnp.diagonal(gram, axis1=1, axis2=2).real.mean(0)[None], 0).sum(1)
    return gram * (link.budgets[owner] * safe_rsqrt(gains) ** 2)[None, None].astype(gram.dtype)
