"""The devices' feature encoders: a backbone, a head, a normalisation and perhaps an adapter."""

import copy
import dataclasses
import functools
import itertools
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from jaxtyping import PRNGKeyArray

from taskcomm_jax.errors import InputError
from taskcomm_jax.learning.adapters import Adapters
from taskcomm_jax.learning.backbones import NONE, OWN, make_backbone
from taskcomm_jax.learning.backbones.layers import Images, Vectors, batch_norm, dense, initialised
from taskcomm_jax.learning.backbones.own import Maker, Own
from taskcomm_jax.learning.loop import map_batches
from taskcomm_jax.learning.scaling import Columns, Scaling, Standardiser
from taskcomm_jax.learning.vectors import array_split, as_matrix, checked_view
from taskcomm_jax.learning.views import Split, with_reader
from taskcomm_jax.numerics.compile import anew
from taskcomm_jax.runtime.callables import Trace

_HEAD_WIDTH = 256
_PIXELS_PER_BATCH = 2**19


@dataclasses.dataclass(frozen=True, kw_only=True)
class EncoderLayout:
    """All that decides the encoders' shapes and arithmetic, apart from their weights.

    `encoders.json` stores these fields by name.

    Attributes:
        backbone: a built-in backbone's name, `OWN` or `NONE`.
        view_shapes: the shape of each device's input.
        dims: each device's feature size D_k, after any adapter.
        image_shape: that of the whole image, where the views are strips of one.
        pretrained: whether the backbone has the form of its ImageNet network.
        shared: whether all devices use one backbone.
        joint_norm: whether the joined feature is normalised, rather than each device's own.
        linear_heads: whether the heads have no hidden layer.
        dropout: the share of a head's inputs that is dropped in training.
        means, deviations, limits, scaled_together: for vectors, the fields of their `Scaling`.
        adapter_inputs: the size that each adapter takes. It is empty if there are no adapters.
        classes: the number of classes, which only adapters need.
        view_names: those of the devices' views, if the data named them.
        all_modes: whether a user's backbone is switched to inference by every name, attribute and
            field that `backbones.modes` knows. A checkpoint without this keeps the four parameter
            names that it was trained with, so that it encodes as it did.
    """

    backbone: str
    view_shapes: tuple[tuple[int, ...], ...]
    dims: tuple[int, ...]
    image_shape: tuple[int, ...] | None = None
    pretrained: bool = False
    shared: bool = False
    joint_norm: bool = False
    linear_heads: bool = False
    dropout: float = 0.0
    means: Columns = dataclasses.field(default=(), repr=False)
    deviations: Columns = dataclasses.field(default=(), repr=False)
    adapter_inputs: tuple[int, ...] = ()
    classes: int = 0
    limits: Columns = dataclasses.field(default=(), repr=False)
    scaled_together: tuple[int, ...] = ()
    view_names: tuple[str, ...] = ()
    all_modes: bool = False


class Head(nnx.Module):
    """Standardised inputs, a hidden layer unless `linear`, then an affine map to `outputs`.

    A key puts it in training mode.
    """

    def __init__(
        self,
        inputs: int,
        outputs: int,
        rngs: nnx.Rngs,
        *,
        dropout: float = 0.0,
        linear: bool = False,
    ) -> None:
        self.input_norm = batch_norm(inputs, rngs, affine=False)
        if not linear:
            self.hidden = dense(inputs, _HEAD_WIDTH, rngs)
            self.norm = batch_norm(_HEAD_WIDTH, rngs)
        self.output = dense(inputs if linear else _HEAD_WIDTH, outputs, rngs)
        self.dropout, self.linear = dropout, linear

    def __call__(self, vectors: Vectors, key: PRNGKeyArray | None = None) -> Vectors:
        vectors = self.input_norm(vectors, use_running_average=key is None)
        if key is not None and self.dropout:
            kept = jax.random.bernoulli(key, 1 - self.dropout, vectors.shape)
            vectors = jnp.where(kept, vectors / (1 - self.dropout), 0)
        if not self.linear:
            vectors = nnx.relu(self.norm(self.hidden(vectors), use_running_average=key is None))
        return self.output(vectors)


