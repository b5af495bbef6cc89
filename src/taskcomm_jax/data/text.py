"""Users' text: trimming it, parsing the numbers in it, and quoting it in messages."""

import math
import re
from collections.abc import Iterable

NAMES_SHOWN = 12
# Unicode's spaces, then its marks of no width: soft hyphens, joiners and changes of direction.
_BLANKS = "".join(
    [c for c in map(chr, range(0x3001)) if c.isspace()]
    + [chr(c) for c in (*range(0x200B, 0x2010), *range(0x202A, 0x202F), *range(0x2060, 0x2070))]
    + ["\xad\u034f\u061c\u180e\ufeff"]
)

# How R, Excel, pandas and databases write a value that is not there.
MISSING = frozenset({"na", "n/a", "#n/a", "null", "none", "<na>", "#num!", "#div/0!", "#value!"})

_SIGNS = str.maketrans({"−": "-", "–": "-", "∞": "inf", "．": ".", "－": "-", "＋": "+"})
# For each decimal mark, a number whose thousands are grouped, as in 1,234.5 or 1 234,5.
_GROUPED = {
    mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}(?:[{other} '’\xa0\u202f]\d{{3}})+(?:[{mark}]\d*)?")
    for mark, other in (".,", ",.")
}
_DIGITS = re.compile(r"[+-]?[0-9]{1,100}")
_SPACED_SIGN = re.compile(r"\s*([+-])\s*")
# The imaginary unit at the end of a number or of inf or nan: i, j or im.
_IMAGINARY_UNIT = re.compile(r"(?<=[\d.fnFN])\s*\*?\s*(?:[ijIJ]|im)(?=\)?$)")


def trimmed(text: str) -> str:
    """The text without whatever cannot be seen at its ends."""
    return text.strip(_BLANKS)


def printable(text: str) -> str:
    """A user's text, cut short and with nothing that a terminal would act on."""
    shown = "".join(c if c.isprintable() else repr(c)[1:-1] for c in text[:80])
    return f"{shown}..." if len(text) > 80 else shown


def listing(names: Iterable[str]) -> str:
    """Some names, for a message."""
    shown = [printable(name) for name in names]
    more = f" and {len(shown) - NAMES_SHOWN} more" if len(shown) > NAMES_SHOWN else ""
    return (", ".join(shown[:NAMES_SHOWN]) or "nothing") + more


def parse_number(cell: str, mark: str) -> float | complex | None:
    """The value of `cell` if the decimal mark is `mark`, or None if it is then not a number.

    >>> parse_number("1.234,5", ","), parse_number("1 - 2i", "."), parse_number("0,5", ".")
    (1234.5, (1-2j), None)
    """
    if not cell.isascii():
        cell = cell.translate(_SIGNS)
    if _GROUPED[mark].fullmatch(cell):
        cell = re.sub(rf"[^\d+\-{mark}]", "", cell)
    # Python would accept 1_000, and the other mark cannot be left once grouping is removed.
    if "_" in cell or ("," if mark == "." else ".") in cell:
        return None
    cell = cell.replace(",", ".")
    try:
        return float(cell)
    except ValueError:
        cell, units = _IMAGINARY_UNIT.subn("j", cell)
    try:
        return complex(_SPACED_SIGN.sub(r"\1", cell).replace("+-", "-")) if units else None
    except ValueError:
        return None


def looks_numeric(cell: str) -> bool:
    """Whether `cell` is a number with either decimal mark, or stands for a missing one."""
    return (
        parse_number(cell, ".") is not None
        or parse_number(cell, ",") is not None
        or cell.lower() in MISSING
    )


def parse_integer(cell: str) -> int | None:
    """The whole number that `cell` spells, if any: 3, 3.0, 3e0 and 3+0i are all 3."""
    if _DIGITS.fullmatch(cell):
        return int(cell)
    value = parse_number(cell, "," if "," in cell else ".")
    if value is None or value.imag or not math.isfinite(value.real) or value.real % 1:
        return None
    return int(value.real)


def count_of(number: int, noun: str) -> str:
    """A number with its noun, as in "1 stream" or "1,000 draws"."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"
