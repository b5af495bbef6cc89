"""The masks of vector views: finding each split's, and handing missing views on as rows of NaN."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy import sparse

from taskcomm_jax.data.masks import Mask, names_mask
from taskcomm_jax.data.rows import as_array
from taskcomm_jax.data.text import listing
from taskcomm_jax.errors import InputError
from taskcomm_jax.io.features.roles import SPLIT_WORDS
from taskcomm_jax.io.views.names import SplitVariables
from taskcomm_jax.io.views.variables import Variable, parse_name, squashed
from taskcomm_jax.learning.vectors import Matrix


def view_titles(part: SplitVariables) -> list[str]:
    """What messages call each of a split's views."""
    return [key if isinstance(key, str) else view.name for key, view in part.views.items()]


def masks_by_split(parts: Sequence[SplitVariables], mask: Any) -> list[list[Mask]]:
    """Each split's masks: from the argument `mask` of `load_views`, or else from the variables."""
    if mask is False:
        return [[] for _ in parts]
    if mask is None:
        return [_stored_masks(part) for part in parts]
    splits = ["train", "test"][: len(parts)]
    if isinstance(mask, Mapping) and all(key in SPLIT_WORDS for key in mask) and len(parts) == 2:
        mask = [mask.get(split) for split in splits]
    if len(parts) == 1:
        return [[_given(mask, "`mask`", parts[0])]]
    if not isinstance(mask, list | tuple) or len(mask) != 2:
        raise InputError("This data has two splits, so `mask` takes a pair: (train, test).")
    return [
        [] if one is None else [_given(one, f"The {split} part of `mask`", part)]
        for one, split, part in zip(mask, splits, parts, strict=True)
    ]


def _given(mask: Any, source: str, part: SplitVariables) -> Mask:
    if isinstance(mask, str | bool):
        raise InputError(f"{source} takes an array of 0 and 1, (samples, views), not {mask!r}.")
    if not isinstance(mask, Mapping) and not hasattr(mask, "columns"):
        return Mask("mask", source, lambda: mask, asked=True)
    columns = {squashed(str(name)): mask[name] for name in mask}
    if places := _places(part, list(columns)):
        by_place = dict(zip(places, columns.values(), strict=True))
        return Mask("mask", source, lambda: _joined(by_place, part, "mask", source), asked=True)
    if isinstance(mask, Mapping):
        raise InputError(
            f"{source} names {listing(map(str, mask))}, but the views are "
            f"{listing(view_titles(part))}."
        )
    return Mask("mask", source, lambda: mask, asked=True)


def _stored_masks(part: SplitVariables) -> list[Mask]:
    """Whole masks, and those that have a variable for each view, as in `text_mask` or `mask/X1`."""
    masks, pieces = [], dict[str, dict[int, Variable]]()
    for name, variable in part.masks.items():
        if any(variable.name == view.name for view in part.views.values()):
            continue
        if names_mask(last := squashed(name.split("/")[-1])):
            masks.append(Mask(last, variable.source, lambda v=variable: _whole(v)))  # type: ignore[misc]
        elif piece := re.fullmatch(
            r"(.*?)(mask|present|observed|missing)(.*)", squashed(name.removeprefix("x/"))
        ):
            for place in _places(part, [piece[1] + piece[3]]):
                pieces.setdefault(piece[2], {})[place] = variable
    for name, found in pieces.items():
        source = " with ".join(variable.source for variable in found.values())

        def read(found: dict[int, Variable] = found, name: str = name, source: str = source) -> Any:
            return _joined({place: v.read() for place, v in found.items()}, part, name, source)

        masks.append(Mask(name, source, read))
    return masks


def _whole(variable: Variable) -> Any:
    """A mask's values. A cell array holds one whole mask, or a vector for each view."""
    if not variable.cells:
        return variable.read()
    cells = [cell.read() for cell in variable.cells()]
    if len(cells) == 1:
        return cells[0]
    cells = [cell if sparse.issparse(cell) else as_array(cell, variable.source) for cell in cells]
    if any(cell.ndim > 1 and min(cell.shape) > 1 for cell in cells):
        raise InputError(
            f"{variable.source} holds {len(cells)} matrices: to use one as the mask of the views, "
            f"store it as mask."
        )
    return [as_array(cell, variable.source).ravel() for cell in cells]


def _places(part: SplitVariables, names: Sequence[str]) -> list[int]:
    """Where the views of these squashed names or numbers lie. Empty unless all are views."""
    places = {squashed(str(key)): place for place, key in enumerate(part.views)}
    places |= {parse_name(view.name)[1]: place for place, view in enumerate(part.views.values())}
    return [places[name] for name in names] if places.keys() >= set(names) else []


def _joined(columns: Mapping[int, Any], part: SplitVariables, name: str, source: str) -> np.ndarray:
    """A mask from the columns of some views. The other views are always present."""
    vectors = {place: as_array(column, source) for place, column in columns.items()}
    if len({v.size for v in vectors.values()}) > 1 or any(
        v.size not in v.shape for v in vectors.values()
    ):
        raise InputError(f"{source} must hold a 0 or a 1 for each sample, to be a mask of views.")
    complete = np.full(next(iter(vectors.values())).size, name != "missing")
    return np.column_stack([vectors.get(k, complete).ravel() for k in range(len(part.views))])


def blank_rows(matrix: Matrix) -> np.ndarray:
    """Which rows hold nothing but zeros and NaN."""
    if sparse.issparse(matrix):
        entries = sparse.coo_array(matrix)
        return np.bincount(entries.row[abs(entries.data) > 0], minlength=matrix.shape[0]) == 0
    return np.asarray(~((matrix != 0) & (matrix == matrix)).any(1))


def cleared(matrix: Matrix, missing: np.ndarray) -> Matrix:
    """A copy with zeros in the missing rows, whatever they held. A sparse matrix stays so."""
    if not missing.any():
        return matrix
    if not sparse.issparse(matrix):
        return np.where(missing[:, None], np.zeros((), matrix.dtype), matrix)
    matrix = sparse.csr_array(matrix, copy=True)
    matrix.data[np.repeat(missing, np.diff(matrix.indptr))] = 0
    matrix.eliminate_zeros()
    return matrix


def with_nan_rows(batch: np.ndarray, missing: np.ndarray) -> np.ndarray:
    """The batch with NaN in its missing rows, in a floating-point type that holds its values."""
    return np.where(missing[:, None], np.array(np.nan, np.result_type(batch, np.float32)), batch)
