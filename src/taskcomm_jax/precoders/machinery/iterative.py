"""What the iterative precoders share: from a method's `Plan` to its solver and unrolled form."""

from collections.abc import Callable
from dataclasses import dataclass
from numbers import Integral
from typing import Any, NamedTuple

import jax
from jaxtyping import Array, ArrayLike, PRNGKeyArray, PyTree

from taskcomm_jax.errors import InputError
from taskcomm_jax.numerics.batching import in_blocks, lane_count, pool_size
from taskcomm_jax.numerics.driver import SolverRun, State, Step, iterate, unroll
from taskcomm_jax.numerics.shapes import checked
from taskcomm_jax.precoders.machinery.solution import Solution, conclude
from taskcomm_jax.runtime.callables import keywords_of
from taskcomm_jax.system.link import Link
from taskcomm_jax.system.stats import Stats
from taskcomm_jax.system.transmission import Channel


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


def solve(
    plan: Callable[..., Plan],
    inputs: SolverInputs,
    max_steps: ArrayLike | EveryStep,
    rtol: ArrayLike,
    working_entries: int,
    *extras: PyTree,
    unrolled: str = "unrolled(solver, steps)",
) -> Solution:
    """Run a method to the end, or step by step if `max_steps` is an `EveryStep`.

    The caller runs `check_system` first, since it needs the sizes to work out `working_entries`.

    Args:
        plan: `plan(inputs, *extras)` gives the `Plan`. It must not close over traced values,
            because the batch rule has to see each of them as an argument.
        inputs: the solver's arguments.
        max_steps: the most steps to take.
        rtol: the driver's relative tolerance.
        working_entries: the size of one draw's largest array, other than its precoder and its gain.
            It decides how many draws are solved side by side.
        *extras: further arguments of `plan`, which may be traced.
        unrolled: the name in `tc.precoders` that the error recommends, if `jax.grad` is refused.
    """
    if isinstance(max_steps, EveryStep):
        step, problem, start, read = plan(inputs, *extras)
        history = unroll(step, problem, start, max_steps.steps)
        return jax.vmap(lambda run: _solution(read, inputs, run))(history)
    max_steps, rtol = checked("max_steps", max_steps, {}), checked("rtol", rtol, {})
    stats, link, _ = inputs.system
    across_slots = link.slots * max(link.rx, sum(link.tx)) * sum(stats.dims)
    size = max(working_entries, across_slots) * stats.priors.dtype.itemsize

    def one(inputs: SolverInputs, max_steps: Array, rtol: Array, *extras: PyTree) -> Solution:
        step, problem, start, read = plan(inputs, *extras)
        advice = f"tc.precoders.{unrolled}"
        run = iterate(step, problem, start, max_steps, rtol, lane_count(size), advice)
        return _solution(read, inputs, run)

    return in_blocks(one, pool_size(size))(inputs, max_steps, rtol, *extras)


def _solution(
    read: Callable[[State], tuple[Array, Array]], inputs: SolverInputs, run: SolverRun
) -> Solution:
    return conclude(*read(run.state), run.steps, run.status, inputs[1:])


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
