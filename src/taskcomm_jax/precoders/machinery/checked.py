"""Running any precoder, a user's too, under the system's rules; and why a draw fails."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int, PRNGKeyArray

from taskcomm_jax.data.precision import float64_advice
from taskcomm_jax.errors import InputError
from taskcomm_jax.precoders.machinery.solution import Solution
from taskcomm_jax.precoders.machinery.whitening import block_mask
from taskcomm_jax.system.link import Link
from taskcomm_jax.system.stats import Stats
from taskcomm_jax.system.transmission import Channel, Precoder, check_precoder, transmit_power

# Stored results rely on these numbers. Those up to 3 are the solvers' own `Status`.
FIRST_FAILURE, BREAKDOWN, NOT_FINITE, OVER_BUDGET, FOREIGN_FEATURES = 2, 3, 4, 5, 6
_CAUSES = {
    FIRST_FAILURE: "bad input",
    BREAKDOWN: "the solver broke down",
    NOT_FINITE: "not finite",
    OVER_BUDGET: "over the power budget",
    FOREIGN_FEATURES: "a device sent another's features",
}
# A solver that spends its whole budget may exceed it by this share through rounding.
_BUDGET_TOLERANCE = 1e-3


def solve_checked(
    precoder: Callable[..., Any], key: PRNGKeyArray, stats: Stats, link: Link, channel: Channel
) -> Solution:
    """The precoder's solution for one channel. One that breaks a rule fails, and is zero."""
    return held_to_rules(
        checked_form(precoder(key, stats, link, channel), stats, link), stats, link
    )


def checked_form(returned: Any, stats: Stats, link: Link) -> Solution:
    """What a precoder returned, in the statistics' precision. A wrong shape or type is refused."""
    solution = as_solution(returned)
    if stats.real and jnp.iscomplexobj(solution.precoder):
        raise InputError("A real-valued link needs a real precoder.")
    matrix = solution.precoder.astype(stats.covariance.dtype)
    check_precoder(matrix, stats, link)
    return solution._replace(precoder=matrix)


def held_to_rules(solution: Solution, stats: Stats, link: Link) -> Solution:
    """The solution, unless it breaks a rule of the system. Then it fails, and is zero."""
    matrix = solution.precoder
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
    own = block_mask(stats, link)
    # A widely linear precoder has every device's columns twice.
    foreign = jnp.any(~np.tile(own, precoder.shape[1] // own.shape[1]) & (precoder != 0))
    affordable = transmit_power(precoder, stats, link) <= (1 + _BUDGET_TOLERANCE) * link.budgets
    status = jnp.where(affordable.all(), status, OVER_BUDGET)
    status = jnp.where(foreign, FOREIGN_FEATURES, status)
    return jnp.where(jnp.isfinite(precoder).all(), status, NOT_FINITE)


def failure_warning(
    status: np.ndarray, consequence: str, *, x64: bool, built_in: bool, linear: bool = True
) -> str:
    """How many of these draws failed and why, or nothing if none did.

    Built-in precoders exceed a budget only through rounding; a user's may simply spend too much.
    """
    codes, counts = np.unique(status[status >= FIRST_FAILURE], return_counts=True)
    if not len(codes):
        return ""
    causes = "; ".join(_CAUSES.get(int(code), f"status {code}") for code in codes)
    text = f"{counts.sum()} of {len(status)} draws failed ({causes}), and {consequence}."
    if OVER_BUDGET in codes and not built_in:
        text += (
            " The budget is tr(V_k Σ V_kᴴ) ≤ T·P_k, with the training features' covariance Σ, and "
            "not ‖V_k‖² ≤ P_k. Scale each device's block until tc.transmit_power(precoder, stats, "
            "link) is at most link.budgets. `equal_power` does not excuse it."
        )
    if NOT_FINITE in codes and not linear:
        text += (
            " Look for NaN or infinity in the plan, the signals and the scores, and for negative "
            "labels. A division by a power of zero is a common cause."
        )
    from_rounding = [BREAKDOWN, NOT_FINITE, OVER_BUDGET] if built_in else [BREAKDOWN, NOT_FINITE]
    if linear and not x64 and np.isin(codes, from_rounding).any():
        text += (
            " float32 can be the cause, as when one device arrives far above the rest: "
            f"{float64_advice()}."
        )
    return text
