"""The compact tables of a sweep: a row for each method, and a column for each value of one axis.

The command line prints them, and so does `Results`.
"""

import dataclasses
import itertools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence

import numpy as np

from taskcomm_jax.data.text import count_of
from taskcomm_jax.errors import InputError
from taskcomm_jax.precoders.machinery.checked import FIRST_FAILURE
from taskcomm_jax.results.records import Records
from taskcomm_jax.results.summaries import mean_rows
from taskcomm_jax.results.total import NO_COUNTS, lacks_counts
from taskcomm_jax.simulation.axes import POOLED, Point, describe_setting
from taskcomm_jax.simulation.metrics import ACCURACY, STANDARD, Metric
from taskcomm_jax.tables.entries import (
    HOW_TO_MEASURE,
    Entry,
    basis,
    decimals_for,
    entries_of,
    rounded,
    shown_metric,
    shows_total,
)
from taskcomm_jax.tables.layout import Layout, lay_out
from taskcomm_jax.tables.printed import Grid, Table

# The most that `overview` shows of each metric. The rows count those of all grids, with headings.
_MOST_ROWS, _MOST_COLUMNS = 40, 16
# A radiated power that is within this share of the budget prints as 1.00.
_AT_BUDGET = 0.005


def overview(records: Records) -> list[Table]:
    """What `Results` prints: the accuracy and any extra metrics, at a bounded number of points."""
    if not records.runs:
        return [Table("No point of this sweep has draws yet.")]
    layout = methods_in_rows(records, None)
    points = records.by_seed()
    kept = _first_points(layout, list(points))
    unpooled = dict.fromkeys(POOLED)
    runs = {point: run for point, run in records.runs.items() if point.but(**unpooled) in kept}
    summary = Summary(layout, dataclasses.replace(records, runs=runs))
    tables = []
    for metric in summary.with_csi_nmse(["accuracy", *records.extra_metrics]):
        try:
            tables.append(summary.of_metric(metric))
        except InputError as error:  # Printing must not fail because one metric has no value.
            tables.append(Table(str(error)))
    tables += summary.of_radiated_power() + summary.of_robust_trials()
    if len(kept) < len(points):
        hidden = (run for point, run in records.runs.items() if point not in runs)
        failed = sum(np.count_nonzero(run.draws["status"] >= FIRST_FAILURE) for run in hidden)
        failures = f", where {count_of(int(failed), 'draw')} failed" if failed else ""
        left_out = (
            f"Only {len(kept):,} of {len(points):,} points are shown. For the others{failures}, "
            f"use select(...) or table()."
        )
        tables.append(Table(left_out))
    return tables


def methods_in_rows(records: Records, x: str | None) -> Layout:
    """The layout with `x` across, or by default the longest axis. Methods never run across."""
    layout = lay_out(records, x)
    return lay_out(records, "") if layout.x == "method" else layout


class Summary:
    """The tables of some `records`, which may be only a part of those that were laid out."""

    def __init__(self, layout: Layout, records: Records) -> None:
        self._layout, self._records, self._means = layout, records, mean_rows(records)

    def with_csi_nmse(self, metrics: Sequence[str]) -> list[str]:
        """These metrics, and the error of the channel estimate if there are pilots."""
        estimated = ["csi_nmse"] if any(self._records.values("pilots")) else []
        return list(dict.fromkeys([*metrics, *estimated]))

    def of_metric(
        self, metric: str, below: float | None = None, interval: str | None = None
    ) -> Table:
        """A metric's means and intervals, with notes on whatever is marked or missing."""
        records = self._records
        total = shows_total(records, metric, interval)
        entries = entries_of(records, metric, below, total, self._means)
        shown = shown_metric(records, metric, below)
        bounds = {entry.bound for entry in entries} if shown is ACCURACY else set()
        found = grids(self._layout, entries, lambda e: cell(e, shown), with_bounds=len(bounds) > 1)
        notes = []
        if len(bounds) == 1:
            notes.append(f"Error-free accuracy: {bounds.pop():.1f}%")
        if total and lacks_counts(records):
            notes.append(f"{NO_COUNTS}.")
        if failed := sum(entry.failed for entry in entries):
            notes.append(f"* {failed} draws failed in all, and score as if nothing was sent.")
        if metric in records.extra_metrics and any(math.isnan(e.mean) for e in entries):
            notes.append(f"- No value. {HOW_TO_MEASURE}.")
        return Table(f"{shown.heading}, with {basis(records, entries, total)}", found, notes)

    def of_radiated_power(self) -> list[Table]:
        """A table of it, unless every method radiated its budget or it was not measured."""
        powers = (row["radiated_power"] for row in self._means if not row["failed"])
        if not any(_AT_BUDGET < abs(power - 1) < math.inf for power in powers):
            return []
        entries = entries_of(self._records, "radiated_power", means=self._means)
        found = grids(self._layout, entries, lambda entry: f"{entry.mean:.2f}")
        return [Table(STANDARD["radiated_power"].heading, found)]

    def of_robust_trials(self) -> list[Table]:
        """Where the robust design lost its trial, a row equals the plain one. That may surprise."""
        runs = self._records.runs.values()
        wins = [run.robust_design for run in runs if run.robust_design is not None]
        if not (lost := sum(win < 1 for win in wins)):
            return []
        note = (
            f"At {lost} of {len(wins)} points the robust design was no better on training samples, "
            f"so the plain one was used. The full table's column robust_design says where."
        )
        return [Table(note)]


