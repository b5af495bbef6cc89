"""The Gaussian mixture that the server receives, and its log-densities (Section III-B)."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from taskcomm_jax.numerics.batching import in_blocks
from taskcomm_jax.numerics.linalg import congruences, inverse_and_logdet, lifted, swamped
from taskcomm_jax.receivers.machinery.observation import detector, sufficient
from taskcomm_jax.system.realform import real_mixture
from taskcomm_jax.system.stats import Stats


class Mixture(NamedTuple):
    """Each class's mean, inverse covariance and log-determinant of the covariance."""

    means: Float[Array, "classes size"]
    precisions: Float[Array, "classes size size"]
    logdets: Float[Array, " classes"]


def received_mixture(gain: Array, stats: Stats, loading: float) -> Mixture:
    """The mixture of y = A(z − μ) + n, for the gain A and standard normal noise.

    A class's log-determinant is NaN if rounding error makes up much of its covariance.
    """
    means, covariances = real_mixture(stats, loading)
    spreads = lifted(congruences(gain, covariances))
    precisions, logdets = inverse_and_logdet(spreads, plus_identity=True)
    centres = means @ gain.T
    return Mixture(centres, precisions, jnp.where(swamped(spreads, precisions), jnp.nan, logdets))


def log_densities(
    points: Float[Array, "size samples"], mixture: Mixture
) -> Float[Array, "classes samples"]:
    """Each class's Gaussian log-density at each point, without the constant −(size/2)·log 2π."""
    means, precisions, logdets = mixture
    weighted = precisions @ points - jnp.einsum("jab,jb->ja", precisions, means)[:, :, None]
    distances = (weighted * (points[None] - means[:, :, None])).sum(1)
    return -(distances + logdets[:, None]) / 2


def expanded_log_densities(
    points: Float[Array, "size samples"], mixture: Mixture
) -> Float[Array, "classes samples"]:
    """`log_densities`, expanded as quadratic polynomials in y.

    All classes then share the products y_a·y_b, for a ≤ b, and one matrix product scores them all.
    """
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


def tall_log_densities(
    signals: Float[Array, "size samples"], gain: Array, stats: Stats, loading: float
) -> Float[Array, "classes samples"]:
    """`log_densities` of the received mixture, for a signal much longer than the features.

    It forms no matrix that is square in the signal. Class j has the mean μ_j and covariance C_j,
    and is received with the covariance S_j. For any x, let y = Ax + r, w = Aᵀr, d = x − μ_j and
    t = d − C_j·w. Then the squared Mahalanobis distance is ‖r‖² + wᵀ(d + t) + tᵀAᵀS_j⁻¹At. With the
    LMMSE estimate for x, no large terms cancel.
    """
    reduced_signals, reduced = sufficient(signals, gain)
    # The result is the same for any x, so x needs no gradient.
    estimates = jax.lax.stop_gradient(detector(reduced, stats).T @ reduced_signals)
    residuals = signals - gain @ estimates
    weighted = gain.T @ residuals
    means, covariances = real_mixture(stats, loading)
    _, precisions, logdets = received_mixture(reduced, stats, loading)
    gaps = estimates[None] - means[:, :, None]
    shifted = gaps - covariances @ weighted
    received = reduced @ shifted
    distances = (weighted[None] * (gaps + shifted) + received * (precisions @ received)).sum(1)
    return -((residuals**2).sum(0)[None] + distances + logdets[:, None]) / 2
