"""Mapping a function of one draw, which may be a user's, over a block of draws."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import JaxprEqn

from taskcomm_jax.runtime.identity import equations

# The JAX primitives that call LAPACK on a CPU.
_LAPACK = frozenset(
    {"cholesky", "eig", "eigh", "geqp3", "geqrf", "hessenberg", "householder_product", "lu"}
    | {"ormqr", "qr", "schur", "svd", "triangular_solve", "tridiagonal", "tridiagonal_solve"}
)


def over_draws(
    function: Callable[..., Any],
    draws: tuple[Any, ...],
    most: int | None = None,
    wanted: Any = None,
) -> Any:
    """`jax.vmap(function)(*draws)`, over at most `most` draws at a time.

    The draws are split into equal chunks, which run one after another. `wanted` is a mask of the
    draws whose results are needed. If there are several chunks, one with no such draw is skipped,
    and gives zeros.

    On a CPU, a function that would make a batched LAPACK call runs draw by draw. Batched calls gain
    nothing there, and can fill XLA's thread pool and deadlock.
    """
    count = len(jax.tree.leaves(draws)[0])
    # A chunk's size divides the count, so that no chunk needs padding.
    size = max(size for size in range(1, min(most or count, count) + 1) if count % size == 0)
    batched = jax.jit(jax.vmap(function))
    if jax.default_backend() == "cpu":
        # `batched` is jitted, so the call below reuses the trace that is inspected here.
        program = jax.make_jaxpr(batched)(*jax.tree.map(lambda x: x[:size], draws))
        if any(_is_batched_lapack(equation, size) for equation in equations(program)):
            return _map_sequentially(function, draws, wanted)
    if size == count:
        return batched(*draws)
    chunks, wanted = jax.tree.map(lambda x: x.reshape(-1, size, *x.shape[1:]), (draws, wanted))
    results = _map_sequentially(batched, chunks, wanted)
    return jax.tree.map(lambda x: x.reshape(count, *x.shape[2:]), results)


def largest_array(function: Callable[..., Any], *arguments: Any) -> int:
    """The entries of the largest array that the function makes on its way."""
    steps = equations(jax.make_jaxpr(function)(*arguments))
    return max(getattr(result.aval, "size", 0) for step in steps for result in step.outvars)


def _map_sequentially(function: Callable[..., Any], chunks: tuple[Any, ...], wanted: Any) -> Any:
    """Apply `function` to each chunk in turn, and give zeros for one that is not `wanted`."""
    if wanted is None:
        return jax.lax.map(lambda chunk: function(*chunk), chunks)

    def zeros(*chunk: Any) -> Any:
        return jax.tree.map(jnp.zeros_like, jax.eval_shape(function, *chunk))

    return jax.lax.map(lambda x: jax.lax.cond(x[0].any(), function, zeros, *x[1]), (wanted, chunks))


def _is_batched_lapack(equation: JaxprEqn, size: int) -> bool:
    """Whether this LAPACK call has batch axes that could hold the `size` draws of a chunk."""
    if equation.primitive.name not in _LAPACK:
        return False
    operands: Any = (variable.aval for variable in equation.invars)
    return any(math.prod(operand.shape[:-2]) % size == 0 for operand in operands)
