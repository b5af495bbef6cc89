"""Methods against each other: differences in a metric, and in the power that they radiate."""

import math
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from taskcomm_jax.errors import UnequalPowerWarning
from taskcomm_jax.precoders.machinery.checked import FIRST_FAILURE
from taskcomm_jax.results.intervals import error_and_freedom, mean_and_interval, student
from taskcomm_jax.results.records import Records, Runs, check_metric
from taskcomm_jax.results.summaries import Row, counts_for, pooled
from taskcomm_jax.results.total import total_interval, trainings_of, weighted_sum
from taskcomm_jax.simulation.axes import Point, describe_setting

FAIR_POWER_RATIO = 1.1


def counterparts(
    records: Records, points: Iterable[Point], method: str, baseline: str
) -> Iterator[tuple[Point, Point, Point]]:
    """(setting, the method's point, the baseline's) wherever the two can be compared.

    They must agree in everything but the keywords that one of them keeps at a value of its own.
    """
    by_channel: dict[str, list[Point]] = {}
    for point in points:
        by_channel.setdefault(point["channel"], []).append(point)
    for channel, held in by_channel.items():
        ours, theirs = ([p for p in held if p["method"] == name] for name in (method, baseline))
        names = {name for point in ours + theirs for name in point} - {"method"}
        private = {n for n in names if records.is_keyword(n) and not records.takes(channel, n)}
        yield from _matched(ours, theirs, names, private)


def _matched(
    ours: list[Point], theirs: list[Point], names: set[str], private: set[str]
) -> Iterator[tuple[Point, Point, Point]]:
    def swept(points: list[Point]) -> set[str]:
        return {name for name in private if len({point[name] for point in points}) > 1}

    shared = sorted(names - private | swept(ours) & swept(theirs))
    only_theirs = swept(theirs) - swept(ours)
    partners: dict[tuple[Any, ...], list[Point]] = {}
    for point in theirs:
        partners.setdefault(point.on(shared), []).append(point)
    for point in ours:
        for partner in partners.get(point.on(shared), ()):
            yield point.but(**{name: partner[name] for name in only_theirs}), point, partner


def difference_rows(records: Records, method: str, baseline: str, metric: str) -> list[Row]:
    """For each setting that both have, method − baseline with its 95% intervals.

    Only the accuracy is known by sample, so any other metric has NaN for its total interval.
    """
    check_metric(metric, records.metrics())
    samples = records.select({"method": [method, baseline]}).by_seed()
    first, second = (records.fingerprints["method"][name] for name in (method, baseline))
    rows = []
    for setting, ours, theirs in counterparts(records, samples, method, baseline):
        seeds = samples[ours].keys() & samples[theirs].keys()
        paired = bool(seeds) and first.same_revisions(second)
        subtract = _paired_difference if paired else _unpaired_difference
        difference = subtract(samples[ours], samples[theirs], metric)
        columns = zip(("draws", "difference", "low", "high"), difference, strict=True)
        low = high = math.nan
        if metric == "accuracy":
            # Even with other draws, or features of their own, both methods met the same samples.
            signed = (1, ours), (-1, theirs)
            gaps = weighted_sum([(s, trainings_of(records, p, samples[p])) for s, p in signed])
            low, high = total_interval(difference[1:], gaps, least=-1)
        rest = {"paired": paired, "total_low": low, "total_high": high}
        rows.append(setting | dict(columns) | rest)
    return rows


def _paired_difference(ours: Runs, theirs: Runs, metric: str) -> tuple[int, float, float, float]:
    """The count of the draws that both have, and the mean of their gaps with its interval."""
    gaps, groups = [], []
    for seed in sorted(ours.keys() & theirs.keys()):
        count = min(len(ours[seed].draws), len(theirs[seed].draws))
        first, second = ours[seed].draws[:count], theirs[seed].draws[:count]
        counted = counts_for(first, metric) & counts_for(second, metric)
        with np.errstate(invalid="ignore"):  # Both may be infinite.
            gaps.append((first[metric].astype(float) - second[metric])[counted])
        groups.append(first["group"][counted])
    return sum(map(len, gaps)), *mean_and_interval(np.concatenate(gaps), np.concatenate(groups))


def _unpaired_difference(ours: Runs, theirs: Runs, metric: str) -> tuple[int, float, float, float]:
    """The smaller count of draws, and the difference of the means with Welch's interval."""
    both = [draws[counts_for(draws, metric)] for draws in (pooled(ours), pooled(theirs))]
    count, (first, second) = min(map(len, both)), (mean_and_interval(d[metric])[0] for d in both)
    if not math.isfinite(mean := first - second):
        return count, mean, math.nan, math.nan
    errors = [error_and_freedom(draws[metric], draws["group"]) for draws in both]
    margin = math.hypot(errors[0][0], errors[1][0])
    if 0 < margin < math.inf:
        margin *= student(1 / sum((error / margin) ** 4 / free for error, free in errors))
    return count, mean, mean - margin, mean + margin


def unequal_power_warning(records: Records) -> UnequalPowerWarning | None:
    """Where methods differ most in the power that they radiate, if by more than a tenth."""
    powers = {}
    for point, runs in records.by_seed().items():
        draws = pooled(runs)
        if (sound := draws["status"] < FIRST_FAILURE).any():
            powers[point] = float(draws["radiated_power"][sound].mean())
    methods = records.values("method")
    pairs = [
        (powers[loud] / max(powers[quiet], 1e-30), setting, loud, quiet)
        for first in methods
        for second in methods
        if first != second
        for setting, loud, quiet in counterparts(records, powers, first, second)
        if powers[loud] > FAIR_POWER_RATIO * powers[quiet]
    ]
    if not pairs:
        return None
    # A gap that the user can close comes first.
    curable = [pair for pair in pairs if not _spends_less_by_design(records, pair[3], powers)]
    _, setting, loud, quiet = max(curable or pairs, key=lambda pair: pair[0])
    where = describe_setting(setting, [name for name in records.varying() if name != "method"])
    where = f" at {where}" if where else ""
    if curable:
        advice = f"For a fair comparison {_cure(records, quiet, powers[quiet])}."
    else:
        advice = f"{quiet['method']!r} spends only what its design needs, "
        advice += "so say so beside its accuracy."
    return UnequalPowerWarning(
        f"The methods radiate unequal power on the test set: {loud['method']!r} {powers[loud]:.2f} "
        f"of its budget and {quiet['method']!r} {powers[quiet]:.2f}{where}. {advice}"
    )


def _spends_less_by_design(records: Records, point: Point, powers: dict[Point, float]) -> bool:
    """Whether it is a built-in scheme that leaves some budget unspent, as `aircomp` may."""
    built_in = records.fingerprints["method"][point["method"]].is_built_in_scheme
    return built_in and powers[point] * FAIR_POWER_RATIO < 1


def _cure(records: Records, quiet: Point, power: float) -> str:
    """What closes the gap, given the quieter method's point and its share of the budget."""
    name = quiet["method"]
    if power * FAIR_POWER_RATIO < 1:
        if quiet["cap_power"] or not records.fingerprints["method"][name].is_linear:
            never = "`cap_power` never does" if quiet["cap_power"] else "no sweep does"
            return f"scale the signals of {name!r} up to link.budgets, which {never}"
        if quiet["equal_power"]:
            return f"let every device of {name!r} send: no rule turns a silent one up"
    return "use `equal_power=True`"
