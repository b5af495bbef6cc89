"""`error_exponent` and its gradient in the form that `min_error` iterates.

Each class covariance is modelled as one that all classes share, plus a few factors of its own. An
evaluation then inverts one large matrix, where the objective itself inverts one for each pair.

Layout: points are those of `PrecoderLayout`, and pairs of classes those of
`numerics/pairing.py`, both with lanes last. All arrays are real. The axis `copy` is that
of `real_whitener`: it has length 2 if a column of the point multiplies a complex symbol, else 1.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact

from taskcomm_jax.data.features import spans
from taskcomm_jax.numerics.factor_distances import distances, pair_rows
from taskcomm_jax.numerics.factor_model import fit_factor_model
from taskcomm_jax.numerics.host import namespace
from taskcomm_jax.numerics.jacobi import symmetric_eigenvectors
from taskcomm_jax.numerics.linalg import (
    block_congruences,
    block_diagonal,
    lifted,
    safe_rsqrt,
    squared,
)
from taskcomm_jax.numerics.pairing import Pairing, all_pairs, sampled_pairs, sum_as_first
from taskcomm_jax.numerics.sums import compute_once, materialise, matmul, total, transposed
from taskcomm_jax.objectives.separation import pair_log_odds, squared_distances
from taskcomm_jax.precoders.machinery.coordinates import (
    copies_of,
    padded_rows,
    real_whitener,
    stored_order,
)
from taskcomm_jax.precoders.machinery.layout import PrecoderLayout
from taskcomm_jax.system.realform import column_variances, real_mixture
from taskcomm_jax.system.stats import Stats

# On held-out samples, three factors cost up to 0.35 percentage points of accuracy, and four 0.15.
_FEWEST_FACTORS = 4
# With more classes than twice this, a sample of the pairs stands for them all. Fewer would be
# quicker, but the solver then fits the sample: 20 lost 2 points on 100 real classes at a low SNR.
_MOST_PAIRS_A_CLASS = 50
# Added to each whitened covariance, which may be singular if there is no loading.
_FLOOR = 1e-3
# The least and the most SNR of the best device, summed over its antennas, by the bytes of a float.
_SNR_RANGES = {4: (3e-2, 3e5), 8: (1e-5, 1e12)}


class FactorClasses(NamedTuple):
    """The factor model of the classes, and their pairs.

    Attributes:
        colouring: L, for the shared covariance LLᵀ, with a row for each whitened coordinate.
        rows: the means and factors as `pair_rows`, in coordinates where the shared covariance is I.
        sample: the pairs that stand for all of them, or None if every pair is treated.
        priors: each class's p_j.
        weights: √(p_i·p_j), times the pair's weight from `pairing.py`.
        log_p0: log P₀, the estimate of the error with no signal.
        growth: what a further loading of 1 adds to that I. It is diagonal, as the coordinates were
            turned to make it so. None if all draws have one loading.
    """

    colouring: Float[Array, "device*symbol*copy dim"]
    rows: Float[Array, "classes 1+steps rank+1 dim"]
    sample: Pairing | None
    priors: Float[Array, " classes"]
    weights: Float[Array, "classes steps"]
    log_p0: Float[Array, ""]
    growth: Float[Array, " dim"] | None = None


class ErrorProblem(NamedTuple):
    """One draw's problem. Only the channel changes from draw to draw.

    Attributes:
        channel: H in real coordinates. A linear precoder sends the imaginary part of a symbol
            through iH, which is the second copy.
        deviations: those of the shared covariance at this draw's loading, if that is its own.
        shrinkage: 1 over the products of those, for `distances`.
    """

    channel: Float[Array, "device 1_or_slots part*antenna copy*row"]
    classes: FactorClasses
    deviations: Float[Array, "dim 1"] | None = None
    shrinkage: Float[Array, "dim dim"] | None = None


def factor_count(classes: int, dim: int) -> int:
    """The factors of each class: at least its share D/J of the dimensions, as ΔR would give it."""
    return min(dim, max(_FEWEST_FACTORS, -(-dim // classes)))


def pairs_a_class(classes: int) -> int:
    """The pairs in which each class is first."""
    return min(max(classes // 2, 1), _MOST_PAIRS_A_CLASS)


def whitened_mixture(
    white: Array, stats: Stats, widely: bool, loading: float
) -> tuple[Float[Array, "classes dim"], Float[Array, "classes dim dim"]]:
    """The loaded classes in the coordinates of `real_whitener`, device after device."""
    means, covariances = real_mixture(stats, loading)
    order, blocks = stored_order(stats), _whitening_blocks(white, stats, widely)
    covariances = block_congruences(blocks, covariances[:, order][:, :, order])
    return means[:, order] @ block_diagonal(blocks).T, covariances


def whitened_loading(white: Array, stats: Stats, widely: bool) -> Float[Array, "dim dim"]:
    """What a loading of 1 adds to each covariance of `whitened_mixture`."""
    whitener = block_diagonal(_whitening_blocks(white, stats, widely))
    return (whitener * column_variances(stats)[stored_order(stats)][None]) @ whitener.T


def _whitening_blocks(white: Array, stats: Stats, widely: bool) -> list[Array]:
    rows = zip(real_whitener(white, stats, widely), spans(stats.dims), strict=True)
    order = stored_order(stats)
    return [matrix[:, order[own]] for matrix, own in rows]


def factor_classes(
    white: Array, stats: Stats, widely: bool, loading: float, can_grow: bool = False
) -> FactorClasses:
    """Fit the factor model, and choose the pairs. `white` is the `column_whitener`.

    With `can_grow`, each draw may add to the loading, and all still share this model.
    """
    means, covariances = whitened_mixture(white, stats, widely, loading)
    xp, (count, dim), priors = namespace(covariances), means.shape, stats.priors
    covariances = lifted(covariances) + _FLOOR * xp.eye(dim, dtype=priors.dtype)[None]
    root, inverse, factors = fit_factor_model(covariances, priors, factor_count(count, dim))
    growth = None
    if can_grow:
        added = inverse @ whitened_loading(white, stats, widely) @ inverse.T
        growth, turn = symmetric_eigenvectors(added)
        root, inverse, factors = root @ turn, turn.T @ inverse, factors @ turn[None]
    own = padded_rows([root[rows] for rows in spans(stats.dims)], copies_of(stats, widely))
    colouring = own.swapaxes(1, 2).reshape(-1, dim)

    sample, (pairing, shares) = None, all_pairs(count)
    if shares.shape[1] > _MOST_PAIRS_A_CLASS:
        # A class with no sample is the farthest from all the others.
        apart = xp.where((priors > 0)[None], squared_distances(means), xp.inf)
        pairing, shares = sampled_pairs(apart, _MOST_PAIRS_A_CLASS)
        sample = pairing
    rows = pair_rows(means @ inverse.T, factors, pairing)
    roots = priors * safe_rsqrt(priors)
    weights = roots[:, None] * pairing.of_partner(roots) * shares.astype(roots.dtype)
    log_p0 = _log((priors * (roots.sum() - roots)).sum() / roots.sum())
    return FactorClasses(colouring, rows, sample, priors, weights, log_p0, growth)


def error_problem(
    layout: PrecoderLayout,
    channel: Inexact[Array, "1_or_slots rows tx"],
    classes: FactorClasses,
    more_loading: Array | None = None,
) -> ErrorProblem:
    """`channel` is `resolvable`, and in units of the noise of one real coordinate."""
    copies = len(classes.colouring) // (len(layout.tx) * max(layout.widths))
    real = _real_channel(layout, channel, copies)
    if more_loading is None or classes.growth is None:
        return ErrorProblem(real, classes)
    deviations = jnp.sqrt(1 + more_loading * classes.growth)[:, None]
    return ErrorProblem(real, classes, deviations, 1 / (deviations * deviations.T))


def resolvable(layout: PrecoderLayout, channel: Inexact[Array, "1_or_slots rows tx"]) -> Array:
    """The channel, scaled to an SNR that the floating-point type resolves.

    One factor scales all devices, so their relative strengths are kept.
    """
    snr = squared(layout.pad_antennas(channel)).sum((1, 2)).mean(0).max()
    scale = jnp.sqrt(jnp.clip(snr, *_SNR_RANGES[snr.dtype.itemsize])) * safe_rsqrt(snr)
    return channel * scale.astype(channel.dtype)


def _real_channel(layout: PrecoderLayout, channel: Array, copies: int) -> Array:
    """`ErrorProblem.channel`."""
    blocks = layout.pad_antennas(channel).transpose(3, 0, 2, 1)
    if layout.parts == 1:
        return blocks
    real, imaginary = blocks.real, blocks.imag
    # H, iH and −H. Entry (part, copy) is i^(part + copy)·H, as its real and imaginary rows.
    phases = [real, imaginary], [-imaginary, real], [-real, -imaginary]
    sent = [[x for phase in phases[part : part + copies] for x in phase] for part in (0, 1)]
    return jnp.concatenate([jnp.concatenate(part, axis=3) for part in sent], axis=2)


def evaluate(layout: PrecoderLayout, problem: ErrorProblem, points: Array) -> tuple[Array, Array]:
    """Each lane's exponent and its gradient, at the points that `lbfgs` passes."""
    parts, slots, antennas, symbols, devices = layout.shape
    colouring, rows, sample, *_ = problem.classes
    lanes, copies = points.shape[-1], len(colouring) // (symbols * devices)
    pairing = sample or all_pairs(len(rows))[0]

    # The transposed gain, (H·X·L)ᵀ, as (dim, slot·row, lanes).
    blocks = points.reshape(*layout.shape, lanes).transpose(4, 1, 3, 0, 2, 5)
    gain = matmul(blocks.reshape(devices, slots, symbols, -1, lanes), problem.channel)
    gain = jnp.moveaxis(gain.reshape(devices, slots, symbols * copies, -1, lanes), 1, 2)
    gain = materialise(gain)
    gain = matmul(transposed(colouring), gain.reshape(len(colouring), -1, lanes))

    def widened(gain: Array) -> Array:
        return gain if problem.deviations is None else compute_once(gain * problem.deviations)

    separations, to_gain = distances(rows, pairing, widened(gain), problem.shrinkage)
    value, slopes = _exponent(problem.classes, pairing, separations)

    # The backward pass: the same products, transposed and in reverse order.
    grad = matmul(colouring, widened(to_gain(slopes)))
    grad = jnp.moveaxis(grad.reshape(devices, symbols * copies, slots, -1, lanes), 2, 1)
    grad = matmul(grad.reshape(devices, slots, symbols, -1, lanes), transposed(problem.channel))
    grad = materialise(grad).reshape(devices, slots, symbols, parts, antennas, lanes)
    return value, grad.transpose(3, 1, 4, 2, 0, 5).reshape(points.shape)


