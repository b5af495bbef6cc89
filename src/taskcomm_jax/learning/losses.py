"""The losses that encoders are trained on, each a function of a batch's unit-norm features."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.scipy.special import ndtr
from jaxtyping import Array, Float, Int

from taskcomm_jax.errors import InputError
from taskcomm_jax.numerics.compile import full_precision
from taskcomm_jax.runtime.callables import keywords_of

Batch = Float[Array, "batch dim"]
Labels = Int[Array, " batch"]

# Each loss's one setting in the recipe, and its default. That of MCR² depends on the backbone.
LOSSES: dict[str, tuple[str, Any]] = {
    "mcr2": ("epsilon_squared", None),
    "cross-entropy": ("temperature", 0.3),
    "contrastive": ("temperature", 0.1),
    "pairwise-map": ("beta_range", (0.3, 1.0)),
}
_LEAST_SEPARATION = 1e-6


@full_precision
def contrastive(features: Batch, labels: Labels, temperature: float) -> Float[Array, ""]:
    """The supervised contrastive loss of Khosla et al., 2020, with the mean outside the logarithm.

    A sample that is alone in its class is no anchor, but still repels the others.
    """
    others = ~jnp.eye(len(labels), dtype=bool)
    positive = others & (labels[:, None] == labels[None])
    shares = jax.nn.log_softmax(features @ features.T / temperature, where=others)
    counts = positive.sum(1, dtype=features.dtype)
    anchors = (counts > 0).sum(dtype=features.dtype)
    by_anchor = jnp.where(positive, shares, 0).sum(1) / jnp.maximum(counts, 1)
    return -by_anchor.sum() / jnp.maximum(anchors, 1)


@full_precision
def pairwise_map(
    features: Batch, labels: Labels, priors: Float[Array, " classes"], beta: Array | float
) -> Float[Array, ""]:
    """Σ p_j·Q((s + ln(p_j/p_k)) / √(2s)) with s = ‖μ_j − μ_k‖²/β (Ahmadi et al., 2026).

    The sum is over the ordered pairs of different classes that the batch holds.
    """
    members = jax.nn.one_hot(labels, len(priors), dtype=features.dtype).T
    counts = members.sum(1, keepdims=True)
    means = members @ features / jnp.maximum(counts, 1)
    separations = jnp.sum((means[:, None] - means[None]) ** 2, axis=2) / beta + _LEAST_SEPARATION
    log_odds = jnp.log(priors[:, None] / priors[None])
    errors = ndtr(-(separations + log_odds) / jnp.sqrt(2 * separations))
    pairs = (counts * counts.T > 0) & ~jnp.eye(len(priors), dtype=bool)
    return jnp.where(pairs, priors[:, None] * errors, 0).sum()


@full_precision
def own_loss(function: Callable[..., Any], features: Batch, labels: Labels, key: Array) -> Array:
    """A user's `function(features, labels)`, which gets a `key` if it has such a parameter."""
    try:
        value = function(
            features, labels, **{"key": key} if "key" in keywords_of(function, 2) else {}
        )
    except Exception as error:
        raise InputError(
            f"The loss failed as loss(features, labels) on JAX arrays of shapes {features.shape} "
            f"and {labels.shape}, under jit: {type(error).__name__}: {error}"
        ) from error
    if not (
        isinstance(value, jax.Array) and value.ndim == 0 and jnp.issubdtype(value, jnp.floating)
    ):
        found = jax.typeof(value) if isinstance(value, jax.Array) else type(value).__name__
        raise InputError(f"The loss must return one real number as a JAX array, not {found}.")
    return value
