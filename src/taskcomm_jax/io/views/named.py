"""Views that are named for their contents, such as `text`, told from the variables beside them.

No name marks such a view, so any matrix with a row or a column for each sample is one, unless its
name or its values say that it is something else. The loader tells the user what it took.
"""

import contextlib
import functools
import re
from collections import Counter
from collections.abc import Collection, Iterator, Mapping, Sequence

import numpy as np

from taskcomm_jax.data.copies import fingerprints
from taskcomm_jax.data.labels import label_candidates
from taskcomm_jax.data.masks import names_mask
from taskcomm_jax.data.rows import as_rows
from taskcomm_jax.errors import InputError
from taskcomm_jax.io.views.variables import LABELS, Variable, parse_free_name, squashed
from taskcomm_jax.learning.vectors import Matrix, as_matrix

# A struct, group or mapping of this name holds the views, if the data has one.
_CONTAINER = re.compile(r"xs?|views?|data|fea|features?|modalities")
# What ends the name of bookkeeping, as in `sample_ids`, and what begins it, as in `y_onehot`.
_LAST_WORDS = re.compile(
    r"(ids?|idxs?|inds?|index|indexes|indices|masks?|missing|present|observed|groups?|subjects?"
    r"|folds?|splits?|names?|labels?|targets?|class|classes|onehot|perm|permutation)[0-9]*"
)
_FIRST_WORDS = re.compile(r"(y|gt|labels?|targets?|masks?|missing|ids?|idx|index|indices)[0-9]*")


def by_split(variables: Sequence[Variable], *, has_splits: bool) -> dict[str, dict[str, Variable]]:
    """Each split's variables by their names, less the split and any container of views."""
    found: dict[str, dict[str, Variable]] = {}
    for variable in _with_cells(variables):
        split, steps = parse_free_name(variable.name, has_splits=has_splits)
        name = "/".join(map("_".join, steps))
        if steps and not variable.name.startswith("__"):
            if twin := found.setdefault(split, {}).get(name):
                raise InputError(
                    f"{twin.source} and {variable.source} have the same name: keep one."
                )
            found[split][name] = variable._replace(read=functools.cache(variable.read))
    return found


def _with_cells(variables: Sequence[Variable]) -> Iterator[Variable]:
    """The variables, with a cell array of matrices replaced by its entries."""
    for variable in variables:
        cells = []
        if variable.cells and not _is_bookkeeping(_plain_name(variable)):
            with contextlib.suppress(InputError):
                cells = variable.cells()
        if cells and cells[0].axes == 2:
            yield from cells
        else:
            yield variable


def _plain_name(variable: Variable) -> str:
    return "/".join(map("_".join, parse_free_name(variable.name, has_splits=True)[1]))


def _is_bookkeeping(name: str) -> bool:
    # Labels are set apart by now, so a y among the views is a view, such as an axis of a sensor.
    if in_container(name) and name.partition("/")[2] == "y":
        return False
    return any(
        _LAST_WORDS.fullmatch(step.split("_")[-1])
        or _FIRST_WORDS.fullmatch(step.split("_")[0])
        or LABELS.fullmatch(squashed(step))
        for step in name.split("/")
    )


def in_container(name: str) -> bool:
    """Whether a variable of this name, as `by_split` gives it, lies where views are kept."""
    return "/" in name and bool(_CONTAINER.fullmatch(name.split("/")[0]))


def reasons_against(
    variables: Mapping[str, Variable], labels: Sequence[Variable]
) -> dict[str, str]:
    """For each of a split's variables that is no view, why not. They are named as by `by_split`."""
    matrices: dict[str, Matrix] = {}
    reasons: dict[str, str] = {}
    contained = any(in_container(name) and not _is_bookkeeping(name) for name in variables)
    for name, variable in variables.items():
        if _is_bookkeeping(name):
            reasons[name] = "a mask" if names_mask(squashed(name), surely=True) else "by its name"
        elif contained and not in_container(name):
            reasons[name] = "not where the other views are"
        else:
            try:
                matrices[name] = as_matrix(variable.read(), variable.source)
            except InputError:
                reasons[name] = "no matrix of real numbers"
    classes = _classes(labels)
    samples = len(classes) if classes is not None else _commonest_length(matrices.values())
    for name, matrix in matrices.items():
        if reason := _why_no_view(matrix, samples, classes, in_container(name)):
            reasons[name] = reason
    # Masks have many names, but always a column for each of the views beside them.
    rest = [name for name in matrices if name not in reasons]
    for name in rest:
        if not in_container(name) and _is_like_mask(matrices[name], samples, len(rest) - 1):
            is_known = names_mask(squashed(name.split("/")[-1]))
            reasons[name] = "a mask" if is_known else "like a mask: if it is one, name it mask"
    return reasons


def _classes(labels: Sequence[Variable]) -> np.ndarray | None:
    """A number for each sample's label. The labels' own checks come later."""
    if not labels:
        return None
    cells = labels[0].cells() if labels[0].cells else []
    first = cells[0] if cells and np.size(cells[0].read()) > 1 else labels[0]
    values = label_candidates(as_rows(first.read(), first.source))[0].values
    return np.asarray(np.unique(values, return_inverse=True)[1])


def _commonest_length(matrices: Collection[Matrix]) -> int:
    """The number of samples where no labels tell it: the length that most matrices share."""
    shapes = [matrix.shape for matrix in matrices if matrix.shape[1] > 1]
    lengths = Counter(length for shape in shapes for length in dict.fromkeys(shape))
    return max(lengths, key=lengths.__getitem__, default=0)


def _why_no_view(matrix: Matrix, samples: int, classes: np.ndarray | None, contained: bool) -> str:
    """What this matrix is instead, for a message. Empty if it is a view."""
    if samples not in matrix.shape:
        return f"its shape {matrix.shape} does not fit {samples} samples"
    rows = matrix if matrix.shape[0] == samples else matrix.T
    if rows.shape[1] == 1 and not contained:
        return "one value a sample"
    if samples < 3:
        return ""
    if rows.shape[1] == samples and not contained and not (rows != rows.T).sum():
        return "symmetric, like a graph of the samples"
    first = rows[:, [0]].toarray().ravel() if hasattr(rows, "toarray") else rows[:, 0]
    # Among a few samples, a count could take each value once by chance.
    can_count = samples > 10 and first.dtype.kind != "b" and np.isfinite(first).all()
    if can_count and (np.diff(np.sort(first)) == 1).all():
        return "sample numbers"
    if classes is not None and (count := classes.max() + 1) < samples:
        codes = np.unique(fingerprints([rows]), return_inverse=True)[1]
        if codes.max() + 1 == count == len(np.unique(codes * count + classes)):
            return "a copy of the labels"
    return ""


def _is_like_mask(matrix: Matrix, samples: int, views: int) -> bool:
    if views < 2 or sorted(matrix.shape) != sorted((samples, views)):
        return False
    return bool(np.isin(matrix.toarray() if hasattr(matrix, "toarray") else matrix, (0, 1)).all())
