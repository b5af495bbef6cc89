"""What VDDIB starts from: views, a frozen backbone's outputs, or the features of a file."""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from pathlib import Path

import jax
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from taskcomm_jax.data.features import Features
from taskcomm_jax.errors import InputError
from taskcomm_jax.learning.backbones.layers import initialised
from taskcomm_jax.learning.backbones.porting import Weights
from taskcomm_jax.learning.encoders import inference_batch
from taskcomm_jax.learning.networks import by_device
from taskcomm_jax.learning.phases import TrainingRun, augmented
from taskcomm_jax.learning.recipe import Recipe, complete
from taskcomm_jax.learning.scaling import Standardiser, column_moments
from taskcomm_jax.learning.snapshots import ResumeFolder
from taskcomm_jax.learning.training import initial_encoders, run_digest, standardised_views
from taskcomm_jax.learning.vddib.networks import Extractors
from taskcomm_jax.learning.vectors import array_split
from taskcomm_jax.learning.views import Split, ViewSet
from taskcomm_jax.numerics.gaussian import gaussian
from taskcomm_jax.system.realform import DEFAULT_LOADING

VECTOR_BATCH = 512
_VECTOR_STEPS = 1000
# A frozen backbone's outputs are not augmented, so a hidden layer would soon memorise them.
_FROZEN_DROPOUT = 0.5


@dataclasses.dataclass(frozen=True, eq=False)
class VddibInputs:
    """The samples, untrained extractors that suit them, and how to train those.

    Attributes:
        augment: random changes to a training batch, `augment(key, inputs)`.
        inference_batch: how many samples the extractors take at once outside training.
        source: what the extractors see, in words for the user.
        folder: where this run keeps its snapshots, if anywhere.
    """

    train: Split
    test: Split
    classes: int
    extractors: Extractors
    recipe: Recipe
    augment: Callable[[PRNGKeyArray, Sequence[Array]], Sequence[Array]]
    inference_batch: int
    source: str
    folder: Path | None = None


def from_images(
    data: ViewSet,
    recipe: Recipe,
    weights: Weights | None,
    snapshots: ResumeFolder | None,
    progress: bool,
) -> VddibInputs:
    """The backbones, schedule and augmentation that MCR² training has with this recipe."""
    if recipe.two_phase:
        raise InputError("VDDIB has its own three stages, so it takes no `two_phase`.")
    if recipe.freeze and weights is None and not callable(recipe.backbone):
        raise InputError(
            "`freeze` needs a trained backbone: `load_weights()` or `load_weights(path)`."
        )
    recipe = complete(recipe, data, pretrained=weights is not None)
    folder = snapshots.for_run(f"vddib-{run_digest(data, recipe, weights)}") if snapshots else None
    encoders = initial_encoders(data, recipe, weights)
    data = standardised_views(data, encoders.layout)
    train, test, backbones = data.train, data.test, list(encoders.backbones)
    sizes = [backbones[device % len(backbones)].size for device in range(data.devices)]
    if recipe.freeze:
        samples = np.arange(len(train))
        run = TrainingRun(
            data,
            recipe,
            train_rows=samples,
            validation_rows=samples[:0],
            folder=folder,
            progress=progress,
        )
        train, test, backbones = run.embedded(encoders, "train"), run.embedded(encoders, "test"), []
    dropout = _FROZEN_DROPOUT if recipe.freeze else encoders.layout.dropout
    extractors = _extractors(sizes, data.classes, dropout, recipe.seed)
    extractors.backbones.extend(backbones)
    backbone = f"frozen {encoders.layout.backbone}" if recipe.freeze else encoders.layout.backbone
    kind = "vectors" if encoders.layout.means else "images"
    return VddibInputs(
        train,
        test,
        data.classes,
        extractors,
        recipe,
        functools.partial(augmented, recipe),
        VECTOR_BATCH if recipe.freeze else inference_batch(encoders.layout),
        f"{kind} ({backbone})",
        folder,
    )


def from_features(data: Features, recipe: Recipe, weights: Weights | None) -> VddibInputs:
    """Each device's stored feature, standardised, in place of a backbone's output.

    Test features scatter more than training ones, so training jitters them by as much as the
    MAP classifier loads its covariances.
    """
    image_options = (
        recipe.backbone,
        recipe.freeze,
        recipe.two_phase,
        recipe.flip,
        recipe.shift_pixels,
    )
    if weights is not None or any(image_options) or recipe.jitter:
        raise InputError("A backbone, its weights and augmentation need images, not features.")
    if recipe.scaling:
        raise InputError("`scaling` is for views that are vectors, not for features.")
    given = array_split(data.train_labels, by_device(data.train_features, data.dims))
    standardise = Standardiser(column_moments(given))

    def split(features: np.ndarray, labels: np.ndarray, groups: np.ndarray | None) -> Split:
        return array_split(np.asarray(labels), standardise(by_device(features, data.dims)), groups)

    def jitter(key: PRNGKeyArray, parts: Sequence[Array]) -> list[Array]:
        return [
            part + math.sqrt(DEFAULT_LOADING) * gaussian(key, part.shape, part.dtype)
            for key, part in zip(jax.random.split(key, len(parts)), parts, strict=True)
        ]

    train = split(data.train_features, data.train_labels, data.train_groups)
    test = split(data.test_features, data.test_labels, data.test_groups)
    extractors = _extractors(data.dims, data.classes, 0.0, recipe.seed)
    recipe = for_vectors(recipe, len(train))
    return VddibInputs(
        train, test, data.classes, extractors, recipe, jitter, VECTOR_BATCH, "features"
    )


def for_vectors(recipe: Recipe, samples: int) -> Recipe:
    """Defaults for small networks on vectors: about a thousand steps."""
    batch_size = recipe.batch_size or 256
    return dataclasses.replace(
        recipe,
        epochs=recipe.epochs or math.ceil(_VECTOR_STEPS / max(samples // batch_size, 1)),
        batch_size=batch_size,
        learning_rate=recipe.learning_rate or 3e-3,
        shards=recipe.shards or 1,
    )


def _extractors(sizes: Sequence[int], classes: int, dropout: float, seed: int) -> Extractors:
    return initialised(lambda rngs: Extractors(sizes, classes, dropout, rngs), seed + 1)
