"""Adapters: a small network on each device, between its features and its precoder.

An adapter standardises its inputs, clips them at six deviations, and adds the three terms of
`Adapter`. The linear term starts at the identity and the other two at zero. Weight decay draws the
network back to that start, the more so with few samples.

The defaults of its training were chosen on held-out training samples of ModelNet10, the digits,
Fashion-MNIST, CIFAR-10, Scene-15 and the wearables.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from jaxtyping import Array, PRNGKeyArray

from taskcomm_jax.data.features import spans
from taskcomm_jax.learning.backbones.layers import Vectors
from taskcomm_jax.learning.perturbation import blend
from taskcomm_jax.numerics.compile import full_precision
from taskcomm_jax.system.noise import white_noise

_WIDTH = 64
# An output that starts with no variance gets no power, and so would never get a gradient.
_IDLE_OUTPUT_SIZE = 0.1
# The between-class scatter has a rank below the number of classes. This much of the total scatter
# is added to it, to order the remaining directions by their variance.
_TOTAL_SCATTER_WEIGHT = 0.1
# If a nearest-mean classifier on one device is this accurate, the device's class guess starts out
# uninformative. A guess would add little at low power, and at high power it would discard the
# uncertainty that the server needs.
_SEPARABLE_ACCURACY = 0.95


class _Anchored(nnx.Module):
    """A matrix that weight decay draws back to where it started."""

    def __init__(self, zeros: np.ndarray) -> None:
        self.start, self.change = nnx.Variable(zeros), nnx.Param(zeros)

    def __call__(self) -> Array:
        return jnp.add(self.start[...], self.change[...])


class Adapter(nnx.Module):
    """Standardised inputs x give xA + hB + softmax([x, h]C)·E, with h a hidden GELU layer.

    The last term is the device's own guess of the class, sent as a mean of learned codewords.
    """

    def __init__(self, inputs: int, outputs: int, classes: int) -> None:
        def zeros(*shape: int) -> np.ndarray:
            return np.zeros(shape, np.float32)

        self.centre, self.scale = nnx.Variable(zeros(inputs)), nnx.Variable(zeros(inputs))
        self.hidden, self.bias = nnx.Param(zeros(inputs, _WIDTH)), nnx.Param(zeros(_WIDTH))
        self.votes = _Anchored(zeros(inputs + _WIDTH, classes))
        self.output = _Anchored(zeros(inputs + _WIDTH + classes, outputs))

    @full_precision
    def __call__(self, vectors: Vectors, noise: Vectors) -> Vectors:
        standard = (vectors - self.centre[None]) * self.scale[None] + noise
        hidden = jax.nn.gelu(standard @ self.hidden[...] + self.bias[None])
        both = jnp.concatenate([standard, hidden], axis=1)
        guess = jax.nn.softmax(both @ self.votes())
        return jnp.concatenate([both, guess], axis=1) @ self.output()


class Adapters(nnx.Module):
    """Every device's adapter.

    A key perturbs the inputs, for training: noise of deviation `jitter` is added to the
    standardised ones, and `blended` is the share of each device's samples that `blend` changes.
    """

    jitter = blended = 0.0

    def __init__(self, inputs: Sequence[int], outputs: Sequence[int], classes: int) -> None:
        self.inputs, self.outputs, self.classes = tuple(inputs), tuple(outputs), classes
        self.devices = nnx.List(
            Adapter(*sizes, classes) for sizes in zip(inputs, outputs, strict=True)
        )

    def __call__(self, features: Vectors, key: PRNGKeyArray | None = None) -> Vectors:
        noise = jnp.zeros_like(features)
        if key is not None:
            noise = self.jitter * white_noise(key, features.shape, features.dtype)
            if self.blended:
                features = blend(jax.random.fold_in(key, 1), features, self.inputs, self.blended)
        pairs = zip(self.devices, spans(self.inputs), strict=True)
        parts = [adapter(features[:, span], noise[:, span]) for adapter, span in pairs]
        return jnp.concatenate(parts, axis=1)


def first_adapters(
    features: np.ndarray,
    labels: np.ndarray,
    inputs: Sequence[int],
    outputs: Sequence[int],
    seed: int,
) -> Adapters:
    """Untrained adapters for these training samples, in which every class has a member.

    Each starts as a linear map of its standardised inputs: the identity or, if it has fewer outputs
    than inputs, a projection. Outputs that this leaves idle get a small random mix of hidden units.
    """
    adapters = Adapters(inputs, outputs, int(labels.max()) + 1)
    generator, counts = np.random.default_rng(seed), np.bincount(labels)[:, None]
    for adapter, span, size in zip(adapters.devices, spans(inputs), outputs, strict=True):
        centre, scale = _moments(features[:, span])
        standard = (features[:, span] - centre) * scale
        means = np.stack([np.bincount(labels, column) for column in standard.T], 1) / counts
        linear = np.eye(len(scale), size)
        if size < len(scale):  # The directions in which the classes lie furthest apart.
            scatter = means.T @ (counts * means) + _TOTAL_SCATTER_WEIGHT * standard.T @ standard
            linear = np.linalg.eigh(scatter)[1][:, ::-1][:, :size]
            # An eigenvector has no fixed sign, so its largest entry is made positive.
            linear *= np.sign(linear[abs(linear).argmax(0), np.arange(size)])
        idle = (standard @ linear).std(0) < _IDLE_OUTPUT_SIZE
        mixing = generator.standard_normal((_WIDTH, size)) * idle * _IDLE_OUTPUT_SIZE / _WIDTH**0.5
        nearest = (standard @ means.T - (means**2).sum(1) / 2).argmax(1)
        separable = np.mean(nearest == labels) >= _SEPARABLE_ACCURACY
        vote_weight = 0.0 if separable else 1.0
        _assign(
            adapter,
            centre=centre,
            scale=scale,
            hidden=generator.standard_normal((len(scale), _WIDTH)) / len(scale) ** 0.5,
            votes=np.pad(vote_weight * means.T, [(0, _WIDTH), (0, 0)]),
            output=np.vstack([linear, mixing, np.zeros((len(means), size))]),
        )
    return adapters


def idle_adapters(inputs: Sequence[int], classes: int, gains: np.ndarray) -> Adapters:
    """Adapters that only multiply each column by its gain."""
    adapters = Adapters(inputs, inputs, classes)
    for adapter, span, size in zip(adapters.devices, spans(inputs), inputs, strict=True):
        _assign(adapter, scale=gains[span], output=np.eye(size + _WIDTH + classes, size))
    return adapters


def _moments(features: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each column's mean, and 1 over its deviation. That is 0 if float32 cannot see it vary."""
    centre, spread = features.mean(0, float), features.std(0, float)
    varies = spread > 4 * np.finfo(np.float32).eps * abs(centre)
    return centre, varies / np.where(varies, spread, 1)


def _assign(adapter: Adapter, **arrays: np.ndarray) -> None:
    for name, array in arrays.items():
        part = getattr(adapter, name)
        (part.start if isinstance(part, _Anchored) else part).set_value(array.astype(np.float32))
