"""What a sweep has measured: one record for each draw of each point."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from taskcomm_jax.errors import InputError
from taskcomm_jax.simulation.axes import AXES, FORMER_VALUES, Point, as_text, axis_named

METRICS = ("accuracy", "nmse", "delta_r", "radiated_power", "csi_nmse")
# Draws of one group share a placement, and count as one in intervals. −1 stands alone.
RECORD = np.dtype([*((metric, "f4") for metric in METRICS), ("status", "i1"), ("group", "i4")])
# Marks the entries of a channel model's identity that name its keywords.
TAKES = "takes "


class Run(NamedTuple):
    """One point's draws.

    Attributes:
        draws: an array of `RECORD`, from draw 0 on.
        confusion: (true class, decided class), counted over all the draws. Version 1 had none.
        error_free_accuracy: the MAP classifier's, with no channel in the way.
    """

    draws: np.ndarray
    confusion: np.ndarray | None
    error_free_accuracy: float


@dataclass
class Records:
    """A sweep's draws, with what made them.

    Attributes:
        runs: for each point that has begun. A point holds its seed.
        asked: the axes that were given values, as opposed to being left as they were.
        identities: for "data", "method" and "channel": what stood behind each name, as digests.
        datasets: for each name of data: its `title`, `dims`, `class_names` and `test_counts`.
        versions: those of the libraries that made the first draws.
        version_1: the settings of a sweep of that format, whose classifier had another loading.
    """

    runs: dict[Point, Run] = field(default_factory=dict)
    asked: list[str] = field(default_factory=list)
    identities: dict[str, dict[str, dict[str, str]]] = field(default_factory=dict)
    datasets: dict[str, dict[str, Any]] = field(default_factory=dict)
    versions: dict[str, str] = field(default_factory=dict)
    version_1: dict[str, Any] | None = None

    def names(self) -> list[str]:
        """Every setting that some point has: the method, the listed axes, then users' keywords.

        An axis that has only its former value is left out, unless it was asked for.
        """
        idle = {name: value for name, value in FORMER_VALUES.items() if name not in self.asked}
        held = {name: 0 for point in self.runs for name in point if point[name] != idle.get(name)}
        return [name for name in dict.fromkeys(("method", *AXES, *held)) if name in held]

    def values(self, name: str) -> list[Any]:
        """The values that the points take on one axis, in the order of the sweep."""
        return list(dict.fromkeys(point[name] for point in self.runs if name in point))

    def varying(self, *keep: str) -> list[str]:
        """The axes that tell the points apart. Seeds do not, as their draws are pooled.

        Of axes that settle each other, as power and SNR do, one stays: first those to `keep`, then
        those that were asked for.
        """
        names = [name for name in self.names() if name != "seed" and len(self.values(name)) > 1]
        for name in sorted(names, key=lambda name: (name in self.asked, -names.index(name))):
            leaders = [other for other in self.leaders(name) if other in names]
            if leaders and name not in keep and self._settle(leaders, name):
                names.remove(name)
        return names

    def leaders(self, name: str) -> tuple[str, ...]:
        """The axes that may settle this one. A method or a channel has its own keywords."""
        if not axis_named(name).keyword:
            return axis_named(name).follows
        channels = self.identities.get("channel", ())
        return ("channel",) if any(self.takes(one, name) for one in channels) else ("method",)

    def takes(self, channel: str, name: str) -> bool:
        """Whether this setting is a keyword of this channel model."""
        return TAKES + name in self.identities["channel"][channel]

    def _settle(self, leaders: Sequence[str], name: str) -> bool:
        pairs = {(point.on(leaders), point[name]) for point in self.runs if name in point}
        return len(pairs) == len({lead for lead, _ in pairs})

    def columns(self) -> list[str]:
        """The axes that a table shows."""
        shown = {*self.asked, *self.varying()}
        return [name for name in self.names() if name in shown or axis_named(name).always]

    def dimensions(self) -> list[str]:
        """The axes of a labelled array: the columns, less those that others settle."""
        free = self.varying()
        return [name for name in self.columns() if name in free or len(self.values(name)) == 1]

    def samples(self) -> dict[Point, dict[int, Run]]:
        """For each point less its seed, the run of each seed."""
        pooled: dict[Point, dict[int, Run]] = {}
        for point, run in self.runs.items():
            pooled.setdefault(point.but(seed=None), {})[point["seed"]] = run
        return pooled

    def filled(self) -> "Records":
        """A point to which a setting does not apply stands at every value of that setting."""
        values = {name: self.values(name) for name in self.dimensions()}
        runs = {}
        for point, run in self.runs.items():
            lacking = [name for name in values if name not in point]
            for filling in itertools.product(*(values[name] for name in lacking)):
                runs[point.but(**dict(zip(lacking, filling, strict=True)))] = run
        return replace(self, runs=runs)

    def select(self, wanted: Mapping[str, Sequence[Any]]) -> "Records":
        """The points that take one of the wanted values on each of these axes, where it applies."""
        for name, values in wanted.items():
            self.check_axis(name)
            held = self.values(name)
            if missing := [value for value in values if value not in held]:
                listed = ", ".join(map(as_text, held))
                raise InputError(f"The sweep has no {name} {missing[0]!r}, only {listed}.")
        kept = {
            point: run
            for point, run in self.runs.items()
            if all(point[name] in (None, *values) for name, values in wanted.items())
        }
        if not kept:
            raise InputError("The sweep has no point with all of these values.")
        return replace(self, runs=kept)

    def check_axis(self, name: str, role: str = "An axis") -> None:
        """Refuse a setting that these points do not have."""
        if name not in self.names():
            raise InputError(f"{role} must be one of {', '.join(self.names())}, not {name!r}.")


def check_metric(metric: str) -> None:
    """Refuse a metric that sweeps do not measure."""
    if metric not in METRICS:
        raise InputError(f"The metric must be one of {', '.join(METRICS)}, not {metric!r}.")
