"""Inverses and log-determinants of many small positive definite matrices, by Gauss–Jordan steps.

Layout: (count, n, n, lanes), real, so that the pivot's row and column of one matrix stay in the
first-level cache while it is updated. A Hermitian matrix is packed as Re + Im, which loses nothing
since Re is symmetric and Im antisymmetric, and halves both the memory and the arithmetic.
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
# A loop copies its matrices on every pass, but compiles only one.
_MOST_UNROLLED_PASSES = 4
_LEAST_BLOCKED_ENTRIES = 2**12

# A column v, as its real part and, if it has one, its imaginary part: each (count, n, lanes).
_Column = list[Array]


def invert(
    packed: Float[Array, "count n n lanes"], *, hermitian: bool, plus_identity: bool = False
) -> tuple[Float[Array, "count n n lanes"], Float[Array, "count lanes"]]:
    """The packed inverse and the log-determinant of M or, with `plus_identity`, of I + M.

    Adding the identity here keeps the log-determinant's relative accuracy when M is tiny.
    """

    def eliminated(rest: Array, column: Array, row: Array, corner: Array) -> Array:
        pivot = corner - 1 if plus_identity else corner
        if not hermitian:
            return rest - column[:, :, None] * (column / pivot)[:, None]
        real, imaginary = (column + row) * (0.5 / pivot), (column - row) * (0.5 / pivot)
        return rest - column[:, :, None] * real[:, None] + row[:, :, None] * imaginary[:, None]

    def rotating(matrix: Array, _: None) -> tuple[Array, Array]:
        # The pivot is always first, and moves to the end: n steps restore the order.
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

    # Elimination negates the inverse. A sign on the input is free, since it fuses with its source.
    if _is_unrolled(packed):
        inverse, corners = in_place(-packed)
    else:
        inverse, corners = jax.lax.scan(rotating, -packed, length=packed.shape[1])
    return inverse, total(jnp.log1p(corners) if plus_identity else jnp.log(corners))


def _is_unrolled(packed: Array) -> bool:
    """Whether `invert` takes no loop, which leaves an accelerator the fewest kernels to launch."""
    return jax.default_backend() != "cpu" and packed.shape[1] <= _LARGEST_UNROLLED


def invert_in_blocks(
    packed: Float[Array, "count n n lanes"], *, hermitian: bool, plus_identity: bool = False
) -> tuple[Float[Array, "count n n lanes"], Float[Array, "count lanes"]]:
    """The result of `invert`, which is itself the faster for what fits the first-level cache."""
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
        # A few pivots overflow only far beyond what the type resolves. With the identity, their
        # product is kept less one, for the digits of a tiny M.
        times = (lambda a, b: a + b + a * b) if plus_identity else operator.mul
        return materialise(negated), functools.reduce(times, corners)

    # The last pass stands outside the loop, and takes a lone spare pivot too.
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
    """v and the diagonal entry of each of the first pivots, once those before it are inverted."""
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
