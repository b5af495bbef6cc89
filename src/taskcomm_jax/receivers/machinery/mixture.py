"""The Gaussian mixture that the server receives, and its log-densities (Section III-B)."""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from taskcomm_jax.numerics.batching import in_blocks
from taskcomm_jax.numerics.compile import full_precision
from taskcomm_jax.numerics.linalg import congruences, inverse_and_logdet, lifted, swamped
from taskcomm_jax.numerics.sums import total
from taskcomm_jax.receivers.machinery.observation import detector, sufficient
from taskcomm_jax.system.realform import real_mixture
from taskcomm_jax.system.stats import Stats

# With fewer real rows than this, skipping some of their products is not worth a branch.
_FEWEST_SPLIT = 24
# The Gaussians of a class in each classifier: the log of a weight, and what is added to the
# loading. On a weak link noise hides the difference between two, so a tail costs nothing there.
COMPONENTS = {"map": ((0.0, 0.0),), "heavy-tailed": ((math.log(0.8), 0.0), (math.log(0.2), 0.6))}


class Mixture(NamedTuple):
    """Each class's mean, inverse covariance and log-determinant of the covariance."""

    means: Float[Array, "classes size"]
    precisions: Float[Array, "classes size size"]
    logdets: Float[Array, " classes"]


def received_mixture(gain: Array, stats: Stats, loading: float | Array) -> Mixture:
    """The mixture of y = A(z − μ) + n, for the gain A and standard normal noise."""
    return mixture_through(gain, *real_mixture(stats, loading))


def mixture_through(
    gain: Float[Array, "size dim"],
    means: Float[Array, "classes dim"],
    covariances: Float[Array, "classes dim dim"],
) -> Mixture:
    """`received_mixture`, for any Gaussians that are sent.

    A log-determinant is NaN if rounding error makes up much of that covariance.
    """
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


def log_densities_by_cholesky(
    points: Float[Array, "size samples"],
    means: Float[Array, "classes size"],
    covariances: Float[Array, "classes size size"],
) -> Float[Array, "classes samples"]:
    """`log_densities` for covariances that no draw changes, which may be thousands wide.

    LAPACK takes one class at a time, under `vmap` too. It has no derivative.
    """

    @jax.custom_batching.sequential_vmap
    def of_class(points: Array, mean: Array, covariance: Array) -> Array:
        root = jnp.linalg.cholesky(covariance)
        white = jax.scipy.linalg.solve_triangular(root, points - mean[:, None], lower=True)
        return -total(white**2) / 2 - jnp.log(jnp.diagonal(root)).sum()

    points, *classes = jax.lax.stop_gradient((points, means, covariances))
    return jax.lax.map(lambda one: of_class(points, *one), classes)


def relative_log_densities(
    points: Float[Array, "size samples"], mixture: Mixture
) -> Float[Array, "classes samples"]:
    """`log_densities`, perhaps less terms that are the same in every class, by the quicker way."""
    # The expanded form shares the products y_a·y_b among the classes. With few classes, those
    # products would outnumber the terms that they save.
    score = expanded_log_densities if len(points) < 4 * len(mixture.means) else log_densities
    return score(points, mixture)


def expanded_log_densities(
    points: Float[Array, "size samples"], mixture: Mixture
) -> Float[Array, "classes samples"]:
    """`log_densities`, less terms that are the same in every class, as polynomials in y.

    All classes share the products y_a·y_b, for a ≤ b, so one matrix product scores them all.
    """
    means, precisions, logdets = mixture
    doubled = precisions + precisions.mT
    linear = (doubled @ means[:, :, None])[:, :, 0] / 2
    constant = -((linear * means).sum(1) + logdets) / 2
    a, b = np.triu_indices(size := len(points))
    # On a CPU the products with the last third of the antennas are apart, to be skipped if those
    # are the padding of a channel in a sweep's common shape. Real parts come before imaginary.
    on_cpu, half = jax.default_backend() == "cpu", max(size // 2, 1)
    last = (np.maximum(a % half, b % half) >= 2 * half / 3) & (on_cpu and size >= _FEWEST_SPLIT)

    def coefficients(terms: np.ndarray) -> Array:
        weights = np.where(a[terms] == b[terms], -0.25, -0.5).astype(precisions.dtype)
        return weights[None] * doubled[:, a[terms], b[terms]]

    def with_terms(so_far: Array, weights: Array, points: Array, terms: np.ndarray = last) -> Array:
        return so_far + weights @ (points[a[terms]] * points[b[terms]])

    @jax.custom_jvp
    def with_rest(so_far: Array, rest: Array, points: Array) -> Array:
        differ = (rest != rest[:1]).any()
        return jax.lax.cond(differ, lambda x: with_terms(x, rest, points), lambda x: x, so_far)

    # Derivatives skip nothing, since JAX cannot transpose a branch that `vmap` has batched.
    with_rest.defjvp(full_precision(functools.partial(jax.jvp, with_terms)))

    def polynomial(first: Array, rest: Array, linear: Array, points: Array) -> Array:
        found = with_terms(linear @ points, first, points, ~last)
        return with_rest(found, rest, points) if last.any() else found

    if on_cpu:  # One draw's products stay in the cache.
        polynomial = in_blocks(polynomial, 1)  # type: ignore[assignment]
    return polynomial(coefficients(~last), coefficients(last), linear, points) + constant[:, None]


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
