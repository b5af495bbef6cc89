"""One panel of curves: a metric along an axis, or the distribution of accuracy over draws."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from taskcomm_jax.plots import scales
from taskcomm_jax.plots.line_styles import Look, apart_from, bound_looks, curve_looks, warn_if_alike
from taskcomm_jax.plots.style import BAND_ALPHA, add_grid
from taskcomm_jax.results.summaries import pooled
from taskcomm_jax.simulation.axes import Point, axis_named
from taskcomm_jax.simulation.metrics import ACCURACY, Metric
from taskcomm_jax.tables.entries import Entry
from taskcomm_jax.tables.labels import Labels, joined
from taskcomm_jax.tables.layout import Layout, Line, Panel, is_numeric, part

_MOST_MARKERS = 12
_TURNS = 4
_DODGE = 0.4


class Curves:
    """The curves of a whole figure, so that each looks the same in every panel.

    With `cumulative`, they are the metric's distributions over draws, and not its means.
    """

    def __init__(
        self, layout: Layout, panels: dict[Point, Panel], metric: Metric, cumulative: bool,
        words: Labels, styles: Mapping[str, Look],
    ) -> None:  # fmt: skip
        self.layout, self.panels, self.metric, self.words = layout, panels, metric, words
        self.cumulative = cumulative
        self.bounds = layout.bounds(panels) if metric is ACCURACY else {}
        curves = [self._curve(line, entry) for _, line, entry in self._entries()]
        self.looks = curve_looks(list(dict.fromkeys(curves)), styles)
        lines = dict.fromkeys(line for panel in self.bounds.values() for line in panel)
        self.bound_looks = bound_looks(list(lines), styles)
        self.means = [entry.mean for *_, entry in self._entries()]

    def draw(self, ax: Axes, setting: Point, width_in: float) -> None:
        """Draw one panel, on axes of about this width."""
        if ax.lines:
            for looks in (self.looks, self.bound_looks):
                looks |= {name: apart_from(ax.lines, look) for name, look in looks.items()}
        if self.cumulative:
            self._distributions(ax, setting)
        elif self.layout.x == "method":
            self._methods(ax, setting, width_in)
        else:
            self._along(ax, setting, width_in)
        if self.metric.log_scale and scales.spans_decades(self.means):
            ax.set_yscale("log")
        scales.keep_level(ax)
        ax.autoscale_view()  # Or a bound just inside the frame would get no margin.
        add_grid(ax)

    def _entries(self) -> Iterator[tuple[Point, Point, Entry]]:
        for setting, panel in self.panels.items():
            for line, entries in panel.items():
                yield from ((setting, line, entry) for entry in entries.values())

    def _curve(self, line: Point, entry: Entry) -> Point:
        return part(entry.point, ["method"]).but(**line)

    def _lines(self, setting: Point) -> list[tuple[Line, Look]]:
        """Each line of a panel, with its look and its name in the legend."""
        lines = []
        for line, entries in self.panels[setting].items():
            curve = self._curve(line, next(iter(entries.values())))
            lines.append((entries, {"label": self.words.setting(curve)} | self.looks[curve]))
        warn_if_alike({look["label"]: look for _, look in lines})
        return lines

    def _along(self, ax: Axes, setting: Point, width_in: float) -> None:
        x, lines = self.layout.x, self._lines(setting)
        values = self.layout.values(x)
        numeric = is_numeric(values)
        places = {value: value if numeric else rank for rank, value in enumerate(values)}
        # At names, the methods stand side by side. Along numbers and "off", that shift would put
        # a steep curve above a better one.
        is_ordered = any(is_numeric([value]) for value in values)
        for rank, (line, look) in enumerate(lines):
            shift = 0 if is_ordered else _DODGE * ((rank + 0.5) / len(lines) - 0.5)
            if str(look["marker"]).startswith("$"):  # Numbers take turns, or they would overlap.
                look = {"markevery": (rank % len(line), min(len(line), _TURNS)), **look}
            across = np.array([places[value] + shift for value in line])
            _draw_line(ax, across, line, look, numeric, rank)
        self._draw_bounds(ax, setting, places, numeric)
        if numeric:
            labels = [self.words.own(x, value) for value in values]
            scales.set_numbers(ax, values, labels, axis_named(x).unit.startswith("dB"))
        else:
            scales.set_names(ax, [self.words.value(x, value) for value in values], width_in)

    def _methods(self, ax: Axes, setting: Point, width_in: float) -> None:
        """Every point has a tick of its own, in place of a legend."""
        panel, bounds = self.panels[setting], []
        names: list[str] = []
        for method in self.layout.values("method"):
            for line, entry in ((k, line[method]) for k, line in panel.items() if method in line):
                look: Look = {**self.looks[self._curve(line, entry)], "linestyle": "", "capsize": 3}
                margins = [[entry.mean - entry.low], [entry.high - entry.mean]]
                known = not np.isnan(entry.low)
                ax.errorbar([len(names)], [entry.mean], np.abs(margins) if known else None, **look)
                names.append(joined([self.words.value("method", method), self.words.setting(line)]))
                bounds.append(entry.bound)
        if self.bounds:
            look = next(iter(self.bound_looks.values())) | {"label": self.words.bound(Point())}
            _draw_bound(ax, np.arange(len(bounds)), bounds, look, numeric=False)
        scales.set_names(ax, names, width_in)

    def _distributions(self, ax: Axes, setting: Point) -> None:
        samples, lines = self.layout.records.by_seed(), self._lines(setting)
        for rank, (line, look) in enumerate(lines):
            values = self.metric.scale * np.sort(
                pooled(samples[line[None].point])[self.metric.name]
            )
            shares = np.linspace(0, 1, len(values) + 1)
            # Markers lie at other heights on each curve, and the corners of the steps are points.
            heights = (np.arange(5) + (rank + 0.5) / len(lines)) / 5
            marked = (2 * (heights * len(values)).astype(int) + 1).tolist()
            corners = np.repeat(values, 2), np.repeat(shares, 2)[1:-1]
            ax.plot(*corners, **{"markevery": marked} | look)
        for name, line in self.bounds[setting].items():
            ax.axvline(line[None].mean, **self._bound_look(name))

    def _draw_bounds(
        self, ax: Axes, setting: Point, place: Mapping[Any, float], numeric: bool
    ) -> None:
        for name, line in self.bounds.get(setting, {}).items():
            values = [value for value in self.layout.values(self.layout.x) if value in line]
            places = np.array([place[value] for value in values])
            whole = len(self.bounds[setting]) == 1
            bounds = [line[value].mean for value in values]
            _draw_bound(ax, places, bounds, self._bound_look(name), numeric, whole)

    def _bound_look(self, name: Point) -> Look:
        return {"label": self.words.bound(name)} | self.bound_looks[name]


def _draw_line(
    ax: Axes, places: np.ndarray, line: Line, look: Look, numeric: bool, rank: int
) -> None:
    """Intervals are a band along numbers, and bars at names or where a band would have no width."""
    mean, low, high = np.array([entry[1:4] for entry in line.values()]).T
    known = np.isfinite(low)
    banded = known & (np.append(known[1:], False) | np.append(False, known[:-1])) & numeric
    if banded.any():
        ax.fill_between(places, low, high, banded, color=look["color"], alpha=BAND_ALPHA, lw=0)
    if (bars := known & ~banded).any():
        margins = np.abs([mean - low, high - mean])[:, bars]
        thin: dict[str, Any] = {"elinewidth": 0.7, "capsize": 2, "capthick": 0.7, "zorder": 1.8}
        ax.errorbar(places[bars], mean[bars], margins, fmt="none", color=look["color"], **thin)
    every = -(-len(places) // _MOST_MARKERS) if np.isfinite(mean).all() else 1
    # Where only some points have a marker, the curves take turns.
    look = {"markevery": (rank % every, every), **look}
    ax.plot(places, mean, **look)


def _draw_bound(
    ax: Axes, places: np.ndarray, bounds: list[float], look: Look, numeric: bool, whole: bool = True
) -> None:
    """Level across the panel if it holds for the `whole` of it, or else only where it holds."""
    if whole and len(set(bounds)) == 1:
        ax.axhline(bounds[0], **look)
    elif numeric:
        look = {**look, "marker": "_"} if len(bounds) == 1 else look
        ax.plot(places, bounds, **look)
    else:
        ends = places[:, None] + [-0.4, 0.4, np.nan]
        ax.plot(ends.ravel(), np.repeat(bounds, 3), **look)
