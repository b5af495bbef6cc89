"""What a sweep has measured: one record for each draw of each point."""

import itertools
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from taskcomm_jax.errors import InputError
from taskcomm_jax.results.fingerprints import Digest, Fingerprint
from taskcomm_jax.simulation.axes import AXES, FORMER_VALUES, POOLED, Point, as_text, axis_named
from taskcomm_jax.simulation.metrics import METRICS, STANDARD, Metric, empty_draws, stored_metric

# The kinds of things that have names, and fingerprints behind them. All but the last are axes.
NAMED = ("data", "method", "channel", "own_impairment", "metric")


class Run(NamedTuple):
    """One point's draws.

    Attributes:
        draws: a record for each, from draw 0 on. `metrics.draw_dtype` lists the fields.
        confusion: (true class, decided class), counted over all the draws. Version 1 had none.
        error_free_accuracy: the MAP classifier's, with no channel in the way.
        correct: for each test sample, the draws that classified it correctly. None if some of the
            draws are older than format version 3.
        fit: what a user's `fit` gave this point. It cannot be traced, so it is known by that.
        robust_design, tuning: as in `Experiment`.
    """

    draws: np.ndarray
    confusion: np.ndarray | None
    error_free_accuracy: float
    correct: np.ndarray | None = None
    fit: Digest | None = None
    robust_design: float | None = None
    tuning: str = ""

    def extended(self, draws: np.ndarray, decisions: np.ndarray, labels: np.ndarray) -> "Run":
        """The run with all these `draws`, whose new ones made these `decisions`, (new, samples)."""
        assert self.confusion is not None
        classes, wrong = len(self.confusion), decisions != labels.astype(decisions.dtype)
        hits = len(decisions) - wrong.sum(0, np.uint32)
        # Only the errors are counted one by one, as they are few. A label that is out of range
        # falls in one more column, which is dropped.
        errors = np.flatnonzero(wrong)
        cells = labels[errors % len(labels)].astype(int) * (classes + 1) + decisions.ravel()[errors]
        counts = np.bincount(cells, minlength=classes * (classes + 1)).reshape(classes, -1)[:, :-1]
        counts += np.diag(np.bincount(labels, hits, classes).astype(int))
        correct = None if self.correct is None else self.correct + hits
        return self._replace(draws=draws, confusion=self.confusion + counts, correct=correct)


class RunKey(NamedTuple):
    """What tells apart the runs that are pooled at one point. A lone training is replicate 0."""

    replicate: int
    seed: int


Runs = Mapping[RunKey, Run]


