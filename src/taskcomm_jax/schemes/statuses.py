"""Why a draw fails, in words for a warning."""

import numpy as np

from taskcomm_jax.precoders.machinery.checked import FOREIGN_FEATURES, NOT_FINITE, OVER_BUDGET

FIRST_FAILURE, BREAKDOWN = 2, 3
_CAUSES = {
    2: "bad input",
    BREAKDOWN: "the solver broke down",
    NOT_FINITE: "not finite",
    OVER_BUDGET: "over the power budget",
    FOREIGN_FEATURES: "a device sent another's features",
}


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
            "use `jax.enable_x64(True)`."
        )
    return text