class Encoders(nnx.Module):
    """Every device's encoder, as one Flax module. `train_encoders` and `load_encoders` make it.

    Calling it maps one batch for each device to real features (batch, sum(dims)), under `jit` if
    you like. `encode` does that for any number of samples. Without adapters they have unit norm.

    Args:
        layout: the networks' kinds and sizes.
        rngs: Flax's random streams, for the first weights.
        own_sizes: the output size of each backbone, if they are your own.
    """

    def __init__(
        self, layout: EncoderLayout, rngs: nnx.Rngs, own_sizes: Sequence[int] = ()
    ) -> None:
        self.layout = layout
        # A user's backbones draw their own weights, so `build` adds them.
        self.backbones = nnx.List(
            make_backbone(layout.backbone, shape, rngs, pretrained=layout.pretrained)
            for shape in (() if own_sizes else _backbone_shapes(layout))
        )
        sizes = own_sizes or [backbone.size for backbone in self.backbones]
        self.heads = nnx.List(
            Head(size, dim, rngs, dropout=layout.dropout, linear=layout.linear_heads)
            for size, dim in zip(itertools.cycle(sizes), layout.adapter_inputs or layout.dims)
        )
        if layout.adapter_inputs:
            self.adapters = Adapters(layout.adapter_inputs, layout.dims, layout.classes)

    def __call__(self, views: Sequence[Images], key: PRNGKeyArray | None = None) -> Vectors:
        """The features of a batch.

        Args:
            views: an array for each device: uint8 images (batch, height, width, channels), or
                vectors (batch, width) in the units of training.
            key: a `jax.random.key` puts the networks in training mode.

        Returns:
            Real features, (batch, sum(dims)), with the devices side by side.
        """
        if self.layout.means:
            views = standardiser(self.layout)(views)
        return project(self, embed(self, views, training=key is not None), key)

    def encode(self, views: Sequence[Any]) -> np.ndarray:
        """The features of any number of samples, worked out a batch at a time.

        Args:
            views: an array for each device: uint8 images (samples, height, width, channels), or
                vectors (samples, width) in the units of training. A row of NaN is a missing view.

        Returns:
            Real features, (samples, sum(dims)), with the devices side by side.
        """
        if self.layout.means:
            named = {f"views[{k}]": view for k, view in enumerate(views)}
            views = [checked_view(as_matrix(view, name), name) for name, view in named.items()]
        else:
            views = [np.asarray(view) for view in views]
        counts = {view.shape[:1] for view in views}
        if len(counts) != 1 or counts & {(), (0,)}:
            noun = "vectors" if self.layout.means else "images"
            raise InputError(f"Every device needs the same number of {noun}, and at least one.")
        return encode_split(self, array_split(np.zeros(views[0].shape[0], int), views))


def standardiser(layout: EncoderLayout) -> Standardiser:
    """The map from vectors in their own units to what the backbones take."""
    return Standardiser(Scaling(layout.means, layout.deviations, layout.limits))


def standardised(split: Split, layout: EncoderLayout) -> Split:
    """The split as the backbones take it: images as they are, and vectors standardised."""
    if not layout.means:
        return split
    standardise = standardiser(layout)
    return with_reader(split, lambda rows: standardise(split.read(rows)))


def embed(encoders: Encoders, views: Sequence[Images], *, training: bool = False) -> list[Vectors]:
    """Each device's backbone output, from images or from standardised vectors."""
    shapes = tuple(view.shape[1:] for view in views)
    if shapes != encoders.layout.view_shapes:
        raise InputError(
            f"The encoders take views of (height, width, channels) {encoders.layout.view_shapes}, "
            f"but these are {shapes}."
        )
    if not encoders.layout.means and any(view.dtype != np.uint8 for view in views):
        raise InputError("The encoders take uint8 pixels, from 0 to 255.")
    if encoders.layout.backbone == NONE:
        return list(views)
    if encoders.layout.shared and len(set(shapes)) == 1:
        # All views go through in one call, so that batch normalisation sees the same mixture of
        # views that its running averages describe.
        joined = encoders.backbones[0](jnp.concatenate(views), training=training)
        return jnp.split(joined, len(views))
    return [
        backbone(view, training=training)
        for backbone, view in zip(itertools.cycle(encoders.backbones), views)
    ]


