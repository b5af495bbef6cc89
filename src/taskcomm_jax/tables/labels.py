"""What tables and plots call things: our own words, or a user's labels."""

import re
from collections.abc import Callable, Iterable, Mapping
from numbers import Real
from typing import Any

from taskcomm_jax.errors import InputError
from taskcomm_jax.simulation.axes import AXES, Point, as_text, axis_named
from taskcomm_jax.simulation.metrics import STANDARD
from taskcomm_jax.simulation.setups import Named
from taskcomm_jax.tables.entries import OUTAGE
from taskcomm_jax.tables.layout import Layout

# What has a label, besides the axes, their values and extra metrics.
WORDS = ("title", "error-free", "distribution", "true", "decided", OUTAGE, *STANDARD)
_DOLLAR = re.compile(r"(?<!\\)\$")


def names_value(key: str, axis: str, value: Any) -> bool:
    """Whether a key means this value: as "AXIS:VALUE", or a method, data or channel by itself."""
    if key == value and axis_named(axis).kind is Named:
        return key not in (*WORDS, *AXES)
    name, colon, text = key.partition(":")
    if not colon or name.replace("-", "_") != axis:
        return False
    if isinstance(value, bool):
        return text.lower() in (str(value).lower(), str(int(value)))
    try:
        return text == as_text(value) or as_text(float(text) + 0.0) == as_text(value)
    except ValueError:
        return False


def by_key(what: str, given: Mapping[str, Any] | None, kind: type) -> Mapping[str, Any]:
    """A user's labels or styles, if they have the right form."""
    given = {} if given is None else given
    if not isinstance(given, Mapping) or not all(
        isinstance(key, str) and isinstance(value, kind) for key, value in given.items()
    ):
        example = '"Ours"' if kind is str else '{"color": "red"}'
        raise InputError(
            f'{what} takes a dictionary such as {{"mcr2": {example}, "slots:2": …}}, not {given!r}.'
        )
    return given


class Labels:
    """Words in the markup of one medium.

    Args:
        given: {key: label}. A key is an axis, one of `WORDS`, or a value (see `names_value`).
        math: whether the labels have mathematics between dollar signs. Names never have.
        text, formula: turn plain text, and what stood between two dollar signs, into markup.
    """

    def __init__(
        self,
        given: Mapping[str, str] | None,
        math: bool,
        text: Callable[[str], str],
        formula: Callable[[str], str],
    ) -> None:
        self.text, self._formula = text, formula
        self._given, self._math = by_key("labels", given, str), math

    def word(self, key: str, default: str) -> str:
        """The label of an axis or of one of `WORDS`. The default may hold mathematics."""
        label = self._find(lambda own: own.replace("-", "_") == key.replace("-", "_"))
        return self.marked(default) if label is None else label

    def title(self, axis: str) -> str:
        """An axis's title. That of a user's keyword is text."""
        title = axis_named(axis).title
        return self.word(axis, title if axis in AXES else title.replace("$", r"\$"))

    def own(self, axis: str, value: Any) -> str | None:
        """The user's label for a value."""
        return self._find(lambda key: names_value(key, axis, value))

    def value(self, axis: str, value: Any) -> str:
        """A value under its axis's title."""
        if (label := self.own(axis, value)) is not None:
            return label
        return self.text(("no", "yes")[value] if isinstance(value, bool) else _signed(value))

    def phrase(self, axis: str, value: Any) -> str:
        """A value that stands by itself: "2 slots", or "TITLE = 2" under a user's title."""
        if (label := self.own(axis, value)) is not None:
            return label
        if axis_named(axis).kind is not Named and (title := self.word(axis, "")):
            return f"{title} = {self.value(axis, value)}"
        # A keyword's name comes before its value, and may have a hyphen of its own.
        before, number, after = axis_named(axis).describe(value).rpartition(as_text(value))
        return self.text(before + (_signed(value) if number else "") + after)

    def setting(self, point: Point) -> str:
        """All the values of a point."""
        return joined(self.phrase(axis, value) for axis, value in point.items())

    def bound(self, line: Point) -> str:
        """The name of a line of error-free accuracy."""
        return joined([self.word("error-free", "error-free"), self.setting(line)])

    def heading(self, layout: Layout) -> str:
        """The data, unless lines or panels name it, and the settings that all points share."""
        if (label := self._find("title".__eq__)) is not None:
            return label
        records, names = layout.records, layout.records.values("data")
        titles = list(dict.fromkeys(records.datasets[name]["title"] for name in names))
        named = len(titles) > 1 and "data" in (layout.x, *layout.lines, *layout.panels)
        data = "" if named else self.text(joined(titles))
        if len(names) == 1 and (label := self.own("data", names[0])) is not None:
            data = label
        return joined([data, self.setting(layout.fixed().but(data=None))])

    def marked(self, label: str) -> str:
        """A label with mathematics between dollar signs. `\\$` is a dollar sign."""
        parts = _DOLLAR.split(label)
        if len(parts) % 2 == 0 or not all(parts[1::2]):
            raise InputError(f"In the label {label!r}, mathematics needs one $ on each side.")
        return "".join(
            self._formula(part) if inside % 2 else self.text(part.replace(r"\$", "$"))
            for inside, part in enumerate(parts)
        )

    def _find(self, fits: Callable[[str], bool]) -> str | None:
        for key, label in self._given.items():
            if fits(key):
                return self.marked(label) if self._math else self.text(label)
        return None


def _signed(value: Any) -> str:
    """A value as text, with a true minus in a number and its exponent. A name keeps its hyphens."""
    if isinstance(value, tuple):
        return ",".join(map(_signed, value))
    return as_text(value).replace("-", "−") if isinstance(value, Real) else as_text(value)


def joined(parts: Iterable[str]) -> str:
    """Those that say something, with commas between."""
    return ", ".join(filter(None, parts))
