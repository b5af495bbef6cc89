"""Eigenvectors of small Hermitian matrices, by Jacobi rotations, which need no LAPACK.

Layout: `SplitComplex` arrays of (rows, columns, lanes). The loop holds the vectors V stacked on top
of MV, so that one rotation of the columns updates both. Column i of the left half is paired with
column i of the right half, and all pairs are rotated at once.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact

from taskcomm_jax.numerics.host import namespace
from taskcomm_jax.numerics.linalg import safe_rsqrt
from taskcomm_jax.numerics.split import SplitComplex
from taskcomm_jax.numerics.sums import total

# From the identity, this many cycles reach rounding error for sizes in the hundreds.
_CYCLES = 10


def symmetric_eigenvectors(
    matrix: Float[Array, "n n"],
) -> tuple[Float[Array, " n"], Float[Array, "n n"]]:
    """The eigenvalues, in any order, and the eigenvectors as columns. NumPy's stay in NumPy."""
    if namespace(matrix) is np:
        if not np.isfinite(matrix).all():  # LAPACK would raise, where a solver must give a status.
            return np.nan * matrix[0], np.nan * matrix
        return np.linalg.eigh(matrix)  # type: ignore[return-value]
    # An added row and column of zeros make the size even, and no rotation mixes them in. A whole
    # cycle leaves every column in its place.
    size = len(matrix)
    padded = jnp.pad(matrix, (0, size % 2))[..., None]
    identity = jnp.eye(len(padded), dtype=matrix.dtype)[..., None]
    values, vectors = refine_eigenvectors(
        SplitComplex.of(padded), SplitComplex.of(identity), _CYCLES
    )
    return values[:size, 0], vectors.real[:size, :size, 0]


def leading_eigenvectors(
    matrices: Inexact[Array, "*batch n n"], count: int
) -> Inexact[Array, "*batch n count"]:
    """Those of semidefinite matrices with the largest eigenvalues, the largest first."""
    *batch, size, _ = matrices.shape
    lanes = jnp.moveaxis(matrices.reshape(-1, size, size), 0, -1)
    padded = jnp.pad(lanes, [(0, size % 2), (0, size % 2), (0, 0)])
    identity = jnp.broadcast_to(jnp.eye(len(padded), dtype=lanes.dtype)[..., None], padded.shape)
    # Convergence is quadratic, so a small matrix needs only a few cycles.
    cycles = 2 + (size - 1).bit_length()
    values, vectors = refine_eigenvectors(
        SplitComplex.of(padded), SplitComplex.of(identity), cycles
    )
    columns = (
        jax.lax.complex(vectors.real, vectors.imag) if jnp.iscomplexobj(lanes) else vectors.real
    )
    order = jax.lax.top_k(values[:size].T, count)[1]
    chosen = jnp.take_along_axis(jnp.moveaxis(columns[:size, :size], -1, 0), order[:, None], axis=2)
    return chosen.reshape(*batch, size, count)


def refine_eigenvectors(
    matrix: SplitComplex, vectors: SplitComplex, cycles: int
) -> tuple[Float[Array, "n lanes"], SplitComplex]:
    """Rotate the orthonormal columns of `vectors` towards the eigenvectors of M.

    Returns their Rayleigh quotients, unsorted, and the rotated columns. n must be even. A cycle
    rotates every pair of columns once, and convergence is quadratic.
    """
    size = matrix.shape[0]
    half = size // 2
    eps = jnp.finfo(matrix.real.dtype).eps

    def products(left: SplitComplex, right: SplitComplex) -> SplitComplex:
        """uᴴMv for each column u of `left` and the matching column v of `right`."""
        return (left[:size].conj() * right[size:]).map(total)

    def rotate(_: int, stack: SplitComplex) -> SplitComplex:
        left, right = stack[:, :half], stack[:, half:]
        first, second = products(left, left).real, products(right, right).real
        # The angle does not depend on the scale, so normalising needs no gradient.
        scale = jnp.maximum(abs(first) + abs(second), jnp.finfo(first.dtype).tiny)
        weight = jax.lax.stop_gradient(1 / scale)
        off_diagonal, gap = products(left, right) * weight, (second - first) * weight / 2
        # Where the 2×2 block is a multiple of I to within rounding, the angle would be 0/0.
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
