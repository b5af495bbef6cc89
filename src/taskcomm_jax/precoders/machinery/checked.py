"""Running any precoder, a user's too, and checking what it returns against the system's rules."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int, PRNGKeyArray

from taskcomm_jax.errors import InputError
from taskcomm_jax.precoders.machinery.solution import Solution
from taskcomm_jax.system.link import Link
from taskcomm_jax.system.stats import Stats
from taskcomm_jax.system.transmission import Channel, Precoder, check_precoder, transmit_power

# These statuses follow the solvers' own, which end at 3. Stored results rely on the numbers.
NOT_FINITE, OVER_BUDGET, FOREIGN_FEATURES = 4, 5, 6
# A solver that spends its whole budget may exceed it by this share through rounding.
_BUDGET_TOLERANCE = 1e-3


def solve_checked(
    precoder: Callable[..., Any], key: PRNGKeyArray, stats: Stats, link: Link, channel: Channel
) -> Solution:
    """The precoder's solution for one channel. One that breaks a rule fails, and is zero."""
    solution = as_solution(precoder(key, stats, link, channel))
    if stats.real and jnp.iscomplexobj(solution.precoder):
        raise InputError("A real-valued link needs a real precoder.")
    matrix = solution.precoder.astype(stats.covariance.dtype)
    check_precoder(matrix, stats, link)
    status = jnp.where(
        solution.failed, solution.status, _broken_rule(matrix, stats, link, solution.status)
    )
    solution = solution._replace(status=status)
    return solution._replace(precoder=jnp.where(solution.failed, 0, matrix))


def as_solution(returned: Any) -> Solution:
    """What a precoder returned, which may be a bare matrix."""
    matrix = getattr(returned, "precoder", returned)
    if not isinstance(matrix, jax.Array | np.ndarray):
        raise InputError(
            f"A precoder must return a Solution or a matrix, not {type(matrix).__name__}."
        )
    counts = (jnp.asarray(getattr(returned, name, 0), jnp.int32) for name in ("steps", "status"))
    objective = getattr(returned, "objective", jnp.nan)
    return Solution(jnp.asarray(matrix), jnp.asarray(objective), *counts)


def _broken_rule(precoder: Precoder, stats: Stats, link: Link, status: Array) -> Int[Array, ""]:
    """The status of the gravest rule that a precoder breaks, or else `status`."""
    devices = np.arange(len(link.tx))
    row_owners = np.repeat(devices, link.slots * np.array(link.tx))
    # A widely linear precoder has every device's columns twice.
    column_owners = np.resize(np.repeat(devices, stats.widths), precoder.shape[1])
    foreign = jnp.any((row_owners[:, None] != column_owners[None]) & (precoder != 0))
    affordable = transmit_power(precoder, stats, link) <= (1 + _BUDGET_TOLERANCE) * link.budgets
    status = jnp.where(affordable.all(), status, OVER_BUDGET)
    status = jnp.where(foreign, FOREIGN_FEATURES, status)
    return jnp.where(jnp.isfinite(precoder).all(), status, NOT_FINITE)
