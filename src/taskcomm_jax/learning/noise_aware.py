"""The noise-aware classifier of `lmmse-nac`: an MLP on features that LMMSE has recovered."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from jax.tree_util import Partial
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from taskcomm_jax.channels.shared import ChannelModel
from taskcomm_jax.data.features import Features
from taskcomm_jax.learning.loop import Schedule, fit
from taskcomm_jax.learning.perceptron import Perceptron, cross_entropy
from taskcomm_jax.numerics.compile import jit
from taskcomm_jax.numerics.gaussian import gaussian
from taskcomm_jax.numerics.linalg import safe_rsqrt
from taskcomm_jax.precoders.lmmse import lmmse
from taskcomm_jax.precoders.machinery.checked import solve_checked
from taskcomm_jax.receivers import lmmse_detector
from taskcomm_jax.runtime.declarations import declare
from taskcomm_jax.system.link import Link
from taskcomm_jax.system.realform import DEFAULT_LOADING, check_loading
from taskcomm_jax.system.stats import Stats
from taskcomm_jax.system.transmission import ideal_transmit

_DRAWS = 256
_SAMPLES_PER_DRAW = 512
_WIDTH = 128
_SCHEDULE = Schedule(epochs=2, batch_size=256, learning_rate=5e-3)


class _Classifier(NamedTuple):
    """The network, and the standardisation of each column of its input."""

    network: Perceptron
    centre: Float[Array, "1 dim"]
    scales: Float[Array, "1 dim"]


@declare(revision=3)
def fit_noise_aware(
    key: PRNGKeyArray,
    data: Features,
    stats: Stats,
    link: Link,
    channel_model: ChannelModel,
    *,
    loading: float = DEFAULT_LOADING,
) -> Partial:
    """Train a receiver for this link's power and slots: the LMMSE detector, then an MLP.

    Training features go through the LMMSE precoder, fresh channel draws and noise, and the
    detector. Each column is first jittered by `loading` times its variance, as the MAP classifier
    loads its covariances, because test features scatter more. The test split is never read.

    Returns:
        `receiver(received, precoder, stats, link, channel)`, which gives the logits of each row.
        Another power or seed compiles nothing.
    """
    check_loading(loading)
    channel_key, network_key = jax.random.split(key)
    model = channel_model if isinstance(channel_model, Partial) else Partial(channel_model)
    features = np.asarray(data.train_features, float)
    jitter = loading**0.5 * features.std(0, keepdims=True)
    samples = features, np.asarray(data.train_labels, np.int32), jitter
    recovered = _recover(channel_key, samples, stats, link, model)
    classifier, *examples = _untrained(network_key, *recovered, data.classes)
    inputs, labels = jax.device_get(examples)
    fit(
        classifier.network, Partial(_loss), lambda rows: (inputs[rows], labels[rows]),
        np.arange(len(labels)), _SCHEDULE, seed=int(jax.random.bits(key)) // 2,
    )  # fmt: skip
    return Partial(_receive, classifier)


def _receive(
    classifier: _Classifier,
    received: Array,
    precoder: Array,
    stats: Stats,
    link: Link,
    channel: Array,
) -> Float[Array, "samples classes"]:
    recovered = lmmse_detector(received, precoder, stats, link, channel)
    return classifier.network((recovered - classifier.centre) * classifier.scales)


@jit
def _recover(
    key: PRNGKeyArray, samples: PyTree, stats: Stats, link: Link, channel_model: Partial
) -> tuple[Float[Array, "draws samples dim"], Int[Array, "draws samples"], Array]:
    """What the detector makes of random training features, their labels, and the sound draws."""
    features, labels, jitter = samples

    def one_draw(key: PRNGKeyArray) -> PyTree:
        keys = jax.random.split(key, 5)
        channel = channel_model(keys[0], link)
        solution = solve_checked(lmmse, keys[1], stats, link, channel)
        rows = jax.random.randint(keys[2], (_SAMPLES_PER_DRAW,), 0, len(labels))
        sent = features[rows] + jitter * gaussian(keys[3], features[rows].shape, features.dtype)
        received = ideal_transmit(keys[4], sent, solution.precoder, stats, link, channel)
        recovered = lmmse_detector(received, solution.precoder, stats, link, channel)
        return recovered, labels[rows], ~solution.failed & jnp.isfinite(recovered).all()

    return jax.vmap(one_draw)(jax.random.split(key, _DRAWS))


@functools.partial(jit, static_argnames="classes")
def _untrained(
    key: PRNGKeyArray, recovered: Array, labels: Array, sound: Array, classes: int
) -> tuple[_Classifier, Float[Array, "samples dim"], Int[Array, " samples"]]:
    """A new classifier, with its standardised training inputs and their labels."""
    # Sound draws stand in for failed ones.
    draws = jnp.flatnonzero(sound, size=_DRAWS)[jnp.arange(_DRAWS) % jnp.maximum(sound.sum(), 1)]
    inputs, labels = recovered[draws].reshape(labels.size, -1), labels[draws].ravel()
    # Measured from one row, an offset costs the mean no digits and a constant has no spread.
    centre = inputs[:1] + (inputs - inputs[:1]).mean(0, keepdims=True)
    scales = safe_rsqrt(jnp.mean((inputs - centre) ** 2, 0, keepdims=True))
    inputs = (inputs - centre) * scales
    network = Perceptron(inputs.shape[1], _WIDTH, classes, nnx.Rngs(key))
    # If no draw is sound, the classifier's NaN centre reports that, and training must not.
    return _Classifier(network, centre, scales), jnp.nan_to_num(inputs), labels


def _loss(network: Perceptron, batch: PyTree, key: PRNGKeyArray) -> tuple[Array, dict[str, Array]]:
    return cross_entropy(network(batch[0]), batch[1]), {}
