"""Finds what must not set the scale of a view: wild values, and rows that stand in for none.

The functions take a dense float64 sample of a view's rows, (samples, width).
"""

from typing import NamedTuple

import numpy as np

# A value is wild if it lies this many widths of its column's bulk outside that bulk. For a
# Gaussian column, that is 14 standard deviations from the mean.
_WIDTHS = 10.0
# The median of a smaller class could itself be a wild value.
_LEAST_CLASS = 5
# Rows of one constant are a filler if they are this many times as common as chance would have it.
_ABOVE_CHANCE = 10.0


class Fences(NamedTuple):
    """For each column, the range outside which a value is wild."""

    low: np.ndarray
    high: np.ndarray

    def hold(self, rows: np.ndarray) -> np.ndarray:
        """Which values lie inside. NaN never does."""
        return (rows >= self.low) & (rows <= self.high)


def fences(rows: np.ndarray, labels: np.ndarray) -> Fences:
    """Tukey's fences, but far wider, around a bulk that holds the quartiles and every class.

    The bulk takes in each class's median, so that a class which lies far from the others, as
    jumping does from sitting, is not mistaken for a fault.
    """
    low, high = _quartiles(rows)
    for label in np.flatnonzero(np.bincount(labels) >= _LEAST_CLASS):
        middle = np.quantile(rows[labels == label], 0.5, axis=0, method="lower")
        low, high = np.minimum(low, middle), np.maximum(high, middle)
    # A column that nearly always has one value, as the count of a rare word does, is measured by
    # its other values.
    if (flat := low == high).any():
        others = _quartiles(np.where(rows[:, flat] == low[flat], np.nan, rows[:, flat]))
        low[flat], high[flat] = np.fmin(low[flat], others[0]), np.fmax(high[flat], others[1])
    with np.errstate(over="ignore"):
        margin = np.where(high > low, _WIDTHS * (high - low), np.inf)
        return Fences(low - margin, high + margin)


def _quartiles(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Those of each column's values that are not NaN. `np.nanquantile` would loop over columns."""
    ordered, last = np.sort(rows, axis=0), np.maximum((rows == rows).sum(0) - 1, 0)
    columns = np.arange(rows.shape[1])
    return ordered[last // 4, columns], ordered[last - last // 4, columns]


def filler(rows: np.ndarray) -> float | None:
    """The value, such as 0 or −999, that fills whole rows too often for them to be readings.

    In a sparse view an empty row can be chance, so the rows are counted against what independent
    columns would give.
    """
    rows = rows[~np.isnan(rows).all(axis=1)]
    constant = (rows == rows[:, :1]).all(axis=1)
    if rows.shape[1] < 2 or constant.all() or not constant.any():
        return None
    values, counts = np.unique(rows[constant, 0], return_counts=True)
    value, count = values[counts.argmax()], counts.max()
    by_chance = len(rows) * np.prod(np.mean(rows[~constant] == value, axis=0))
    return float(value) if count > max(_ABOVE_CHANCE * by_chance, 1) else None
