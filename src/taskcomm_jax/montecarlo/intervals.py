"""95% intervals over draws, and the rule that stops a point early."""

import math

import numpy as np

_FIRST_CHECK = 128
_CHECK_STEP = 64
# An event of probability p shows in 3/p draws 95 times in 100, and shifts accuracy by up to p.
_RULE_OF_THREE = 3


def error_and_freedom(values: np.ndarray, groups: np.ndarray | None = None) -> tuple[float, int]:
    """The standard error of the mean, and its degrees of freedom.

    Draws of one group count as one, by its weight. A single group says nothing about the spread.
    """
    deviations = values - values.mean(dtype=np.float64)
    if groups is not None and groups[0] >= 0:
        deviations = np.bincount(groups, deviations)[np.bincount(groups) > 0]
    count = len(deviations)
    if count < 2:
        return math.inf, 1
    squares = float(np.square(deviations, dtype=np.float64).sum())
    return math.sqrt(squares * count / (count - 1)) / len(values), count - 1


def student(freedom: float) -> float:
    """The standard errors on each side of a 95% interval."""
    from scipy.special import stdtrit

    return float(stdtrit(freedom, 0.975))


def mean_and_margin(values: np.ndarray, groups: np.ndarray | None = None) -> tuple[float, float]:
    """The mean, and the half-width of Student's 95% interval around it."""
    error, freedom = error_and_freedom(values, groups)
    return float(values.mean(dtype=np.float64)), student(freedom) * error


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
        due = count > checked and count >= max(least, _RULE_OF_THREE / margin)
        if due and _cautious_margin(draws[:count]) <= margin:
            return count
        count += _CHECK_STEP * max(1, count // (8 * _CHECK_STEP))
    return None


def _cautious_margin(draws: np.ndarray) -> float:
    """As if the worst draw had come three more times, or runs short of outages would stop first."""
    mean, margin = mean_and_margin(draws["accuracy"], draws["group"])
    drop = (mean - float(draws["accuracy"].min())) / len(draws)
    return math.hypot(margin, student(math.inf) * math.sqrt(_RULE_OF_THREE) * drop)
