"""The received signal in the form that every receiver works on: real, with standard normal noise.

Layout: (size, samples). Samples lie on the last axis, where they fill the vector registers.
"""

import jax.numpy as jnp
from jaxtyping import Array, Float

from taskcomm_jax.numerics.linalg import column_basis, inverse_and_logdet, lifted, swamped
from taskcomm_jax.numerics.shapes import check_axes
from taskcomm_jax.numerics.sums import compute_once
from taskcomm_jax.system.link import Link
from taskcomm_jax.system.realform import real_covariance
from taskcomm_jax.system.stats import Stats
from taskcomm_jax.system.transmission import noise_deviation, real_gain


def observe(
    received: Array, precoder: Array, stats: Stats, link: Link, channel: Array
) -> tuple[Float[Array, "size samples"], Float[Array, "size dim"]]:
    """The samples y, as columns, and the real gain A, for which y = A(z − μ) + n."""
    gain = real_gain(precoder, stats, link, channel)
    axes = {"samples": None, "slots*rx": link.slots * link.rx}
    check_axes("received", received, axes, real=link.real)
    signals = received.T if stats.real else jnp.concatenate([received.real.T, received.imag.T])
    return compute_once(signals / noise_deviation(link)), gain


def sufficient(signals: Array, gain: Array) -> tuple[Array, Array]:
    """A sufficient statistic: y and A projected onto A's columns. All else in y is noise."""
    if gain.shape[0] <= gain.shape[1]:
        return signals, gain
    basis = column_basis(gain)
    return basis @ signals, basis @ gain


def detector(gain: Float[Array, "size dim"], stats: Stats) -> Float[Array, "size dim"]:
    """(ACAᵀ + I)⁻¹AC, whose transpose takes y to the LMMSE estimate of z − μ."""
    cross = gain @ real_covariance(stats)
    spread = lifted(cross @ gain.T)
    inverse = inverse_and_logdet(spread, plus_identity=True)[0]
    return jnp.where(swamped(spread, inverse), jnp.nan, inverse @ cross)
