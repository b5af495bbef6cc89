"""A precoder that the server sends to its device in a few bits."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Inexact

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


def rounded(values: Inexact[Array, "*shape"], bits: ArrayLike) -> Inexact[Array, "*shape"]:
    """One device's numbers, through a mid-rise quantiser that spans ± the largest real part."""
    largest = jnp.maximum(jnp.abs(values.real), jnp.abs(values.imag)).max()
    unit = values * (1 / jnp.where(largest > 0, largest, 1)).astype(values.dtype)
    step = 2 ** (1 - jnp.asarray(bits, largest.dtype))
    return mid_rise(unit, step, bits) * largest.astype(values.dtype)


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
    by_device = [rounded(precoder[rows], link.feedback_bits) for rows in device_rows(link)]
    coarse = jnp.where(own, jnp.concatenate(by_device), 0)
    before, after = (transmit_power(one, stats, link) for one in (precoder, coarse))
    return amplified(coarse, before * safe_rsqrt(before) * safe_rsqrt(after), link)
