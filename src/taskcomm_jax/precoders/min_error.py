"""Our precoder, which minimises an estimate of the error."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from taskcomm_jax.numerics import bhattacharyya
from taskcomm_jax.numerics.batching import in_blocks, pool_size
from taskcomm_jax.numerics.compile import pure
from taskcomm_jax.numerics.host import namespace
from taskcomm_jax.objectives.separation import error_exponent, exponent_of, label_exponent
from taskcomm_jax.precoders.machinery import error_kernel, wide_kernel
from taskcomm_jax.precoders.machinery.ascent import maximised, on_each_lane
from taskcomm_jax.precoders.machinery.auto_loading import auto_loading
from taskcomm_jax.precoders.machinery.coordinates import column_whitener, coordinates_for, copies_of
from taskcomm_jax.precoders.machinery.error_kernel import FactorClasses, factor_count, pairs_a_class
from taskcomm_jax.precoders.machinery.iterative import Plan, Solver, SolverInputs, at_each_step
from taskcomm_jax.precoders.machinery.preconditioner import Metric, metric_of, preconditioned_plan
from taskcomm_jax.precoders.machinery.row_space import narrowed
from taskcomm_jax.precoders.machinery.solution import Solution
from taskcomm_jax.precoders.machinery.whitening import unit_channel
from taskcomm_jax.precoders.machinery.wide_kernel import WideClasses
from taskcomm_jax.runtime.declarations import declare
from taskcomm_jax.system.link import Link
from taskcomm_jax.system.realform import AUTO, fixed_loading
from taskcomm_jax.system.stats import Stats
from taskcomm_jax.system.transmission import Channel, Precoder, noise_deviation

# Autodiff takes about this many times as long for an operation as the factor kernel does.
_AUTODIFF_COST = 8
# Up to this many features, both kernels are quick, and the factor kernel compiles sooner.
_MOST_NARROW_FEATURES = 64
_USUAL_STEPS = 40


class _Tables(NamedTuple):
    whitener: Array
    metric: Metric
    classes: FactorClasses | WideClasses
    # Not None if each draw has a loading of its own. It is what the classes have already.
    least_loading: Array | None


def _step_costs(classes: int, dim: int, link: Link) -> tuple[int, int]:
    """The multiplications of one step: on the factor model, and by the kernel for wide features."""
    rows = 2 * link.slots * min(link.rx, sum(link.tx))
    width, pairs = factor_count(classes, dim) + 1, classes * pairs_a_class(classes)
    on_factors = 2 * (classes * width + 2 * rows) * dim**2 + pairs * width**2 * (
        2 * dim + 4 * width
    )
    products = 2 * link.slots * dim * (max(link.tx) * dim + sum(link.tx) * rows)
    return on_factors, classes * (products + _AUTODIFF_COST * classes * rows**3 // 2)


def _is_wide(stats: Stats, link: Link) -> bool:
    on_factors, wide = _step_costs(len(stats.priors), sum(stats.dims), link)
    return sum(stats.dims) > _MOST_NARROW_FEATURES and wide < on_factors


def _work(classes: int, dim: int, link: Link) -> int:
    return _USUAL_STEPS * min(_step_costs(classes, dim, narrowed(link)))


def _tables(conjugate: bool, stats: Stats, link: Link, *, loading: float | str) -> _Tables:
    widely, is_auto = conjugate and not stats.real, isinstance(loading, str)
    white, loading = column_whitener(stats, widely), fixed_loading(loading)
    xp, metric = namespace(white), metric_of(white, stats, widely, loading)
    least = xp.asarray(loading, stats.priors.dtype) if is_auto else None
    if not _is_wide(stats, link):
        classes = error_kernel.factor_classes(white, stats, widely, loading, is_auto)
        return _Tables(white, metric, classes, least)
    means, covariances = error_kernel.whitened_mixture(white, stats, widely, loading)
    if is_auto:  # A loading of 1 passes through the channel as one more class would.
        added = error_kernel.whitened_loading(white, stats, widely)
        means = xp.concatenate([means, xp.zeros_like(means[:1])])
        covariances = xp.concatenate([covariances, added[None]])
    return _Tables(white, metric, wide_kernel.wide_classes(means, covariances, stats.dims), least)


def _plan(conjugate: bool, inputs: SolverInputs, tables: _Tables) -> Plan:
    _, stats, link, channel, _ = inputs
    widely, classes = conjugate and not stats.real, tables.classes
    coordinates = coordinates_for(inputs, tables.whitener, widely)
    layout, more_loading = coordinates.layout, None
    unit = unit_channel(stats, link, channel, noise_deviation(link) ** 2)
    unit = error_kernel.resolvable(layout, unit)
    if tables.least_loading is not None:
        more_loading = auto_loading(layout, unit, len(stats.priors)) - tables.least_loading
    if isinstance(classes, FactorClasses):
        evaluate = functools.partial(error_kernel.evaluate, layout)
        problem = error_kernel.error_problem(layout, unit, classes, more_loading)
        return preconditioned_plan(evaluate, problem, coordinates, tables.metric)

    def real_blocks(point: Array) -> list[Array]:
        blocks = wide_kernel.device_blocks(layout, link, point)
        if copies_of(stats, widely) == 2:
            return [jnp.block([[x.real, -x.imag], [x.imag, x.real]]) for x in blocks]
        return [jnp.concatenate([x.real, x.imag][: layout.parts]) for x in blocks]

    def exponent(centres: Array, spreads: Array) -> Array:
        if more_loading is not None:
            centres, spreads = centres[:-1], spreads[:-1] + more_loading * spreads[-1:]
        return exponent_of(bhattacharyya.distances(centres, spreads), stats.priors)

    real = wide_kernel.real_channel(link, wide_kernel.stacked_channel(link, unit))
    at = functools.partial(wide_kernel.value_and_gradient, exponent, real_blocks, classes, real)
    return preconditioned_plan(*on_each_lane(at, coordinates.start), coordinates, tables.metric)


def _working_entries(stats: Stats, link: Link) -> int:
    classes, dim = len(stats.priors), sum(stats.dims)
    if _is_wide(stats, link):
        return 2 * link.slots * classes * (dim * sum(link.tx) + classes * link.slots * link.rx**2)
    return classes * pairs_a_class(classes) * (factor_count(classes, dim) + 1) ** 2 + dim**2


_LINEAR, _WIDELY_LINEAR = (
    Solver(functools.partial(_tables, form), functools.partial(_plan, form), _working_entries)
    for form in (False, True)
)


def _solve(
    solver: Solver, inputs: SolverInputs, max_steps: int, rtol: float, loading: float | str
) -> Solution:
    """Solve, and then report the exact `error_exponent` of the result.

    That can cost more than the solve. It is computed separately, so that XLA removes it from a
    program that does not use the objective.
    """
    solution = solver.solve(inputs, max_steps, rtol, loading=loading)
    believed = fixed_loading(loading)

    def exact_exponent(precoder: Array, system: tuple[Stats, Link, Array], loading: float) -> Array:
        return error_exponent(precoder, *system, loading=loading)

    entries = (len(inputs.stats.priors) * sum(inputs.stats.dims)) ** 2
    measure = in_blocks(exact_exponent, pool_size(entries * solution.objective.dtype.itemsize))
    objective = at_each_step(lambda one: measure(one, inputs.system, believed), max_steps)
    exponents = objective(solution.precoder)
    return solution._replace(objective=jnp.where(solution.failed, jnp.nan, exponents))


@declare(revision=2, work=_work, stages=_WIDELY_LINEAR)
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
    loading: float | str = AUTO,
) -> Solution:
    """Minimise an estimate of the MAP classifier's error, with a widely linear precoder.

    Device k sends V_k(ż_k − μ_k) + V_conj,k·conj(ż_k − μ_k). This method is not in the paper.

    It maximises `objectives.error_exponent`, with two approximations for speed. First, each class
    covariance is modelled as a shared matrix plus a term of rank max(4, ⌈D/J⌉), found by factor
    analysis. At a loading of 0.05 that cost at most 0.3 percentage points of accuracy on five data
    sets. Features that are far wider than the received signal use the exact covariances, which then
    cost less.

    Second, with more than 101 classes, each class uses a weighted sample of 50 of its pairs, which
    favours its nearest rivals. That cost at most 0.3 points on a synthetic mixture of 300 classes.

    To solve with neither, use `maximise(objectives.error_exponent, conjugate=True, rtol=3e-4)`.
    That is far slower, and has a fixed loading.

    Args:
        key: a `jax.random.key`, for the random start.
        stats: the features' statistics, from `fit_stats`.
        link: the antennas, slots, power budgets and noise.
        channel: H, as amplitude gains: (rx, Σtx), held over the slots, or (slots, rx, Σtx).
        init: a precoder to start from, linear or widely linear. By default a random one.
        max_steps: the most steps to take.
        rtol: stop once recent steps each gain at most this share of the objective. With 0 it
            takes all `max_steps`.
        loading: the share of each feature's variance that it adds to each class's, as a margin for
            unseen samples. "auto" is 0.05 on a weak link, and grows to 0.8 on a strong one.

    Returns:
        A `Solution` with the precoder [V, V_conj], (slots·Σtx, D), and its `error_exponent`. Under
        "auto", that is for the classifier's default loading.
    """
    inputs = SolverInputs(key, stats, link, channel, init)
    return _solve(_WIDELY_LINEAR, inputs, max_steps, rtol, loading)


@declare(revision=2, work=_work, stages=_LINEAR)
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
    loading: float | str = AUTO,
) -> Solution:
    """`min_error` with a strictly linear precoder, the form that the paper uses.

    Args:
        key: a `jax.random.key`, for the random start.
        stats: the features' statistics, from `fit_stats`.
        link: the antennas, slots, power budgets and noise.
        channel: H, as amplitude gains: (rx, Σtx), held over the slots, or (slots, rx, Σtx).
        init: a linear precoder to start from. By default a random one.
        max_steps: the most steps to take.
        rtol: stop once recent steps each gain at most this share of the objective. With 0 it
            takes all `max_steps`.
        loading: the share of each feature's variance that it adds to each class's, as a margin for
            unseen samples. "auto" is 0.05 on a weak link, and grows to 0.8 on a strong one.

    Returns:
        A `Solution` with the precoder V, (slots·Σtx, D/2), and its `error_exponent`.
    """
    inputs = SolverInputs(key, stats, link, channel, init)
    return _solve(_LINEAR, inputs, max_steps, rtol, loading)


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
