"""The two networks that are trained through the link: adapters alone, and whole encoders."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from jaxtyping import Array, PRNGKeyArray, PyTree

from taskcomm_jax.data.features import Features
from taskcomm_jax.learning.adapters import Adapters
from taskcomm_jax.learning.backbones import NONE
from taskcomm_jax.learning.encoders import EncoderLayout, Encoders, standardiser
from taskcomm_jax.learning.loop import map_batches
from taskcomm_jax.learning.phases import HEAD_WEIGHTS, infer, labelled_reader
from taskcomm_jax.learning.scaling import column_moments
from taskcomm_jax.learning.through_link import Network
from taskcomm_jax.learning.training import EncoderInputs
from taskcomm_jax.learning.vectors import array_split
from taskcomm_jax.numerics.compile import jit

_BATCH = 1024
_LEAST_GAIN = 1e-6
# With this many samples, half of a fine-tuning is undone. It too was chosen on validation samples.
_SAMPLES_TO_KEEP_HALF = 1000


def bare_encoders(data: Features, rows: np.ndarray) -> Encoders:
    """Encoders that only standardise these features, by the moments of some training rows."""
    views = by_device(data.train_features[rows], data.dims)
    scaling = column_moments(array_split(data.train_labels[rows], views))
    shapes = tuple((size,) for size in data.dims)
    layout = EncoderLayout(backbone=NONE, view_shapes=shapes, dims=data.dims, **scaling._asdict())
    return Encoders(layout, nnx.Rngs(0))


def standard_features(bare: Encoders, features: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The features as adapters get them, and the gains that restore their relative units."""
    layout = bare.layout
    views = standardiser(layout)(by_device(features, layout.dims))
    deviations = np.concatenate(layout.deviations)
    return np.hstack(views), np.maximum(deviations / deviations.max(), _LEAST_GAIN)


def encoded_features(encoders: Encoders, data: Features) -> Features:
    """Both splits of some features, through the adapters that `adapt` made for their kind."""
    train, test = (
        encoders.encode(by_device(part, data.dims))
        for part in (data.train_features, data.test_features)
    )
    return dataclasses.replace(
        data, train_features=train, test_features=test, dims=encoders.layout.dims
    )


def by_device(features: np.ndarray, dims: tuple[int, ...]) -> list[np.ndarray]:
    """Each device's columns."""
    return np.split(features, np.cumsum(dims)[:-1], axis=1)


def adapters_alone(
    adapters: Adapters, inputs: np.ndarray, labels: np.ndarray, jitter: float, blended: float
) -> Network:
    """Adapters on fixed features, which are perturbed in training as `Adapters` says."""
    inputs, labels = inputs.astype(np.float32), labels.astype(np.int32)
    adapters.jitter, adapters.blended = jitter, blended

    def encode(adapters: Adapters, rows: np.ndarray) -> np.ndarray:
        graph, state = nnx.split(adapters)
        apply = functools.partial(_adapted, graph, jax.device_get(state))
        return map_batches(apply, inputs.__getitem__, rows, _BATCH)

    return Network(
        adapters,
        adapters.outputs,
        lambda rows: (inputs[rows], labels[rows]),
        _adapter_forward,
        encode,
    )


def _adapter_forward(adapters: Adapters, batch: PyTree, key: PRNGKeyArray) -> tuple[Array, Array]:
    return adapters(batch[0], key), batch[1]


@functools.partial(jit, static_argnums=0)
def _adapted(graph: nnx.GraphDef[Adapters], state: PyTree, inputs: Array) -> Array:
    return nnx.merge(graph, state)(inputs)


def whole(encoders: Encoders, inputs: EncoderInputs) -> Network:
    """Encoders with their adapters, on the inputs of their first training, with no perturbation."""
    encoders.adapters.jitter = encoders.adapters.blended = 0.0

    def encode(encoders: Encoders, rows: np.ndarray) -> np.ndarray:
        return infer(inputs.forward, encoders, inputs.train.subset(rows), frozen=inputs.frozen)[0]

    trainable = HEAD_WEIGHTS if inputs.frozen else nnx.Param
    read = labelled_reader(inputs.train)
    return Network(encoders, encoders.layout.dims, read, inputs.forward, encode, trainable)


def draw_back(tuned: nnx.Module, start: nnx.Module, samples: int) -> None:
    """Move fine-tuned weights, in place, part of the way back to their start.

    On few samples, a network between the two does better at high power than either end.
    """
    share = _SAMPLES_TO_KEEP_HALF / (_SAMPLES_TO_KEEP_HALF + samples)
    # Running averages go with the weights. Only the random streams hold no real numbers.
    now, first = (nnx.state(model, _holds_reals) for model in (tuned, start))
    # Unlike `optax.incremental_update`, this form leaves a frozen weight exactly as it was.
    nnx.update(tuned, jax.tree.map(lambda x, y: x + share * (y - x), now, jax.device_get(first)))


def _holds_reals(_: Any, variable: Any) -> bool:
    return isinstance(variable, nnx.Variable) and jnp.issubdtype(variable.dtype, jnp.floating)
