"""Scales and ticks on which a sweep's values can be read."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, MaxNLocator, NullLocator, ScalarFormatter

from taskcomm_jax.plots.legends import wrapped

_MOST_TICKS = 9
_MOST_CROWDING = 8
_WIDE_RATIO = 20
_DIGITS_ACROSS = 37
_ROUNDING = 1e-4


def spans_decades(values: Any) -> bool:
    """Whether these are all positive, and far enough apart for a logarithmic scale."""
    return bool(np.nanmin(values) > 0 and np.nanmax(values) >= _WIDE_RATIO * np.nanmin(values))


def keep_level(ax: Axes) -> None:
    """Heights that differ by rounding alone, as radiated powers do at equal power, lie level."""
    low, high = ax.dataLim.intervaly
    if ax.get_autoscaley_on() and 0 < high - low < _ROUNDING * high:
        ax.update_datalim([(0, 0.95 * low), (0, 1.05 * high)], updatex=False)


def set_numbers(
    ax: Axes, values: Sequence[float], labels: Sequence[str | None], in_db: bool
) -> None:
    """Rising values, each with a tick if they are few or labelled.

    Values that crowd on a linear scale get a logarithmic one, with 0 a step to the left.
    """
    places = np.array(values, float)
    positive = places[places > 0]
    powers = any(not 1e-3 <= value < 1e5 for value in positive)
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
                FuncFormatter(lambda value, _: _format_number(value, powers))
            )
    if isinstance(ax.xaxis.get_major_formatter(), ScalarFormatter):
        ax.ticklabel_format(axis="x", useMathText=True)  # A common factor reads ×10⁻⁶, not 1e−6.
    numbers = [_format_number(value, powers) for value in values]
    if any(labels) or (len(values) <= _MOST_TICKS and _labels_fit(places, numbers)):
        pairs = zip(numbers, labels, strict=True)
        ax.set_xticks(values, [number if text is None else text for number, text in pairs])
    elif ax.get_xscale() == "linear" and all(value % 1 == 0 for value in values):
        ax.xaxis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))


def set_names(ax: Axes, names: Sequence[str], width_in: float) -> None:
    """A tick for each name, slanted or upright where they would touch."""
    room = width_in / len(names)
    if all(wrapped(name, room) == name for name in names) and room > 0.45:
        ax.set_xticks(range(len(names)), names)
    else:
        slant = 30 if len(names) < 8 else 90
        turned: dict[str, Any] = {"ha": "right", "va": "top" if slant < 90 else "center"}
        texts = [wrapped(name, 1.3 if slant < 90 else 3) for name in names]
        ax.set_xticks(range(len(names)), texts, rotation=slant, rotation_mode="anchor", **turned)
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
    if value <= 0 or not as_power:
        return f"{value:g}".replace("-", "−")
    digits, power = f"{value:.2e}".split("e")
    factor = rf"{float(digits):g}{{\times}}" * (digits != "1.00")
    return f"${factor}10^{{{int(power)}}}$"
