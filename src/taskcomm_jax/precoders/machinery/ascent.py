"""From any objective to a solver that keeps the budgets: L-BFGS, with gradients by autodiff."""

import inspect
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun
from jaxtyping import Array, PRNGKeyArray

from taskcomm_jax.errors import InputError
from taskcomm_jax.numerics import lbfgs
from taskcomm_jax.numerics.compile import pure
from taskcomm_jax.numerics.driver import State
from taskcomm_jax.precoders.machinery.coordinates import Coordinates, linear, widely_linear
from taskcomm_jax.precoders.machinery.iterative import Inputs, Plan, solve
from taskcomm_jax.precoders.machinery.solution import Objective, Solution
from taskcomm_jax.system.link import Link
from taskcomm_jax.system.stats import Stats
from taskcomm_jax.system.transmission import check_system


def _opened(function: Callable[..., Any], *examples: Any) -> tuple[Callable[..., Any], list[Array]]:
    """`function`, with the arrays that it closes over as a first argument, and those arrays."""
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(*examples)

    def opened(constants: list[Array], *arguments: Any) -> Any:
        results = jaxpr_as_fun(ClosedJaxpr(traced.jaxpr, constants))(*jax.tree.leaves(arguments))
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    return opened, [jnp.asarray(x) for x in traced.consts]


def autodiff_plan(objective: Callable[[Array], Array], coordinates: Coordinates) -> Plan:
    """Ascend a function of the precoder in these coordinates."""

    def value(point: Array) -> Array:
        found = jnp.asarray(objective(coordinates.precoder(point)))
        if found.shape or not jnp.issubdtype(found.dtype, jnp.floating):
            raise InputError(
                "An objective must return one real number, "
                f"not {found.dtype} of shape {found.shape}."
            )
        return found.astype(point.dtype)

    # Whatever the objective reads becomes an argument, so that the driver can deal it to lanes.
    one, constants = _opened(jax.value_and_grad(value), coordinates.start)

    def evaluate(constants: list[Array], points: Array) -> tuple[Array, Array]:
        axes = [None if x.shape[-1] == 1 else -1 for x in constants]
        constants = [x[..., 0] if x.shape[-1] == 1 else x for x in constants]
        return jax.vmap(one, (axes, -1), -1)(constants, points)

    def read(state: State) -> tuple[Array, Array]:
        return coordinates.precoder(lbfgs.inside(state.point)), state.value

    return Plan(lbfgs.ascent(evaluate), constants, lbfgs.start(coordinates.start), read)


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
        max_steps, rtol: the solver's defaults. It stops when its recent steps gain at most `rtol`
            of the objective each.
        name: what tables and plots call it. By default, the objective's name.

    Returns:
        A jitted `f(key, stats, link, channel, *, init=None, max_steps, rtol) -> Solution`.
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
    ) -> Solution:
        check_system(stats, link, channel)
        wide = conjugate and not stats.real
        shape = link.slots * sum(link.tx), (1 + wide) * sum(stats.widths)
        example = jnp.zeros(shape, stats.covariance.dtype)
        function, constants = _opened(objective, example, stats, link, channel)

        def plan(inputs: Inputs, constants: list[Array]) -> Plan:
            coordinates = widely_linear(inputs) if wide else linear(inputs)
            return autodiff_plan(lambda v: function(constants, v, *inputs.system), coordinates)

        # Enough for an objective that forms a matrix for each pair of classes.
        entries = (len(stats.priors) * sum(stats.dims)) ** 2
        inputs = Inputs(key, stats, link, channel, init)
        return solve(plan, inputs, max_steps, rtol, entries, constants)

    solver.__name__ = name or getattr(inspect.unwrap(objective), "__name__", "maximiser")
    return pure(solver)
