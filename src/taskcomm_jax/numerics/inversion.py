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

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from taskcomm_jax.numerics.sums import compute_once, materialise, total

_LARGEST_UNROLLED = 32
_PIVOTS = 3
# A loop copies its matrices on every pass, but compiles only one pass. Short ones are unrolled.
_MOST_UNROLLED_PASSES = 4
_LEAST_BLOCKED_ENTRIES = 2**12

# A column v, as its real part and, if it has one, its imaginary part: each (count, n, lanes).
_Column = list[Array]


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
    packed: Float[Array, "count n n lanes"], *, hermitian: bool, plus_identity: bool = False
) -> tuple[Float[Array, "count n n lanes"], Float[Array, "count lanes"]]:
    """`invert` with three pivots to each pass over memory: faster to run, slower to compile.

    It falls back on `invert` for an input that fits the first-level cache, where that is faster.
    """
    count, size, _, lanes = packed.shape
    if packed.size < _LEAST_BLOCKED_ENTRIES or size <= _PIVOTS or _is_unrolled(packed):
        return invert(packed, hermitian=hermitian, plus_identity=plus_identity)

    def one_pass(negated: Array, width: int) -> tuple[Array, Array]:
        # The pivots are always first, and move to the end: the last pass restores the order.
        columns, corners = _leading_columns(negated, width, hermitian, plus_identity)
        negated = jnp.pad(negated[:, width:, width:], [(0, 0), (0, width), (0, width), (0, 0)])
        for k, column in enumerate(columns):
            cleared = jnp.zeros((count, width - k - 1, lanes), packed.dtype)
            parts = [jnp.concatenate([x[:, width:], x[:, : k + 1], cleared], 1) for x in column]
            if hermitian:
                real, imaginary = parts
                negated += (real + imaginary)[:, :, None] * real[:, None]
                negated -= (real - imaginary)[:, :, None] * imaginary[:, None]
            else:
                negated += parts[0][:, :, None] * parts[0][:, None]
        # One logarithm serves the whole pass: a product of so few pivots overflows only far beyond
        # what the type resolves. With the identity it is (1 + a)(1 + b) − 1, ready for `log1p`.
        times = (lambda a, b: a + b + a * b) if plus_identity else operator.mul
        return materialise(negated), functools.reduce(times, corners)

    # The last pass is outside the loop, and takes two to four pivots, so none is left alone.
    passes = (size - 2) // _PIVOTS
    negated, products = jax.lax.scan(
        lambda x, _: one_pass(x, _PIVOTS),
        -packed,
        length=passes,
        unroll=passes <= _MOST_UNROLLED_PASSES,
    )
    inverse, last = one_pass(negated, size - passes * _PIVOTS)
    products = materialise(jnp.concatenate([products, last[None]])).reshape(passes + 1, -1)
    logs = jnp.log1p(products) if plus_identity else jnp.log(products)
    return inverse, total(logs).reshape(count, lanes)


def _leading_columns(
    negated: Array, width: int, hermitian: bool, plus_identity: bool
) -> tuple[list[_Column], list[Array]]:
    """The vector v of each of the first `width` pivots, and its diagonal entry.

    Each is as it would be after eliminating the pivots before it. Only these columns are updated
    here, so that the caller can update the whole matrix once for all of them.
    """
    index = np.arange(negated.shape[1])[None, :, None]

    def without(part: Array, first: int, last: int) -> Array:
        return part * ((index < first) | (index > last)).astype(part.dtype)

    columns: list[_Column] = []
    corners = []
    for k in range(width):
        down, across, corner = -negated[:, :, k], -negated[:, k], -negated[:, k, k, None]
        parts = [(down + across) / 2, (down - across) / 2] if hermitian else [down]
        parts = [without(part, 0, k) for part in parts]
        for m, earlier in enumerate(columns):
            in_row = [part[:, k, None] for part in earlier]
            update = [earlier[0] * in_row[0]]
            if hermitian:
                update = [
                    update[0] + earlier[1] * in_row[1],
                    earlier[1] * in_row[0] - earlier[0] * in_row[1],
                ]
            parts = [part - without(x, m + 1, k) for part, x in zip(parts, update, strict=True)]
            corner -= sum(entry * entry for entry in in_row)
        parts[0] -= (index == k).astype(corner.dtype)
        scale = jax.lax.rsqrt(1 + corner if plus_identity else corner)
        columns.append([compute_once(part * scale) for part in parts])
        corners.append(corner)
    return columns, corners
