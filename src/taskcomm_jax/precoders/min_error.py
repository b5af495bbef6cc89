"""Our precoder, which minimises an estimate of the error."""

import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from taskcomm_jax.numerics.batching import in_blocks, pool_size
from taskcomm_jax.numerics.compile import pure
from taskcomm_jax.objectives.separation import error_exponent, label_exponent
from taskcomm_jax.precoders.machinery.ascent import maximised
from taskcomm_jax.precoders.machinery.coordinates import linear, widely_linear
from taskcomm_jax.precoders.machinery.error_kernel import (
    error_problem,
    evaluate,
    factor_count,
)
from taskcomm_jax.precoders.machinery.iterative import EveryStep, Plan, SolverInputs, solve
from taskcomm_jax.precoders.machinery.preconditioner import preconditioned_plan
from taskcomm_jax.precoders.machinery.solution import Solution
from taskcomm_jax.precoders.machinery.whitening import unit_channel
from taskcomm_jax.runtime.declarations import declare
from taskcomm_jax.system.link import Link
from taskcomm_jax.system.realform import DEFAULT_LOADING
from taskcomm_jax.system.stats import Stats
from taskcomm_jax.system.transmission import Channel, Precoder, check_system, noise_deviation


def _plan(conjugate: bool, inputs: SolverInputs, loading: float) -> Plan:
    _, stats, link, channel, _ = inputs
    coordinates = widely_linear(inputs) if conjugate and not stats.real else linear(inputs)
    unit = unit_channel(stats, link, channel, noise_deviation(link) ** 2)
    problem = error_problem(coordinates, unit, stats, loading)
    return preconditioned_plan(evaluate, problem, coordinates, stats, loading)


def _solve(
    conjugate: bool, inputs: SolverInputs, max_steps: int, rtol: float, loading: float
) -> Solution:
    """Solve on the factor model, and then report the exact `error_exponent` of the result.

    That can cost more than the solve. It is computed separately, so that XLA removes it from a
    program that does not use the objective.
    """
    check_system(*inputs.system)
    classes, dim = len(inputs.stats.priors), sum(inputs.stats.dims)
    entries = (classes * (factor_count(inputs.stats) + 1)) ** 2 // 2 + dim**2
    solution = solve(functools.partial(_plan, conjugate), inputs, max_steps, rtol, entries, loading)

    def exact_exponent(precoder: Array, system: tuple[Stats, Link, Array], loading: float) -> Array:
        return error_exponent(precoder, *system, loading=loading)

    measure = in_blocks(
        exact_exponent, pool_size((classes * dim) ** 2 * solution.objective.dtype.itemsize)
    )
    if isinstance(max_steps, EveryStep):  # There is a precoder for each step.
        measure = jax.vmap(exact_exponent, (0, None, None))
    objective = measure(solution.precoder, inputs.system, loading)
    return solution._replace(objective=jnp.where(solution.failed, jnp.nan, objective))


@declare(revision=1)
@pure
def min_error(
    key: PRNGKeyArray,
    stats: Stats,
    link: Link,
    channel: Channel,
    *,
    init: Precoder | None = None,
    max_steps: int = 200,
    rtol: float = 3e-4,
    loading: float = DEFAULT_LOADING,
) -> Solution:
    """Minimise an estimate of the MAP classifier's error, with a widely linear precoder.

    Device k sends V_k(ż_k − μ_k) + V_conj,k·conj(ż_k − μ_k). This method is not in the paper.
    It ascends `objectives.error_exponent` on a model of the class covariances: one that they share,
    plus a few directions for each class. For the full and far slower solve, use
    `maximise(objectives.error_exponent, conjugate=True)`.

    Args:
        key: a `jax.random.key`, for the random start.
        stats: the features' statistics, from `fit_stats`.
        link: the antennas, slots, power budgets and noise.
        channel: H, as amplitude gains: (rx, Σtx), held over the slots, or (slots, rx, Σtx).
        init: a precoder to start from, linear or widely linear. By default a random one.
        max_steps: the most steps to take.
        rtol: stop once recent steps each gain at most this share of the objective. With 0 it
            takes all `max_steps`.
        loading: the share of each feature's variance that the classifier adds to each class's.

    Returns:
        A `Solution` with the precoder [V, V_conj], (slots·Σtx, D), and its `error_exponent`.
    """
    return _solve(True, SolverInputs(key, stats, link, channel, init), max_steps, rtol, loading)


@declare(revision=1)
@pure
def min_error_linear(
    key: PRNGKeyArray,
    stats: Stats,
    link: Link,
    channel: Channel,
    *,
    init: Precoder | None = None,
    max_steps: int = 200,
    rtol: float = 3e-4,
    loading: float = DEFAULT_LOADING,
) -> Solution:
    """`min_error` with V_conj = 0, which is the paper's structure.

    Args:
        key: a `jax.random.key`, for the random start.
        stats: the features' statistics, from `fit_stats`.
        link: the antennas, slots, power budgets and noise.
        channel: H, as amplitude gains: (rx, Σtx), held over the slots, or (slots, rx, Σtx).
        init: a linear precoder to start from. By default a random one.
        max_steps: the most steps to take.
        rtol: stop once recent steps each gain at most this share of the objective. With 0 it
            takes all `max_steps`.
        loading: the share of each feature's variance that the classifier adds to each class's.

    Returns:
        A `Solution` with the precoder V, (slots·Σtx, D/2), and its `error_exponent`.
    """
    return _solve(False, SolverInputs(key, stats, link, channel, init), max_steps, rtol, loading)


@declare(revision=1)
@pure
def for_labels(
    key: PRNGKeyArray,
    stats: Stats,
    link: Link,
    channel: Channel,
    *,
    init: Precoder | None = None,
    max_steps: int = 200,
    rtol: float = 3e-4,
) -> Solution:
    """`min_error` with no loading, for classes with no spread."""
    inputs = SolverInputs(key, stats, link, channel, init)
    return maximised(label_exponent, inputs, max_steps, rtol, conjugate=True)
