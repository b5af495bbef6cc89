"""The stages of training through the link: adapters on fixed features, then the encoders too."""

import copy
import dataclasses
import functools
import hashlib
from pathlib import Path
from typing import Any

import jax
import numpy as np

from taskcomm_jax.data.features import Features
from taskcomm_jax.data.precision import choose_x64
from taskcomm_jax.errors import InputError, warn
from taskcomm_jax.learning import networks
from taskcomm_jax.learning.adapters import Adapters, first_adapters, idle_adapters
from taskcomm_jax.learning.backbones.porting import Weights
from taskcomm_jax.learning.encoders import Encoders, with_adapters
from taskcomm_jax.learning.loop import Schedule
from taskcomm_jax.learning.recipe import Recipe, complete
from taskcomm_jax.learning.snapshots import ResumeFolder
from taskcomm_jax.learning.through_link import Network, Samples, fit_through_link
from taskcomm_jax.learning.training import first_training, validation_split
from taskcomm_jax.learning.views import ViewSet, held_out_rows
from taskcomm_jax.study.adapt_config import AdaptConfig
from taskcomm_jax.study.adapted import Adaptation

# A mean gain over the powers that is smaller than this could be chance.
_LEAST_GAIN = 0.002
_TITLES = {"adapters": "Adapting", "end_to_end": "Fine-tuning"}


def adapt_features(
    data: Features, config: AdaptConfig, snapshots: ResumeFolder | None, progress: bool
) -> Adaptation:
    """Adapters for these features."""
    dims = config.output_dims(data.dims)
    split = held_out_rows(data, config.validation, config.seed)
    stages = _Stages(config, Samples(data.train_labels, *split), dims, progress)
    stages.keep_snapshots(snapshots, data)
    bare = networks.bare_encoders(data, stages.samples.kept)
    standard, gains = networks.standard_features(bare, data.train_features)
    encoders = with_adapters(bare, stages.adapters(data, standard, gains))
    return stages.result(networks.encoded_features(encoders, data), encoders)


def adapt_views(
    data: ViewSet,
    recipe: Recipe,
    weights: Weights | None,
    config: AdaptConfig,
    snapshots: ResumeFolder | None,
    progress: bool,
) -> Adaptation:
    """Encoders by the recipe, then adapters for their features, then both together."""
    if recipe.joint_norm:
        raise InputError("Through the channel, each device works alone: drop `joint_norm=True`.")
    config = dataclasses.replace(config, validation=recipe.validation)
    inputs: Any = complete(recipe, data, pretrained=weights is not None).dims
    dims = config.output_dims(inputs)
    split = validation_split(data.train, recipe)
    stages = _Stages(config, Samples(data.train.labels, *split), dims, progress)
    with first_training(data, recipe, weights, snapshots, progress) as (training, fed):
        plain, used = training.features, training.recipe
        stages.keep_snapshots(snapshots, plain, vars(used) | {"loss": None, "backbone": None})
        adapters = stages.adapters(plain, plain.train_features, np.ones(sum(inputs)))
        encoders = with_adapters(training.encoders, adapters)
        network = networks.whole(tuned := copy.deepcopy(encoders), fed)
        stages.train("end_to_end", network, config.tuning(used))
        networks.draw_back(tuned, encoders, len(stages.samples.kept))
        if stages.keeps("end_to_end", network):
            encoders = tuned
        adapted = stages.result(fed.features(encoders), encoders)
    return dataclasses.replace(adapted, training=training)


class _Stages:
    """Trains one network after another, and knows which did best on the validation samples."""

    def __init__(
        self, config: AdaptConfig, samples: Samples, dims: tuple[int, ...], progress: bool
    ) -> None:
        if not samples.labels.any():
            raise InputError("Adapting needs at least two classes, but the data has one.")
        if not len(samples.held):
            raise InputError("Adapting needs validation samples, but every class has only one.")
        self.config, self.samples, self.dims, self.progress = config, samples, dims, progress
        self.training_channels = config.training_channels()
        self.identity = self.training_channels.identity(dims, int(samples.labels.max()) + 1)
        self.folder: Path | None = None
        self.accuracy: dict[str, np.ndarray] = {}
        self.history: list[dict[str, Any]] = []
        self.kept: str | None = None

    def keep_snapshots(self, snapshots: ResumeFolder | None, data: Features, *more: Any) -> None:
        """Under a name that only the same training samples and settings can have."""
        facts = self.identity, self.config.settings(), data.dims, more
        digest = hashlib.sha256(repr(facts).encode())
        for array in (data.train_features, data.train_labels, self.samples.held):
            digest.update(array.tobytes())
        self.folder = snapshots.for_run(digest.hexdigest()[:16]) if snapshots else None

    def adapters(self, data: Features, inputs: np.ndarray, gains: np.ndarray) -> Adapters:
        """Trained on `inputs`, which times `gains` are the features. Idle, if that does as well."""
        samples, features = self.samples, data.train_features
        with jax.enable_x64(choose_x64(features, data.dims, self.config.link.real)):
            self.accuracy["before"] = samples.validated(
                features.__getitem__, data.dims, self.training_channels
            )
        self.kept = "before" if self.dims == data.dims else None
        train = inputs[samples.kept], samples.labels[samples.kept]
        adapters = first_adapters(*train, data.dims, self.dims, self.config.seed)
        perturbed = self.config.jitter, self.config.blended
        network = networks.adapters_alone(adapters, inputs, samples.labels, *perturbed)
        self.train("adapters", network, self.config.adapting(len(samples.kept)))
        if self.keeps("adapters", network):
            return adapters
        return idle_adapters(data.dims, data.classes, gains)

    def train(self, stage: str, network: Network, schedule: Schedule) -> None:
        """Train in place."""
        title = _TITLES[stage] if self.progress else None
        history = fit_through_link(
            network, self.samples, self.training_channels, schedule, seed=self.config.seed,
            resume_folder=self.folder and self.folder / stage, title=title,
        )  # fmt: skip
        self.history += [{"stage": stage} | row for row in history]

    def keeps(self, stage: str, network: Network) -> bool:
        """Validate the network that ends a stage, and say whether it is now the one to keep."""
        encode = functools.partial(network.encode, network.model)
        self.accuracy[stage] = self.samples.validated(encode, self.dims, self.training_channels)
        least = _LEAST_GAIN if self.kept == "before" else 0
        if self.kept is None or self._gain(stage, self.kept) > least:
            self.kept = stage
        return self.kept == stage

    def _gain(self, stage: str, over: str) -> float:
        return float((self.accuracy[stage] - self.accuracy[over]) @ self.training_channels.weights)

    def result(self, features: Features, encoders: Encoders) -> Adaptation:
        """The end of the run, with its warnings."""
        assert self.kept
        if failures := self.training_channels.failures():
            warn(failures)
        gain = max(self._gain(stage, "before") for stage in self.accuracy.keys() - {"before"})
        if gain <= _LEAST_GAIN:
            outcome = "pass the features on" if self.kept == "before" else "only change the sizes"
            warn(
                f"Adapting did not help on the validation samples ({100 * gain:+z.1f} points "
                f"over the powers), so the adapters {outcome}."
            )
        return Adaptation(
            features, encoders, self.training_channels.powers_dbm, self.accuracy, self.kept,
            self.history,
            self.samples.held, self.config.settings() | {"features": features.name},
        )  # fmt: skip
