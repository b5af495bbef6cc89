"""VDDIB's three stages: extractors, then quantisers and the server, then all of it."""

import dataclasses
import functools
import math
import os
from collections.abc import Iterable, Iterator, Sequence

import jax
import numpy as np
from flax import nnx
from jaxtyping import Array, PRNGKeyArray, PyTree

from taskcomm_jax.data.features import Features
from taskcomm_jax.learning.backbones import OWN
from taskcomm_jax.learning.backbones.layers import initialised
from taskcomm_jax.learning.backbones.porting import Weights
from taskcomm_jax.learning.loop import Loss, fit, map_batches
from taskcomm_jax.learning.own_code import fresh_traces
from taskcomm_jax.learning.phases import labelled_reader
from taskcomm_jax.learning.recipe import Recipe, schedule_of
from taskcomm_jax.learning.snapshots import resumable
from taskcomm_jax.learning.training import validation_split
from taskcomm_jax.learning.vddib.inputs import (
    VECTOR_BATCH,
    VddibInputs,
    for_vectors,
    from_features,
    from_images,
)
from taskcomm_jax.learning.vddib.networks import (
    Coders,
    Extractors,
    Latent,
    coder_loss,
    extractor_loss,
)
from taskcomm_jax.learning.vddib.scores import PAPER_BITS, VddibScores, checked_bits
from taskcomm_jax.learning.views import Split, ViewSet

# The last stage's epochs and learning rate, as a share of the first's.
_FINE_TUNING_SHARE = 0.2
_RECORDED = (
    "backbone", "freeze", "epochs", "batch_size", "learning_rate", "shift_pixels", "flip",
    "jitter", "validation", "seed",
)  # fmt: skip


class System(nnx.Module):
    """All the networks for one number of bits a device."""

    def __init__(self, extractors: Extractors, coders: Coders) -> None:
        self.extractors = extractors
        self.coders = coders


def train_vddib(
    data: ViewSet | Features,
    recipe: Recipe | None = None,
    *,
    bits: int | Iterable[int] = PAPER_BITS,
    weights: Weights | None = None,
    resume_folder: str | os.PathLike[str] | None = None,
    progress: bool = True,
) -> VddibScores:
    """Train the digital baseline for each number of bits a device, and measure its accuracy.

    Args:
        data: views, or features in place of a backbone's outputs. The test split is only scored, at
            the end.
        recipe: as for `train_encoders`. It sets the first stage; fine-tuning takes a fifth of its
            epochs and learning rate. `dims`, `joint_norm`, the loss and its setting play no part.
        bits: the bits that each device sends for a sample: one count or several. All counts share
            the first stage, and nothing else.
        weights: pretrained tensors for the backbone, from `load_weights`.
        resume_folder: where training on views keeps snapshots, as in `train_encoders`.
        progress: whether to show the loss on the way.

    Returns:
        `VddibScores`, with the test accuracy at each count, for `latency_tradeoff`.

    Notes:
        Training has three stages.

        - Stage 1 trains each device's extractor on its own view, by cross-entropy + 1e-4·KL. An
          extractor is a backbone, a hidden layer, and 16 Gaussian entries z = μ + σε. A tanh keeps
          μ within ±10, and σ comes from a sigmoid.
        - Stage 2 trains each device's binary quantiser, with a straight-through gradient, and the
          server's three-layer MLP. The loss is the server's cross-entropy, plus 0.1 times the mean
          of the devices' own.
        - Stage 3 fine-tunes all of it on that loss.
    """
    counts, recipe = checked_bits(bits), recipe or Recipe()
    test, validation = {}, {}
    with fresh_traces(recipe), resumable(resume_folder) as snapshots:
        if isinstance(data, Features):
            inputs = from_features(data, recipe, weights)
        else:
            inputs = from_images(data, recipe, weights, snapshots, progress)
        train_rows, validation_rows = validation_split(inputs.train, recipe)
        size = inputs.inference_batch
        for count, system in trained_systems(inputs, train_rows, counts, progress):
            test[count] = accuracy(system, inputs.test, size)
            if len(validation_rows):
                validation[count] = accuracy(system, inputs.train.subset(validation_rows), size)
    own = {"backbone": OWN} if callable(recipe.backbone) else {}
    return VddibScores(
        accuracy=test,
        validation_accuracy=validation,
        source=inputs.source,
        devices=len(inputs.extractors.heads),
        test_counts=tuple(np.bincount(inputs.test.labels, minlength=inputs.classes).tolist()),
        recipe={name: getattr(inputs.recipe, name) for name in _RECORDED} | own,
    )


