"""The maximum a posteriori classifier for a Gaussian mixture (Section III-B)."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from taskcomm_jax.numerics.batching import in_blocks
from taskcomm_jax.numerics.compile import pure
from taskcomm_jax.numerics.linalg import (
    congruences,
    inverse_and_logdet,
    lifted,
    safe_rsqrt,
    swamped,
)
from taskcomm_jax.receivers.machinery.observation import detector, observe, sufficient
from taskcomm_jax.system.link import Link
from taskcomm_jax.system.realform import DEFAULT_LOADING, column_variances, real_mixture
from taskcomm_jax.system.shapes import checked
from taskcomm_jax.system.stats import Stats
from taskcomm_jax.system.transmission import (
    Channel,
    Precoder,
    Received,
    centred_features,
    noise_deviation,
)


class _Mixture(NamedTuple):
    means: Float[Array, "classes size"]
    precisions: Float[Array, "classes size size"]
    logdets: Float[Array, " classes"]


def _received_mixture(gain: Array, stats: Stats, loading: float) -> _Mixture:
    means, covariances = real_mixture(stats, loading)
    spreads = lifted(congruences(gain, covariances))
    precisions, logdets = inverse_and_logdet(spreads, plus_identity=True)
    return _Mixture(
        means @ gain.T, precisions, jnp.where(swamped(spreads, precisions), jnp.nan, logdets)
    )


def _log_densities(
    points: Float[Array, "size samples"], mixture: _Mixture
) -> Float[Array, "classes samples"]:
    """Gaussian log-densities less their constant."""
    means, precisions, logdets = mixture
    pulls = precisions @ points - jnp.einsum("jab,jb->ja", precisions, means)[:, :, None]
    distances = (pulls * (points[None] - means[:, :, None])).sum(1)
    return -(distances + logdets[:, None]) / 2


def _expanded_log_densities(
    points: Float[Array, "size samples"], mixture: _Mixture
) -> Float[Array, "classes samples"]:
    """The same as polynomials in y. All classes share the products y_a·y_b, for a ≤ b only."""
    means, precisions, logdets = mixture
    a, b = np.triu_indices(len(points))
    weights = jnp.asarray(np.where(a == b, -0.25, -0.5), precisions.dtype)
    quadratic = weights[None] * (precisions + precisions.mT)[:, a, b]
    linear = jnp.einsum("jab,jb->ja", precisions + precisions.mT, means) / 2
    constant = -((linear * means).sum(1) + logdets) / 2

    def second_order(quadratic: Array, points: Array) -> Array:
        return quadratic @ (points[a] * points[b])

    if jax.default_backend() == "cpu":  # One draw's products stay in the cache.
        second_order = in_blocks(second_order, 1)  # type: ignore[assignment]
    return second_order(quadratic, points) + linear @ points + constant[:, None]


def _tall_log_densities(
    signals: Float[Array, "size samples"], gain: Array, stats: Stats, loading: float
) -> Float[Array, "classes samples"]:
    """`_log_densities` of the received mixture, with no matrix that is square in the signal.

    For any x, let y = Ax + r, w = Aᵀr, d = x − μ_j and t = d − C_j·w. Then the squared distance is
    ‖r‖² + wᵀ(d + t) + tᵀAᵀS_j⁻¹At. With the LMMSE estimate for x, no large terms cancel.
    """
    short_signals, short = sufficient(signals, gain)
    estimates = jax.lax.stop_gradient(detector(short, stats).T @ short_signals)
    residuals = signals - gain @ estimates
    pulls = gain.T @ residuals
    means, covariances = real_mixture(stats, loading)
    _, precisions, logdets = _received_mixture(short, stats, loading)
    gaps = estimates[None] - means[:, :, None]
    shifted = gaps - covariances @ pulls
    seen = short @ shifted
    distances = (pulls[None] * (gaps + shifted) + seen * (precisions @ seen)).sum(1)
    return -((residuals**2).sum(0)[None] + distances + logdets[:, None]) / 2


def _decide(log_densities: Float[Array, "classes samples"], stats: Stats) -> Int[Array, " samples"]:
    scores = log_densities + jnp.log(stats.priors)[:, None]
    return jnp.where(jnp.isnan(scores).any(0), -1, scores.argmax(0))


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
    """log p(y | j) = log CN(y; HV(μ_j − μ), HVΣ_jVᴴHᴴ + δ₀²I, HVΓ_jVᵀHᵀ), without the prior.

    In every class, each real column's variance gains `loading` times that column's variance over
    all classes, because unseen features spread wider than the training features did. A `loading`
    that is negative or not finite gives NaN.
    """
    signals, gain = observe(received, precoder, stats, link, channel)
    constant = len(gain) * (jnp.log(2 * jnp.pi) / 2 + jnp.log(noise_deviation(link)))
    if len(gain) > 2 * gain.shape[1]:
        return _tall_log_densities(signals, gain, stats, loading).T - constant
    return _log_densities(signals, _received_mixture(gain, stats, loading)).T - constant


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
    """argmax_j p_j·p(y | j) for each row of `received`, or −1 where a likelihood is NaN.

    That includes a signal so strong that its rounding rivals the noise in the other directions.
    """
    signals, gain = sufficient(*observe(received, precoder, stats, link, channel))
    # With few classes, the products would outnumber the terms that they save.
    score = _expanded_log_densities if len(gain) < 4 * len(stats.priors) else _log_densities
    return _decide(score(signals, _received_mixture(gain, stats, loading)), stats)


@pure
def error_free_accuracy(
    features: Float[ArrayLike, "samples dim"],
    labels: Int[ArrayLike, " samples"],
    stats: Stats,
    *,
    loading: float = DEFAULT_LOADING,
) -> Float[Array, ""]:
    """The share of real `features` that the MAP classifier gets right with no channel at all.

    It is NaN if a label is out of range, or if a class covariance is singular, which `loading`
    prevents. Columns that were constant in training are ignored.
    """
    points = centred_features(features, stats).T
    labels = checked("labels", labels, {"samples": points.shape[1]}, real=True)
    means, covariances = real_mixture(stats, loading)
    scales = safe_rsqrt(column_variances(stats))
    # A constant column becomes the same standard normal in every class.
    standard = covariances * scales[None, None] * scales[None, :, None]
    standard += jnp.diag(scales == 0).astype(scales.dtype)[None]
    mixture = _Mixture(means * scales[None], *inverse_and_logdet(standard))
    decisions = _decide(_log_densities(points * scales[:, None], mixture), stats)
    unknown = (decisions < 0) | (labels < 0) | (labels >= len(stats.priors))
    return jnp.where(unknown.any(), jnp.nan, (decisions == labels).mean())
