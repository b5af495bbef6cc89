"""The font of a plot: Matplotlib's own, or one like Times for IEEE papers."""

import contextlib
from collections.abc import Iterator
from typing import Any

import matplotlib
from matplotlib.axes import Axes
from matplotlib.text import Text

from taskcomm_jax.errors import InputError

FONTS = ("default", "times")
# STIX was drawn to match Times. Matplotlib ships it, so a figure is the same on every machine.
_TIMES_TEXT, _TIMES_MATH = "STIXGeneral", "stix"


def check_font(font: str) -> None:
    """Refuse an unknown font."""
    if font not in FONTS:
        raise InputError(f"`font` is {' or '.join(FONTS)}, not {font!r}.")


@contextlib.contextmanager
def using_font(font: str, *axes: Axes) -> Iterator[None]:
    """A context for drawing in this font. All the text of `axes` gets it too, and keeps it."""
    check_font(font)
    if font == "default":
        yield
        return
    # The user's own families come second, for the characters that STIX lacks.
    families = list(dict.fromkeys([_TIMES_TEXT, *matplotlib.rcParams["font.family"]]))
    for ax in axes:
        _set_times(ax, families)
    with matplotlib.rc_context({"font.family": families, "mathtext.fontset": _TIMES_MATH}):
        yield


def _set_times(ax: Axes, families: list[str]) -> None:
    texts: list[Any] = ax.findobj(Text)
    # Ticks that are made later, outside the context, copy the first of their kind.
    for axis in (ax.xaxis, ax.yaxis):
        for tick in (*axis.majorTicks, *axis.minorTicks):
            texts += [tick.label1, tick.label2]
    for text in texts:
        text.set(fontfamily=families, math_fontfamily=_TIMES_MATH)
