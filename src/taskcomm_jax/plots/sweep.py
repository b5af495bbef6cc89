"""Figures of a sweep, one column of a paper wide: their panels, titles and legend."""

import math
from collections.abc import Mapping
from numbers import Real
from typing import Any, NamedTuple

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.mathtext import MathTextParser

from taskcomm_jax.errors import InputError, warn
from taskcomm_jax.plots.confusion import draw_confusion
from taskcomm_jax.plots.curves import Curves
from taskcomm_jax.plots.fonts import check_font, using_font
from taskcomm_jax.plots.legends import check_legend, legend_of, legend_of_panels
from taskcomm_jax.plots.line_styles import checked_styles
from taskcomm_jax.plots.style import new_figure, plain_text, with_minus
from taskcomm_jax.plots.wrapping import wrapped
from taskcomm_jax.results.records import Records
from taskcomm_jax.results.summaries import confusions
from taskcomm_jax.results.total import coverage
from taskcomm_jax.simulation.axes import Point
from taskcomm_jax.simulation.metrics import ACCURACY
from taskcomm_jax.tables.entries import caveats, check_shown, entries_of, shown_metric, shows_total
from taskcomm_jax.tables.labels import Labels, joined
from taskcomm_jax.tables.layout import Names, lay_out

COLUMN_INCHES = 3.5
MOST_PANELS = 12
_WIDTHS_INCHES = (2, 30)
_NARROWEST_PANEL_INCHES = 2.3
_MARGIN_INCHES = 0.6
_POINTS = 8
_ZOOM = 1.5  # On a screen, where a column of print would be too small to read.
_PAPER: Any = dict.fromkeys(
    ("font.size", "axes.labelsize", "xtick.labelsize", "ytick.labelsize", "legend.fontsize"),
    _POINTS,
) | {"axes.linewidth": 0.6}
_WITHOUT_X = ("distribution", "confusion")


class View(NamedTuple):
    """What to draw, and in which words and styles: the arguments of `Results.plot`."""

    metric: str = "accuracy"
    x: str | None = None
    below: float | None = None
    labels: Mapping[str, str] | None = None
    math: bool = False
    styles: Mapping[str, Mapping[str, Any]] | None = None
    interval: str | None = None
    font: str = "default"
    legend: str = "auto"


def plot_panel(records: Records, view: View, ax: Axes | None) -> Axes:
    """Every curve on one pair of axes. A user's own axes keep their size and that of their text."""
    chart, own = _Chart(records, view, None, ()), ax is None
    if len(chart.panels) > 1:
        raise InputError(
            f"A confusion matrix is of one point, and here are {len(chart.panels)}: "
            f'select one, or draw them all with figure("confusion").'
        )
    figure: Any = _pyplot_figure() if ax is None else ax.figure
    given = [] if ax is None else [ax]
    with matplotlib.rc_context(_PAPER if own else {}), using_font(view.font, *given):
        if ax is None:
            ax = figure.add_subplot()
            figure.set_size_inches(COLUMN_INCHES, chart.height(COLUMN_INCHES))
            _shrink(ax)
        width = COLUMN_INCHES - _MARGIN_INCHES if own else ax.bbox.width / figure.dpi
        chart.draw(ax, next(iter(chart.panels)), width, chart.heading)
        if own:
            figure.set_figheight(figure.get_figheight() + _extra_height(ax))
        legend_of(ax, view.legend, grow=own)
    return ax


def plot_panels(
    records: Records, view: View, lines: Names = None, panels: Names = None,
    width_in: float = COLUMN_INCHES, *, shown: bool = False,
) -> Figure:  # fmt: skip
    """Panels on one scale, in as many columns as the width has room for.

    pyplot knows of the figure only if it is to be `shown`.
    """
    check_width(width_in)
    chart = _Chart(records, view, lines, panels)
    settings, heading = list(chart.panels)[:MOST_PANELS], chart.heading
    if len(chart.panels) > MOST_PANELS:
        heading = joined([heading, f"the first {MOST_PANELS} of {len(chart.panels)} panels"])
        warn(
            f"The figure of {view.metric} shows the first {MOST_PANELS} of {len(chart.panels)} "
            f"panels: choose among them with `select`, or make some of them lines."
        )
    narrowest = COLUMN_INCHES if view.metric == "confusion" else _NARROWEST_PANEL_INCHES
    rows = math.ceil(len(settings) / max(1, int(width_in / narrowest)))
    columns = math.ceil(len(settings) / rows)
    figure = _pyplot_figure() if shown else new_figure()
    with matplotlib.rc_context(_PAPER), using_font(view.font):
        axes = [figure.add_subplot(rows, columns, n + 1) for n in range(len(settings))]
        for ax, setting in zip(axes, settings, strict=True):
            _shrink(ax)
            chart.draw(ax, setting, width_in / columns - _MARGIN_INCHES, heading * (len(axes) == 1))
        height = chart.height(width_in / columns) - 0.5 * (rows > 1 and chart.curves is not None)
        height = rows * (height + max(map(_extra_height, axes)))
        if len(axes) > 1 and heading:
            text = figure.suptitle(wrapped(heading, width_in), fontsize=_POINTS).get_text()
            height += 0.15 * (1 + text.count("\n"))
        figure.set_size_inches(width_in, height)
        if chart.curves:
            for ax in axes[:-columns]:
                ax.set_xlabel("")
            _share_limits(axes, "y")
            _share_limits(axes if chart.layout.x != "method" else [], "x")
            legend_of_panels(figure, view.legend, grow=True)
    return figure


