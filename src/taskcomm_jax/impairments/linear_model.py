"""The linear model of the impairments, by which robust precoders and receivers allow for them.

By Bussgang's theorem, a Gaussian signal leaves an amplifier or an ADC as a multiple of itself plus
an uncorrelated distortion. The distortions and the interferer then make up a coloured noise, and a
filter that whitens it leaves an ideal link with another channel. Any method can work on that.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Inexact

from taskcomm_jax.impairments.adc import adc_model
from taskcomm_jax.impairments.amplifier import amplifier_model
from taskcomm_jax.impairments.interference import Interferer
from taskcomm_jax.impairments.waveform import is_multicarrier
from taskcomm_jax.numerics.linalg import (
    adjoint,
    inverse_cholesky,
    lifted,
    outer,
    safe_rsqrt,
    squared,
)
from taskcomm_jax.system.link import Link, has_any, without
from taskcomm_jax.system.realform import real_covariance, real_map
from taskcomm_jax.system.stats import Stats
from taskcomm_jax.system.transmission import Channel, Precoder, Received, by_slot

LINEARISED = ("clip_db", "rapp_smoothness", "interference_db", "adc_bits")
# The share of an amplifier's third-order products that falls on the subcarriers of a flat band.
_IN_BAND = 2 / 3

Covariances = Inexact[Array, "slots tx tx"]


class Whitened(NamedTuple):
    """A filter for each slot, after which y = Hx + n holds with this H and the link's own noise."""

    filters: Inexact[Array, "1_or_slots rx rx"]
    channel: Channel


def whitened(
    link: Link, channel: Channel, sent: Covariances, interferer: Interferer | None
) -> Whitened:
    """The model for antenna signals with the covariances `sent`, in watts.

    A channel that is held over the slots keeps its shape, so it gets their mean distortion.
    """
    deviation = jnp.sqrt(link.noise).astype(channel.dtype)
    gains = channel.reshape(-1, link.rx, sum(link.tx)) / deviation
    identity = jnp.eye(link.rx, dtype=channel.dtype)[None]
    # Powers are in units of the noise. `floor` is that of the noise and the interferer.
    distortion = jnp.zeros((len(gains), link.rx, link.rx), channel.dtype)
    filters, floor, adc_gain = identity, jnp.ones(link.rx), jnp.ones(())

    def by_channel(values: Array) -> Array:
        return values if len(values) == len(gains) else values.mean(0, keepdims=True)

    if link.clip_db is not None:
        factors, radiated = _amplifiers(link, sent)
        distortion += gains @ by_channel(radiated) @ adjoint(gains)
        gains *= by_channel(factors)[:, None].astype(gains.dtype)
    if interferer is not None:
        # (I + ggᴴ)^−½ in closed form. A Cholesky factor would lose the noise beside a loud g.
        root = jnp.sqrt(1 + squared(interferer).sum())
        filters -= (interferer[:, None] * (interferer.conj() / (root * (root + 1)))[None])[None]
        floor += squared(interferer)
    if link.adc_bits is not None:
        adc_gain, error = adc_model(link)
        signal = (gains @ by_channel(sent) * gains.conj()).sum(2)
        powers = floor + (signal + jnp.diagonal(distortion, axis1=1, axis2=2)).real.mean(0)
        distortion += identity * (error * powers)[None, None].astype(channel.dtype)
    if link.clip_db is not None or link.adc_bits is not None:
        rest = identity + lifted(filters @ distortion @ filters)
        filters = inverse_cholesky(rest, jnp.zeros(link.rx, rest.real.dtype)) @ filters
    effective = (filters @ gains * deviation).reshape(channel.shape)
    return Whitened(filters / adc_gain.astype(filters.dtype), effective)


def _amplifiers(link: Link, sent: Covariances) -> tuple[Array, Covariances]:
    """Each antenna's gain, and the covariance of the distortion.

    Antennas that carry one beam saturate together. The distortion is mostly of third order, so it
    has the correlation ρ|ρ|² where the signals have ρ.
    """
    share = 1.0
    if is_multicarrier(link):
        sent, share = sent.mean(0, keepdims=True), _IN_BAND
    powers = jnp.maximum(jnp.diagonal(sent, axis1=1, axis2=2).real, 0)
    factors, distortions = amplifier_model(powers, link)
    correlation = sent * outer(_rsqrt(powers)).astype(sent.dtype)
    sizes = outer(distortions * _rsqrt(distortions))
    return factors, correlation * (share * squared(correlation) * sizes).astype(sent.dtype)


def _rsqrt(watts: Array) -> Array:
    """1/√x, or 0 for a power so faint that the derivative would overflow, as in an idle slot."""
    return safe_rsqrt(jnp.where(watts < jnp.finfo(watts.dtype).tiny ** 0.6, 0, watts))


def antenna_covariances(precoder: Precoder, stats: Stats, link: Link) -> Covariances:
    """Those of the signals that a precoder makes of the training features."""
    rows = real_map(precoder, stats)
    if not link.real:
        real, imaginary = jnp.split(rows, 2)
        rows = real + np.complex64(1j) * imaginary
    slotted = by_slot(rows, link)
    return slotted @ real_covariance(stats).astype(slotted.dtype)[None] @ adjoint(slotted)


class FrontEnd(NamedTuple):
    """What a robust receiver does first, and the link and channel that are then left to it."""

    link: Link
    channel: Channel
    filters: Inexact[Array, "1_or_slots rx rx"] | None = None

    def __call__(self, received: Received) -> Received:
        if self.filters is None:
            return received
        by_antenna = received.T.reshape(self.link.slots, self.link.rx, -1)
        return (self.filters @ by_antenna).reshape(-1, len(received)).T


def front_end(
    precoder: Precoder, stats: Stats, link: Link, channel: Channel, interferer: Interferer | None
) -> FrontEnd:
    """The filter for a linear scheme, from the channel and the interferer that the server knows."""
    if not has_any(link, LINEARISED):
        return FrontEnd(link, channel)
    model = whitened(link, channel, antenna_covariances(precoder, stats, link), interferer)
    return FrontEnd(without(link, LINEARISED), model.channel, model.filters)
