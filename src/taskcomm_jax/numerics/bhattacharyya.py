"""Bhattacharyya distances between all pairs of Gaussians, with one full inverse for each pair.

For means that differ by d, and S = (S_i + S_j)/2,

    B_ij = dᵀS⁻¹d/8 + log det S/2 − (log det S_i + log det S_j)/4.

Layout: (n, n, pairs). The pairs are the lanes of `invert`, a cache-sized group at a time.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from taskcomm_jax.numerics.batching import in_blocks
from taskcomm_jax.numerics.inversion import invert_in_blocks
from taskcomm_jax.numerics.sums import compute_once, fused_sum, total

_PAIRS_PER_GROUP = 64
_MOST_STORED_ENTRIES = 2**24


def distances(
    means: Float[Array, "count n"], spreads: Float[Array, "count n n"]
) -> Float[Array, "count count"]:
    """B_ij = −log ∫√(f_i·f_j) for f_j = N(means_j, I + spreads_j)."""
    count, size = means.shape
    # Gaussian i is paired with i to i + count/2, modulo count, which covers every unordered pair.
    # Its pair with itself gives log det S_i.
    one, offsets = np.indices((count, count // 2 + 1), np.int32).reshape(2, -1)
    lanes = min(_PAIRS_PER_GROUP, -(-len(one) // 16) * 16)
    groups = [
        np.pad(x, (0, -len(x) % lanes)).reshape(-1, lanes) for x in (one, (one + offsets) % count)
    ]

    def group(pairs: list[Array]) -> tuple[Array, Array]:
        # Products with one-hot matrices pick the pairs, so that the gradient has no scatter.
        first, second = (jax.nn.one_hot(x, count, dtype=means.dtype, axis=0) for x in pairs)
        pooled = spreads.reshape(count, -1).T @ ((first + second) / 2)
        return _mahalanobis_and_logdet(
            pooled.reshape(size, size, lanes), means.T @ (first - second)
        )

    # A gradient keeps every pair's inverse. If those are too many, it recomputes them instead.
    fits = groups[0].size * size**2 <= _MOST_STORED_ENTRIES
    terms = jax.lax.map(group if fits else jax.checkpoint(group), groups)
    squares, logdets = (x.ravel()[: len(one)].reshape(count, -1) for x in terms)
    own = logdets[:, 0]
    return _symmetric(squares / 8 + logdets / 2) - (own[:, None] + own[None]) / 4


def _symmetric(circular: Float[Array, "count offsets"]) -> Float[Array, "count count"]:
    """The symmetric matrix that has entry (i, s) of `circular` at (i, i + s mod count).

    Padding the rows and reshaping shifts row i by i places. Indexing would do the same, but its
    gradient is a slow scatter. Entries that the transpose adds a second time are halved first.
    """
    count, offsets = circular.shape
    twice = 2 * np.arange(offsets) % count == 0
    halved = circular * np.where(twice, 0.5, 1).astype(circular.dtype)[None]
    padded = jnp.pad(halved, [(0, 0), (0, 2 * count + 1 - offsets)])
    skewed = padded.ravel()[:-count].reshape(count, 2, count)
    half = skewed[:, 0] + skewed[:, 1]
    return half + half.T


@jax.custom_jvp
def _mahalanobis_and_logdet(matrices: Array, gaps: Array) -> tuple[Array, Array]:
    """dᵀ(I + M)⁻¹d and log det(I + M)."""
    return in_blocks(_solve_pairs, 1)(matrices, gaps)[0]


@_mahalanobis_and_logdet.defjvp
def _mahalanobis_and_logdet_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple:
    """The closed form. Differentiating the inverse would cost two matrix products a pair."""
    values, inverses, solutions = in_blocks(_solve_pairs, 1)(*primals)

    def along(gradient: Array) -> Array:
        return (gradient * tangents[0]).sum((0, 1))

    return values, (
        2 * total(solutions * tangents[1]) - along(solutions[:, None] * solutions[None]),
        along(inverses),
    )


def _solve_pairs(matrices: Array, gaps: Array) -> tuple[tuple[Array, Array], Array, Array]:
    """The two values of `_mahalanobis_and_logdet`, then (I + M)⁻¹ and (I + M)⁻¹d."""
    inverted = invert_in_blocks(matrices[None], hermitian=False, plus_identity=True, hot=True)
    inverses, logdets = (x[0] for x in inverted)
    solutions = compute_once(fused_sum(lambda i: inverses[i] * gaps[i][None], len(gaps)))
    return (total(solutions * gaps), logdets), inverses, solutions
