"""Feature sets and channels to which a study file gives names, as the flags' values."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any


class NamedPaths(list[Path]):
    """A list of paths with a name for each."""

    def __init__(self, paths: Iterable[Path], names: Iterable[str]) -> None:
        super().__init__(paths)
        self.names = list(names)


class NamedText(str):
    """Values with commas between, and a name for each."""

    names: list[str]

    def __new__(cls, text: str, names: Iterable[str]) -> "NamedText":
        named = super().__new__(cls, text)
        named.names = list(names)
        return named


def names_of(value: Any) -> list[str] | None:
    """The names of a flag's values, or None if they were typed or listed without any."""
    return value.names if isinstance(value, NamedPaths | NamedText) else None
