"""Training the unfolded precoder for one link, through channel, noise and MAP receiver."""

from numbers import Integral

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, PRNGKeyArray, PyTree

from taskcomm_jax.channels.shared import ChannelModel
from taskcomm_jax.data.features import Features
from taskcomm_jax.errors import InputError
from taskcomm_jax.learning.loop import Schedule, fit
from taskcomm_jax.learning.posterior import link_loss
from taskcomm_jax.learning.unfolded.network import Unfolded
from taskcomm_jax.numerics.compile import full_precision, jit
from taskcomm_jax.numerics.gaussian import gaussian
from taskcomm_jax.numerics.linalg import squared
from taskcomm_jax.precoders.machinery.whitening import owners
from taskcomm_jax.runtime.mapping import over_draws
from taskcomm_jax.system.link import Link
from taskcomm_jax.system.realform import check_loading
from taskcomm_jax.system.stats import Stats

_SCHEDULE = Schedule(
    epochs=1, steps=150, batch_size=256, learning_rate=0.03, weight_decay=0.0, gradient_limit=1.0
)
_DRAWS_A_STEP = 8
_MOST_LAYERS = 256
# A stronger antenna is trained on at this SNR, which float32 still holds beside the noise.
_MOST_SNR = 1e3

_untrained = jit(full_precision(lambda *arguments: Unfolded(*arguments)), static_argnums=4)


def train_unfolded(
    key: PRNGKeyArray,
    data: Features,
    stats: Stats,
    link: Link,
    channel_model: ChannelModel,
    layers: int,
    loading: float,
) -> Unfolded:
    """Minimise `link_loss` on the training features, with fresh channels and noise at each step.

    Each column is jittered by `loading` times its variance, as the MAP classifier expects of test
    features. The test split is never read. Another power or seed compiles nothing.
    """
    check_loading(loading)
    if not isinstance(layers, Integral) or not 1 <= int(layers) <= _MOST_LAYERS:
        raise InputError(f"layers must be a whole number from 1 to {_MOST_LAYERS}, not {layers!r}.")
    network = _untrained(key, stats, link, float(loading), int(layers))
    model = channel_model if isinstance(channel_model, Partial) else Partial(channel_model)
    features, labels = data.train_features, data.train_labels.astype(np.int32)
    jitter = loading**0.5 * features.std(0, keepdims=True)
    loss = Partial(_loss, stats, link, model, jitter, float(loading))

    def read(rows: np.ndarray) -> PyTree:
        return features[rows], labels[rows]

    fit(network, loss, read, np.arange(len(labels)), _SCHEDULE, seed=int(jax.random.bits(key)) // 2)
    return network


@full_precision
def _loss(
    stats: Stats,
    link: Link,
    channel_model: Partial,
    jitter: Array,
    loading: float,
    network: Unfolded,
    batch: PyTree,
    key: PRNGKeyArray,
) -> tuple[Array, dict[str, Array]]:
    features, labels = batch
    jitter_key, key = jax.random.split(key)
    features += jitter * gaussian(jitter_key, features.shape, features.dtype)

    def one_draw(key: PRNGKeyArray, channel: Array) -> Array:
        system = stats, link, _tamed(channel.astype(stats.covariance.dtype), link)
        precoder = network(key, *system).precoder
        return link_loss(key, features, labels, precoder, *system, loading=loading)

    channel_keys, noise_keys = jax.random.split(key, (2, _DRAWS_A_STEP))
    channels = over_draws(lambda key: channel_model(key, link), (channel_keys,))
    return jax.vmap(one_draw)(noise_keys, channels).mean(), {}


def _tamed(channel: Array, link: Link) -> Array:
    """A channel that cannot spoil the gradient. Scoring meets it as it is, and reports failures."""
    channel = jnp.where(jnp.isfinite(channel), channel, 0)
    snrs = squared(channel / jnp.sqrt(link.noise)).sum(-2, keepdims=True)
    snrs *= jnp.broadcast_to(link.budgets[owners(link.tx)], snrs.shape)
    return channel * jax.lax.rsqrt(jnp.maximum(snrs / _MOST_SNR, 1)).astype(channel.dtype)
