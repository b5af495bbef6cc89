"""Sensors that now and then see something else: an occlusion, a stale frame, another object."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from taskcomm_jax.data.features import spans
from taskcomm_jax.impairments.shared import Fault, chances
from taskcomm_jax.numerics.compile import pure
from taskcomm_jax.numerics.shapes import checked
from taskcomm_jax.system.link import Link, check_link
from taskcomm_jax.system.stats import Stats
from taskcomm_jax.system.transmission import check_stats


@pure
def bad_views(
    key: PRNGKeyArray, features: Float[ArrayLike, "samples dim"], stats: Stats, link: Link
) -> Float[Array, "samples dim"]:
    """With the probability `link.bad_views`, give a device its features of another sample.

    That is decided for each sample and device alone. The other sample is any of the rest, so it
    may be of the same class.

    Args:
        key: decides which views are bad, and what takes their place.
        features: z, (samples, D), real, with the devices side by side.
        stats: gives each device's number of columns.
        link: gives the probability.

    Returns:
        The features that the devices encode, (samples, D).
    """
    check_stats(stats)
    check_link(link)
    features = checked("features", features, {"samples": None, "dim": sum(stats.dims)}, real=True)
    if "bad_views" not in link.impairments:
        return features
    samples = len(features)
    shape = len(stats.dims), samples
    choice_key, other_key = jax.random.split(Fault.BAD_VIEWS.key(key))
    shifts = jax.random.randint(other_key, shape, 1, max(samples, 2), jnp.int32)
    shifts *= chances(choice_key, link.bad_views, shape)
    rows = (jnp.arange(samples, dtype=jnp.int32)[None] + shifts) % samples
    views = [features[:, columns][rows[k]] for k, columns in enumerate(spans(stats.dims))]
    return jnp.concatenate(views, axis=1)
