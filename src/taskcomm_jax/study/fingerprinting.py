"""Taking the fingerprints of a sweep's features, methods, channels and metrics."""

import contextlib
import dataclasses
import json
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np

from taskcomm_jax.data.features import Features
from taskcomm_jax.impairments import own
from taskcomm_jax.io.provenance import versions
from taskcomm_jax.results.fingerprints import FITTED, OWN, Digest, Fingerprint
from taskcomm_jax.results.records import Records
from taskcomm_jax.runtime.callables import Trace
from taskcomm_jax.runtime.declarations import declaration_of
from taskcomm_jax.runtime.identity import digest, source_digest
from taskcomm_jax.schemes.linear import Functions, Method, given_functions, receiver_named
from taskcomm_jax.simulation.axes import Point
from taskcomm_jax.simulation.experiment import Experiment
from taskcomm_jax.simulation.pipeline import NOISE_REVISION
from taskcomm_jax.simulation.setups import NO_IMPAIRMENT, Setup
from taskcomm_jax.simulation.shared import Shared
from taskcomm_jax.simulation.tracing import Probe, Tracer, probe_text
from taskcomm_jax.study.inputs import describe_data

Experiments = Mapping[Point, Experiment]


def empty_records(experiments: Experiments, shared: Shared, asked: list[str]) -> Records:
    """Records with no draw yet, which know what stands behind each name."""
    records = Records(asked=asked, versions=versions())

    def add(kind: str, name: str, fingerprint: Fingerprint, arrays: Any = None) -> None:
        known = records.fingerprints[kind].get(name)
        # The arrays are hashed once for all points.
        contents = known.contents if known else contents_digest(arrays)
        fingerprint = dataclasses.replace(fingerprint, contents=contents)
        records.fingerprints[kind][name] = known.joined(fingerprint) if known else fingerprint

    for experiment in experiments.values():
        setup, tracer = experiment.setup, shared.tracer
        if setup.data.name not in records.datasets:
            records.datasets[setup.data.name] = describe_data(setup.data.value)
            add("data", setup.data.name, Fingerprint(), setup.data.value)
        add("method", setup.method.name, _method(experiment, tracer), setup.method.value.features)
        add("channel", setup.channel.name, _channel(experiment, tracer), experiment.source.stack)
        if setup.own_impairment.name != NO_IMPAIRMENT.name:
            faults = own.own_functions(setup.own_impairment.value)
            probes = [experiment.method.probes[role] for role in faults]
            fingerprint = _functions(faults, probes, setup, tracer)
            add("own_impairment", setup.own_impairment.name, fingerprint)
        for metric in shared.metrics:
            assert metric.function is not None
            functions, probes = {"metric": metric.function}, [experiment.method.metric_probe]
            add("metric", metric.name, _functions(functions, probes, setup, tracer))
    return records


def contents_digest(held: Any) -> str:
    """A digest of features or of a stack of channels, whatever their precision. Else nothing."""
    if isinstance(held, Features):
        features = [np.asarray(z, np.float64) for z in (held.train_features, held.test_features)]
        labels = [np.asarray(y, np.int64) for y in (held.train_labels, held.test_labels)]
        return digest([features, labels, held.dims])
    if isinstance(held, np.ndarray):
        stack: Any = held
        picks = ["picked"] if stack.pick_transmitters else []
        return digest([np.asarray(stack, np.complex128), stack.groups, stack.tx, *picks])
    return ""


def _method(experiment: Experiment, tracer: Tracer) -> Fingerprint:
    setup = experiment.setup
    functions = given_functions(setup.method.value)
    probes = [probe for role, probe in experiment.method.probes.items() if role in functions]
    fingerprint = _functions(functions, probes, setup, tracer)
    names = dict(fingerprint.functions)
    if "fit" in names and isinstance(setup.method.value, Method):
        names = {"precoder": names["fit"], "receiver": FITTED} | names
    fit = declaration_of(functions.get("fit"))
    used = setup.method.value.features, *(fit.uses if fit else ())
    # The sweep's choice of classifier is a setting of the point, and no part of the method.
    chosen = () if setup.receiver == "map" else (receiver_named(setup.receiver),)
    indirect = map(declaration_of, (*used, *chosen))
    revisions = {one.name: one.revision for one in indirect if one}
    revisions |= {**fingerprint.revisions, "noise": NOISE_REVISION}
    return dataclasses.replace(fingerprint, functions=names, revisions=revisions)


