"""Joining the records of several runs, unless one name stands for two things."""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

from taskcomm_jax.errors import InputError
from taskcomm_jax.results.records import Records

_OTHER = {"data": "other features", "method": "another method", "channel": "another channel"}


def merged(first: Records, second: Records, where: str, advice: str) -> Records:
    """All points of both. Of a point and seed that both have, the longer run holds the shorter."""
    if bool(first.version_1) != bool(second.version_1):
        raise InputError(
            "Results of format version 1 cannot join later ones, whose classifier is loaded by "
            "another rule: sweep them again."
        )
    first = without_idle_names(first)
    identities = {axis: dict(names) for axis, names in first.identities.items()}
    for axis, names in second.identities.items():
        for name, digests in names.items():
            known = identities.setdefault(axis, {}).get(name, {})
            sent = known and known.get("features") != digests.get("features")
            if sent or any(known.get(probe, digest) != digest for probe, digest in digests.items()):
                caveat = ""
                if axis != "data" and first.versions != second.versions:
                    caveat = " Your own functions also trace differently in other versions of JAX."
                raise InputError(
                    f"{where} holds {_OTHER[axis]} under the name {name!r}: {advice}.{caveat}"
                )
            identities[axis][name] = known | digests
    runs = dict(first.runs)
    for point, run in second.runs.items():
        if point not in runs or len(runs[point].draws) < len(run.draws):
            runs[point] = run
    return replace(
        first,
        runs=runs,
        asked=list(dict.fromkeys(first.asked + second.asked)),
        identities=identities,
        datasets=first.datasets | second.datasets,
    )


def all_merged(sources: Sequence[tuple[str, Records]], advice: str) -> Records:
    """The union of several runs, each with what a message calls it."""
    (_, records), *others = sources
    for where, more in others:
        joined = merged(records, more, where, advice)
        for name in _unverified(records, more):
            warnings.warn(
                f"{name!r} ran on other sizes or keywords in {where}, so nothing shows that it is "
                f"the same function there.",
                stacklevel=3,
            )
        records = joined
    return records


def _unverified(first: Records, second: Records) -> Iterator[str]:
    """The names of users' functions that two runs never saw on the same probe."""
    for axis in ("method", "channel"):
        ours, theirs = first.identities[axis], second.identities[axis]
        for name in sorted(ours.keys() & theirs.keys()):
            shared = ours[name].keys() & theirs[name].keys()
            if "own" in ours[name].values() and not any("{" in probe for probe in shared):
                yield name


def without_idle_names(records: Records) -> Records:
    """A name that has no draw, say because its method raised an error, is free for other use."""
    identities = {
        axis: {name: names[name] for name in records.values(axis) if name in names}
        for axis, names in records.identities.items()
    }
    datasets = {name: records.datasets[name] for name in records.values("data")}
    return replace(records, identities=identities, datasets=datasets)


def renamed(records: Records, axis: str, names: Mapping[str, str]) -> Records:
    """The same records, with other names for some features, methods or channels."""
    held = list(records.identities.get(axis, {}))
    new = {name: names.get(name, name) for name in held}
    if len(set(new.values())) < len(new):
        raise InputError(f"Each {axis} needs a name of its own, unlike {list(new.values())}.")
    runs = {point.but(**{axis: new[point[axis]]}): run for point, run in records.runs.items()}
    identities = records.identities | {axis: {new[n]: records.identities[axis][n] for n in held}}
    datasets = records.datasets
    if axis == "data":
        datasets = {new[name]: about for name, about in datasets.items()}
    return replace(records, runs=runs, identities=identities, datasets=datasets)
