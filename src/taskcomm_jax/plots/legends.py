"""Placing a legend: inside the axes where it covers nothing, or else below them."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PathCollection
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties
from matplotlib.layout_engine import TightLayoutEngine
from matplotlib.legend import Legend
from matplotlib.lines import Line2D
from matplotlib.transforms import Bbox, ScaledTranslation

from taskcomm_jax.errors import InputError
from taskcomm_jax.plots.wrapping import wrapped

PLACES = ("auto", "inside", "below")
_SPACING: dict[str, Any] = {
    "handlelength": 2.8, "columnspacing": 1, "handletextpad": 0.5, "labelspacing": 0.3,
}  # fmt: skip
# In order of preference. A curve of accuracy rises, and so leaves the lower right free.
_LOCATIONS: Any = (
    "lower right", "upper right", "upper left", "lower left", "center right", "center left",
    "lower center", "upper center", "center",
)  # fmt: skip
_MOST_COLUMNS = 6
# The estimated width of a legend's sample line with its padding, in font sizes.
_HANDLE_EMS = 4.5
_CLEARANCE_PT = 3
# If a legend fits nowhere inside, its labels are wrapped to this share of the axes' width.
_WRAPPED_SHARE = 0.75


def check_legend(legend: str) -> None:
    """Refuse an unknown place."""
    if legend not in PLACES:
        raise InputError(f"`legend` is auto, inside or below, not {legend!r}.")


def shared_legend(figure: Figure, legend: str = "auto") -> Figure:
    """Replace the legends of a figure's panels by one that names every curve.

    Call it last, since the place that is free depends on the limits and sizes of the panels.

    Args:
        figure: a figure whose curves are all drawn. It keeps its size.
        legend: "auto" puts it inside the first panel where it covers no curve, band or marker,
            and otherwise below the panels. "inside" and "below" force the choice.

    Returns:
        The same figure.

    Example:
        >>> import taskcomm_jax as tc
        >>> from matplotlib.figure import Figure
        >>> figure = Figure(layout="constrained")
        >>> for ax, name in zip(figure.subplots(1, 2), ["mcr2", "lmmse"]):
        ...     _ = ax.plot([0, 5], [70, 90], label=name, **tc.plots.method_style(name))
        >>> [text.get_text() for text in tc.plots.shared_legend(figure, "below").legends[0].texts]
        ['mcr2', 'lmmse']
    """
    legend_of_panels(figure, legend, grow=False)
    return figure


def legend_of_panels(figure: Figure, place: str, *, grow: bool) -> None:
    """As `shared_legend`. With `grow`, the figure gets taller to hold a legend below."""
    check_legend(place)
    for old in [*figure.legends, *(ax.get_legend() for ax in figure.axes)]:
        if old is not None:
            old.remove()
    handles, labels = _entries(figure.axes)
    if not handles:
        return
    font = _font(figure.axes[0], grow)
    if place != "below" and _put_inside(figure.axes, handles, labels, font, place == "inside"):
        return
    # Only the constrained layout makes room for a legend of the figure.
    makes_room = figure.get_constrained_layout()
    location = "outside lower center" if makes_room else "lower center"
    width = figure.get_figwidth() - 0.1
    legend = _fitted_legend(figure.legend, handles, labels, width, prop=font, loc=location)
    if grow:
        figure.set_figheight(figure.get_figheight() + _extent_inches(legend).height)
    elif not makes_room:
        top = legend.get_window_extent().y1 / figure.bbox.height
        if isinstance(engine := figure.get_layout_engine(), TightLayoutEngine):
            engine.set(rect=(0, min(top, 0.5), 1, 1))
        else:
            lowest = min((ax.get_tightbbox() or ax.bbox).y0 for ax in figure.axes)
            overlap = top - (lowest - _CLEARANCE_PT * figure.dpi / 72) / figure.bbox.height
            figure.subplots_adjust(bottom=figure.subplotpars.bottom + min(max(overlap, 0), 0.5))


def legend_of(ax: Axes, place: str = "auto", *, grow: bool) -> None:
    """Add a legend in a free part of the axes, or else below them.

    With `grow`, the figure gets taller to hold a legend below. Otherwise the axes shrink.
    """
    check_legend(place)
    handles, labels = ax.get_legend_handles_labels()
    if not handles:
        return
    if (old := ax.get_legend()) is not None:
        old.remove()
    figure: Any = ax.figure
    font = _font(ax, grow)
    if place != "below" and _put_inside([ax], handles, labels, font, place == "inside"):
        return
    _lay_out(ax)  # The axes' final width decides how many columns fit.
    # The legend goes under the tick labels and the axis label, which reach this many inches down.
    depth = (ax.bbox.y0 - (ax.xaxis.get_tightbbox() or ax.bbox).y0) / figure.dpi
    lower = ax.transAxes + ScaledTranslation(0, -depth, figure.dpi_scale_trans)
    anchor = {"loc": "upper center", "bbox_to_anchor": (0.5, 0), "bbox_transform": lower}
    width = _extent_inches(ax).width
    legend = _fitted_legend(ax.legend, handles, labels, width, prop=font, **anchor)
    height = _extent_inches(legend).height
    if grow:
        figure.set_figheight(figure.get_figheight() + height)
        figure.draw_without_rendering()  # The layout settles only at its second pass.
    elif figure.figure.get_layout_engine() is None:
        box = ax.get_position()
        share = box.height * min(0.6, (height + 0.1) / _extent_inches(ax).height)
        ax.set_position((box.x0, box.y0 + share, box.width, box.height - share))
        ax.set_in_layout(True)


def _entries(axes: Sequence[Axes]) -> tuple[list[Any], list[str]]:
    """The curves of all panels, each once, with the lines behind them (the bounds) last."""
    found: dict[tuple[str, str], Any] = {}
    for ax in axes:
        for handle, label in zip(*ax.get_legend_handles_labels(), strict=True):
            # Two curves may share a label, and then their looks tell them apart.
            parts = ("color", "marker", "fillstyle", "linestyle") * isinstance(handle, Line2D)
            found[label, repr([getattr(handle, f"get_{part}")() for part in parts])] = handle
    keys = sorted(found, key=lambda key: getattr(found[key], "zorder", np.inf) < Line2D.zorder)
    return [found[key] for key in keys], [label for label, _ in keys]


def _font(ax: Axes, own_figure: bool) -> FontProperties:
    """That of the axes' label, so that a legend matches a panel that was drawn in Times."""
    label = ax.xaxis.label
    return FontProperties(
        family=label.get_fontfamily(),
        math_fontfamily=label.get_math_fontfamily(),
        size=matplotlib.rcParams["font.size"] if own_figure else "small",
    )


