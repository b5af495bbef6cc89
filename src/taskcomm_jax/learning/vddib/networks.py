"""VDDIB's extractors, binary quantisers and classifiers, and its two losses.

After the extractors, all devices lie on one axis. Each still has weights of its own, and no layer
before the server mixes them.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from flax import nnx
from jaxtyping import Array, Float, Int, PRNGKeyArray

from taskcomm_jax.learning.backbones.layers import Backbone, batch_norm
from taskcomm_jax.learning.encoders import Head
from taskcomm_jax.learning.perceptron import Perceptron, cross_entropy
from taskcomm_jax.numerics.gaussian import gaussian

LATENT_DIM = 16
KL_WEIGHT = 1e-4
DEVICE_WEIGHT = 0.1
SERVER_WIDTH = 128
_QUANTISER_WIDTH = 64
_MEAN_LIMIT = 10.0

PerDevice = Float[Array, "batch devices size"]
Labels = Int[Array, " batch"]


class Latent(NamedTuple):
    """The devices' Gaussian features, z = μ + σε."""

    mean: PerDevice
    log_deviation: PerDevice

    def sample(self, key: PRNGKeyArray | None) -> PerDevice:
        """A draw of z, or μ without a key."""
        if key is None:
            return self.mean
        noise = gaussian(key, self.mean.shape, self.mean.dtype)
        return self.mean + jnp.exp(self.log_deviation) * noise

    def divergence(self) -> Float[Array, ""]:
        """The KL divergence from N(0, I) in nats, as a mean over samples and devices."""
        squares = self.mean**2 + jnp.exp(2 * self.log_deviation)
        return ((squares - 1) / 2 - self.log_deviation).sum(-1).mean()


class Extractors(nnx.Module):
    """Each device's map from its input to its `Latent`, and a classifier of that alone.

    The heads take vectors of these `sizes`: the inputs themselves, until `backbones` is given
    one for each device. A key means training mode.
    """

    def __init__(self, sizes: Sequence[int], classes: int, dropout: float, rngs: nnx.Rngs) -> None:
        self.backbones: nnx.List[Backbone] = nnx.List()
        self.heads = nnx.List(Head(size, 2 * LATENT_DIM, rngs, dropout=dropout) for size in sizes)
        self.classifiers = _dense_for_each(len(sizes), LATENT_DIM, classes, rngs)

    def __call__(self, inputs: Sequence[Array], key: PRNGKeyArray | None = None) -> Latent:
        if len(self.backbones):
            pairs = zip(self.backbones, inputs, strict=True)
            inputs = [backbone(view, training=key is not None) for backbone, view in pairs]
        keys = [None] * len(inputs) if key is None else jax.random.split(key, len(inputs))
        outputs = [head(x, k) for head, x, k in zip(self.heads, inputs, keys, strict=True)]
        mean, deviation = jnp.split(jnp.stack(outputs, axis=1), 2, axis=2)
        # Dividing first starts tanh in its linear range; it is still tanh of a linear map.
        return Latent(_MEAN_LIMIT * jnp.tanh(mean / _MEAN_LIMIT), jax.nn.log_sigmoid(deviation))


class Coders(nnx.Module):
    """Each device's quantiser and its classifier of its own bits, and the server's classifier."""

    def __init__(self, devices: int, bits: int, classes: int, rngs: nnx.Rngs) -> None:
        self.hidden = _dense_for_each(devices, LATENT_DIM, _QUANTISER_WIDTH, rngs)
        self.output = _dense_for_each(devices, _QUANTISER_WIDTH, bits, rngs)
        self.norm = batch_norm(devices * bits, rngs)
        self.classifiers = _dense_for_each(devices, bits, classes, rngs)
        self.server = Perceptron(devices * bits, SERVER_WIDTH, classes, rngs)

    def encode(self, latent: Latent, key: PRNGKeyArray | None = None) -> PerDevice:
        """Each device's bits, as ±1. A key means training mode."""
        values = self.output(nnx.relu(self.hidden(latent.sample(key))))
        # Centring starts every bit at an even split, so that none is stuck at one value.
        centred = self.norm(values.reshape(len(values), -1), use_running_average=key is None)
        return binarise(centred).reshape(values.shape)

    def decide(self, codes: PerDevice) -> Float[Array, "batch classes"]:
        """The server's logits, from the bits alone."""
        return self.server(codes.reshape(len(codes), -1))


def binarise(values: Array) -> Array:
    """Exactly ±1, with the gradient of tanh passed straight through."""
    soft = jnp.tanh(values)
    return jnp.where(values > 0, 1, -1).astype(soft.dtype) + (soft - jax.lax.stop_gradient(soft))


def extractor_loss(
    extractors: Extractors, inputs: Sequence[Array], labels: Labels, key: PRNGKeyArray
) -> Float[Array, ""]:
    """The mean over devices of CE + 1e-4·KL, each on its own view."""
    network_key, noise_key = jax.random.split(key)
    latent = extractors(inputs, network_key)
    logits = extractors.classifiers(latent.sample(noise_key))
    return _device_cross_entropy(logits, labels) + KL_WEIGHT * latent.divergence()


def coder_loss(
    coders: Coders, latent: Latent, labels: Labels, key: PRNGKeyArray | None
) -> Float[Array, ""]:
    """The server's CE, plus 0.1 times the mean of the devices' own."""
    codes = coders.encode(latent, key)
    device_loss = _device_cross_entropy(coders.classifiers(codes), labels)
    return cross_entropy(coders.decide(codes), labels) + DEVICE_WEIGHT * device_loss


def _device_cross_entropy(logits: PerDevice, labels: Labels) -> Float[Array, ""]:
    return jax.vmap(cross_entropy, in_axes=(1, None))(logits, labels).mean()


def _dense_for_each(devices: int, inputs: int, outputs: int, rngs: nnx.Rngs) -> nnx.Einsum:
    shapes = (devices, inputs, outputs), (devices, outputs)
    return nnx.Einsum("bki,kio->bko", *shapes, precision="highest", rngs=rngs)
