"""Error rate against latency, for analogue schemes and for VDDIB."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patheffects import withStroke
from matplotlib.ticker import LogLocator, NullFormatter, StrMethodFormatter

from taskcomm_jax.plots.fonts import check_font, using_font
from taskcomm_jax.plots.legends import check_legend, legend_of
from taskcomm_jax.plots.style import (
    BAND_ALPHA,
    axes_or_new,
    label_axes,
    method_style,
    plain_text,
    with_minus,
)

# One point of a `Tradeoff`. Its `bits` is None for an analogue scheme.
Row = dict[str, Any]

# The curves of one scheme share its colour and marker. These are their dashes and marker fills,
# from the highest power down.
_BY_POWER = (("-", "none"), ("--", "full"), (":", "left"), ("-.", "bottom"))
# An axis that spans fewer decades than this has ticks at 1, 2 and 5 in each.
_DECADES_OF_FINE_TICKS = 2.5
_HEADROOM, _FOOTROOM = 1.12, 0.1


def plot_tradeoff(
    rows: Sequence[Row], error_free_rate: float, name: str, ax: Axes | None, font: str, legend: str
) -> Axes:
    """Draw a curve for each scheme and power.

    The points of one analogue curve are labelled with their slots T, and those of one digital
    curve with their bits.
    """
    check_font(font)
    check_legend(legend)
    own_figure, ax = ax is None, axes_or_new(ax)
    with using_font(font, ax):
        _draw_tradeoff(ax, rows, error_free_rate, name)
        legend_of(ax, legend, grow=own_figure)
    return ax


def _draw_tradeoff(ax: Axes, rows: Sequence[Row], error_free_rate: float, name: str) -> None:
    powers = sorted({row["power_dbm"] for row in rows}, reverse=True)
    finite = sorted(
        (row for row in rows if row["latency_s"] < np.inf), key=lambda r: r["latency_s"]
    )
    annotated: set[bool] = set()
    for scheme in dict.fromkeys(row["scheme"] for row in rows):
        for rank, power in enumerate(powers):
            if curve := [r for r in finite if (r["scheme"], r["power_dbm"]) == (scheme, power)]:
                colour = _draw_curve(ax, curve, rank)
                # The outermost curve of each kind has room beside it for its points' labels.
                digital = bool(curve[0]["bits"])
                if digital not in annotated and power == powers[-1 if digital else 0]:
                    _annotate_points(ax, curve, colour)
                    annotated.add(digital)
    ax.axhline(100 * error_free_rate, label="error-free", zorder=1, **method_style("error-free"))
    ax.set_xscale("log")
    ax.margins(x=0.13)
    top = _HEADROOM * ax.dataLim.ymax or 1
    ax.set_ylim(min(0, ax.dataLim.ymin - _FOOTROOM * top), top)  # Room for the points' labels.
    if np.ptp(np.log10(ax.get_xlim())) < _DECADES_OF_FINE_TICKS:
        ax.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    ax.xaxis.set_major_formatter(StrMethodFormatter("{x:g}"))
    ax.xaxis.set_minor_formatter(NullFormatter())
    sources = [f"VDDIB from {row['source']}" for row in rows if row["bits"]]
    title = ", ".join(filter(None, [name, *sources[:1]]))
    label_axes(ax, "Latency (ms)", "Error rate (%)", title)


def _draw_curve(ax: Axes, curve: Sequence[Row], rank: int) -> str:
    """Draw the curve whose power has this rank, counted from the highest. Returns its colour."""
    style = method_style(curve[0]["scheme"])
    dashes, fill = _BY_POWER[rank % len(_BY_POWER)]
    style |= {"linestyle": dashes, "fillstyle": fill, "markerfacecolor": style["color"]}
    latency_ms = [1e3 * row["latency_s"] for row in curve]
    mean, low, high = (
        [100 * row[f"error_rate{end}"] for row in curve] for end in ("", "_low", "_high")
    )
    if curve[0]["draws"] > 1:
        ax.fill_between(latency_ms, low, high, color=style["color"], alpha=BAND_ALPHA, linewidth=0)
    label = with_minus(plain_text(f"{curve[0]['scheme']}, {curve[0]['power_dbm']:g} dBm"))
    ax.plot(latency_ms, mean, label=label, markeredgewidth=0.7, **style)
    return style["color"]


def _annotate_points(ax: Axes, curve: Sequence[Row], colour: str) -> None:
    """Bits go above their points and slots below, where the two kinds of curve leave room."""
    for row in curve:
        bits = row["bits"]
        unit = "bit" if bits == 1 else "bits"
        ax.annotate(
            f"{bits} {unit}" if bits else f"$T={row['slots']}$",
            (1e3 * row["latency_s"], 100 * row["error_rate"]),
            xytext=(2, 6) if bits else (0, -12),
            textcoords="offset points",
            ha="left" if bits else "center",
            fontsize="x-small",
            color=colour,
            path_effects=[withStroke(linewidth=2, foreground="white")],
        )
