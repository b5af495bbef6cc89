"""95% intervals over draws, and the rule that stops a point early."""

import math

import numpy as np

_NORMAL = 1.959963984540054
_FIRST_CHECK = 128
_CHECK_STEP = 64
# An event of probability p shows in 3/p draws 95 times in 100, and shifts accuracy by up to p.
RULE_OF_THREE = 3


def _deviations(values: np.ndarray, groups: np.ndarray | None) -> np.ndarray:
    """What each independent draw, or else each group, adds to the sum beyond the mean."""
    deviations = values.astype(np.float64) - values.mean(dtype=np.float64)
    if groups is None or groups[0] < 0:
        return deviations
    return np.bincount(groups, deviations)[np.bincount(groups) > 0]


def error_and_freedom(values: np.ndarray, groups: np.ndarray | None = None) -> tuple[float, int]:
    """The standard error of the mean, and its degrees of freedom. One group says nothing."""
    deviations = _deviations(values, groups)
    if (count := len(deviations)) < 2:
        return math.inf, 1
    return math.sqrt(deviations @ deviations * count / (count - 1)) / len(values), count - 1


def student(freedom: float) -> float:
    """The standard errors on each side of a 95% interval."""
    from scipy.special import stdtrit

    return float(stdtrit(freedom, 0.975))


def mean_and_interval(
    values: np.ndarray, groups: np.ndarray | None = None, *, tails: bool = True
) -> tuple[float, float, float]:
    """The mean, and the ends of its 95% interval: Student's, widened for a long tail.

    If a few draws are much worse than the rest, the spread itself is uncertain. The limit on their
    side is then that of a score interval whose variance grows with the skew, which for rare events
    is Wilson's interval. Values that are not finite give no interval.
    """
    if not len(values) or not np.isfinite(values).all():
        with np.errstate(invalid="ignore"):
            return float(values.mean()) if len(values) else math.nan, math.nan, math.nan
    mean, (error, freedom) = float(values.mean(dtype=np.float64)), error_and_freedom(values, groups)
    below = above = student(freedom)
    if tails and 0 < error < math.inf:
        shares = _deviations(values, groups) / (error * len(values))
        shift = _NORMAL**2 / 2 * float(shares**2 @ shares)
        below = max(below, math.hypot(_NORMAL, shift) - shift)
        above = max(above, math.hypot(_NORMAL, shift) + shift)
    return mean, mean - below * error, mean + above * error


def share_and_interval(events: np.ndarray, groups: np.ndarray) -> tuple[float, float, float]:
    """How often something happened, with Clopper and Pearson's interval: never of width zero.

    Grouped draws count as the independent ones that would give their spread (Korn and Graubard).
    """
    from scipy.special import betaincinv

    share, count = float(events.mean()), float(len(events))
    if groups[0] >= 0:
        error, freedom = error_and_freedom(events, groups)
        if math.isinf(error):
            return share, 0.0, 1.0
        worth = freedom + 1.0
        if error > 1e-12:
            worth = share * (1 - share) * (student(count - 1) / student(freedom) / error) ** 2
        count = count if freedom + 1 == count else min(count, worth)
    hits, misses = share * count, (1 - share) * count
    low = betaincinv(hits, misses + 1, 0.025) if hits else 0.0
    high = betaincinv(hits + 1, misses, 0.975) if misses else 1.0
    return share, float(low), float(high)


def stopping_count(
    draws: np.ndarray, margin: float | None, checked: int = 0, least: int = 0
) -> int | None:
    """The first check past `checked` draws at which accuracy is known to ±`margin`, if any.

    Checks fall on fixed counts, about an eighth apart, so that where a point stops does not
    depend on the block size or on interruptions. None comes before `least` or 3/margin draws.
    """
    count = _FIRST_CHECK
    while margin is not None and count <= len(draws):
        if count > checked and count >= max(least, RULE_OF_THREE / margin):
            mean, low, high = mean_and_interval(draws["accuracy"][:count], draws["group"][:count])
            if max(mean - low, high - mean) <= margin:
                return count
        count += _CHECK_STEP * max(1, count // (8 * _CHECK_STEP))
    return None
