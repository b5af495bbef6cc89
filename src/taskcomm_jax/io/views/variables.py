"""A file's variables, or a mapping's arrays, in one form, and the parts of their names."""

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from taskcomm_jax.io.containers import Stored
from taskcomm_jax.io.features.roles import SPLIT_PATTERN, SPLIT_WORDS

LABELS = re.compile(r"y|gt|gnd|(true)?labels?|(ground)?truth|targets?")


class Variable(NamedTuple):
    """A named array that is not read yet.

    Attributes:
        name: with `/` between groups, fields or the keys of nested mappings.
        source: how a message refers to it.
        read: gives an array, or a sparse matrix.
        first: the number from which its program counts.
        cells: gives the variables within it, if it is a cell array.
        fields: the variables within it, if it is a mapping or SciPy's form of a struct. A file
            lists those as variables of its own.
    """

    name: str
    source: str
    axes: int
    read: Callable[[], Any]
    first: int = 0
    cells: Callable[[], list["Variable"]] | None = None
    fields: Callable[[], list["Variable"]] | None = None


def file_variable(stored: Stored) -> Variable:
    """A file's variable. A sparse one stays sparse."""
    read = stored.load_sparse if stored.sparse else stored.load
    cells = (lambda: [*map(file_variable, stored.load_cells())]) if stored.cells else None
    return Variable(stored.name, str(stored), len(stored.shape), read, int(stored.matlab), cells)


def mapping_variables(arrays: Mapping[str, Any]) -> list[Variable]:
    """A mapping's values. A list of matrices is a cell array, as is SciPy's form of one."""

    def variable(name: str, value: Any) -> Variable:
        if inner := _fields(value):
            return Variable(
                name, name, 0, lambda: value,
                fields=lambda: [variable(f"{name}/{key}", inner[key]) for key in inner],
            )  # fmt: skip
        objects = isinstance(value, np.ndarray) and value.dtype.hasobject
        items = list(value.ravel("F")) if objects else value
        nests = isinstance(items, list | tuple) and _are_cells(items, 1 if objects else 2)
        cells = [variable(f"{name}[{i}]", item) for i, item in enumerate(items)] if nests else []
        return Variable(name, name, _axes(value), lambda: value, 0, cells.copy if cells else None)

    return [variable(str(name), value) for name, value in arrays.items()]


def _fields(value: Any) -> Mapping[Any, Any]:
    if isinstance(value, np.ndarray) and value.dtype.names and value.size == 1:
        return {name: value[name].flat[0] for name in value.dtype.names}
    return value if isinstance(value, Mapping) else {}


def _are_cells(items: Sequence[Any], axes: int) -> bool:
    """Whether all are arrays, and one has this many axes. A list of vectors is one matrix."""
    found = [*map(_axes, items)]
    return bool(found) and min(found) > 0 and max(found) >= axes


def _axes(item: Any) -> int:
    if isinstance(item, list | tuple):
        return 1 + _axes(item[0]) if item else 0
    return getattr(item, "ndim", 0)


def flattened(variables: Sequence[Variable]) -> Iterator[Variable]:
    """The variables, with each nested mapping replaced by what it holds."""
    for variable in variables:
        yield from flattened(variable.fields()) if variable.fields else [variable]


def squashed(name: str) -> str:
    """The name in lower case and without punctuation, in which form names are compared."""
    return re.sub(r"[\W_]", "", name.lower())


def parse_name(name: str) -> tuple[str, str]:
    """The split that a name speaks of, and the rest of it: `x1_train`, `train/X1` and `XTrain1`."""
    *groups, last = map(squashed, name.split("/"))
    mentioned = re.search(SPLIT_PATTERN, last)
    words = [mentioned[0]] if mentioned else [group for group in groups if group in SPLIT_WORDS]
    return SPLIT_WORDS[words[-1]] if words else "", re.sub(SPLIT_PATTERN, "", last, count=1)


def parse_free_name(name: str, *, has_splits: bool) -> tuple[str, list[list[str]]]:
    """The split that a name of the user's own speaks of, and the other words of each of its steps.

    A split must be a whole word here, since `strain` and `valence` name none. Only in data that
    `has_splits` may it be joined to the end of a word, as in `Itrain`, if no whole word names one.
    """
    spaced = re.sub(r"(?<=[a-z0-9])(?=[A-Z])|(?<=train)(?=[0-9])|(?<=test)(?=[0-9])", " ", name)
    steps = [re.findall(r"[^\W_]+", step.lower()) for step in spaced.split("/")]
    splits = [SPLIT_WORDS[word] for step in steps for word in step if word in SPLIT_WORDS]
    if not splits and has_splits and (joined := re.fullmatch(r"(.+)(train|test)", name)):
        return parse_free_name(f"{joined[1]}_{joined[2]}", has_splits=False)
    rest = [[word for word in step if word not in SPLIT_WORDS] for step in steps]
    return splits[-1] if splits else "", [step for step in rest if step]