def _exponent(classes: FactorClasses, pairing: Pairing, distances: Array) -> tuple[Array, Array]:
    """The formula of `error_exponent`, and its derivative in each distance."""
    logs, slopes = jax.jvp(pair_log_odds, (distances,), (jnp.ones_like(distances),))
    # The largest odds are factored out, so that nothing underflows when errors are rare.
    logs = jnp.where(classes.weights > 0, logs, -1e30)
    largest = jax.lax.stop_gradient(logs.max((0, 1)))
    largest = jnp.where(largest > -1e30, largest, 0)
    terms = classes.weights * jnp.exp(logs - largest[None, None])
    odds = sum_as_first(terms) + pairing.sum_as_second(terms)
    # `odds` is p_i·o_i, less the factor taken out, and `correct` is 1/(1 + o_i).
    correct = 1 / (1 + odds * jnp.exp(largest)[None] * safe_rsqrt(classes.priors) ** 2)
    log_error = _log(total(odds * correct))
    d_terms = (correct**2)[:, None] + pairing.of_partner(correct**2)
    d_terms *= jnp.exp(-log_error)[None, None]
    return classes.log_p0 - log_error - largest, -d_terms * terms * slopes


def _log(error: Array) -> Array:
    """A logarithm that stays finite with only one class, whose error is 0."""
    return namespace(error).log(error + 1e-30)
