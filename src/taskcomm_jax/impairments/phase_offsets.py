"""Oscillators that drift apart between the design and the transmission."""

import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from taskcomm_jax.channels.shared import owners
from taskcomm_jax.impairments.shared import Fault, gaussian_phasors
from taskcomm_jax.numerics.compile import pure
from taskcomm_jax.system.link import Link
from taskcomm_jax.system.transmission import Channel, check_channel


@pure
def phase_offsets(key: PRNGKeyArray, link: Link, channel: Channel) -> Channel:
    """Rotate each device's channel by one Gaussian angle.

    Design the precoder on the channel as it was, and then send and receive on this one.

    Args:
        key: decides the angles.
        link: the antennas, and the angles' standard deviation `phase_offset_deg`.
        channel: H, (rx, Σtx) or (slots, rx, Σtx).

    Returns:
        The channel that the signal meets, in the same shape.
    """
    check_channel(channel, link)
    if "phase_offset_deg" not in link.impairments:
        return channel
    turns = gaussian_phasors(Fault.PHASE_OFFSETS.key(key), link.phase_offset_deg, (len(link.tx),))
    return channel * jnp.broadcast_to(turns[owners(link.tx)], channel.shape)
