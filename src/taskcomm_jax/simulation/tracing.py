"""Precoders, receivers and channel models, made into arguments of a sweep's programs.

Ours go by name. A user's is traced once for each set of sizes, and known by what it traced to. That
set of sizes, a probe, is stored with the digest, so that a later run can ask the same.
"""

import contextlib
import functools
import json
import warnings
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from taskcomm_jax.errors import InputError
from taskcomm_jax.numerics.compile import anew
from taskcomm_jax.runtime.callables import Trace, by_name
from taskcomm_jax.runtime.declarations import declaration_of
from taskcomm_jax.simulation.keys import Stream, draw_key
from taskcomm_jax.simulation.pipeline import as_solution
from taskcomm_jax.simulation.setups import Setup
from taskcomm_jax.system.link import Link
from taskcomm_jax.system.stats import Stats

Function = Callable[..., Any]
Probe = dict[str, Any]

OPAQUE = "calls Python: "
_WORDS = {"channel": "channel model", "precoder": "precoder", "receiver": "receiver"}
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


def probe_of(part: str, keywords: Mapping[str, Any], link: Link, **sizes: Any) -> Probe:
    """All that the trace of a "channel", a "precoder" or a "receiver" depends on.

    The last two need the `sizes` dims, classes and channel. A receiver also needs precoder and
    samples, and a precoder with a start needs init.
    """
    shape = {"tx": link.tx, "rx": link.rx, "slots": link.slots, "real": bool(link.real)}
    x64 = jax.config.values["jax_enable_x64"]
    return {"part": part, "keywords": dict(keywords), "x64": x64} | shape | sizes


class Tracer:
    """Users' functions as they are during one call of `sweep` or `design`."""

    def __init__(self) -> None:
        self._occasion = object()
        self._traces: dict[tuple[int, str], tuple[Function, Trace]] = {}
        self._judged: set[int] = set()

    def argument(self, function: Function, probe: Probe) -> Partial:
        """The function with the probe's keywords, as a pytree."""
        if probe["part"] != "channel" and declaration_of(function):
            return by_name(functools.partial(function, **probe["keywords"]))
        return self.trace(function, probe).function

    def identity(
        self, function: Function, probe: Probe, values: Mapping[str, Any]
    ) -> dict[str, str]:
        """Entries that are equal, where both have them, for the same function alone.

        `values` are those of all its plain keywords. One that is not asked for is part of it.
        """
        part = probe["part"]
        if declared := declaration_of(function):
            return {part: declared.name}
        trace, asked = self.trace(function, probe), probe["keywords"]
        bound = {f"{part}'s {k}": str(value) for k, value in values.items() if k not in asked}
        text = _text(probe | {"keywords": {**values, **asked}})
        return {part: "own", text: OPAQUE * trace.calls_back + trace.identity} | bound

    def asked_again(self, setup: Setup, texts: Iterable[str]) -> dict[str, str]:
        """The digests of a setup's functions on the probes of an earlier run."""
        found: dict[str, str] = {}
        setup = setup.but(keywords={})
        for text in texts:
            probe: Probe = json.loads(text) if text.startswith("{") else {"part": ""}
            if (part := probe["part"]) in setup.functions:
                values = setup.values_for(part)
                probe["keywords"] = {
                    k: v for k, v in probe["keywords"].items() if values.get(k) != v
                }
                found[text] = "fails on these sizes"
                with contextlib.suppress(Exception):
                    trace = self.trace(setup.functions[part], probe)
                    found[text] = OPAQUE * trace.calls_back + trace.identity
        return found

    def anew(self, function: Function) -> contextlib.AbstractContextManager[Any]:
        """A context in which a user's function meets nothing that JAX kept from an earlier call."""
        return anew(None if declaration_of(function) else self._occasion)

    def trace(self, function: Function, probe: Probe) -> Trace:
        """What the function computes on arguments of these sizes."""
        # The function is kept beside its trace, so that no other can come by its id.
        if (key := (id(function), _text(probe))) not in self._traces:
            self._traces[key] = function, self._traced(function, probe)
            if not declaration_of(function.func if isinstance(function, Partial) else function):
                self._judge(function, probe, self._traces[key][1])
        return self._traces[key][1]

    def _traced(self, function: Function, probe: Probe) -> Trace:
        with self.anew(function):
            if declaration_of(function) and not isinstance(function, functools.partial):
                return _lasting_trace(function, _text(probe))
            try:
                return _trace(function, probe)
            except tuple(_CURES) as error:
                cure = next(text for kind, text in _CURES.items() if isinstance(error, kind))
                name = _called(function, probe)
                raise InputError(f"{name} is compiled by JAX, so it {cure}.") from error

    def _judge(self, function: Function, probe: Probe, trace: Trace) -> None:
        """Warn of randomness that does not come from the key, and so is drawn only once."""
        if id(function) in self._judged:
            return
        self._judged.add(id(function))
        name = _called(function, probe)
        if probe["part"] == "channel" and not trace.reads(0):
            problem = "ignores its key, so every draw has the same channel"
        elif self._traced(function, probe).identity != trace.identity:
            problem = "changes from one call to the next, yet all draws get the values of one call"
        else:
            return
        warnings.warn(f"{name} {problem}: draw with jax.random, not np.random.", stacklevel=2)


