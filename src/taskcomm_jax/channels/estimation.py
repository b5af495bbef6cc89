"""What the server knows of a channel."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from taskcomm_jax.channels.shared import Channel, check_range, owners
from taskcomm_jax.numerics.gaussian import gaussian
from taskcomm_jax.numerics.shapes import check_key
from taskcomm_jax.system.link import Link
from taskcomm_jax.system.transmission import check_channel


def estimate(key: PRNGKeyArray, link: Link, channel: Channel, *, error: ArrayLike) -> Channel:
    """A linear MMSE estimate Ĥ of a channel, as noisy pilots would give.

    The entries of H_k − Ĥ_k have on average the variance `error`·g_k and are uncorrelated with the
    estimate, where g_k is the mean power of device k's entries.

    Args:
        key: a `jax.random.key`, which decides the error.
        link: gives the antennas and slots, and whether the channel is real.
        channel: the true H, (rx, Σtx) or (slots, rx, Σtx).
        error: the error's variance as a share of the channel's, in [0, 1] and not in dB. 0 returns
            the channel itself.

    Returns:
        Ĥ, with the axes and units of `channel`.
    """
    check_key(key)
    check_channel(channel, link)
    check_range("The channel estimate's error", error, 1)
    error = jnp.asarray(error, float)
    spread = jnp.sqrt(error * (1 - error) * device_gains(link, channel))[owners(link.tx)]
    noise = gaussian(key, channel.shape, float if link.real else complex)
    return (1 - error) * channel + jnp.broadcast_to(spread, channel.shape) * noise


def device_gains(link: Link, channel: Channel) -> Float[Array, " devices"]:
    """g_k, the mean of |h|² over each device's entries."""
    columns = jnp.mean((channel * channel.conj()).real.reshape(-1, sum(link.tx)), axis=0)
    owned = owners(link.tx)[None] == np.arange(len(link.tx))[:, None]
    return jnp.sum(jnp.where(owned, columns[None], 0), axis=1) / jnp.asarray(link.tx, float)
