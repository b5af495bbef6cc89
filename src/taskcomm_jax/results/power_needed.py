"""The power that an accuracy costs, read from curves on a grid of powers."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from taskcomm_jax.errors import InputError
from taskcomm_jax.results.comparisons import counterparts
from taskcomm_jax.results.records import Records
from taskcomm_jax.results.summaries import Row, check_fraction, mean_rows
from taskcomm_jax.simulation.axes import Point, describe_setting

POWER_AXES = ("power_dbm", "snr_db")
_FINE_STEP_DB = 2.0
_WIDEST_STEP_DB = 5.0
_TOLERANCE_DB = 0.15


def power_rows(records: Records, accuracy: float, baseline: str | None) -> list[Row]:
    """For each curve, the power at which it reaches `accuracy` and its saving on the baseline.

    `coarse` marks a row for which the powers are too far apart to tell.
    """
    check_target(accuracy, records.values("power_dbm"))
    methods = records.values("method")
    baseline = baseline or ("mcr2" if "mcr2" in methods else methods[0])
    records.select({"method": [baseline]})
    curves: dict[Point, list[Row]] = {}
    for point, row in zip(records.by_seed(), mean_rows(records), strict=True):
        curves.setdefault(point.but(**dict.fromkeys(POWER_AXES)), []).append(row)
    found = {point: _crossing(curve, "accuracy", accuracy) for point, curve in curves.items()}
    references: dict[Point, list[tuple[Point, tuple[float, bool]]]] = {}
    for method in set(methods) - {baseline}:
        for setting, ours, theirs in counterparts(records, curves, method, baseline):
            references.setdefault(ours, []).append((setting, found[theirs]))
    rows = []
    for point, curve in curves.items():
        needed, coarse = found[point]
        alone = found[point] if point["method"] == baseline else (math.nan, False)
        for setting, (reference, also_coarse) in references.get(point, [(point, alone)]):
            row = {
                "power_dbm": needed,
                "power_low_dbm": _crossing(curve, "accuracy_high", accuracy)[0],
                "power_high_dbm": _crossing(curve, "accuracy_low", accuracy)[0],
                "baseline": baseline,
                "saved_db": reference - needed,
                "coarse": coarse or also_coarse,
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

    Curves rise as an S towards a ceiling, so they are nearly straight in the log-odds of their
    share of it. The doubt is how far the answer moves without that transform.
    """
    ordered = sorted(curve, key=lambda row: row["power_dbm"])
    powers, values = (np.array([row[name] for row in ordered]) for name in ("power_dbm", column))
    reached = np.flatnonzero(values >= target)
    if not len(reached) or (reached[0] == 0 and values[0] > target):
        return math.nan, False
    if values[after := reached[0]] == target:
        return float(powers[after]), False
    ceiling = np.fmax(curve[0]["error_free_accuracy"], values.max()) + 0.005
    shares = np.maximum(np.append(values, target), 1e-6) / ceiling
    odds = np.log(shares / (1 - shares))
    best, plain = _root(powers, odds[:-1] - odds[-1], after), _root(powers, values - target, after)
    step = round(powers[after] - powers[after - 1], 6)
    unsure = step > _WIDEST_STEP_DB or len(powers) < 3 or abs(best - plain) > _TOLERANCE_DB
    return best, bool(step > _FINE_STEP_DB and unsure)


def _root(powers: np.ndarray, heights: np.ndarray, after: int) -> float:
    """The zero before `after` of the cubic pieces that never overshoot the points."""
    from scipy.interpolate import PchipInterpolator
    from scipy.optimize import brentq

    curve = PchipInterpolator(powers, heights)
    ends = powers[after - 1], powers[after]
    return float(brentq(curve, *ends) if curve(ends[0]) * curve(ends[1]) < 0 else ends[1])
