"""From draws to rows: means with intervals, outage, and what happens to each class.

A row holds every setting of its point, so that callers choose the columns.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from taskcomm_jax.errors import InputError
from taskcomm_jax.results.intervals import mean_and_interval, share_and_interval
from taskcomm_jax.results.records import METRICS, Records, Run
from taskcomm_jax.schemes.statuses import FIRST_FAILURE
from taskcomm_jax.simulation.axes import Point

Row = dict[str, Any]

MEASURES = (
    "draws",
    *(metric + end for metric in METRICS for end in ("", "_low", "_high")),
    *("groups", "failed", "error_free_accuracy"),
)
# What the tables of this module and of comparisons call their own columns. No axis may.
COLUMNS = (
    *MEASURES,
    *("outage", "outage_low", "outage_high", "class", "samples", "true", "decided"),
    *("below", "share_of_class", "share_of_draws"),
    *("difference", "low", "high", "paired", "baseline", "saved_db", "coarse"),
    *("power_low_dbm", "power_high_dbm", "scheme", "draw", "status", "group", "format_version"),
)


def pooled(runs: Mapping[int, Run]) -> np.ndarray:
    """The draws of all seeds."""
    draws = [runs[seed].draws for seed in sorted(runs)]
    return draws[0] if len(draws) == 1 else np.concatenate(draws)


def mean_rows(records: Records) -> list[Row]:
    """For each point: its means, the ends of their 95% intervals, and its failures."""
    rows = []
    for point, runs in records.samples().items():
        draws = pooled(runs)
        row = {**point, "draws": len(draws)}
        for metric in METRICS:
            # Version 1 keeps the intervals that it was published with.
            mean, low, high = mean_and_interval(
                draws[metric], draws["group"], tails=not records.version_1
            )
            row[metric] = mean
            row[f"{metric}_low"] = max(low, min(mean, 0.0))
            row[f"{metric}_high"] = min(high, 1.0 if metric == "accuracy" else np.inf)
        row["groups"] = len(np.unique(draws["group"])) if draws["group"][0] >= 0 else len(draws)
        row["failed"] = int(np.count_nonzero(draws["status"] >= FIRST_FAILURE))
        rows.append(row | {"error_free_accuracy": next(iter(runs.values())).error_free_accuracy})
    return rows


def outage_rows(records: Records, accuracy: float) -> list[Row]:
    """For each point: the share of draws whose accuracy is below the target, with its interval."""
    check_fraction(accuracy)
    rows = []
    for point, runs in records.samples().items():
        draws = pooled(runs)
        found = share_and_interval(draws["accuracy"] < np.float32(accuracy), draws["group"])
        ends = dict(zip(("outage", "outage_low", "outage_high"), found, strict=True))
        rows.append({**point, "draws": len(draws)} | ends)
    return rows


def confusions(records: Records) -> dict[Point, np.ndarray]:
    """For each point: the share of each true class (row) that is decided as each class (column).

    A class with no test sample has a row of NaN.
    """
    if records.version_1:
        raise InputError("Results of format version 1 hold no confusion matrices: sweep again.")
    found = {}
    for point, runs in records.samples().items():
        samples = np.array(records.datasets[point["data"]]["test_counts"], float)
        sent = np.where(samples, samples, np.nan) * sum(len(run.draws) for run in runs.values())
        found[point] = sum(np.asarray(run.confusion) for run in runs.values()) / sent[:, None]
    return found


def class_rows(records: Records) -> list[Row]:
    """For each point and class: its test samples, and the share of them classified correctly."""
    rows = []
    for point, shares in confusions(records).items():
        data = records.datasets[point["data"]]
        for values in zip(data["class_names"], data["test_counts"], shares.diagonal(), strict=True):
            rows.append(point | dict(zip(("class", "samples", "accuracy"), values, strict=True)))
    return rows


def check_fraction(accuracy: float) -> None:
    """Refuse a target accuracy that is not a fraction."""
    if not 0 < accuracy < 1:
        raise InputError(f"The target accuracy is a fraction between 0 and 1, not {accuracy}.")
