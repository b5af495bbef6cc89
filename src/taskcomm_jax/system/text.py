"""Users' text, as messages show it."""

from collections.abc import Iterable

_NAMES_SHOWN = 12


def printable(text: str) -> str:
    """A user's text, cut short and with nothing that a terminal would act on."""
    shown = "".join(c if c.isprintable() else repr(c)[1:-1] for c in text[:80])
    return shown + "..." * (len(text) > 80)


def listing(names: Iterable[str]) -> str:
    """Some names, for a message."""
    shown = [printable(name) for name in names]
    more = f" and {len(shown) - _NAMES_SHOWN} more" if len(shown) > _NAMES_SHOWN else ""
    return (", ".join(shown[:_NAMES_SHOWN]) or "nothing") + more
