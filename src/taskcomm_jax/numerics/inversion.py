"""Inverses and log-determinants of many small positive definite matrices, by Gauss–Jordan steps.

They stand in for LAPACK, which under `vmap` takes one matrix at a time and can deadlock a CPU.

Layout: (count, n, n, lanes), real, so that the pivot's row and column of one matrix stay in the
first-level cache while it is updated. A Hermitian matrix is packed as P = Re + Im, which halves
both the memory and the arithmetic. Nothing is lost: Re = (P + Pᵀ)/2 and Im = (P − Pᵀ)/2.

A step is the symmetric sweep operator. Eliminating pivot k of M clears row and column k, and
subtracts v·vᴴ, where v is column k with −1 in place of the pivot, over √pivot. Eliminating every
pivot leaves −M⁻¹, so the loops hold −M and end at M⁻¹. Positive definite matrices need no row
exchanges, and the log-determinant is the sum of the logarithms of the pivots.
"""

import functools
import operator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from taskcomm_jax.numerics.sums import compute_once, materialise, total

_LARGEST_UNROLLED = 32
# Two pivots a pass repay their compiling from this size on, or in a solver's loop. There, matrices
# up to this size are worth straight-line code.
_MIDDLE_SIZE = 16
# Fewer entries fit the first-level cache, where `invert` is as fast.
_LEAST_BLOCKED_ENTRIES = 2**12


def invert(
    packed: Float[Array, "count n n lanes"], *, hermitian: bool, plus_identity: bool = False
) -> tuple[Float[Array, "count n n lanes"], Float[Array, "count lanes"]]:
    """The packed inverse and the log-determinant of M or, with `plus_identity`, of I + M.

    The identity is added pivot by pivot, and never to M itself. With `log1p`, that keeps the
    log-determinant's relative accuracy when M is tiny.
    """

    def eliminated(rest: Array, column: Array, row: Array, corner: Array) -> Array:
        pivot = corner - 1 if plus_identity else corner
        if not hermitian:
            return rest - column[:, :, None] * (column / pivot)[:, None]
        real, imaginary = (column + row) * (0.5 / pivot), (column - row) * (0.5 / pivot)
        return rest - column[:, :, None] * real[:, None] + row[:, :, None] * imaginary[:, None]

    def rotating(matrix: Array, _: None) -> tuple[Array, Array]:
        # The pivot's row and column are always first, and move to the end, so the loop's body
        # needs no dynamic index. After n steps the order is restored.
        corner = matrix[:, :1, 0]
        sides = matrix[:, 1:, 0], matrix[:, 0, 1:]
        column, row = (jnp.concatenate([x, -jnp.ones_like(corner)], axis=1) for x in sides)
        rest = jnp.pad(matrix[:, 1:, 1:], [(0, 0), (0, 1), (0, 1), (0, 0)])
        return eliminated(rest, column, row, corner), -corner[:, 0]

    def in_place(matrix: Array) -> tuple[Array, Array]:
        corners = []
        for k, is_pivot in enumerate(np.eye(matrix.shape[1], dtype=bool)[:, None, :, None]):
            column, row = (jnp.where(is_pivot, -1, x) for x in (matrix[:, :, k], matrix[:, k]))
            rest = jnp.where(is_pivot[:, :, None] | is_pivot[:, None], 0, matrix)
            corners.append(-matrix[:, k, k])
            matrix = compute_once(eliminated(rest, column, row, matrix[:, k, k, None]))
        return matrix, jnp.stack(corners)

    # Negating the input costs nothing, since XLA fuses that with whatever computes it.
    if _is_unrolled(packed):
        inverse, corners = in_place(-packed)
    else:
        inverse, corners = jax.lax.scan(rotating, -packed, length=packed.shape[1])
    return inverse, total(jnp.log1p(corners) if plus_identity else jnp.log(corners))


def _is_unrolled(packed: Array) -> bool:
    """Whether `invert` is straight-line code, which gives an accelerator the fewest launches."""
    return jax.default_backend() != "cpu" and packed.shape[1] <= _LARGEST_UNROLLED


