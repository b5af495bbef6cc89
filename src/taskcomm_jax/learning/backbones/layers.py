"""The layers that the backbones share. Maps are (batch, height, width, channels) throughout."""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from jaxtyping import Array, Float, UInt8

Images = UInt8[Array, "batch height width channels"]
Maps = Float[Array, "batch height width channels"]
Vectors = Float[Array, "batch size"]
Network = TypeVar("Network", bound=nnx.Module)

IMAGENET_MEAN = (0.485, 0.456, 0.406)
IMAGENET_STD = (0.229, 0.224, 0.225)
# Pretrained filters expect objects of about this many pixels across, or more.
PRETRAINED_SIDE = 128


class Backbone(nnx.Module):
    """Turns one device's uint8 images, or standardised vectors, into vectors of `size` entries.

    With `training`, batch normalisation uses the batch's statistics and updates its own.
    """

    size: int

    def __call__(self, images: Images, *, training: bool = False) -> Vectors:
        raise NotImplementedError


def initialised(make: Callable[[nnx.Rngs], Network], seed: int) -> Network:
    """The network that `make` describes, of the layers below, with its weights drawn on the host.

    Flax would compile a sampler for every shape, which takes ten seconds for a ResNet.
    """
    generator = np.random.default_rng(seed)

    def draw(path: tuple[Any, ...], leaf: jax.ShapeDtypeStruct) -> Array:
        name = path[-2].key
        if name != "kernel":
            fill = 1 if name in ("scale", "var") else 0
            return jax.device_put(np.full(leaf.shape, fill, np.float32))
        # Convolutions get He's variance, and dense layers LeCun's.
        variance = (2 if leaf.ndim == 4 else 1) / math.prod(leaf.shape[:-1])
        return jax.device_put(variance**0.5 * generator.standard_normal(leaf.shape, np.float32))

    graph, shapes = nnx.split(nnx.eval_shape(lambda: make(nnx.Rngs(0))))
    return nnx.merge(graph, jax.tree.map_with_path(draw, shapes))


def dense(inputs: int, outputs: int, rngs: nnx.Rngs) -> nnx.Linear:
    """An affine layer in full precision on every platform."""
    return nnx.Linear(inputs, outputs, precision="highest", rngs=rngs)


def batch_norm(channels: int, rngs: nnx.Rngs, *, affine: bool = True) -> nnx.BatchNorm:
    """Batch normalisation with PyTorch's constants, whose averages settle in a short run."""
    return nnx.BatchNorm(
        channels, momentum=0.9, epsilon=1e-5, use_scale=affine, use_bias=affine, rngs=rngs
    )


class ConvNorm(nnx.Module):
    """A square convolution, padded as in PyTorch, then batch normalisation.

    With `pretrained`, the normalisation keeps its stored statistics even in training.
    """

    def __init__(
        self,
        inputs: int,
        outputs: int,
        rngs: nnx.Rngs,
        *,
        side: int = 3,
        stride: int = 1,
        pretrained: bool = False,
    ) -> None:
        self.conv = nnx.Conv(
            inputs,
            outputs,
            (side, side),
            stride,
            padding=side // 2,
            use_bias=False,
            precision="highest",
            kernel_init=nnx.initializers.variance_scaling(2.0, "fan_in", "normal"),
            rngs=rngs,
        )
        self.norm = batch_norm(outputs, rngs)
        self.stride = stride
        self.pretrained = pretrained

    def __call__(self, maps: Maps, training: bool) -> Maps:
        side, _, _, outputs = self.conv.kernel.shape
        if min(maps.shape[1:3]) >= side:
            maps = self.conv(maps)
        else:  # On a map narrower than the kernel, XLA's CPU convolution is 50 times as slow.
            margin = (side // 2, side // 2)
            windows = patches(jnp.pad(maps, ((0, 0), margin, margin, (0, 0))), side, self.stride)
            kernel = self.conv.kernel[...].reshape(-1, outputs)
            maps = jnp.matmul(windows, kernel, precision="highest")
        return self.norm(maps, use_running_average=self.pretrained or not training)


def patches(maps: Maps, side: int, stride: int) -> Maps:
    """Every `stride`-th square window of the maps, flattened into channels."""
    batch, height, width, channels = maps.shape
    shifted = [
        jax.lax.slice(
            maps,
            (0, row, column, 0),
            (batch, height - side + 1 + row, width - side + 1 + column, channels),
            (1, stride, stride, 1),
        )
        for row in range(side)
        for column in range(side)
    ]
    return jnp.concatenate(shifted, axis=-1)


def halve(maps: Maps, *, keep_edge: bool = True) -> Maps:
    """2 × 2 max pooling. An odd last row or column is kept, or dropped as PyTorch does.

    A side of one pixel always stays. On a CPU the gradient of this reshaped form is several
    times as fast as that of a window reduction.
    """
    batch, height, width, channels = maps.shape
    rows, columns = (max(1, (side + keep_edge) // 2) for side in (height, width))
    # A negative margin crops the odd row or column.
    margins = [(0, 0, 0), (0, 2 * rows - height, 0), (0, 2 * columns - width, 0), (0, 0, 0)]
    maps = jax.lax.pad(maps, jnp.array(-jnp.inf, maps.dtype), margins)
    return maps.reshape(batch, rows, 2, columns, 2, channels).max(axis=(2, 4))


def centred(images: Images) -> Maps:
    """Pixels from -1 to 1."""
    return images.astype(jnp.float32) / 127.5 - 1


def imagenet_input(images: Images) -> Maps:
    """Grey or RGB images as ImageNet networks expect them: RGB, standardised and not tiny."""
    mean, std = (
        jnp.array(values, jnp.float32).reshape(1, 1, 1, 3)
        for values in (IMAGENET_MEAN, IMAGENET_STD)
    )
    maps = (images.astype(jnp.float32) / 255 - mean) / std
    batch, height, width, _ = maps.shape
    factor = PRETRAINED_SIDE / max(height, width)
    if factor <= 1:
        return maps
    shape = (batch, round(factor * height), round(factor * width), 3)
    return jax.image.resize(maps, shape, "cubic", precision=jax.lax.Precision.HIGHEST)
