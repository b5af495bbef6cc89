"""Joining the records of several runs, unless one name stands for two things."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np

from taskcomm_jax.errors import InputError, warn
from taskcomm_jax.results.fingerprints import OWN, Digest, Match
from taskcomm_jax.results.records import NAMED, Records, Run
from taskcomm_jax.results.summaries import check_metric_names, unmeasured
from taskcomm_jax.simulation.axes import IDEAL_RADIOS, Point
from taskcomm_jax.simulation.metrics import ACCURACY, draw_dtype

# Two runs agree if this share of their draws is this close. Rounding can tip a few decisions, and
# now and then it sends a solver to another optimum.
_AGREEING_SHARE, _ROUNDING = 0.9, 2e-3

Mismatches = Mapping[tuple[str, str], Match]


def mismatches(first: Records, second: Records, fits: Mapping[Point, Digest | None]) -> Mismatches:
    """The (kind, name) pairs that mean other things in the two. `fits` are those of the second."""
    found = {
        (kind, name): first.fingerprints[kind][name].match(fingerprint)
        for kind in NAMED
        for name, fingerprint in second.fingerprints[kind].items()
        if name in first.fingerprints[kind]
    }
    for point, fit in fits.items():
        if fit and point in first.runs and (earlier := first.runs[point].fit):
            method = "method", point["method"]
            found[method] = max(found[method], earlier.match(fit))
    return {named: match for named, match in found.items() if match != Match.SAME}


def refuse(found: Mismatches, where: str, advice: str) -> None:
    """Raise an error for the gravest of these mismatches, if there is any."""
    if found:
        kind, name = max(found, key=found.__getitem__)
        other = "other features" if kind == "data" else f"another {kind}"
        if found[kind, name] != Match.DIFFERENT:
            other += ", or one that has changed with the libraries' versions,"
        raise InputError(f"{where} holds {other} under the name {name!r}: {advice}.")


def united(first: Records, second: Records) -> Records:
    """All points and metrics of two records whose names match."""
    first, second = yielding(first, second.claimed), yielding(second, first.claimed)
    fingerprints = {kind: dict(named) for kind, named in first.fingerprints.items()}
    for kind, named in second.fingerprints.items():
        for name, fingerprint in named.items():
            fingerprints[kind][name] = fingerprints[kind].get(name, fingerprint).joined(fingerprint)
    check_metric_names(fingerprints["metric"], (*first.names(), *second.names()))
    runs, more = (records.with_metrics(fingerprints["metric"]).runs for records in (first, second))
    for point, run in more.items():
        runs[point] = _fuller(runs[point], run) if point in runs else run
    return replace(
        first,
        runs=runs,
        asked=list(dict.fromkeys(first.asked + second.asked)),
        fingerprints=fingerprints,
        datasets=first.datasets | second.datasets,
    )


def yielding(records: Records, claimed: Sequence[str]) -> Records:
    """The records, ready to join others in which these names mean a user's keywords."""
    if not (names := [name for name in claimed if name not in records.claimed]):
        return records
    runs = {without_impairments(point, names): run for point, run in records.runs.items()}
    return replace(records, runs=runs, claimed=records.claimed + names)


def without_impairments(point: Point, names: Sequence[str]) -> Point:
    """The point with no value for these impairments, none of which may be set."""
    for name in names:
        if point[name] not in (None, IDEAL_RADIOS[name]):
            raise InputError(
                f"{name} is an impairment in one of these sweeps, and a keyword of your own "
                f"function in the other. Rename the keyword, or keep the sweeps apart."
            )
    return point.but(**dict.fromkeys(names))


def _fuller(first: Run, second: Run) -> Run:
    """Two runs of one point and seed made the same draws. The shorter fills the longer's gaps."""
    longer, shorter = (first, second) if len(first.draws) >= len(second.draws) else (second, first)
    draws = longer.draws.copy()
    for name in draws.dtype.names or ():
        shared = draws[name][: len(shorter.draws)]
        np.copyto(shared, shorter.draws[name], where=np.isnan(shared))
    if longer.correct is None and len(shorter.draws) == len(draws):
        longer = longer._replace(correct=shorter.correct)
    return longer._replace(draws=draws)


