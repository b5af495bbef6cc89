"""A precoder that the server sends to its device in a few bits."""

import jax.numpy as jnp
import numpy as np

from taskcomm_jax.channels.shared import owners
from taskcomm_jax.impairments.shared import mid_rise
from taskcomm_jax.numerics.compile import pure
from taskcomm_jax.numerics.linalg import safe_rsqrt
from taskcomm_jax.system.link import Link
from taskcomm_jax.system.stats import Stats
from taskcomm_jax.system.transmission import (
    Precoder,
    amplified,
    check_precoder,
    device_rows,
    transmit_power,
)


@pure
def quantised_feedback(precoder: Precoder, stats: Stats, link: Link) -> Precoder:
    """Round each real number of a device's precoder to `link.feedback_bits`.

    The quantiser is uniform and mid-rise, and spans ± the device's largest number. The result is
    scaled back to the power that the device had. Its gradient is the straight-through one.

    Args:
        precoder: V, (T·Σtx, D/2), or the widely linear [V, V_conj], (T·Σtx, D), in √W.
        stats: the training features' statistics, from `fit_stats`.
        link: the antennas, the slots and the bits.

    Returns:
        The precoder that the devices use and the server knows, in the same shape.
    """
    check_precoder(precoder, stats, link)
    if link.feedback_bits is None:
        return precoder
    senders = owners(link.slots * np.array(link.tx))
    own = senders[:, None] == np.resize(owners(stats.widths), precoder.shape[1])[None]
    sizes = jnp.maximum(jnp.abs(precoder.real), jnp.abs(precoder.imag))
    largest = jnp.stack([sizes[rows].max() for rows in device_rows(link)])
    unit = amplified(precoder, 1 / jnp.where(largest > 0, largest, 1), link)
    step = 2 ** (1 - jnp.asarray(link.feedback_bits, sizes.dtype))
    coarse = amplified(jnp.where(own, mid_rise(unit, step, link.feedback_bits), 0), largest, link)
    before, after = (transmit_power(one, stats, link) for one in (precoder, coarse))
    return amplified(coarse, before * safe_rsqrt(before) * safe_rsqrt(after), link)
