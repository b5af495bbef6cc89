"""Standardises views that are vectors, by moments that wild values and missing views do not move.

It happens on the host in float64, where a large offset costs no digits.

The moments come from the training samples, without the validation ones. A constant column is
ignored. A row whose largest entry is wild among the rows' largest is left out whole. Fillers and
sentinels, such as −999, do not set the scale, but are still encoded as if they were readings.
"""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from taskcomm_jax.errors import InputError, warn
from taskcomm_jax.learning.outliers import fences, filler, medians, sentinels
from taskcomm_jax.learning.vectors import missing_rows
from taskcomm_jax.learning.views import Split

# A number for each column of each view.
Columns = tuple[tuple[float, ...], ...]

# Standardised values are clipped here, so that no outlier or rare word dominates a sample.
CLIP_DEVIATIONS = 6.0
_ROUNDING = 4 * np.finfo(float).eps
_VALUES_PER_BATCH = 2**20
_VALUES_IN_SAMPLE = 2**23
_FEWEST_IN_SAMPLE = 128
_MOST_SEARCHED = 20_000


class Scaling(NamedTuple):
    """What a column x becomes: (x − mean) / deviation, clipped to ± its limit.

    Attributes:
        deviations: 0 for a constant column, which is ignored.
        limits: if there are none, each is `CLIP_DEVIATIONS`.
        scaled_together: the devices whose columns share one deviation.
    """

    means: Columns
    deviations: Columns
    limits: Columns = ()
    scaled_together: tuple[int, ...] = ()

    def by_view(self, chosen: Sequence[bool]) -> "Scaling":
        """The scaling in which each chosen view's columns share their root-mean-square deviation.

        They then keep their relative sizes. A large column gets a wider limit, so that it is not
        clipped within its usual range.
        """
        if not any(chosen):
            return self
        deviations, limits = [], []
        for own, together in zip(map(np.array, self.deviations), chosen, strict=True):
            shared = own
            if together and own.any():
                shared = (own > 0) * own.max() * np.sqrt(np.mean((own[own > 0] / own.max()) ** 2))
            sizes = np.divide(own, shared, np.ones_like(own), where=own > shared)
            deviations.append(tuple(shared.tolist()))
            limits.append(tuple((CLIP_DEVIATIONS * sizes).tolist()))
        devices = tuple(np.flatnonzero(chosen).tolist())
        return Scaling(self.means, tuple(deviations), tuple(limits), devices)


class Standardiser:
    """Maps views to standardised float32 ones. JAX arrays keep to their own precision.

    A missing view, which is a row of NaN, becomes the mean.
    """

    def __init__(self, scaling: Scaling) -> None:
        self._centres = [np.array([mean]) for mean in scaling.means]
        self._spreads = [np.where(np.array([one]) > 0, [one], np.inf) for one in scaling.deviations]
        limits = scaling.limits or [(CLIP_DEVIATIONS,)] * len(scaling.means)
        self._limits = [np.array([one]) for one in limits]

    def __call__(self, views: Sequence[Any]) -> tuple[Any, ...]:
        shapes, wanted = ([view.shape[1:] for view in one] for one in (views, self._centres))
        if shapes != wanted:
            raise InputError(f"The encoders take views of shapes {wanted}, but these are {shapes}.")
        with np.errstate(over="ignore", invalid="ignore"):
            return tuple(map(_standardised, views, self._centres, self._spreads, self._limits))


def _standardised(view: Any, centre: np.ndarray, spread: np.ndarray, limit: np.ndarray) -> Any:
    # Adding 0·x keeps an infinity from being clipped to a plausible value.
    scaled = ((view - centre) / spread).clip(-limit, limit) + 0 * view
    missing = (view != view).all(axis=1, keepdims=True)
    return scaled.__array_namespace__().where(missing, 0, scaled).astype(np.float32)


