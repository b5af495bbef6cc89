"""The fast solver of (P1): L-BFGS on ΔR."""

import functools
from typing import NamedTuple

import jax
from jaxtyping import Array, PRNGKeyArray

from taskcomm_jax.numerics.batching import in_blocks, lane_count
from taskcomm_jax.numerics.compile import pure
from taskcomm_jax.numerics.host import namespace
from taskcomm_jax.objectives.coding_rate import delta_r, rate_of, signed_weights
from taskcomm_jax.precoders.machinery import rate_kernel, wide_kernel
from taskcomm_jax.precoders.machinery.ascent import autodiff_plan, on_each_lane
from taskcomm_jax.precoders.machinery.coordinates import coordinates_for
from taskcomm_jax.precoders.machinery.iterative import Plan, Solver, SolverInputs, unrolled
from taskcomm_jax.precoders.machinery.preconditioner import Metric, metric_of, preconditioned_plan
from taskcomm_jax.precoders.machinery.row_space import narrowed
from taskcomm_jax.precoders.machinery.solution import Solution
from taskcomm_jax.precoders.machinery.whitening import symbol_whitener, unit_channel, whitened
from taskcomm_jax.precoders.machinery.wide_kernel import WideClasses
from taskcomm_jax.runtime.declarations import declare
from taskcomm_jax.system.link import Link
from taskcomm_jax.system.realform import symbol_covariances
from taskcomm_jax.system.stats import Stats
from taskcomm_jax.system.transmission import Channel, Precoder, check_system


class _Tables(NamedTuple):
    whitener: Array
    metric: Metric
    covariances: Array | WideClasses


def _is_wide(width: int, link: Link) -> bool:
    """Whether matrices of the received signal's size are far smaller than the features' own."""
    return width > max(3 * link.slots * min(link.rx, sum(link.tx)), 32)


def _tables(stats: Stats, link: Link) -> _Tables:
    white = symbol_whitener(stats)
    metric = metric_of(white, stats, widely=False)
    covariances = whitened(white, symbol_covariances(stats, len(white)), stats.widths)
    if _is_wide(len(white), link):
        no_means = namespace(white).zeros(covariances.shape[:2], covariances.dtype)
        return _Tables(white, metric, wide_kernel.wide_classes(no_means, covariances, stats.widths))
    return _Tables(white, metric, covariances)


def _plan(inputs: SolverInputs, tables: _Tables) -> Plan:
    _, stats, link, channel, _ = inputs
    coordinates = coordinates_for(inputs, tables.whitener, widely=False)
    layout, weights = coordinates.layout, signed_weights(stats.priors)
    if isinstance(tables.covariances, WideClasses):
        unit = unit_channel(stats, link, channel, link.coding_noise)
        at = functools.partial(
            wide_kernel.value_and_gradient,
            lambda _, spreads: rate_of(spreads, weights),
            functools.partial(wide_kernel.device_blocks, layout, link),
            tables.covariances,
            wide_kernel.stacked_channel(link, unit),
        )
        return preconditioned_plan(*on_each_lane(at, coordinates.start), coordinates, tables.metric)
    if stats.real:  # The kernel has no form for a real link.
        value_and_grad = jax.value_and_grad(lambda precoder: delta_r(precoder, *inputs.system))
        return autodiff_plan(value_and_grad, coordinates)
    unit = unit_channel(stats, link, channel, link.coding_noise, compress=False)
    problem = rate_kernel.rate_problem(layout, unit, tables.covariances, weights)
    evaluate = functools.partial(rate_kernel.evaluate, layout)
    return preconditioned_plan(evaluate, problem, coordinates, tables.metric)


def _working_entries(stats: Stats, link: Link) -> int:
    width = sum(stats.widths)
    columns = 2 * link.slots * sum(link.tx) if _is_wide(width, link) else width
    return (len(stats.priors) + 1) * width * columns


def _work(classes: int, dim: int, link: Link) -> int:
    """About 40 steps, each of which inverts a matrix for each class, or multiplies it by X."""
    width, link = dim // 2, narrowed(link)
    a_class = 2 * link.slots * max(link.tx) if _is_wide(width, link) else 2 * width
    return 40 * width * ((classes + 1) * width * a_class + 4 * link.slots * sum(link.tx) * width)


_SOLVER = Solver(_tables, _plan, _working_entries, unrolled="mcr2_unrolled")


@declare(revision=2, objective="delta_r", work=_work, stages=_SOLVER)
@pure
def mcr2(
    key: PRNGKeyArray,
    stats: Stats,
    link: Link,
    channel: Channel,
    *,
    init: Precoder | None = None,
    max_steps: int = 300,
    rtol: float = 6e-5,
) -> Solution:
    """The paper's precoder: maximise ΔR within each device's power budget.

    This is problem (P1), equation 21. It is solved by L-BFGS, to a local optimum. `mcr2_bca` is
    the paper's own, slower algorithm.

    It resolves a device's SNR, summed over its antennas, from −15 to 45 dB in float32, and from −50
    to 90 dB in float64. Outside that range it designs for the nearest SNR inside it, where the best
    precoder has almost stopped changing. The ΔR that it reports is always that of the true SNR.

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
    # The kernel's value is approximate, so the exact ΔR is computed at the end. That too takes few
    # draws at a time, because newly allocated memory is slow to touch.
    rate = in_blocks(delta_r, lane_count(2 * stats.class_covariances.nbytes))
    inputs = SolverInputs(key, stats, link, channel, init)
    return _SOLVER.solve(inputs, max_steps, rtol, lambda precoder: rate(precoder, *inputs.system))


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
