"""Inverses and log-determinants of many small positive definite matrices, by Gauss–Jordan steps.

Layout: (count, n, n, lanes), real, so that the pivot's row and column of one matrix stay in the
first-level cache while it is updated. A Hermitian matrix is packed as Re + Im, which loses nothing
since Re is symmetric and Im antisymmetric, and halves both the memory and the arithmetic.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from taskcomm_jax.numerics.sums import total


def invert(
    packed: Float[Array, "count n n lanes"], *, hermitian: bool, plus_identity: bool = False
) -> tuple[Float[Array, "count n n lanes"], Float[Array, "count lanes"]]:
    """The packed inverse and the log-determinant of M or, with `plus_identity`, of I + M.

    Adding the identity here keeps the log-determinant's relative accuracy when M is tiny.
    """

    def eliminate(matrix: Array, _: None) -> tuple[Array, Array]:
        # The pivot is always first, and moves to the end: n steps restore the order.
        corner = matrix[:, :1, 0]
        pivot, last = corner - 1 if plus_identity else corner, -jnp.ones_like(corner)
        column = jnp.concatenate([matrix[:, 1:, 0], last], axis=1)
        rest = jnp.pad(matrix[:, 1:, 1:], [(0, 0), (0, 1), (0, 1), (0, 0)])
        if hermitian:
            row = jnp.concatenate([matrix[:, 0, 1:], last], axis=1)
            real, imaginary = (column + row) * (0.5 / pivot), (column - row) * (0.5 / pivot)
            matrix = (
                rest - column[:, :, None] * real[:, None] + row[:, :, None] * imaginary[:, None]
            )
        else:
            matrix = rest - column[:, :, None] * (column / pivot)[:, None]
        return matrix, -corner[:, 0]

    # Elimination negates the inverse. A sign on the input is free, since it fuses with its source.
    inverse, corners = jax.lax.scan(eliminate, -packed, length=packed.shape[1])
    return inverse, total(jnp.log1p(corners) if plus_identity else jnp.log(corners))
