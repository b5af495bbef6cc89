"""Complex matrices as two real arrays, because XLA vectorises real arithmetic and not complex.

Layout: (*batch, rows, columns, lanes). `@` and `adjoint` act on the rows and columns of each lane.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from taskcomm_jax.numerics.inversion import invert_in_blocks
from taskcomm_jax.numerics.linalg import lift_factors
from taskcomm_jax.numerics.sums import compute_once, fused_sum


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class SplitComplex:
    """Real and imaginary parts, with the arithmetic of a complex array."""

    real: Array
    imag: Array

    @staticmethod
    def of(values: Array) -> "SplitComplex":
        """The parts of a real or complex array."""
        return SplitComplex(values.real, values.imag)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.real.shape

    @property
    def squared(self) -> Array:
        """|x|²."""
        return self.real**2 + self.imag**2

    def map(self, function: Callable[..., Array], *others: "SplitComplex") -> "SplitComplex":
        """Apply a real-linear function to both parts."""
        return jax.tree.map(function, self, *others)

    def reshape(self, *shape: int) -> "SplitComplex":
        return self.map(lambda part: part.reshape(shape))

    def conj(self) -> "SplitComplex":
        return SplitComplex(self.real, -self.imag)

    def adjoint(self) -> "SplitComplex":
        return self.conj().map(lambda part: part.swapaxes(-2, -3))

    def __getitem__(self, index: Any) -> "SplitComplex":
        return self.map(lambda part: part[index])

    def __add__(self, other: "SplitComplex") -> "SplitComplex":
        return self.map(jnp.add, other)

    def __sub__(self, other: "SplitComplex") -> "SplitComplex":
        return self.map(jnp.subtract, other)

    def __mul__(self, other: "SplitComplex | Array") -> "SplitComplex":
        if not isinstance(other, SplitComplex):
            return SplitComplex(self.real * other, self.imag * other)
        return SplitComplex(
            self.real * other.real - self.imag * other.imag,
            self.real * other.imag + self.imag * other.real,
        )

    def __matmul__(self, other: "SplitComplex") -> "SplitComplex":
        left, right = self[..., None, :], other[..., None, :, :, :]
        return fused_sum(lambda i: left[..., i, :, :] * right[..., i, :, :], self.shape[-2]).map(
            compute_once
        )


def shifted_inverse(
    matrices: SplitComplex, shift: Array | None = None
) -> tuple[SplitComplex, Float[Array, "count lanes"]]:
    """(M + shift·I)⁻¹ and its log-determinant for semidefinite M, (count, n, n, lanes).

    The shift is 1 unless given. M's diagonal is raised by a few roundings, as in `lifted`.
    """
    eye = jnp.eye(matrices.shape[1], dtype=matrices.real.dtype)[None, :, :, None]
    packed = (matrices.real + matrices.imag) * lift_factors(eye)
    if shift is not None:
        packed += eye * shift[None, None, None]
    # A lone matrix is a small part of its solver's step, unlike one for every class.
    hot = len(packed) > 1
    inverse, logdet = invert_in_blocks(packed, hermitian=True, plus_identity=shift is None, hot=hot)
    mirrored = inverse.swapaxes(1, 2)
    return SplitComplex((inverse + mirrored) / 2, (inverse - mirrored) / 2), logdet
