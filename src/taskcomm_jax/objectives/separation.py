"""Measures of how far apart the classes arrive. Unlike ΔR, they use means and relation matrices."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import log_ndtr
from jaxtyping import Array, Float

from taskcomm_jax.numerics import bhattacharyya
from taskcomm_jax.numerics.compile import pure
from taskcomm_jax.numerics.linalg import compressed, congruences, inverse_and_logdet, lifted
from taskcomm_jax.system.link import Link
from taskcomm_jax.system.realform import DEFAULT_LOADING, real_mixture, real_vectors
from taskcomm_jax.system.stats import Stats
from taskcomm_jax.system.transmission import Channel, Precoder, real_gain

# Keeps the square root of a distance differentiable where two classes coincide.
_LEAST_DISTANCE = 1e-6


@pure
def bhattacharyya_distances(
    precoder: Precoder,
    stats: Stats,
    link: Link,
    channel: Channel,
    *,
    loading: float = DEFAULT_LOADING,
) -> Float[Array, "classes classes"]:
    """The Bhattacharyya distances between the received classes.

    B_ij = −log ∫√(p(y | i)·p(y | j)) dy, for the likelihoods of `receivers.map_classifier`.

    Σ_{i<j} √(p_i·p_j)·exp(−B_ij) is an upper bound on its error.

    Args:
        precoder: V, (slots·Σtx, D/2), or the widely linear [V, V_conj], (slots·Σtx, D).
        stats: the features' statistics, from `fit_stats`.
        link: the antennas, slots, power budgets and noise.
        channel: H, as amplitude gains: (rx, Σtx), held over the slots, or (slots, rx, Σtx).
        loading: the share of each feature's variance that the classifier adds to each class's.

    Returns:
        B, (classes, classes), in nats: symmetric, and zero on the diagonal.
    """
    gain = compressed(real_gain(precoder, stats, link, channel))
    means, covariances = real_mixture(stats, loading)
    return bhattacharyya.distances(means @ gain.T, lifted(congruences(gain, covariances)))


@pure
def error_exponent(
    precoder: Precoder,
    stats: Stats,
    link: Link,
    channel: Channel,
    *,
    loading: float = DEFAULT_LOADING,
) -> Float[Array, ""]:
    """The objective of `min_error`, which rises as the estimated error falls.

    It is log(P₀/P), where P estimates the MAP error, and P₀ is the same estimate with no signal.

    Alone with class j, class i would be mistaken with probability about e_ij = Q(√(2B_ij)).
    Its odds of being mistaken for any rival are taken as o_i = Σ_j √(p_j/p_i)·e_ij/(1 − e_ij),
    and P = Σ_i p_i·o_i/(1 + o_i). B is `bhattacharyya_distances`.

    P is exact for two equally likely classes with one covariance, and for equally likely classes
    with no signal.

    Args:
        precoder: V, (slots·Σtx, D/2), or the widely linear [V, V_conj], (slots·Σtx, D).
        stats: the features' statistics, from `fit_stats`.
        link: the antennas, slots, power budgets and noise.
        channel: H, as amplitude gains: (rx, Σtx), held over the slots, or (slots, rx, Σtx).
        loading: the share of each feature's variance that the classifier adds to each class's.

    Returns:
        The exponent, in nats: 0 with no signal, and 2.3 more for each tenfold fall in the error.
    """
    distances = bhattacharyya_distances(precoder, stats, link, channel, loading=loading)
    return exponent_of(distances, stats.priors)


@pure
def label_exponent(
    precoder: Precoder, stats: Stats, link: Link, channel: Channel
) -> Float[Array, ""]:
    """`error_exponent` with no loading, for classes with no spread, which need no inverses."""
    means = real_vectors(stats.class_means - stats.mean[None], stats)
    centres = means @ real_gain(precoder, stats, link, channel).T
    return exponent_of(squared_distances(centres) / 8, stats.priors)


def squared_distances(points: Float[Array, "count n"]) -> Float[Array, "count count"]:
    """‖x_i − x_j‖² for all pairs of rows. Rounding can leave an entry slightly negative."""
    products, squares = points @ points.T, (points**2).sum(1)
    return squares[:, None] + squares[None] - 2 * products


def pair_log_odds(distances: Float[Array, "*pairs"]) -> Float[Array, "*pairs"]:
    """log(e/(1 − e)), for the chance e = Q(√(2B)) that two classes alone are confused."""
    log_errors = log_ndtr(-jnp.sqrt(2 * jnp.maximum(distances, 0) + _LEAST_DISTANCE))
    return log_errors - jnp.log1p(-jnp.exp(log_errors))


def exponent_of(distances: Float[Array, "classes classes"], priors: Array) -> Float[Array, ""]:
    """log(P₀/P) of `error_exponent`. P₀ is the same formula with every distance at zero."""
    both = jnp.stack([jnp.zeros_like(distances), distances])
    roots = jnp.sqrt(jnp.maximum(priors, jnp.finfo(priors.dtype).eps ** 2))
    log_odds = pair_log_odds(both)
    rivals = ~np.eye(len(roots), dtype=bool) & (jnp.outer(priors, priors) > 0)
    log_odds = jnp.where(rivals[None], log_odds, -1e30)
    # The largest odds are factored out, so that nothing underflows when errors are rare.
    largest = jax.lax.stop_gradient(log_odds.max((1, 2)))
    odds = jnp.exp(log_odds - largest[:, None, None]) @ roots / roots[None]
    errors = (odds / (1 + odds * jnp.exp(largest)[:, None])) @ roots**2
    no_signal, with_signal = jnp.log(errors) + largest
    return no_signal - with_signal


@pure
def discriminant_gain(
    precoder: Precoder, stats: Stats, link: Link, channel: Channel
) -> Float[Array, ""]:
    """The sum of squared Mahalanobis distances between the received class means.

    It is Σ_{i<j} (m_i − m_j)ᵀS⁻¹(m_i − m_j), the criterion of Wen et al. (arXiv 2211.01255).

    The m_j are the received class means in real coordinates, and S = Σ_j p_j·S_j is the pooled
    covariance of the received signal, noise included.

    Args:
        precoder: V, (slots·Σtx, D/2), or the widely linear [V, V_conj], (slots·Σtx, D).
        stats: the features' statistics, from `fit_stats`.
        link: the antennas, slots, power budgets and noise.
        channel: H, as amplitude gains: (rx, Σtx), held over the slots, or (slots, rx, Σtx).

    Returns:
        The gain, a number with no unit.
    """
    gain = compressed(real_gain(precoder, stats, link, channel))
    means, covariances = real_mixture(stats)
    pooled = jnp.tensordot(stats.priors, covariances, 1)
    # Over the J classes that have samples, the sum over pairs is J times that about their mean.
    present = (stats.priors > 0).astype(means.dtype)
    centred = (means - (present @ means / present.sum())[None]) * present[:, None]
    inverse = inverse_and_logdet(lifted(gain @ pooled @ gain.T), plus_identity=True)[0]
    return present.sum() * jnp.vdot(inverse, gain @ (centred.T @ centred) @ gain.T)