def trained_systems(
    inputs: VddibInputs, samples: np.ndarray, bits: Sequence[int], progress: bool
) -> Iterator[tuple[int, System]]:
    """Each number of bits with its system, trained on these samples. One exists at a time."""

    def stage(model: nnx.Module, loss: Loss, split: Split, recipe: Recipe, name: str) -> None:
        fit(
            model,
            loss,
            labelled_reader(split),
            samples,
            schedule_of(recipe),
            seed=recipe.seed,
            resume_folder=inputs.folder and inputs.folder / name.replace(" ", "-"),
            title=f"VDDIB {name}" if progress else None,
        )

    def extractor_stage_loss(extractors: Extractors, batch: PyTree, key: PRNGKeyArray) -> PyTree:
        input_key, key = jax.random.split(key)
        return extractor_loss(extractors, inputs.augment(input_key, batch[0]), batch[1], key), {}

    def quantiser_stage_loss(coders: Coders, batch: PyTree, key: PRNGKeyArray) -> PyTree:
        return coder_loss(coders, batch[0], batch[1], key), {}

    def fine_tuning_loss(system: System, batch: PyTree, key: PRNGKeyArray) -> PyTree:
        input_key, extractor_key, key = jax.random.split(key, 3)
        latents = system.extractors(inputs.augment(input_key, batch[0]), extractor_key)
        return coder_loss(system.coders, latents, batch[1], key), {}

    first_recipe, extractors = inputs.recipe, nnx.clone(inputs.extractors)
    stage(extractors, extractor_stage_loss, inputs.train, first_recipe, "extractors")
    latents = _extracted(extractors, inputs.train, inputs.inference_batch)
    # The quantisers are small networks on vectors. They need more epochs than a first stage on
    # images has, so they take its number only if it too was trained on features.
    quantiser_recipe = Recipe(
        epochs=first_recipe.epochs if inputs.source == "features" else None, seed=first_recipe.seed
    )
    for count in bits:
        make = functools.partial(Coders, len(extractors.heads), count, inputs.classes)
        coders = initialised(make, first_recipe.seed + 2)
        recipe = for_vectors(quantiser_recipe, len(samples))
        stage(coders, quantiser_stage_loss, latents, recipe, f"{count}-bit quantisers")
        system = System(nnx.clone(extractors), coders)
        stage(
            system,
            fine_tuning_loss,
            inputs.train,
            _fine_tuning(first_recipe),
            f"{count}-bit fine-tuning",
        )
        yield count, system


def _fine_tuning(first: Recipe) -> Recipe:
    schedule = schedule_of(first)
    return dataclasses.replace(
        first,
        epochs=math.ceil(_FINE_TUNING_SHARE * schedule.epochs),
        learning_rate=_FINE_TUNING_SHARE * schedule.learning_rate,
    )


def accuracy(system: System, split: Split, batch_size: int) -> float:
    """The share of samples that the server labels correctly from their bits."""
    latents = _extracted(system.extractors, split, batch_size)
    samples = np.arange(len(split))
    labels = map_batches(lambda x: _decide(system.coders, x), latents.batch, samples, VECTOR_BATCH)
    return float(np.mean(labels == split.labels))


def _extracted(extractors: Extractors, split: Split, batch_size: int) -> Split:
    """The split with a `Latent` in place of its inputs."""
    samples = np.arange(len(split))
    latents = map_batches(lambda x: _extract(extractors, x), split.batch, samples, batch_size)
    return Split(split.labels, lambda rows: jax.tree.map(lambda part: part[rows], latents))


@jax.jit
def _extract(extractors: Extractors, inputs: Sequence[Array]) -> Latent:
    return extractors(inputs)


@jax.jit
def _decide(coders: Coders, latent: Latent) -> Array:
    return coders.decide(coders.encode(latent)).argmax(1)
