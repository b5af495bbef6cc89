"""A grid of cells under an optional header, and how a CSV or TSV file becomes one."""

import dataclasses
import itertools
from collections import Counter
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np

from taskcomm_jax.data.text import MISSING, looks_numeric, parse_number, printable
from taskcomm_jax.errors import InputError
from taskcomm_jax.io.containers.headers import count_numbers, find_header, is_header
from taskcomm_jax.io.containers.text import Row, read_rows

_DECIMAL_MARKS = {"point": ".", ".": ".", "comma": ",", ",": ","}
_TEXT = np.dtypes.StringDType()
_OPENING_ROWS, _CHUNK_ROWS = 60, 4096


@dataclasses.dataclass(frozen=True, eq=False)
class Table:
    """The cells of a CSV file as text, or a binary file's matrix of numbers.

    Attributes:
        header: a name for each column, or empty.
        lines, columns: where each row and each column lies in the file, counting from 1.
        mark: the decimal mark, or empty if the file does not settle it.
        is_transposed: whether rows here are the file's columns.
    """

    path: Path
    header: tuple[str, ...]
    cells: np.ndarray
    lines: np.ndarray
    columns: np.ndarray
    mark: str
    is_transposed: bool = False

    @property
    def is_text(self) -> bool:
        """Whether the cells are those of a CSV file."""
        return self.cells.dtype == _TEXT

    def take(self, columns: Sequence[int]) -> "Table":
        """Some of the columns."""
        header = tuple(self.header[column] for column in columns) if self.header else ()
        cells, places = self.cells[:, list(columns)], self.columns[list(columns)]
        return dataclasses.replace(self, header=header, cells=cells, columns=places)

    def transposed(self) -> "Table":
        """The same file read with a sample in each column, and any names down the first."""
        cells, lines, places = self.cells.T, self.columns, self.lines
        if self.header:
            cells = np.hstack([np.array(self.header, _TEXT)[:, None], cells])
            places = np.concatenate([places[:1] - 1, places])
        header: tuple[str, ...] = ()
        if self.is_text and len(cells) > 1 and is_header(cells[0].tolist(), cells[-1].tolist()):
            header, cells, lines = tuple(cells[0].tolist()), cells[1:], lines[1:]
        return Table(self.path, header, cells, lines, places, self.mark, is_transposed=True)

    def values(self) -> np.ndarray:
        """Numbers if every cell is one, else text. An empty cell is refused."""
        distinct = set(self.cells.ravel().tolist())
        if "" not in distinct and not all(map(looks_numeric, distinct)):
            return np.array(self.cells.tolist())
        return self.numbers()

    def numbers(self) -> np.ndarray:
        """Every cell as a finite number, or a refusal that names the line."""
        if not self.is_text:
            return self.cells
        # NumPy converts plain numbers in bulk. Anything else is parsed cell by cell below.
        if self.mark == "." and not (np.strings.find(self.cells, "_") >= 0).any():
            try:
                with np.errstate(over="ignore"):
                    values = self.cells.astype(np.float64)
                if np.isfinite(values).all():
                    return values
            except ValueError:
                pass
        return np.stack([self._row(index) for index in range(len(self.cells))])

    def _row(self, index: int) -> np.ndarray:
        cells = self.cells[index].tolist()
        values = [parse_number(cell, self.mark or ".") for cell in cells]
        row = np.array([np.nan if value is None else value for value in values])
        faults = ~np.isfinite(row)
        if not self.mark:  # With no known decimal mark, a cell must mean the same under both.
            faults |= row != np.array([parse_number(cell, ",") for cell in cells])
        if not faults.any():
            return row
        column = int(faults.argmax())
        line, place = self.lines[index], self.columns[column]
        if self.is_transposed:
            line, place = place, line
        fault = _fault(cells[column], values[column], self.mark)
        raise InputError(f"Line {line}, column {place} of {self.path} {fault}.")


def read_table(path: Path, encoding: str | None, decimal: str | None) -> Table:
    """Read a delimited file, leaving out titles, comments, empty rows and empty columns."""
    if decimal is not None and decimal.lower() not in _DECIMAL_MARKS:
        raise InputError(f"`decimal` is point or comma, not {decimal!r}.")
    delimiter, rows = read_rows(path, encoding)
    opening = list(itertools.islice(rows, _OPENING_ROWS))
    header, start, width = find_header([cells for _, cells in opening], delimiter)
    cells, lines = _body(itertools.chain(opening[start:], rows), header, width, path)
    table = Table(path, tuple(header), cells, lines, np.arange(1, width + 1), "")
    kept = (cells != "").any(0) | np.array([bool(name) for name in header] or False)
    if not kept.all():
        table = table.take(np.flatnonzero(kept).tolist())
    mark = _DECIMAL_MARKS[decimal.lower()] if decimal else _decimal_mark(table.cells, delimiter)
    return dataclasses.replace(table, mark=mark)


def _body(
    rows: Iterable[Row], header: list[str], width: int, path: Path
) -> tuple[np.ndarray, np.ndarray]:
    """The cells of the data rows and their line numbers, less comments and repeated headers."""
    chunks: list[np.ndarray] = []
    lines: list[int] = []
    chunk: list[list[str]] = []
    for line, cells in rows:
        comment = cells[0].startswith("#") and 2 * count_numbers(cells) < width
        if (comment and cells[0].lower() not in MISSING and width > 1) or cells == header:
            continue
        if len(cells) < width or any(cells[width:]):
            raise InputError(
                f"Line {line} of {path} has {len(cells)} cells where the others have {width}: "
                f"the file is truncated, or that line is not a sample."
            )
        lines.append(line)
        chunk.append(cells[:width])
        if len(chunk) == _CHUNK_ROWS:
            chunks.append(np.array(chunk, _TEXT))
            chunk = []
    if not lines:
        raise InputError(f"{path} holds no rows of data.")
    return np.concatenate([*chunks, np.array(chunk, _TEXT).reshape(-1, width)]), np.array(lines)


def _decimal_mark(cells: np.ndarray, delimiter: str) -> str:
    """The mark that most unambiguous cells use, or empty: 0,5 is a vote, and 1,234 is not."""
    if delimiter != ";" and not (np.strings.find(cells, ",") >= 0).any():
        return "."
    votes: Counter[str] = Counter()
    for row in cells:
        for cell in row.tolist():
            marks = [mark for mark in ".," if parse_number(cell, mark) is not None]
            votes.update(marks if len(marks) == 1 else ())
        if votes.total() > 500:
            break
    return votes.most_common(1)[0][0] if votes else ""


def _fault(cell: str, value: float | complex | None, mark: str) -> str:
    """Why a cell is not a usable number, as the end of a sentence."""
    shown = f"holds '{printable(cell)}'"
    if not cell:
        return "is empty"
    if cell.lower() in MISSING or (value is not None and not np.isfinite(value)):
        return f"{shown}, and NaN, infinity and missing values cannot be used"
    if not looks_numeric(cell):
        return f"{shown}, which is not a number"
    if mark:
        return f"{shown}, but the file's decimal mark (`decimal`) is '{mark}'"
    return (
        f"{shown}, whose mark may be decimal or group thousands: "
        f"pass `decimal='point'` or `decimal='comma'`"
    )