def _lay_out(ax: Axes) -> None:
    """Give the axes the size that they will have when they are drawn."""
    figure: Any = ax.figure.figure
    if (engine := figure.get_layout_engine()) is not None:
        engine.execute(figure)


def _put_inside(
    axes: Sequence[Axes], handles: Sequence[Any], labels: Sequence[str], font: FontProperties,
    forced: bool,
) -> bool:  # fmt: skip
    """Put a legend in the first free place, if there is one.

    If there is none and it is `forced`, it goes where it covers least of the first panel.
    """
    _lay_out(axes[0])
    width = _WRAPPED_SHARE * _extent_inches(axes[0]).width
    narrow = [wrapped(label, width, _HANDLE_EMS) for label in labels]
    shapes = [(labels, 1), (labels, 2), (labels, 3)][: len(labels)]
    if narrow != list(labels):
        shapes.append((narrow, 1))
    look = {"prop": font, "edgecolor": "0.85", **_SPACING}
    for texts, columns in shapes:
        for ax in axes:
            legend = ax.legend(handles, texts, loc=_LOCATIONS[0], ncols=columns, **look)
            for location in _LOCATIONS:
                legend.set_loc(location)
                box = legend.get_window_extent()
                if not (ax.bbox.contains(*box.min) and ax.bbox.contains(*box.max)):
                    break  # It is too large for any location.
                if not any(_covers(ax, box)):
                    return True
            legend.remove()
    if forced:
        axes[0].legend(handles, narrow, loc="best", **look).set_in_layout(False)
    return forced


def _covers(ax: Axes, box: Bbox) -> Iterator[bool]:
    """For each thing that the axes show, whether this box, in pixels, comes too near to it."""
    ax.get_xlim(), ax.get_ylim()  # Reading the limits applies any autoscaling that is pending.
    point = ax.figure.dpi / 72
    box = box.padded(_CLEARANCE_PT * point)
    for line in ax.lines:
        path = line.get_transform().transform_path(line.get_path())
        yield bool(box.padded(line.get_markersize() / 2 * point).count_contains(path.vertices))
        yield line.get_linestyle() != "None" and path.intersects_bbox(box, filled=False)
    for group in ax.collections:
        if isinstance(group, PathCollection):  # A user's scatter plot.
            centres = group.get_offset_transform().transform(group.get_offsets())
            radius = np.sqrt(np.max(group.get_sizes(), initial=0)) / 2
            yield bool(box.padded(radius * point).count_contains(centres))
        else:  # Bands are filled, and error bars are lines.
            filled = not isinstance(group, LineCollection)
            for path in map(group.get_transform().transform_path, group.get_paths()):
                yield path.intersects_bbox(box, filled=filled)
    for artist in (*ax.texts, *ax.patches, *ax.images, *ax.child_axes):
        yield box.overlaps(artist.get_window_extent())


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
