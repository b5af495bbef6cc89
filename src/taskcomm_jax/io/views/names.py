"""Which of a file's variables, or of a mapping's arrays, are views and labels."""

import re
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from taskcomm_jax.data.text import listing
from taskcomm_jax.errors import InputError
from taskcomm_jax.io.containers import Stored
from taskcomm_jax.io.features.roles import SPLIT_PATTERN, SPLIT_WORDS

_VIEW = re.compile(r"(x|views?|data|fea|)([0-9]{1,9})?")
_LABELS = re.compile(r"y|gt|gnd|(true)?labels?|(ground)?truth|targets?")


class Variable(NamedTuple):
    """A named array that is not read yet.

    Attributes:
        source: how a message refers to it.
        read: gives an array, or a sparse matrix.
        first: the number from which its program counts.
        cells: gives the variables within it, if it is a cell array.
    """

    name: str
    source: str
    axes: int
    read: Callable[[], Any]
    first: int = 0
    cells: Callable[[], list["Variable"]] | None = None


class SplitVariables(NamedTuple):
    """A split's views by number, and the variables named like its labels or groups."""

    views: dict[int, Variable]
    labels: list[Variable]
    groups: Variable | None


def file_variable(stored: Stored) -> Variable:
    """A file's variable. A sparse one stays sparse."""
    read = stored.load_sparse if stored.sparse else stored.load
    cells = (lambda: [*map(file_variable, stored.load_cells())]) if stored.cells else None
    return Variable(stored.name, str(stored), len(stored.shape), read, int(stored.matlab), cells)


def mapping_variables(arrays: Mapping[str, Any]) -> list[Variable]:
    """A mapping's values. A list of matrices is a cell array, as is SciPy's form of one."""

    def variable(name: str, value: Any) -> Variable:
        objects = isinstance(value, np.ndarray) and value.dtype.hasobject
        items = list(value.ravel("F")) if objects else value
        nests = isinstance(items, list | tuple) and _are_cells(items, 1 if objects else 2)
        cells = [variable(f"{name}[{i}]", item) for i, item in enumerate(items)] if nests else []
        return Variable(name, name, _axes(value), lambda: value, 0, cells.copy if cells else None)

    return [variable(str(name), value) for name, value in arrays.items()]


def _are_cells(items: Sequence[Any], axes: int) -> bool:
    """Whether all are arrays, and one has this many axes. A list of vectors is one matrix."""
    found = [*map(_axes, items)]
    return bool(found) and min(found) > 0 and max(found) >= axes


def _axes(item: Any) -> int:
    nested = isinstance(item, list | tuple) and item
    return 1 + _axes(item[0]) if nested else getattr(item, "ndim", 0)


def holds_vectors(variables: Sequence[Variable]) -> bool:
    """Whether some variable is named like a view, and no view has the axes of images."""
    axes = [v.axes for v in variables if _view_name(v) or _parse_name(v.name)[1] == "images"]
    return bool(axes) and max(axes) <= 2 and any(map(_view_name, variables))


def find_splits(variables: Sequence[Variable], place: Path | str) -> dict[str, SplitVariables]:
    """The variables of "train" and then of "test". A lone split has the name ""."""
    parts = {}
    for split in ("train", "test", "validation", ""):
        in_split = [v for v in variables if _parse_name(v.name)[0] == split]
        labels = [v for v in in_split if _LABELS.fullmatch(_parse_name(v.name)[1])]
        if views := _views(in_split, place):
            groups = (v for v in in_split if _parse_name(v.name)[1] == "groups")
            parts[split] = SplitVariables(views, labels, next(groups, None))
        elif labels and split == "test" and "train" in parts:
            raise InputError(f"{labels[0].source} has no test views beside it.")
    holds = listing(v.name for v in variables if not v.name.startswith("__")) or "nothing"
    if not parts:
        raise InputError(
            f"{place} has no views: a cell array X, or matrices X1, X2, ... It holds {holds}."
        )
    if len(parts) == 1:
        return {"": parts.popitem()[1]}
    train, *others = (split for split in ("train", "", "test", "validation") if split in parts)
    if train == "test" or others == [""]:
        raise InputError(f"{place} needs both train and test views, or neither. It holds {holds}.")
    test = next(split for split in others if split)
    if unpaired := parts[train].views.keys() ^ parts[test].views.keys():
        raise InputError(f"View {min(unpaired)} of {place} is in only one of its two splits.")
    return {"train": parts[train], "test": parts[test]}


def _parse_name(name: str) -> tuple[str, str]:
    """The split that a name speaks of, and the rest of it: `x1_train`, `train/X1` and `XTrain1`."""
    *groups, last = (re.sub(r"[\W_]", "", step) for step in name.lower().split("/"))
    mentioned = re.search(SPLIT_PATTERN, last)
    words = [mentioned[0]] if mentioned else [group for group in groups if group in SPLIT_WORDS]
    return SPLIT_WORDS[words[-1]] if words else "", re.sub(SPLIT_PATTERN, "", last, count=1)


def _view_name(variable: Variable) -> re.Match[str] | None:
    match = _VIEW.fullmatch(_parse_name(variable.name)[1])
    return match if match and match[0] else None


def _views(variables: Sequence[Variable], place: Path | str) -> dict[int, Variable]:
    """A cell array's entries, else the numbered matrices, else a lone matrix."""
    named = [(match, v) for v in variables if (match := _view_name(v))]
    cells = [v for match, v in named if v.cells and not match[2]]
    numbered = [(match, v) for match, v in named if match[2]]
    if numbered and not cells:
        views = {int(match[2]): v for match, v in numbered}
        if len(views) == len(numbered) and len({match[1] for match, _ in numbered}) == 1:
            return dict(sorted(views.items()))
    if len(found := cells or [v for _, v in named]) > 1:
        names = listing(v.name for v in found)
        raise InputError(f"In {place}, the views could be any of {names}: keep one set of them.")
    if not found:
        return {}
    return dict(enumerate(found[0].cells() if found[0].cells else found, found[0].first))