def invert_in_blocks(
    packed: Float[Array, "count n n lanes"],
    *,
    hermitian: bool,
    plus_identity: bool = False,
    hot: bool = False,
) -> tuple[Float[Array, "count n n lanes"], Float[Array, "count lanes"]]:
    """`invert` with two pivots to each pass over memory: twice as fast, but slower to compile.

    More pivots gain nothing, since their vectors no longer fit a CPU's registers. `hot` says that
    a solver calls it at every step, which is worth more compiling.
    """
    count, size, _, lanes = packed.shape
    small = packed.size < _LEAST_BLOCKED_ENTRIES or (size < _MIDDLE_SIZE and not hot)
    if small or _is_unrolled(packed):
        return invert(packed, hermitian=hermitian, plus_identity=plus_identity)

    def passes(negated: Array, start: Any, pivots: int = 4) -> tuple[Array, list[Array]]:
        products = []
        for done in range(0, pivots, 2):
            width = min(pivots - done, 2)
            negated, product = _one_pass(negated, start + done, width, hermitian, plus_identity)
            products.append(product)
        return negated, products

    # With two passes in its body, the loop writes back to its own buffer, and needs no copy.
    looped = 0 if hot and size <= _MIDDLE_SIZE else size - size % 4
    negated = -packed
    products: list[Array] = []
    if looped:
        negated, products = jax.lax.scan(passes, negated, np.arange(0, looped, 4))
    inverse, last = passes(negated, looped, size - looped)
    stacked = materialise(jnp.concatenate([x.reshape(-1, count * lanes) for x in products + last]))
    logdet = total(jnp.log1p(stacked)) if plus_identity else -2 * total(jnp.log(stacked))
    return inverse.swapaxes(1, 2) if len(stacked) % 2 else inverse, logdet.reshape(count, lanes)


def _one_pass(
    negated: Array, first: Any, width: int, hermitian: bool, plus_identity: bool
) -> tuple[Array, Array]:
    """Eliminate one or two pivots, from `first` on.

    Returns the matrix and the product of the pivots' inverse roots. With `plus_identity` the second
    is the pivots' own product less 1, for `log1p`. The matrix is transposed, so that XLA cannot
    write it over its input: LLVM does not vectorise a loop that works in place.

    A complex vector v is held as Re + Im and Re − Im, which is how a packed matrix has it in a
    column and in the matching row. As a complex number, that pair is (1 + i)·conj(v).
    """
    offsets = jnp.arange(negated.shape[1]) - first
    kept = ((offsets < 0) | (offsets >= width)).astype(negated.dtype)

    def take(values: Array, k: int, axis: int) -> Array:
        return jax.lax.dynamic_index_in_dim(values, first + k, axis, keepdims=False)

    def entry(row: int, column: int) -> Array:
        return -take(take(negated, row, 1), column, 1)[:, None]

    def vector(k: int) -> list[Array]:
        is_pivot = (offsets == k).astype(negated.dtype)[None, :, None]
        axes = (2, 1) if hermitian else (2,)
        return [take(negated, k, axis) * kept[None, :, None] + is_pivot for axis in axes]

    vectors, corners, roots = [], [], []

    def add_pivot(parts: list[Array], corner: Array) -> None:
        # The product must not read the matrix again, or XLA would copy that to keep it alive.
        corners.append(compute_once(corner) if plus_identity else corner)
        roots.append(jax.lax.rsqrt(1 + corners[-1] if plus_identity else corner))
        vectors.append([compute_once(part * roots[-1]) for part in parts])

    add_pivot(vector(0), entry(0, 0))
    if width == 2:
        # The second pivot's column and corner, as eliminating the first would have left them.
        earlier, half = vectors[0], roots[0] / 2
        real = (entry(1, 0) + entry(0, 1)) * half
        parts = [part - x * real for part, x in zip(vector(1), earlier, strict=True)]
        corner = entry(1, 1) - real**2
        if hermitian:
            imaginary = (entry(1, 0) - entry(0, 1)) * half
            parts = [parts[0] + earlier[1] * imaginary, parts[1] - earlier[0] * imaginary]
            corner -= imaginary**2
        add_pivot(parts, corner)

    result = negated.swapaxes(1, 2) * (kept[:, None] * kept[None])[None, :, :, None]
    for parts in vectors:
        if hermitian:
            down, across = parts
            result += ((across - down) / 2)[:, :, None] * across[:, None]
            result += ((across + down) / 2)[:, :, None] * down[:, None]
        else:
            result += parts[0][:, :, None] * parts[0][:, None]
    if plus_identity:
        return materialise(result), functools.reduce(lambda a, b: a + b + a * b, corners)
    return materialise(result), functools.reduce(operator.mul, roots)
