"""Users' text: what does not count in it, and how messages show it."""

from collections.abc import Iterable

_NAMES_SHOWN = 12
# Unicode's spaces, then its marks of no width: soft hyphens, joiners and changes of direction.
_BLANKS = "".join(
    [c for c in map(chr, range(0x3001)) if c.isspace()]
    + [chr(c) for c in (*range(0x200B, 0x2010), *range(0x202A, 0x202F), *range(0x2060, 0x2070))]
    + ["\xad\u034f\u061c\u180e\ufeff"]
)


def trimmed(text: str) -> str:
    """The text without whatever cannot be seen at its ends."""
    return text.strip(_BLANKS)


def printable(text: str) -> str:
    """A user's text, cut short and with nothing that a terminal would act on."""
    shown = "".join(c if c.isprintable() else repr(c)[1:-1] for c in text[:80])
    return shown + "..." * (len(text) > 80)


def listing(names: Iterable[str]) -> str:
    """Some names, for a message."""
    shown = [printable(name) for name in names]
    more = f" and {len(shown) - _NAMES_SHOWN} more" if len(shown) > _NAMES_SHOWN else ""
    return (", ".join(shown[:_NAMES_SHOWN]) or "nothing") + more
