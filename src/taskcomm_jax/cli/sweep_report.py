"""What the command line prints of a sweep: its metrics, differences and the power needed."""

import math

import typer

from taskcomm_jax.cli.report_options import ReportFlags
from taskcomm_jax.data.text import printable
from taskcomm_jax.errors import warn
from taskcomm_jax.results.comparisons import difference_rows
from taskcomm_jax.results.power_needed import POWER_AXES, coarse_grid_warning, power_rows
from taskcomm_jax.results.records import Records
from taskcomm_jax.results.summaries import Row
from taskcomm_jax.results.total import NO_COUNTS, coverage, lacks_counts
from taskcomm_jax.simulation.axes import Point, describe_setting
from taskcomm_jax.simulation.metrics import ACCURACY
from taskcomm_jax.tables.compact import Summary, cell, grids, methods_in_rows
from taskcomm_jax.tables.entries import Entry, shown_metric
from taskcomm_jax.tables.layout import Layout, part
from taskcomm_jax.tables.printed import Table, to_text


def print_tables(records: Records, flags: ReportFlags) -> None:
    """Each metric, then what the flags add."""
    layout = methods_in_rows(records, flags.across())
    summary = Summary(layout, records)
    tables = [
        summary.of_metric(metric, flags.below(metric), flags.interval_of(metric))
        for metric in summary.with_csi_nmse(flags.metrics())
    ]
    if "radiated_power" not in flags.metrics():
        tables += summary.of_radiated_power()
    if flags.baseline is not None:
        compared = [metric for metric in flags.metrics() if metric != "outage"]
        tables += [_differences(layout, flags.baseline, metric) for metric in compared]
    tables += summary.of_robust_trials()
    if flags.target_accuracy is not None:
        tables.append(_powers(records, flags.target_accuracy, flags.baseline))
    typer.echo(to_text(tables))


def _differences(layout: Layout, baseline: str, metric: str) -> Table:
    records, shown = layout.records, shown_metric(layout.records, metric)
    entries, unpaired = [], set()
    total = shown is ACCURACY and not lacks_counts(records)
    columns = ("difference", "total_low", "total_high") if total else ("difference", "low", "high")
    for method in records.values("method"):
        for row in difference_rows(records, method, baseline, metric) * (method != baseline):
            point = part(Point(row), records.names())
            mean, low, high = (shown.scale * row[name] for name in columns)
            entries.append(Entry(point, mean, low, high))
            unpaired |= set() if row["paired"] else {point}
    if not entries:
        return Table(f"No other method shares a setting with {printable(baseline)}.")
    mixed = 0 < len(unpaired) < len(entries)
    kind = "unpaired" if unpaired and not mixed else "paired"
    what = "Points of accuracy over" if shown is ACCURACY else f"{shown.heading}, less that of"
    over = _total_basis(records) if total else "95% intervals over the draws alone"
    found = grids(
        layout, entries, lambda e: "^" * (mixed and e.point in unpaired) + cell(e, shown, "+")
    )
    notes = []
    if mixed:
        notes.append("^ Unpaired: the two methods share no seed here.")
    if shown is ACCURACY and not total:
        notes.append(f"{NO_COUNTS}.")
    return Table(f"{what} {printable(baseline)}, with {kind} {over}", found, notes)


def _total_basis(records: Records) -> str:
    *others, last = "the draws", *coverage(records)
    return f"total 95% intervals over {', '.join(others)} and {last}"


def _powers(records: Records, accuracy: float, baseline: str | None) -> Table:
    rows = power_rows(records, accuracy, baseline)
    others = [name for name in records.varying() if name not in ("method", *POWER_AXES)]
    lines, total = [["", "dBm", f"dB saved on {rows[0]['baseline']}"]], not lacks_counts(records)
    for row in rows:
        is_baseline = row["method"] == row["baseline"]
        cells = (
            _power_cell(row, "power", "dbm", "z.1f", total),
            _power_cell(row, "saved", "db", "+z.1f", total and not is_baseline),
        )
        lines.append([describe_setting(row, ["method", *others]), *cells])
    notes = []
    if not total:
        notes.append(f"{NO_COUNTS}.")
    elif any("[" in text for line in lines for text in line[1:]):
        unknown = any("?" in text for line in lines[1:] for text in line[1:])
        note = " ? An end that these powers or draws cannot place." if unknown else ""
        notes.append(f"In brackets: {_total_basis(records)}.{note}")
    if doubt := coarse_grid_warning(records, rows):
        notes.append("~ The powers swept are too far apart to tell.")
        warn(doubt)
    title = f"Power for {100 * accuracy:g}% accuracy (- if outside the powers swept)"
    return Table(title, [lines], notes)


def _power_cell(row: Row, name: str, unit: str, form: str, with_interval: bool) -> str:
    if math.isnan(value := row[f"{name}_{unit}"]):
        return "-"
    ends = (row[f"{name}_total_{end}_{unit}"] for end in ("low", "high"))
    interval = ", ".join("?" if math.isnan(end) else f"{end:{form}}" for end in ends)
    return "~" * row["coarse"] + f"{value:{form}}" + f" [{interval}]" * with_interval
