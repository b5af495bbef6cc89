"""What the iterative precoders share: from a method's `Plan` to its solver and unrolled form."""

from collections.abc import Callable
from dataclasses import dataclass
from numbers import Integral
from typing import Any, NamedTuple

import jax
from jaxtyping import Array, ArrayLike, PRNGKeyArray, PyTree

from taskcomm_jax.errors import InputError
from taskcomm_jax.numerics.batching import in_blocks, lane_count, pool_size
from taskcomm_jax.numerics.driver import State, Step, iterate, unroll
from taskcomm_jax.numerics.shapes import checked
from taskcomm_jax.precoders.machinery.row_space import RowSpaces, narrowed
from taskcomm_jax.precoders.machinery.solution import Solution, conclude
from taskcomm_jax.runtime.callables import keywords_of
from taskcomm_jax.system.link import Link
from taskcomm_jax.system.stats import Stats
from taskcomm_jax.system.transmission import Channel, check_precoder, check_system

_UNROLLED = "unrolled(solver, steps)"


class Plan(NamedTuple):
    """How a method solves one draw.

    Attributes:
        step: the driver's step. It must read every array from `problem`, and close over none.
        problem: the arrays that stay the same from step to step.
        start: the state before the first step.
        read: gives the precoder and its objective, from a state.
    """

    step: Step
    problem: PyTree
    start: State
    read: Callable[[State], tuple[Array, Array]]


class SolverInputs(NamedTuple):
    """The arguments of a solver."""

    key: PRNGKeyArray
    stats: Stats
    link: Link
    channel: Array
    init: Array | None

    @property
    def system(self) -> tuple[Stats, Link, Array]:
        """What an objective takes after the precoder."""
        return self.stats, self.link, self.channel


@jax.tree_util.register_static
@dataclass(frozen=True)
class EveryStep:
    """In place of `max_steps`, asks a solver for its unrolled form. It is static under `jit`."""

    steps: int

    def __post_init__(self) -> None:
        if not isinstance(self.steps, Integral) or self.steps < 1:
            raise InputError(f"steps must be a whole number of at least 1, not {self.steps!r}.")


@dataclass(frozen=True)
class Solver:
    """An iterative method in two stages, so that a sweep compiles only the second.

    Attributes:
        precompute: `f(stats, link, **options)` gives the tables: all that no channel, power or
            noise changes. It stays in NumPy if the statistics are NumPy's.
        plan: `f(inputs, tables)` gives the `Plan`.
        working_entries: `f(stats, link)`, as in `run_plan`.
        in_row_space: whether a device with many antennas is solved for as `row_space.py` has it.
        unrolled: as in `run_plan`.
    """

    precompute: Callable[..., PyTree]
    plan: Callable[[SolverInputs, PyTree], Plan]
    working_entries: Callable[[Stats, Link], int]
    in_row_space: bool = True
    unrolled: str = _UNROLLED

    def tables(self, stats: Stats, link: Link, **options: Any) -> PyTree:
        """The first stage."""
        return self.precompute(stats, self._link(link), **options)

    def iterate(
        self,
        key: PRNGKeyArray,
        stats: Stats,
        link: Link,
        channel: Channel,
        *,
        tables: PyTree,
        max_steps: ArrayLike | EveryStep,
        rtol: ArrayLike,
        init: Array | None = None,
        always_mapped: bool = False,
    ) -> Solution:
        """The second stage. Its result is not checked until it has been through `conclude`."""
        narrow, spaces = self._link(link), None
        if narrow is not link:
            spaces = RowSpaces(link, channel)
            if init is not None:
                check_precoder(init, stats, link, name="init")
                init = spaces.project(init)
        inputs = SolverInputs(key, stats, narrow, spaces.channel if spaces else channel, init)
        entries = self.working_entries(stats, narrow)
        found = run_plan(
            self.plan, inputs, max_steps, rtol, entries, tables, self.unrolled, always_mapped
        )
        if spaces is None:
            return found
        expand = at_each_step(lambda precoder: spaces.expand(precoder, stats), max_steps)
        return found._replace(precoder=expand(found.precoder))

    def solve(
        self,
        inputs: SolverInputs,
        max_steps: ArrayLike | EveryStep,
        rtol: ArrayLike,
        objective: Callable[[Array], Array] | None = None,
        **options: Any,
    ) -> Solution:
        """Both stages, and the checks. `objective(precoder)` replaces the plan's own value."""
        check_system(*inputs.system)
        key, stats, link, channel, init = inputs
        tables = self.tables(stats, link, **options)
        limits: dict[str, Any] = {"max_steps": max_steps, "rtol": rtol, "init": init}
        found = self.iterate(key, stats, link, channel, tables=tables, **limits)
        if objective is not None:
            found = found._replace(objective=at_each_step(objective, max_steps)(found.precoder))
        return concluded(found, inputs, max_steps)

    def _link(self, link: Link) -> Link:
        return narrowed(link) if self.in_row_space else link


