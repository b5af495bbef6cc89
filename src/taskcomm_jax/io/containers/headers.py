"""Telling titles, the header and data apart in the first rows of a CSV file.

A row that may be a faulty sample counts as data, so that it is refused and not passed over.
"""

import re
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from taskcomm_jax.data.text import looks_numeric, parse_integer

LABEL_HEADING = re.compile(
    r"(?:(?:train|test)[_ ]?)?"
    r"(?:labels?|class(?:es)?|class[_ ]?(?:names?|ids?|labels?)|targets?|category|y)",
    re.IGNORECASE,
)
INDEX_HEADING = re.compile(r"|unnamed: 0|(?:sample|row)?[_ ]?(?:id|idx|index)?", re.IGNORECASE)
SPLIT_HEADING = re.compile(r"split|set|subset|partition", re.IGNORECASE)

_CELLS_SAMPLED = 500


class Header(NamedTuple):
    """The columns' names, if any, the index of the first row of data, and the number of columns."""

    names: list[str]
    start: int
    width: int


def find_header(rows: list[list[str]], delimiter: str) -> Header:
    """Find the first mostly numeric row, then search upwards for more data and for a header."""
    counts = [0 if _is_comment(row) else count_numbers(row) for row in rows]
    numeric = [index for index, count in enumerate(counts) if 2 * count > max(counts)]
    data = [rows[index] for index in numeric]
    width = Counter(map(len, reversed(data or rows))).most_common(1)[0][0] if rows else 0
    if not data:  # The file holds no numbers, so it is a list of names.
        if rows and names_labels(rows[0]):
            return Header(rows[0], 1, width)
        return Header([], 0, width)
    start = numeric[0]
    if len(data) > 1 and is_header(rows[start], data[-1]):
        start, data = start + 1, data[1:]
    header: list[str] = []
    for index in reversed(range(start)):
        names = _as_names(rows[index], width, delimiter)
        if _is_data(rows[index], data, width):
            start = index
        elif names and is_header(names, data[-1]):
            header, start = names, index + 1
            break
    return Header(header, start, width)


def count_numbers(cells: Sequence[str]) -> int:
    """How many of a row's first cells are numbers."""
    return sum(map(looks_numeric, cells[:_CELLS_SAMPLED]))


def names_labels(names: Sequence[str]) -> bool:
    """Whether one of these is a usual name for labels."""
    return any(map(LABEL_HEADING.fullmatch, names))


def is_header(row: list[str], data: list[str]) -> bool:
    """Whether `row` names the columns of rows such as `data`. pandas names them 0, 1, 2."""
    numbers = [parse_integer(cell) for cell in row if looks_numeric(cell)]
    words = [cell for cell in row if not looks_numeric(cell)]
    if not numbers:
        return names_labels(words) or count_numbers(data) > 0
    consecutive = numbers in (list(range(len(numbers))), list(range(1, len(numbers) + 1)))
    fractions = sum(
        looks_numeric(cell) and parse_integer(cell) is None for cell in data[:_CELLS_SAMPLED]
    )
    named = bool(INDEX_HEADING.fullmatch(row[0])) or names_labels(words)
    # Above features that are whole numbers, a short row such as 0, 1, 2 could also be a sample.
    unambiguous = fractions > 1 or named or row[:4] == ["0", "1", "2", "3"]
    return consecutive and unambiguous and len(set(words)) == len(words)


def _is_comment(row: list[str]) -> bool:
    return (
        row[0].startswith("#") and not looks_numeric(row[0]) and 2 * count_numbers(row) < len(row)
    )


def _is_data(row: list[str], data: list[list[str]], width: int) -> bool:
    """Whether a row with few numbers belongs to the data all the same."""
    row_heading = LABEL_HEADING.fullmatch(row[0]) or SPLIT_HEADING.fullmatch(row[0])
    if row_heading and len(row) == width and all(row) and len(set(row)) < width:
        return True
    shares_a_name = any(
        cell == other_cell and cell and not looks_numeric(cell)
        for other in data
        for cell, other_cell in zip(row[:_CELLS_SAMPLED], other, strict=False)
    )
    if shares_a_name or _is_comment(row) or is_header(row, data[-1]):
        return shares_a_name
    return count_numbers(row) > 1 and (len(row) == width or looks_numeric(row[0]))


def _as_names(row: list[str], width: int, delimiter: str) -> list[str]:
    """The row as `width` names, or nothing if it is a title."""
    names = [row[0].lstrip("#% "), *row[1:]]
    if delimiter == " " and not names[0] and len(names) > width:
        names = names[1:]
    if len(names) == width - 1 > 1:  # R writes no name above its row names
        names = ["", *names]
    fits = len(names) >= width and not any(names[width:])
    full = 2 * sum(map(bool, names)) >= width or names_labels(names)
    return names[:width] if fits and full else []
