"""Preconditioned L-BFGS for the kernels of `mcr2` and `min_error`.

Our objectives curve least along features that vary little within a class. So a device's block
moves along G(I + sC)⁻¹, where G is its gradient and C its mean within-class covariance, whitened.
Loading makes C large where features are nearly dependent, and there this saves most of the steps.
The preconditioner does not depend on the channel, so all draws share it.

Layout: that of `PrecoderLayout`. A linear precoder's columns are complex, so the preconditioner
mixes its real and imaginary parts.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from taskcomm_jax.numerics import lbfgs
from taskcomm_jax.numerics.linalg import inverse_and_logdet
from taskcomm_jax.numerics.sums import fused_sum, materialise
from taskcomm_jax.precoders.machinery.coordinates import Coordinates
from taskcomm_jax.precoders.machinery.iterative import Plan
from taskcomm_jax.precoders.machinery.layout import PrecoderLayout
from taskcomm_jax.system.realform import real_mixture
from taskcomm_jax.system.stats import Stats

# The s of G(I + sC)⁻¹. Anything from 3 to 10 takes about as few steps.
_WEIGHT = 6.0

Metric = Float[Array, "copy*symbol copy symbol device"]


def preconditioned_plan(
    evaluate: Callable[[PrecoderLayout, PyTree, Array], tuple[Array, Array]],
    problem: PyTree,
    coordinates: Coordinates,
    stats: Stats,
    loading: float = 0.0,
) -> Plan:
    """The plan that maximises `evaluate(layout, problem, points)`, and reports that value."""
    step = lbfgs.ascent(
        lambda pair, points: evaluate(coordinates.layout, pair[0], points),
        lambda pair, gradient: precondition(pair[1], gradient),
    )
    pair = problem, metric(coordinates, stats, loading)
    # These objectives are held back by saddles, where a longer memory saves few steps or none.
    return Plan(step, pair, lbfgs.start(coordinates.start, pairs=1), coordinates.read)


def metric(coordinates: Coordinates, stats: Stats, loading: float) -> Metric:
    """Each device's (I + sC)⁻¹ as a real matrix, scaled to be about I where C is I/2."""
    own = coordinates.padded(coordinates.whitener)
    devices, symbols, copies, _ = own.shape
    own = own.swapaxes(1, 2).reshape(devices, copies * symbols, -1)
    within = own @ jnp.tensordot(stats.priors, real_mixture(stats, loading)[1], 1)[None] @ own.mT
    if copies == 2:  # The real form of the symbols' complex covariance.
        (rr, ri), (ir, ii) = (jnp.split(half, 2, axis=2) for half in jnp.split(within, 2, axis=1))
        within = jnp.block([[rr + ii, ir - ri], [ri - ir, rr + ii]])
    inverses = inverse_and_logdet(_WEIGHT * within, plus_identity=True)[0] * (1 + _WEIGHT / 2)
    return jnp.moveaxis(inverses, 0, -1).reshape(-1, copies, symbols, devices)


def precondition(metric: Array, gradient: Array) -> Array:
    """G(I + sC)⁻¹ for a gradient G from `lbfgs`, and a `Metric` with a last axis of lanes."""
    columns, copies, symbols, devices, _ = metric.shape
    blocks = gradient.reshape(copies, -1, symbols, devices, gradient.shape[-1])

    def term(column: int) -> Array:
        return (
            blocks[column // symbols, :, column % symbols][None, :, None] * metric[column, :, None]
        )

    return materialise(fused_sum(term, columns)).reshape(gradient.shape)
