"""Small-matrix algebra that is differentiable and safe under `vmap`.

Only `square_roots`, for matrices that no draw changes, calls LAPACK. It does so one matrix at a
time, because batched calls can fill XLA's CPU thread pool and deadlock. The functions that name
`xp` stay in NumPy if they are given its arrays: see `host.py`.
"""

import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Inexact

from taskcomm_jax.numerics import host
from taskcomm_jax.numerics.batching import on_lanes
from taskcomm_jax.numerics.compile import full_precision
from taskcomm_jax.numerics.host import namespace
from taskcomm_jax.numerics.inversion import invert_in_blocks

# With rounding error at this share of the noise, a classifier has lost about a quarter of a
# percentage point of accuracy.
_MOST_ROUNDING = 0.1


def adjoint(matrix: Inexact[Array, "*batch m n"]) -> Inexact[Array, "*batch n m"]:
    """The conjugate transpose."""
    return matrix.conj().swapaxes(-1, -2)


def squared(values: Inexact[Array, "*shape"]) -> Float[Array, "*shape"]:
    """|x|², with a finite derivative at zero."""
    return values.real**2 + values.imag**2 if jnp.iscomplexobj(values) else values**2


def outer(vectors: Float[Array, "*batch n"]) -> Float[Array, "*batch n n"]:
    """xxᵀ for each vector."""
    return vectors[..., :, None] * vectors[..., None, :]


