"""Joining the records of several runs, unless one name stands for two things."""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np

from taskcomm_jax.errors import InputError
from taskcomm_jax.results.fingerprints import OWN, Digest, Match
from taskcomm_jax.results.records import NAMED, Records, Run
from taskcomm_jax.results.summaries import check_metric_names
from taskcomm_jax.simulation.axes import Point
from taskcomm_jax.simulation.metrics import draw_dtype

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
        if found[kind, name] == Match.REVISED:
            other += ", or one that has changed with the libraries' versions,"
        raise InputError(f"{where} holds {other} under the name {name!r}: {advice}.")


def united(first: Records, second: Records) -> Records:
    """All points and metrics of two records whose names match."""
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


def all_merged(sources: Sequence[tuple[str, Records]], advice: str) -> Records:
    """The union of several runs, each with what a message calls it."""
    (_, records), *others = sources
    for where, more in others:
        if bool(records.version_1) != bool(more.version_1):
            raise InputError(
                "Results of format version 1 cannot join later ones, whose classifier is loaded by "
                "another rule: sweep them again."
            )
        records, more = without_idle_names(records), without_idle_names(more)
        fits = {point: run.fit for point, run in more.runs.items()}
        refuse(mismatches(records, more, fits), where, advice)
        for name in _unverified(records, more):
            warnings.warn(
                f"{name!r} ran on other sizes or keywords in {where}, so nothing shows that it is "
                f"the same function there.",
                stacklevel=3,
            )
        records = united(records, more)
    return records


def _unverified(first: Records, second: Records) -> Iterator[str]:
    """The names of users' functions that two runs never traced on one probe, or fitted alike."""
    fitted = {p["method"] for p in first.runs.keys() & second.runs.keys() if first.runs[p].fit}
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
        kind: named if kind == "metric" else {name: named[name] for name in records.values(kind)}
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
        runs = {point.but(**{kind: new[point[kind]]}): run for point, run in records.runs.items()}
    fingerprints = records.fingerprints | {kind: {new[name]: held[name] for name in held}}
    datasets = records.datasets
    if kind == "data":
        datasets = {new[name]: about for name, about in datasets.items()}
    return replace(records, runs=runs, fingerprints=fingerprints, datasets=datasets)
