"""From a stored matrix and its labels to training and test samples, with a row for each."""

from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from taskcomm_jax.data.copies import fingerprints, warn_of_shared_copies, with_copies_together
from taskcomm_jax.data.feature_matrices import check_matrix, check_width
from taskcomm_jax.data.groups import checked_groups, fifth_held_out, hold_out_groups
from taskcomm_jax.data.labels import (
    check_labels_repeat,
    label_candidates,
    label_error,
    matching_labels,
    number_classes,
)
from taskcomm_jax.data.rows import Rows
from taskcomm_jax.data.text import looks_numeric, trimmed
from taskcomm_jax.errors import InputError, warn
from taskcomm_jax.io.containers.headers import names_labels
from taskcomm_jax.io.containers.stored import Stored
from taskcomm_jax.io.containers.table import Table
from taskcomm_jax.io.features.columns import find_columns, label_columns
from taskcomm_jax.io.features.roles import SPLIT_WORDS

# Beside its features, a table may have an index, labels and a split.
_MOST_EXTRA_COLUMNS = 3

_SEED = 0


class LabelledRows(NamedTuple):
    """Features as they are stored, with their labels, and any split and group of each."""

    features: Rows
    labels: Rows
    split: Rows | None = None
    groups: np.ndarray | None = None

    def select(self, chosen: np.ndarray) -> "LabelledRows":
        """The samples where `chosen` is true."""
        groups = None if self.groups is None else self.groups[chosen]
        return LabelledRows(self.features.select(chosen), self.labels.select(chosen), None, groups)


class Splits(NamedTuple):
    """The training and the test samples.

    Attributes:
        drawn: for a split that was made here, which of the file's samples were held out before
            copies were moved, and which after.
    """

    train: LabelledRows
    test: LabelledRows
    drawn: tuple[np.ndarray, np.ndarray] | None = None


