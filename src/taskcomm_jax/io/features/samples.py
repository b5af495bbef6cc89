"""One stored matrix and its labels, as real features with a row for each sample."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from taskcomm_jax.errors import InputError
from taskcomm_jax.io.containers.headers import names_labels
from taskcomm_jax.io.containers.stored import Stored
from taskcomm_jax.io.containers.table import Table
from taskcomm_jax.io.features.columns import Grid, Matrix, find_columns, label_columns
from taskcomm_jax.system.features import part_columns
from taskcomm_jax.system.labels import Labels, readings

MOST_FEATURE_SIZE = 8192

_MOST_EXTRA_COLUMNS = 3


class Samples(NamedTuple):
    """Real features, (samples, D), with their labels and any word for the split of each."""

    features: np.ndarray
    labels: Labels
    split: Labels | None = None

    def select(self, chosen: np.ndarray) -> "Samples":
        """The samples where `chosen` is true."""
        rows = np.flatnonzero(chosen)
        return Samples(self.features[rows], self.labels.select(rows))


class Source:
    """A feature matrix that is read, but whose samples could still lie in rows or in columns."""

    def __init__(self, features: Stored, labels: Stored | None) -> None:
        features.check()
        shape = features.shape
        if len(shape) not in (1, 2):
            raise InputError(
                f"{features} has shape {shape}, but features are a matrix with a row for each "
                f"sample and the devices side by side."
            )
        if len(shape) == 2 and min(shape) > MOST_FEATURE_SIZE:
            raise InputError(
                f"{features} has shape {shape}, past the limit of {MOST_FEATURE_SIZE:,} "
                f"features a sample."
            )
        self.stored = features
        self.labels = read_labels(labels) if labels else []
        grid: Grid = features.table or Matrix(np.atleast_2d(features.numbers()))
        self.grids = {"rows": grid, "columns": grid.transposed()}

    def orientations(self, dims: tuple[int, ...] | None) -> list[str]:
        """Where the samples can lie, judged by the labels if they are apart, else by `dims`."""
        if self.labels:
            counts = [len(labels.values) for labels in self.labels]
            return [way for way, grid in self.grids.items() if len(grid.cells) in counts]
        headed = [way for way, grid in self.grids.items() if names_labels(grid.header)]
        if len(headed) == 1:
            return headed
        widths = (sum(dims), sum(dims) // 2) if dims else ()
        fitting = [
            way
            for way, grid in self.grids.items()
            if any(0 < grid.cells.shape[1] - width <= _MOST_EXTRA_COLUMNS for width in widths)
        ]
        return ["rows"] if self.grids["rows"].header and "rows" in fitting else fitting or ["rows"]

    def samples(
        self, samples_in: str, dims: tuple[int, ...] | None, chosen: Mapping[str, str]
    ) -> Samples:
        """Read the samples from the rows or the columns."""
        grid, stored, noun = self.grids[samples_in], self.stored, samples_in.removesuffix("s")
        columns = find_columns(grid, stored, chosen, labelled=not self.labels)
        candidates = _column(grid, columns.labels, stored, noun) if not self.labels else self.labels
        labels = next((c for c in candidates if len(c.values) == len(grid.cells)), None)
        if labels is None:
            raise InputError(
                f"{stored} has shape {stored.shape}, but {candidates[0].source} has "
                f"{len(candidates[0].values)} labels: there must be one for each sample."
            )
        if not columns.features:
            raise InputError(f"{stored} has no columns of numbers beside its labels.")
        whole_grid = columns.features == list(range(grid.cells.shape[1]))
        values = (grid if whole_grid else grid.take(columns.features)).numbers()
        stored.check_finite(values, noun)
        split = _column(grid, columns.split, stored, noun)[0] if columns.split else None
        return Samples(_real(values, dims, stored), labels, split)


def read_labels(stored: Stored) -> list[Labels]:
    """Each vector that a variable of labels may stand for."""
    if table := stored.table:
        if len(table.cells) == 1:
            table = table.transposed()
        return _column(table, label_columns(table, stored), stored, "row")
    found = readings(stored.load(), str(stored))
    return [Labels(v, str(stored), lambda row: stored.position("row", row)) for v in found]


def _column(grid: Grid, columns: list[int], stored: Stored, noun: str) -> list[Labels]:
    def position(row: int) -> str:
        if isinstance(grid, Table):
            return f"{'column' if grid.turned else 'line'} {grid.lines[row]}"
        return stored.position(noun, row)

    if len(columns) == 1:
        found = [np.array(grid.cells[:, columns[0]].tolist())]
    else:
        found = readings(grid.take(columns).numbers(), f"The labels of {stored}")
    return [Labels(values, str(stored), position) for values in found]


def _real(values: np.ndarray, dims: tuple[int, ...] | None, stored: Stored) -> np.ndarray:
    """Features in float64. Complex ones are unpacked: the inverse of equation 1."""
    width, packed = values.shape[1], np.iscomplexobj(values)
    size = width * (2 if packed else 1)
    has = f"{width} complex features (D = {size})" if packed else f"{width} features"
    if dims is None:
        raise InputError(
            f"{stored} has {has} a sample, but no dims: give each device's real feature size "
            f"with --dims D1,D2,..., adding up to {size}."
        )
    if sum(dims) != size:
        raise InputError(
            f"{stored} has {has} a sample, but dims (--dims) {','.join(map(str, dims))} "
            f"add up to {sum(dims)}."
        )
    if not packed:
        return np.ascontiguousarray(values, np.float64)
    real, imaginary = part_columns(dims)
    features = np.empty((len(values), size))
    features[:, real], features[:, imaginary] = values.real, values.imag
    return features