def spread_rows(split: Split, most: int) -> np.ndarray:
    """The numbers of at most so many samples, from every class alike, and fewer of wide views."""
    width = sum(view.shape[1] for view in split.batch([0]))
    count = min(most, len(split), max(_VALUES_IN_SAMPLE // width, _FEWEST_IN_SAMPLE))
    # Shuffled, since a regular step could keep meeting rows that have something in common.
    order = np.lexsort((np.random.RandomState(0).permutation(len(split)), split.labels))
    return np.sort(order[np.arange(count) * len(split) // count])


class _Screen:
    """Tells which of a view's values count towards its moments. It learns that from a sample."""

    def __init__(self, rows: np.ndarray, labels: np.ndarray) -> None:
        self.filler = filler(rows)
        self._sentinels = sentinels(_without_rows_of(self.filler, rows), labels)
        rows = self._readings(rows)
        # Whole rows are screened first. In a sparse view, a column alone may have too few values
        # to show that one of them is wild.
        self._centre = np.nan_to_num(medians(rows))  # NaN, if all the sample lacks the view
        self._rows = fences(distances := self._distances(rows), labels)
        self._values = fences(np.where(self._rows.hold(distances), rows, np.nan), labels)

    def _readings(self, rows: np.ndarray) -> np.ndarray:
        """The rows, with NaN for each filler and sentinel."""
        return np.where(rows == self._sentinels, np.nan, _without_rows_of(self.filler, rows))

    def _distances(self, rows: np.ndarray) -> np.ndarray:
        with np.errstate(over="ignore", invalid="ignore"):
            offsets = rows - self._centre
        return np.fmax.reduce(np.abs(offsets, out=offsets), axis=1, keepdims=True)

    def counts(self, rows: np.ndarray) -> np.ndarray:
        rows = self._readings(rows)
        return self._rows.hold(self._distances(rows)) & self._values.hold(rows)


def _without_rows_of(value: float | None, rows: np.ndarray) -> np.ndarray:
    return rows if value is None else np.where((rows == value).all(1, keepdims=True), np.nan, rows)


def column_moments(split: Split) -> Scaling:
    """Each column's mean and standard deviation. That of a constant column is exactly 0.

    Missing views, filled rows, sentinels and wild values are left out.
    """
    widths = [view.shape[1] for view in split.batch([0])]
    chosen = spread_rows(split, len(split))
    screens = [_Screen(view.astype(float), split.labels[chosen]) for view in split.batch(chosen)]

    def screened() -> Iterator[tuple[np.ndarray, np.ndarray]]:
        for batch in split.batches(max(1, _VALUES_PER_BATCH // sum(widths))):
            views = [view.astype(float) for view in batch]
            if any((~np.isfinite(x).all(1) & ~missing_rows(x)).any() for x in views):
                raise InputError("The training views hold infinity, or NaN in part of a row.")
            yield np.hstack(views), np.hstack([*map(_Screen.counts, screens, views)])

    low, high = np.full(sum(widths), np.inf), np.full(sum(widths), -np.inf)
    for rows, counted in screened():
        low = np.minimum(low, rows.min(0, where=counted, initial=np.inf))
        high = np.maximum(high, rows.max(0, where=counted, initial=-np.inf))
    if (low > high).any():
        device = np.searchsorted(np.cumsum(widths), (low > high).argmax(), "right")
        raise InputError(f"The view of device {device} is missing in every training sample.")
    # Sums are taken within each column's range, so that no square overflows or vanishes.
    middle, half_range = low / 2 + high / 2, high / 2 - low / 2
    varies = half_range > _ROUNDING * abs(middle)
    sums = np.zeros((3, len(middle)))
    for rows, counted in screened():
        scaled = (np.where(counted, rows, middle) - middle) / np.where(varies, half_range, np.inf)
        sums += scaled.sum(0), (scaled**2).sum(0), counted.sum(0)
    mean, square = sums[:2] / sums[2]
    means = middle + half_range * mean
    deviations = half_range * np.sqrt(np.maximum(square - mean**2, 0))
    # A filler may be a true reading, so a column that tells only such rows from the rest is kept.
    fillers = [screen.filler for screen in screens]
    gaps = np.nan_to_num(abs(np.repeat(np.array(fillers, float), widths) - means))

    def by_view(values: np.ndarray) -> Columns:
        return tuple(tuple(part.tolist()) for part in np.split(values, np.cumsum(widths)[:-1]))

    return Scaling(by_view(means), by_view(np.where(varies, deviations, gaps)))


def warn_of_fillers(*splits: Split) -> None:
    """Warn if some value seems to stand for missing views or readings, in any of these splits."""
    in_rows, in_cells = {}, {}
    for split in splits:
        chosen = spread_rows(split, _MOST_SEARCHED)
        for device, view in enumerate(split.batch(chosen)):
            if (value := filler(rows := view.astype(float))) is not None:
                in_rows[device] = f"{value:g} in device {device}'s"
            found = sentinels(_without_rows_of(value, rows), split.labels[chosen])
            if len(columns := np.flatnonzero(found == found)):
                first = columns[0]
                in_cells[device] = f"{found[first]:g} in column {first} of device {device}'s"
    if in_rows:
        warn(
            f"Some samples have one value in every column of a view: {', '.join(in_rows.values())}."
            f" They are taken as readings. If those views are missing, make their rows NaN, or "
            f"give a mask."
        )
    if in_cells:
        warn(
            f"Some views repeat a value far from all the others, such as "
            f"{', '.join(in_cells.values())}, counting from 0. It is taken as a reading. If it "
            f"marks a missing one, put the column's mean in its place."
        )
