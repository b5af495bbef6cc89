"""The two backbones that train from scratch in minutes on a CPU."""

import math

import jax.numpy as jnp
from flax import nnx

from taskcomm_jax.learning.backbones.layers import (
    Backbone,
    ConvNorm,
    Images,
    Vectors,
    batch_norm,
    centred,
    dense,
    halve,
    patches,
)

_STEM_SIDE = 4
_STEM_CHANNELS = 32
_LAST_MAP_SIDE = 4


class Mlp(Backbone):
    """One hidden layer on pixels or vectors. With a head on top, a three-layer perceptron."""

    def __init__(self, shape: tuple[int, ...], rngs: nnx.Rngs) -> None:
        self.size = 256
        self.hidden = dense(math.prod(shape), self.size, rngs)
        self.norm = batch_norm(self.size, rngs)

    def __call__(self, images: Images, *, training: bool = False) -> Vectors:
        inputs = images if images.ndim == 2 else centred(images).reshape(len(images), -1)
        hidden = self.hidden(inputs)
        return nnx.relu(self.norm(hidden, use_running_average=not training))


class Cnn(Backbone):
    """A strided stem, then stages of convolutions and pooling until the map is 4 × 4 or less."""

    def __init__(self, shape: tuple[int, ...], rngs: nnx.Rngs) -> None:
        height, width, colours = shape
        self.stem = dense(_STEM_SIDE**2 * colours, _STEM_CHANNELS, rngs)
        self.stem_norm = batch_norm(_STEM_CHANNELS, rngs)
        stages = [nnx.List([ConvNorm(_STEM_CHANNELS, _STEM_CHANNELS, rngs)])]
        channels, stride = _STEM_CHANNELS, 4
        while max(height, width) > _LAST_MAP_SIDE * stride:
            wider = min(2 * channels, 128)
            stages.append(nnx.List([ConvNorm(channels, wider, rngs), ConvNorm(wider, wider, rngs)]))
            channels, stride = wider, 2 * stride
        self.stages = nnx.List(stages)
        self.size = math.ceil(height / stride) * math.ceil(width / stride) * channels

    def __call__(self, images: Images, *, training: bool = False) -> Vectors:
        # With so few input channels, a CPU is far faster at this product than at a convolution.
        padded = jnp.pad(centred(images), ((0, 0), (1, 2), (1, 2), (0, 0)), mode="edge")
        maps = self.stem(patches(padded, _STEM_SIDE, stride=2))
        maps = nnx.relu(self.stem_norm(maps, use_running_average=not training))
        for stage in self.stages:
            for layer in stage:
                maps = nnx.relu(layer(maps, training))
            maps = halve(maps)
        return maps.reshape(len(maps), -1)
