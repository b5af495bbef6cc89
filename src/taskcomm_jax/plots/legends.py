"""Placing legends where they hide no curve, and wrapping text to a width."""

import itertools
import re
import textwrap
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.legend import Legend
from matplotlib.transforms import ScaledTranslation

_SPACING: dict[str, Any] = {"handlelength": 3, "columnspacing": 1, "handletextpad": 0.5}
_CORNERS: Any = ("lower right", "upper right", "upper left", "lower left", "center right")
_MOST_COLUMNS = 6
# Estimated widths of a letter, and of a legend's sample line with its padding, in font sizes.
_LETTER_EMS = 0.55
_HANDLE_EMS = 4.5
_CLEARANCE_PT = 5
# A word is a run without spaces, except that $mathematics$ may contain them.
_WORD = re.compile(r"(?:\\\$|\$(?:\\.|[^$])*\$|\S)+")


def wrapped(text: str, width_in: float, less_ems: float = 0) -> str:
    """Wrap text to about `width_in` inches, less `less_ems`, and never inside mathematics."""
    ems = 72 * width_in / matplotlib.rcParams["font.size"] - less_ems
    letters = max(8, int(ems / _LETTER_EMS))
    if _visible_length(text) <= letters:
        return text
    lines: list[str] = []
    for piece in _phrases(_WORD.findall(text), letters):
        if lines and _visible_length(f"{lines[-1]} {piece}") <= letters:
            lines[-1] += f" {piece}"
        else:
            lines.append(piece)
    return "\n".join(lines)


def legend_under(figure: Figure) -> None:
    """Add one legend for all panels below them, and make the figure taller by its height."""
    # Two curves may share a label, so their gid tells them apart.
    found: dict[tuple[str, Any], Any] = {}
    for ax in figure.axes:
        found |= {
            (label, h.get_gid()): h
            for h, label in zip(*ax.get_legend_handles_labels(), strict=True)
        }
    if found:
        keys = sorted(found, key=lambda key: found[key].get_zorder(), reverse=True)
        handles, labels = [found[key] for key in keys], [label for label, _ in keys]
        width = figure.get_figwidth() - 0.1
        legend = _fitted_legend(figure.legend, handles, labels, width, loc="outside lower center")
        figure.set_figheight(figure.get_figheight() + _extent_inches(legend).height)


def legend_of(ax: Axes, *, grow: bool) -> None:
    """Add a legend in a free corner of the axes, or else below them.

    With `grow`, the figure gets taller to hold a legend below. Otherwise the axes shrink.
    """
    handles, labels = ax.get_legend_handles_labels()
    if not handles:
        return
    figure: Any = ax.figure
    if grow:
        figure.draw_without_rendering()
    size = "medium" if grow else "small"
    for corner in _CORNERS:
        legend = ax.legend(handles, labels, loc=corner, fontsize=size, edgecolor="0.85", **_SPACING)
        if _is_clear(ax, legend):
            return
    engine = figure.figure.get_layout_engine()
    if engine is not None and not grow:
        legend.remove()
        engine.execute(figure.figure)  # The axes' final width decides how many columns fit.
    # The legend goes under the tick labels and the axis label, which reach this many inches down.
    depth = (ax.bbox.y0 - (ax.xaxis.get_tightbbox() or ax.bbox).y0) / figure.dpi
    lower = ax.transAxes + ScaledTranslation(0, -depth, figure.dpi_scale_trans)
    place = {"loc": "upper center", "bbox_to_anchor": (0.5, 0), "bbox_transform": lower}
    legend = _fitted_legend(
        ax.legend, handles, labels, _extent_inches(ax).width, fontsize=size, **place
    )
    height = _extent_inches(legend).height
    if grow:
        figure.set_figheight(figure.get_figheight() + height)
        figure.draw_without_rendering()  # The layout settles only at its second pass.
    elif engine is None:
        box = ax.get_position()
        share = box.height * min(0.6, (height + 0.1) / _extent_inches(ax).height)
        ax.set_position((box.x0, box.y0 + share, box.width, box.height - share))
        ax.set_in_layout(True)


def _phrases(words: Sequence[str], letters: int) -> Iterator[str]:
    """The pieces to keep unbroken: each phrase up to a comma if it fits a line, else its words."""
    ends = [place + 1 for place, word in enumerate(words) if word.endswith(",")]
    for first, last in itertools.pairwise([0, *ends, len(words)]):
        if 0 < _visible_length(phrase := " ".join(words[first:last])) <= letters:
            yield phrase
        else:
            for word in words[first:last]:
                yield from [word] if "$" in word else textwrap.wrap(word, letters)


def _visible_length(text: str) -> int:
    """The letters that show: a TeX command counts as one, and a dollar sign as none."""
    return len(re.sub(r"\\[a-zA-Z]+", "x", text)) - text.count("$")


def _extent_inches(artist: Any) -> Any:
    return artist.get_window_extent().transformed(artist.figure.dpi_scale_trans.inverted())


def _fitted_legend(
    make: Callable[..., Legend], handles: Sequence[Any], labels: Sequence[str], width_in: float,
    **place: Any,
) -> Legend:  # fmt: skip
    """Call `make` for the legend with the fewest rows that fits the width."""
    texts = [wrapped(label, width_in, _HANDLE_EMS) for label in labels]
    count = len(labels)
    for columns in sorted({-(-count // rows) for rows in range(1, count + 1)}, reverse=True):
        if columns <= _MOST_COLUMNS:
            legend = make(
                handles, labels, ncols=columns, frameon=False, borderpad=0, **_SPACING | place
            )
            for shown, text in zip(legend.texts, texts, strict=True):
                shown.set_text(text)
            if columns == 1 or _extent_inches(legend).width <= width_in:
                break
            legend.remove()
    return legend


def _is_clear(ax: Axes, legend: Legend) -> bool:
    """Whether the legend lies inside the axes, and clear of every line, band and text."""
    ax.get_xlim(), ax.get_ylim()  # Reading the limits applies any autoscaling that is pending.
    box = legend.get_window_extent()
    if not (ax.bbox.contains(*box.min) and ax.bbox.contains(*box.max)):
        return False
    box = box.padded(_CLEARANCE_PT * ax.figure.dpi / 72)
    if any(box.overlaps(text.get_window_extent()) for text in ax.texts):
        return False
    drawn = [(line.get_transform(), line.get_path()) for line in ax.lines]
    drawn += [(band.get_transform(), path) for band in ax.collections for path in band.get_paths()]
    paths = (transform.transform_path(path) for transform, path in drawn)
    return not any(
        box.count_contains(path.vertices) or path.intersects_bbox(box, filled=False)
        for path in paths
    )
