"""From a receiver's scores to its decisions."""

import jax.numpy as jnp
from jaxtyping import Array, Float, Int


def best_class(scores: Float[Array, "classes samples"]) -> Int[Array, " samples"]:
    """The first class with the highest score, or −1 for a sample that has a NaN among them."""
    # XLA's `argmax` runs one scalar at a time on a CPU, while `max` and `min` use the vector units.
    classes = jnp.arange(len(scores), dtype=scores.dtype)[:, None]
    first = jnp.where(scores == scores.max(0, keepdims=True), classes, len(scores))
    return jnp.where(jnp.isnan(scores), -1, first).min(0).astype(int)