def _called(function: Function, probe: Probe) -> str:
    inner = getattr(function, "func", function)
    return f"The {_WORDS[probe['part']]} {getattr(inner, '__name__', type(inner).__name__)!r}"


def _trace(function: Function, probe: Probe) -> Trace:
    keywords = {n: tuple(v) if isinstance(v, list) else v for n, v in probe["keywords"].items()}
    tidy = as_solution if probe["part"] == "precoder" else _as_array
    with jax.enable_x64(probe["x64"]):
        examples, named = _examples(probe)
        return Trace(lambda *a, **k: tidy(function(*a, **k, **keywords)), *examples, **named)


@functools.lru_cache(maxsize=64)
def _lasting_trace(function: Function, probe: str) -> Trace:
    """One of ours reads only its arguments, so its trace serves later sweeps too."""
    return _trace(function, json.loads(probe))


def _as_array(found: Any) -> jax.Array:
    try:
        return jnp.asarray(found)
    except (TypeError, ValueError):
        kind = type(found).__name__
        raise InputError(
            f"A channel model or a receiver must return an array, not {kind}."
        ) from None


def _text(probe: Probe) -> str:
    return json.dumps(probe, sort_keys=True)


def _examples(probe: Probe) -> tuple[tuple[Any, ...], dict[str, Any]]:
    """Arguments of the probe's sizes, with no values."""
    tx, rx, slots, real = (probe[name] for name in ("tx", "rx", "slots", "real"))
    link = Link(tuple(tx), rx, slots, power_dbm=np.zeros(len(tx)), real=real)
    key = jax.eval_shape(_first_key)
    if probe["part"] == "channel":
        return (key, link), {}

    def shaped(*shape: int, kind: type = float if real else complex) -> Any:
        return jax.ShapeDtypeStruct(shape, jax.dtypes.canonicalize_dtype(kind))

    classes, width = probe["classes"], sum(probe["dims"]) // (1 if real else 2)
    matrices = shaped(classes, width, width)
    stats = Stats(
        shaped(width), shaped(width, width), shaped(classes, kind=float), shaped(classes, width),
        matrices, matrices, tuple(probe["dims"]), real,
    )  # fmt: skip
    system = stats, link, shaped(*probe["channel"])
    if probe["part"] == "precoder":
        return (key, *system), {"init": shaped(*probe["init"])} if "init" in probe else {}
    return (shaped(probe["samples"], slots * rx), shaped(*probe["precoder"]), *system), {}


def _first_key() -> jax.Array:
    return draw_key(np.uint32(0), Stream.CHANNEL, 0)