def grids(
    layout: Layout,
    entries: Sequence[Entry],
    text: Callable[[Entry], str],
    with_bounds: bool = False,
) -> list[Grid]:
    """A grid for each setting of the lesser axes, whose cells hold the `text` of the entries."""
    panels = layout.arranged(entries)
    bounds = layout.bounds(panels) if with_bounds else {}
    heads = _column_heads(layout)
    found: list[Grid] = []
    for setting, panel in panels.items():
        rows = [(_words(name), {x: text(e) for x, e in row.items()}) for name, row in panel.items()]
        for name, line in bounds.get(setting, {}).items():
            cells = {x: f"{entry.mean:.1f}" for x, entry in line.items()}
            rows.append((f"error-free, {_words(name)}".removesuffix(", "), cells))
        values = [x for x in heads if any(x in cells for _, cells in rows)]
        body = [[name, *(cells.get(x, "") for x in values)] for name, cells in rows]
        found.append([[_words(setting), *(heads[x] for x in values)], *body])
    return found


def cell(entry: Entry, metric: Metric, sign: str = "") -> str:
    """A mean with its margins, as in "84.6 ±1.2". A star marks failed draws."""
    if math.isnan(entry.mean):
        return "-"
    if metric.name == "csi_nmse" and entry.low == entry.high == 0:
        return "0"
    mean, *margins = rounded(entry, decimals_for(metric, entry.mean), sign)
    return "*" * bool(entry.failed) + mean + ("", " ±{}", " +{}/-{}")[len(margins)].format(*margins)


def _column_heads(layout: Layout) -> Mapping[object, str]:
    """With no axis across, the one column is headed by the settings that all points share."""
    if not layout.x:
        return {None: _words(layout.fixed())}
    return {x: describe_setting({layout.x: x}, [layout.x]) for x in layout.values(layout.x)}


def _words(setting: Point) -> str:
    return describe_setting(setting, setting)


def _first_points(layout: Layout, points: Sequence[Point]) -> set[Point]:
    """The points that fit: the first grids, and columns that are spread over the whole axis.

    They are chosen before any mean is computed, which keeps a large sweep quick to print.
    """
    panels = layout.arranged(Entry(point, math.nan, math.nan, math.nan) for point in points)
    order = layout.values(layout.x) or [None]

    def chosen() -> Iterator[Point]:
        room = _MOST_ROWS
        for number, panel in enumerate(panels.values()):
            if number and len(panel) >= room:  # Only the first grid is ever cut short.
                return
            lines = list(itertools.islice(panel.values(), room - 1))
            room -= len(lines) + 1
            values = [x for x in order if any(x in line for line in lines)]
            places = np.linspace(0, len(values) - 1, min(len(values), _MOST_COLUMNS)).round()
            shown = [values[int(place)] for place in places]
            yield from (line[x].point for line in lines for x in shown if x in line)

    return set(chosen())
