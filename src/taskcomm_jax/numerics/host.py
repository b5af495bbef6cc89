"""Running the same formulas in NumPy, where their inputs are known before anything is compiled.

What depends on the features' statistics alone is needed once in a sweep. NumPy and LAPACK have it
sooner than XLA has compiled it, and at any size. Under a user's `jit` or `grad` it must still be
JAX. So such functions are written once, on the array namespace `xp` of their arguments.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

State = TypeVar("State")


def namespace(*values: Any) -> Any:
    """`numpy` if all are NumPy's arrays or Python's numbers, and otherwise `jax.numpy`."""
    on_host = all(isinstance(x, np.ndarray | np.generic | int | float) for x in values)
    return np if on_host else jnp


def repeat(step: Callable[[State], State], state: State, times: int) -> State:
    """Apply `step` so many times: in a loop of Python's on the host, and else in one of JAX's."""
    if namespace(*jax.tree.leaves(state)) is jnp:
        return jax.lax.scan(lambda state, _: (step(state), None), state, length=times)[0]
    for _ in range(times):
        state = step(state)
    return state


def inverse_cholesky(matrices: np.ndarray, floors: np.ndarray) -> np.ndarray:
    """`linalg.inverse_cholesky` by LAPACK. It works in float64, and returns the input's type."""
    wide = matrices.astype(np.promote_types(matrices.dtype, np.float64))
    try:
        factors = np.linalg.cholesky(wide)
        if (np.diagonal(factors, axis1=-2, axis2=-1).real ** 2 > floors).all():
            return np.tril(np.linalg.inv(factors)).astype(matrices.dtype)
    except np.linalg.LinAlgError:
        pass
    floors, inverses = np.broadcast_to(floors, wide.shape[:-1]), np.zeros_like(matrices)
    for index in np.ndindex(wide.shape[:-2]):
        inverses[index] = _without_dependent_rows(wide[index], floors[index])
    return inverses


def _without_dependent_rows(matrix: np.ndarray, floor: np.ndarray) -> np.ndarray:
    """LAPACK's Cholesky cannot skip a pivot, so this one goes column by column."""
    if not np.isfinite(matrix).all():
        return np.full_like(matrix, np.nan)
    factor = np.zeros_like(matrix)
    for k in range(len(matrix)):
        column = matrix[k:, k] - factor[k:, :k] @ factor[k, :k].conj()
        if column[0].real > max(floor[k], 0):
            factor[k:, k] = column / np.sqrt(column[0].real)
    kept = np.ix_(*2 * [np.diagonal(factor) != 0])
    inverse = np.zeros_like(matrix)
    inverse[kept] = np.tril(np.linalg.inv(factor[kept]))
    return inverse
