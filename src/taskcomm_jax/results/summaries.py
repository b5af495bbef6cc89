"""From draws to rows: means with intervals, outage, and what happens to each class.

A row holds every setting of its point, so that callers choose the columns.
"""

import statistics
from collections.abc import Iterable
from typing import Any

import numpy as np

from taskcomm_jax.errors import InputError
from taskcomm_jax.precoders.machinery.checked import FIRST_FAILURE
from taskcomm_jax.results.intervals import mean_and_interval, share_and_interval
from taskcomm_jax.results.records import Records, Runs
from taskcomm_jax.results.total import total_interval, trainings_of
from taskcomm_jax.simulation.axes import AXES, IDEAL_RADIOS, Point
from taskcomm_jax.simulation.metrics import STANDARD

Row = dict[str, Any]

_ENDS = ("", "_low", "_high")


def metric_columns(names: Iterable[str]) -> list[str]:
    """For each metric, the columns of its mean and of the ends of its interval."""
    return [name + end for name in names for end in _ENDS]


# The measured columns of every table of means. Extra metrics add theirs.
MEASURES = ("draws", *metric_columns(STANDARD), "groups", "failed", "error_free_accuracy")
# What the tables of this module and of comparisons call their own columns. No axis may.
COLUMNS = (
    *MEASURES,
    *("outage", "outage_low", "outage_high", "class", "samples", "true", "decided"),
    *("below", "share_of_class", "share_of_draws"),
    *("difference", "low", "high", "paired", "baseline", "saved_db", "coarse"),
    *("power_low_dbm", "power_high_dbm", "scheme", "draw", "status", "group", "format_version"),
)
# The columns of total intervals, and those that only some tables have. They come last, and are not
# reserved, so that a user's metric which is called "total" keeps its name.
TOTAL_MEASURES = (
    *("accuracy_total_low", "accuracy_total_high"),
    *("trainings", "robust_design", "tuning"),
)
TOTAL_COLUMNS = (
    *TOTAL_MEASURES,
    *("total_low", "total_high", "power_total_low_dbm", "power_total_high_dbm"),
    *("saved_total_low_db", "saved_total_high_db"),
)
# Nor may a metric have these names, which mean something else to plots, labels or records.
_NOT_FOR_METRICS = ("distribution", "confusion", "title", "error-free", "loudest")


def check_metric_names(names: Iterable[str], settings: Iterable[str]) -> None:
    """Refuse extra metrics whose columns would clash with each other's, with ours or with these."""
    taken = {*COLUMNS, *_NOT_FOR_METRICS, *(AXES.keys() - IDEAL_RADIOS.keys()), *settings}
    for name in names:
        if not name.strip() or not name.isprintable():
            raise InputError(f"A metric needs a name that can be printed, not {name!r}.")
        if clashes := taken.intersection(metric_columns([name])):
            raise InputError(
                f"A metric cannot be called {name!r}, since {min(clashes)!r} already means "
                f"something else in the results."
            )
        taken.update(metric_columns([name]))


def pooled(runs: Runs) -> np.ndarray:
    """The draws of all seeds and trainings."""
    draws = [runs[key].draws for key in sorted(runs)]
    return draws[0] if len(draws) == 1 else np.concatenate(draws)


def error_free_accuracy(runs: Runs) -> float:
    """The mean over the trainings. It is exact, so that equal values give that very value."""
    by_training = {key.replicate: run.error_free_accuracy for key, run in runs.items()}
    return statistics.mean(by_training.values())


def counts_for(draws: np.ndarray, metric: str) -> np.ndarray:
    """Which draws count in a mean: all but failed ones that have no value, as for the PAPR.

    Any other NaN makes the mean NaN, since a mean of the remaining draws could be biased.
    """
    return (draws["status"] < FIRST_FAILURE) | ~np.isnan(draws[metric])


def unmeasured(draws: np.ndarray, metric: str) -> int:
    """How many draws have no value of a metric, although they did not fail."""
    return int(np.count_nonzero(np.isnan(draws[metric]) & (draws["status"] < FIRST_FAILURE)))


def mean_rows(records: Records) -> list[Row]:
    """For each point: its means, the ends of their 95% intervals, and its failures."""
    rows, metrics, is_pooled = [], records.metrics(), records.has_several_trainings
    has_trials = any(run.robust_design is not None for run in records.runs.values())
    has_tunings = any(run.tuning for run in records.runs.values())
    for point, runs in records.by_seed().items():
        draws = pooled(runs)
        row = {**point, "draws": len(draws)}
        for name, metric in metrics.items():
            counted = counts_for(draws, name)
            # Version 1 keeps the intervals that it was published with.
            mean, low, high = mean_and_interval(
                draws[name][counted], draws["group"][counted], tails=not records.version_1
            )
            if name == "accuracy":
                total = total_interval((mean, low, high), trainings_of(records, point, runs))
            least, most = metric.bounds
            ends = mean, max(low, min(mean, least)), min(high, max(mean, most))
            row |= zip(metric_columns([name]), ends, strict=True)
        row["groups"] = len(np.unique(draws["group"])) if draws["group"][0] >= 0 else len(draws)
        row["failed"] = int(np.count_nonzero(draws["status"] >= FIRST_FAILURE))
        row["error_free_accuracy"] = error_free_accuracy(runs)
        for name, end in zip(TOTAL_MEASURES, total, strict=False):
            row.setdefault(name, end)
        if is_pooled:
            row.setdefault("trainings", len({key.replicate for key in runs}))
        if has_trials:
            wins = [run.robust_design for run in runs.values() if run.robust_design is not None]
            row.setdefault("robust_design", statistics.mean(wins) if wins else np.nan)
        if has_tunings:
            chosen = (one for key in sorted(runs) for one in runs[key].tuning.split("; ") if one)
            row.setdefault("tuning", "; ".join(dict.fromkeys(chosen)))
        rows.append(row)
    return rows


def sample_accuracies(records: Records) -> dict[Point, np.ndarray]:
    """For each point: the share of its draws in which each test sample was right, or else NaN."""
    if records.version_1:
        raise InputError("Results of format version 1 hold no counts by sample: sweep again.")
    if records.has_several_trainings:
        raise InputError(
            "Trainings may test on different samples: select(replicate=…) one of them."
        )
    found = {}
    for point, runs in records.by_seed().items():
        replicate = next(iter(runs)).replicate
        unknown = np.full(sum(records.test_set(point, replicate)["test_counts"]), np.nan)
        tested = trainings_of(records, point, runs)
        found[point] = tested[replicate].shares if tested else unknown
    return found


def outage_rows(records: Records, accuracy: float) -> list[Row]:
    """For each point: the share of draws whose accuracy is below the target, with its interval."""
    check_fraction(accuracy)
    rows = []
    for point, runs in records.by_seed().items():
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
    for point, runs in records.by_seed().items():
        counts = [records.test_set(point, key.replicate)["test_counts"] for key in runs]
        sent = np.dot([len(run.draws) for run in runs.values()], np.array(counts, float))
        sent = np.where(sent, sent, np.nan)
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