@dataclass
class Records:
    """A sweep's draws, with what made them.

    Attributes:
        runs: for each point that has begun. A point holds its seed.
        asked: the axes that were given values, as opposed to being left as they were.
        fingerprints: for each of `NAMED`: what stood behind each name. The metrics there are those
            that every run has a field for, besides the standard ones.
        datasets: for each name of data: its `title`, `dims`, `class_names`, `test_counts` and
            perhaps `test_groups`. After pooling, `replicates` has the same for each training.
        versions: those of the libraries that made the first draws.
        version_1: the settings of a sweep of that format, whose classifier had another loading.
        claimed: the names of impairments that here mean keywords of users' functions.
    """

    runs: dict[Point, Run] = field(default_factory=dict)
    asked: list[str] = field(default_factory=list)
    fingerprints: dict[str, dict[str, Fingerprint]] = field(
        default_factory=lambda: {kind: {} for kind in NAMED}
    )
    datasets: dict[str, dict[str, Any]] = field(default_factory=dict)
    versions: dict[str, str] = field(default_factory=dict)
    version_1: dict[str, Any] | None = None
    claimed: list[str] = field(default_factory=list)

    @property
    def extra_metrics(self) -> list[str]:
        """The metrics that were measured besides the standard ones."""
        return list(self.fingerprints["metric"])

    def metrics(self) -> dict[str, Metric]:
        """Every metric by name. A user's stays theirs, even under a built-in one's name."""
        return STANDARD | {
            name: stored_metric(name, fingerprint.functions["metric"])
            for name, fingerprint in self.fingerprints["metric"].items()
        }

    def with_metrics(self, metrics: Mapping[str, Fingerprint]) -> "Records":
        """The records with just these extra metrics. Those that they lack are NaN."""
        runs = dict(self.runs)
        if list(metrics) != self.extra_metrics:
            for point, run in runs.items():
                draws = empty_draws(len(run.draws), metrics)
                shared = [n for n in draws.dtype.names or () if n in (run.draws.dtype.names or ())]
                draws[shared] = run.draws[shared]
                runs[point] = run._replace(draws=draws)
        return replace(self, runs=runs, fingerprints=self.fingerprints | {"metric": dict(metrics)})

    def names(self) -> list[str]:
        """Every setting that some point has: the method, the listed axes, then users' keywords.

        An axis that has only its former value is left out, unless it was asked for.
        """
        shown = {*self.asked, *self.claimed}
        idle = {name: value for name, value in FORMER_VALUES.items() if name not in shown}
        held = {name: 0 for point in self.runs for name in point if point[name] != idle.get(name)}
        return [name for name in dict.fromkeys(("method", *AXES, *held)) if name in held]

    def values(self, name: str) -> list[Any]:
        """The values that the points take on one axis, in the order of the sweep."""
        return list(dict.fromkeys(point[name] for point in self.runs if name in point))

    def varying(self, *keep: str) -> list[str]:
        """The axes that tell the points apart. Seeds and trainings do not: they are pooled.

        Of axes that settle each other, as power and SNR do, one stays: first those to `keep`, then
        those that were asked for.
        """
        names = [n for n in self.names() if n not in POOLED and len(self.values(n)) > 1]
        for name in sorted(names, key=lambda name: (name in self.asked, -names.index(name))):
            leaders = [other for other in self.leaders(name) if other in names]
            if leaders and name not in keep and self._settle(leaders, name):
                names.remove(name)
        return names

    def leaders(self, name: str) -> tuple[str, ...]:
        """The axes that may settle this one. A method or a channel has its own keywords."""
        if not self.is_keyword(name):
            return axis_named(name).follows
        channels = self.fingerprints["channel"]
        return ("channel",) if any(self.takes(one, name) for one in channels) else ("method",)

    def is_keyword(self, name: str) -> bool:
        """Whether this setting is a keyword of some functions, and so need not apply to all."""
        return axis_named(name).keyword or name in self.claimed

    def takes(self, channel: str, name: str) -> bool:
        """Whether this setting is a keyword of this channel model."""
        return name in self.fingerprints["channel"][channel].keywords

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

    def by_seed(self) -> dict[Point, dict[RunKey, Run]]:
        """For each point less its seed and its training, the run of each of those."""
        pooled: dict[Point, dict[RunKey, Run]] = {}
        for point, run in self.runs.items():
            key = RunKey(point["replicate"] or 0, point["seed"])
            pooled.setdefault(point.but(**dict.fromkeys(POOLED)), {})[key] = run
        return pooled

    @property
    def has_several_trainings(self) -> bool:
        """Whether it pools more than one."""
        return len(self.values("replicate")) > 1

    def test_set(self, point: Point, replicate: int | None) -> dict[str, Any]:
        """The entry of `datasets` for the features of one training."""
        about = self.datasets[point["data"]]
        return about["replicates"][str(replicate)] if "replicates" in about else about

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


def check_metric(name: str, known: Collection[str]) -> None:
    """Refuse a metric that is not among those known."""
    if name in METRICS and name not in known:
        raise InputError(
            f"These results hold no {name}: a sweep measures it only if `metrics` names it."
        )
    if name not in known:
        raise InputError(f"The metric must be one of {', '.join(known)}, not {name!r}.")
