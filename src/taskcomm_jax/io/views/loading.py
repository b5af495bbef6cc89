"""`load_views`: from a name, a file or arrays in memory to the devices' views."""

import contextlib
import os
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from taskcomm_jax.data.groups import found_groups
from taskcomm_jax.data.labels import label_candidates, number_classes
from taskcomm_jax.data.rows import Rows, as_array, as_rows, counted
from taskcomm_jax.errors import InputError
from taskcomm_jax.io.containers import open_container
from taskcomm_jax.io.containers.numpy_files import PICKLED
from taskcomm_jax.io.images import load_images
from taskcomm_jax.io.images.source import Source, both_splits, check_choice, choose_views
from taskcomm_jax.io.views.names import (
    SplitVariables,
    Variable,
    file_variable,
    find_splits,
    holds_vectors,
    mapping_variables,
)
from taskcomm_jax.learning.vectors import Matrix, array_split, as_matrix, checked_view
from taskcomm_jax.learning.views import ViewSet

ViewSource = str | os.PathLike[str] | Mapping[str, Any]

_ORIENTATIONS = ("rows", "columns")
_VECTOR_SUFFIXES = (".mat", ".h5", ".hdf5", ".safetensors")


class SplitMatrices(NamedTuple):
    """Checked views, with their labels as they were written and their groups, if there are any."""

    views: list[Matrix]
    labels: Rows | None
    groups: np.ndarray | None


def read_splits(
    parts: Sequence[SplitVariables],
    chosen: Sequence[int],
    samples_in: str | None,
    widths: Sequence[int] = (),
) -> list[SplitMatrices]:
    """The chosen views of each split, with a row for each sample.

    `widths` are the views' sizes that trained encoders expect, if they are known.
    """
    if samples_in not in (None, *_ORIENTATIONS):
        raise InputError(f"`samples_in` is rows or columns, not {samples_in!r}.")
    # `views`, `matrices` and `possible` are indexed by split, and then by view.
    views = [[part.views[number] for number in chosen] for part in parts]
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
    for split in range(len(parts)):
        oriented = []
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
            position = counted(way.removesuffix("s"), view.first)
            oriented.append(
                checked_view(matrix if way == "rows" else matrix.T, view.source, position)
            )
        _check_same_size(views[split], [matrix.shape[0] for matrix in oriented], "samples")
        named = parts[split].groups
        groups = found_groups(named.read, oriented[0].shape[0], named.source) if named else None
        found.append(SplitMatrices(oriented, labels[split], groups))
    for k in range(len(chosen)):
        sizes = [samples.views[k].shape[1] for samples in found]
        _check_same_size([row[k] for row in views], sizes, "values a sample")
    return found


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


class VectorSet(NamedTuple):
    """Views that are vectors, in one part or in a training and a test part, labelled or not."""

    parts: list[SplitMatrices]
    class_names: Any
    name: str

    def labelled(self, seed: int) -> ViewSet:
        """Both splits, with their classes numbered. Every part must have labels."""
        given = [part.labels for part in self.parts if part.labels is not None]
        numbered, names = number_classes(given, self.class_names)
        names = names or tuple(map(str, range(numbered[0].max() + 1)))
        pairs = zip(numbered, self.parts, strict=True)
        train, *test = (array_split(labels, part.views, part.groups) for labels, part in pairs)
        train, tested = both_splits(
            Source(train, test[0] if test else None, names), self.name, seed
        )
        return ViewSet(train, tested, names, self.name)


def load_views(
    source: ViewSource,
    *,
    data: str | os.PathLike[str] | None = None,
    devices: int | None = None,
    views: Sequence[int] | None = None,
    size: int | None = None,
    samples_in: str | None = None,
    seed: int = 0,
) -> ViewSet:
    """Open and check anything that `taskcomm train` takes: views that are vectors, or images.

    Args:
        source: a .mat, .npz or HDF5 file with a cell array `X` or matrices `X1`, `X2`, ..., and
            labels `Y`, `y` or `gt`; a mapping with the same names, where `X` is a list; or images,
            as `load_images` names them. Names may add `train` and `test`. A variable `groups`
            gives each sample's group, such as its subject, and whole groups are then held out.
        data: for a named set of images, where its files are.
        devices: how many evenly spaced views to take; by default all. A single image is cut into
            that many vertical strips; by default two.
        views: the number of the view that each device sees.
        size: for images, scale each to size × size pixels.
        samples_in: "rows" or "columns", for a square view.
        seed: picks the test fifth of each class, where no test split is set apart.

    Returns:
        A `ViewSet`, for `learning.train_encoders` or `adapt`.

    Example:
        >>> import numpy as np
        >>> import taskcomm_jax as tc
        >>> x, y = [np.ones((4, 3)), np.ones((4, 5))], [0, 1, 0, 1]
        >>> tc.load_views({"X_train": x, "y_train": y, "X_test": x, "y_test": y}).view_shapes
        ((3,), (5,))
    """
    if (vectors := read_vectors(source, devices, views, samples_in)) is None:
        if samples_in is not None:
            raise InputError("`samples_in` is for views that are vectors, not for images.")
        assert not isinstance(source, Mapping)
        return load_images(source, data=data, devices=devices, views=views, size=size, seed=seed)
    if data is not None or size is not None:
        raise InputError(f"The views of {vectors.name} are vectors, so take no `data` or `size`.")
    return vectors.labelled(seed)


def read_vectors(
    source: ViewSource,
    devices: int | None,
    views: Sequence[int] | None,
    samples_in: str | None,
    widths: Sequence[int] = (),
) -> VectorSet | None:
    """The views, or None if the source is not one of vectors.

    Labels tell which way the samples lie, so they are needed unless the views' `widths` are known.
    """
    check_choice(devices, views)
    with _opened(source) as (variables, place):
        if variables is None:
            return None
        parts = list(find_splits(variables, place).values())
        if not widths and not all(part.labels for part in parts):
            wanted = "Y, y or gt" if len(parts) == 1 else "such as y_train and y_test"
            raise InputError(f"{place} needs labels for all its samples: {wanted}.")
        numbers = list(parts[0].views)
        chosen = choose_views(numbers, views, devices, len(numbers))
        named = (v for v in variables if v.name.lower().replace("_", "") == "classnames")
        names = next((as_array(v.read(), v.source) for v in named), ())
        title = place.stem if isinstance(place, Path) else "arrays"
        return VectorSet(read_splits(parts, chosen, samples_in, widths), names, title)


@contextlib.contextmanager
def _opened(source: ViewSource) -> Iterator[tuple[list[Variable] | None, Path | str]]:
    """The source's variables, or None if it is not one of vectors, and its name for messages."""
    if isinstance(source, Mapping):
        yield mapping_variables(source), "This mapping"
        return
    if not isinstance(source, str | os.PathLike):
        raise InputError('Give a name, a path, or a mapping such as {"X": [x1, x2], "y": labels}.')
    path = Path(source).expanduser()
    suffix = path.suffix.lower()
    if path.is_dir() or not (suffix in _VECTOR_SUFFIXES or (suffix == ".npz" and path.exists())):
        yield None, path
        return
    with open_container(path) as contents:
        variables = [*map(file_variable, contents)]
        if any(stored.name.lower() == "x" and stored.refusal == PICKLED for stored in contents):
            raise InputError(f"X in {path} {PICKLED}, one for each view, as X1, X2, ...")
        yield variables if suffix != ".npz" or holds_vectors(variables) else None, path
