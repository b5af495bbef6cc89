"""Making functions into arguments of the compiled programs.

A built-in function goes by its name. A user's can read anything, so it is traced once in each sweep
for each set of sizes, and is known by the program that results. Such a set of sizes is a probe. It
is plain JSON, so that a folder can store it, and a later run can trace on the same sizes.
"""

import contextlib
import functools
import json
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, PyTree

from taskcomm_jax.channels.shared import PaddedLink
from taskcomm_jax.errors import InputError, warn
from taskcomm_jax.impairments import own
from taskcomm_jax.numerics.compile import anew
from taskcomm_jax.precoders.machinery.checked import as_solution
from taskcomm_jax.runtime.callables import Trace, by_name, name_of
from taskcomm_jax.runtime.declarations import declaration_of
from taskcomm_jax.schemes import scheme
from taskcomm_jax.simulation.keys import Stream, draw_key
from taskcomm_jax.system.link import Link
from taskcomm_jax.system.stats import Stats

Function = Callable[..., Any]
Probe = dict[str, Any]

_ROLE_WORDS = {"channel": "channel model"} | {
    role: f"{role} function" for role in (*scheme.ARGUMENTS, *own.ARGUMENTS)
}
_NO_NUMBER = "cannot make a Python number of an array: keep it an array, and use jax.numpy"
_CURES = {
    jax.errors.TracerArrayConversionError: "cannot pass arrays to NumPy or SciPy: use jax.numpy",
    jax.errors.TracerBoolConversionError: (
        "cannot test an array with Python's if or while: use jax.numpy.where or jax.lax.while_loop"
    ),
    jax.errors.NonConcreteBooleanIndexError: "cannot index with a mask: use jax.numpy.where",
    jax.errors.TracerIntegerConversionError: _NO_NUMBER,
    jax.errors.ConcretizationTypeError: _NO_NUMBER,
}


def probe_of(role: str, keywords: Mapping[str, Any], link: Link | None, **sizes: Any) -> Probe:
    """All that the trace of a function in this role depends on.

    | Role | `sizes` |
    |---|---|
    | channel | none; or padded, if it gets a `PaddedLink` |
    | precoder, design | dims, classes, channel; and init, if the precoder gets a start |
    | receiver | dims, classes, channel, precoder, samples |
    | encode, decode | dims, classes, channel, samples, design_keywords |
    | on_features, on_signal, on_received | dims, samples |
    | metric | classes, samples; it needs no link |
    """
    if link is not None:
        sizes |= {"tx": link.tx, "rx": link.rx, "slots": link.slots, "real": bool(link.real)}
        # An ideal link adds nothing, so its probes are those that folders already hold.
        radios = {"impairments": link.impairments, "subcarriers": link.subcarriers}
        sizes |= {name: value for name, value in radios.items() if value}
    x64 = jax.config.values["jax_enable_x64"]
    # Stored probes call the role "part".
    return {"part": role, "keywords": dict(keywords), "x64": x64} | sizes


def probe_text(probe: Probe) -> str:
    """A probe as the key under which its trace is kept."""
    return json.dumps(probe, sort_keys=True)


