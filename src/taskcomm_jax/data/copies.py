"""Exact copies of a sample: finding them, and keeping them on one side of a split.

A sample that is tested on after its copy was trained on scores memory, not learning. A split is
first drawn as if there were no copies, and then only what straddles it is moved. So data without
copies has the same split in every release, and a few copies move only a few samples.

Copies have equal values in all features, or in all the used views that both samples have. Blank
samples, which are all zero or all missing, are never copies. Copies do not become groups. A user's
own split is kept as it is, with a warning if many of its test samples are copies.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from taskcomm_jax.data.groups import members_of, take_nearer
from taskcomm_jax.errors import warn

# Gives an array for each view of the samples with these numbers.
Reader = Callable[[np.ndarray], Sequence[Any]]

# Arrays of this many values stay in the processor's cache while they are hashed.
_VALUES_PER_CHUNK = 2**16
_VALUES_PER_READ = 2**21
_MOST_ROWS_SAMPLED = 4096
# With at most this many possible rows for each sample, a tenth of the samples repeat by chance.
_FEW_ROWS_PER_SAMPLE = 10
_FEWEST_TELLING_VALUES = 10
# Public sets share up to about 0.5% of their test samples, which changes no conclusion.
_MANY_SHARE, _MANY_COUNT = 0.02, 5


def fingerprints(views: Sequence[Any]) -> np.ndarray:
    """A 64-bit hash of each sample's values in all these views, which may be sparse.

    It is a sum over the values, to which zeros and NaN add nothing. So a sparse view is never made
    dense, and a blank sample, such as one whose views are all missing, has the hash 0.
    """
    total = np.zeros(views[0].shape[0], np.uint64)
    for number, view in enumerate(views):
        width = math.prod(view.shape[1:])
        keys = _mixed(np.arange(width, dtype=np.uint64) + np.uint64(number + 1 << 40)) | 1
        if hasattr(view, "tocsr"):
            (matrix := view.tocsr(copy=True)).sum_duplicates()
            sums = _terms(_words(matrix.data), keys[matrix.indices]).cumsum()
            total += np.diff(np.insert(sums, 0, 0)[matrix.indptr])
            continue
        step = max(_VALUES_PER_CHUNK * (8 if view.ndim > 2 else 1) // max(width, 1), 1)
        for start in range(0, len(total), step):
            words = _words(np.asarray(view[start : start + step]))
            words = words.reshape(len(words), -1)
            total[start : start + step] += _terms(words, keys[: words.shape[1]]).sum(1)
    return total


def _words(values: np.ndarray) -> np.ndarray:
    """Eight pixels in each 64-bit word, or else one number, whichever type it was stored in."""
    if values.dtype == np.uint8 and values.ndim > 2:
        pixels = values.reshape(len(values), -1)
        return np.pad(pixels, ((0, 0), (0, -pixels.shape[1] % 8))).copy("C").view(np.uint64)
    # Adding 0 turns −0 into 0, which has other bits.
    numbers = np.add(values, 0.0, dtype=np.float64, order="C")
    numbers[np.isnan(numbers)] = 0
    return numbers.view(np.uint64)


def _terms(words: np.ndarray, keys: np.ndarray) -> np.ndarray:
    # Round numbers differ only in their top bits, most of which a product alone would lose.
    return _mixed((words ^ (words >> 32)) * keys)


def _mixed(words: np.ndarray) -> np.ndarray:
    """The finaliser of SplitMix64, in place. It is one-to-one, and leaves 0 as it is."""
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        words ^= words >> shift
        words *= np.uint64(factor)
    words ^= words >> 31
    return words


def read_fingerprints(read: Reader, samples: int) -> np.ndarray:
    """`fingerprints` of samples that are read a batch at a time."""
    size = max(_VALUES_PER_READ // _values_per_sample(read), 1)
    batches = np.split(np.arange(samples), range(size, samples, size))
    return np.concatenate([fingerprints(read(rows)) for rows in batches])


def _values_per_sample(read: Reader) -> int:
    return max(sum(np.size(view) for view in read(np.zeros(1, np.int64))), 1)


def repeats_by_chance(read: Reader, samples: int) -> bool:
    """Whether so few rows are possible, as with a few binary columns, that unrelated ones agree.

    New samples will then repeat the training ones too, so a fair test set must. The number of
    possible rows is taken as exp(Σ H), where H is the entropy of a column in nats.

    Copies lower the entropy too, but they show in that two columns each tell all the different
    rows apart, whereas chance would combine their values freely.
    """
    count = np.clip(_VALUES_PER_READ // _values_per_sample(read), 16, _MOST_ROWS_SAMPLED)
    rows = np.sort(np.random.RandomState(0).permutation(samples)[:count])
    entropy, telling, views = 0.0, 0, read(rows)
    distinct = len(np.unique(fingerprints(views)))
    for view in views:
        columns = np.reshape(view, (len(rows), -1))
        for column in np.flatnonzero((columns != columns[0]).any(0)):
            shares = np.unique(columns[:, column], return_counts=True)[1] / len(rows)
            entropy -= float(shares @ np.log(shares))
            telling += len(shares) >= max(distinct, _FEWEST_TELLING_VALUES)
            if entropy > math.log(_FEW_ROWS_PER_SAMPLE * samples) or telling > 1:
                return False
    return True


def across_missing_views(views: Sequence[np.ndarray], whole: np.ndarray) -> np.ndarray:
    """Fingerprints on which copies agree even if they lack different views.

    Samples are joined through any view that they share. A set of them counts as copies only if no
    two differ in a view that both have, so a value that unrelated samples share joins nothing.

    Args:
        views: the fingerprints of each view alone, which are 0 where it is missing.
        whole: those of all views together.
    """
    units = _components([_first_alike(view, blank=0) for view in views])
    differs = np.zeros(len(whole), bool)
    for view in views:
        pairs = np.unique(np.c_[units.astype(np.uint64), view][view != 0], axis=0)
        differs |= np.bincount(pairs[:, 0].astype(int), minlength=len(whole)) > 1
    return np.where(differs[units], whole, whole[_first_alike(units)])


def shared(train: np.ndarray, test: np.ndarray) -> np.ndarray:
    """Which test samples have a copy in training, by their fingerprints. Blank ones have none."""
    return np.isin(test, train) & (test != 0)


def with_copies_together(
    held: np.ndarray,
    labels: np.ndarray,
    groups: np.ndarray | None,
    hashes: np.ndarray,
    read: Reader,
    seed: int,
) -> np.ndarray:
    """Which samples to hold out instead of `held`, so that no copy lies on the other side.

    Copies are found by their fingerprints, `hashes`, whatever their labels. Groups that share a
    copy move as one. Each class keeps a training sample, and about as many held out as it had.
    Where no such split is found, or rows repeat by chance, the result is `held` itself.
    """
    if not shared(hashes[~held], hashes[held]).any() or repeats_by_chance(read, len(held)):
        return held
    units = _units(hashes, groups)
    is_torn = np.isin(units, np.intersect1d(units[held], units[~held]))
    moved, targets = held & ~is_torn, np.bincount(labels[held], minlength=labels.max() + 1)
    # Joined groups may be too large to hold out, so other groups can take their place.
    pools = [is_torn] if groups is None else [is_torn, ~held & ~is_torn]
    spare = []
    for rows in map(np.flatnonzero, pools):
        members = [rows[unit] for unit in members_of(units[rows])] if len(rows) else []
        order = np.random.RandomState(seed).permutation(len(members))
        spare += take_nearer(moved, labels, [members[number] for number in order], targets)
    # A class that was tested stays so, if its smallest set of copies is at most half of it.
    left = np.bincount(labels[~moved])
    is_untested = (targets > 0) & (np.bincount(labels[moved], minlength=len(targets)) == 0)
    for unit in sorted(spare, key=len) if groups is None and is_untested.any() else ():
        counts = np.bincount(labels[unit], minlength=len(targets))
        if is_untested[labels[unit]].all() and (2 * counts <= left)[labels[unit]].all():
            moved[unit], is_untested[labels[unit]] = True, False
            left -= counts
    return moved if moved.any() else held


def _units(hashes: np.ndarray, groups: np.ndarray | None) -> np.ndarray:
    """A number for each sample, which it shares with all that must stay on its side."""
    originals = _first_alike(hashes, blank=0)
    return originals if groups is None else _components([originals, _first_alike(groups)])


def _first_alike(values: np.ndarray, blank: int | None = None) -> np.ndarray:
    """For each sample, the first one with its value. A `blank` value is like no other."""
    _, firsts, numbers = np.unique(values, return_index=True, return_inverse=True)
    if blank is None:
        return np.asarray(firsts[numbers])
    return np.where(values == blank, np.arange(len(values)), firsts[numbers])


def _components(links: Sequence[np.ndarray]) -> np.ndarray:
    """A number for each connected set of samples, where each array names a neighbour of each."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    count = len(links[0])
    edges = np.tile(np.arange(count), len(links)), np.concatenate(links)
    graph = coo_array((np.ones(len(edges[0])), edges), shape=(count, count))
    return np.asarray(connected_components(graph, directed=False)[1])


def warn_of_shared_copies(train: np.ndarray, test: np.ndarray, read: Reader, name: str) -> None:
    """Warn if many test samples were trained on. `read` gives the training samples."""
    count = int(shared(train, test).sum())
    if count >= max(_MANY_COUNT, _MANY_SHARE * len(test)) and not repeats_by_chance(
        read, len(train)
    ):
        warn(
            f"{count} of the {len(test)} test samples of {name} are exact copies of training "
            f"samples, so the test accuracy will be too high for new data."
        )
