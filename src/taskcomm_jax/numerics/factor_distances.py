"""The Bhattacharyya distances of Gaussians in a factor model, after a linear channel.

`factor_model.py` finds coordinates in which Gaussian j is about N(μ_j, I + F_jᵀF_j), where F_j has
few rows. Observed as y = Gz + n, with standard noise, the distances depend on G only through the
information matrix K = Gᵀ(I + GGᵀ)⁻¹G. With E = [F_i; F_j]/√2 and d = μ_j − μ_i,

    B_ij = dᵀ(K − KEᵀM⁻¹EK)d/8 + log det M/2 − Σ_{k = i, j} log det(I + F_kKF_kᵀ)/4,

for M = I + EKEᵀ. Gaussian i's block of M is eliminated once for all its pairs. That leaves each
pair to invert one Schur complement, with a row for each factor.

The gradient is written by hand: like `jax.vjp`, each stage returns its result and its backward
pass. In those, `d_x` is the gradient with respect to `x`.

Layout: lanes last, and pairs as in `pairing.py`.
"""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from taskcomm_jax.numerics.host import namespace
from taskcomm_jax.numerics.inversion import invert_in_blocks
from taskcomm_jax.numerics.linalg import lift_factors
from taskcomm_jax.numerics.pairing import Pairing, sum_as_first
from taskcomm_jax.numerics.sums import compute_once, lanes_first, materialise, matmul, transposed

Pairs = Float[Array, "count steps lanes"]
Rows = Float[Array, "count 1+steps rank+1 n #lanes"]


def pair_rows(
    means: Float[Array, "count n"], factors: Float[Array, "count rank n"], pairing: Pairing
) -> Float[Array, "count 1+steps rank+1 n"]:
    """Each Gaussian's own rows [F_i/√2; μ_i], and then those of its pairs, [F_j/√2; μ_j − μ_i]."""
    xp = namespace(means)
    own = xp.concatenate([factors * 0.5**0.5, means[:, None]], axis=1)
    first = xp.concatenate([xp.zeros_like(factors), means[:, None]], axis=1)
    return xp.concatenate([own[:, None], pairing.of_partner(own) - first[:, None]], axis=1)


def distances(
    rows: Rows,
    pairing: Pairing,
    gain: Float[Array, "n m lanes"],
    shrinkage: Float[Array, "n n lanes"] | None = None,
) -> tuple[Pairs, Callable[[Pairs], Float[Array, "n m lanes"]]]:
    """B from `pair_rows` and Gᵀ, and the map from a gradient in B to the gradient in Gᵀ.

    Each lane may have a diagonal covariance S of its own in place of I. Then `gain` is √S·Gᵀ, and
    `shrinkage` holds 1/√(S_aa·S_bb). Scaling K by it costs less than scaling all the rows.
    """
    count, _, width, size, _ = rows.shape
    lanes = gain.shape[-1]
    own = rows[:, 0].reshape(count * width, size, -1)
    every = rows.reshape(count, -1, size, rows.shape[-1])
    information, to_gain = _information(gain)
    if shrinkage is not None:
        information = compute_once(information * shrinkage)
    projected = transposed(matmul(own, information).reshape(count, width, size, lanes))
    grams = matmul(every, projected).reshape(count, -1, width, width, lanes)
    result, to_grams = _from_grams(grams, pairing)

    def backward(d_distances: Pairs) -> Array:
        grad = materialise(to_grams(d_distances)).reshape(count, -1, width, lanes)
        grad = materialise(transposed(matmul(transposed(every), grad)))
        grad = matmul(transposed(own), grad.reshape(-1, size, lanes))
        grad += transposed(grad)
        return to_gain(compute_once(grad if shrinkage is None else grad * shrinkage))

    return result, backward


def _information(gain: Array) -> tuple[Array, Callable[[Array], Array]]:
    """K from Gᵀ, by inverting the smaller of I + GᵀG and I + GGᵀ.

    The backward pass expects twice the symmetric gradient in K, and returns the gradient in Gᵀ.
    """
    size, rows, _ = gain.shape
    if rows >= size:
        # The products stay batch first from one to the next. A transpose on the right is made
        # beforehand, since a CPU takes ten times as long for a batched product that has one.
        batched = lanes_first(gain)
        gram = jnp.moveaxis(batched @ compute_once(batched.mT), 0, -1)
        inverse = _inverse_plus_identity(gram)
        information = jnp.eye(size, dtype=gain.dtype)[..., None] - inverse
        inverse = lanes_first(inverse)

        def through_inverse(grad: Array) -> Array:
            grad = inverse @ (lanes_first(grad) @ (inverse @ batched))
            return compute_once(jnp.moveaxis(grad, 0, -1))

        return information, through_inverse
    filters = matmul(gain, _inverse_plus_identity(matmul(transposed(gain), gain)))

    def backward(grad: Array) -> Array:
        grad_filters = matmul(grad, filters)
        return grad_filters - matmul(gain, matmul(transposed(filters), grad_filters))

    return matmul(filters, transposed(gain)), backward


