"""The numbers that tables and plots show: one metric at each point, in a reader's units."""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from taskcomm_jax.errors import InputError
from taskcomm_jax.results.records import Records, check_metric
from taskcomm_jax.results.summaries import Row, check_fraction, mean_rows, outage_rows
from taskcomm_jax.results.total import NO_COUNTS, coverage, lacks_counts, span
from taskcomm_jax.simulation.axes import Point
from taskcomm_jax.simulation.metrics import Metric

OUTAGE = "outage"
HOW_TO_MEASURE = (
    "If the draws were made without this metric, sweep into another folder. If it needs scores, "
    "the receiver must return them"
)
_NEARLY_EQUAL = 2 / 3


class Entry(NamedTuple):
    """A mean with the ends of its 95% interval. What is unknown is NaN.

    Attributes:
        groups: how many independent draws, or groups of draws, the interval rests on.
        bound: the error-free accuracy, in %.
    """

    point: Point
    mean: float
    low: float
    high: float
    draws: int = 0
    groups: int = 0
    failed: int = 0
    bound: float = math.nan


def shown_metric(records: Records, name: str, below: float | None = None) -> Metric:
    """One of the records' metrics, or the outage `below` an accuracy, which is shown as one is."""
    check_shown(records, name, below)
    if below is None:
        return records.metrics()[name]
    target = f"{100 * below:g}% accuracy"
    words = f"Draws below {target}, in %"
    return Metric(OUTAGE, f"Outage at {target}", "%", decimals=1, words=words, log_scale=True)


def check_shown(
    records: Records, name: str, below: float | None, others: Iterable[str] = ()
) -> None:
    """Refuse an unknown metric, and a target that is missing or would have no effect."""
    check_metric(name, [*records.metrics(), OUTAGE, *others])
    if (name == OUTAGE) != (below is not None):
        raise InputError('The metric "outage" and a target accuracy, as in below=0.8, go together.')
    if below is not None:
        check_fraction(below)


def shows_total(records: Records, metric: str, interval: str | None) -> bool:
    """Whether to show total intervals. By default they are shown only for pooled trainings."""
    if interval is None:
        return metric == "accuracy" and records.has_several_trainings and not lacks_counts(records)
    check_interval(interval)
    if interval == "total" and metric != "accuracy":
        raise InputError(f"Only the accuracy has a total interval, and not {metric}.")
    if interval == "total" and all(run.correct is None for run in records.runs.values()):
        raise InputError(f"{NO_COUNTS}.")
    return interval == "total"


def check_interval(interval: str | None) -> None:
    """Refuse an unknown kind of interval."""
    if interval not in (None, "draws", "total"):
        raise InputError(f"`interval` is draws or total, not {interval!r}.")


def entries_of(
    records: Records,
    metric: str,
    below: float | None = None,
    total: bool = False,
    means: Sequence[Row] = (),
) -> list[Entry]:
    """An entry for each point. One draw, or one group of draws, gives no interval.

    A caller that has the `mean_rows` already may pass them as `means`.
    """
    means = means or mean_rows(records)
    scale, entries = shown_metric(records, metric, below).scale, []
    rows = means if below is None else outage_rows(records, below)
    suffixes = ("", "_total_low", "_total_high") if total else ("", "_low", "_high")
    for point, about, row in zip(records.by_seed(), means, rows, strict=True):
        ends = [scale * row[metric + suffix] for suffix in suffixes]
        if about["groups"] < 2 or not all(map(math.isfinite, ends)):
            ends = [ends[0] if math.isfinite(ends[0]) else math.nan, math.nan, math.nan]
        counts, bound = (
            (about["draws"], about["groups"], about["failed"]),
            about["error_free_accuracy"],
        )
        entries.append(Entry(point, ends[0], ends[1], ends[2], *counts, 100 * bound))
    if all(math.isnan(entry.mean) for entry in entries):
        cause = ", since format version 1 did not measure it" if records.version_1 else ""
        if metric in records.extra_metrics:
            cause = " that is finite. " + HOW_TO_MEASURE
        raise InputError(f"These results hold no {metric}{cause}.")
    return entries


def rounded(entry: Entry, decimals: int, sign: str = "") -> list[str]:
    """The mean, then no margin, one for both sides, or the margins above and below.

    Margins round up, and only an end that the metric's range cuts off has none. The longer stands
    for both if they are nearly equal, unless it would cross 0 or 100 where the interval does not.
    """
    _, mean, low, high, *_ = entry
    shown, unit = f"{mean:{sign}z.{decimals}f}", 10**decimals
    if not math.isfinite(high - low):
        return [shown]
    steps = [max(math.ceil(m * unit - 1e-9), m > 0) for m in (high - mean, mean - low)]
    shorter, longer = sorted([high - mean, mean - low])
    crosses = any(abs(mean - end) < longer and not low < end < high for end in (0, 100))
    near = shorter >= _NEARLY_EQUAL * longer or max(steps) - min(steps) == 1
    if steps[0] == steps[1] or (near and not crosses):
        steps = [max(*steps, 1)]
    return [shown, *(f"{count / unit:.{decimals}f}" for count in steps)]


def decimals_for(metric: Metric, mean: float) -> int:
    """Enough for two digits of a small number, unless it is in % or in dB."""
    if metric.unit in ("%", "dB") or not 0 < abs(mean) < 1:
        return metric.decimals
    return min(max(metric.decimals, 1 - math.floor(math.log10(abs(mean)))), 12)


def basis(records: Records, entries: Iterable[Entry], total: bool = False) -> str:
    """What the intervals rest on: "95% intervals over 8 groups (512 draws)"."""
    listed, trainings = list(entries), len(records.values("replicate")) or 1
    draws, groups = span(one.draws for one in listed), span(one.groups for one in listed)
    if groups == "1":
        return f"no interval from one {'draw' if draws == '1' else 'group of draws'}"
    # Pooled trainings meet the same draws, which are then held as groups.
    is_grouped = any(
        entry.draws not in (entry.groups, trainings * entry.groups) for entry in listed
    )
    over = f"{groups} groups ({draws} draws)" if is_grouped else f"{groups} draws"
    if not total:
        return f"95% intervals over {over}" + (
            ", for these trainings alone" if trainings > 1 else ""
        )
    *others, last = over, *coverage(records)
    return f"total 95% intervals over {', '.join(others)} and {last}"


def caveats(entries: Iterable[Entry]) -> list[str]:
    """What a reader must know of these entries, and cannot see."""
    listed = list({entry.point: entry for entry in entries}.values())
    failed = sum(entry.failed for entry in listed)
    missing = sum(math.isnan(entry.mean) for entry in listed)
    bare = sum(math.isnan(entry.low) for entry in listed) - missing
    notes = {
        f"{failed} failed draw{'s' * (failed > 1)}": failed,
        f"no value at {missing} of {len(listed)} points": missing,
        "no interval" + f" at {bare} of {len(listed)} points" * (bare < len(listed)): bare,
    }
    return [note for note, count in notes.items() if count]
