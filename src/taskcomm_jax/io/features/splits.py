"""Dividing samples into a training set and a test set."""

import warnings

import numpy as np

from taskcomm_jax.data.labels import number_classes, refusal
from taskcomm_jax.data.rows import Rows
from taskcomm_jax.data.text import trimmed
from taskcomm_jax.errors import InputError
from taskcomm_jax.io.features.roles import SPLIT_WORDS
from taskcomm_jax.io.features.samples import Samples

_SEED = 0


def marked_split(samples: Samples, marks: Rows) -> tuple[Samples, Samples]:
    """The split that the file gives with a word for each sample."""
    if len(marks) != len(samples.features):
        raise InputError(
            f"{marks.source} has {len(marks)} entries for {len(samples.features)} samples."
        )
    words = np.array([SPLIT_WORDS.get(trimmed(str(m)).lower(), "") for m in marks.values.tolist()])
    if (unknown := words == "").any():
        raise refusal(marks, unknown, "is not train, test or validation, as a split must be")
    if "train" not in words:
        raise InputError(f"{marks.source} marks no sample as train.")
    if (words == "train").all():
        return seeded_split(samples)
    tested = "test" if "test" in words else "validation"
    if count := int((words == "validation").sum()):
        fate = "are left out" if tested == "test" else "serve as the test set"
        warnings.warn(f"The {count} validation samples of {marks.source} {fate}.", stacklevel=2)
    return samples.select(words == "train"), samples.select(words == tested)


def seeded_split(samples: Samples) -> tuple[Samples, Samples]:
    """Hold out a fifth of each class. The choice does not depend on how classes are spelled."""
    (labels,), _ = number_classes([samples.labels])
    # RandomState's stream is frozen, so a later NumPy makes the same split.
    order = np.random.RandomState(_SEED).permutation(len(labels))
    order = order[np.argsort(labels[order], kind="stable")]
    counts = np.bincount(labels)
    ranks = np.arange(len(labels)) - (counts.cumsum() - counts)[labels[order]]
    held_out = np.zeros(len(labels), bool)
    held_out[order] = ranks < np.rint(counts / 5)[labels[order]]
    source = samples.labels.source
    if not held_out.any():
        raise InputError(f"{source} has no test split, and too few samples a class to make one.")
    warnings.warn(
        f"There is no test split for {source}, so a fifth of each class is held out "
        f"({held_out.sum()} of {len(labels)} samples, seed {_SEED}).",
        stacklevel=2,
    )
    return samples.select(~held_out), samples.select(held_out)