class Tracer:
    """Users' functions as they are during one call of `sweep`, `design` or `adapt`."""

    def __init__(self) -> None:
        self._scope = object()
        self._traces: dict[tuple[int, int, str], tuple[Any, Trace]] = {}
        self._checked: set[int] = set()

    def argument(self, function: Function, probe: Probe, design: Function | None = None) -> Partial:
        """The function with the probe's keywords, as a pytree."""
        # The other roles are always traced, as their sizes or their wrappers come from the trace.
        if probe["part"] in ("precoder", "receiver", "metric") and declaration_of(function):
            return by_name(functools.partial(function, **probe["keywords"]))
        trace = self.trace(function, probe, design)
        return trace.built_in_function if declaration_of(function) else trace.function

    def anew(self, function: Function) -> contextlib.AbstractContextManager[Any]:
        """A context in which a user's function meets nothing that JAX kept from an earlier call."""
        return anew(None if declaration_of(function) else self._scope)

    def trace(self, function: Function, probe: Probe, design: Function | None = None) -> Trace:
        """What the function computes on arguments of these sizes.

        `encode` and `decode` need their scheme's `design`, which settles the form of the plan.
        """
        if (key := (id(function), id(design), probe_text(probe))) not in self._traces:
            trace = self._trace_anew(function, probe, design)
            # The functions are kept beside the trace, so that no others can come by their ids.
            self._traces[key] = (function, design), trace
            if not declaration_of(function.func if isinstance(function, Partial) else function):
                self._check_randomness(function, probe, design, trace)
        return self._traces[key][1]

    def _trace_anew(self, function: Function, probe: Probe, design: Function | None) -> Trace:
        plan = None
        if design is not None and "design_keywords" in probe:
            sizes = {n: v for n, v in probe.items() if n not in ("samples", "design_keywords")}
            of_design = sizes | {"part": "design", "keywords": probe["design_keywords"]}
            plan = self.trace(design, of_design).output
        with self.anew(function):
            bare = plan is None and not isinstance(function, functools.partial)
            if bare and declaration_of(function):
                return _lasting_trace(function, probe_text(probe))
            try:
                return _trace(function, probe, plan)
            except tuple(_CURES) as error:
                cure = next(text for kind, text in _CURES.items() if isinstance(error, kind))
                caller = _caller(function, probe)
                raise InputError(f"{caller} is compiled by JAX, so it {cure}.") from error

    def _check_randomness(
        self, function: Function, probe: Probe, design: Function | None, trace: Trace
    ) -> None:
        """Warn of randomness that does not come from the key, and so is drawn only once."""
        if id(function) in self._checked:
            return
        self._checked.add(id(function))
        if probe["part"] == "channel" and not trace.reads(0):
            problem = "ignores its key, so every draw has the same channel"
        elif self._trace_anew(function, probe, design).identity != trace.identity:
            problem = "changes from one call to the next, yet all draws get the values of one call"
        else:
            return
        caller = _caller(function, probe)
        warn(f"{caller} {problem}: draw with jax.random, not np.random.")


def _caller(function: Function, probe: Probe) -> str:
    """How a message begins: "The receiver 'nearest'"."""
    role = probe["part"]
    return f"The {_ROLE_WORDS.get(role, role)} {name_of(function)!r}"


@functools.lru_cache(maxsize=64)
def _lasting_trace(function: Function, probe: str) -> Trace:
    """A built-in function reads only its arguments, so its trace serves later sweeps too."""
    return _trace(function, json.loads(probe), None)


def _trace(function: Function, probe: Probe, plan: PyTree) -> Trace:
    """Trace it on arguments of the probe's sizes, and check what it returns."""
    keywords = {n: tuple(v) if isinstance(v, list) else v for n, v in probe["keywords"].items()}
    call, caller = functools.partial(function, **keywords), _caller(function, probe)
    with jax.enable_x64(probe["x64"]):
        return _TRACERS[probe["part"]](call, _Examples(probe, plan), caller)


class _Examples:
    """Arguments of a probe's sizes, with no values."""

    def __init__(self, probe: Probe, plan: PyTree) -> None:
        self.probe, self.plan = probe, plan
        self.key = jax.eval_shape(lambda: draw_key(np.uint32(0), Stream.CHANNEL, 0))

    def array(self, *shape: int, kind: type | None = None) -> Any:
        """By default, of the link's symbols."""
        kind = kind or (float if self.probe["real"] else complex)
        return jax.ShapeDtypeStruct(shape, jax.dtypes.canonicalize_dtype(kind))

    @property
    def link(self) -> Link:
        tx, rx, slots, real = (self.probe[name] for name in ("tx", "rx", "slots", "real"))
        radios: dict[str, Any] = dict.fromkeys(self.probe.get("impairments", ()), 1)
        radios["subcarriers"] = "subcarriers" in self.probe
        link = Link(tuple(tx), rx, slots, power_dbm=np.zeros(len(tx)), real=real, **radios)
        return PaddedLink(**vars(link), antennas=np.int32(rx)) if "padded" in self.probe else link

    @property
    def system(self) -> tuple[Stats, Link, Any]:
        """The statistics, the link and the channel."""
        classes, dims, real = (self.probe[name] for name in ("classes", "dims", "real"))
        width = sum(dims) // (1 if real else 2)
        by_class = self.array(classes, width, width)
        stats = Stats(
            self.array(width), self.array(width, width), self.array(classes, kind=float),
            self.array(classes, width), by_class, by_class, tuple(dims), real,
        )  # fmt: skip
        return stats, self.link, self.array(*self.probe["channel"])

    @property
    def received(self) -> Any:
        return self.array(self.probe["samples"], self.probe["slots"] * self.probe["rx"])


