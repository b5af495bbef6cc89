"""From the bytes of a CSV file to its rows: the encoding and the delimiter."""

import codecs
import csv
import io
import itertools
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from pathlib import Path

from taskcomm_jax.data.text import looks_numeric, trimmed
from taskcomm_jax.errors import InputError, warn

MOST_TEXT_BYTES = 10**9

_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_DELIMITERS = ("\t", ";", ",", "|", " ")
_SAMPLE_LINES, _SAMPLE_CELLS = 60, 60

Row = tuple[int, list[str]]


def read_rows(path: Path, encoding: str | None) -> tuple[str, Iterator[Row]]:
    """The delimiter, and the line number and trimmed cells of each row that is not empty."""
    if path.stat().st_size > MOST_TEXT_BYTES:
        raise InputError(
            f"{path} is past the limit of {MOST_TEXT_BYTES // 10**9} GB for text: save it as .npz."
        )
    text = _decoded(path.read_bytes(), path, encoding).replace("\ufeff", "").rstrip("\x1a")
    if "\0" in text:
        raise InputError(
            f"{path} is damaged, or is not .npz, .npy, .mat, HDF5, safetensors, CSV or TSV."
        )
    encoded = text.encode(errors="replace")

    def lines() -> Iterable[str]:
        return io.TextIOWrapper(io.BytesIO(encoded), "utf-8")

    sample = list(itertools.islice((s for s in lines() if s.strip(" \t\n,;")), _SAMPLE_LINES))
    delimiter = _delimiter(sample)
    return delimiter, _rows(lines(), delimiter, path)


def _decoded(raw: bytes, path: Path, encoding: str | None) -> str:
    from_bom = next(
        (name for mark, name in _BYTE_ORDER_MARKS.items() if raw.startswith(mark)), None
    )
    chosen = from_bom or encoding or _guess_encoding(raw[:512])
    try:
        return raw.decode(chosen)
    except LookupError:
        raise InputError(f"`encoding` {chosen!r} is unknown: try utf-8 or cp1252.") from None
    except UnicodeError as error:
        if from_bom or chosen != "utf-8" or encoding:
            raise InputError(f"{path} is damaged, or is not {chosen} (`encoding`).") from error
    text = raw.decode(errors="replace")
    if len(re.findall(r"[^\0-\x7f\ufffd]", text)) > 2 * text.count("\ufffd"):
        line = text.count("\n", 0, text.index("\ufffd")) + 1
        raise InputError(
            f"{path} is mostly UTF-8, but line {line} is not: mend it, or pass `encoding`."
        )
    if b"\0" not in raw:
        warn(
            f"{path} is not UTF-8, so it is read as cp1252. The numbers are the same in any code "
            f"page; if names look wrong, pass `encoding`."
        )
    # The five bytes that cp1252 leaves out must stay distinct, or two classes could merge.
    return raw.decode("cp1252", "backslashreplace")


def _guess_encoding(head: bytes) -> str:
    """UTF-16 or UTF-8, with no byte order mark. Digits in UTF-16 leave every other byte zero."""
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4 > 4 * min(even, odd):
        return "utf-16-be" if even > odd else "utf-16-le"
    return "utf-8"


def _delimiter(sample: list[str]) -> str:
    """The delimiter that gives rows of one width with the largest share of numbers."""
    if sample and (declared := re.fullmatch(r'"?sep=(.)"?\n', sample[0], re.IGNORECASE)):
        return declared[1]
    best, best_share = ",", -1.0
    for delimiter in _DELIMITERS:
        try:
            rows = list(_split(sample, delimiter))
        except csv.Error:
            continue
        numbers = [sum(map(looks_numeric, row[:_SAMPLE_CELLS])) for row in rows]
        counted = [len(row) for row, count in zip(rows, numbers, strict=True) if count]
        widths = Counter(counted or map(len, rows))
        width = max(widths, key=widths.__getitem__, default=0)
        cells = widths[width] * min(width, _SAMPLE_CELLS)
        found = sum(count for row, count in zip(rows, numbers, strict=True) if len(row) == width)
        share = found / max(cells, 1)
        # Spaces also occur within cells, so they count only between numbers, as a last resort.
        if width > 1 and share > best_share and (delimiter != " " or share > 0.6 > best_share):
            best, best_share = delimiter, share
    return best


def _split(lines: Iterable[str], delimiter: str) -> Iterator[list[str]]:
    if delimiter == " ":
        lines = (line.strip().replace("\t", " ") for line in lines)
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True)


def _rows(lines: Iterable[str], delimiter: str, path: Path) -> Iterator[Row]:
    reader = _split(lines, delimiter)
    line = 1
    try:
        for row in reader:
            cells = [trimmed(cell) for cell in row]
            if any(cells):
                yield line, cells
            line = reader.line_num + 1  # type: ignore[attr-defined]
    except csv.Error as error:
        raise InputError(f"Line {line} of {path} has an open quote, or is not CSV.") from error
