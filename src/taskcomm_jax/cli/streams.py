"""Keeps a command's output readable in an encoding that lacks some of its characters.

Windows writes redirected output in a code page such as cp1252, which has no Greek letters. The
encoding is left as it is, since the program that reads the output expects it.
"""

import codecs
import io
import sys
import unicodedata

_HANDLER = "taskcomm-spell-out"
_SYMBOLS = {
    "−": "-", "–": "-", "±": "+/-", "×": "x", "·": "*", "≤": "<=", "≥": ">=", "‖": "||",
    "∞": "inf", "²": "^2", "ᴴ": "^H", "…": "...", "°": " deg",
}  # fmt: skip


def spell_out_missing_characters() -> None:
    """From now on, stdout and stderr write "DeltaR" if they cannot write "ΔR"."""
    codecs.register_error(_HANDLER, _replace)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors=_HANDLER)


def _replace(error: UnicodeError) -> tuple[str, int]:
    if not isinstance(error, UnicodeEncodeError):
        raise error
    return "".join(map(_in_ascii, error.object[error.start : error.end])), error.end


def _in_ascii(character: str) -> str:
    """A symbol's usual spelling, a Greek letter's name, or else Python's escape."""
    match unicodedata.name(character, "").split():
        case ["GREEK", "SMALL", "LETTER", name]:
            return name.lower()
        case ["GREEK", "CAPITAL", "LETTER", name]:
            return name.title()
    # An escape, unlike a question mark, keeps a user's names apart in a table.
    return _SYMBOLS.get(character) or character.encode("ascii", "backslashreplace").decode()
