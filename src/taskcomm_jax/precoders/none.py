"""No precoding."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray

from taskcomm_jax.data.features import spans
from taskcomm_jax.numerics.compile import pure
from taskcomm_jax.precoders.machinery.solution import Solution, fixed_solution
from taskcomm_jax.precoders.machinery.whitening import block_mask
from taskcomm_jax.runtime.declarations import declare
from taskcomm_jax.system.link import Link
from taskcomm_jax.system.stats import Stats
from taskcomm_jax.system.transmission import Channel, check_system, device_rows


@declare(revision=1, objective="delta_r", work=lambda *_: 0)
@pure
def none(key: PRNGKeyArray, stats: Stats, link: Link, channel: Channel) -> Solution:
    """No precoding: V_k is the identity, scaled to the budget of equation 5.

    Spare antennas and slots repeat the symbols in turn, and symbols for which there is no room are
    not sent.

    Args:
        key: unused. Every precoder takes one.
        stats: the features' statistics, from `fit_stats`.
        link: the antennas, slots, power budgets and noise.
        channel: H, (rx, Σtx) or (slots, rx, Σtx). Only the reported ΔR depends on it.

    Returns:
        A `Solution` with V, (slots·Σtx, D/2), and its ΔR in nats.
    """
    check_system(stats, link, channel)
    pattern = np.zeros(block_mask(stats, link).shape)
    for rows, columns, width in zip(
        device_rows(link), spans(stats.widths), stats.widths, strict=True
    ):
        pattern[rows, columns] = np.eye(width)[np.arange(rows.stop - rows.start) % width]
    return fixed_solution(jnp.asarray(pattern, stats.covariance.dtype), stats, link, channel)
