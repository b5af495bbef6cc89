"""The types through which training sees its data: labelled views, read a batch at a time."""

import copy
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from taskcomm_jax.data.copies import read_fingerprints, with_copies_together
from taskcomm_jax.data.features import Features
from taskcomm_jax.data.groups import checked_groups, hold_out_groups
from taskcomm_jax.data.labels import label_candidates, number_classes, warn_of_lone_samples
from taskcomm_jax.data.rows import Rows, as_array

Views = tuple[np.ndarray, ...]


@dataclass(frozen=True, eq=False)
class Split:
    """Labelled samples whose pixels stay on disk until a batch is asked for.

    Attributes:
        labels: one for each sample. Those of a `ViewSet`'s splits are integers from 0.
        read: maps an integer array of sample numbers to one array for each device: uint8 images
            (batch, height, width, channels), or real vectors (batch, width).
        groups: a number or a name for each sample, such as its subject; or None. What is held out
            is then whole groups.
    """

    labels: np.ndarray
    read: Callable[[np.ndarray], Views]
    groups: np.ndarray | None = None

    def __post_init__(self) -> None:
        vars(self).update(labels=as_array(self.labels, "labels"))
        if self.groups is not None:
            vars(self).update(groups=checked_groups(self.groups, len(self), "groups"))

    def __len__(self) -> int:
        return len(self.labels)

    def batch(self, indices: ArrayLike) -> Views:
        """Read some samples.

        Args:
            indices: their numbers from 0, (batch,), in the order wanted.

        Returns:
            An array for each device, of images (batch, height, width, channels) or of vectors
            (batch, width).
        """
        return self.read(np.asarray(indices, np.int64))

    def batches(self, size: int) -> Iterator[Views]:
        """Read all samples, in order.

        Args:
            size: the samples in a batch. The last may be short.

        Yields:
            An array for each device, as `batch` gives.
        """
        for start in range(0, len(self), size):
            yield self.batch(np.arange(start, min(start + size, len(self))))

    def subset(self, indices: ArrayLike) -> "Split":
        """Some of the samples. No pixel is read.

        Args:
            indices: their numbers from 0, (samples,).

        Returns:
            A `Split` of these alone, renumbered from 0.
        """
        chosen = np.asarray(indices, np.int64)
        groups = None if self.groups is None else self.groups[chosen]
        part = Split(self.labels[chosen], lambda rows: self.read(chosen[rows]), groups)
        known = vars(self).get("_fingerprints")
        return part if known is None else with_fingerprints(part, known[chosen])

    def hold_out(self, fraction: float, seed: int) -> tuple["Split", "Split"]:
        """Set apart a share of every class, in whole groups if there are any. No class is emptied.

        Exact copies of a sample stay on one side. To find them, every sample is read once.

        Args:
            fraction: the share, from 0 to 1.
            seed: decides which samples.

        Returns:
            A `Split` of the rest, and a `Split` of those held out.
        """
        kept, held = held_out_rows(self, fraction, seed)
        return self.subset(kept), self.subset(held)


@dataclass(frozen=True, eq=False)
class ViewSet:
    """A data set as the devices see it. Its labels are numbered as those of `Features`.

    Attributes:
        train: the training samples, among which every class is present.
        test: the test samples.
        class_names: a name for each label.
        name: what tables and plots call this data.
        image_shape: the (height, width, channels) of the image whose strips the views are, or None
            where each view stands alone.
        view_names: the name of each device's view, if the data names its views.
    """

    train: Split
    test: Split
    class_names: tuple[str, ...]
    name: str = ""
    image_shape: tuple[int, ...] | None = None
    view_names: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        splits = {"train": self.train, "test": self.test}
        given = [
            label_candidates(Rows(split.labels, f"{key}.labels"))[0]
            for key, split in splits.items()
        ]
        numbered, names = number_classes(given, self.class_names)
        for (key, split), labels in zip(splits.items(), numbered, strict=True):
            vars(self)[key] = _changed(split, labels=labels.astype(np.int32))
        warn_of_lone_samples(numbered[0], numbered[1], names)
        vars(self)["class_names"] = names or tuple(map(str, range(numbered[0].max() + 1)))

    @property
    def view_shapes(self) -> tuple[tuple[int, ...], ...]:
        """Each device's (height, width, channels), or the (width,) of its vectors."""
        return tuple(view.shape[1:] for view in self.train.batch([0]))

    @property
    def devices(self) -> int:
        """The number of devices, K."""
        return len(self.view_shapes)

    @property
    def classes(self) -> int:
        """The number of classes, J."""
        return len(self.class_names)


def with_reader(split: Split, read: Callable[[np.ndarray], Views]) -> Split:
    """The same samples in another form, such as scaled. Known copies are not searched for again."""
    return _changed(split, read=read)


def with_fingerprints(split: Split, fingerprints: np.ndarray) -> Split:
    """The split, for a loader that can hash its samples faster than by reading batches."""
    return _changed(split, _fingerprints=fingerprints)


def _changed(split: Split, **attributes: Any) -> Split:
    """Like `dataclasses.replace`, but what has been found out about the samples is kept."""
    vars(changed := copy.copy(split)).update(attributes)
    return changed


def fingerprints_of(split: Split) -> np.ndarray:
    """A hash of each sample, by which its copies are found. The samples are read only once."""
    if "_fingerprints" not in vars(split):
        vars(split)["_fingerprints"] = read_fingerprints(split.read, len(split))
    return np.asarray(vars(split)["_fingerprints"])


def held_out_rows(
    train: Split | Features, fraction: float, seed: int
) -> tuple[np.ndarray, np.ndarray]:
    """`stratify` for a split, or for training features, with all copies of a sample on one side."""
    if isinstance(train, Features):
        features = train.train_features
        train = Split(train.train_labels, lambda rows: (features[rows],), train.train_groups)
    kept, held = stratify(train.labels, fraction, seed, train.groups)
    if not len(held):
        return kept, held
    # A run asks for its validation split several times.
    known, key = vars(train).setdefault("_held_out", {}), (fraction, seed, held.tobytes())
    if key not in known:
        # The labels of a split that is not yet in a `ViewSet` may be anything.
        labels = np.unique(train.labels, return_inverse=True)[1]
        drawn = np.isin(np.arange(len(train)), held)
        known[key] = with_copies_together(
            drawn, labels, train.groups, fingerprints_of(train), train.read, seed
        )
    return np.flatnonzero(~known[key]), np.flatnonzero(known[key])


def stratify(
    labels: np.ndarray, fraction: float, seed: int, groups: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """The sample numbers kept, and those held out, when each class gives up `fraction`.

    No class gives up its last sample. Without groups, one of two or more gives up at least one.
    """
    if groups is not None and fraction > 0:
        held = hold_out_groups(labels, groups, fraction, seed)
        return np.flatnonzero(~held), np.flatnonzero(held)
    generator = np.random.default_rng(seed)
    held = np.zeros(len(labels), bool)
    for label in np.unique(labels) if fraction > 0 else ():
        members = generator.permutation(np.flatnonzero(labels == label))
        held[members[: min(max(round(fraction * len(members)), 1), len(members) - 1)]] = True
    return np.flatnonzero(~held), np.flatnonzero(held)
