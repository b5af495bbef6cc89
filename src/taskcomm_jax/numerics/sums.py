"""Sums and matrix products for kernels, written so that XLA's CPU backend vectorises them.

Layout: a matrix is (*batch, rows, columns, lanes), with one lane if all lanes share it.

On a CPU, XLA has three habits that make small sums slow, and there is a function for each:

- It runs a small reduction one scalar at a time. `total` and `fused_sum` use no reduction.
- It fuses a sum into whatever broadcasts it, and so computes it many times. See `compute_once`.
- It stops vectorising a sum that is then reshaped. See `materialise`.

`compute_once` and `materialise` return their argument's value. Removing one changes no result
beyond rounding, so only a benchmark will show that it was needed.
"""

import functools
import math
import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

_MOST_UNROLLED_TERMS = 16
# Up to this inner dimension a sum of outer products beats a batched `@`, which needs the lanes
# moved to the front and back.
_MOST_OUTER_PRODUCTS = 8
_MOST_SMALL_PRODUCTS = 16


def total(values: Float[Array, "terms *rest"]) -> Float[Array, "*rest"]:
    """`values.sum(0)`, as a product with a vector of ones."""
    return jnp.tensordot(jnp.ones(len(values), values.dtype), values, 1, precision="highest")


def fused_sum(term: Callable[[Any], Any], count: int) -> Any:
    """term(0) + … + term(count − 1), as elementwise additions that XLA fuses into one loop.

    Use it where each term is a product that broadcasts, so that the terms are never all in memory.
    A long sum becomes a `fori_loop`, so `term` must accept a traced index.
    """
    if count <= _MOST_UNROLLED_TERMS:
        return functools.reduce(operator.add, map(term, range(count)))
    return jax.lax.fori_loop(1, count, lambda i, so_far: so_far + term(i), term(0), unroll=4)


def compute_once(values: Array) -> Array:
    """`values`, which XLA then computes once and stores, however often they are broadcast.

    XLA duplicates a sum into each of its consumers, but not a division. So this divides by 1, in a
    form that cannot be simplified away. An infinite value becomes NaN.
    """
    return values / (1 + 0 * jax.lax.stop_gradient(values))


def materialise(values: Array) -> Array:
    """`values`, computed and stored in their own shape before they are reshaped.

    On a CPU, XLA otherwise computes them in the new shape, where a broadcast no longer fills a
    vector. It removes `optimization_barrier` too early to help, but it cannot fuse across a
    `cond`. So the values pass through one whose other branch is never taken.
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
    # A single lane shares nothing, and XLA takes a microsecond for each matrix of a batched `@`.
    many_small = lanes == 1 and math.prod(batch) > _MOST_SMALL_PRODUCTS
    if left.shape[-1] == 1 and not (many_small and terms <= _MOST_OUTER_PRODUCTS):
        # The lanes become more columns of one ordinary product.
        flat = left[..., 0] @ materialise(right).reshape(*batch, terms, columns * lanes)
        return flat.reshape(*flat.shape[:-1], columns, lanes)
    if terms > _MOST_OUTER_PRODUCTS:
        return jnp.moveaxis(lanes_first(left) @ lanes_first(right), 0, -1)
    return compute_once(
        fused_sum(lambda k: left[..., :, k, None, :] * right[..., None, k, :, :], terms)
    )


def lanes_first(matrices: Float[Array, "*batch m n lanes"]) -> Float[Array, "lanes *batch m n"]:
    """The layout that a batched `@` takes."""
    return materialise(jnp.moveaxis(matrices, -1, 0))


def transposed(matrices: Float[Array, "*batch m n lanes"]) -> Float[Array, "*batch n m lanes"]:
    """Each lane's transpose."""
    return matrices.swapaxes(-2, -3)