def _channel(experiment: Experiment, tracer: Tracer) -> Fingerprint:
    setup = experiment.setup
    functions = {role: function for role, function in setup.functions.items() if role == "channel"}
    keywords = tuple(name for name, takers in setup.options.items() if "channel" in takers)
    fingerprint = _functions(functions, experiment.source.probes, setup, tracer)
    return dataclasses.replace(fingerprint, keywords=keywords)


def _functions(
    functions: Functions, probes: Iterable[Probe], setup: Setup, tracer: Tracer
) -> Fingerprint:
    """A built-in function is known by its name and revision, and a user's by its traces."""
    declared = {role: declaration_of(function) for role, function in functions.items()}
    defaults, traces = {}, {}
    for probe in probes:
        if declared[role := probe["part"]] is None:
            values, asked = setup.values_for(role), probe["keywords"]
            defaults[role] = {
                name: str(value) for name, value in values.items() if name not in asked
            }
            # Under every keyword's value, so that a default and the same value asked for are one.
            text = probe_text(probe | {"keywords": {**values, **asked}})
            traces[text] = _digest([tracer.trace(functions[role], probe, functions.get("design"))])
    return Fingerprint(
        functions={role: one.name if one else OWN for role, one in declared.items()},
        revisions={one.name: one.revision for one in declared.values() if one},
        defaults=defaults,
        traces=traces,
    )


def traced_as_before(
    new: Records, saved: Records, experiments: Experiments, shared: Shared
) -> Records:
    """`new`, with users' functions also traced on every probe that the folder has seen them on.

    So a change shows even if this sweep has no size in common with the earlier ones.
    """
    fingerprints = {kind: dict(named) for kind, named in new.fingerprints.items()}
    metrics = {metric.name: metric.function for metric in shared.metrics}
    for kind in ("method", "channel", "own_impairment", "metric"):
        for name in fingerprints[kind].keys() & saved.fingerprints[kind].keys():
            using = (one for point, one in experiments.items() if point[kind] in (name, None))
            setup, present = next(using).setup.but(keywords={}), fingerprints[kind][name]
            functions: Any = {"metric": metrics[name]} if kind == "metric" else setup.functions
            traces = {
                text: _traced_again(json.loads(text), functions, setup.values_for, shared.tracer)
                for text in saved.fingerprints[kind][name].traces.keys() - present.traces.keys()
            }
            fingerprints[kind][name] = dataclasses.replace(
                present, traces={**present.traces, **traces}
            )
    return dataclasses.replace(new, fingerprints=fingerprints)


def _traced_again(
    probe: Probe, functions: Functions, defaults: Callable[[str], Mapping[str, Any]], tracer: Tracer
) -> Digest:
    role = probe["part"]
    asked = {name: v for name, v in probe["keywords"].items() if defaults(role).get(name) != v}
    # Whatever a function now raises on sizes that it once took, it is no longer the same.
    with contextlib.suppress(Exception):
        trace = tracer.trace(functions[role], probe | {"keywords": asked}, functions.get("design"))
        return _digest([trace])
    return Digest("fails on these sizes", _build())


def fit_digest(experiment: Experiment) -> Digest | None:
    """What a user's fit gives this point, or None if it has none. It fits, unless that is done."""
    fit = experiment.setup.functions.get("fit")
    if fit is None or declaration_of(fit):
        return None
    given, methods = experiment.method, experiment.fitted
    traces = [one.trace(r) for one in methods for r in one.functions if r not in given.functions]
    sent = [
        contents_digest(one.features.data) for one in methods if one.features is not given.features
    ]
    found = _digest(traces)
    return dataclasses.replace(found, value=" ".join([found.value, *sent]))


def _digest(traces: list[Trace]) -> Digest:
    value = " ".join(trace.identity for trace in traces)
    return Digest(value, _build(), any(trace.calls_back for trace in traces))


def _build() -> str:
    return digest([source_digest(), versions()])
