"""From a sweep's results to the columns of the CSV files. Every interval is a total one."""

import dataclasses

import numpy as np
import pandas

import taskcomm_jax as tc
from taskcomm_jax.store.files import load_records

ADAPTERS = "min-error@adapted"
_POWER = ["power_dbm", "power_total_low_dbm", "power_total_high_dbm"]
_SAVED = ["saved_db", "saved_total_low_db", "saved_total_high_db"]


def margin(mean, low, high):
    """The wider side of an interval of fractions, in points."""
    return 100 * np.maximum(mean - low, high - mean)


def accuracy_columns(table):
    ends = table.accuracy_total_low, table.accuracy_total_high
    return {
        "accuracy_percent": 100 * table.accuracy,
        "accuracy_margin": margin(table.accuracy, *ends),
    }


def lead_columns(lead, low, high):
    size = margin(lead, low, high)
    return {"lead_points": 100 * lead, "lead_margin": size, "significant": abs(100 * lead) > size}


def accuracies(results, baselines, axes=("power_dbm",)):
    """A row for each method and point, with its paired lead over the baseline that it is given.

    Args:
        baselines: by method, the name of its baseline, or None.
    """
    axes, parts = list(axes), []
    for method, baseline in baselines.items():
        table = results.select(method=method).table().sort_values(axes)
        part = table[["method", *axes]].assign(**accuracy_columns(table))
        if baseline not in (None, method):
            gaps = results.difference(method, baseline)
            leads = lead_columns(gaps.difference, gaps.total_low, gaps.total_high)
            part = part.merge(gaps[axes].assign(baseline=baseline, **leads))
        parts.append(part)
    return pandas.concat(parts)


def powers(results, target, baseline):
    """A row for each method, with its power for the target and the dB saved on the baseline."""
    table = results.power_needed(target, baseline=baseline)[["method", *_POWER, *_SAVED]]
    table.loc[table.method == baseline, _SAVED] = np.nan
    best = 100 * results.table().groupby("method").accuracy.max()
    table.insert(1, "target_percent", 100 * target)
    return table.assign(baseline=baseline, best_accuracy_percent=table.method.map(best))


def heavy_tailed(folder):
    """Load a sweep with `--receiver heavy-tailed`, ready to merge with one of the MAP receiver.

    Differences are taken between methods at equal settings, and the receiver is a setting. So it
    moves into the methods' names, as `tc.Method(precoder, "heavy-tailed")` would have it.
    """
    records = load_records(folder)
    runs = {point.but(receiver="map"): run for point, run in records.runs.items()}
    results = tc.Results(dataclasses.replace(records, runs=runs))
    methods = records.values("method")
    names = {name: f"{ADAPTERS if '@' in name else name} heavy-tailed" for name in methods}
    return results.rename("method", names)
