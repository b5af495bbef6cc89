"""Labelled points in three dimensions, with the ellipsoid on which they lie without noise."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Ellipse
from matplotlib.ticker import MaxNLocator
from numpy.typing import ArrayLike

from taskcomm_jax.errors import InputError
from taskcomm_jax.plots.style import axes_or_new, label_axes, plain_text

# The coordinates that each view shows.
_VIEWS = {"3d": (0, 1, 2), "front": (0, 2), "side": (1, 2), "top": (0, 1)}
_AXIS_NAMES = ("$x$′", "$y$′", "$z$′")
# The first three are the paper's orange, blue and yellow, at shades that differ in greyscale.
_COLOURS = ("#D55E00", "#00427A", "#F0C930", "#009E73", "#CC79A7", "#56B4E9", "#555555")
_MARKERS = "o^sDv"


def plot_ellipsoid(
    points: ArrayLike,
    labels: ArrayLike,
    semi_axes: ArrayLike = (1, 1, 1),
    *,
    view: str = "3d",
    limit: ArrayLike | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw points by class around an ellipsoid that lies along the axes, as in Section VI-A.

    A gain HV = U·diag(s)·Wᵀ maps the unit sphere to the ellipsoid with semi-axes s, along whose
    axes the received rows are `received @ U`.

    Args:
        points: real coordinates, (samples, 3).
        labels: each point's class, (samples,). Numbers or names.
        semi_axes: the ellipsoid's half lengths along x′, y′ and z′, (3,), in the points' unit.
        view: "3d", or a flat one: "front" is x′ and z′, "side" y′ and z′, and "top" x′ and y′.
        limit: how far the axes reach from the origin: one value, or one each for x′, y′ and z′.
            A unit is equally long on all three. By default, a cube that just holds everything.
        ax: the axes to draw on, made with `projection="3d"` for that view. By default, those of
            a new pyplot figure.

    Returns:
        The axes.

    Example:
        >>> import taskcomm_jax as tc
        >>> from matplotlib.figure import Figure
        >>> points, ax = [[2, 0, 0], [0, 1, 0]], Figure().add_subplot()
        >>> tc.plots.plot_ellipsoid(points, ["a", "b"], (2, 1, 1), view="top", ax=ax).get_ylabel()
        '$y$′'
    """
    points, labels, semi_axes = map(np.asarray, (points, labels, semi_axes))
    if view not in _VIEWS:
        raise InputError(f"view must be one of {', '.join(_VIEWS)}, not {view!r}.")
    if labels.ndim != 1 or points.shape != (len(labels), 3) or semi_axes.shape != (3,):
        raise InputError(
            f"An ellipsoid plot takes points of shape (samples, 3), a label for each and three "
            f"semi-axes, not shapes {points.shape}, {labels.shape} and {semi_axes.shape}."
        )
    if ax is not None and (ax.name == "3d") != (view == "3d"):
        raise InputError('Axes with projection="3d" go with the view "3d", and with no other.')
    if limit is None or not np.any(limit):
        limit = 1.05 * max(np.abs(points).max(initial=0), semi_axes.max())
    if np.shape(limit) not in ((), (3,)):
        raise InputError(f"limit must be one value or three, not of shape {np.shape(limit)}.")
    shown, limits = list(_VIEWS[view]), np.broadcast_to(limit, 3)
    ax = _axes_3d(ax, semi_axes, limits) if view == "3d" else _axes_2d(ax, semi_axes[shown])
    for number, label in enumerate(np.unique(labels)):
        ax.plot(
            *points[labels == label][:, shown].T,
            label=plain_text(f"Class {label}"),
            linestyle="",
            marker=_MARKERS[number % len(_MARKERS)],
            markersize=3,
            markerfacecolor=_COLOURS[number % len(_COLOURS)],
            markeredgecolor="0.15",
            markeredgewidth=0.25,
        )
    for letter, axis in zip("xyz", shown, strict=False):
        reach = limits[axis]
        ax.set(**{f"{letter}lim": (-reach, reach), f"{letter}label": _AXIS_NAMES[axis]})
        ticks = MaxNLocator(4, steps=[1, 2, 4, 5, 10], min_n_ticks=3)
        getattr(ax, f"{letter}axis").set_major_locator(ticks)
    label_axes(ax, ax.get_xlabel(), ax.get_ylabel())
    if len(labels):
        columns = 1 + (len(np.unique(labels)) - 1) // 7
        ax.legend(fontsize="small", edgecolor="0.85", ncols=columns)
    ax.grid(view != "3d")
    return ax


def _axes_2d(ax: Axes | None, semi_axes: np.ndarray) -> Axes:
    """`ax` or new axes, with the ellipsoid's outline drawn."""
    ax = axes_or_new(ax)
    width, height = 2 * semi_axes
    ax.add_patch(Ellipse((0, 0), width, height, fill=False, color="0.3", linewidth=1, zorder=3))
    ax.set_aspect("equal")
    return ax


def _axes_3d(ax: Any, semi_axes: np.ndarray, limits: np.ndarray) -> Axes:
    """`ax` or new 3D axes, with the ellipsoid drawn as a wireframe."""
    if ax is None:
        flat = axes_or_new(None)
        ax = flat.figure.add_subplot(projection="3d")
        flat.remove()
    azimuth, polar = np.meshgrid(np.linspace(0, 2 * np.pi, 49), np.linspace(0, np.pi, 25))
    radius = np.sin(polar)
    sphere = np.stack([np.cos(azimuth) * radius, np.sin(azimuth) * radius, np.cos(polar)])
    surface = semi_axes[:, None, None] * sphere
    ax.plot_wireframe(*surface, rstride=2, cstride=3, color="0.4", linewidth=0.35)
    ax.set_box_aspect(tuple(limits), zoom=0.9)
    ax.tick_params(pad=0)
    for axis in (ax.xaxis, ax.yaxis, ax.zaxis):
        axis.set_rotate_label(False)
        axis.pane.set(facecolor="0.97", edgecolor="0.75", alpha=1)
        axis.labelpad = 0 if axis is ax.zaxis else 4
    return ax
