"""Switches a user's module between training and inference, and tests that the switch worked.

Flax has no one way to do that: the mode may be a parameter of `__call__`, an attribute or a field,
under any name. The usual names are tried, and then the module's behaviour is tested, since a name
proves nothing.
"""

import dataclasses
import inspect
import re
from collections.abc import Iterable
from typing import Any

import jax
import numpy as np
from flax import linen, nnx
from flax.core import FrozenDict
from jaxtyping import Array, PyTree

from taskcomm_jax.runtime.callables import keywords_of

_ON_IN_TRAINING = re.compile(r"_?(is_?|in_)?train(ing)?(_mode|_phase|_flag)?", re.IGNORECASE)
_OFF_IN_TRAINING = re.compile(
    r"_?(is_?|in_)?(deterministic|eval|evaluation|inference|test|testing)(_mode)?"
    r"|use_running_(average|stats)",
    re.IGNORECASE,
)
# Checkpoints from before the behaviour was tested had only these parameters set, and no field.
_FIRST_NAMES = ("training", "train", "deterministic", "use_running_average")

# Rounding may differ with a sample's place in the batch, most of all in bfloat16. A change counts
# if it is this share of how the outputs vary between samples, and well above float32's rounding.
_LEAST_CHANGE, _ROUNDING = 3e-3, 1e-5


def _settings(names: Iterable[str], training: bool) -> dict[str, bool]:
    """The value in this mode of each name that is a mode's."""
    on = {name: training for name in names if _ON_IN_TRAINING.fullmatch(name)}
    return on | {name: not training for name in names if _OFF_IN_TRAINING.fullmatch(name)}


def mode_arguments(module: Any, training: bool, *, all_names: bool) -> dict[str, bool]:
    """The keywords that put a call of the module in this mode."""
    names = [
        name
        for name, parameter in keywords_of(module.__call__, 1).items()
        if name in _FIRST_NAMES or (all_names and _may_be_a_switch(parameter))
    ]
    return _settings(names, training)


def _may_be_a_switch(parameter: inspect.Parameter) -> bool:
    return isinstance(parameter.default, bool | None) or parameter.default is parameter.empty


def set_mode_attributes(module: nnx.Module, training: bool) -> None:
    """Switch the Boolean attributes of an NNX module and of all within it, in place."""
    for _, inner in nnx.iter_modules(module):
        flags = [name for name, value in vars(inner).items() if isinstance(value, bool)]
        for name, value in _settings(flags, training).items():
            setattr(inner, name, value)


def with_mode_fields(module: linen.Module, training: bool) -> linen.Module:
    """The module with its mode fields switched, and those of the modules in its fields."""
    # A module that is used twice shares its weights only as long as it stays one object.
    made: dict[int, linen.Module] = {}

    def switched(value: Any, in_sequence: bool = False) -> Any:
        if type(value) in (list, tuple):
            return type(value)(switched(item, in_sequence) for item in value)
        if isinstance(value, dict | FrozenDict):
            return type(value)({key: switched(item) for key, item in value.items()})
        if not isinstance(value, linen.Module):
            return value
        if id(value) not in made:
            names = {f.name for f in dataclasses.fields(value) if f.init} - {"parent", "name"}
            fields = {name: getattr(value, name) for name in names}
            # A field of None leaves the mode to the call, but a `Sequential` passes it none.
            called = () if in_sequence else keywords_of(value.__call__, 1)
            flags = [
                name
                for name, field in fields.items()
                if isinstance(field, bool) or (field is None and name not in called)
            ]
            inner = {n: switched(f, isinstance(value, linen.Sequential)) for n, f in fields.items()}
            inner.update(_settings(flags, training))
            made[id(value)] = value.clone(**inner)
        return made[id(value)]

    return switched(module)


def foreign_influence(backbone: nnx.Module, shape: tuple[int, ...], samples: int) -> str | None:
    """What else a sample's output depends on outside training, in words. None if nothing does."""
    graph, *states = nnx.split(backbone, nnx.RngState, ...)
    streams, rest = states
    generator = np.random.default_rng(0)

    def draw(low: int, high: int) -> np.ndarray:
        pixels = generator.integers(low, high, (samples, *shape), np.uint8)
        return pixels if len(shape) > 1 else (pixels / 64 - 2).astype(np.float32)

    def outputs(views: np.ndarray, streams: PyTree = streams) -> np.ndarray:
        return np.asarray(_inference(graph, streams, rest, views), float)

    views, half = draw(32, 192), samples // 2
    first = outputs(views)
    least = _LEAST_CHANGE * _size(first - first.mean(0)) + _ROUNDING * _size(first)
    if _size(outputs(views, jax.tree.map(lambda bits: bits + 1, streams)) - first) > least:
        return "on a random key"
    # The first half moves to the end of the batch, beside samples of another mean and range.
    moved = outputs(np.concatenate([draw(0, 256)[half:], views[:half]]))[-half:]
    return "on the other samples in its batch" if _size(moved - first[:half]) > least else None


def _size(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(values**2)))


@jax.jit(static_argnums=0)
def _inference(graph: nnx.GraphDef[Any], streams: PyTree, rest: PyTree, views: Array) -> Array:
    return nnx.merge(graph, streams, rest)(views)
