"""The fast solver of (P1): L-BFGS on ΔR."""

import functools

import jax
from jaxtyping import Array, PRNGKeyArray

from taskcomm_jax.numerics.batching import in_blocks, lane_count
from taskcomm_jax.numerics.compile import pure
from taskcomm_jax.numerics.driver import State
from taskcomm_jax.objectives.coding_rate import delta_r, signed_weights
from taskcomm_jax.precoders.machinery.ascent import autodiff_plan
from taskcomm_jax.precoders.machinery.coordinates import linear
from taskcomm_jax.precoders.machinery.iterative import Plan, SolverInputs, solve, unrolled
from taskcomm_jax.precoders.machinery.layout import PrecoderLayout
from taskcomm_jax.precoders.machinery.preconditioner import preconditioned_plan
from taskcomm_jax.precoders.machinery.rate_kernel import evaluate, rate_problem
from taskcomm_jax.precoders.machinery.solution import Solution
from taskcomm_jax.precoders.machinery.whitening import unit_channel, whiten
from taskcomm_jax.runtime.declarations import declare
from taskcomm_jax.system.link import Link
from taskcomm_jax.system.stats import Stats
from taskcomm_jax.system.transmission import Channel, Precoder, check_system


def _plan(inputs: SolverInputs) -> Plan:
    _, stats, link, channel, _ = inputs
    coordinates = linear(inputs)
    # The kernel inverts matrices of the features' size, and `delta_r` of the received signal's. So
    # autodiff is used for features that are far wider, and for real links, which the kernel lacks.
    if stats.real or sum(stats.widths) > max(4 * link.slots * link.rx, 32):
        value_and_grad = jax.value_and_grad(lambda precoder: delta_r(precoder, *inputs.system))
        return autodiff_plan(value_and_grad, coordinates)
    layout = PrecoderLayout.of(stats, link)
    unit = unit_channel(stats, link, channel, link.coding_noise, compress=False)
    covariances = whiten(stats, link).covariances
    problem = rate_problem(layout, unit, covariances, signed_weights(stats.priors))
    # The kernel's value is approximate, so the exact ΔR is computed at the end. That too takes few
    # draws at a time, because newly allocated memory is slow to touch.
    rate = in_blocks(delta_r, lane_count(2 * covariances.nbytes))
    plan = preconditioned_plan(evaluate, problem, coordinates, stats)

    def read(state: State) -> tuple[Array, Array]:
        precoder = plan.read(state)[0]
        return precoder, rate(precoder, *inputs.system)

    return plan._replace(read=read)


@declare(revision=1, objective="delta_r")
@pure
def mcr2(
    key: PRNGKeyArray,
    stats: Stats,
    link: Link,
    channel: Channel,
    *,
    init: Precoder | None = None,
    max_steps: int = 300,
    rtol: float = 1e-4,
) -> Solution:
    """The paper's precoder: maximise ΔR within each device's power budget.

    This is problem (P1), equation 21. It is solved by L-BFGS, to a local optimum. `mcr2_bca` is
    the paper's own, slower algorithm.

    Args:
        key: a `jax.random.key`, for the random start.
        stats: the features' statistics, from `fit_stats`.
        link: the antennas, slots, power budgets and noise.
        channel: H, as amplitude gains: (rx, Σtx), held over the slots, or (slots, rx, Σtx).
        init: a precoder to start from, (slots·Σtx, D/2). By default the start is random.
        max_steps: the most steps to take.
        rtol: stop once recent steps each gain at most this share of ΔR. With 0 it takes all
            `max_steps`.

    Returns:
        A `Solution` with V, (slots·Σtx, D/2), and its ΔR in nats.

    Example:
        >>> import jax, numpy as np, taskcomm_jax as tc
        >>> labels = np.arange(60) % 3
        >>> features = np.random.default_rng(0).normal(size=(60, 4)) + np.eye(4)[labels]
        >>> stats, link = tc.fit_stats(features, labels, (4,)), tc.Link(tx=(2,), rx=2)
        >>> channel = tc.channels.rician(jax.random.key(0), link)
        >>> solution = tc.precoders.mcr2(jax.random.key(1), stats, link, channel)
        >>> solution.precoder.shape, bool(solution.failed)
        ((2, 2), False)
    """
    check_system(stats, link, channel)
    entries = (len(stats.priors) + 1) * sum(stats.widths) ** 2
    inputs = SolverInputs(key, stats, link, channel, init)
    return solve(_plan, inputs, max_steps, rtol, entries, unrolled="mcr2_unrolled")


@functools.partial(pure, static_argnames=["steps"])
def mcr2_unrolled(
    key: PRNGKeyArray,
    stats: Stats,
    link: Link,
    channel: Channel,
    *,
    steps: int,
    init: Precoder | None = None,
) -> Solution:
    """The precoder and ΔR after each of `steps` steps of `mcr2`, along a new first axis.

    It can be differentiated in `stats`, `link`, `channel` and `init`.

    Args:
        key: a `jax.random.key`, for the random start.
        stats: the features' statistics, from `fit_stats`.
        link: the antennas, slots, power budgets and noise.
        channel: H, as amplitude gains: (rx, Σtx), held over the slots, or (slots, rx, Σtx).
        steps: how many to take. A gradient stores every one of them.
        init: a precoder to start from, (slots·Σtx, D/2). By default the start is random.

    Returns:
        A `Solution` with V, (steps, slots·Σtx, D/2), and ΔR in nats, (steps,).
    """
    return unrolled(mcr2, steps)(key, stats, link, channel, init=init)
