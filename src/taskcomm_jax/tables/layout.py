"""Which axis runs across, which tell lines apart, and which tell panels apart."""

import itertools
import math
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

from taskcomm_jax.errors import InputError
from taskcomm_jax.results.records import Records
from taskcomm_jax.simulation.axes import Point, axis_named
from taskcomm_jax.system.link import OFF
from taskcomm_jax.tables.entries import Entry

Names = str | Sequence[str] | None
# A line has an entry for each value of x, and a panel has its lines, each under its setting.
Line = dict[Any, Entry]
Panel = dict[Point, Line]


class Layout(NamedTuple):
    """Together these axes tell all the points of the records apart. `x` is "" if there is none."""

    records: Records
    x: str
    lines: list[str]
    panels: list[str]

    def values(self, name: str) -> list[Any]:
        """An axis's values: numbers in rising order, and names in that of the sweep.

        An impairment that is off stands at the end where it is mildest.
        """
        values = self.records.values(name)
        if OFF in values and OFF in axis_named(name).words and name not in self.records.claimed:
            ideal = -math.inf if name == "interference_db" else math.inf
            return sorted(values, key=lambda value: ideal if value == OFF else value)
        return sorted(values) if all(type(v) in (int, float) for v in values) else values

    def arranged(self, entries: Iterable[Entry]) -> dict[Point, Panel]:
        """An entry to which `x` or a panel's setting does not apply stands at all its values."""
        names = [*self.panels, *self.lines, self.x]
        ranks = {name: {v: n for n, v in enumerate(self.values(name))} for name in names}
        placed = []
        for entry in entries:
            missing = [n for n in (*self.panels, self.x) if n and n not in entry.point]
            for fill in itertools.product(*(ranks[name] for name in missing)):
                placed.append((entry.point.but(**dict(zip(missing, fill, strict=True))), entry))
        placed.sort(key=lambda pair: [ranks[name].get(pair[0][name], -1) for name in names])
        panels: dict[Point, Panel] = {}
        for point, entry in placed:
            panel = panels.setdefault(part(point, self.panels), {})
            panel.setdefault(part(point, self.lines), {})[point[self.x]] = entry
        return panels

    def bounds(self, panels: dict[Point, Panel]) -> dict[Point, Panel]:
        """The error-free accuracy in each panel: one line, unless it differs between lines."""

        def lines_by(names: list[str]) -> dict[Point, Panel] | None:
            found: dict[Point, Panel] = {}
            for setting, panel in panels.items():
                for line, entries in panel.items():
                    bounds = found.setdefault(setting, {}).setdefault(part(line, names), {})
                    for x, entry in entries.items():
                        bound = Entry(entry.point, entry.bound, math.nan, math.nan)
                        if bounds.setdefault(x, bound).mean != bound.mean:
                            return None
            return found

        names = self.lines
        for name in self.lines:
            fewer = [other for other in names if other != name]
            names = fewer if lines_by(fewer) else names
        return lines_by(names) or {}

    def fixed(self) -> Point:
        """The settings that all points share and that a table has, less a plain default of 0."""
        records, shared = self.records, {}
        for name in records.columns():
            first, *others = records.values(name)
            informative = first or axis_named(name).unit or name in records.asked
            if informative and not others and name not in (self.x, *self.lines, *self.panels):
                shared[name] = first
        return Point(shared)


def lay_out(records: Records, x: str | None, lines: Names = None, panels: Names = None) -> Layout:
    """Give every axis that varies a place. With no `x`, the longest runs across.

    The others tell panels apart, or lines if only `panels` is given. Methods are lines unless they
    are given another place.
    """
    chosen = {"x": _listed(x or None), "lines": _listed(lines), "panels": _listed(panels)}
    placed = [name for names in chosen.values() for name in names]
    for role, names in chosen.items():
        for name in names:
            records.check_axis(name, role)
    check_distinct(placed)
    free = [name for name in records.varying(*placed) if name not in ("method", *placed)]
    if x is None:
        x = max(free, key=lambda name: _merit_as_x(records, name), default="method")
        x = x if x not in placed else _first_unplaced(records, placed)
    x = x and _listed(x)[0]
    rest = [name for name in free if name != x]
    as_lines = lines is None and panels is not None
    method = ["method"] * ("method" not in (x, *chosen["panels"]))
    on_lines = dict.fromkeys([*method, *chosen["lines"], *rest * as_lines])
    return Layout(records, x, list(on_lines), chosen["panels"] + rest * (not as_lines))


def check_distinct(names: Sequence[str]) -> None:
    """Refuse an axis that is given two places."""
    if twice := [name for name in names if names.count(name) > 1]:
        raise InputError(f"{twice[0]} can be only one of x, lines and panels.")


def part(point: Point, names: Iterable[str]) -> Point:
    """A point's values on some axes."""
    return Point({name: point[name] for name in names if name in point})


def is_numeric(values: Iterable[Any]) -> bool:
    """Whether these values have places on a scale."""
    return all(type(value) in (int, float) and math.isfinite(value) for value in values)


def _listed(names: Names) -> list[str]:
    listed = [names] if isinstance(names, str) else names or []
    return [str(name).replace("-", "_") for name in listed]


def _merit_as_x(records: Records, name: str) -> tuple[int, bool, bool]:
    values = records.values(name)
    return len(values), is_numeric(values), axis_named(name).always


def _first_unplaced(records: Records, placed: Sequence[str]) -> str:
    for name in records.columns():
        if name not in placed:
            return name
    raise InputError("No axis is left to run across: name one as x.")