def run_plan(
    plan: Callable[[SolverInputs, PyTree], Plan],
    inputs: SolverInputs,
    max_steps: ArrayLike | EveryStep,
    rtol: ArrayLike,
    working_entries: int,
    extra: PyTree,
    unrolled: str = _UNROLLED,
    always_mapped: bool = False,
) -> Solution:
    """Run a method to the end, or step by step if `max_steps` is an `EveryStep`.

    Args:
        plan: `plan(inputs, extra)` gives the `Plan`. It must not close over traced values,
            because the batch rule has to see each of them as an argument.
        inputs: the solver's arguments.
        max_steps: the most steps to take.
        rtol: the driver's relative tolerance.
        working_entries: the size of one draw's largest array, other than its precoder and its gain.
            It decides how many draws are solved side by side.
        extra: the second argument of `plan`, which may be traced.
        unrolled: the name in `tc.precoders` that the error recommends, if `jax.grad` is refused.
        always_mapped: a promise that the channel is under `vmap`, which halves the tracing.
    """
    if isinstance(max_steps, EveryStep):
        step, problem, start, read = plan(inputs, extra)
        history = unroll(step, problem, start, max_steps.steps)
        return Solution(*jax.vmap(read)(history.state), history.steps, history.status)
    max_steps, rtol = checked("max_steps", max_steps, {}), checked("rtol", rtol, {})
    stats, link, _ = inputs.system
    across_slots = link.slots * max(link.rx, sum(link.tx)) * sum(stats.dims)
    size = max(working_entries, across_slots) * stats.priors.dtype.itemsize
    pool = pool_size(size)  # `in_blocks` takes a pool of one without `vmap`.
    mapped = always_mapped and pool > 1

    def one(inputs: SolverInputs, max_steps: Array, rtol: Array, extra: PyTree) -> Solution:
        step, problem, start, read = plan(inputs, extra)
        advice = f"tc.precoders.{unrolled}"
        run = iterate(step, problem, start, max_steps, rtol, lane_count(size), advice, mapped)
        return Solution(*read(run.state), run.steps, run.status)

    return in_blocks(one, pool)(inputs, max_steps, rtol, extra)


def concluded(found: Solution, inputs: SolverInputs, max_steps: Any) -> Solution:
    """What `run_plan` found, with a failed status if it cannot be trusted."""

    def checked_one(one: Solution) -> Solution:
        return conclude(one.precoder, one.objective, one.steps, one.status, inputs[1:])

    return at_each_step(checked_one, max_steps)(found)


def at_each_step(function: Callable[..., Any], max_steps: Any) -> Callable[..., Any]:
    """A function of one solution, mapped over the steps if the solver is unrolled."""
    return jax.vmap(function) if isinstance(max_steps, EveryStep) else function


def unrolled(solver: Callable[..., Solution], steps: int) -> Callable[..., Solution]:
    """`solver` as exactly `steps` steps, through which `jax.grad` can pass.

    Args:
        solver: an iterative precoder, such as `lmmse`, `min_error` or one from `maximise`.
        steps: how many. A gradient stores every one of them.

    Returns:
        A function of the solver's arguments, less `max_steps` and `rtol`, that gives the `Solution`
        after each step, along a new first axis. It can be differentiated in `stats`, `link`,
        `channel` and `init`.
    """
    if "max_steps" not in keywords_of(solver, 4):
        raise InputError(
            "unrolled needs a solver function that takes max_steps, such as tc.precoders.lmmse, "
            f"not {solver!r}."
        )
    every_step = EveryStep(steps)

    def history(
        key: PRNGKeyArray, stats: Stats, link: Link, channel: Channel, **options: Any
    ) -> Solution:
        if stopping := sorted(options.keys() & {"max_steps", "rtol"}):
            raise InputError(f"An unrolled solver takes all of its steps, and no {stopping[0]}.")
        return solver(key, stats, link, channel, max_steps=every_step, **options)

    return history
