"""Taking apart a table that holds features, labels and perhaps a split, side by side."""

import fnmatch
import re
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from taskcomm_jax.data.labels import ONLY_CLASSIFIES
from taskcomm_jax.data.text import looks_numeric, parse_integer
from taskcomm_jax.errors import InputError
from taskcomm_jax.io.containers.headers import INDEX_HEADING, LABEL_HEADING, SPLIT_HEADING
from taskcomm_jax.io.containers.stored import Stored, listing, printable
from taskcomm_jax.io.containers.table import Table
from taskcomm_jax.io.features.roles import SPLIT_WORDS

_ROWS_SAMPLED = 2000


class Columns(NamedTuple):
    """The indices of the columns in each role. Several label columns are a one-hot code."""

    features: list[int]
    labels: list[int]
    split: list[int]
    groups: list[int]


def find_columns(
    grid: Table, stored: Stored, chosen: Mapping[str, str], *, labelled: bool
) -> Columns:
    """Sort the columns by `chosen`, their names and their values. Row names and numbers drop out.

    Only a grid that is to be `labelled` is searched for labels that have no name.
    """
    picked = {part: _pick(grid, stored, name) for part, name in chosen.items()}
    rest = [c for c in range(grid.cells.shape[1]) if not any(c in p for p in picked.values())]
    ends = (0, 1, grid.cells.shape[1] - 1) if labelled else ()
    kinds = {column: _kind(grid, column) for column in rest if grid.is_text or column in ends}
    split = picked.get("split") or [c for c, kind in kinds.items() if kind == "split"][:1]
    rest = [c for c in rest if c not in split and kinds.get(c) != "index"]
    labels = picked.get("labels") or _named_labels(grid, stored, rest)
    if labelled and not labels:
        labels = _unnamed_labels(stored, rest, kinds)
    numeric = [c for c in rest if c not in labels and kinds.get(c) not in ("text", "names")]
    return Columns(picked.get("features", numeric), labels, split, picked.get("groups", []))


def label_columns(table: Table, stored: Stored) -> list[int]:
    """The columns of a file that holds labels alone, maybe beside row names."""
    columns = list(range(table.cells.shape[1]))
    rest = columns[1:] if columns[1:] and _kind(table, 0) in ("index", "names") else columns
    return _named_labels(table, stored, rest) or rest


def _pick(grid: Table, stored: Stored, name: str) -> list[int]:
    """The columns with a name, with a pattern such as `z*`, or with numbers such as `2:25`."""
    width, wanted = grid.cells.shape[1], name.casefold()
    headings = [heading.casefold() for heading in grid.header]
    ends = {"first": "1", "last": str(width)}
    span = re.fullmatch(r"(\d+)(?::(\d+))?", ends.get(wanted, wanted))
    if name in grid.header:
        return [grid.header.index(name)]
    if span and 1 <= int(span[1]) <= int(span[2] or span[1]) <= width:
        return list(range(int(span[1]) - 1, int(span[2] or span[1])))
    if found := [c for c, h in enumerate(headings) if h == wanted or fnmatch.fnmatch(h, wanted)]:
        return found
    columns = listing(grid.header) if grid.header else f"1 to {width}"
    raise InputError(
        f"`variables` names '{printable(name)}', which is no variable, no file and no column of "
        f"{stored}: its columns are {columns}."
    )


def _kind(grid: Table, column: int) -> str:
    """What a column seems to hold, judged by its heading and a sample of its cells.

    Returns:
        "split" for words such as train and test; "index" for row numbers; "names" for text that
        never repeats, and "text" for other text; "whole" for integers, or under a heading for
        labels; "constant" for one integer throughout; and otherwise "numbers".
    """
    heading = grid.header[column] if grid.header else None
    cells = grid.cells[:, column]
    sample = [str(cell) for cell in cells[:: len(cells) // _ROWS_SAMPLED + 1].tolist()]
    distinct = set(sample) - {""}
    if heading is not None and LABEL_HEADING.fullmatch(heading):
        return "whole"
    split_words = sum(cell.lower() in SPLIT_WORDS for cell in sample)
    if SPLIT_HEADING.fullmatch(heading or "") or split_words > 0.9 * len(sample):
        return "split"
    some = sample[:: len(sample) // 50 + 1]
    if 2 * sum(not looks_numeric(cell) for cell in some if cell) > len(some):
        return "names" if len(distinct) == len(sample) > 2 else "text"
    if 2 * sum(parse_integer(cell) is not None for cell in some) <= len(some):
        return "numbers"
    numbers = [parse_integer(cell) for cell in distinct if cell.lower() != "nan"]
    if heading is not None and INDEX_HEADING.fullmatch(heading) and (heading or not column):
        return "index"
    if None in numbers:
        return "numbers"
    if not column and len(numbers) == len(sample) > 2 and not grid.header:
        values = np.array([parse_integer(cell) for cell in sample])
        return "index" if np.ptp(np.diff(values)) == 0 else "whole"
    return "whole" if len(numbers) > 1 else "constant"


def _named_labels(grid: Table, stored: Stored, columns: list[int]) -> list[int]:
    found = [c for c in columns if grid.header and LABEL_HEADING.fullmatch(grid.header[c])]
    found = [c for c in found if grid.header[c].lower() in ("label", "labels")] or found
    if len(found) > 1:
        raise InputError(
            f"The labels of {stored} could be in {listing(grid.header[c] for c in found)}: "
            f"choose with `variables={{'labels': COLUMN}}`."
        )
    return found


def _unnamed_labels(stored: Stored, columns: list[int], kinds: Mapping[int, str]) -> list[int]:
    """The one column of text, or else the first or last if it alone holds whole numbers."""
    columns = [c for c in columns if kinds.get(c) != "names"] or columns
    ends = sorted({*columns[:1], *columns[-1:]})
    for kind, places in (("text", columns), ("whole", ends), ("constant", ends)):
        found = [c for c in places if kinds.get(c) == kind]
        if len(found) == 1:
            return found
        if found:
            raise InputError(
                f"The labels of {stored} could be in column {found[0] + 1} or {found[-1] + 1}: "
                f"choose with `variables={{'labels': COLUMN}}`."
            )
    raise InputError(
        f"There are no labels for {stored}: name their variable, column or file with "
        f"`variables={{'labels': NAME}}` "
        f"(or `variables={{'train_labels': NAME, 'test_labels': NAME}}`). "
        f"Labels are whole numbers or text: {ONLY_CLASSIFIES}."
    )
