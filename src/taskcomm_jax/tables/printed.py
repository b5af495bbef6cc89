"""A table as a reader sees it: aligned text for a terminal, or HTML for Jupyter."""

import html
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

from taskcomm_jax.data.text import printable

# Rows of cells. The first row holds the columns' headings, and the first column the rows' names.
Grid = Sequence[Sequence[str]]

# In a terminal, further columns continue in a grid of their own.
_COLUMNS_A_GRID = 8


class Table(NamedTuple):
    """A title, any number of grids, and notes under them. All of it is plain text."""

    title: str
    grids: Sequence[Grid] = ()
    notes: Sequence[str] = ()


def to_text(tables: Iterable[Table]) -> str:
    """The tables with an empty line between them, and nothing that a terminal would act on."""
    return "\n\n".join("\n".join(_lines(table)) for table in tables)


def to_html(tables: Iterable[Table]) -> str:
    """The same tables, with all text escaped."""
    parts = []
    for title, grids, notes in tables:
        parts += [f"<p>{html.escape(title)}</p>", *map(_html_grid, grids)]
        if notes:
            parts.append(f"<p>{'<br>'.join(map(html.escape, notes))}</p>")
    # These classes keep MathJax from reading dollar signs in a user's names as mathematics.
    return "\n".join(['<div class="tex2jax_ignore mathjax_ignore">', *parts, "</div>"])


def aligned(grid: Grid) -> list[str]:
    """A line for each row, with its name on the left and its figures on the right."""
    rows = [[printable(text) for text in row] for row in grid]
    first, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
    return [
        "  ".join([name.ljust(first), *map(str.rjust, cells, widths)]).rstrip()
        for name, *cells in rows
    ]


def _lines(table: Table) -> Iterator[str]:
    yield table.title
    for grid in table.grids:
        for first in range(1, len(grid[0]), _COLUMNS_A_GRID):
            yield from aligned([[row[0], *row[first : first + _COLUMNS_A_GRID]] for row in grid])
    yield from table.notes


def _html_grid(grid: Grid) -> str:
    def row(texts: Sequence[str], tag: str) -> str:
        name, *cells = (html.escape(printable(text)) for text in texts)
        figures = "".join(f"<{tag}>{cell}</{tag}>" for cell in cells)
        return f'<tr><th style="text-align: left">{name}</th>{figures}</tr>'

    head, body = row(grid[0], "th"), "\n".join(row(texts, "td") for texts in grid[1:])
    # Notebook viewers style the class that pandas gives its tables.
    return (
        '<table class="dataframe" style="text-align: right; white-space: nowrap">\n'
        f"<thead>{head}</thead>\n<tbody>\n{body}\n</tbody></table>"
    )
