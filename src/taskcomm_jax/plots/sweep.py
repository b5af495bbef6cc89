"""Curves of a sweep: a metric against one axis, with its 95% band."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from taskcomm_jax.montecarlo.axes import axis_named, describe_setting
from taskcomm_jax.montecarlo.records import Records, check_metric
from taskcomm_jax.montecarlo.summaries import mean_rows
from taskcomm_jax.plots.style import (
    FIGURE_SIZE_INCHES,
    axes_or_new,
    finish_axes,
    method_style,
    new_figure,
    plain_text,
)

_LABELS = {
    "power_dbm": "Transmit power (dBm)",
    "slots": "Time slots $T$",
    "rx": "Receive antennas $N_r$",
    "csi_error": "Relative error variance of the channel estimate",
    "method": "",
    "accuracy": "Accuracy (%)",
    "nmse": "NMSE",
    "delta_r": r"$\Delta R$ (nats)",
}
# Curves of one method keep its colour and marker, and differ in dashes and in the marker's fill.
_VARIANTS = (("-", "none"), ("--", "full"), (":", "left"), ("-.", "bottom"), ((0, (7, 2)), "right"))
_MOST_PANELS = 12
_MOST_TICKS = 9

Row = dict[str, Any]


def plot_metric(records: Records, metric: str, x: str | None, ax: Axes | None) -> Axes:
    """Draw a curve for each method and for each setting of the axes other than `x`."""
    check_metric(metric)
    x = x or _widest_axis(records)
    records.check_axis(x, "x")
    ax, others = axes_or_new(ax), [n for n in records.varying(x) if n not in ("method", x)]
    rows = mean_rows(records)
    variants = list(dict.fromkeys(describe_setting(row, others) for row in rows))
    ticks = [] if x == "method" else records.values(x)
    for method, variant in itertools.product(records.values("method"), variants):
        curve = [r for r in rows if (r["method"], describe_setting(r, others)) == (method, variant)]
        style = _style(method, variants.index(variant) if others else None)
        label = plain_text(", ".join(filter(None, [method, variant])))
        if curve and x == "method":
            _draw_point(ax, len(ticks), curve, metric, style)
            ticks.append(label)
        elif curve:
            _draw_curve(ax, sorted(curve, key=lambda row: row[x]), x, metric, style, label)
    if metric == "accuracy":
        bound = 100 * rows[0]["error_free_accuracy"]
        ax.axhline(bound, label="error-free", zorder=1, **method_style("error-free"))
        ax.autoscale_view()  # Or a bound just inside the frame would get no margin.
    elif metric == "nmse" and all(row["nmse"] > 0 for row in rows):
        _log_if_wide(ax, [row["nmse"] for row in rows])
    _set_ticks(ax, x, ticks)
    return finish_axes(
        ax, axis_named(x).title, _LABELS[metric], _title(records, rows, [x, *others])
    )


def overview(records: Records, metric: str = "accuracy") -> Figure:
    """A figure with a panel for each setting of the lesser axes, up to the first twelve."""
    x = _widest_axis(records)
    others = [n for n in records.varying(x) if n not in ("method", x)]
    settings = dict.fromkeys(tuple(p[axis] for axis in others) for p in records.runs)
    shown = list(settings)[:_MOST_PANELS]
    columns = 2 if len(shown) == 4 else min(len(shown), 3)
    lines = -(-len(shown) // columns)
    figure = new_figure((FIGURE_SIZE_INCHES[0] * columns, FIGURE_SIZE_INCHES[1] * lines))
    for number, values in enumerate(shown, start=1):
        panel = records.select({axis: [value] for axis, value in zip(others, values, strict=True)})
        plot_metric(panel, metric, x, figure.add_subplot(lines, columns, number))
    limits = [limit for ax in figure.axes for limit in ax.get_ylim()]
    for ax in figure.axes:
        ax.set_ylim(min(limits), max(limits))
    return figure


def _widest_axis(records: Records) -> str:
    widest = max(records.columns()[1:], key=lambda axis: len(records.values(axis)))
    return widest if len(records.values(widest)) > 1 else "method"


def _style(method: str, variant: int | None) -> dict[str, Any]:
    style = method_style(method)
    if variant is None:
        return style
    dashes, fill = _VARIANTS[variant % len(_VARIANTS)]
    return style | {"linestyle": dashes, "fillstyle": fill, "markerfacecolor": style["color"]}


def _columns(curve: Sequence[Row], metric: str) -> np.ndarray:
    """Means, lower ends and upper ends, in the units of the plot. One draw has no interval."""
    ends = [(metric, f"{metric}_low", f"{metric}_high"), (metric,) * 3]
    values = [[row[name] for name in ends[row["draws"] < 2]] for row in curve]
    return np.reshape(values, (-1, 3)).T * (100 if metric == "accuracy" else 1)


def _draw_curve(
    ax: Axes, curve: Sequence[Row], x: str, metric: str, style: dict[str, Any], label: str
) -> None:
    places, (mean, low, high) = [row[x] for row in curve], _columns(curve, metric)
    ax.fill_between(places, low, high, color=style["color"], alpha=0.18, linewidth=0)
    ax.plot(places, mean, label=label, **style)


def _draw_point(
    ax: Axes, place: int, rows: Sequence[Row], metric: str, style: dict[str, Any]
) -> None:
    mean, low, high = _columns(rows, metric)
    style = style | {"linestyle": "", "capsize": 4}
    ax.errorbar([place] * len(rows), mean, [mean - low, high - mean], **style)


def _log_if_wide(ax: Axes, values: Sequence[float]) -> None:
    if max(values) > 20 * min(values):
        ax.set_yscale("log")


def _set_ticks(ax: Axes, x: str, values: Sequence[Any]) -> None:
    if x == "method":
        slant = 20 if len(values) < 8 else 45
        ax.set_xticks(
            range(len(values)), values, rotation=slant, ha="right", rotation_mode="anchor"
        )
        ax.set_xlim(-0.5, len(values) - 0.5)
    elif len(values) <= _MOST_TICKS and np.ptp(values) <= 16 * min(
        np.diff(sorted(values)), default=0
    ):
        ax.set_xticks(sorted(values))
    elif x in ("slots", "rx"):
        ax.xaxis.set_major_locator(MaxNLocator(integer=True))


def _title(records: Records, rows: Sequence[Row], drawn: Sequence[str]) -> str:
    """The data, the settings that all curves share, and any failures."""
    fixed = [
        a for a in records.columns()[1:] if a not in drawn and (a != "csi_error" or rows[0][a])
    ]
    failed = sum(row["failed"] for row in rows)
    parts = [
        records.datasets[rows[0]["data"]]["title"],
        describe_setting(rows[0], fixed),
        f"{failed} failed draws" * (failed > 0),
    ]
    return ", ".join(filter(None, parts))
