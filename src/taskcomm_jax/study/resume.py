"""How a sweep joins what its folder already holds."""

import warnings
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np

from taskcomm_jax.data.features import Features
from taskcomm_jax.io.provenance import versions
from taskcomm_jax.results.records import Records
from taskcomm_jax.runtime.identity import digest
from taskcomm_jax.simulation.axes import Point
from taskcomm_jax.simulation.experiment import Experiment
from taskcomm_jax.simulation.tracing import OPAQUE, Tracer
from taskcomm_jax.store.merging import merged, renamed, without_idle_names
from taskcomm_jax.study.inputs import describe_data


def empty_records(experiments: Mapping[Point, Experiment], asked: list[str]) -> Records:
    """Records with no draw yet, which know what stands behind each name."""
    records = Records(asked=asked, versions=versions())
    known = records.identities = {"data": {}, "method": {}, "channel": {}}
    for experiment in experiments.values():
        setup = experiment.setup
        if setup.data.name not in known["data"]:
            known["data"][setup.data.name] = {"data": _data_digest(setup.data.value)}
            records.datasets[setup.data.name] = describe_data(setup.data.value)
        if (stack := experiment.stack) is not None and setup.channel.name not in known["channel"]:
            contents = [np.asarray(stack, np.complex128), stack.groups, stack.tx]
            known["channel"][setup.channel.name] = {"channel": digest(contents)}
        if (own := setup.method.value.features) and setup.method.name not in known["method"]:
            known["method"][setup.method.name] = {"features": _data_digest(own)}
        for axis, found in experiment.identities.items():
            known[axis].setdefault(getattr(setup, axis).name, {}).update(found)
    return records


def _data_digest(data: Features) -> str:
    features = [np.asarray(z, np.float64) for z in (data.train_features, data.test_features)]
    labels = [np.asarray(y, np.int64) for y in (data.train_labels, data.test_labels)]
    return digest([features, labels, data.dims])


def aligned(saved: Records, new: Records) -> tuple[Records, dict[str, str]]:
    """The saved records, and the folder's own name for features that this sweep calls otherwise.

    The folder takes the new name only if that is the old one with more of the path.
    """
    ours, theirs = new.identities["data"], saved.identities.get("data", {})
    spare = {theirs[name]["data"]: name for name in theirs if theirs[name] != ours.get(name)}
    names = {
        name: spare.pop(identity["data"])
        for name, identity in ours.items()
        if theirs.get(name) != identity and identity["data"] in spare
    }
    longer = {old: name for name, old in names.items() if name.endswith(f"/{old}")}
    kept = {name: old for name, old in names.items() if old not in {*longer, *ours}}
    return renamed(saved, "data", longer), kept


def joined(
    saved: Records,
    new: Records,
    experiments: Mapping[Point, Experiment],
    tracer: Tracer,
    folder: Path,
) -> Records:
    """The saved records, ready for these experiments; or a refusal, if a name has changed meaning.

    A user's function is asked for its identity at every size that the folder saw it at.
    """
    saved = without_idle_names(saved)
    for axis in ("method", "channel"):
        for name, earlier in saved.identities[axis].items():
            using = {point: one for point, one in experiments.items() if point[axis] == name}
            if using:
                present = new.identities[axis][name]
                setup = next(iter(using.values())).setup
                present |= tracer.asked_again(setup, earlier.keys() - present.keys())
                _compare_unseen_code(name, earlier, present, using)
    records = merged(saved, new, str(folder), "give it another name, or choose another --out")
    if saved.versions != new.versions:
        warnings.warn(
            f"The sweep in {folder} began with other library versions, so its draws may differ "
            f"from those of an unbroken run.",
            stacklevel=4,
        )
    here = {point.but(seed=None) for point in experiments}
    if any(point not in experiments and point.but(seed=None) in here for point in saved.runs):
        warnings.warn(
            f"{folder} holds draws of another seed at these points: its tables pool the seeds.",
            stacklevel=4,
        )
    return records


def _compare_unseen_code(
    name: str,
    earlier: Mapping[str, str],
    present: dict[str, str],
    using: Mapping[Point, Experiment],
) -> None:
    """A trace cannot see into a `fit`, which is run again at the saved points, or a callback."""
    doubt = any(identity.startswith(OPAQUE) for identity in earlier.values())
    if earlier.get("fit") == present.get("fit") == "own":
        fits = {str(one.fit_probe(point)): one for point, one in using.items()}
        for probe in (shared := [probe for probe in fits if probe in earlier]):
            with fits[probe].material.precision():
                present[probe] = fits[probe].fit_identity()
        doubt |= not shared
    if doubt:
        warnings.warn(
            f"{name!r} runs Python code that cannot be compared with what made the saved draws: "
            f"if you changed it, choose another --out.",
            stacklevel=5,
        )


def only(records: Records, new: Records, points: Mapping[Point, Point]) -> Records:
    """Of a folder's records, those that a sweep asked for. `points` maps its names to theirs."""
    runs = {point: records.runs[kept] for point, kept in points.items() if kept in records.runs}
    identities = new.identities | {"method": records.identities["method"]}
    return without_idle_names(replace(new, runs=runs, identities=identities))
