"""Why a draw fails. The solvers' own statuses end at 3."""

import numpy as np

FIRST_FAILURE = 2
BREAKDOWN, NOT_FINITE, OVER_BUDGET, FOREIGN_FEATURES = 3, 4, 5, 6
_CAUSES = {
    2: "bad input",
    BREAKDOWN: "the solver broke down",
    NOT_FINITE: "not finite",
    OVER_BUDGET: "over the power budget",
    FOREIGN_FEATURES: "a device sent another's features",
}


def failure_warning(status: np.ndarray, consequence: str, *, x64: bool, ours: bool) -> str:
    """How many of these draws failed and why, or nothing if none did.

    Our own precoders exceed a budget only through rounding; a user's may simply spend too much.
    """
    codes, counts = np.unique(status[status >= FIRST_FAILURE], return_counts=True)
    if not len(codes):
        return ""
    causes = "; ".join(_CAUSES.get(int(code), f"status {code}") for code in codes)
    text = f"{counts.sum()} of {len(status)} draws failed ({causes}), and {consequence}."
    if OVER_BUDGET in codes and not ours:
        text += (
            " The budget is tr(V_k Σ V_kᴴ) ≤ T·P_k, with the training features' covariance Σ, and "
            "not ‖V_k‖² ≤ P_k. Scale each device's block until tc.transmit_power(precoder, stats, "
            "link) is at most link.budgets. equal_power does not excuse it."
        )
    if not x64 and np.isin(codes, [BREAKDOWN, NOT_FINITE, *[OVER_BUDGET] * ours]).any():
        text += (
            " float32 can be the cause, as when one device arrives far above the rest: "
            "use --x64, or jax.enable_x64(True)."
        )
    return text