def safe_rsqrt(values: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """1/√x, but 0, with a finite derivative, where x vanishes. NaN stays NaN."""
    xp, vanishes = namespace(values), values < jnp.finfo(values.dtype).tiny
    safe = xp.where(vanishes, 1, values)
    return xp.where(vanishes, 0, jax.lax.rsqrt(safe) if xp is jnp else safe**-0.5)


def block_diagonal(blocks: Sequence[Array]) -> Array:
    """The block-diagonal matrix of these blocks, built by padding."""
    xp, total, rows = namespace(*blocks), sum(block.shape[1] for block in blocks), []
    for index, block in enumerate(blocks):
        before = sum(earlier.shape[1] for earlier in blocks[:index])
        rows.append(xp.pad(block, [(0, 0), (before, total - before - block.shape[1])]))
    return xp.concatenate(rows)


def lifted(matrices: Inexact[Array, "*batch n n"]) -> Inexact[Array, "*batch n n"]:
    """Raise the diagonal by a few rounding errors, so that a semidefinite matrix stays so.

    Each entry rises by a share of itself, so coordinates on very different scales are all kept.
    """
    xp = namespace(matrices)
    scale = lift_factors(xp.eye(matrices.shape[-1], dtype=jnp.finfo(matrices.dtype).dtype))
    return matrices * scale.astype(matrices.dtype).reshape(*[1] * (matrices.ndim - 2), *scale.shape)


def lift_factors(identity: Array) -> Array:
    """What `lifted` multiplies each entry by, given the identity with or without a lane axis."""
    return 1 + _lift(identity) * identity


def _lift(matrices: Array) -> float:
    """The relative rise of the diagonal. Axis −2 has the matrices' size in either layout."""
    return (2 + matrices.shape[-2] ** 0.5) * float(jnp.finfo(matrices.dtype).eps)


def logdet_rounding(
    matrices: Inexact[Array, "*batch n n"], inverses: Inexact[Array, "*batch n n"]
) -> Float[Array, "*batch"]:
    """What `lifted` adds to log det(I + M), to first order, given the inverse of I + M."""
    diagonal, inverse_diagonal = (
        jnp.diagonal(x, axis1=-2, axis2=-1).real for x in (matrices, inverses)
    )
    return _lift(matrices) * (diagonal * inverse_diagonal).sum(-1)


def swamped(
    matrices: Inexact[Array, "*batch n n"], inverses: Inexact[Array, "*batch n n"]
) -> Bool[Array, "*batch"]:
    """Whether rounding error makes up much of I + M in some direction, given its inverse.

    That happens where M is huge in other directions, as with one very strong device. With Δ the
    lift of M's diagonal, the share is the largest eigenvalue of B = Δ^½(I + M)⁻¹Δ^½, and
    ‖B‖²/tr B estimates it.
    """
    lifts = _lift(matrices) * jnp.diagonal(matrices, axis1=-2, axis2=-1).real
    norm = (lifts[..., None, :] @ squared(inverses) @ lifts[..., None])[..., 0, 0]
    return norm > _MOST_ROUNDING * logdet_rounding(matrices, inverses)


def inverse_and_logdet(
    matrices: Inexact[Array, "*batch n n"], *, plus_identity: bool = False
) -> tuple[Inexact[Array, "*batch n n"], Float[Array, "*batch"]]:
    """M⁻¹ and log det M for Hermitian positive definite M. `plus_identity` puts I + M for M.

    A matrix that is not positive definite gives a log-determinant that is not finite.

    >>> inverse, logdet = inverse_and_logdet(jnp.eye(2), plus_identity=True)
    >>> float(inverse[0, 0]), round(float(logdet), 3)
    (0.5, 1.386)
    """
    return _inverse_and_logdet(jnp.asarray(matrices), plus_identity)


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def _inverse_and_logdet(matrices: Array, plus_identity: bool) -> tuple[Array, Array]:
    hermitian = jnp.iscomplexobj(matrices)
    # `invert` takes a Hermitian matrix as one real one, Re + Im.
    packed = matrices.real + matrices.imag if hermitian else matrices
    kernel = on_lanes(
        functools.partial(invert_in_blocks, hermitian=hermitian, plus_identity=plus_identity)
    )
    inverse, logdet = kernel(packed.reshape(-1, *packed.shape[-2:]))
    inverse, logdet = inverse.reshape(packed.shape), logdet.reshape(packed.shape[:-2])
    if hermitian:
        inverse = jax.lax.complex(inverse + inverse.mT, inverse - inverse.mT) / 2
    return inverse, logdet


@_inverse_and_logdet.defjvp
@full_precision
def _inverse_and_logdet_jvp(
    plus_identity: bool, primals: tuple[Array], tangents: tuple[Array]
) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    inverse, logdet = _inverse_and_logdet(primals[0], plus_identity)
    change = tangents[0]
    return (inverse, logdet), (
        -inverse @ change @ inverse,
        (inverse.conj() * change).real.sum((-2, -1)),
    )


def inverse_cholesky(
    matrix: Inexact[Array, "*batch n n"], floor: Float[Array, " n"]
) -> Inexact[Array, "*batch n n"]:
    """Lower triangular W with W·M·Wᴴ = I, for Hermitian semidefinite M.

    A coordinate whose pivot is at most its `floor` depends on the earlier ones, and gets a zero
    row. Unlike an eigendecomposition, this has a derivative at repeated eigenvalues.
    """
    if isinstance(matrix, np.ndarray) and isinstance(floor, np.ndarray):
        return host.inverse_cholesky(matrix, floor)
    if matrix.ndim > 2:
        return jax.vmap(inverse_cholesky, (0, None))(matrix, floor)
    size, floor = len(matrix), jnp.asarray(floor)
    index = jnp.arange(size)

    def eliminate(rows: Array, k: Array) -> tuple[Array, Array]:
        # Row k is picked by a mask, because the gradient of `rows[k]` would be a scatter.
        row = jnp.where((index == k)[:, None], rows, 0).sum(0)
        pivot = jnp.where(index == k, row[:size].real, 0).sum()
        row *= safe_rsqrt(jnp.where(pivot <= floor[k], 0, pivot))
        below = jnp.where(index > k, row[:size].conj(), 0)
        return rows - below[:, None] * row[None], row[size:]

    # Row operations that turn [M, I] into [Lᴴ, L⁻¹], one row a step.
    start = jnp.concatenate([matrix, jnp.eye(size, dtype=matrix.dtype)], axis=1)
    return jax.lax.scan(eliminate, start, index)[1]


def column_basis(tall: Inexact[Array, "m n"]) -> Inexact[Array, "n m"]:
    """Qᴴ of a QR factorisation: ‖QᴴAx‖ = ‖Ax‖ for every x, whatever the rank of A."""
    # Q does not depend on a column's scale. Normalising keeps a weak column above the pivot floor.
    scales = jax.lax.stop_gradient(jnp.maximum(jnp.abs(tall.real), jnp.abs(tall.imag)).max(0))
    tall = tall / jnp.where(scales > 0, scales, 1).astype(tall.dtype)[None]
    gram = lifted(adjoint(tall) @ tall)
    floor = jnp.full(len(gram), jnp.finfo(gram.dtype).eps ** 2)
    return inverse_cholesky(gram, floor) @ adjoint(tall)


def compressed(matrix: Inexact[Array, "m n"]) -> Inexact[Array, "min(m,n) n"]:
    """R of a QR factorisation of a tall matrix, which has the same Gram matrix. Others stay."""
    return column_basis(matrix) @ matrix if matrix.shape[0] > matrix.shape[1] else matrix


def congruences(
    matrix: Inexact[Array, "m n"], kernels: Inexact[Array, "count n n"]
) -> Inexact[Array, "count m m"]:
    """A·C_j·Aᴴ for each Hermitian C_j, as two large products and not 2·count small ones."""
    return (kernels @ adjoint(matrix)).conj().mT @ adjoint(matrix)


def block_congruences(
    blocks: Sequence[Inexact[Array, "_ _"]], kernels: Inexact[Array, "count n n"]
) -> Inexact[Array, "count m m"]:
    """`congruences` for a block-diagonal A, at a cost that falls with the number of blocks."""
    xp, ends = namespace(kernels, *blocks), np.cumsum([block.shape[1] for block in blocks])[:-1]

    def from_the_left(matrices: Array) -> Array:
        rows = zip(blocks, xp.split(matrices, ends, axis=1), strict=True)
        return xp.concatenate([block[None] @ own for block, own in rows], axis=1)

    return from_the_left(adjoint(from_the_left(kernels)))


def square_roots(
    matrix: Inexact[Array, "n n"], floor: Float[Array, " n"]
) -> tuple[Inexact[Array, "n n"], Inexact[Array, "n n"]]:
    """M^½, and M^−½ on its range, with the `floor` of `inverse_cholesky`.

    Each is a Cholesky factor, made Hermitian by the unitary factor of its polar decomposition.
    That factor stays unitary under rounding, so a coordinate on a far smaller scale than the others
    is not lost.
    """
    matrix = lifted(matrix)
    inverse = inverse_cholesky(matrix, floor)
    factor = matrix @ adjoint(inverse)
    if isinstance(factor, np.ndarray):
        left, _, right = np.linalg.svd(factor)
        rotation = left @ right
    else:
        rotation = _nearest_unitary(factor)
    return factor @ adjoint(rotation), rotation @ inverse


@jax.custom_batching.sequential_vmap
def _svd(matrix: Array) -> tuple[Array, Array, Array]:
    left, values, right = jnp.linalg.svd(matrix, full_matrices=False)
    return left, values, right


@jax.custom_jvp
def _nearest_unitary(matrix: Array) -> Array:
    """The unitary factor of the polar decomposition."""
    left, _, right = _svd(matrix)
    return left @ right


@_nearest_unitary.defjvp
@full_precision
def _nearest_unitary_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    """Unlike the singular vectors, their product has a derivative at repeated singular values."""
    left, values, right = _svd(primals[0])
    change, sums = adjoint(left) @ tangents[0] @ adjoint(right), values[:, None] + values[None]
    weights = jnp.where(sums > jnp.finfo(sums.dtype).eps * values[0], safe_rsqrt(sums) ** 2, 0)
    return left @ right, left @ ((change - adjoint(change)) * weights.astype(left.dtype)) @ right
