"""A look for each curve of a figure, such that no two are alike, in grey too."""

import itertools
import warnings
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from matplotlib.cbook import normalize_kwargs
from matplotlib.colors import to_rgba_array
from matplotlib.lines import Line2D
from matplotlib.patheffects import AbstractPathEffect, Stroke

from taskcomm_jax.errors import InputError
from taskcomm_jax.plots.style import SPARE_COLOURS, SPARE_MARKERS, STYLES, method_style
from taskcomm_jax.simulation.axes import Point
from taskcomm_jax.tables.labels import by_key, names_value

Look = dict[str, Any]

BOUND = "error-free"
# The curves of one method keep its colour and marker, and differ in dashes and the marker's fill.
_VARIANTS = (
    ("-", "none"), ("--", "full"), (":", "left"), ("-.", "bottom"), ((0, (8, 2)), "right"),
    ((0, (5, 1, 1, 1, 1, 1)), "top"),
)  # fmt: skip
_DASHES = [dashes for dashes, _ in _VARIANTS]
_SHAPES = (*SPARE_MARKERS, (4, 1, 0), (3, 1, 0), (7, 1, 0))  # The last are stars.
_FILLS = ("full", "none", "left")


def checked_styles(styles: Mapping[str, Any] | None) -> dict[str, Look]:
    """A user's styles, under Matplotlib's full names, if it can draw them."""
    checked = {}
    for key, style in by_key("styles", styles, Mapping).items():
        try:
            checked[key] = normalize_kwargs(dict(style), Line2D)
            line = Line2D([], [], **checked[key])
            to_rgba_array([line.get_markerfacecolor(), line.get_markeredgecolor()])
        except (AttributeError, TypeError, ValueError) as error:
            cause = str(error).partition("\n")[0].rstrip(".")
            raise InputError(f"The style of {key!r} cannot be drawn: {cause}.") from None
    return checked


def curve_looks(curves: Sequence[Point], styles: Mapping[str, Look]) -> dict[Point, Look]:
    """Keywords for `Axes.plot`. Where shapes and dashes run out, a curve's marker is a number."""
    chosen = {curve: _user_style(curve, styles) for curve in curves}
    variants = [v for v in dict.fromkeys(curve.but(method=None) for curve in curves) if v]
    fills = 1 if len(variants) > 1 else len(_FILLS)
    methods = _method_looks([curve["method"] for curve in curves], chosen.values(), fills)
    numbers, looks = itertools.count(1), {}
    for curve in curves:
        look, variant = dict(methods[curve["method"]]), curve.but(method=None)
        rank = variants.index(variant) if variant else 0
        if len(variants) > 1 and variant:
            dashes, fill = _VARIANTS[rank % len(_VARIANTS)]
            look |= {"linestyle": dashes, "fillstyle": fill, "markerfacecolor": None}
        if rank >= len(_VARIANTS) or look["marker"] is None:
            look |= _numbered(next(numbers))
        looks[curve] = {"markeredgewidth": 0.8} | look | chosen[curve]
    return looks


def bound_looks(bounds: Sequence[Point], styles: Mapping[str, Look]) -> dict[Point, Look]:
    """Lines of error-free accuracy are thin and black, with no marker until dashes run out."""
    base, looks = method_style(BOUND) | {"linewidth": 0.8, "zorder": 1.5}, {}
    for rank, bound in enumerate(bounds):
        look = base | ({"linestyle": _DASHES[rank % len(_DASHES)]} if len(bounds) > 1 else {})
        if rank >= len(_DASHES):
            look |= _numbered(rank + 1) | {"marker": f"$({rank + 1})$", "markersize": 11}
        looks[bound] = look | styles.get(BOUND, {})
    return looks


def apart_from(drawn: Sequence[Line2D], look: Look) -> Look:
    """The look, or a variant of it if the axes already hold its twin, from other results."""

    def in_greyscale(line: Line2D) -> tuple[Any, Any]:
        return line.get_marker(), line.get_linestyle()

    taken = [in_greyscale(line) for line in drawn]
    variants = ({"linestyle": d, "fillstyle": f, "markerfacecolor": None} for d, f in _VARIANTS[1:])
    choices: list[Look] = [look, *(look | change for change in variants)]
    return next((one for one in choices if in_greyscale(Line2D([], [], **one)) not in taken), look)


def warn_if_alike(looks: Mapping[str, Look]) -> None:
    """Only a user's own styles can make two curves of a panel alike."""
    seen: dict[str, str] = {}
    for name, look in looks.items():
        grey = repr([look.get(part) for part in ("marker", "fillstyle", "linestyle")])
        if seen.setdefault(grey, name) != name:
            warnings.warn(
                f"With these styles, {seen[grey]!r} and {name!r} look alike in grey.", stacklevel=2
            )
            return


def _user_style(curve: Point, styles: Mapping[str, Look]) -> Look:
    own: Look = {}
    for key, style in styles.items():
        if any(names_value(key, axis, value) for axis, value in curve.items()):
            own |= style
    return own


def _method_looks(names: Iterable[str], chosen: Iterable[Look], fills: int) -> dict[str, Look]:
    """A user's method keeps what `method_style` gives it, but for a colour or shape already here.

    A shape serves so many methods as it may take `fills`. After that, the marker is None.
    """
    names = list(dict.fromkeys(names))
    looks = {name: method_style(name) for name in names if name in STYLES and name != BOUND}
    taken = [*looks.values(), *chosen]
    for name in sorted(set(names) - set(looks)):
        look = method_style(name if name != BOUND else "")
        for part, spare in (("color", SPARE_COLOURS), ("marker", _SHAPES)):
            used = [other.get(part) for other in taken]
            look[part] = min([look[part], *spare], key=used.count)
        if (uses := used.count(look["marker"])) >= fills:
            look["marker"] = None
        elif uses:
            same_marker = [
                one.get("linestyle") for one in taken if one.get("marker") == look["marker"]
            ]
            dashes = min(_DASHES, key=same_marker.count)
            look |= {"fillstyle": _FILLS[uses], "markerfacecolor": None, "linestyle": dashes}
        looks[name] = look
        taken.append(look)
    return looks


def _numbered(number: int) -> Look:
    return {
        "marker": f"${number}$",
        "markersize": 6 if number < 10 else 8,
        "fillstyle": "full",
        "markerfacecolor": None,
        "markeredgewidth": 0.2,
        "path_effects": [_ClearMarkers()],
    }


class _ClearMarkers(AbstractPathEffect):
    """A white rim keeps a line from striking its numbers through."""

    def draw_path(
        self, renderer: Any, gc: Any, tpath: Any, affine: Any, rgbFace: Any = None
    ) -> None:
        if rgbFace is not None:
            Stroke(linewidth=3, foreground="white").draw_path(renderer, gc, tpath, affine, rgbFace)
        renderer.draw_path(gc, tpath, affine, rgbFace)
