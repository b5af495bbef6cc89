"""The one loop that every iterative solver runs in.

A solver supplies a start and a step. The driver owns stopping, the step budget and the check for
values that are not finite. Under `vmap` it iterates a few instances at a time, and hands the lanes
of finished instances to waiting ones, so that nothing waits for the slowest.

The first call of a step only finds the value of the start, and is not counted. That way a solver's
evaluation is compiled once, and not also before the loop.
"""

import enum
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int, PyTree

from taskcomm_jax.numerics.batching import batch_size, map_where, with_batch_rule
from taskcomm_jax.numerics.compile import full_precision
from taskcomm_jax.numerics.forward_mode import forward_only

_RUNNING = -1
_LEAST_STEPS_BETWEEN_REFILLS = 6


class Status(enum.IntEnum):
    """How a solve ended. With the last two the result is not to be used."""

    CONVERGED = 0
    MAX_STEPS = 1
    BAD_INPUT = 2
    BREAKDOWN = 3


class State(NamedTuple):
    """The best point so far, its value, and whatever else the next step needs."""

    point: PyTree
    value: Float[Array, ""]
    memory: PyTree = ()


class Run(NamedTuple):
    """A state, the steps that led to it, and a `Status`."""

    state: State
    steps: Int[Array, ""]
    status: Int[Array, ""]


# step(problem, state) gives the next state, and how much the value is still changing.
Step = Callable[[PyTree, State], tuple[State, Float[Array, ""]]]


def iterate(
    step: Step,
    problem: PyTree,
    start: State,
    max_steps: ArrayLike,
    rtol: ArrayLike,
    lanes: int,
    unrolled: str = "unroll",
) -> Run:
    """Step until the change is within `rtol` of the value; `rtol=0` takes all `max_steps`.

    Under `vmap`, `lanes` instances advance together. `step` is written for them all at once:
    every array that it sees has a last axis of lanes, of length 1 if shared.
    Reverse mode is refused, with the advice to use what `unrolled` names.
    """
    step = full_precision(step)

    def single(problem: PyTree, limits: tuple[Array, Array], run: Run) -> Run:
        return jax.lax.while_loop(
            lambda run: run.status == _RUNNING,
            lambda run: _judged(run, *_one_lane(step)(problem, run.state), *limits),
            run,
        )

    def many(mapped: Any, problem: PyTree, limits: tuple[Array, Array], run: Run) -> Run:
        total = batch_size(mapped, (problem, limits, run))
        limits, run = jax.tree.map(
            lambda is_mapped, x: x if is_mapped else jnp.broadcast_to(x, (total, *x.shape)),
            mapped[1:],
            (limits, run),
        )
        return _refilling(step, mapped[0], problem, limits, run, min(lanes, total))

    limits = jnp.asarray(max_steps, jnp.int32), jnp.asarray(rtol, start.value.dtype)
    run = Run(start, jnp.int32(-1), jnp.int32(_RUNNING))
    refusal = (
        "jax.grad cannot pass through a solver that loops until it converges. Use "
        f"{unrolled}, or hold the solution fixed with jax.lax.stop_gradient."
    )
    return forward_only(with_batch_rule(single, many), refusal)(problem, limits, run)


def unroll(step: Step, problem: PyTree, start: State, steps: int) -> Run:
    """The point and value after each of `steps` steps, along a new first axis. Differentiable."""
    alone = full_precision(_one_lane(step))

    def advance(state: State, _: None) -> tuple[State, State]:
        state = alone(problem, state)[0]
        return state, State(state.point, state.value)

    states = jax.tree.map(lambda x: x[1:], jax.lax.scan(advance, start, length=steps + 1)[1])
    status = jnp.where(jnp.isfinite(states.value), Status.MAX_STEPS, Status.BREAKDOWN)
    return Run(states, jnp.arange(1, steps + 1, dtype=jnp.int32), status.astype(jnp.int32))


def _one_lane(step: Step) -> Step:
    def alone(problem: PyTree, state: State) -> tuple[State, Array]:
        result = step(*jax.tree.map(lambda x: x[..., None], (problem, state)))
        return jax.tree.map(lambda x: x[..., 0], result)

    return alone


def _judged(run: Run, state: State, change: Array, max_steps: Array, rtol: Array) -> Run:
    steps = run.steps + 1
    status = jnp.where(steps >= max_steps, Status.MAX_STEPS, _RUNNING)
    settled = (rtol > 0) & (steps > 0) & (change <= rtol * jnp.abs(state.value))
    status = jnp.where(settled, Status.CONVERGED, status)
    status = jnp.where(jnp.isfinite(state.value), status, Status.BREAKDOWN)
    return Run(state, steps, status.astype(jnp.int32))


def _refilling(step: Step, mapped: Any, problem: PyTree, limits: Any, pool: Run, lanes: int) -> Run:
    """Run a pool of instances to the end, `lanes` at a time."""
    shared = jax.tree.map(lambda is_mapped: not is_mapped, mapped)
    problem = map_where(lambda x: x[..., None], shared, problem)

    def burst(pool: Run) -> Run:
        waiting = pool.status == _RUNNING
        chosen = jax.lax.top_k(waiting.astype(jnp.float32), lanes)[1]

        def load(leaf: Array) -> Array:
            return jnp.moveaxis(leaf.at[chosen].get(mode="promise_in_bounds"), 0, -1)

        loaded = map_where(load, mapped, problem)
        lane_limits, run = jax.tree.map(load, (limits, pool))
        # Leave when a quarter of the lanes are idle, or if nothing is waiting, when all are.
        least_busy = jnp.where(waiting.sum() > lanes, 3 * lanes // 4, 0)

        def keep_going(carry: tuple[Array, Run]) -> Array:
            busy = (carry[1].status == _RUNNING).sum()
            return busy > jnp.where(carry[0] < _LEAST_STEPS_BETWEEN_REFILLS, 0, least_busy)

        def advance(carry: tuple[Array, Run]) -> tuple[Array, Run]:
            count, run = carry
            stepped = _judged(run, *step(loaded, run.state), *lane_limits)
            return count + 1, _frozen_where_done(run, stepped)

        run = jax.lax.while_loop(keep_going, advance, (jnp.zeros((), jnp.int32), run))[1]
        return jax.tree.map(
            lambda leaf, new: leaf.at[chosen].set(
                jnp.moveaxis(new, -1, 0), unique_indices=True, mode="promise_in_bounds"
            ),
            pool,
            run,
        )

    return jax.lax.while_loop(lambda pool: (pool.status == _RUNNING).any(), burst, pool)


def _frozen_where_done(old: Run, new: Run) -> Run:
    """A finished lane keeps its result. Its memory is never read again, so that may drift."""
    running = old.status == _RUNNING

    def select(before: Array, after: Array) -> Array:
        return jnp.where(jnp.broadcast_to(running, before.shape), after, before)

    def result(run: Run) -> Run:
        return run._replace(state=run.state._replace(memory=()))

    kept = jax.tree.map(select, result(old), result(new))
    return kept._replace(state=kept.state._replace(memory=new.state.memory))
