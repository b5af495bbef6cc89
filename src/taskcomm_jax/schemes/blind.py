"""The precoder for devices that know how the channel is distributed, and never its draw."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from taskcomm_jax.channels.shared import ChannelModel
from taskcomm_jax.objectives import error_exponent
from taskcomm_jax.precoders import Solution, maximise
from taskcomm_jax.system.link import Link
from taskcomm_jax.system.stats import Stats

_DRAWS_AT_ONCE, _MOST_DRAWS, _MOST_ENTRIES = 4, 128, 2**21


def blind_precoder(
    key: PRNGKeyArray, stats: Stats, link: Link, channel_model: ChannelModel, loading: float
) -> Callable[..., Solution]:
    """One precoder for all draws: `min_error`'s estimate of the error, least on average.

    The mean is over up to 128 channels, drawn apart from the sweep's.
    """
    room = _MOST_ENTRIES // (link.slots * link.rx * sum(link.tx))
    count = int(np.clip(room - room % _DRAWS_AT_ONCE, _DRAWS_AT_ONCE, _MOST_DRAWS))
    start_key, sample_key = jax.random.split(key)
    keys = jax.random.split(sample_key, count)
    channels = jax.jit(jax.vmap(channel_model, (0, None)))(keys, link)
    channels = channels.astype(stats.covariance.dtype)

    def on_average(precoder: Array, stats: Stats, link: Link, _: Array) -> Array:
        exponent = functools.partial(error_exponent, precoder, stats, link, loading=loading)
        # A few at a time, and again for the gradient, or all their working arrays would be held.
        exponents = jax.lax.map(jax.checkpoint(exponent), channels, batch_size=_DRAWS_AT_ONCE)
        return jnp.log(count) - jax.nn.logsumexp(-exponents)

    found = maximise(on_average, conjugate=True, rtol=3e-4)(start_key, stats, link, channels[0])

    def held(*_: object) -> Solution:
        return found

    return held
