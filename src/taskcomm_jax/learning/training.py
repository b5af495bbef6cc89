"""Trains every device's encoder on the MCR² objective (Section III), or on another loss."""

import contextlib
import dataclasses
import functools
import hashlib
import itertools
import os
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from taskcomm_jax.data.features import Features
from taskcomm_jax.learning.backbones import OWN, load_pretrained
from taskcomm_jax.learning.backbones.porting import Weights
from taskcomm_jax.learning.encoders import EncoderLayout, Encoders, build, standardised
from taskcomm_jax.learning.loop import History, finite, shardings
from taskcomm_jax.learning.own_code import (
    backbone_identity,
    check_inference,
    fresh_traces,
    loss_identity,
)
from taskcomm_jax.learning.phases import Forward, TrainingRun, head_forward, infer, view_forward
from taskcomm_jax.learning.recipe import Recipe, complete, schedule_of
from taskcomm_jax.learning.scaling import Scaling, warn_of_fillers
from taskcomm_jax.learning.scaling_choice import fitted_scaling
from taskcomm_jax.learning.snapshots import resumable
from taskcomm_jax.learning.views import Split, ViewSet, held_out_rows

SINGLE_VIEW_DIM = 32
_DROPOUT = 0.1
_DIGEST_BATCH = 256


@dataclasses.dataclass(frozen=True, eq=False)
class Training:
    """Trained encoders, with their features and the history of their training.

    Attributes:
        encoders: the trained networks.
        features: their output on both splits, in the data's order, without augmentation.
        history: a row an epoch, with "phase", "epoch", and R, R_c and ΔR in nats as "rate",
            "class_rate" and "delta_r", or "loss" if that is not MCR²: means over the epoch's
            batches. The same names after `validation_` are those of the validation split.
        held_out: the training samples that formed the validation split.
        recipe: the recipe, with its defaults filled in.
    """

    encoders: Encoders
    features: Features
    history: History
    held_out: np.ndarray
    recipe: Recipe


def train_encoders(
    data: ViewSet,
    recipe: Recipe | None = None,
    *,
    weights: Weights | None = None,
    resume_folder: str | os.PathLike[str] | None = None,
    progress: bool = True,
) -> Training:
    """Train one encoder for each device.

    By default they maximise the ΔR of all devices' features together, which is equation 15.

    Args:
        data: the views, from `load_views`. The test split is only encoded, at the end.
        recipe: the settings. The same recipe and data give the same features on one machine.
        weights: pretrained tensors for the backbone, from `load_weights`.
        resume_folder: where to keep snapshots while training. A later call with the same data,
            recipe and weights goes on from the newest. They are removed at the end.
        progress: whether to show the loss on the way.

    Returns:
        A `Training`, with the `encoders`, their `features` for `sweep`, and the `history`.

    Example:
        >>> import taskcomm_jax as tc
        >>> recipe = tc.learning.Recipe(dims=4, epochs=1, validation=0)
        >>> training = tc.learning.train_encoders(tc.load_views("digits"), recipe, progress=False)
        >>> training.features.test_features.shape, training.features.dims
        ((359, 8), (4, 4))
    """
    with first_training(data, recipe or Recipe(), weights, resume_folder, progress) as trained:
        return trained[0]


class EncoderInputs(NamedTuple):
    """The inputs of the last phase of training, on which `adapt` goes on to train the encoders.

    Attributes:
        train, test: views or, if `frozen`, the backbone's outputs.
        forward: maps a batch of them to features.
    """

    data: ViewSet
    train: Split
    test: Split
    forward: Forward
    frozen: bool

    def features(self, encoders: Encoders) -> Features:
        """Both splits, encoded."""
        encode = functools.partial(infer, self.forward, encoders, frozen=self.frozen)
        return Features(
            train_features=finite(encode(self.train)[0]),
            train_labels=self.train.labels,
            test_features=finite(encode(self.test)[0]),
            test_labels=self.test.labels,
            dims=encoders.layout.dims,
            class_names=self.data.class_names,
            name=self.data.name,
            train_groups=self.data.train.groups,
            test_groups=self.data.test.groups,
        )


@contextlib.contextmanager
def first_training(
    data: ViewSet,
    recipe: Recipe,
    weights: Weights | None,
    resume_folder: str | os.PathLike[str] | None,
    progress: bool,
) -> Iterator[tuple[Training, EncoderInputs]]:
    """The work of `train_encoders`, as a context in which training can go on.

    The snapshots are removed only when the block ends without an error, so a run that is killed
    within the block does not repeat this training.
    """
    recipe = complete(recipe, data, pretrained=weights is not None)
    shardings(schedule_of(recipe).shards)  # Refuses too many shards before any work is done.
    train_rows, validation_rows = validation_split(data.train, recipe)
    with fresh_traces(recipe), resumable(resume_folder) as snapshots:
        # This refuses an unfit loss.
        loss_identity(recipe, schedule_of(recipe).batch_for(len(train_rows)))
        folder = snapshots.for_run(run_digest(data, recipe, weights)) if snapshots else None
        encoders = initial_encoders(data, recipe, weights)
        run = TrainingRun(
            standardised_views(data, encoders.layout),
            recipe,
            train_rows,
            validation_rows,
            folder,
            progress,
        )
        yield _trained(encoders, run)


