"""Reading the chosen vector views of each split, with a row for each sample."""

from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from taskcomm_jax.data.copies import across_missing_views, fingerprints
from taskcomm_jax.data.groups import found_groups
from taskcomm_jax.data.labels import label_candidates, number_classes
from taskcomm_jax.data.masks import Mask, missing_views, warn_of_empty_samples
from taskcomm_jax.data.rows import Rows, as_rows, counted
from taskcomm_jax.errors import InputError
from taskcomm_jax.io.views.masking import blank_rows, cleared, view_titles, with_nan_rows
from taskcomm_jax.io.views.names import SplitVariables, ViewKey
from taskcomm_jax.io.views.variables import Variable
from taskcomm_jax.learning.vectors import Matrix, array_split, as_matrix, checked_view, missing_rows
from taskcomm_jax.learning.views import Split, Views, with_fingerprints

_ORIENTATIONS = ("rows", "columns")


class SplitMatrices(NamedTuple):
    """Checked views, with their labels as they were written and their groups, if there are any.

    Attributes:
        missing: which views each sample lacks, (samples, views). Their rows hold zeros or NaN.
    """

    views: list[Matrix]
    labels: Rows | None
    groups: np.ndarray | None
    missing: np.ndarray

    def split(self, labels: np.ndarray) -> Split:
        """The samples under these labels. A missing view is a row of NaN in every batch."""
        stored = array_split(labels, self.views)
        incomplete = [column.any() for column in self.missing.T]

        def read(rows: np.ndarray) -> Views:
            return tuple(
                with_nan_rows(batch, self.missing[rows, k]) if incomplete[k] else batch
                for k, batch in enumerate(stored.read(rows))
            )

        return Split(labels, read, self.groups)


def fingerprinted(parts: Sequence[SplitMatrices], labels: Sequence[np.ndarray]) -> list[Split]:
    """Each part's split, with hashes on which copies agree within and between the parts."""
    hashes = np.concatenate([fingerprints(part.views) for part in parts])
    if any(part.missing.any() for part in parts):
        by_view = zip(
            *([fingerprints([view]) for view in part.views] for part in parts), strict=True
        )
        hashes = across_missing_views([np.concatenate(view) for view in by_view], hashes)
    pieces = np.split(hashes, np.cumsum([len(one) for one in labels])[:-1])
    return [*map(with_fingerprints, map(SplitMatrices.split, parts, labels), pieces)]


def read_splits(
    parts: Sequence[SplitVariables],
    chosen: Sequence[ViewKey],
    masks: Sequence[Sequence[Mask]],
    samples_in: str | None,
    widths: Sequence[int] = (),
) -> list[SplitMatrices]:
    """The chosen views of each split, under that split's `masks`.

    `widths` are the views' sizes that trained encoders expect, if they are known.
    """
    if samples_in not in (None, *_ORIENTATIONS):
        raise InputError(f"`samples_in` is rows or columns, not {samples_in!r}.")
    # `views`, `matrices` and `possible` are indexed by split, and then by view.
    views = [[part.views[key] for key in chosen] for part in parts]
    matrices = [[as_matrix(view.read(), view.source) for view in row] for row in views]
    labels = [_labels(part.labels, row[0].shape) for part, row in zip(parts, matrices, strict=True)]
    widths = widths or [0] * len(chosen)
    possible = [
        [
            _orientations(view, matrix, labels[split], width)
            for view, matrix, width in zip(views[split], matrices[split], widths, strict=True)
        ]
        for split in range(len(parts))
    ]
    found = []
    for split, part in enumerate(parts):
        oriented, positions = [], []
        for k, (view, matrix) in enumerate(zip(views[split], matrices[split], strict=True)):
            # The first hint that leaves one orientation decides: the view's shape, the user's
            # word, the same view in the other split, and last the other views of this split.
            hints = [
                possible[split][k],
                [samples_in] if samples_in else [],
                _known_orientations([row[k] for row in possible]),
                _known_orientations(possible[split]),
            ]
            if not (way := next((hint[0] for hint in hints if len(hint) == 1), None)):
                raise InputError(
                    f"{view.source} has shape {matrix.shape}, so its samples could lie either way: "
                    f"pass `samples_in='rows'` or `samples_in='columns'`."
                )
            oriented.append(matrix if way == "rows" else matrix.T)
            positions.append(counted(way.removesuffix("s"), view.first))
        _check_same_size(views[split], [matrix.shape[0] for matrix in oriented], "samples")
        missing = _masked(part, chosen, oriented, masks[split])
        for k, view in enumerate(views[split]):
            oriented[k] = checked_view(
                cleared(oriented[k], missing[:, k]), view.source, positions[k]
            )
            missing[:, k] |= missing_rows(oriented[k])
        warn_of_empty_samples(missing, views[split][0].source)
        named = part.groups
        groups = found_groups(named.read, len(missing), named.source) if named else None
        found.append(SplitMatrices(oriented, labels[split], groups, missing))
    for k in range(len(chosen)):
        sizes = [samples.views[k].shape[1] for samples in found]
        _check_same_size([row[k] for row in views], sizes, "values a sample")
    return found


def _masked(
    part: SplitVariables, chosen: Sequence[ViewKey], views: Sequence[Matrix], masks: Sequence[Mask]
) -> np.ndarray:
    """Which of the chosen views the mask takes from each sample, (samples, chosen)."""
    keys, samples = list(part.views), views[0].shape[0]
    # A mask has a column for each view of the data, chosen or not.
    places = [keys.index(key) for key in chosen]

    def blank() -> dict[int, np.ndarray]:
        return dict(zip(places, map(blank_rows, views), strict=True))

    table = missing_views(masks, samples, view_titles(part), blank)
    return np.zeros((samples, len(chosen)), bool) if table is None else table[:, places]


def _labels(variables: Sequence[Variable], shape: Collection[int]) -> Rows | None:
    """One split's labels. A file may repeat them, under two names or per view, if they agree."""
    copies = []
    for variable in variables:
        cells = variable.cells() if variable.cells else []
        for copy in cells if cells and np.size(cells[0].read()) > 1 else [variable]:
            given = as_rows(copy.read(), copy.source)
            copies.append(replace(given, position=counted("row", copy.first)))
    found = []
    for options in map(label_candidates, sorted(copies, key=lambda rows: rows.values.size)):
        found.append(next((rows for rows in options if len(rows) in shape), options[0]))
    for other in found[1:]:
        if not np.array_equal(number_classes(found[:1])[0], number_classes([other])[0]):
            raise InputError(f"{found[0].source} and {other.source} differ: keep one of them.")
    return found[0] if found else None


def _orientations(view: Variable, matrix: Matrix, labels: Rows | None, width: int) -> list[str]:
    """Those of "rows" and "columns" that fit the labels and the `width`, which is 0 if unknown."""
    sizes = dict(zip(_ORIENTATIONS, (matrix.shape, matrix.shape[::-1]), strict=True))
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


def _known_orientations(ways: Sequence[list[str]]) -> list[str]:
    """The distinct orientations of the views that can lie only one way."""
    return list({way[0] for way in ways if len(way) == 1})


def _check_same_size(views: Sequence[Variable], sizes: Sequence[int], noun: str) -> None:
    for view, size in zip(views, sizes, strict=True):
        if size != sizes[0]:
            raise InputError(
                f"{views[0].source} has {sizes[0]} {noun}, but {view.source} has {size}."
            )
