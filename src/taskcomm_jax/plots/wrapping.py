"""Wrapping titles and labels to a width."""

import itertools
import re
import textwrap
from collections.abc import Iterator, Sequence

import matplotlib

# The estimated width of a letter, in font sizes.
_LETTER_EMS = 0.55
# A word is a run without spaces, except that $mathematics$ may contain them.
_WORD = re.compile(r"(?:\\\$|\$(?:\\.|[^$])*\$|\S)+")


def wrapped(text: str, width_in: float, less_ems: float = 0) -> str:
    """Wrap text to about `width_in` inches, less `less_ems`, and never inside mathematics."""
    ems = 72 * width_in / matplotlib.rcParams["font.size"] - less_ems
    letters = max(8, int(ems / _LETTER_EMS))
    if _visible_length(text) <= letters:
        return text
    lines: list[str] = []
    for piece in _phrases(_WORD.findall(text), letters):
        if lines and _visible_length(f"{lines[-1]} {piece}") <= letters:
            lines[-1] += f" {piece}"
        else:
            lines.append(piece)
    return "\n".join(lines)


def _phrases(words: Sequence[str], letters: int) -> Iterator[str]:
    """The pieces to keep unbroken: each phrase up to a comma if it fits a line, else its words."""
    ends = [place + 1 for place, word in enumerate(words) if word.endswith(",")]
    for first, last in itertools.pairwise([0, *ends, len(words)]):
        if 0 < _visible_length(phrase := " ".join(words[first:last])) <= letters:
            yield phrase
        else:
            for word in words[first:last]:
                yield from [word] if "$" in word else textwrap.wrap(word, letters)


def _visible_length(text: str) -> int:
    """The letters that show: a TeX command counts as one, and a dollar sign as none."""
    return len(re.sub(r"\\[a-zA-Z]+", "x", text)) - text.count("$")
