"""Several covariances as one that they share, plus a few factors of each one's own."""

import numpy as np
from jaxtyping import Array, Float

from taskcomm_jax.numerics.host import namespace, repeat
from taskcomm_jax.numerics.linalg import inverse_cholesky

_EM_STEPS = 15


def fit_factor_model(
    covariances: Float[Array, "count n n"], weights: Float[Array, " count"], rank: int
) -> tuple[Float[Array, "n n"], Float[Array, "n n"], Float[Array, "count rank n"]]:
    """L, L⁻¹ and each F_j, for which the positive definite C_j ≈ L(I + F_jᵀF_j)Lᵀ.

    This is factor analysis by parameter-expanded EM. Unlike eigenvectors it needs no LAPACK, and
    has a derivative everywhere. It keeps Σ_j w_j·C_j exactly, for weights that sum to 1.
    """
    xp, (count, size, _), dtype = namespace(covariances), covariances.shape, covariances.dtype
    pooled = xp.tensordot(weights, covariances, 1)

    def em_step(model: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        _, inverse, factors = model
        filters = (factors.reshape(-1, size) @ inverse.T @ inverse).reshape(factors.shape)
        projected = filters @ covariances
        moments = xp.eye(rank, dtype=dtype)[None] + (factors + projected) @ filters.mT
        factors = inverse_cholesky(moments, xp.zeros(rank, dtype)) @ projected
        weighted = (weights[:, None, None] * factors).reshape(-1, size)
        return with_inverse(pooled - weighted.T @ factors.reshape(-1, size), factors)

    def with_inverse(shared: Array, factors: Array) -> tuple[Array, Array, Array]:
        return shared, inverse_cholesky(shared, xp.zeros(size, dtype)), factors

    # EM needs only a start that is not orthogonal to the true factors, so a fixed random one does.
    generic = np.random.default_rng(0).normal(size=(count, rank, size)).astype(dtype)
    start = generic * xp.sqrt(xp.diagonal(pooled) / size)[None, None]
    shared, inverse, factors = repeat(em_step, with_inverse(pooled, start), _EM_STEPS)
    return shared @ inverse.T, inverse, factors @ inverse.T
