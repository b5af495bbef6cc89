"""The tables and the plot that a finished sweep leaves."""

import math
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import typer

from taskcomm_jax.cli.report_options import ReportFlags
from taskcomm_jax.io import results as files
from taskcomm_jax.io.containers.stored import printable
from taskcomm_jax.montecarlo.axes import describe_setting
from taskcomm_jax.montecarlo.comparisons import difference_rows
from taskcomm_jax.montecarlo.power_needed import power_rows
from taskcomm_jax.montecarlo.records import Records
from taskcomm_jax.montecarlo.summaries import mean_rows
from taskcomm_jax.runtime.hardware import is_writer

_PLOTS = ("accuracy.png", "accuracy.pdf")
_COLUMNS_A_TABLE = 8

Row = dict[str, Any]


def report(out: Path, extras: ReportFlags) -> None:
    """Print the tables of the sweep in `out`, and save its plot there."""
    if not is_writer():
        return
    records = files.load_records(out)
    _print_accuracies(records)
    if extras.baseline is not None:
        _print_differences(records, extras.baseline)
    if extras.target_accuracy is not None:
        _print_powers(records, extras.target_accuracy, extras.baseline)
    # One from an earlier, shorter run would no longer match the table.
    if mat := extras.mat or (out / "results.mat").exists():
        files.save_records(out / "results.mat", records)

    from taskcomm_jax.plots.style import save_figure
    from taskcomm_jax.plots.sweep import overview

    figure = overview(records)
    for name in _PLOTS:
        save_figure(figure, out / name)
    names = [files.TABLE_NAME, *["results.mat"] * mat, files.DRAWS_NAME, files.SETTINGS_NAME]
    typer.echo(f"\nWrote {', '.join([*names, *_PLOTS])} in {out}")


def _print_accuracies(records: Records) -> None:
    def cell(row: Row) -> str:
        mark = "*" if row["failed"] else ""
        return mark + _percent(row, "accuracy", "accuracy_low", "accuracy_high", "")

    rows = mean_rows(records)
    counts = " to ".join(map(str, sorted({end(r["draws"] for r in rows) for end in (min, max)})))
    basis = "from one draw" if counts == "1" else f"with its 95% interval over {counts} draws"
    typer.echo(f"Accuracy in %, {basis}")
    _print_grids(records, rows, cell)
    typer.echo(f"Error-free accuracy: {rows[0]['error_free_accuracy']:.1%}")
    if failed := sum(row["failed"] for row in rows):
        typer.echo(f"* {failed} draws failed in all, and score as if nothing was sent.")


def _print_differences(records: Records, baseline: str) -> None:
    rows = [
        row | {"method": method}
        for method in records.values("method")
        if method != baseline
        for row in difference_rows(records, method, baseline, "accuracy")
    ]
    typer.echo(f"\nPoints of accuracy over {printable(baseline)}, with paired 95% intervals")
    _print_grids(records, rows, lambda r: _percent(r, "difference", "low", "high", "+"))


def _print_powers(records: Records, accuracy: float, baseline: str | None) -> None:
    rows = power_rows(records, accuracy, baseline)
    others = [n for n in records.varying("power_dbm") if n not in ("method", "power_dbm")]
    lines = [["", "dBm", f"dB saved on {rows[0]['baseline']}"]]
    for row in rows:
        name = ", ".join(filter(None, [row["method"], describe_setting(row, others)]))
        figures = [(row["power_dbm"], ".1f"), (row["saved_db"], "+.1f")]
        lines.append([name, *("-" if math.isnan(x) else format(x, form) for x, form in figures)])
    typer.echo(f"\nPower for {100 * accuracy:g}% accuracy (- if outside the powers swept)")
    print_aligned(lines)


def _print_grids(records: Records, rows: Sequence[Row], cell: Callable[[Row], str]) -> None:
    """A line for each method and a column for each value of the longest axis."""
    across = max(records.columns()[1:], key=lambda axis: len(records.values(axis)))
    others = [n for n in records.varying(across) if n not in ("method", across)]
    grids: dict[str, dict[str, dict[str, str]]] = {}
    for row in rows:
        grid = grids.setdefault(describe_setting(row, others), {})
        grid.setdefault(row["method"], {})[describe_setting(row, [across])] = cell(row)
    for title, grid in grids.items():
        headings = list(dict.fromkeys(heading for cells in grid.values() for heading in cells))
        for first in range(0, len(headings), _COLUMNS_A_TABLE):
            shown = headings[first : first + _COLUMNS_A_TABLE]
            lines = [[name, *(cells.get(h, "") for h in shown)] for name, cells in grid.items()]
            print_aligned([[title, *shown], *lines])


def print_aligned(lines: Sequence[Sequence[str]]) -> None:
    """Print names on the left and figures on the right, all as plain text."""
    lines = [[printable(text) for text in line] for line in lines]
    first, *widths = (max(map(len, column)) for column in zip(*lines, strict=True))
    for name, *cells in lines:
        padded = (text.rjust(width) for text, width in zip(cells, widths, strict=True))
        typer.echo("  ".join([name.ljust(first), *padded]))


def _percent(row: Row, mean: str, low: str, high: str, sign: str) -> str:
    """The margin is rounded up, so that it never reads as zero when it is not."""
    margin = np.ceil(1000 * max(row[high] - row[mean], row[mean] - row[low])) / 10
    return f"{100 * row[mean]:{sign}.1f}" + f" ±{margin:.1f}" * (row["draws"] > 1)
