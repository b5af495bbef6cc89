"""Mapping a function of one draw, which may be a user's, over a block of draws."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import JaxprEqn

from taskcomm_jax.runtime.identity import equations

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

    `wanted` marks the draws that count. A piece that has none is skipped, and gives zeros.

    On a CPU, a function that would hand LAPACK a batch goes draw by draw. Batched calls gain
    nothing there, and can fill XLA's thread pool and deadlock.
    """
    count = len(jax.tree.leaves(draws)[0])
    size = max(size for size in range(1, min(most or count, count) + 1) if count % size == 0)
    batched = jax.jit(jax.vmap(function))
    if jax.default_backend() == "cpu":
        # The program made here is the one that is called below, so it is traced once.
        program = jax.make_jaxpr(batched)(*jax.tree.map(lambda x: x[:size], draws))
        if any(_is_batched_lapack(equation, size) for equation in equations(program)):
            return _map_sequentially(function, draws, wanted)
    if size == count:
        return batched(*draws)
    pieces, wanted = jax.tree.map(lambda x: x.reshape(-1, size, *x.shape[1:]), (draws, wanted))
    results = _map_sequentially(batched, pieces, wanted)
    return jax.tree.map(lambda x: x.reshape(count, *x.shape[2:]), results)


def _map_sequentially(function: Callable[..., Any], pieces: tuple[Any, ...], wanted: Any) -> Any:
    if wanted is None:
        return jax.lax.map(lambda piece: function(*piece), pieces)

    def zeros(*piece: Any) -> Any:
        return jax.tree.map(jnp.zeros_like, jax.eval_shape(function, *piece))

    return jax.lax.map(lambda x: jax.lax.cond(x[0].any(), function, zeros, *x[1]), (wanted, pieces))


def _is_batched_lapack(equation: JaxprEqn, size: int) -> bool:
    if equation.primitive.name not in _LAPACK:
        return False
    batches: Any = (variable.aval for variable in equation.invars)
    return any(math.prod(batch.shape[:-2]) % size == 0 for batch in batches)
