"""`error_exponent` and its gradient in the form that `min_error` iterates.

Each class covariance is modelled as one that all classes share, plus a few factors of its own. An
evaluation then inverts one large matrix, where the objective itself inverts one for each pair.

Layout: points are those of `PrecoderLayout`, and pairs of classes those of
`numerics/factor_distances.py`, both with lanes last. All arrays are real. The axis `copy` is that
of `Coordinates`: it has length 2 if a column of the point multiplies a complex symbol, else 1.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact

from taskcomm_jax.numerics import factor_distances as pairs
from taskcomm_jax.numerics.factor_distances import fit_factor_model
from taskcomm_jax.numerics.linalg import congruences, lifted, safe_rsqrt, squared
from taskcomm_jax.numerics.sums import materialise, matmul, total, transposed
from taskcomm_jax.objectives.separation import pair_log_odds
from taskcomm_jax.precoders.machinery.coordinates import Coordinates
from taskcomm_jax.precoders.machinery.layout import PrecoderLayout
from taskcomm_jax.system.realform import real_mixture
from taskcomm_jax.system.stats import Stats

# On held-out samples, three factors cost up to 0.35 percentage points of accuracy, and four 0.15.
_FEWEST_FACTORS = 4
# Added to each whitened covariance, which may be singular if there is no loading.
_FLOOR = 1e-3
# The least and the most SNR of the best device, summed over its antennas, by the bytes of a float.
_SNR_RANGES = {4: (3e-2, 3e5), 8: (1e-5, 1e12)}


class ErrorProblem(NamedTuple):
    """One draw's problem. Only the channel changes from draw to draw.

    Attributes:
        channel: H in real coordinates. A linear precoder sends the imaginary part of a symbol
            through iH, which is the second copy.
        colouring: L, for the shared covariance LLᵀ, with a row for each whitened coordinate.
        rows: the means and factors as `pair_rows`, in coordinates where the shared covariance is I.
        priors: each class's p_j.
        weights: √(p_i·p_j), halved for a pair that appears twice, and 0 for a class with itself.
        log_p0: log P₀, the estimate of the error with no signal.
    """

    channel: Float[Array, "device 1_or_slots part*antenna copy*row"]
    colouring: Float[Array, "device*symbol*copy dim"]
    rows: Float[Array, "classes 1+steps rank+1 dim"]
    priors: Float[Array, " classes"]
    weights: Float[Array, "classes steps"]
    log_p0: Float[Array, ""]


def factor_count(stats: Stats) -> int:
    """The factors of each class: at least its share D/J of the dimensions, as ΔR would give it."""
    dim = sum(stats.dims)
    return min(dim, max(_FEWEST_FACTORS, -(-dim // len(stats.priors))))


def error_problem(
    coordinates: Coordinates,
    channel: Inexact[Array, "1_or_slots rows tx"],
    stats: Stats,
    loading: float,
) -> ErrorProblem:
    """Fit the factor model. `channel` is in units of the noise of one real coordinate."""
    whitener, priors = coordinates.whitener, stats.priors
    means, covariances = real_mixture(stats, loading)
    floor = _FLOOR * jnp.eye(len(whitener), dtype=priors.dtype)[None]
    covariances = lifted(congruences(whitener, covariances)) + floor
    root, inverse, factors = fit_factor_model(covariances, priors, factor_count(stats))
    rows = pairs.pair_rows(means @ whitener.T @ inverse.T, factors)
    colouring = coordinates.padded(root)

    roots, partners = priors * safe_rsqrt(priors), pairs.partners(len(priors))
    gaps = (partners - np.arange(len(priors))[:, None]) % len(priors)
    shares = np.select([gaps == 0, 2 * gaps == len(priors)], [0, 0.5], 1).astype(roots.dtype)
    weights = roots[:, None] * pairs.of_partner(roots) * shares
    log_p0 = _log((priors * (roots.sum() - roots)).sum() / roots.sum())
    real = _real_channel(coordinates.layout, channel, copies=colouring.shape[2])
    return ErrorProblem(real, colouring.reshape(-1, len(root)), rows, priors, weights, log_p0)


def _real_channel(layout: PrecoderLayout, channel: Array, copies: int) -> Array:
    """`ErrorProblem.channel`, scaled to an SNR that the floating-point type resolves.

    One factor scales all devices, so their relative strengths are kept.
    """
    blocks = layout.pad_antennas(channel).transpose(3, 0, 2, 1)
    snr = squared(blocks).sum((2, 3)).mean(1).max()
    scale = jnp.sqrt(jnp.clip(snr, *_SNR_RANGES[snr.dtype.itemsize])) * safe_rsqrt(snr)
    if layout.parts == 1:
        return scale * blocks
    real, imaginary = scale * blocks.real, scale * blocks.imag
    # H, iH and −H. Entry (part, copy) is i^(part + copy)·H, as its real and imaginary rows.
    phases = [real, imaginary], [-imaginary, real], [-real, -imaginary]
    sent = [[x for phase in phases[part : part + copies] for x in phase] for part in (0, 1)]
    return jnp.concatenate([jnp.concatenate(part, axis=3) for part in sent], axis=2)


def evaluate(layout: PrecoderLayout, problem: ErrorProblem, points: Array) -> tuple[Array, Array]:
    """Each lane's exponent and its gradient, at the points that `lbfgs` passes."""
    parts, slots, antennas, symbols, devices = layout.shape
    lanes, copies = points.shape[-1], len(problem.colouring) // (symbols * devices)

    # The transposed gain, (H·X·L)ᵀ, as (dim, slot·row, lanes).
    blocks = points.reshape(*layout.shape, lanes).transpose(4, 1, 3, 0, 2, 5)
    gain = matmul(blocks.reshape(devices, slots, symbols, -1, lanes), problem.channel)
    gain = jnp.moveaxis(gain.reshape(devices, slots, symbols * copies, -1, lanes), 1, 2)
    gain = materialise(gain)
    gain = matmul(transposed(problem.colouring), gain.reshape(len(problem.colouring), -1, lanes))

    distances, to_gain = pairs.distances(problem.rows, gain)
    value, slopes = _exponent(problem, distances)

    # The backward pass: the same products, transposed and in reverse order.
    grad = matmul(problem.colouring, to_gain(slopes))
    grad = jnp.moveaxis(grad.reshape(devices, symbols * copies, slots, -1, lanes), 2, 1)
    grad = matmul(grad.reshape(devices, slots, symbols, -1, lanes), transposed(problem.channel))
    grad = materialise(grad).reshape(devices, slots, symbols, parts, antennas, lanes)
    return value, grad.transpose(3, 1, 4, 2, 0, 5).reshape(points.shape)


