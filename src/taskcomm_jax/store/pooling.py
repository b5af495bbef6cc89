"""Pooling the sweeps of several trainings, so that intervals count the trainings too."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from taskcomm_jax.errors import InputError
from taskcomm_jax.results.fingerprints import Fingerprint
from taskcomm_jax.results.records import Records
from taskcomm_jax.runtime.identity import digest
from taskcomm_jax.store.merging import all_merged, check_not_pooled, renamed, without_idle_names

_ADVICE = "the trainings of a pool may differ only in their features and their seeds"


def pooled_trainings(
    sources: Sequence[tuple[str, Records]], numbers: Sequence[int] = ()
) -> Records:
    """One record of all, in which each point is tagged with its training, as `replicate`.

    Args:
        sources: each training's records, with what a message calls them. The feature sets of a lone
            source are the trainings.
        numbers: those of the replicates, by default 0, 1, 2 and so on.
    """
    for where, records in sources:
        check_not_pooled(records, where)
        if records.version_1:
            raise InputError(
                f"{where} is of format version 1, which cannot be pooled: sweep again."
            )
    if len(sources) == 1 and not numbers:
        whole = sources[0][1]
        sources = [(repr(name), whole.select({"data": [name]})) for name in whole.values("data")]
        if len(sources) == 1:
            raise InputError("Pooling takes several sweeps, or one sweep of several feature sets.")
    sources = _under_one_name([(where, without_idle_names(one)) for where, one in sources])
    _check_trainings(sources)
    numbers = numbers or range(len(sources))
    tagged = [
        (where, _as_replicate(one, number, [one for _, one in sources]))
        for (where, one), number in zip(sources, numbers, strict=True)
    ]
    records = all_merged(tagged, _ADVICE, pooling=True)
    for name, about in sources[0][1].datasets.items():
        each = {str(n): one.datasets[name] for n, (_, one) in zip(numbers, sources, strict=True)}
        records.datasets[name] = about | {"replicates": each}
    return records


def _under_one_name(sources: list[tuple[str, Records]]) -> list[tuple[str, Records]]:
    """If each sweep has one feature set, its name does not matter. All take the first's title."""
    if any(len(one.datasets) > 1 for _, one in sources):
        return sources
    name = next(iter(sources[0][1].datasets.values()))["title"] or "features"
    return [
        (where, renamed(one, "data", dict.fromkeys(one.datasets, name))) for where, one in sources
    ]


def _check_trainings(sources: Sequence[tuple[str, Records]]) -> None:
    """Refuse sweeps of other tasks, and a training that would count twice."""
    first_place, first = sources[0]
    seen: dict[tuple[object, ...], str] = {}
    for where, one in sources:
        classes = [{n: d["class_names"] for n, d in r.datasets.items()} for r in (first, one)]
        if classes[0] != classes[1]:
            raise InputError(f"{where} and {first_place} differ in their data sets or classes.")
        named = (one.fingerprints[kind] for kind in ("data", "method"))
        features = {f.contents for each in named for f in each.values()}
        if (key := (*sorted(features), *one.values("seed"))) in seen:
            raise InputError(
                f"{seen[key]} and {where} have the same features and seed, so they are one "
                f"training: merge them instead."
            )
        seen[key] = where


def _as_replicate(records: Records, number: int, every: Sequence[Records]) -> Records:
    """The records tagged with their number, under fingerprints that stand for all the trainings."""
    seeds = sorted({seed for one in every for seed in one.values("seed")})
    longest = max(len(run.draws) for one in every for run in one.runs.values())
    runs = {}
    for point, run in records.runs.items():
        draws = run.draws.copy()
        if draws["group"][0] < 0:
            # Trainings that were swept with one seed met the same channels and noise.
            draws["group"] = seeds.index(point["seed"]) * longest + np.arange(len(draws))
        runs[point.but(replicate=number)] = run._replace(draws=draws)

    def of_all(kind: str, name: str) -> Fingerprint:
        named = (one.fingerprints[kind] for one in every)
        contents = [each[name].contents for each in named if name in each]
        joint = digest(contents) if any(contents) else ""
        return dataclasses.replace(records.fingerprints[kind][name], contents=joint)

    fingerprints = records.fingerprints | {
        kind: {name: of_all(kind, name) for name in records.fingerprints[kind]}
        for kind in ("data", "method")
    }
    return dataclasses.replace(records, runs=runs, fingerprints=fingerprints)
