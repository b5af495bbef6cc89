"""Eigenvectors of small Hermitian matrices, by Jacobi rotations. Layout: that of `Split`."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from taskcomm_jax.numerics.linalg import safe_rsqrt
from taskcomm_jax.numerics.split import Split
from taskcomm_jax.numerics.sums import total


def refine_eigenvectors(
    matrix: Split, vectors: Split, cycles: int
) -> tuple[Float[Array, "n lanes"], Split]:
    """Turn orthonormal columns towards the eigenvectors of M: their Rayleigh quotients, and them.

    n must be even. A cycle turns every pair once, and convergence is quadratic.
    """
    size = matrix.shape[0]
    half = size // 2
    eps = jnp.finfo(matrix.real.dtype).eps

    def products(left: Split, right: Split) -> Split:
        return (left[:size].conj() * right[size:]).map(total)

    def rotate(_: int, stack: Split) -> Split:
        left, right = stack[:, :half], stack[:, half:]
        first, second = products(left, left).real, products(right, right).real
        # The angle does not depend on the scale.
        scale = jnp.maximum(abs(first) + abs(second), jnp.finfo(first.dtype).tiny)
        weight = jax.lax.stop_gradient(1 / scale)
        off_diagonal, gap = products(left, right) * weight, (second - first) * weight / 2
        # A pair that is equal to within rounding is left alone.
        distinct = (off_diagonal.squared > 16 * eps**2) | (gap**2 > eps)
        root = abs(gap) + jnp.sqrt(jnp.where(distinct, gap**2 + off_diagonal.squared, 1))
        tangent = off_diagonal * jnp.where(distinct, jnp.copysign(1 / root, gap), 0)
        cosine = safe_rsqrt(1 + tangent.squared)[None]
        left, right = left - right * tangent.conj()[None], right + left * tangent[None]
        return (left * cosine).map(_next_pairs, right * cosine)

    stack = vectors.map(lambda *parts: jnp.concatenate(parts), matrix @ vectors)
    stack = jax.lax.fori_loop(0, cycles * (size - 1), rotate, stack)
    return products(stack, stack).real, stack[:size]


def _next_pairs(left: Array, right: Array) -> Array:
    """A round-robin tournament: the first column stays, and the others move round by one."""
    if left.shape[1] == 1:
        return jnp.concatenate([left, right], axis=1)
    return jnp.concatenate(
        [left[:, :1], right[:, :1], left[:, 1:-1], right[:, 1:], left[:, -1:]], 1
    )