def _exponent(problem: ErrorProblem, distances: Array) -> tuple[Array, Array]:
    """The formula of `error_exponent`, and its derivative in each distance."""
    logs, slopes = jax.jvp(pair_log_odds, (distances,), (jnp.ones_like(distances),))
    # The largest odds are factored out, so that nothing underflows when errors are rare.
    logs = jnp.where(problem.weights > 0, logs, -1e30)
    largest = jax.lax.stop_gradient(logs.max((0, 1)))
    largest = jnp.where(largest > -1e30, largest, 0)
    terms = problem.weights * jnp.exp(logs - largest[None, None])
    odds = pairs.sum_as_first(terms) + pairs.sum_as_second(terms)
    # `odds` is p_i·o_i, less the factor taken out, and `correct` is 1/(1 + o_i).
    correct = 1 / (1 + odds * jnp.exp(largest)[None] * safe_rsqrt(problem.priors) ** 2)
    log_error = _log(total(odds * correct))
    d_terms = (correct**2)[:, None] + pairs.of_partner(correct**2)
    d_terms *= jnp.exp(-log_error)[None, None]
    return problem.log_p0 - log_error - largest, -d_terms * terms * slopes


def _log(error: Array) -> Array:
    """A logarithm that stays finite with only one class, whose error is 0."""
    return jnp.log(error + 1e-30)