def _inverse_plus_identity(gram: Array) -> Array:
    """(I + M)⁻¹, with M lifted as by `linalg.lifted`."""
    gram = gram * lift_factors(jnp.eye(len(gram), dtype=gram.dtype)[..., None])
    return invert_in_blocks(gram[None], hermitian=False, plus_identity=True, hot=True)[0][0]


def _from_grams(grams: Array, pairing: Pairing) -> tuple[Pairs, Callable[[Pairs], Array]]:
    """B from the Gram matrices R·K·R_iᵀ, for each block R of `pair_rows` and i's own block R_i.

    `grams` is (count, 1 + steps, rank + 1, rank + 1, lanes). The last row and column of each
    matrix belong to the mean, and the others to the factors.
    """
    rank, of_partner, sum_as_second = grams.shape[2] - 1, pairing.of_partner, pairing.sum_as_second
    last = (np.arange(rank + 1) == rank).astype(grams.dtype)
    row, column = last[None, None, :, None, None], last[None, None, None, :, None]
    own, cross, with_mean = grams[:, 0], grams[:, 1:, :, :rank], grams[:, 1:, :, rank:]

    # The rows hold F/√2, so these invert I + F_iKF_iᵀ/2, for the pairs, and I + F_iKF_iᵀ.
    spreads = own[:, :rank, :rank]
    (halves, wholes), (half_logdets, logdets) = _small_inverses(jnp.stack([spreads, 2 * spreads]))
    solved = matmul(cross, halves[:, None])
    # The Gram matrix of [F_j/√2; μ_j − μ_i] follows from j's own by shifting the mean's row and
    # column. Eliminating i's factors from it leaves the Schur complement.
    schur = of_partner(own) - with_mean * column - transposed(with_mean) * row
    schur -= own[:, None, rank:, rank:] * (row * column) + matmul(solved, transposed(cross))
    inverses, pair_logdets = _small_inverses(schur[:, :, :rank, :rank])
    solutions = matmul(inverses, schur[:, :, :rank, rank:])
    gaps = jnp.concatenate([-solutions, jnp.ones_like(solutions[:, :, :1])], axis=2)
    squares = matmul(schur[:, :, rank:], gaps)[:, :, 0, 0]
    result = squares / 8 + (pair_logdets + half_logdets[:, None]) / 2
    result -= (logdets[:, None] + of_partner(logdets)) / 4

    def backward(d_distances: Pairs) -> Array:
        d_schur = _bordered(inverses) / 2 + gaps * transposed(gaps) / 8
        d_schur = compute_once(d_distances[:, :, None, None] * d_schur)
        # A last column picks the mean's from `d_schur`, which is quicker than joining it on after.
        widened = jnp.pad(solved, [(0, 0)] * 3 + [(0, 1), (0, 0)]) + row * column
        d_pairs = matmul(d_schur, compute_once(-2 * widened))
        first, second = (side(d_distances)[:, None, None] for side in (sum_as_first, sum_as_second))
        d_spreads = sum_as_first(matmul(transposed(solved), d_pairs[:, :, :, :rank])) / -2
        d_spreads += (first * halves - (first + second) * wholes) / 2
        d_own = sum_as_second(d_schur) + _bordered(d_spreads) - first / 8 * (row * column)[0]
        return jnp.concatenate([materialise(d_own[:, None]), materialise(d_pairs)], axis=1)

    return result, backward


def _small_inverses(matrices: Array) -> tuple[Array, Array]:
    """(I + M)⁻¹ and log det(I + M), along any leading axes."""
    flat = matrices.reshape(-1, *matrices.shape[-3:])
    inverses, logdets = invert_in_blocks(flat, hermitian=False, plus_identity=True, hot=True)
    return inverses.reshape(matrices.shape), logdets.reshape(*matrices.shape[:-3], -1)


def _bordered(matrices: Array) -> Array:
    """Append a row and a column of zeros, in the place of the mean's."""
    return jnp.pad(matrices, [(0, 0)] * (matrices.ndim - 3) + [(0, 1), (0, 1), (0, 0)])
