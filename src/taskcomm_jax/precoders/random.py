"""A random precoder."""

import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from taskcomm_jax.numerics.compile import pure
from taskcomm_jax.numerics.gaussian import gaussian_in_any_precision
from taskcomm_jax.numerics.shapes import check_key
from taskcomm_jax.precoders.machinery.solution import Solution, fixed_solution
from taskcomm_jax.precoders.machinery.whitening import block_mask
from taskcomm_jax.runtime.declarations import declare
from taskcomm_jax.system.link import Link
from taskcomm_jax.system.stats import Stats
from taskcomm_jax.system.transmission import Channel, check_system


@declare(revision=1, objective="delta_r", work=lambda *_: 0)
@pure
def random(key: PRNGKeyArray, stats: Stats, link: Link, channel: Channel) -> Solution:
    """Independent Gaussian entries, scaled to each device's budget of equation 5.

    Args:
        key: a `jax.random.key`, which decides the entries.
        stats: the features' statistics, from `fit_stats`.
        link: the antennas, slots, power budgets and noise.
        channel: H, (rx, Σtx) or (slots, rx, Σtx). Only the reported ΔR depends on it.

    Returns:
        A `Solution` with V, (slots·Σtx, D/2), and its ΔR in nats.
    """
    check_key(key)
    check_system(stats, link, channel)
    own = block_mask(stats, link)
    entries = gaussian_in_any_precision(key, own.shape, stats.covariance.dtype)
    return fixed_solution(jnp.where(own, entries, 0), stats, link, channel)
