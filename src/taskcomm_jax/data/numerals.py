"""Numbers as people and spreadsheets spell them."""

import math
import re

# How R, Excel, pandas and databases write a value that is not there.
MISSING = frozenset({"na", "n/a", "#n/a", "null", "none", "<na>", "#num!", "#div/0!", "#value!"})

_SIGNS = str.maketrans({"−": "-", "–": "-", "∞": "inf", "．": ".", "－": "-", "＋": "+"})
_GROUPED = {
    mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}(?:[{other} '’\xa0\u202f]\d{{3}})+(?:[{mark}]\d*)?")
    for mark, other in (".,", ",.")
}
_DIGITS = re.compile(r"[+-]?[0-9]{1,100}")
_SPACED_SIGN = re.compile(r"\s*([+-])\s*")
_UNIT = re.compile(r"(?<=[\d.fnFN])\s*\*?\s*(?:[ijIJ]|im)(?=\)?$)")


def parse(cell: str, mark: str) -> float | complex | None:
    """The value of `cell` if the decimal mark is `mark`, or None if it is then not a number.

    >>> parse("1.234,5", ","), parse("1 - 2i", "."), parse("0,5", ".")
    (1234.5, (1-2j), None)
    """
    if not cell.isascii():
        cell = cell.translate(_SIGNS)
    if _GROUPED[mark].fullmatch(cell):
        cell = re.sub(rf"[^\d+\-{mark}]", "", cell)
    if "_" in cell or ("," if mark == "." else ".") in cell:
        return None
    cell = cell.replace(",", ".")
    try:
        return float(cell)
    except ValueError:
        cell, units = _UNIT.subn("j", cell)
    try:
        return complex(_SPACED_SIGN.sub(r"\1", cell).replace("+-", "-")) if units else None
    except ValueError:
        return None


def looks_numeric(cell: str) -> bool:
    """Whether `cell` is a number with either decimal mark, or stands for a missing one."""
    return parse(cell, ".") is not None or parse(cell, ",") is not None or cell.lower() in MISSING


def whole(cell: str) -> int | None:
    """The whole number that `cell` spells, if any: 3, 3.0, 3e0 and 3+0i are all 3."""
    if _DIGITS.fullmatch(cell):
        return int(cell)
    value = parse(cell, "," if "," in cell else ".")
    if value is None or value.imag or not math.isfinite(value.real) or value.real % 1:
        return None
    return int(value.real)
