"""Devices that fall silent after the server has designed for them."""

import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from taskcomm_jax.channels.shared import owners
from taskcomm_jax.impairments.shared import Fault, chances
from taskcomm_jax.numerics.compile import pure
from taskcomm_jax.system.link import Link
from taskcomm_jax.system.transmission import Channel, check_channel


@pure
def dropout(key: PRNGKeyArray, link: Link, channel: Channel) -> Channel:
    """Set each device's channel to zero with the probability `link.dropout`.

    Design the precoder on the channel as it was, and then send and receive on this one.

    Args:
        key: decides which devices are silent.
        link: the antennas and the probability.
        channel: H, (rx, Σtx) or (slots, rx, Σtx).

    Returns:
        The channel that the signal meets, in the same shape.
    """
    check_channel(channel, link)
    if "dropout" not in link.impairments:
        return channel
    silent = chances(Fault.DROPOUT.key(key), link.dropout, (len(link.tx),))
    return jnp.where(jnp.broadcast_to(silent[owners(link.tx)], channel.shape), 0, channel)
