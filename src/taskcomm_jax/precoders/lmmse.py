"""The LMMSE precoder: the appendix's alternation between the detector R and each V_k.

Layout: that of `machinery/blockwise.py`. With many slots, the channel is kept slot by slot instead,
as (slot, row, antenna, device), and each step is taken in a subspace.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from taskcomm_jax.numerics.ball import ball_minimiser
from taskcomm_jax.numerics.compile import pure
from taskcomm_jax.numerics.driver import State
from taskcomm_jax.numerics.linalg import adjoint, column_basis, squared
from taskcomm_jax.numerics.split import SplitComplex, shifted_inverse
from taskcomm_jax.numerics.sums import total
from taskcomm_jax.precoders.machinery import blockwise
from taskcomm_jax.precoders.machinery.iterative import Plan, Solver, SolverInputs
from taskcomm_jax.precoders.machinery.layout import PrecoderLayout
from taskcomm_jax.precoders.machinery.solution import Solution
from taskcomm_jax.precoders.machinery.whitening import (
    precoder_of,
    starting_point,
    symbol_whitener,
    unit_channel,
    whitened,
)
from taskcomm_jax.runtime.declarations import declare
from taskcomm_jax.system.link import Link
from taskcomm_jax.system.stats import Stats
from taskcomm_jax.system.transmission import Channel, Precoder

_CACHED_ENTRIES = 2**11


def _solve_device(
    quadratics: SplitComplex, _whitened: SplitComplex, target: SplitComplex, last: SplitComplex
) -> SplitComplex:
    """One device's update. Its own covariance is I after whitening, so that is not needed."""
    return ball_minimiser(quadratics[0], target, last)


def _step(
    problem: tuple[SplitComplex, SplitComplex, SplitComplex], state: State
) -> tuple[State, Array]:
    """One update of the detector and of every device.

    The value is the share of the features' variance that the detector recovers. Let S be the
    received covariance, and F the cross-covariance of the whitened features with ż, scaled to a
    total variance of 1. The detector R = S⁻¹GF then enters only through `importance`, FFᴴ.
    """
    channel, covariance, importance = problem
    gain = blockwise.gain_of(channel, state.memory)
    inverse = shifted_inverse(gain[None] @ covariance @ gain.adjoint()[None])[0][0]
    equalised = inverse @ gain
    linear = equalised @ importance
    value = total((linear * gain.conj()).real.reshape(-1, gain.shape[-1]))
    weights = (linear @ equalised.adjoint())[None]
    following = blockwise.update_devices(
        channel, gain, linear, weights, covariance, _solve_device, state.memory
    )
    # The driver compares the change with the value. Near 1 that would stop too early, so the change
    # is rescaled to count against the error, 1 − value, where that is the smaller.
    change = abs(value - state.value) * jnp.maximum(value / jnp.maximum(1 - value, 1e-3), 1)
    return State(state.memory, value, following), change


def _step_in_subspace(
    problem: tuple[Array, SplitComplex, SplitComplex], state: State
) -> tuple[State, Array]:
    """The same step as `_step`, at a cost that is linear in the slots.

    The gain G = HX has one column for each symbol, however many slots there are. The detector sees
    the received signal only within the span P of those columns, so the step moves X_k within the
    span Q_k of H_kᴴP. It is thus the step on the small channel PᴴH_kQ_k, from the point Q_kᴴX_k.
    """
    slots, covariance, importance = problem
    point = jax.lax.complex(state.memory.real, state.memory.imag)
    slots = jnp.broadcast_to(slots, (*slots.shape[:-1], point.shape[-1]))
    bases, *small = jax.vmap(_project, -1, (0, -1, -1))(slots.astype(point.dtype), point)
    channel, start = map(SplitComplex.of, small)
    reached, change = _step((channel, covariance, importance), state._replace(memory=start))
    moved = jax.lax.complex(reached.memory.real, reached.memory.imag)
    following = jax.vmap(_expand, (0, -1), -1)(bases, moved)
    return State(state.memory, reached.value, SplitComplex.of(following)), change


def _project(channel: Array, point: Array) -> tuple[Array, Array, Array]:
    """Each Q_kᴴ, the small channel PᴴH_kQ_k and the small point Q_kᴴX_k, for one lane."""
    slots, rows, antennas, devices = channel.shape
    gain = jnp.einsum("trnk,ktns->trks", channel, point.reshape(devices, slots, antennas, -1))
    basis = _basis(gain.reshape(slots * rows, -1)).reshape(-1, slots, rows)
    projected = jnp.einsum("ptr,trnk->kptn", basis, channel).reshape(devices, len(basis), -1)
    bases = jax.vmap(_basis)(adjoint(projected))
    return bases, projected @ adjoint(bases), bases @ point


