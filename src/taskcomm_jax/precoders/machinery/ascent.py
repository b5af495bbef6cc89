"""A solver for any objective: L-BFGS within the power budgets, with gradients by autodiff."""

import functools
import inspect
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun
from jax.tree_util import Partial
from jaxtyping import Array, PRNGKeyArray

from taskcomm_jax.errors import InputError
from taskcomm_jax.numerics import lbfgs
from taskcomm_jax.numerics.batching import without_batch_rules
from taskcomm_jax.numerics.compile import anew, is_pure, pure
from taskcomm_jax.precoders.machinery.coordinates import (
    Coordinates,
    column_whitener,
    coordinates_for,
)
from taskcomm_jax.precoders.machinery.iterative import (
    EveryStep,
    Plan,
    SolverInputs,
    concluded,
    run_plan,
)
from taskcomm_jax.precoders.machinery.solution import Objective, Solution
from taskcomm_jax.runtime.callables import Trace, keywords_of
from taskcomm_jax.system.link import Link
from taskcomm_jax.system.stats import Stats
from taskcomm_jax.system.transmission import check_system

_SOLVER_KEYWORDS = ("key", "stats", "link", "channel", "init", "max_steps", "rtol")


def autodiff_plan(
    value_and_grad: Callable[[Array], tuple[Array, Array]], coordinates: Coordinates
) -> Plan:
    """The L-BFGS plan in these coordinates, for `jax.value_and_grad` of a function of V."""

    def at(point: Array) -> tuple[Array, Array]:
        precoder, pull_back = jax.vjp(coordinates.precoder, point)
        value, gradient = value_and_grad(precoder)
        return value.astype(point.dtype), pull_back(gradient.astype(precoder.dtype))[0]

    evaluate, problem = on_each_lane(at, coordinates.start)
    return Plan(lbfgs.ascent(evaluate), problem, lbfgs.start(coordinates.start), coordinates.read)


def on_each_lane(
    at: Callable[[Array], tuple[Array, Array]], example: Array
) -> tuple[lbfgs.Evaluate, list[Array]]:
    """The `evaluate` and the problem of `lbfgs`, from the value and the gradient at one point."""
    # The arrays that the objective closes over become the plan's problem. The driver can then give
    # each lane those of its own draw.
    traced = jax.make_jaxpr(at)(example)
    constants = [jnp.asarray(x) for x in traced.consts]

    def one(constants: list[Array], point: Array) -> tuple[Array, Array]:
        value, gradient = jaxpr_as_fun(ClosedJaxpr(traced.jaxpr, constants))(point)
        return value, gradient

    def evaluate(constants: list[Array], points: Array) -> tuple[Array, Array]:
        # An array with a single lane is shared by all lanes.
        axes = [None if x.shape[-1] == 1 else -1 for x in constants]
        constants = [x[..., 0] if x.shape[-1] == 1 else x for x in constants]
        return jax.vmap(one, (axes, -1), -1)(constants, points)

    return evaluate, constants


def maximise(
    objective: Objective,
    *,
    conjugate: bool = False,
    max_steps: int = 200,
    rtol: float = 1e-4,
    name: str | None = None,
) -> Callable[..., Solution]:
    """A precoder that maximises `objective(precoder, stats, link, channel)` within the budgets.

    Args:
        objective: a JAX function of one precoder that returns a real number. Its scale is free,
            but `rtol` is relative to it, so leave out large constants.
        conjugate: search over widely linear precoders, [V, V_conj].
        max_steps: the most steps that the solver takes, by default.
        rtol: by default it stops once recent steps each gain at most this share of the objective.
        name: what tables and plots call it. By default, the objective's name.

    Returns:
        `f(key, stats, link, channel, *, init=None, max_steps, rtol) -> Solution`, which passes any
        further keywords on to the objective. Each call sees what the objective reads at that time,
        and compiles only if more than its numbers have changed.
    """

    def solver(
        key: PRNGKeyArray,
        stats: Stats,
        link: Link,
        channel: Array,
        *,
        init: Array | None = None,
        max_steps: int = max_steps,
        rtol: float = rtol,
        **options: Any,
    ) -> Solution:
        inputs = SolverInputs(key, stats, link, channel, init)
        return maximised(objective, inputs, max_steps, rtol, options, conjugate)

    # The signature shows the objective's keywords in place of **options, for `keywords_of` to find.
    *own, _ = inspect.signature(solver).parameters.values()
    forwarded = [p for p in keywords_of(objective, 4).values() if p.name not in _SOLVER_KEYWORDS]
    solver.__signature__ = inspect.Signature([*own, *forwarded])  # type: ignore[attr-defined]
    solver.__name__ = name or getattr(inspect.unwrap(objective), "__name__", "maximiser")
    return pure(solver) if is_pure(objective) else solver


def maximised(
    objective: Objective,
    inputs: SolverInputs,
    max_steps: int,
    rtol: float,
    options: Mapping[str, Any] | None = None,
    conjugate: bool = False,
) -> Solution:
    """One solve of `maximise`. The `options` are keywords of the objective."""
    _, stats, link, channel, _ = inputs
    check_system(stats, link, channel)
    widely = conjugate and not stats.real
    shape = link.slots * sum(link.tx), (2 if widely else 1) * sum(stats.widths)
    example = jax.ShapeDtypeStruct(shape, stats.covariance.dtype)
    value_and_grad = jax.value_and_grad(
        lambda *system: _one_number(objective(*system, **options or {}))
    )
    # A user's objective may read values that have changed since the last call, so it is traced
    # afresh. Its constants become arguments of `_ascend`, which then need not compile again.
    with (
        anew(None if is_pure(objective) else object()),
        without_batch_rules(isinstance(max_steps, EveryStep)),
    ):
        traced = Trace(value_and_grad, example, stats, link, channel).function
    return _ascend(traced, inputs, max_steps, rtol, widely)


def _one_number(value: Any) -> Array:
    array = jnp.asarray(value)
    if array.shape or not jnp.issubdtype(array.dtype, jnp.floating):
        raise InputError(
            f"An objective must return one real number, not {array.dtype} of shape {array.shape}."
        )
    return array


@functools.partial(pure, static_argnames=["widely"])
def _ascend(
    value_and_grad: Partial, inputs: SolverInputs, max_steps: int, rtol: float, widely: bool
) -> Solution:
    """The compiled part of `maximised`. `widely` asks for a widely linear precoder."""

    def plan(inputs: SolverInputs, value_and_grad: Partial) -> Plan:
        coordinates = coordinates_for(inputs, column_whitener(inputs.stats, widely), widely)
        return autodiff_plan(lambda precoder: value_and_grad(precoder, *inputs.system), coordinates)

    # Enough for an objective that forms a matrix for each pair of classes.
    entries = (len(inputs.stats.priors) * sum(inputs.stats.dims)) ** 2
    found = run_plan(plan, inputs, max_steps, rtol, entries, value_and_grad)
    return concluded(found, inputs, max_steps)
