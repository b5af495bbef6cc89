"""What the impairments do to the pilots from which the server estimates the channel.

Pilots have a constant envelope and are short, so amplifiers and phase noise leave them alone. The
interferer and the ADC do not.
"""

import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from taskcomm_jax.impairments.adc import adc_model
from taskcomm_jax.impairments.interference import Interferer
from taskcomm_jax.impairments.shared import Fault, antenna_budgets, unit_symbols
from taskcomm_jax.numerics.linalg import squared
from taskcomm_jax.system.link import Link
from taskcomm_jax.system.transmission import Channel


def as_pilots_meet(
    key: PRNGKeyArray,
    link: Link,
    channel: Channel,
    interferer: Interferer | None,
    pilots: Float[Array, ""],
) -> tuple[Link, Channel]:
    """The link and the channel on which ideal pilots would give the same estimate.

    The channel gains what the filter that is matched to each pilot lets through of the interferer,
    of which the estimator knows nothing. The noise gains the ADC's distortion, of which it knows.
    """
    shares = antenna_budgets(link) / link.noise
    power = 1 + (squared(channel) @ shares).mean()
    if interferer is not None:
        leaked = unit_symbols(Fault.IN_PILOTS.key(key), (*channel.shape[:-2], 1, len(shares)), link)
        leaked *= jnp.broadcast_to((pilots * shares) ** -0.5, leaked.shape).astype(leaked.dtype)
        channel += jnp.broadcast_to(interferer[:, None], channel.shape) * leaked
        power += squared(interferer).mean()
    if link.adc_bits is not None:
        rise_db = 10 * jnp.log10(1 + adc_model(link)[1] * power)
        link = link.replace(noise_dbm=link.noise_dbm + rise_db)
    return link, channel
