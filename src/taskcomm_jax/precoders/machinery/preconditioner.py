"""Preconditioned L-BFGS for the kernels of `mcr2` and `min_error`.

Our objectives curve least along features that vary little within a class. So a device's block
moves along G(I + sC)⁻¹, where G is its gradient and C its mean within-class covariance, whitened.
Loading makes C large where features are nearly dependent, and there this saves most of the steps.
The preconditioner does not depend on the channel, so all draws share it.

Layout: that of `PrecoderLayout`. A linear precoder's columns are complex, so the preconditioner
mixes its real and imaginary parts.
"""

import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from taskcomm_jax.numerics import lbfgs
from taskcomm_jax.numerics.host import namespace
from taskcomm_jax.numerics.linalg import inverse_cholesky
from taskcomm_jax.numerics.sums import fused_sum, materialise
from taskcomm_jax.precoders.machinery.coordinates import (
    Coordinates,
    copies_of,
    padded_rows,
    real_whitener,
)
from taskcomm_jax.precoders.machinery.iterative import Plan
from taskcomm_jax.system.realform import real_mixture
from taskcomm_jax.system.stats import Stats

# The s of G(I + sC)⁻¹. Anything from 3 to 10 takes about as few steps.
_WEIGHT = 6.0
# Beyond this many, a matrix product is quicker than a sum of outer products.
_MOST_COLUMNS_SUMMED = 32

Metric = Float[Array, "copy*symbol copy symbol device"]


def preconditioned_plan(
    evaluate: lbfgs.Evaluate, problem: PyTree, coordinates: Coordinates, metric: Metric
) -> Plan:
    """The plan that maximises `evaluate(problem, points)`, and reports that value."""
    step = lbfgs.ascent(
        lambda pair, points: evaluate(pair[0], points),
        lambda pair, gradient: precondition(pair[1], gradient),
    )
    # These objectives are held back by saddles, where a longer memory saves few steps or none.
    return Plan(step, (problem, metric), lbfgs.start(coordinates.start, pairs=1), coordinates.read)


def metric_of(white: Array, stats: Stats, widely: bool, loading: float = 0.0) -> Metric:
    """Each device's (I + sC)⁻¹ as a real matrix, scaled to be about I where C is I/2.

    `white` is the `column_whitener`.
    """
    xp = namespace(white, stats.priors, loading)
    own = padded_rows(real_whitener(white, stats, widely), copies_of(stats, widely))
    devices, copies, symbols, _ = own.shape
    own, size = own.reshape(devices, copies * symbols, -1), copies * symbols
    within = own @ xp.tensordot(stats.priors, real_mixture(stats, loading)[1], 1)[None] @ own.mT
    if copies == 2:  # The real form of the symbols' complex covariance.
        (rr, ri), (ir, ii) = (xp.split(half, 2, axis=2) for half in xp.split(within, 2, axis=1))
        within = xp.block([[rr + ii, ir - ri], [ri - ir, rr + ii]])
    spreads = xp.eye(size, dtype=within.dtype)[None] + _WEIGHT * within
    roots = inverse_cholesky(spreads, xp.zeros(size, within.dtype))
    inverses = roots.mT @ roots * (1 + _WEIGHT / 2)
    return xp.moveaxis(inverses, 0, -1).reshape(-1, copies, symbols, devices)


def precondition(metric: Array, gradient: Array) -> Array:
    """G(I + sC)⁻¹ for a gradient G from `lbfgs`, and a `Metric` with a last axis of lanes."""
    columns, copies, symbols, devices, _ = metric.shape
    blocks = gradient.reshape(copies, -1, symbols, devices, gradient.shape[-1])
    if columns > _MOST_COLUMNS_SUMMED:
        matrices = metric.reshape(copies, symbols, *metric.shape[1:])
        if metric.shape[-1] == 1:
            product = jnp.einsum("arskl,asbtk->brtkl", blocks, matrices[..., 0])
        else:
            product = jnp.einsum("arskl,asbtkl->brtkl", blocks, matrices)
        return product.reshape(gradient.shape)

    def term(column: int) -> Array:
        return (
            blocks[column // symbols, :, column % symbols][None, :, None] * metric[column, :, None]
        )

    return materialise(fused_sum(term, columns)).reshape(gradient.shape)
