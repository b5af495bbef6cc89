"""A line style for each curve of a figure, such that no two look alike, even in greyscale.

A curve is identified by a `Point`: its method, and the other settings that differ between curves.
The method decides the colour and the marker. The other settings, called the curve's variant, decide
the dashes and the marker's fill. A user's own styles override both.
"""

import itertools
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from matplotlib.cbook import normalize_kwargs
from matplotlib.colors import to_rgba_array
from matplotlib.lines import Line2D
from matplotlib.patheffects import AbstractPathEffect, Stroke

from taskcomm_jax.errors import InputError, warn
from taskcomm_jax.plots.style import SPARE_COLOURS, SPARE_MARKERS, STYLES, method_style
from taskcomm_jax.simulation.axes import Point
from taskcomm_jax.tables.labels import by_key, names_value

# Keywords for `Axes.plot`.
Look = dict[str, Any]

# The name of the line of error-free accuracy.
BOUND = "error-free"
# The dashes and the marker's fill of each variant.
_VARIANTS = (
    ("-", "none"), ("--", "full"), (":", "left"), ("-.", "bottom"), ((0, (8, 2)), "right"),
    ((0, (5, 1, 1, 1, 1, 1)), "top"),
)  # fmt: skip
_DASHES = [dashes for dashes, _ in _VARIANTS]
_MARKERS = (*SPARE_MARKERS, (4, 1, 0), (3, 1, 0), (7, 1, 0))  # The last are stars.
_FILLS = ("full", "none", "left")


def checked_styles(styles: Mapping[str, Any] | None) -> dict[str, Look]:
    """A user's styles, with aliases such as `lw` spelt out. Refuses any that cannot be drawn."""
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
    """Each curve's style. When the markers or the variants run out, its marker is a number."""
    overrides = {curve: _user_style(curve, styles) for curve in curves}
    variants = [v for v in dict.fromkeys(curve.but(method=None) for curve in curves) if v]
    # Methods can share a marker with different fills, unless the variants need the fill.
    fills = 1 if len(variants) > 1 else len(_FILLS)
    methods = _method_looks([curve["method"] for curve in curves], overrides.values(), fills)
    numbers, looks = itertools.count(1), {}
    for curve in curves:
        look, variant = dict(methods[curve["method"]]), curve.but(method=None)
        rank = variants.index(variant) if variant else 0
        if len(variants) > 1 and variant:
            dashes, fill = _VARIANTS[rank % len(_VARIANTS)]
            look |= {"linestyle": dashes, "fillstyle": fill, "markerfacecolor": None}
        if rank >= len(_VARIANTS) or look["marker"] is None:
            look |= _numbered(next(numbers))
        looks[curve] = {"markeredgewidth": 0.7, "zorder": _layer(look)} | look | overrides[curve]
    return looks


def bound_looks(bounds: Sequence[Point], styles: Mapping[str, Look]) -> dict[Point, Look]:
    """Styles for lines of error-free accuracy: thin, black, and numbered once dashes run out."""
    base, looks = method_style(BOUND) | {"linewidth": 0.8, "zorder": 1.5}, {}
    for rank, bound in enumerate(bounds):
        look = base | ({"linestyle": _DASHES[rank % len(_DASHES)]} if len(bounds) > 1 else {})
        if rank >= len(_DASHES):
            look |= _numbered(rank + 1) | {"marker": f"$({rank + 1})$", "markersize": 11}
        looks[bound] = look | styles.get(BOUND, {})
    return looks


def apart_from(drawn: Sequence[Line2D], look: Look) -> Look:
    """`look`, or a variant of it if a line already `drawn` has the same marker and dashes."""

    def in_greyscale(line: Line2D) -> tuple[Any, Any]:
        return line.get_marker(), line.get_linestyle()

    taken = [in_greyscale(line) for line in drawn]
    variants = ({"linestyle": d, "fillstyle": f, "markerfacecolor": None} for d, f in _VARIANTS[1:])
    choices: list[Look] = [look, *(look | change for change in variants)]
    return next((one for one in choices if in_greyscale(Line2D([], [], **one)) not in taken), look)


def warn_if_alike(looks: Mapping[str, Look]) -> None:
    """Warn if two curves of a panel look alike in greyscale, as only a user's styles can cause."""
    seen: dict[str, str] = {}
    for name, look in looks.items():
        grey = repr([look.get(part) for part in ("marker", "fillstyle", "linestyle")])
        if seen.setdefault(grey, name) != name:
            warn(f"With these styles, {seen[grey]!r} and {name!r} look alike in grey.")
            return


def _layer(look: Look) -> float:
    """Dashes lie on top of solid lines, so that both show where two curves coincide."""
    return Line2D.zorder + 0.1 * (look["linestyle"] != "-")


def _user_style(curve: Point, styles: Mapping[str, Look]) -> Look:
    """The user's styles whose keys name any of this curve's values, merged in order."""
    own: Look = {}
    for key, style in styles.items():
        if any(names_value(key, axis, value) for axis, value in curve.items()):
            own |= style
    return own


def _method_looks(names: Iterable[str], overrides: Iterable[Look], fills: int) -> dict[str, Look]:
    """Each method's style. The built-in ones keep theirs, and the others avoid those in use.

    A user's method gets the least used colour and marker, and those of `method_style` in a tie. Up
    to `fills` methods share a marker, each with another fill. After that the marker is None, and
    the caller numbers the curve.
    """
    names = list(dict.fromkeys(names))
    looks = {name: method_style(name) for name in names if name in STYLES and name != BOUND}
    taken = [*looks.values(), *overrides]
    for name in sorted(set(names) - set(looks)):
        look = method_style(name if name != BOUND else "")
        for part, spare in (("color", SPARE_COLOURS), ("marker", _MARKERS)):
            used = [other.get(part) for other in taken]
            look[part] = min([look[part], *spare], key=used.count)
        same_marker = [other for other in taken if other.get("marker") == look["marker"]]
        if (uses := len(same_marker)) >= fills:
            look["marker"] = None
        elif uses:
            dashes = min(_DASHES, key=[other.get("linestyle") for other in same_marker].count)
            look |= {"fillstyle": _FILLS[uses], "markerfacecolor": None, "linestyle": dashes}
        looks[name] = look
        taken.append(look)
    return looks


def _numbered(number: int) -> Look:
    """The keywords that draw this number as the marker."""
    return {
        "marker": f"${number}$",
        "markersize": 6 if number < 10 else 8,
        "fillstyle": "full",
        "markerfacecolor": None,
        "markeredgewidth": 0.2,
        "path_effects": [_WhiteRim()],
    }


class _WhiteRim(AbstractPathEffect):
    """Outlines filled markers in white, so that the line does not strike through a number."""

    def draw_path(
        self, renderer: Any, gc: Any, tpath: Any, affine: Any, rgbFace: Any = None
    ) -> None:
        if rgbFace is not None:
            Stroke(linewidth=3, foreground="white").draw_path(renderer, gc, tpath, affine, rgbFace)
        renderer.draw_path(gc, tpath, affine, rgbFace)
