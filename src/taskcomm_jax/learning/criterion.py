"""A recipe's loss as training uses it: its setting, any weights of its own, and its metrics."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from jaxtyping import Array, PRNGKeyArray

from taskcomm_jax.learning.backbones.layers import dense
from taskcomm_jax.learning.coding_rate import unit_rates
from taskcomm_jax.learning.losses import Batch, Labels, contrastive, own_loss, pairwise_map
from taskcomm_jax.learning.perceptron import cross_entropy
from taskcomm_jax.learning.recipe import Recipe

# Folded into the step's key. It is far above any index that the networks split from the same key.
_LOSS_STREAM = 2**30


class Criterion(nnx.Module):
    """The loss of a completed recipe, on `dim` features of classes with these training shares."""

    def __init__(self, recipe: Recipe, dim: int, priors: tuple[float, ...], rngs: nnx.Rngs) -> None:
        self.loss, self.priors = nnx.static(recipe.loss), priors
        self.epsilon_squared = recipe.epsilon_squared
        self.temperature, self.beta_range = recipe.temperature, recipe.beta_range
        if recipe.loss == "cross-entropy":
            self.classifier = dense(dim, len(priors), rngs)

    def __call__(
        self, features: Batch, labels: Labels, key: PRNGKeyArray
    ) -> tuple[Array, dict[str, Array]]:
        """The scalar to minimise, and what the history records: R, R_c and ΔR, or that scalar."""
        if self.loss == "mcr2":
            assert self.epsilon_squared
            rates = unit_rates(features, labels, len(self.priors), self.epsilon_squared)
            names = ("rate", "class_rate", "delta_r")
            return -rates.reduction, dict(zip(names, rates, strict=True))
        value = self._value(features, labels, jax.random.fold_in(key, _LOSS_STREAM))
        return value, {"loss": value}

    def _value(self, features: Batch, labels: Labels, key: PRNGKeyArray) -> Array:
        if callable(self.loss):
            return own_loss(self.loss, features, labels, key)
        if self.beta_range:  # Only "pairwise-map" has this setting.
            beta = jax.random.uniform(key, (), features.dtype, *self.beta_range)
            return pairwise_map(features, labels, jnp.array(self.priors, features.dtype), beta)
        assert self.temperature
        if self.loss == "contrastive":
            return contrastive(features, labels, self.temperature)
        return cross_entropy(self.classifier(features) / self.temperature, labels)

    def metrics(self, features: np.ndarray, labels: np.ndarray, size: int) -> dict[str, float]:
        """The metrics of a whole split: its coding rates, or the mean loss of batches near `size`.

        Batches and keys are the same in every call, so that epochs compare.
        """
        count = 1 if self.loss == "mcr2" else math.ceil(len(labels) / size)
        order = np.random.default_rng(0).permutation(len(labels))
        batches = np.sort(order[: len(order) - len(order) % count].reshape(count, -1))
        found = [
            _batch_metrics(self, features[rows], labels[rows], i) for i, rows in enumerate(batches)
        ]
        return {name: float(np.mean([row[name] for row in found])) for name in found[0]}


@jax.jit
def _batch_metrics(
    criterion: Criterion, features: Batch, labels: Labels, seed: int
) -> dict[str, Array]:
    return criterion(features, labels, jax.random.key(seed))[1]