def _trace_channel(model: Function, examples: _Examples, caller: str) -> Trace:
    def draw(key: Array, link: Link) -> Array:
        channel = model(key, link)
        try:
            return jnp.asarray(channel)
        except (TypeError, ValueError):
            kind = type(channel).__name__
            raise InputError(f"{caller} must return an array, not {kind}.") from None

    return Trace(draw, examples.key, examples.link)


def _trace_precoder(precoder: Function, examples: _Examples, caller: str) -> Trace:
    start = {"init": examples.array(*examples.probe["init"])} if "init" in examples.probe else {}

    def solve(*arguments: Any, **start: Array) -> Any:
        return as_solution(precoder(*arguments, **start))

    return Trace(solve, examples.key, *examples.system, **start)


def _trace_receiver(receiver: Function, examples: _Examples, caller: str) -> Trace:
    sizes = examples.probe["samples"], examples.probe["classes"]

    def receive(*arguments: Any) -> Array:
        return scheme.checked_decoding(receiver(*arguments), *sizes, caller)

    precoder = examples.array(*examples.probe["precoder"])
    return Trace(receive, examples.received, precoder, *examples.system)


def _trace_design(design: Function, examples: _Examples, caller: str) -> Trace:
    def plan(*arguments: Any) -> PyTree:
        return scheme.packed_plan(design(*arguments), caller)

    return Trace(plan, examples.key, *examples.system)


def _trace_encode(encode: Function, examples: _Examples, caller: str) -> Trace:
    dims, link = tuple(examples.probe["dims"]), examples.link

    def signals(key: Array, packed: PyTree, features: Array) -> Array:
        plan = scheme.unpacked_plan(packed)
        return scheme.encode_all(encode, key, plan, features, dims, link, caller)

    features = examples.array(examples.probe["samples"], sum(dims), kind=float)
    return Trace(signals, examples.key, examples.plan, features)


def _trace_decode(decode: Function, examples: _Examples, caller: str) -> Trace:
    sizes = examples.probe["samples"], examples.probe["classes"]

    def receive(packed: PyTree, noise_rise_db: Array, received: Array, channel: Array) -> Array:
        plan = scheme.with_more_noise(scheme.unpacked_plan(packed), noise_rise_db)
        return scheme.checked_decoding(decode(plan, received, channel), *sizes, caller)

    rise_db, channel = examples.array(kind=float), examples.system[2]
    return Trace(receive, examples.plan, rise_db, examples.received, channel)


def _trace_metric(metric: Function, examples: _Examples, caller: str) -> Trace:
    samples, classes = examples.probe["samples"], examples.probe["classes"]

    def measure(scores: Array, labels: Array) -> Array:
        return scheme.checked_measurement(metric(scores, labels), samples, caller)

    scores = examples.array(samples, classes, kind=float)
    return Trace(measure, scores, examples.array(samples, kind=np.int32))


def _trace_impairment(function: Function, examples: _Examples, _: str) -> Trace:
    role, samples, link = examples.probe["part"], examples.probe["samples"], examples.link
    dims = tuple(examples.probe["dims"])
    values = examples.array(samples, sum(dims), kind=float)
    if role != "on_features":
        values = examples.array(
            samples, link.slots, sum(link.tx) if role == "on_signal" else link.rx
        )
    return Trace(own.on_all_devices(role, function, dims), examples.key, link, values)


_TRACERS = dict.fromkeys(own.ARGUMENTS, _trace_impairment) | {
    "channel": _trace_channel,
    "precoder": _trace_precoder,
    "receiver": _trace_receiver,
    "design": _trace_design,
    "encode": _trace_encode,
    "decode": _trace_decode,
    "metric": _trace_metric,
}
