"""The sizes that a matrix of features must have, and the order of its named rows and columns.

The file readers import these limits and checks. They are apart from `features.py` so that opening a
file does not import JAX.
"""

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from taskcomm_jax.data.rows import Rows, as_array
from taskcomm_jax.data.text import listing, parse_integer
from taskcomm_jax.errors import InputError, warn

MOST_BYTES = 4 * 10**9
MOST_FEATURE_SIZE = 8192

_PAST_THE_LIMIT = f"past the limit of {MOST_FEATURE_SIZE:,} features a sample"


def device_sizes(dims: Any, source: str) -> tuple[int, ...]:
    """Each device's D_k, from whole numbers of any type. None gives no sizes."""
    if dims is None:
        return ()
    values = as_array(dims, source).ravel()
    if values.size > MOST_FEATURE_SIZE:
        raise InputError(f"{source} has {values.size} entries, not one for each device.")
    sizes = tuple(parse_integer(str(value)) or 0 for value in values.tolist())
    if not sizes or min(sizes) < 1:
        raise InputError(
            f"{source} must give a whole number from 1 for each device, "
            f"not {listing(map(str, values.tolist()))}."
        )
    if sum(sizes) > MOST_FEATURE_SIZE:
        raise InputError(f"{source} add up to {sum(sizes)}, {_PAST_THE_LIMIT}.")
    return sizes


def check_matrix(shape: tuple[int, ...], source: str) -> None:
    """Refuse a shape that features cannot have, whichever way their samples lie."""
    if len(shape) not in (1, 2):
        raise InputError(
            f"{source} has shape {shape}, but features are a matrix with a row for each "
            f"sample and the devices side by side."
        )
    if len(shape) == 2 and min(shape) > MOST_FEATURE_SIZE:
        raise InputError(f"{source} has shape {shape}, {_PAST_THE_LIMIT}.")


def check_width(features: Rows, dims: Sequence[int]) -> None:
    """Refuse features that are not the devices' side by side. A complex entry counts twice."""
    width, packed = features.values.shape[1], np.iscomplexobj(features.values)
    size = width * (2 if packed else 1)
    has = f"{width} complex features (D = {size})" if packed else f"{width} features"
    if not dims:
        raise InputError(
            f"{features.source} has {has} a sample, but no dims: give each device's real feature "
            f"size with `dims=(D1, D2, ...)`, adding up to {size}."
        )
    if sum(dims) != size:
        raise InputError(
            f"{features.source} has {has} a sample, but `dims` {','.join(map(str, dims))} "
            f"add up to {sum(dims)}."
        )


def warn_if_reindexed(features: Any, labels: Any, split: str) -> None:
    """Warn of a data frame and a series that have one index in two orders."""
    if not all(hasattr(part, "iloc") for part in (features, labels)):
        return
    feature_index, label_index = features.index, labels.index
    if (
        len(feature_index) == len(label_index)
        and not feature_index.equals(label_index)
        and feature_index.isin(label_index).all()
    ):
        warn(
            f"The index of {split}_labels is that of {split}_features in another order, "
            f"but their rows are matched by position."
        )


def align_columns(train: Rows, test: Rows) -> tuple[Rows, Rows]:
    """Both splits with each feature in the same column, as far as their headings tell.

    If the test split has the training headings in another order, it is reordered. Otherwise
    columns are matched by position, with a warning if the headings overlap but cannot be paired.
    """
    train, test = _sort_numbered_columns(train), _sort_numbered_columns(test)
    train_names, test_names = ([name.casefold() for name in split.names] for split in (train, test))
    if train_names == test_names or set(train_names).isdisjoint(test_names):
        return train, test
    if sorted(train_names) == sorted(test_names) and len(set(train_names)) == len(train_names):
        return train, _reordered(test, [test_names.index(name) for name in train_names])
    warn(
        f"The columns of {test.source} ({listing(test.names)}) are not those of {train.source} "
        f"({listing(train.names)}), and are matched by position."
    )
    return train, test


def _sort_numbered_columns(features: Rows) -> Rows:
    """Put columns such as z1, z10, z2 back as z1, z2, z10, since position decides the device."""
    matches = [m for name in features.names if (m := re.fullmatch(r"(\D*)([0-9]{1,9})", name))]
    if len(matches) < len(features.names) or len({match[1].lower() for match in matches}) != 1:
        return features
    numbers = [int(match[2]) for match in matches]
    if numbers == sorted(numbers) or len(set(numbers)) < len(numbers):
        return features
    warn(
        f"The features of {features.source} are out of order ({listing(features.names)}), "
        f"and are read in the order of their numbers."
    )
    return _reordered(features, np.argsort(numbers).tolist())


def _reordered(features: Rows, order: list[int]) -> Rows:
    names = tuple(features.names[column] for column in order)
    return replace(features, values=features.values[:, order], names=names)
