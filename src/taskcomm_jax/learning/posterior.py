"""The loss of the whole link: precoder, channel, noise and MAP receiver."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from taskcomm_jax.numerics.compile import pure
from taskcomm_jax.numerics.linalg import column_basis
from taskcomm_jax.numerics.shapes import check_key, checked
from taskcomm_jax.receivers.machinery.mixture import log_densities, received_mixture
from taskcomm_jax.system.link import Link
from taskcomm_jax.system.noise import white_noise
from taskcomm_jax.system.realform import DEFAULT_LOADING
from taskcomm_jax.system.stats import Stats
from taskcomm_jax.system.transmission import (
    Channel,
    Precoder,
    amplified,
    centred_features,
    check_precoder,
    noise_rise_db,
    radiated_power,
    real_gain,
    scales_to_budget,
    transmit_power,
)


class Estimate(NamedTuple):
    """The server's estimate of a channel, and the variance of an entry of each device's error."""

    channel: Channel
    error_variance: Float[Array, " devices"]


@pure
def link_loss(
    key: PRNGKeyArray,
    features: Float[ArrayLike, "samples dim"],
    labels: Int[ArrayLike, " samples"],
    precoder: Precoder,
    stats: Stats,
    link: Link,
    channel: Channel,
    *,
    loading: float = DEFAULT_LOADING,
    exponent: float = 0.0,
) -> Float[Array, ""]:
    """The mean of −log p(label | y) in nats, under the MAP classifier, after one transmission.

    Each device is first scaled to radiate just its budget on these `features`, so louder features
    gain nothing. The loss is differentiable in the features, the precoder, the statistics, the
    powers and the channel. A sample whose class has no prior is left out, as when a batch that
    gave the statistics lacked it. A label or an exponent out of range gives NaN.

    Args:
        key: draws the noise.
        features: z, (samples, D), real, with the devices side by side.
        labels: their classes, (samples,), from 0.
        precoder: V, (T·Σtx, D/2), or [V, V_conj], (T·Σtx, D). Each device's scale is ignored.
        stats: what the receiver believes, such as `fit_stats` of the same features.
        link: the antennas, the slots T, the budgets and the noise.
        channel: one H, (rx, Σtx) or (T, rx, Σtx). Use `jax.vmap` for several.
        loading: as in `receivers.map_classifier`.
        exponent: q, from 0 to 1. Above 0, (1 − p^q)/q takes the place of −log p (Zhang and
            Sabuncu, 2018), so that samples which no link could save count for less.

    Returns:
        The mean loss over the samples, a scalar.
    """
    scores = log_posteriors(key, features, precoder, stats, link, channel, loading)
    return posterior_loss(scores, labels, stats, exponent)


def posterior_loss(
    scores: Float[Array, "classes samples"], labels: ArrayLike, stats: Stats, exponent: float
) -> Float[Array, ""]:
    """`link_loss`, from the samples' `log_posteriors`."""
    labels = checked("labels", labels, {"samples": scores.shape[1]}, real=True)
    true = labels[None] == jnp.arange(len(scores), dtype=labels.dtype)[:, None]
    counted = true & (stats.priors > 0)[:, None]
    logs, q = jnp.where(counted, scores, 0).sum(0), checked("exponent", exponent, {}, real=True)
    losses = -jnp.where(q > 0, jnp.expm1(q * logs) / jnp.where(q > 0, q, 1), logs)
    sound = true.any(0).all() & (q >= 0) & (q <= 1)
    return losses.sum() / counted.sum(dtype=scores.dtype) * jnp.where(sound, 1, jnp.nan)


def log_posteriors(
    key: PRNGKeyArray,
    features: ArrayLike,
    precoder: Precoder,
    stats: Stats,
    link: Link,
    channel: Channel,
    loading: float = DEFAULT_LOADING,
    estimate: Estimate | None = None,
) -> Float[Array, "classes samples"]:
    """log p(j | y) for each sample, sent with every device at just its budget.

    With an `estimate`, the receiver works from that, and counts its error as noise.
    """
    check_key(key)
    check_precoder(precoder, stats, link)
    centred = centred_features(features, stats)
    powers = radiated_power(precoder, stats, link, centred.T @ centred / len(centred))
    precoder = amplified(precoder, scales_to_budget(powers, link), link)
    gain = believed = real_gain(precoder, stats, link, channel)
    if estimate is not None:
        believed = real_gain(precoder, stats, link, estimate.channel)
    if gain.shape[0] > gain.shape[1]:
        # The receiver takes the other directions for noise, and ignores them. Turning the basis
        # changes no expected value.
        basis = column_basis(jax.lax.stop_gradient(believed))
        gain, believed = basis @ gain, basis @ believed
    signals = gain @ centred.T
    signals += white_noise(key, signals.shape, signals.dtype)
    if estimate is not None:
        powers = transmit_power(precoder, stats, link)
        whitening = 10 ** (-noise_rise_db(estimate.error_variance, powers, link) / 20)
        signals, believed = signals * whitening, believed * whitening
    present = stats.priors > 0
    log_priors = jnp.where(present, jnp.log(jnp.where(present, stats.priors, 1)), -jnp.inf)
    scores = log_densities(signals, received_mixture(believed, stats, loading))
    return jax.nn.log_softmax(scores + log_priors[:, None], axis=0)
