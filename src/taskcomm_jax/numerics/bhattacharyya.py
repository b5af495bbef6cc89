"""Bhattacharyya distances between all pairs of Gaussians.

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
    # Each Gaussian meets itself and the next half of the others, round a circle.
    one, offsets = np.indices((count, count // 2 + 1), np.int32).reshape(2, -1)
    lanes = min(_PAIRS_PER_GROUP, -(-len(one) // 16) * 16)
    groups = [
        np.pad(x, (0, -len(x) % lanes)).reshape(-1, lanes) for x in (one, (one + offsets) % count)
    ]

    def group(pairs: list[Array]) -> tuple[Array, Array]:
        first, second = (jax.nn.one_hot(x, count, dtype=means.dtype, axis=0) for x in pairs)
        pooled = spreads.reshape(count, -1).T @ ((first + second) / 2)
        return _mahalanobis_and_logdet(
            pooled.reshape(size, size, lanes), means.T @ (first - second)
        )

    fits = groups[0].size * size**2 <= _MOST_STORED_ENTRIES
    terms = jax.lax.map(group if fits else jax.checkpoint(group), groups)
    squares, logdets = (x.ravel()[: len(one)].reshape(count, -1) for x in terms)
    own = logdets[:, 0]
    return _symmetric(squares / 8 + logdets / 2) - (own[:, None] + own[None]) / 4


def _symmetric(circular: Float[Array, "count ahead"]) -> Float[Array, "count count"]:
    """The matrix with entry (i, s) at (i, i + s) and its mirror. Indexing is slow to transpose."""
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
    """Written out, because the derivative of an inverse would cost two products a pair."""
    values, inverses, solutions = in_blocks(_solve_pairs, 1)(*primals)

    def along(gradient: Array) -> Array:
        return (gradient * tangents[0]).sum((0, 1))

    return values, (
        2 * total(solutions * tangents[1]) - along(solutions[:, None] * solutions[None]),
        along(inverses),
    )


def _solve_pairs(matrices: Array, gaps: Array) -> tuple[tuple[Array, Array], Array, Array]:
    inverted = invert_in_blocks(matrices[None], hermitian=False, plus_identity=True)
    inverses, logdets = (x[0] for x in inverted)
    solutions = compute_once(fused_sum(lambda i: inverses[i] * gaps[i][None], len(gaps)))
    return (total(solutions * gaps), logdets), inverses, solutions
