"""One split's views as matrices with a row for each sample, and its labels."""

from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from taskcomm_jax.data.labels import number_classes, readings
from taskcomm_jax.data.rows import Rows, as_rows, counted
from taskcomm_jax.errors import InputError
from taskcomm_jax.io.views.names import Part, Variable
from taskcomm_jax.learning.vectors import Matrix, as_matrix, checked_view

_WAYS = ("rows", "columns")


class Samples(NamedTuple):
    """Checked views, and their labels as they were written, if there are any."""

    views: list[Matrix]
    labels: Rows | None


def read_parts(
    parts: Sequence[Part], chosen: Sequence[int], samples_in: str | None, widths: Sequence[int] = ()
) -> list[Samples]:
    """The chosen views of each part. `widths` are those that encoders expect, if they are known."""
    if samples_in not in (None, *_WAYS):
        raise InputError(f"`samples_in` is rows or columns, not {samples_in!r}.")
    views = [[part.views[number] for number in chosen] for part in parts]
    matrices = [[as_matrix(view.read(), view.source) for view in row] for row in views]
    labels = [_labels(part.labels, row[0].shape) for part, row in zip(parts, matrices, strict=True)]
    ways = [
        [_ways(v, m, given, w) for v, m, w in zip(*row, widths or [0] * len(chosen), strict=True)]
        for *row, given in zip(views, matrices, labels, strict=True)
    ]
    found = []
    for row, held, given, fitting in zip(views, matrices, labels, ways, strict=True):
        turned = []
        for k, (view, matrix) in enumerate(zip(row, held, strict=True)):
            # A square view lies as it does in the other split, or else as all the other views do.
            told, across = [samples_in] if samples_in else [], [way[k] for way in ways]
            hints = [fitting[k], told, _agreed(across), _agreed(fitting)]
            if not (way := next((hint[0] for hint in hints if len(hint) == 1), None)):
                raise InputError(
                    f"{view.source} has shape {matrix.shape}, so its samples could lie either way: "
                    f"pass `samples_in='rows'` or `samples_in='columns'`."
                )
            position = counted(way.removesuffix("s"), view.first)
            turned.append(
                checked_view(matrix if way == "rows" else matrix.T, view.source, position)
            )
        _check_alike(row, [matrix.shape[0] for matrix in turned], "samples")
        found.append(Samples(turned, given))
    for k in range(len(chosen)):
        sizes = [samples.views[k].shape[1] for samples in found]
        _check_alike([row[k] for row in views], sizes, "values a sample")
    return found


def _labels(variables: Sequence[Variable], shape: Collection[int]) -> Rows | None:
    """Files may repeat their labels, under two names or in a cell for each view."""
    copies = []
    for variable in variables:
        cells = variable.cells() if variable.cells else []
        for copy in cells if cells and np.size(cells[0].read()) > 1 else [variable]:
            given = as_rows(copy.read(), copy.source)
            copies.append(replace(given, position=counted("row", copy.first)))
    found = []
    for options in map(readings, sorted(copies, key=lambda rows: rows.values.size)):
        found.append(next((rows for rows in options if len(rows) in shape), options[0]))
    for other in found[1:]:
        if not np.array_equal(number_classes(found[:1])[0], number_classes([other])[0]):
            raise InputError(f"{found[0].source} and {other.source} differ: keep one of them.")
    return found[0] if found else None


def _ways(view: Variable, matrix: Matrix, labels: Rows | None, width: int) -> list[str]:
    """Where the samples of a view can lie."""
    sizes = dict(zip(_WAYS, (matrix.shape, matrix.shape[::-1]), strict=True))
    ways = [way for way, (count, _) in sizes.items() if labels is None or count == len(labels)]
    if labels is not None and not ways:
        raise InputError(
            f"{view.source} has shape {matrix.shape}, but {labels.source} has {len(labels)} "
            f"labels: there must be one for each sample."
        )
    if not (ways := [way for way in ways if width in (0, sizes[way][1])]):
        raise InputError(
            f"{view.source} has shape {matrix.shape}, but its encoder takes {width} a sample."
        )
    return ways[:1] if matrix.shape == (1, 1) else ways


def _agreed(ways: Sequence[list[str]]) -> list[str]:
    return list({way[0] for way in ways if len(way) == 1})


def _check_alike(views: Sequence[Variable], sizes: Sequence[int], noun: str) -> None:
    for view, size in zip(views, sizes, strict=True):
        if size != sizes[0]:
            raise InputError(
                f"{views[0].source} has {sizes[0]} {noun}, but {view.source} has {size}."
            )
