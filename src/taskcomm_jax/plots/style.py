"""What all plots share: a line style for each method, escaping of text, and saving to a file."""

import contextlib
import os
import re
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure
from matplotlib.legend import Legend

from taskcomm_jax.errors import InputError
from taskcomm_jax.io.atomic import atomic_write
from taskcomm_jax.plots.fonts import using_font
from taskcomm_jax.plots.legends import legend_of

FIGURE_SIZE_INCHES = (4.8, 3.5)
FORMATS = ("png", "pdf", "eps", "svg")
BAND_ALPHA = 0.25

# Colour, marker and dashes all differ, so that curves stay apart in greyscale.
STYLES: dict[str, tuple[str, str, Any]] = {
    "mcr2": ("#0072B2", "o", "-"),
    "mcr2-bca": ("#56B4E9", "h", (0, (5, 1))),
    "lmmse": ("#E69F00", "s", "--"),
    "lmmse-nac": ("#8C5A00", "D", (0, (3, 1, 1, 1))),
    "iwf": ("#009E73", "^", "-."),
    "random": ("#777777", "x", ":"),
    "none": ("#A0A0A0", "+", (0, (1, 3))),
    "min-error": ("#D55E00", "*", "-"),
    "adapted": ("#7A0177", "X", (0, (4, 1.5))),
    "min-error-linear": ("#CC79A7", "P", (0, (5, 1))),
    "discriminant-gain": ("#6A3D9A", "v", (0, (3, 1, 1, 1, 1, 1))),
    "pairwise-map": ("#B8A000", "H", (0, (6, 2, 1, 2))),
    "unfolded": ("#E7298A", "1", (0, (2, 1))),
    "blind": ("#44AA99", "d", (0, (4, 1, 1, 1))),
    "label-reference": ("#000000", ".", (0, (1, 1))),
    "digital-vote": ("#332288", "s", (0, (4, 2))),
    "digital-features": ("#3C8DBC", "D", (0, (6, 1, 1, 1))),
    "aircomp": ("#999933", "v", (0, (2, 2))),
    "aircomp-vote": ("#1B7837", "^", (0, (7, 2))),
    "jscc": ("#FF5FA2", "p", (0, (3, 1))),
    "vddib-fdma": ("#882255", "<", "--"),
    "vddib-tdma": ("#117733", ">", "-."),
    "error-free": ("#000000", "", (0, (4, 3))),
}
# Markers that look smaller than others of their size get a larger one, in points.
_MARKER_SIZES = {"*": 5.5, "X": 4.5, "P": 4.5, "1": 5, "+": 4.5}
# These are for users' own methods, which should stand out: bright, solid, with filled markers.
SPARE_COLOURS = ("#C8003C", "#5B2EFF", "#D400C8", "#2B9E00", "#00A9C0")
SPARE_MARKERS = ("p", "d", "X", "<", ">")


def method_style(name: str) -> dict[str, Any]:
    """Keywords for `Axes.plot` that draw a method the same way in every figure.

    Args:
        name: a method, such as "mcr2", or "error-free" for the bound. Any other name gets a bright,
            solid line with filled markers, which depends on the name alone.

    Returns:
        A new dictionary with the colour, the marker, the dashes and their sizes.

    Example:
        >>> import taskcomm_jax as tc
        >>> style = tc.plots.method_style("mcr2")
        >>> style["marker"], style["linestyle"]
        ('o', '-')
    """
    # Unlike `hash`, a checksum is the same in every process.
    marker_index, colour_index = divmod(zlib.crc32(name.encode()), len(SPARE_COLOURS))
    spare = SPARE_COLOURS[colour_index], SPARE_MARKERS[marker_index % len(SPARE_MARKERS)], "-"
    colour, marker, dashes = STYLES.get(name, spare)
    return {
        "color": colour,
        "marker": marker,
        "linestyle": dashes,
        # Lines are thin, and markers small and hollow, so that bands and other curves show.
        "linewidth": 1.0 if name in STYLES else 1.3,
        "markersize": _MARKER_SIZES.get(marker, 3.5) if name in STYLES else 4.2,
        "markerfacecolor": "none" if name in STYLES else "auto",
    }


def plain_text(text: str) -> str:
    """A user's text, escaped so that Matplotlib shows it as typed and keeps it in a legend."""
    escaped = "".join(c if c.isprintable() else " " for c in text).replace("$", r"\$")
    # Matplotlib leaves a label that starts with an underscore out of the legend.
    return f" {escaped}" if escaped.startswith("_") else escaped


