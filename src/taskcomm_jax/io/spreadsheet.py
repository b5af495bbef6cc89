"""CSV output in which a name can never become a formula."""

import csv
import os
from collections.abc import Iterable, Sequence
from typing import Any

from taskcomm_jax.io.atomic import atomic_write

_FORMULA_STARTS = ("=", "+", "-", "@", "＝", "＋", "－", "＠")


def write_csv(
    path: str | os.PathLike[str], columns: Sequence[str], rows: Iterable[Iterable[Any]]
) -> None:
    """Write UTF-8 atomically. Pass numbers as numbers: text that starts a formula gains a `'`."""
    with atomic_write(path) as temporary, temporary.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(map(_escape_formulas, columns))
        writer.writerows(map(_escape_formulas, row) for row in rows)


def _escape_formulas(cell: Any) -> Any:
    if not isinstance(cell, str):
        return cell
    # Where the list separator is a semicolon, a spreadsheet starts a new cell at each one.
    parts = "".join(c if c.isprintable() else " " for c in cell).split(";")
    return ";".join(f"'{p}" if p.lstrip(' "').startswith(_FORMULA_STARTS) else p for p in parts)
