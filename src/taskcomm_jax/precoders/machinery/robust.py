"""The channel on which any precoder designs for the link's impairments."""

import jax
import jax.numpy as jnp
import numpy as np

from taskcomm_jax.channels.shared import owners
from taskcomm_jax.impairments.interference import Interferer
from taskcomm_jax.impairments.linear_model import LINEARISED, Covariances, whitened
from taskcomm_jax.numerics.linalg import adjoint, compressed, safe_rsqrt
from taskcomm_jax.system.link import Link
from taskcomm_jax.system.transmission import Channel

_INCOHERENT = ("phase_noise_deg", "phase_offset_deg", "dropout")
MODELLED = (*LINEARISED, *_INCOHERENT)


def robust_link(link: Link) -> Link:
    """The link whose `rx` is the number of rows of `robust_channel`."""
    if len(link.tx) == 1 or set(link.impairments).isdisjoint(_INCOHERENT):
        return link
    rows = min((len(link.tx) + 1) * link.rx, sum(link.tx))
    # ΔR adds ε²/(T·rx) to the noise, which must stay as it is.
    return link.replace(rx=rows, epsilon=link.epsilon * (rows / link.rx) ** 0.5)


def robust_channel(link: Link, channel: Channel, interferer: Interferer | None) -> Channel:
    if not set(link.impairments).isdisjoint(LINEARISED):
        channel = whitened(link, channel, _beamformed(link, channel), interferer).channel
    if len(link.tx) == 1 or set(link.impairments).isdisjoint(_INCOHERENT):
        return channel
    variance = jnp.radians(link.phase_offset_deg) ** 2 + jnp.radians(link.phase_noise_deg) ** 2
    coherence = jnp.exp(-variance) * (1 - link.dropout)
    own = owners(link.tx)[None] == np.arange(len(link.tx))[:, None]
    weights = jnp.concatenate(
        [
            jnp.full((1, sum(link.tx)), jnp.sqrt(coherence)),
            jnp.where(own, jnp.sqrt(1 - coherence), 0),
        ]
    )
    slots = channel.reshape(-1, 1, link.rx, sum(link.tx))
    stacked = (slots * weights[None, :, None].astype(channel.dtype)).reshape(
        len(slots), -1, sum(link.tx)
    )
    return jax.vmap(compressed)(stacked).reshape(*channel.shape[:-2], -1, sum(link.tx))


def _beamformed(link: Link, channel: Channel) -> Covariances:
    """A guess of what is sent: each device shares its budget among its modes by their gains."""
    slots, owner = channel.reshape(-1, link.rx, sum(link.tx)), owners(link.tx)
    same = owner[:, None] == owner[None]
    gram = jnp.where(same[None], adjoint(slots) @ slots, 0)
    gains = jnp.where(same, jnp.diagonal(gram, axis1=1, axis2=2).real.mean(0)[None], 0).sum(1)
    return gram * (link.budgets[owner] * safe_rsqrt(gains) ** 2)[None, None].astype(gram.dtype)
