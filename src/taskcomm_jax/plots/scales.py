"""Choosing a plot's axis scales and ticks, so that the values of a sweep are legible."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, MaxNLocator, NullLocator, ScalarFormatter

from taskcomm_jax.plots.wrapping import wrapped

_MOST_TICKS = 9
# A linear axis is kept while its span is at most this many times the narrowest gap between values.
_MOST_CROWDING = 8
# A logarithmic axis needs at least this ratio of the largest value to the smallest.
_LEAST_LOG_RATIO = 20
# About this many digits of tick labels fit along an axis.
_DIGITS_ACROSS = 37
# Values within this share of each other are taken to differ only by rounding.
_ROUNDING = 1e-4


def spans_decades(values: Any) -> bool:
    """Whether these are all positive, and far enough apart for a logarithmic scale."""
    least = np.nanmin(values)
    return bool(least > 0 and np.nanmax(values) >= _LEAST_LOG_RATIO * least)


def keep_level(ax: Axes) -> None:
    """Widen the y range if the values differ only by rounding, so that they plot as a level line.

    Radiated powers do that in a sweep at equal power. Autoscaling would magnify the differences.
    """
    low, high = ax.dataLim.intervaly
    if ax.get_autoscaley_on() and 0 < high - low < _ROUNDING * high:
        ax.update_datalim([(0, 0.95 * low), (0, 1.05 * high)], updatex=False)


def set_numbers(
    ax: Axes, values: Sequence[float], labels: Sequence[str | None], in_db: bool
) -> None:
    """Set the x axis for ascending numbers. Each gets a tick if they are few, or any is labelled.

    Values that would crowd on a linear scale get a logarithmic one, unless they are `in_db`. A
    value of 0 then lies about one decade to the left of the least positive one.
    """
    places = np.array(values, float)
    positive = places[places > 0]
    as_powers = any(not 1e-3 <= value < 1e5 for value in positive)
    if not in_db and places[0] >= 0 and len(positive) > 1 and spans_decades(positive):
        logarithms = np.log10(np.where(places > 0, places, positive[0] / 10))
        if _crowding(places) > max(_MOST_CROWDING, 2 * _crowding(logarithms)):
            places = logarithms
            if values[0] > 0:
                ax.set_xscale("log")
            else:
                ax.set_xscale("symlog", linthresh=positive[0], linscale=0.9)
            ax.xaxis.set_minor_locator(NullLocator())
            ax.xaxis.set_major_formatter(
                FuncFormatter(lambda value, _: _format_number(value, as_powers))
            )
    if isinstance(ax.xaxis.get_major_formatter(), ScalarFormatter):
        ax.ticklabel_format(axis="x", useMathText=True)  # A common factor reads ×10⁻⁶, not 1e−6.
    numbers = [_format_number(value, as_powers) for value in values]
    if any(labels) or (len(values) <= _MOST_TICKS and _labels_fit(places, numbers)):
        pairs = zip(numbers, labels, strict=True)
        ax.set_xticks(values, [number if text is None else text for number, text in pairs])
    elif ax.get_xscale() == "linear" and all(value % 1 == 0 for value in values):
        ax.xaxis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))


def set_names(ax: Axes, names: Sequence[str], width_in: float) -> None:
    """Set the x axis for categories, with a tick for each. Names that would touch are rotated."""
    room = width_in / len(names)
    if all(wrapped(name, room) == name for name in names) and room > 0.45:
        ax.set_xticks(range(len(names)), names)
    else:
        slant = 30 if len(names) < 8 else 90
        alignment: dict[str, Any] = {"ha": "right", "va": "top" if slant < 90 else "center"}
        texts = [wrapped(name, 1.3 if slant < 90 else 3) for name in names]
        ax.set_xticks(range(len(names)), texts, rotation=slant, rotation_mode="anchor", **alignment)
    ax.set_xlim(-0.5, len(names) - 0.5)


def _labels_fit(places: np.ndarray, numbers: Sequence[str]) -> bool:
    """Whether these tick labels all differ, and stand clear of their neighbours in one column."""
    lengths = np.array([len(re.sub(r"times|[$^{}\\]", "", number)) for number in numbers])
    needed = ((lengths[:-1] + lengths[1:]) / 2 + 0.5) / _DIGITS_ACROSS * np.ptp(places)
    return len(set(numbers)) == len(numbers) and bool((np.diff(places) >= needed).all())


def _crowding(places: np.ndarray) -> float:
    """The whole span over the narrowest gap."""
    return float(np.ptp(places) / np.diff(places).min()) if len(places) > 1 else 1.0


def _format_number(value: float, as_power: bool) -> str:
    """A tick label: plain, or with `as_power` in the form 2×10⁻⁶."""
    if value <= 0 or not as_power:
        return f"{value:g}".replace("-", "−")
    digits, power = f"{value:.2e}".split("e")
    factor = "" if digits == "1.00" else rf"{float(digits):g}{{\times}}"
    return f"${factor}10^{{{int(power)}}}$"