def check_width(width_in: float) -> None:
    """Refuse a width that is probably in another unit."""
    least, most = _WIDTHS_INCHES
    if not (isinstance(width_in, Real) and least <= width_in <= most):
        raise InputError(f"A figure is from {least} to {most} inches wide, not {width_in!r}.")


def plot_words(labels: Mapping[str, str] | None, with_math: bool) -> Labels:
    """Labels in Matplotlib's markup."""
    return Labels(labels, with_math, lambda text: with_minus(plain_text(text)), _formula)


class _Chart:
    """All that the panels of a figure share. Whatever is wrong with the view is refused here."""

    def __init__(self, records: Records, view: View, lines: Names, panels: Names) -> None:
        check_shown(records, view.metric, view.below, _WITHOUT_X)
        check_font(view.font)
        check_legend(view.legend)
        metric, x = view.metric, view.x
        if metric in _WITHOUT_X and x is not None:
            raise InputError(f"A plot of the {metric} takes no x.")
        if metric == "confusion":
            if lines:
                raise InputError("A confusion matrix has no lines: each point is a panel.")
            layout = lay_out(records, "", (), panels)
            layout = layout._replace(lines=[], panels=layout.panels + layout.lines)
        else:
            layout = lay_out(records, "" if metric in _WITHOUT_X else x, lines, panels)
        self.shown = ACCURACY if metric in _WITHOUT_X else shown_metric(records, metric, view.below)
        total = shows_total(records, metric, view.interval)
        entries = entries_of(records, self.shown.name, view.below, total)
        self.view, self.layout, self.panels = view, layout, layout.arranged(entries)
        self.words, styles = plot_words(view.labels, view.math), checked_styles(view.styles)
        self.heading = self.words.heading(layout)
        if total and "title" not in (view.labels or {}):
            trainings = coverage(records)[1:]
            self.heading = joined([self.heading, *trainings, "total intervals"])
        self.matrices = confusions(records) if metric == "confusion" else {}
        self.curves = None
        if not self.matrices:
            cumulative = metric == "distribution"
            self.curves = Curves(layout, self.panels, self.shown, cumulative, self.words, styles)

    def height(self, width_in: float) -> float:
        """Of a panel with a title of one line, and ticks of one line."""
        return width_in * 0.85 if self.matrices else 1.2 + min(width_in, 5) * 0.36

    def draw(self, ax: Axes, setting: Point, width_in: float, heading: str) -> None:
        """One panel, with its titles."""
        words, metric = self.words, self.view.metric
        entries = [entry for line in self.panels[setting].values() for entry in line.values()]
        if self.curves:
            self.curves.draw(ax, setting, width_in)
        else:
            point = entries[0].point
            classes = self.layout.records.datasets[point["data"]]["class_names"]
            draw_confusion(ax, self.matrices[point], classes, words, width_in - 0.3)
            width_in -= 0.6  # The names of the classes take it from the titles.
        if metric == "confusion":
            across = words.word("decided", "Decided class (% of the true class)")
            up = words.word("true", "True class")
        elif metric == "distribution":
            across = words.word(self.shown.name, self.shown.title)
            up = words.word(metric, "Share of draws (CDF)")
        else:
            x = self.layout.x
            across = words.word(x, "") if x == "method" else words.title(x)
            up = words.word(metric, self.shown.title)
        ax.set(xlabel=wrapped(across, width_in), ylabel=wrapped(up, 0.75 * width_in))
        notes = [n for n in caveats(entries) if metric not in _WITHOUT_X or "interval" not in n]
        title = joined([heading, words.setting(setting), *notes])
        ax.set_title(wrapped(title, width_in), fontsize="medium")


def _pyplot_figure() -> Figure:
    """Never call it within `rc_context`, which would undo how a notebook sets pyplot up."""
    from matplotlib import pyplot

    return pyplot.figure(layout="constrained", dpi=_ZOOM * matplotlib.rcParams["figure.dpi"])


def _formula(formula: str) -> str:
    try:
        MathTextParser("path").parse(f"${formula}$")
    except ValueError as error:
        cause = str(error).strip().rpartition("\n")[2].partition(": ")[2].partition(", found")[0]
        raise InputError(f"Matplotlib cannot draw ${formula}$: {cause.strip()}.") from None
    return f"${formula}$"


def _shrink(ax: Axes) -> None:
    """Ticks are made as they are drawn, when Matplotlib's settings are the user's again."""
    ax.tick_params(which="both", labelsize=_POINTS, width=0.6)
    ax.tick_params(length=2.5, pad=2)


def _extra_height(ax: Axes) -> float:
    """Inches for further lines of the title, and for turned names."""
    turned = [label for label in ax.xaxis.get_majorticklabels() if label.get_rotation()]
    depth = max((label.get_window_extent().height for label in turned), default=0)
    return 0.14 * ax.get_title().count("\n") + depth / ax.figure.dpi


def _share_limits(axes: list[Axes], letter: str) -> None:
    filled = [ax for ax in axes if math.isfinite(ax.dataLim.ymax)]
    limits = [limit for ax in filled for limit in getattr(ax, f"get_{letter}lim")()]
    for ax in axes if limits else ():
        getattr(ax, f"set_{letter}lim")(min(limits), max(limits))
