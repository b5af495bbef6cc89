"""Sums for kernels with a last axis of lanes. XLA's CPU backend runs a small `sum` as scalars."""

import functools
import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

_MOST_UNROLLED_TERMS = 16
# Up to here a sum of outer products is faster, since it moves no lanes to the front.
_MOST_OUTER_PRODUCTS = 8


def total(values: Float[Array, "terms *rest"]) -> Float[Array, "*rest"]:
    """The sum over the first axis, as a product with ones. For terms of one shape."""
    return jnp.tensordot(jnp.ones(len(values), values.dtype), values, 1, precision="highest")


def fused_sum(term: Callable[[Any], Any], count: int) -> Any:
    """term(0) + … + term(count − 1), fused into one loop. For products that broadcast."""
    if count <= _MOST_UNROLLED_TERMS:
        return functools.reduce(operator.add, map(term, range(count)))
    return jax.lax.fori_loop(1, count, lambda i, so_far: so_far + term(i), term(0), unroll=4)


def compute_once(values: Array) -> Array:
    """`values`, stored. XLA works a sum out again wherever it is broadcast, but not a quotient."""
    return values / (1 + 0 * jax.lax.stop_gradient(values))


def materialise(values: Array) -> Array:
    """`values`, stored in their own shape before they are given another.

    On a CPU, XLA otherwise works them out in the new shape, where a broadcast no longer fills a
    vector. It removes `optimization_barrier` too early to help, but cannot see into a branch.
    """
    if jax.default_backend() != "cpu":
        return values
    never = values[(0,) * values.ndim] > jnp.inf
    return jax.lax.cond(never, jnp.negative, lambda x: x, values)


def matmul(
    left: Float[Array, "*#batch m k #lanes"], right: Float[Array, "*#batch k n #lanes"]
) -> Float[Array, "*batch m n lanes"]:
    """Each lane's matrix product. It is cheapest with a shared matrix on the left."""
    *batch, terms, columns, lanes = right.shape
    if left.shape[-1] == 1:
        flat = left[..., 0] @ materialise(right).reshape(*batch, terms, columns * lanes)
        return flat.reshape(*flat.shape[:-1], columns, lanes)
    if terms > _MOST_OUTER_PRODUCTS:
        left, right = (materialise(jnp.moveaxis(x, -1, 0)) for x in (left, right))
        return jnp.moveaxis(left @ right, 0, -1)
    return compute_once(
        fused_sum(lambda k: left[..., :, k, None, :] * right[..., None, k, :, :], terms)
    )


def transposed(matrices: Float[Array, "*batch m n lanes"]) -> Float[Array, "*batch n m lanes"]:
    """Each lane's transpose."""
    return matrices.swapaxes(-2, -3)