def _trained(encoders: Encoders, run: TrainingRun) -> tuple[Training, EncoderInputs]:
    """Run the one or two phases, and encode both splits."""
    data, recipe = run.data, run.recipe
    history = _train_on_single_views(encoders, run) if recipe.two_phase else []
    train, test, forward = data.train, data.test, view_forward(recipe)
    if recipe.freeze:
        train, test = (run.embedded(encoders, name) for name in ("train", "test"))
        forward = head_forward
    phase = 2 if recipe.two_phase else 1
    history += run.fit(encoders, forward, train, phase=phase, frozen=recipe.freeze)
    check_inference(encoders)  # A branch whose weights start at 0 shows its mode only now.
    inputs = EncoderInputs(data, train, test, forward, recipe.freeze)
    features = inputs.features(encoders)
    return Training(encoders, features, history, run.validation_rows, recipe), inputs


def validation_split(train: Split, recipe: Recipe) -> tuple[np.ndarray, np.ndarray]:
    """The numbers of the samples that are trained on, and of those that validate."""
    return held_out_rows(train, recipe.validation, recipe.seed)


def initial_encoders(data: ViewSet, recipe: Recipe, weights: Weights | None) -> Encoders:
    """The untrained encoders of a completed recipe, with any pretrained weights in place."""
    assert recipe.backbone is not None and isinstance(recipe.dims, tuple)
    # On frozen pretrained outputs, a hidden layer only overfits.
    linear = recipe.freeze and not recipe.two_phase
    train_rows, _ = validation_split(data.train, recipe)
    scaling = Scaling((), ())
    if recipe.scaling:  # Only vectors have one.
        warn_of_fillers(data.train, data.test)
        scaling = fitted_scaling(data.train.subset(train_rows), recipe.scaling)
    layout = EncoderLayout(
        backbone=OWN if callable(recipe.backbone) else recipe.backbone,
        view_shapes=data.view_shapes,
        dims=recipe.dims,
        image_shape=data.image_shape,
        pretrained=weights is not None,
        shared=recipe.freeze or recipe.two_phase,
        joint_norm=recipe.joint_norm,
        linear_heads=linear,
        dropout=0.0 if linear else _DROPOUT,
        view_names=data.view_names,
        all_modes=True,
        **scaling._asdict(),
    )
    encoders = build(layout, recipe.seed, recipe.backbone)
    if weights is not None:
        for backbone in encoders.backbones:
            load_pretrained(backbone, weights)
    check_inference(encoders)
    return encoders


def standardised_views(data: ViewSet, layout: EncoderLayout) -> ViewSet:
    """The data as a `TrainingRun` takes it: images as they are, and vectors standardised."""
    train, test = (standardised(split, layout) for split in (data.train, data.test))
    return dataclasses.replace(data, train=train, test=test)


def _train_on_single_views(encoders: Encoders, run: TrainingRun) -> History:
    """The first phase. It trains the shared backbone in place, under a head that is dropped."""
    shapes = encoders.layout.view_shapes[:1]
    layout = dataclasses.replace(encoders.layout, view_shapes=shapes, dims=(SINGLE_VIEW_DIM,))
    single = build(layout, run.recipe.seed, run.recipe.backbone)
    single.backbones = encoders.backbones
    forward = view_forward(run.recipe, single_views=True)
    return run.fit(single, forward, run.data.train, phase=1, frozen=False)


def run_digest(data: ViewSet, recipe: Recipe, weights: Weights | None) -> str:
    """A fingerprint of the recipe, weights and training data, which names the snapshots' folder."""
    train_rows, _ = validation_split(data.train, recipe)
    loss = loss_identity(recipe, min(recipe.batch_size or len(train_rows), len(train_rows)))
    backbones = [backbone_identity(recipe, shape) for shape in dict.fromkeys(data.view_shapes)]
    fields = vars(recipe) | {"loss": loss, "backbone": backbones}
    digest = hashlib.sha256(repr((fields, data.view_shapes)).encode())
    pixels = itertools.chain.from_iterable(data.train.batches(_DIGEST_BATCH))
    tensors = [tensor for _, tensor in sorted((weights or {}).items())]
    labels = data.train.labels.astype(np.int64)
    for array in itertools.chain([labels, train_rows], pixels, tensors):
        digest.update(array.tobytes())
    return digest.hexdigest()[:16]