def _basis(matrix: Array) -> Array:
    """Orthonormal rows that span the columns of `matrix`, or I if that would be no smaller."""
    rows, columns = matrix.shape
    return column_basis(matrix) if rows > columns else jnp.eye(rows, dtype=matrix.dtype)


def _expand(bases: Array, point: Array) -> Array:
    """Q_k·X_k. Rounding in Q_k must not carry it beyond the budget."""
    point = adjoint(bases) @ point
    return point * jax.lax.rsqrt(jnp.maximum(squared(point).sum((1, 2), keepdims=True), 1))


def _is_wide(stats: Stats, link: Link) -> bool:
    """Whether a device has more directions to send in than all devices have symbols."""
    return link.slots > 1 and link.slots * max(link.tx) > len(link.tx) * max(stats.widths)


def _tables(stats: Stats, link: Link) -> tuple[Array, Array, Array, Array]:
    """The whitener, the whitened covariance, `importance`, and the features' total variance."""
    white, variance = symbol_whitener(stats), stats.covariance.trace().real
    cross = white @ stats.covariance / variance**0.5
    covariance = whitened(white, stats.covariance[None], stats.widths)
    return white, covariance, cross @ adjoint(cross), variance


def _plan(inputs: SolverInputs, tables: tuple[Array, Array, Array, Array]) -> Plan:
    key, stats, link, channel, init = inputs
    layout, (white, covariance, importance, variance) = PrecoderLayout.of(stats, link), tables
    unit, wide = unit_channel(stats, link, channel, link.noise), _is_wide(stats, link)
    problem = (
        layout.by_slot(unit) if wide else blockwise.channel_blocks(layout, unit),
        blockwise.padded_symbols(layout, covariance),
        blockwise.padded_symbols(layout, importance),
    )
    start = blockwise.point_blocks(layout, starting_point(key, init, white, stats, link))

    def read(state: State) -> tuple[Array, Array]:
        precoder = precoder_of(blockwise.point_matrix(layout, state.point), white, link)
        return precoder, variance * jnp.maximum(1 - state.value, 0)

    return Plan(_step_in_subspace if wide else _step, problem, blockwise.initial_state(start), read)


def _working_entries(stats: Stats, link: Link) -> int:
    rows = 0 if _is_wide(stats, link) else link.slots * sum(link.tx)
    entries = 2 * max(rows, sum(stats.widths)) ** 2
    # A step keeps about four such arrays at once, which matters while they can all fit the cache.
    return max(entries, min(4 * entries, _CACHED_ENTRIES))


def _work(classes: int, dim: int, link: Link) -> int:
    """About 80 steps, each of several complex products with the gain."""
    rows, width = link.slots * min(link.rx, sum(link.tx)), dim // 2
    return 80 * 10 * rows * width * (width + min(rows, width))


_SOLVER = Solver(_tables, _plan, _working_entries)


@declare(revision=2, work=_work, stages=_SOLVER)
@pure
def lmmse(
    key: PRNGKeyArray,
    stats: Stats,
    link: Link,
    channel: Channel,
    *,
    init: Precoder | None = None,
    max_steps: int = 1000,
    rtol: float = 1e-4,
) -> Solution:
    """Minimise the mean square error of the features, and ignore the classes.

    That is the LMMSE detector's error, E‖ż − ẑ‖².

    It alternates between the detector and each device's V_k, as in the paper's appendix.

    Args:
        key: draws the start, unless `init` is given.
        stats: the training features' statistics, from `fit_stats`.
        link: the antennas, the slots T, the budgets and the noise.
        channel: H, (rx, Σtx), held over the slots, or (T, rx, Σtx).
        init: a precoder to start from, (T·Σtx, D/2).
        max_steps: the most iterations.
        rtol: it stops when a step changes the MSE by at most this share of the MSE, or of the
            variance recovered if that is less. 0 takes all `max_steps`.

    Returns:
        A `Solution` with V, (T·Σtx, D/2), whose objective is `objectives.mse`.
    """
    return _SOLVER.solve(SolverInputs(key, stats, link, channel, init), max_steps, rtol)
