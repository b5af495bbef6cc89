"""The power that an accuracy costs, read from curves on a grid of powers."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from taskcomm_jax.errors import InputError
from taskcomm_jax.results.comparisons import counterparts
from taskcomm_jax.results.records import Records
from taskcomm_jax.results.summaries import Row, check_fraction, mean_rows
from taskcomm_jax.results.total import joint_margins, trainings_of
from taskcomm_jax.simulation.axes import Point, describe_setting

POWER_AXES = ("power_dbm", "snr_db")
# The key under which a row of a curve has its runs and its trainings.
_SOURCES = " sources"
_FINE_STEP_DB = 2.0
_WIDEST_STEP_DB = 5.0
_TOLERANCE_DB = 0.15
_POINTS_ON_ELLIPSE, _POINTS_A_STEP = 360, 32


def power_rows(records: Records, accuracy: float, baseline: str | None) -> list[Row]:
    """For each curve, the power at which it reaches `accuracy` and its saving on the baseline.

    `coarse` marks a row for which the powers are too far apart to tell.
    """
    check_target(accuracy, records.values("power_dbm"))
    methods = records.values("method")
    baseline = baseline or ("mcr2" if "mcr2" in methods else methods[0])
    records.select({"method": [baseline]})
    curves: dict[Point, list[Row]] = {}
    for (point, runs), row in zip(records.by_seed().items(), mean_rows(records), strict=True):
        sources = {_SOURCES: (runs, trainings_of(records, point, runs))}
        curves.setdefault(point.but(**dict.fromkeys(POWER_AXES)), []).append(row | sources)
    for curve in curves.values():
        curve.sort(key=lambda row: row["power_dbm"])
    found = {point: _crossing(curve, "accuracy", accuracy) for point, curve in curves.items()}
    references: dict[Point, list[tuple[Point, Point]]] = {}
    for method in set(methods) - {baseline}:
        for setting, ours, theirs in counterparts(records, curves, method, baseline):
            references.setdefault(ours, []).append((setting, theirs))
    rows = []
    for point, curve in curves.items():
        needed, coarse = found[point]
        alone = [(point, point if point["method"] == baseline else None)]
        for setting, other in references.get(point, alone):
            reference, also_coarse = (math.nan, False) if other is None else found[other]
            saved = (reference - needed,) * 2
            if other is not None and other != point and not math.isnan(reference - needed):
                saved = _saved_interval([curve, curves[other]], [needed, reference], accuracy)
            row = {
                "power_dbm": needed,
                "power_low_dbm": _crossing(curve, "accuracy_high", accuracy)[0],
                "power_high_dbm": _crossing(curve, "accuracy_low", accuracy)[0],
                "baseline": baseline,
                "saved_db": reference - needed,
                "coarse": coarse or also_coarse,
                "power_total_low_dbm": _crossing(curve, "accuracy_total_high", accuracy)[0],
                "power_total_high_dbm": _crossing(curve, "accuracy_total_low", accuracy)[0],
                "saved_total_low_db": saved[0],
                "saved_total_high_db": saved[1],
            }
            rows.append(setting | row)
    return rows


def coarse_grid_warning(records: Records, rows: Sequence[Row]) -> str:
    """What to say if some of these rows cannot be trusted."""
    if not (doubtful := [row for row in rows if row["coarse"] and row["power_dbm"] > -math.inf]):
        return ""
    powers = [row["power_dbm"] for row in doubtful]
    names = ["method", *(name for name in records.varying() if name not in ("method", *POWER_AXES))]
    return (
        f"The grid of powers is too coarse to tell the power needed, for "
        f"{describe_setting(doubtful[0], names)}{' and others' * (len(doubtful) > 1)}: sweep from "
        f"{math.floor(min(powers)) - 3} to {math.ceil(max(powers)) + 3} dBm in steps of 1 dB."
    )


def check_target(accuracy: float, powers_dbm: Sequence[Any]) -> None:
    """Refuse a target accuracy that these powers cannot place."""
    check_fraction(accuracy)
    if len(powers_dbm) < 2:
        raise InputError(
            "Finding the power for an accuracy takes two or more values of `power_dbm` or `snr_db`."
        )


def _crossing(curve: Sequence[Row], column: str, target: float) -> tuple[float, bool]:
    """Where a curve first rises to the target, or NaN outside it, and whether that is in doubt.

    The doubt is how far the answer moves if the curve is not first straightened by `_log_odds`.
    """
    powers, values = (np.array([row[name] for row in curve]) for name in ("power_dbm", column))
    reached = np.flatnonzero(values >= target)
    if not len(reached) or (reached[0] == 0 and values[0] > target) or np.isnan(values).any():
        return math.nan, False
    if values[after := reached[0]] == target:
        return float(powers[after]), False
    odds = _log_odds(curve, values)
    best = _root(powers, odds(values) - odds(target), after)
    plain = _root(powers, values - target, after)
    step = round(powers[after] - powers[after - 1], 6)
    unsure = step > _WIDEST_STEP_DB or len(powers) < 3 or abs(best - plain) > _TOLERANCE_DB
    return best, bool(step > _FINE_STEP_DB and unsure)


def _log_odds(curve: Sequence[Row], values: np.ndarray) -> Callable[[Any], np.ndarray]:
    """Curves rise as an S, and are nearly straight in the log-odds of their share of a ceiling."""
    ceiling = np.fmax(curve[0]["error_free_accuracy"], values.max()) + 0.005

    def odds(accuracy: Any) -> np.ndarray:
        share = np.clip(np.maximum(accuracy, 1e-6) / ceiling, 0, 1 - 1e-9)
        return np.log(share / (1 - share))

    return odds


def _saved_interval(
    curves: Sequence[Sequence[Row]], crossings: Sequence[float], target: float
) -> tuple[float, float]:
    """The total interval of the power that the first curve saves on the second.

    The two accuracies at the crossings have errors that are correlated. Each pair of errors on
    their 95% ellipse moves the two crossings, and the ends are the least and the most that is then
    saved. On straight curves this is the delta method. An end is NaN where a crossing would leave
    the powers swept.
    """
    sums: list[Any] = []
    for curve, crossing in zip(curves, crossings, strict=True):
        powers = [row["power_dbm"] for row in curve]
        weights = (np.interp(crossing, powers, unit) for unit in np.eye(len(powers)))
        sums.append([(w, *row[_SOURCES]) for w, row in zip(weights, curve, strict=True) if w])
    if np.isnan(squares := joint_margins(*sums)).any():
        return math.nan, math.nan
    sizes, axes = np.linalg.eigh(squares)
    angles = np.linspace(0, 2 * np.pi, _POINTS_ON_ELLIPSE, endpoint=False)
    errors = axes * np.sqrt(np.maximum(sizes, 0)) @ [np.cos(angles), np.sin(angles)]
    ours, theirs = map(_powers_for, curves, target + errors)
    with np.errstate(invalid="ignore"):  # Both may be infinite.
        ends = np.min(theirs - ours), np.max(theirs - ours)
    low, high = (float(end) if math.isfinite(end) else math.nan for end in ends)
    return low, high


def _powers_for(curve: Sequence[Row], targets: np.ndarray) -> np.ndarray:
    """`_crossing` for many targets, from a fine grid. It is ±∞ above or below the curve."""
    from scipy.interpolate import PchipInterpolator

    powers, values = (np.array([row[name] for row in curve]) for name in ("power_dbm", "accuracy"))
    odds = _log_odds(curve, values)
    fine = np.linspace(powers[:-1], powers[1:], _POINTS_A_STEP).T.ravel()
    heights = np.maximum.accumulate(PchipInterpolator(powers, odds(values))(fine))
    return np.interp(odds(targets), heights, fine, left=-np.inf, right=np.inf)


def _root(powers: np.ndarray, heights: np.ndarray, after: int) -> float:
    """The zero before `after` of the cubic pieces that never overshoot the points."""
    from scipy.interpolate import PchipInterpolator
    from scipy.optimize import brentq

    curve = PchipInterpolator(powers, heights)
    ends = powers[after - 1], powers[after]
    return float(brentq(curve, *ends) if curve(ends[0]) * curve(ends[1]) < 0 else ends[1])