class UnorientedMatrix:
    """A feature matrix that is read, but whose samples could still lie in rows or in columns."""

    def __init__(
        self, features: Stored, labels: Stored | None, train_shape: tuple[int, ...]
    ) -> None:
        features.check()
        check_matrix(features.shape, str(features))
        self.stored = features
        if not (grid := features.table):
            cells = np.atleast_2d(features.numbers())
            lines, columns = (np.arange(1, size + 1) for size in cells.shape)
            grid = Table(features.path, (), cells, lines, columns, ".")
        self.grids = {"rows": grid, "columns": grid.transposed()}
        counts = [len(grid.cells) for grid in self.grids.values()]
        self.labels = label_candidates(read_labels(labels, counts), train_shape) if labels else []

    def orientations(self, dims: tuple[int, ...]) -> list[str]:
        """Where the samples can lie, judged by the labels if they are apart, else by `dims`."""
        if self.labels:
            counts = [len(labels) for labels in self.labels]
            return [way for way, grid in self.grids.items() if len(grid.cells) in counts]
        headed = [way for way, grid in self.grids.items() if names_labels(grid.header)]
        if len(headed) == 1:
            return headed
        widths = (sum(dims), sum(dims) // 2)
        fitting = [
            way
            for way, grid in self.grids.items()
            if any(0 < grid.cells.shape[1] - width <= _MOST_EXTRA_COLUMNS for width in widths)
        ]
        return ["rows"] if self.grids["rows"].header and "rows" in fitting else fitting or ["rows"]

    def samples(
        self, samples_in: str, dims: tuple[int, ...], chosen: Mapping[str, str]
    ) -> LabelledRows:
        """Read the samples from the rows or the columns."""
        grid, stored, noun = self.grids[samples_in], self.stored, samples_in.removesuffix("s")
        columns = find_columns(grid, stored, chosen, labelled=not self.labels)
        candidates = self.labels or label_candidates(_rows(grid, columns.labels, stored, noun))
        labels = matching_labels(Rows(grid.cells, str(stored)), candidates)
        if not columns.features:
            raise InputError(f"{stored} has no columns of numbers beside its labels.")
        whole_grid = columns.features == list(range(grid.cells.shape[1]))
        part = grid if whole_grid else grid.take(columns.features)
        features = replace(stored.rows(part.numbers(), noun), names=part.header)
        check_width(features, dims)
        split = _rows(grid, columns.split, stored, noun) if columns.split else None
        named = _rows(grid, columns.groups, stored, noun) if columns.groups else None
        groups = checked_groups(named, len(features), str(stored))
        return LabelledRows(features, labels, split and label_candidates(split)[0], groups)


def read_labels(stored: Stored, counts: Collection[int] = ()) -> Rows:
    """The labels of a variable. A table's first row is dropped if it is a heading and one too many.

    A lone column's heading, such as pandas' `0`, can look like a label. It shows only in that the
    number of rows is one more than a possible number of samples, which `counts` lists.
    """
    if not (table := stored.table):
        return stored.rows(stored.load(), "row")
    table = table.transposed() if len(table.cells) == 1 else table
    labels = _rows(table, label_columns(table, stored), stored, "row")
    if len(labels) - 1 in counts and len(labels) not in counts and not table.header:
        top = table.cells[0].tolist()
        word = not looks_numeric(top[-1]) and top[-1] not in table.cells[1:, -1]
        if word or top == [str(column) for column in range(len(top))]:
            return labels.select(np.arange(len(labels)) > 0)
    return labels


def _rows(grid: Table, columns: list[int], stored: Stored, noun: str) -> Rows:
    """One column as it is written, or several as numbers."""
    lone = len(columns) == 1
    values = np.array(grid.cells[:, columns[0]].tolist()) if lone else grid.take(columns).numbers()
    if not grid.is_text:
        return stored.rows(values, noun)
    place = "column" if grid.is_transposed else "line"
    return Rows(values, str(stored), lambda row: f"{place} {grid.lines[row]}")


def marked_split(samples: LabelledRows, marks: Rows) -> Splits:
    """The split that the file gives with a word for each sample."""
    if len(marks) != len(samples.features):
        raise InputError(
            f"{marks.source} has {len(marks)} entries for {len(samples.features)} samples."
        )
    words = np.array([SPLIT_WORDS.get(trimmed(str(m)).lower(), "") for m in marks.values.tolist()])
    if (unknown := words == "").any():
        raise label_error(marks, unknown, "is not train, test or validation, as a split must be")
    if "train" not in words:
        raise InputError(f"{marks.source} marks no sample as train.")
    if (words == "train").all():
        return seeded_split(samples)
    tested = "test" if "test" in words else "validation"
    if count := int((words == "validation").sum()):
        fate = "are left out" if tested == "test" else "serve as the test set"
        warn(f"The {count} validation samples of {marks.source} {fate}.")
    return Splits(samples.select(words == "train"), samples.select(words == tested))


def seeded_split(samples: LabelledRows) -> Splits:
    """Hold out a fifth of each class. The choice does not depend on how classes are spelled."""
    (labels,), _ = number_classes([samples.labels])
    source, groups, values = samples.labels.source, samples.groups, samples.features.values
    check_labels_repeat(labels, source)
    if groups is None:
        drawn = _fifth_of_each_class(labels)
    else:
        drawn = hold_out_groups(labels, groups, 0.2, _SEED)
    if not drawn.any():
        raise InputError(f"{source} has no test split, and too few samples a class to make one.")
    parts = [values.real, values.imag] if np.iscomplexobj(values) else [values]
    hashes = fingerprints(parts)

    def read(rows: np.ndarray) -> list[np.ndarray]:
        return [part[rows] for part in parts]

    held_out = with_copies_together(drawn, labels, groups, hashes, read, _SEED)
    kept = np.flatnonzero(~held_out)
    # Copies still lie on both sides if they join all the groups.
    warn_of_shared_copies(
        hashes[kept], hashes[held_out], lambda rows: read(kept[rows]), samples.features.source
    )
    warn(
        f"There is no test split for {source}, so {fifth_held_out(groups, held_out is not drawn)} "
        f"({held_out.sum()} of {len(labels)} samples, seed {_SEED})."
    )
    return Splits(samples.select(~held_out), samples.select(held_out), (drawn, held_out))


def _fifth_of_each_class(labels: np.ndarray) -> np.ndarray:
    # RandomState's stream is frozen, so a later NumPy makes the same split.
    order = np.random.RandomState(_SEED).permutation(len(labels))
    order = order[np.argsort(labels[order], kind="stable")]
    counts = np.bincount(labels)
    # Each sample's position within its own class, in the shuffled order.
    ranks = np.arange(len(labels)) - (counts.cumsum() - counts)[labels[order]]
    held_out = np.zeros(len(labels), bool)
    held_out[order] = ranks < np.rint(counts / 5)[labels[order]]
    return held_out
