"""Algorithm 1: block coordinate ascent on ΔR (Section V).

`bca_updates` has its three updates in the paper's own terms. The solver shares their V update, but
skips forming U and W₀, which it needs only as U·W₀·Σ^½ = GΣ/ν and U·W₀·Uᴴ = I/ν − (νI + GΣGᴴ)⁻¹,
where G = HV and ν = γ/α.
"""

import functools

import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from taskcomm_jax.errors import InputError
from taskcomm_jax.numerics.compile import pure
from taskcomm_jax.numerics.driver import State
from taskcomm_jax.numerics.split import SplitComplex, shifted_inverse
from taskcomm_jax.numerics.sums import total
from taskcomm_jax.objectives.coding_rate import signed_weights
from taskcomm_jax.precoders.machinery import blockwise
from taskcomm_jax.precoders.machinery.bca_updates import solve_device
from taskcomm_jax.precoders.machinery.iterative import Plan, Solver, SolverInputs, unrolled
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
from taskcomm_jax.system.realform import symbol_covariances
from taskcomm_jax.system.stats import Stats
from taskcomm_jax.system.transmission import Channel, Precoder

_MOST_ENTRIES = 2**25


def working_entries(stats: Stats, link: Link) -> int:
    """The entries of one draw's matrices, which are square in the slots. Too many are refused."""
    rows = link.slots * min(link.rx, sum(link.tx))
    unknowns = link.slots * max(link.tx) * max(stats.widths)
    entries = (len(stats.priors) + 1) * rows * max(rows, sum(stats.widths)) + unknowns**2
    if entries > _MOST_ENTRIES:
        raise InputError(
            f"With {link.slots:,} slots, mcr2-bca would hold matrices of {entries:,} entries for "
            f"each draw, and its limit is {_MOST_ENTRIES:,}. Use mcr2, which solves the same "
            "problem at a cost linear in the slots."
        )
    return entries


def _step(problem: tuple[SplitComplex, SplitComplex, Array], state: State) -> tuple[State, Array]:
    """One iteration of Algorithm 1, in units where ν = 1. `signs` is 1 and then each −p_j."""
    channel, covariances, signs = problem
    gain = blockwise.gain_of(channel, state.memory)
    spread = gain[None] @ covariances
    inverses, logdets = shifted_inverse(spread @ gain.adjoint()[None])
    value = total(signs * logdets)
    # With S = I + GΣGᴴ, the weights of the V update are I − S⁻¹ and then each p_j·S_j⁻¹.
    weights = inverses * -signs[:, None, None]
    identity = jnp.eye(gain.shape[0], dtype=signs.dtype)[None, :, :, None]
    real = weights.real + jnp.maximum(signs, 0)[:, None, None] * identity
    weights = SplitComplex(real, weights.imag)
    following = blockwise.update_devices(
        channel, gain, spread[0], weights, covariances, solve_device
    )
    return State(state.memory, value, following), abs(value - state.value)


def _tables(stats: Stats, link: Link) -> tuple[Array, Array]:
    """The whitener, and the whitened Σ and Σ_j."""
    white = symbol_whitener(stats)
    return white, whitened(white, symbol_covariances(stats, len(white)), stats.widths)


def _plan(inputs: SolverInputs, tables: tuple[Array, Array]) -> Plan:
    key, stats, link, channel, init = inputs
    layout, (white, covariances) = PrecoderLayout.of(stats, link), tables
    problem = (
        blockwise.channel_blocks(layout, unit_channel(stats, link, channel, link.coding_noise)),
        blockwise.padded_symbols(layout, covariances),
        signed_weights(stats.priors),
    )
    start = blockwise.point_blocks(layout, starting_point(key, init, white, stats, link))

    def read(state: State) -> tuple[Array, Array]:
        return precoder_of(blockwise.point_matrix(layout, state.point), white, link), state.value

    return Plan(_step, problem, blockwise.initial_state(start), read)


def _work(classes: int, dim: int, link: Link) -> int:
    """About 200 steps, each with products for every class and a dense solve for every device."""
    rows, width = link.slots * min(link.rx, sum(link.tx)), dim // 2
    unknowns = link.slots * max(link.tx) * width // len(link.tx)
    return 200 * (
        10 * (classes + 1) * rows * width * (rows + width) + 4 * len(link.tx) * unknowns**3
    )


# It keeps to the paper's own unknowns, and so takes the very steps of the authors' program.
_SOLVER = Solver(_tables, _plan, working_entries, in_row_space=False, unrolled="mcr2_bca_unrolled")


@declare(revision=1, objective="delta_r", check_size=working_entries, work=_work, stages=_SOLVER)
@pure
def mcr2_bca(
    key: PRNGKeyArray,
    stats: Stats,
    link: Link,
    channel: Channel,
    *,
    init: Precoder | None = None,
    max_steps: int = 1000,
    rtol: float = 1e-5,
) -> Solution:
    """Maximise ΔR by the paper's Algorithm 1. `mcr2` solves the same problem far faster.

    The problem is (P1), equation 21. A step is `update_u`, `update_w` and `update_v`. Its matrices
    are square in the slots, so a wide band is refused.

    Args:
        key: a `jax.random.key`, for the random start.
        stats: the features' statistics, from `fit_stats`.
        link: the antennas, slots, power budgets and noise.
        channel: H, as amplitude gains: (rx, Σtx), held over the slots, or (slots, rx, Σtx).
        init: a precoder to start from, (slots·Σtx, D/2). By default the start is random.
        max_steps: the most steps to take.
        rtol: stop once a step changes ΔR by at most this share of it. With 0 it takes all
            `max_steps`.

    Returns:
        A `Solution` with V, (slots·Σtx, D/2), and its ΔR in nats.
    """
    return _SOLVER.solve(SolverInputs(key, stats, link, channel, init), max_steps, rtol)


@functools.partial(pure, static_argnames=["steps"])
def mcr2_bca_unrolled(
    key: PRNGKeyArray,
    stats: Stats,
    link: Link,
    channel: Channel,
    *,
    steps: int,
    init: Precoder | None = None,
) -> Solution:
    """Every step of Algorithm 1, for a curve of convergence or a gradient.

    It can be differentiated in `stats`, `link`, `channel` and `init`.

    Args:
        key: a `jax.random.key`, for the random start.
        stats: the features' statistics, from `fit_stats`.
        link: the antennas, slots, power budgets and noise.
        channel: H, as amplitude gains: (rx, Σtx), held over the slots, or (slots, rx, Σtx).
        steps: how many to take. Each new number compiles again.
        init: a precoder to start from, (slots·Σtx, D/2). By default the start is random.

    Returns:
        The `Solution` after each step, along a new first axis. V is (steps, slots·Σtx, D/2), and ΔR
        in nats is (steps,).
    """
    return unrolled(mcr2_bca, steps)(key, stats, link, channel, init=init)
