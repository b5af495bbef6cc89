"""Finds what must not set the scale of a view: wild values, and values that stand for none.

The functions take a dense float64 sample of a view's rows, (samples, width). They ignore NaN.
"""

from typing import NamedTuple

import numpy as np

from taskcomm_jax.learning.vectors import missing_rows

# A value is wild if it lies this many widths of its column's bulk outside that bulk. For a
# Gaussian column, that is 14 standard deviations from the mean.
_WIDTHS = 10.0
# The median of a smaller class could itself be a wild value.
_LEAST_CLASS = 5
# Rows of one constant are a filler if they are this many times as common as chance would have it.
_ABOVE_CHANCE = 10.0
# A sentinel takes between these shares of a column. A commoner value is a sparse column's zero.
_SENTINEL_SHARES = 0.01, 0.6
_FEWEST_SENTINELS = 5
# Among fewer different values than this, one that lies far off may just be a category.
_FEWEST_LEVELS = 10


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
    low, high = _quantiles(rows, [0.25, 0.75], outwards=True)
    for label in np.flatnonzero(np.bincount(labels) >= _LEAST_CLASS):
        middle = medians(rows[labels == label])
        low, high = np.fmin(low, middle), np.fmax(high, middle)
    # A column that nearly always has one value, as the count of a rare word does, is measured by
    # its other values. They may be few, so rounding inwards keeps a wild one out.
    if (flat := low == high).any():
        others = np.where(rows[:, flat] == low[flat], np.nan, rows[:, flat])
        lower, upper = _quantiles(others, [0.25, 0.75])
        low[flat], high[flat] = np.fmin(low[flat], lower), np.fmax(high[flat], upper)
    with np.errstate(over="ignore"):
        margin = _WIDTHS * (high - low)
        varies = high > low
        return Fences(
            np.where(varies, low - margin, -np.inf), np.where(varies, high + margin, np.inf)
        )


def medians(rows: np.ndarray) -> np.ndarray:
    """Each column's middle value, or the lower of two. It is never a mean, which could overflow."""
    return _quantiles(rows, [0.5])[0]


def _quantiles(rows: np.ndarray, shares: list[float], *, outwards: bool = False) -> np.ndarray:
    """Each column's values at these ranks, rounded towards its middle or else `outwards`.

    `np.nanquantile` would loop over the columns.
    """
    last, places = np.maximum((rows == rows).sum(0) - 1, 0), []
    for share in shares:
        rounded = np.ceil if (share < 0.5) != outwards else np.floor
        places.append(rounded(share * last).astype(int))
    return np.take_along_axis(np.sort(rows, axis=0), np.array(places), axis=0)


def sentinels(rows: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """For each column, a value such as −999 that repeats far from all its others; or else NaN.

    It can be too common for the fences, whose quartiles it would set.
    """
    found, known = np.full(rows.shape[1], np.nan), (rows == rows).sum(0)
    least = np.maximum(_SENTINEL_SHARES[0] * known, _FEWEST_SENTINELS)
    for end in (np.fmax.reduce(rows), np.fmin.reduce(rows)):
        counts = (rows == end).sum(0)
        common = np.flatnonzero((counts >= least) & (counts <= _SENTINEL_SHARES[1] * known))
        others = np.where(rows[:, common] == end[common], np.nan, rows[:, common])
        ordered = np.sort(others, axis=0)
        levels = 1 + (ordered[1:] > ordered[:-1]).sum(0)
        far = common[~fences(others, labels).hold(end[common]) & (levels >= _FEWEST_LEVELS)]
        found[far] = end[far]
    return found


def filler(rows: np.ndarray) -> float | None:
    """The value, such as 0 or −999, that fills whole rows too often for them to be readings.

    In a sparse view an empty row can be chance, so the rows are counted against what independent
    columns would give.
    """
    rows = rows[~missing_rows(rows)]
    constant = (rows == rows[:, :1]).all(axis=1)
    if rows.shape[1] < 2 or constant.all() or not constant.any():
        return None
    values, counts = np.unique(rows[constant, 0], return_counts=True)
    value, count = values[counts.argmax()], counts.max()
    by_chance = len(rows) * np.prod(np.mean(rows[~constant] == value, axis=0))
    return float(value) if count > max(_ABOVE_CHANCE * by_chance, 1) else None
