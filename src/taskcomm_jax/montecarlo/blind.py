"""The precoder for devices that know how the channel is distributed, and never its draw."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from taskcomm_jax.channels.shared import ChannelModel
from taskcomm_jax.montecarlo.methods import Method
from taskcomm_jax.objectives import error_exponent
from taskcomm_jax.precoders import Solution, maximise
from taskcomm_jax.receivers import map_classifier
from taskcomm_jax.system.features import Features
from taskcomm_jax.system.link import Link
from taskcomm_jax.system.realform import DEFAULT_LOADING
from taskcomm_jax.system.stats import Stats

_MOST_DRAWS, _MOST_ENTRIES = 128, 2**21


def fit_blind(
    key: PRNGKeyArray,
    data: Features,
    stats: Stats,
    link: Link,
    channel_model: ChannelModel,
    *,
    loading: float = DEFAULT_LOADING,
) -> Method:
    """One precoder for all draws: `min_error`'s estimate of the error, least on average.

    The mean is over up to 128 channels that the sweep does not meet. The receiver is the MAP
    classifier, which still works from each draw's channel.
    """
    count = int(np.clip(_MOST_ENTRIES // (link.slots * link.rx * sum(link.tx)), 2, _MOST_DRAWS))
    start_key, sample_key = jax.random.split(key)
    keys = jax.random.split(sample_key, count)
    channels = jax.jit(jax.vmap(channel_model, (0, None)))(keys, link)
    channels = channels.astype(stats.covariance.dtype)

    def on_average(precoder: Array, stats: Stats, link: Link, _: Array) -> Array:
        exponent = functools.partial(error_exponent, precoder, stats, link, loading=loading)
        return jnp.log(count) - jax.nn.logsumexp(-jax.vmap(exponent)(channels))

    found = maximise(on_average, conjugate=True, rtol=3e-4)(start_key, stats, link, channels[0])

    def held(*_: object) -> Solution:
        return found

    return Method(held, functools.partial(map_classifier, loading=loading))
