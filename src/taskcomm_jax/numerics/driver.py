"""The one loop that every iterative solver runs in.

A solver supplies a start and a step. The driver owns stopping, the step budget and the check for
values that are not finite.

Under plain `vmap`, a `while_loop` runs every instance until the slowest has converged. The driver
has its own batch rule instead. It puts a few instances side by side on a last axis, whose positions
are called lanes, and gives the lane of a finished instance to one that is waiting.

The first call of a step only finds the value of the start, and is not counted. That way a solver's
evaluation is compiled once, and not also before the loop.
"""

import enum
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, PyTree

from taskcomm_jax.numerics.batching import batch_size, with_batch_rule
from taskcomm_jax.numerics.compile import full_precision
from taskcomm_jax.numerics.forward_mode import forward_only
from taskcomm_jax.numerics.sums import materialise

_RUNNING = -1
# A refill gathers every lane's problem again, so it waits for this many steps, and then until
# no more than this share of the lanes is busy.
_LEAST_STEPS_BETWEEN_REFILLS = 4
_BUSY_SHARE = 0.85


class Status(enum.IntEnum):
    """How a solve ended. With the last two the result is not to be used.

    Attributes:
        CONVERGED: recent steps gained at most `rtol` of the objective.
        MAX_STEPS: the result is usable, but was still improving. `rtol=0` always ends so.
        BAD_INPUT: an input held NaN or infinity.
        BREAKDOWN: the arithmetic overflowed, or its rounding hid a device's signal.
    """

    CONVERGED = 0
    MAX_STEPS = 1
    BAD_INPUT = 2
    BREAKDOWN = 3


class State(NamedTuple):
    """The best point so far, its value, and whatever else the next step needs."""

    point: PyTree
    value: Float[Array, ""]
    memory: PyTree = ()


class SolverRun(NamedTuple):
    """A solve in progress or finished: its state, the steps taken, and a `Status`."""

    state: State
    steps: Int[Array, ""]
    status: Int[Array, ""]


class _Queue(NamedTuple):
    """A batch that has more instances than lanes, part of the way through.

    Attributes:
        run: the solves that are in the lanes now, with the lanes last.
        owners: the index in the batch of each lane's instance.
        started: the index of the next instance to start. It may pass the end of the batch.
        results: the latest result of every instance, with the batch first.
    """

    run: SolverRun
    owners: Int[Array, " lanes"]
    started: Int[Array, ""]
    results: SolverRun


# max_steps and rtol.
_Limits = tuple[Array, Array]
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
    always_mapped: bool = False,
) -> SolverRun:
    """Step until the change is within `rtol` of the value; `rtol=0` takes all `max_steps`.

    Under `vmap`, `lanes` instances advance together. `step` is written for them all at once:
    every array that it sees has a last axis of lanes, of length 1 if all lanes share the array.
    The returned state has an empty `memory`. Reverse mode raises an error, whose message
    recommends the function that `unrolled` names.

    JAX traces the loop of a single instance even where `vmap` then replaces it. `always_mapped`
    promises that it will, and saves that trace. If the promise is broken, the solve fails.
    """
    step = full_precision(step)

    def single(problem: PyTree, limits: _Limits, run: SolverRun) -> SolverRun:
        if always_mapped:
            return _without_memory(run._replace(status=jnp.int32(Status.BREAKDOWN)))

        def advance(run: SolverRun) -> SolverRun:
            return _with_status(run, *_one_lane(step)(problem, run.state), *limits)

        return _without_memory(jax.lax.while_loop(lambda run: run.status == _RUNNING, advance, run))

    def many(mapped: PyTree, problem: PyTree, limits: _Limits, run: SolverRun) -> SolverRun:
        inputs = problem, limits, run
        return _run_queue(step, mapped, inputs, min(lanes, batch_size(mapped, inputs)))

    limits = jnp.asarray(max_steps, jnp.int32), jnp.asarray(rtol, start.value.dtype)
    # The count starts at −1, because the first call of `step` only evaluates the start.
    run = SolverRun(start, jnp.int32(-1), jnp.int32(_RUNNING))
    refusal = (
        "jax.grad cannot pass through a solver that loops until it converges. Use "
        f"{unrolled}, or hold the solution fixed with jax.lax.stop_gradient."
    )
    return forward_only(with_batch_rule(single, many), refusal)(problem, limits, run)


def unroll(step: Step, problem: PyTree, start: State, steps: int) -> SolverRun:
    """The point and value after each of `steps` steps, along a new first axis. Differentiable."""
    single_step = full_precision(_one_lane(step))

    def advance(state: State, _: None) -> tuple[State, State]:
        state = single_step(problem, state)[0]
        return state, State(state.point, state.value)

    states = jax.tree.map(lambda x: x[1:], jax.lax.scan(advance, start, length=steps + 1)[1])
    status = jnp.where(jnp.isfinite(states.value), Status.MAX_STEPS, Status.BREAKDOWN)
    return SolverRun(states, jnp.arange(1, steps + 1, dtype=jnp.int32), status.astype(jnp.int32))


