"""The test split that earlier releases made, which let copies of a sample lie on both sides.

Encoders and sweeps that those releases stored belong to that split. Under today's, a few of their
training samples would be tested on. So a loader that moves copies notes the split that it began
with, beside the data and outside its public fields.
"""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from taskcomm_jax.data.features import Features
from taskcomm_jax.learning.views import Split, Views, ViewSet

# Stored with whatever is trained on loaded data. Revision 1, which was not recorded, knew neither
# copies nor masks.
LOADER_REVISION = {"loader_revision": 2}

_NOTE = "_former_rows"


def is_former(record: Mapping[str, Any]) -> bool:
    """Whether these stored settings come from a release that made the former split."""
    return not LOADER_REVISION.keys() <= record.keys()


def note_former_split(holder: Features | Split, was_held: np.ndarray, is_held: np.ndarray) -> None:
    """Note on features, or on a training split, which of the file's samples used to be tested."""
    if (was_held != is_held).any():
        # Where each of the file's samples now lies, among the training and then the test samples.
        places = np.argsort(np.argsort(is_held, kind="stable"))
        vars(holder)[_NOTE] = places[~was_held], places[was_held]


def has_former_split(data: Features) -> bool:
    """Whether the loader moved copies in these features."""
    return _NOTE in vars(data)


def former_features(data: Features) -> Features:
    """The features as they used to be split: `data` itself, unless copies were moved."""
    if not has_former_split(data):
        return data
    fields: dict[str, Any] = {}
    for part in ("features", "labels", "groups"):
        names = f"train_{part}", f"test_{part}"
        if getattr(data, names[0]) is not None:
            joined = np.concatenate([getattr(data, name) for name in names])
            fields |= {n: joined[rows] for n, rows in zip(names, vars(data)[_NOTE], strict=True)}
    return dataclasses.replace(data, **fields)


def former_views(data: ViewSet) -> ViewSet:
    """The views as they used to be split: `data` itself, unless copies were moved."""
    train, test = data.train, data.test
    if _NOTE not in vars(train):
        return data

    def read(rows: np.ndarray) -> Views:
        is_test = rows >= len(train)
        parts = train.read(rows[~is_test]), test.read(rows[is_test] - len(train))
        places = np.argsort(np.argsort(is_test, kind="stable"))
        return tuple(np.concatenate(view)[places] for view in zip(*parts, strict=True))

    groups = None if train.groups is None else np.append(train.groups, np.asarray(test.groups))
    joined = Split(np.append(train.labels, test.labels), read, groups)
    train_rows, test_rows = vars(train)[_NOTE]
    return dataclasses.replace(data, train=joined.subset(train_rows), test=joined.subset(test_rows))