def project(
    encoders: Encoders, vectors: Sequence[Vectors], key: PRNGKeyArray | None = None
) -> Vectors:
    """The joined features, from each device's backbone output."""
    if not encoders.layout.adapter_inputs:
        return _normalised(encoders, vectors, key)
    keys = [None, None] if key is None else jax.random.split(key)
    return encoders.adapters(_normalised(encoders, vectors, keys[0]), keys[1])


def _normalised(
    encoders: Encoders, vectors: Sequence[Vectors], key: PRNGKeyArray | None
) -> Vectors:
    """The heads' outputs, joined and with unit norm. Encoders without heads only join them."""
    if encoders.layout.backbone == NONE:
        return jnp.concatenate(vectors, axis=1)
    keys = [None] * len(vectors) if key is None else jax.random.split(key, len(vectors))
    parts = [head(x, k) for head, x, k in zip(encoders.heads, vectors, keys, strict=True)]
    if encoders.layout.joint_norm:
        return _unit_norm(jnp.concatenate(parts, axis=1))
    return jnp.concatenate([_unit_norm(part) for part in parts], axis=1) / len(parts) ** 0.5


def _unit_norm(vectors: Vectors) -> Vectors:
    return vectors * jax.lax.rsqrt(jnp.sum(vectors**2, axis=1, keepdims=True) + 1e-12)


def build(layout: EncoderLayout, seed: int, backbone: str | Maker | None = None) -> Encoders:
    """Encoders with random weights. A layout with a user's `backbone` needs that again."""
    own = []
    if layout.backbone == OWN:
        assert callable(backbone)
        rngs = nnx.Rngs(seed)
        own = [
            Own(backbone, shape, rngs, all_modes=layout.all_modes)
            for shape in _backbone_shapes(layout)
        ]
    encoders = initialised(lambda rngs: Encoders(layout, rngs, [one.size for one in own]), seed)
    encoders.backbones.extend(own)
    return encoders


def with_adapters(encoders: Encoders, adapters: Adapters) -> Encoders:
    """A copy of the encoders, whose features go on through these adapters."""
    joined = copy.deepcopy(encoders)
    joined.layout = dataclasses.replace(
        joined.layout,
        adapter_inputs=adapters.inputs,
        dims=adapters.outputs,
        classes=adapters.classes,
    )
    joined.adapters = adapters
    return joined


def _backbone_shapes(layout: EncoderLayout) -> tuple[tuple[int, ...], ...]:
    """The input shape of each distinct backbone."""
    return () if layout.backbone == NONE else layout.view_shapes[: 1 if layout.shared else None]


def inference_batch(layout: EncoderLayout) -> int:
    """A batch size whose activations take little memory. Pretrained networks enlarge images."""
    pixels = sum(math.prod(shape[:2]) for shape in layout.view_shapes)
    return int(np.clip(_PIXELS_PER_BATCH // pixels, 4, 8 if layout.pretrained else 128))


def _features(graph: nnx.GraphDef[Encoders], state: nnx.State, views: Sequence[Images]) -> Vectors:
    encoders = nnx.merge(graph, state)
    return project(encoders, embed(encoders, views))


_jitted_features = jax.jit(_features, static_argnums=0)
_call_traced = jax.jit(lambda function, *arguments: function(*arguments))


def encode_split(encoders: Encoders, split: Split) -> np.ndarray:
    """The features of every sample, streamed a batch at a time."""
    (graph, state), size = nnx.split(encoders), inference_batch(encoders.layout)
    split = standardised(split, encoders.layout)
    run = functools.partial(_jitted_features, graph, state)
    if encoders.layout.backbone == OWN:
        # A user's backbone may read values that have changed since the last call, so it is traced
        # again rather than looked up by its graph.
        with anew(object()):
            trace = Trace(functools.partial(_features, graph), state, split.batch([0] * size))
        run = functools.partial(_call_traced, trace.function, state)
    return map_batches(run, split.batch, np.arange(len(split)), size)