def _one_lane(step: Step) -> Step:
    """`step` for a single instance, whose arrays have no lane axis."""

    def single_step(problem: PyTree, state: State) -> tuple[State, Array]:
        result = step(*jax.tree.map(lambda x: x[..., None], (problem, state)))
        return jax.tree.map(lambda x: x[..., 0], result)

    return single_step


def _with_status(
    run: SolverRun, state: State, change: Array, max_steps: Array, rtol: Array
) -> SolverRun:
    """Count the step that led to `state`, and decide whether the solve has ended."""
    steps = run.steps + 1
    status = jnp.where(steps >= max_steps, Status.MAX_STEPS, _RUNNING)
    converged = (rtol > 0) & (steps > 0) & (change <= rtol * jnp.abs(state.value))
    status = jnp.where(converged, Status.CONVERGED, status)
    status = jnp.where(jnp.isfinite(state.value), status, Status.BREAKDOWN)
    return SolverRun(state, steps, status.astype(jnp.int32))


def _run_queue(step: Step, mapped: PyTree, inputs: tuple, lanes: int) -> SolverRun:
    """Solve a whole batch, `lanes` instances at a time.

    An inner loop steps the lanes until enough of them are idle, and an outer loop refills those.
    """
    total = batch_size(mapped, inputs)

    def load_lanes(owners: Array) -> tuple[PyTree, _Limits, SolverRun]:
        def load(is_mapped: bool, leaf: Array) -> Array:
            if not is_mapped:
                return leaf[..., None]
            taken = leaf if lanes == total else leaf.at[owners].get(mode="promise_in_bounds")
            return jnp.moveaxis(taken, 0, -1)

        problem, limits, start = jax.tree.map(load, mapped, inputs)
        start = jax.tree.map(lambda x: jnp.broadcast_to(x, (*x.shape[:-1], lanes)), start)
        return problem, limits, start

    def run_lanes(
        problem: PyTree, limits: tuple, run: SolverRun, refill_at: ArrayLike
    ) -> SolverRun:
        def keep_going(carry: tuple[Array, SolverRun]) -> Array:
            busy = (carry[1].status == _RUNNING).sum()
            return busy > jnp.where(carry[0] < _LEAST_STEPS_BETWEEN_REFILLS, 0, refill_at)

        def advance(carry: tuple[Array, SolverRun]) -> tuple[Array, SolverRun]:
            count, run = carry
            stepped = _with_status(run, *step(problem, run.state), *limits)
            # A finished lane keeps its result. Its memory is never read again, so is not selected.
            kept = select_lanes(run.status == _RUNNING, *map(_without_memory, (stepped, run)))
            return count + 1, kept._replace(state=kept.state._replace(memory=stepped.state.memory))

        return jax.lax.while_loop(keep_going, advance, (jnp.int32(0), run))[1]

    def by_instance(run: SolverRun) -> SolverRun:
        return jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0), _without_memory(run))

    def refill_and_run(queue: _Queue) -> _Queue:
        idle = queue.run.status != _RUNNING
        # The idle lanes take the next instances of the batch, in order.
        following = queue.started + jnp.cumsum(idle, dtype=jnp.int32) - 1
        # The mask is stored, or every selection below would work it out again for each entry.
        fresh = materialise((idle & (following < total)).astype(np.float32)) > 0
        owners, started = jnp.where(fresh, following, queue.owners), following[-1] + 1
        problem, limits, start = load_lanes(owners)
        # Leave when some of the lanes are idle, or if nothing is waiting, when all are.
        refill_at = jnp.where(started < total, int(_BUSY_SHARE * lanes), 0)
        run = run_lanes(problem, limits, select_lanes(fresh, start, queue.run), refill_at)
        # Each instance looks up its lane. Writing lanes to their instances would be a scatter,
        # which is kept out of the solvers' loops for the sake of accelerators.
        held = owners[None] == jnp.arange(total, dtype=jnp.int32)[:, None]
        lane, is_held = (held * np.arange(lanes, dtype=np.int32)[None]).sum(1), held.any(1)

        def collect(new: Array, old: Array) -> Array:
            taken = new.at[lane].get(mode="promise_in_bounds")
            return jnp.where(is_held.reshape(-1, *[1] * (old.ndim - 1)), taken, old)

        return _Queue(run, owners, started, jax.tree.map(collect, by_instance(run), queue.results))

    owners = jnp.arange(lanes, dtype=jnp.int32)
    problem, limits, run = load_lanes(owners)
    if lanes == total:
        return by_instance(run_lanes(problem, limits, run, 0))
    empty = jax.tree.map(lambda x: jnp.zeros((total, *x.shape[1:]), x.dtype), by_instance(run))
    return jax.lax.while_loop(
        lambda queue: (queue.started < total) | (queue.run.status == _RUNNING).any(),
        refill_and_run,
        _Queue(run, owners, jnp.int32(lanes), empty),
    ).results


def _without_memory(run: SolverRun) -> SolverRun:
    return run._replace(state=run.state._replace(memory=()))


def select_lanes(lanes: Array, chosen: PyTree, others: PyTree) -> PyTree:
    """Take `chosen` in the lanes where the mask is true, and `others` in the rest."""
    return jax.tree.map(
        lambda x, y: jnp.where(jnp.broadcast_to(lanes, x.shape), x, y), chosen, others
    )