def all_merged(
    sources: Sequence[tuple[str, Records]], advice: str, *, pooling: bool = False
) -> Records:
    """The union of several runs, each with what a message calls it."""
    (_, records), *others = sources
    for where, one in sources if others and not pooling else ():
        check_not_pooled(one, where)
    for where, more in others:
        if bool(records.version_1) != bool(more.version_1):
            raise InputError(
                "Results of format version 1 cannot join later ones, whose classifier is loaded by "
                "another rule: sweep them again."
            )
        records, more = without_idle_names(records), without_idle_names(more)
        caveats = _check_names(records, more, where, advice)
        one_sided = set(records.extra_metrics) ^ set(more.extra_metrics)
        records = united(records, more)
        caveats += [
            f"Not all of these sweeps measured {name}, so it is empty at some points. To fill "
            f"them, sweep them with it into another folder, and merge that too."
            for name in sorted(one_sided)
            if any(unmeasured(run.draws, name) for run in records.runs.values())
        ]
        for text in caveats:
            warn(text)
    return records


def check_not_pooled(records: Records, where: str) -> None:
    """Refuse to add to a pool, whose fingerprints no longer tell one training from another."""
    if records.values("replicate"):
        raise InputError(
            f"{where} pools several trainings, so nothing can be added to it. Add to each "
            f"training's own sweep, and pool those again."
        )


def _check_names(first: Records, second: Records, where: str, advice: str) -> list[str]:
    """Refuse a name that means two things, and return a warning for each that might."""
    found = dict(mismatches(first, second, {p: run.fit for p, run in second.runs.items()}))
    caveats = [
        f"{name!r} ran on other sizes or keywords in {where}, so nothing shows that it is the same "
        f"function there."
        for name in _unverified(first, second)
    ]
    # Where the traces cannot tell, the draws that both have made can.
    for kind, name in [named for named, match in found.items() if match == Match.UNSURE]:
        if (agree := _draws_agree(first, second, kind, name)) is None:
            caveats.append(
                f"{name!r} ran under other versions of the libraries in {where}, and on other "
                f"draws, so nothing shows that it gives the same numbers there."
            )
        if agree is not False:
            del found[kind, name]
    refuse(found, where, advice)
    return caveats


def _draws_agree(first: Records, second: Records, kind: str, name: str) -> bool | None:
    """Whether a function gave the same numbers in the draws that both have. None if none."""
    column, matches = name if kind == "metric" else ACCURACY.name, []
    for point in first.runs.keys() & second.runs.keys():
        if kind == "metric" or point[kind] == name:
            ours, theirs = (records.runs[point].draws[column] for records in (first, second))
            count = min(len(ours), len(theirs))
            matches.append(np.isclose(ours[:count], theirs[:count], 0, _ROUNDING, equal_nan=True))
    return bool(np.concatenate(matches).mean() >= _AGREEING_SHARE) if matches else None


def _unverified(first: Records, second: Records) -> Iterator[str]:
    """The names of users' functions that two runs never traced on one probe, or fitted alike."""
    fitted = {p["method"] for p in first.runs.keys() & second.runs.keys() if first.runs[p].fit}
    if second.values("replicate"):  # Each training has a fit of its own, so none can be compared.
        fitted = {point["method"] for point, run in second.runs.items() if run.fit}
    for kind in NAMED:
        ours, theirs = first.fingerprints[kind], second.fingerprints[kind]
        for name in sorted(ours.keys() & theirs.keys()):
            verified = ours[name].shared_probes(theirs[name]) or (
                kind == "method" and name in fitted
            )
            if OWN in ours[name].functions.values() and not verified:
                yield name


def without_idle_names(records: Records) -> Records:
    """A name that has no draw, say because its method raised an error, is free for other use."""
    fingerprints = {
        kind: named
        if kind == "metric"
        # Having no impairment of one's own leaves no fingerprint.
        else {name: named[name] for name in records.values(kind) if name in named}
        for kind, named in records.fingerprints.items()
    }
    datasets = {name: records.datasets[name] for name in records.values("data")}
    return replace(records, fingerprints=fingerprints, datasets=datasets)


def renamed(records: Records, kind: str, names: Mapping[str, str]) -> Records:
    """The same records, with other names for some features, methods, channels or metrics."""
    held = records.fingerprints[kind]
    new = {name: names.get(name, name) for name in held}
    if len(set(new.values())) < len(new):
        raise InputError(f"Each {kind} needs a name of its own, unlike {list(new.values())}.")
    if kind == "metric":
        check_metric_names(new.values(), records.names())
        dtype = draw_dtype(new.values())
        runs = {p: run._replace(draws=run.draws.view(dtype)) for p, run in records.runs.items()}
    else:
        runs = {
            point.but(**{kind: new.get(point[kind], point[kind])}): run
            for point, run in records.runs.items()
        }
    fingerprints = records.fingerprints | {kind: {new[name]: held[name] for name in held}}
    datasets = records.datasets
    if kind == "data":
        datasets = {new[name]: about for name, about in datasets.items()}
    return replace(records, runs=runs, fingerprints=fingerprints, datasets=datasets)
