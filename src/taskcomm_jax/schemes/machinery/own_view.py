"""What a device can say of the class from its own view alone, by a Gaussian classifier."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from taskcomm_jax.data.features import spans

Numbers = Array | np.ndarray

# It keeps a covariance invertible at a loading of 0.
_LEAST_LOADING = 1e-6


class Scaling(NamedTuple):
    """Standardises a device's columns. One that was constant in training becomes 0."""

    centre: Float[Numbers, "1 dim"]
    scale: Float[Numbers, "1 dim"]

    def __call__(self, features: Float[Numbers, "samples dim"]) -> Float[Numbers, "samples dim"]:
        return (features - self.centre) * self.scale


def scalings(features: np.ndarray, dims: tuple[int, ...]) -> list[Scaling]:
    """One for each device, from training features."""
    varies = (features != features[:1]).any(0, keepdims=True)
    scale = varies / np.where(varies, features.std(0, keepdims=True), 1)
    centre = features.mean(0, keepdims=True)
    return [Scaling(centre[:, own], scale[:, own]) for own in spans(dims)]


class OwnClassifier(NamedTuple):
    """The server's MAP classifier, restricted to one device's features and with no channel."""

    scaling: Scaling
    whiteners: Float[Numbers, "classes dim dim"]
    white_means: Float[Numbers, "classes dim 1"]
    offsets: Float[Numbers, "classes 1"]

    def __call__(self, features: Float[Array, "samples dim"]) -> Float[Array, "samples classes"]:
        """The class probabilities."""
        white = self.whiteners @ self.scaling(features).T[None] - self.white_means
        return jax.nn.softmax(self.offsets - jnp.sum(white**2, 1) / 2, axis=0).T

    def softened(self, temperature: float) -> "OwnClassifier":
        """The classifier whose log-probabilities are these over the temperature."""
        root = temperature**0.5
        arrays = self.whiteners / root, self.white_means / root, self.offsets / temperature
        return OwnClassifier(self.scaling, *arrays)


def own_classifiers(
    features: np.ndarray, labels: np.ndarray, dims: tuple[int, ...], loading: float
) -> list[OwnClassifier]:
    """One for each device. Every class must be among the samples."""
    classifiers, counts = [], np.bincount(labels)
    for scaling, columns in zip(scalings(features, dims), spans(dims), strict=True):
        standard = np.asarray(scaling(features[:, columns]))
        members = [standard[labels == label] for label in range(len(counts))]
        means = np.stack([rows.mean(0) for rows in members])
        covariances = np.stack([np.atleast_2d(np.cov(rows.T, bias=True)) for rows in members])
        covariances += max(loading, _LEAST_LOADING) * np.eye(standard.shape[1])
        whiteners = np.linalg.inv(np.linalg.cholesky(covariances))
        offsets = np.log(counts) + np.log(np.diagonal(whiteners, axis1=1, axis2=2)).sum(1)
        arrays = whiteners, whiteners @ means[..., None], offsets[:, None]
        classifiers.append(OwnClassifier(scaling, *arrays))
    return classifiers
