"""The numbers that tables and plots show: one metric at each point, in a reader's units."""

import math
from collections.abc import Iterable
from typing import NamedTuple

from taskcomm_jax.errors import InputError
from taskcomm_jax.results.records import Records
from taskcomm_jax.results.summaries import check_fraction, mean_rows, outage_rows
from taskcomm_jax.simulation.axes import Point

_NEARLY_EQUAL = 2 / 3


class Quantity(NamedTuple):
    """A metric's title, which may hold mathematics, its factor, and its decimals in a table."""

    title: str
    scale: int
    decimals: int


QUANTITIES = {
    "accuracy": Quantity("Accuracy (%)", 100, 1),
    "nmse": Quantity("NMSE", 1, 3),
    "delta_r": Quantity(r"$\Delta R$ (nats)", 1, 2),
    "radiated_power": Quantity("Radiated power over the budget", 1, 2),
    "csi_nmse": Quantity("NMSE of the channel estimate", 1, 3),
    "outage": Quantity("Outage at {below:g}% accuracy (%)", 100, 1),
}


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


def check_quantity(metric: str, below: float | None, others: Iterable[str] = ()) -> None:
    """Refuse an unknown metric, and a target that is missing or would have no effect."""
    if metric not in (known := [*QUANTITIES, *others]):
        raise InputError(f"The metric must be one of {', '.join(known)}, not {metric!r}.")
    if (metric == "outage") != (below is not None):
        raise InputError('The metric "outage" and a target accuracy, as in below=0.8, go together.')
    if below is not None:
        check_fraction(below)


def title_of(metric: str, below: float | None) -> str:
    """What an axis or a heading calls the metric."""
    return QUANTITIES[metric].title.format(below=100 * (below or 0))


def entries_of(records: Records, metric: str, below: float | None = None) -> list[Entry]:
    """An entry for each point. One draw, or one group of draws, gives no interval."""
    check_quantity(metric, below)
    means, scale, entries = mean_rows(records), QUANTITIES[metric].scale, []
    rows = means if below is None else outage_rows(records, below)
    for point, about, row in zip(records.samples(), means, rows, strict=True):
        ends = [scale * row[metric + end] for end in ("", "_low", "_high")]
        if about["groups"] < 2 or not all(map(math.isfinite, ends)):
            ends = [ends[0] if math.isfinite(ends[0]) else math.nan, math.nan, math.nan]
        counts, bound = (
            (about["draws"], about["groups"], about["failed"]),
            about["error_free_accuracy"],
        )
        entries.append(Entry(point, ends[0], ends[1], ends[2], *counts, 100 * bound))
    if all(math.isnan(entry.mean) for entry in entries):
        cause = ", since format version 1 did not measure it" * bool(records.version_1)
        raise InputError(f"These results hold no {metric}{cause}.")
    return entries


def rounded(entry: Entry, decimals: int, sign: str = "") -> list[str]:
    """The mean, then no margin, one for both sides, or the margins above and below.

    Margins round up, and only an end that the metric's range cuts off has none. The longer stands
    for both if they are nearly equal, unless it would cross 0 or 100 where the interval does not.
    """
    _, mean, low, high, *_ = entry
    shown, unit = f"{mean:{sign}.{decimals}f}", 10**decimals
    if not math.isfinite(high - low):
        return [shown]
    steps = [max(math.ceil(m * unit - 1e-9), m > 0) for m in (high - mean, mean - low)]
    shorter, longer = sorted([high - mean, mean - low])
    crosses = any(abs(mean - end) < longer and not low < end < high for end in (0, 100))
    near = shorter >= _NEARLY_EQUAL * longer or max(steps) - min(steps) == 1
    if steps[0] == steps[1] or (near and not crosses):
        steps = [max(*steps, 1)]
    return [shown, *(f"{count / unit:.{decimals}f}" for count in steps)]


def decimals_for(metric: str, mean: float) -> int:
    """Enough for two digits of a small number, unless it is a percentage."""
    _, scale, decimals = QUANTITIES[metric]
    if scale > 1 or not 0 < abs(mean) < 1:
        return decimals
    return min(max(decimals, 1 - math.floor(math.log10(abs(mean)))), 12)


def basis(entries: Iterable[Entry]) -> str:
    """What the intervals rest on: "95% intervals over 8 groups of draws (512 draws)"."""
    listed = list(entries)
    draws, groups = (
        " to ".join(map(str, sorted({min(counts), max(counts)})))
        for counts in ([one.draws for one in listed], [one.groups for one in listed])
    )
    if groups == "1":
        return f"no interval from one {'draw' if draws == '1' else 'group of draws'}"
    if all(entry.groups == entry.draws for entry in listed):
        return f"95% intervals over {draws} draws"
    return f"95% intervals over {groups} groups ({draws} draws)"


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
