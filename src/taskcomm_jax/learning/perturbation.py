"""Perturbing training features, so that they are as ambiguous as new ones.

An encoder is right about its training samples more often than about new ones. Whatever learns from
its features, and never sees a device in doubt, learns to round the doubt away. At high power the
server then lacks what it needs to overrule that device.

For adapters, this caution gives up 1 to 1.5 points of their gain at low power.
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from taskcomm_jax.data.features import Features, spans
from taskcomm_jax.system.noise import white_noise

Rows = Float[Array, "samples dim"]


def blend(key: PRNGKeyArray, features: Rows, dims: tuple[int, ...], share: ArrayLike) -> Rows:
    """Move this share of each device's views a random part of the way to another sample's."""
    chosen, steps, others = jax.random.uniform(key, (3, len(features), len(dims)))
    steps = jnp.where(chosen < share, steps, 0).astype(features.dtype)
    others = (others * len(features)).astype(jnp.int32)
    parts = [
        features[:, span] + steps[:, [k]] * (features[others[:, k], span] - features[:, span])
        for k, span in enumerate(spans(dims))
    ]
    return jnp.concatenate(parts, axis=1)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Perturbation:
    """`blend`, and then noise with these `deviations`, for features in their own units."""

    deviations: Float[ArrayLike, "1 dim"]
    blended: ArrayLike
    dims: tuple[int, ...] = dataclasses.field(metadata={"static": True})

    @classmethod
    def of(cls, data: Features, *, jitter: float, blended: float) -> "Perturbation":
        """`jitter` is the noise's deviation over that of each training column."""
        deviations = jitter * data.train_features.std(0, keepdims=True)
        return cls(deviations, np.asarray(blended, float), data.dims)

    def __call__(self, key: PRNGKeyArray, features: Rows) -> Rows:
        blended = blend(jax.random.fold_in(key, 1), features, self.dims, self.blended)
        return blended + self.deviations * white_noise(key, features.shape, features.dtype)
