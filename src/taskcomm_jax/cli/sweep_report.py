"""The tables of a sweep, as a terminal shows them."""

import math
from collections.abc import Callable, Sequence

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
from taskcomm_jax.tables.layout import Layout, lay_out, part

_COLUMNS_A_TABLE = 8


def print_tables(records: Records, flags: ReportFlags) -> None:
    """Each metric, then what the flags add."""
    layout = lay_out(records, flags.across())
    if layout.x == "method":
        layout = lay_out(records, "")
    estimated = ["csi_nmse"] if any(records.values("pilots")) else []
    for number, metric in enumerate(dict.fromkeys(flags.metrics() + estimated)):
        typer.echo("\n" * (number > 0), nl=False)
        _print_metric(layout, metric, flags.below(metric), flags.interval_of(metric))
    if "radiated_power" not in flags.metrics() and not records.version_1:
        _print_radiated(layout)
    for metric in flags.metrics():
        if flags.baseline is not None and metric != "outage":
            _print_differences(layout, flags.baseline, metric)
    _print_trials(records)
    if flags.target_accuracy is not None:
        _print_powers(records, flags.target_accuracy, flags.baseline)


def print_aligned(lines: Sequence[Sequence[str]]) -> None:
    """Print names on the left and figures on the right, all as plain text."""
    lines = [[printable(text) for text in line] for line in lines]
    first, *widths = (max(map(len, column)) for column in zip(*lines, strict=True))
    for name, *cells in lines:
        padded = (text.rjust(width) for text, width in zip(cells, widths, strict=True))
        typer.echo("  ".join([name.ljust(first), *padded]).rstrip())


def _print_metric(layout: Layout, metric: str, below: float | None, interval: str | None) -> None:
    total = shows_total(layout.records, metric, interval)
    entries = entries_of(layout.records, metric, below, total)
    shown = shown_metric(layout.records, metric, below)
    typer.echo(f"{shown.heading}, with {basis(layout.records, entries, total)}")
    bounds = {entry.bound for entry in entries} if shown is ACCURACY else set()
    _print_grids(layout, entries, lambda entry: _cell(entry, shown), with_bounds=len(bounds) > 1)
    if len(bounds) == 1:
        typer.echo(f"Error-free accuracy: {bounds.pop():.1f}%")
    if total and lacks_counts(layout.records):
        typer.echo(f"{NO_COUNTS}.")
    if failed := sum(entry.failed for entry in entries):
        typer.echo(f"* {failed} draws failed in all, and score as if nothing was sent.")
    if metric in layout.records.extra_metrics and any(math.isnan(e.mean) for e in entries):
        typer.echo(f"- No value. {HOW_TO_MEASURE}.")


def _print_trials(records: Records) -> None:
    """Where the robust design lost its trial, a row equals the plain one, which may surprise."""
    wins = [run.robust_design for run in records.runs.values() if run.robust_design is not None]
    if lost := sum(win < 1 for win in wins):
        typer.echo(
            f"At {lost} of {len(wins)} points the robust design was no better on training samples, "
            f"so the plain one was used. The column robust_design of results.csv says where."
        )


def _print_radiated(layout: Layout) -> None:
    """At equal power there is nothing to say."""
    entries = entries_of(layout.records, "radiated_power")
    if any(abs(entry.mean - 1) > 0.005 for entry in entries if not entry.failed):
        typer.echo(f"\n{STANDARD['radiated_power'].heading}")
        _print_grids(layout, entries, lambda entry: f"{entry.mean:.2f}")


def _print_differences(layout: Layout, baseline: str, metric: str) -> None:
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
        typer.echo(f"\nNo other method shares a setting with {printable(baseline)}.")
        return
    mixed = 0 < len(unpaired) < len(entries)
    kind = "unpaired" if unpaired and not mixed else "paired"
    what = "Points of accuracy over" if shown is ACCURACY else f"{shown.heading}, less that of"
    over = _total_basis(records) if total else "95% intervals over the draws alone"
    typer.echo(f"\n{what} {printable(baseline)}, with {kind} {over}")
    _print_grids(
        layout, entries, lambda e: "^" * (mixed and e.point in unpaired) + _cell(e, shown, "+")
    )
    if mixed:
        typer.echo("^ Unpaired: the two methods share no seed here.")
    if shown is ACCURACY and not total:
        typer.echo(f"{NO_COUNTS}.")


def _total_basis(records: Records) -> str:
    *others, last = "the draws", *coverage(records)
    return f"total 95% intervals over {', '.join(others)} and {last}"


def _print_powers(records: Records, accuracy: float, baseline: str | None) -> None:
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
    typer.echo(f"\nPower for {100 * accuracy:g}% accuracy (- if outside the powers swept)")
    print_aligned(lines)
    if not total:
        typer.echo(f"{NO_COUNTS}.")
    elif any("[" in cell for line in lines for cell in line[1:]):
        unknown = any("?" in cell for line in lines[1:] for cell in line[1:])
        note = " ? An end that these powers or draws cannot place." if unknown else ""
        typer.echo(f"In brackets: {_total_basis(records)}.{note}")
    if doubt := coarse_grid_warning(records, rows):
        typer.echo("~ The powers swept are too far apart to tell.")
        warn(doubt)


def _power_cell(row: Row, name: str, unit: str, form: str, with_interval: bool) -> str:
    if math.isnan(value := row[f"{name}_{unit}"]):
        return "-"
    ends = (row[f"{name}_total_{end}_{unit}"] for end in ("low", "high"))
    interval = ", ".join("?" if math.isnan(end) else f"{end:{form}}" for end in ends)
    return "~" * row["coarse"] + f"{value:{form}}" + f" [{interval}]" * with_interval


def _print_grids(
    layout: Layout,
    entries: Sequence[Entry],
    cell: Callable[[Entry], str],
    with_bounds: bool = False,
) -> None:
    """For each setting of the lesser axes, a line for each method and a column for each x."""
    panels = layout.arranged(entries)
    bounds = layout.bounds(panels) if with_bounds else {}
    for setting, panel in panels.items():
        grid = [
            (_words(name), {x: cell(e) for x, e in line.items()}) for name, line in panel.items()
        ]
        for name, line in bounds.get(setting, {}).items():
            cells = {x: f"{entry.mean:.1f}" for x, entry in line.items()}
            grid.append((f"error-free, {_words(name)}".removesuffix(", "), cells))
        values = [x for x in layout.values(layout.x) or [None] if any(x in c for _, c in grid)]
        for first in range(0, len(values), _COLUMNS_A_TABLE):
            shown = values[first : first + _COLUMNS_A_TABLE]
            heads = [describe_setting({layout.x: x}, [layout.x]) for x in shown]
            heads = heads if layout.x else [_words(layout.fixed())]
            lines = [[name, *(cells.get(x, "") for x in shown)] for name, cells in grid]
            print_aligned([[_words(setting), *heads], *lines])


def _words(setting: Point) -> str:
    return describe_setting(setting, setting)


def _cell(entry: Entry, metric: Metric, sign: str = "") -> str:
    if math.isnan(entry.mean):
        return "-"
    if metric.name == "csi_nmse" and entry.low == entry.high == 0:
        return "0"
    mean, *margins = rounded(entry, decimals_for(metric, entry.mean), sign)
    return "*" * bool(entry.failed) + mean + ("", " ±{}", " +{}/-{}")[len(margins)].format(*margins)