def with_minus(text: str) -> str:
    """Replace the hyphen of negative decibels by the minus sign that tick labels use."""
    return re.sub(r"(?<!\S)-(?=[\d.]+ dB)", "−", text)


def new_figure(size_inches: tuple[float, float] = FIGURE_SIZE_INCHES) -> Figure:
    """A figure that needs no display and that pyplot does not track, for saving to a file."""
    return Figure(figsize=size_inches, layout="constrained")


def axes_or_new(ax: Axes | None) -> Axes:
    """`ax`, or else the axes of a new pyplot figure, which a notebook shows by itself."""
    if ax is not None:
        return ax
    from matplotlib import pyplot

    return pyplot.figure(figsize=FIGURE_SIZE_INCHES, layout="constrained").add_subplot()


def add_grid(ax: Axes) -> None:
    """A light grid behind the curves."""
    ax.grid(color="0.9", linewidth=0.6)
    ax.set_axisbelow(True)


def label_axes(ax: Axes, xlabel: str, ylabel: str, title: str = "") -> None:
    """As `finish_axes`, with no legend."""
    ax.set(xlabel=xlabel, ylabel=ylabel)
    if title:
        ax.set_title(with_minus(plain_text(title)), fontsize="medium")
    add_grid(ax)


def finish_axes(
    ax: Axes, xlabel: str, ylabel: str, title: str = "", *, font: str = "default"
) -> Axes:
    """Label the axes, and add a light grid and a legend of whatever is labelled.

    The legend goes inside the axes if it covers nothing there, and otherwise below them.

    Args:
        ax: axes whose curves are already drawn.
        xlabel: the horizontal axis's label. Mathematics goes between dollar signs.
        ylabel: the vertical axis's label, likewise.
        title: plain text, shown as typed. If it is empty, the axes keep the title that they have.
        font: "times" for a font like Times in text and mathematics, or Matplotlib's "default".

    Returns:
        The same axes.

    Example:
        >>> import taskcomm_jax as tc
        >>> from matplotlib.figure import Figure
        >>> ax = Figure().add_subplot()
        >>> _ = ax.plot([0, 5], [70, 90], label="mcr2", **tc.plots.method_style("mcr2"))
        >>> tc.plots.finish_axes(ax, "SNR (dB)", "Accuracy (%)").get_legend().texts[0].get_text()
        'mcr2'
    """
    with using_font(font, ax):
        label_axes(ax, xlabel, ylabel, title)
        legend_of(ax, grow=False)
    return ax


def save_figure(drawn: Axes | Figure, path: str | os.PathLike[str]) -> None:
    """Write a figure, or the figure of some axes, atomically: PNG at 300 dpi, PDF, EPS or SVG.

    Fonts are embedded as TrueType. EPS has no transparency, so it shows bands as their outlines.

    Args:
        drawn: a figure, or any axes of it.
        path: the file, whose suffix chooses the format: `.png`, `.pdf`, `.eps` or `.svg`.
    """
    path = Path(path)
    kind = path.suffix.lower().removeprefix(".")
    if kind not in FORMATS:
        raise InputError(f"A figure is saved as .png, .pdf, .eps or .svg, not as {path.name}.")
    figure: Any = drawn.figure
    with (
        atomic_write(path) as temporary,
        # Publishers refuse the Type 3 fonts that Matplotlib embeds by default.
        matplotlib.rc_context({"pdf.fonttype": 42, "ps.fonttype": 42}),
        _opaque(figure) if kind == "eps" else contextlib.nullcontext(),
    ):
        figure.savefig(temporary, format=kind, dpi=300)


@contextlib.contextmanager
def _opaque(figure: Figure) -> Iterator[None]:
    """A context without transparency, for EPS. Bands become outlines, so they hide no curve."""
    with contextlib.ExitStack() as undo:
        for band in figure.findobj(PolyCollection):
            if len(faces := band.get_facecolor()) == 1 and (alpha := band.get_alpha() or 1) < 1:
                edges, widths = band.get_edgecolor(), band.get_linewidth()
                undo.callback(band.set, alpha=alpha, fc=faces, ec=edges, lw=widths)
                pale = tuple((1 + share) / 2 for share in np.ravel(faces)[:3])
                band.set(alpha=1, fc="none", ec=pale, lw=0.4)
        for frame in (legend.get_frame() for legend in figure.findobj(Legend)):
            undo.callback(frame.set_alpha, frame.get_alpha())
            frame.set_alpha(1)
        yield
