"""The maximum a posteriori classifier for a Gaussian mixture (Section III-B)."""

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int

from taskcomm_jax.numerics.compile import pure
from taskcomm_jax.numerics.linalg import safe_rsqrt
from taskcomm_jax.numerics.shapes import checked
from taskcomm_jax.receivers.machinery.decisions import best_class
from taskcomm_jax.receivers.machinery.mixture import (
    log_densities,
    log_densities_by_cholesky,
    received_mixture,
    relative_log_densities,
    tall_log_densities,
)
from taskcomm_jax.receivers.machinery.observation import observe, sufficient
from taskcomm_jax.runtime.declarations import declare
from taskcomm_jax.system.link import Link
from taskcomm_jax.system.realform import DEFAULT_LOADING, column_variances, real_mixture
from taskcomm_jax.system.stats import Stats
from taskcomm_jax.system.transmission import (
    Channel,
    Precoder,
    Received,
    centred_features,
    noise_deviation,
)


def _with_priors(logs: Float[Array, "classes samples"], stats: Stats) -> Array:
    return logs + jnp.log(stats.priors)[:, None]


@pure
def log_likelihoods(
    received: Received,
    precoder: Precoder,
    stats: Stats,
    link: Link,
    channel: Channel,
    *,
    loading: float = DEFAULT_LOADING,
) -> Float[Array, "samples classes"]:
    """Each class's log-likelihood, without its prior (equation 17).

    log p(y | j) = log CN(y; HV(μ_j − μ), HVΣ_jVᴴHᴴ + δ₀²I, HVΓ_jVᵀHᵀ).

    In every class, each real column's variance gains `loading` times that column's variance over
    all classes, because unseen features spread wider than the training features did. A `loading`
    that is negative or not finite gives NaN.

    Args:
        received: y, (samples, T·rx), in √W, as `transmit` returns it.
        precoder: V, (T·Σtx, D/2), or the widely linear [V, V_conj], (T·Σtx, D), in √W.
        stats: the training features' statistics, from `fit_stats`.
        link: the antennas, the slots T, the budgets and the noise.
        channel: H as the server knows it: (rx, Σtx), held over the slots, or (T, rx, Σtx).
        loading: the share of each real column's variance that is added to it in every class.

    Returns:
        log p(y | j), (samples, classes), in nats.
    """
    signals, gain = observe(received, precoder, stats, link, channel)
    # `observe` divided the signal by the noise's deviation, which scales its density too.
    constant = len(gain) * (jnp.log(2 * jnp.pi) / 2 + jnp.log(noise_deviation(link)))
    if len(gain) > 2 * gain.shape[1]:
        return tall_log_densities(signals, gain, stats, loading).T - constant
    return log_densities(signals, received_mixture(gain, stats, loading)).T - constant


def _scores(
    received: Received, precoder: Precoder, stats: Stats, link: Link, channel: Array, loading: float
) -> Float[Array, "classes samples"]:
    """log p_j + log p(y | j), without the terms that are the same for every class."""
    signals, gain = sufficient(*observe(received, precoder, stats, link, channel))
    mixture = received_mixture(gain, stats, loading)
    return _with_priors(relative_log_densities(signals, mixture), stats)


@declare(revision=1)
@pure
def map_scores(
    received: Received,
    precoder: Precoder,
    stats: Stats,
    link: Link,
    channel: Channel,
    *,
    loading: float = DEFAULT_LOADING,
) -> Float[Array, "samples classes"]:
    """What `map_classifier` decides by: log p(j | y), up to a constant for each sample."""
    return _scores(received, precoder, stats, link, channel, loading).T


@declare(revision=1, scores=map_scores)
@pure
def map_classifier(
    received: Received,
    precoder: Precoder,
    stats: Stats,
    link: Link,
    channel: Channel,
    *,
    loading: float = DEFAULT_LOADING,
) -> Int[Array, " samples"]:
    """Decide the class of each received signal: argmax_j p_j·p(y | j) (equation 18).

    Args:
        received: y, (samples, T·rx), in √W, as `transmit` returns it.
        precoder: V, (T·Σtx, D/2), or the widely linear [V, V_conj], (T·Σtx, D), in √W.
        stats: the training features' statistics, from `fit_stats`.
        link: the antennas, the slots T, the budgets and the noise.
        channel: H as the server knows it: (rx, Σtx), held over the slots, or (T, rx, Σtx).
        loading: the share of each real column's variance that is added to it in every class.

    Returns:
        The labels, (samples,), or −1 where one of `log_likelihoods` is NaN. That includes a signal
        so strong that its rounding rivals the noise in the other directions.

    Example:
        >>> import jax, numpy as np, taskcomm_jax as tc
        >>> labels = np.arange(200) % 2
        >>> z = labels[:, None] + np.random.default_rng(0).normal(size=(200, 4)) / 8
        >>> stats, link = tc.fit_stats(z, labels, dims=(2, 2)), tc.Link(tx=(1, 1), rx=2)
        >>> precoder, channel = 0.1 * np.eye(2, dtype=complex), np.eye(2, dtype=complex)
        >>> received = tc.transmit(jax.random.key(0), z, precoder, stats, link, channel)
        >>> decided = tc.receivers.map_classifier(received, precoder, stats, link, channel)
        >>> bool(np.mean(decided == labels) > 0.9)
        True
    """
    return best_class(_scores(received, precoder, stats, link, channel, loading))


@pure
def error_free_accuracy(
    features: Float[ArrayLike, "samples dim"],
    labels: Int[ArrayLike, " samples"],
    stats: Stats,
    *,
    loading: float = DEFAULT_LOADING,
) -> Float[Array, ""]:
    """The share of `features` that the MAP classifier gets right with no channel at all.

    Columns that were constant in training are ignored.

    Args:
        features: z, (samples, D), real, with the devices side by side.
        labels: their classes, (samples,), from 0.
        stats: the training features' statistics, from `fit_stats`.
        loading: the share of each real column's variance that is added to it in every class.

    Returns:
        The accuracy, from 0 to 1. It is NaN if a label is out of range, or if a class covariance
        is singular, which `loading` prevents.
    """
    points = centred_features(features, stats).T
    labels = checked("labels", labels, {"samples": points.shape[1]}, real=True)
    means, covariances = real_mixture(stats, loading)
    scales = safe_rsqrt(column_variances(stats))
    # A constant column becomes the same standard normal in every class.
    standard = covariances * scales[None, None] * scales[None, :, None]
    standard += jnp.diag(scales == 0).astype(scales.dtype)[None]
    logs = log_densities_by_cholesky(points * scales[:, None], means * scales[None], standard)
    decisions = best_class(_with_priors(logs, stats))
    invalid = (decisions < 0) | (labels < 0) | (labels >= len(stats.priors))
    return jnp.where(invalid.any(), jnp.nan, (decisions == labels).mean())
