"""Where `taskcomm latency` gets VDDIB from: an earlier study, images or the features."""

import functools
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, NamedTuple

from typer import Option

from taskcomm_jax.cli.flags import given, numbers, refuse
from taskcomm_jax.cli.training_options import StepFlags, TrainingFlags
from taskcomm_jax.errors import InputError

if TYPE_CHECKING:
    from taskcomm_jax.data.features import Features
    from taskcomm_jax.learning.snapshots import ResumeFolder
    from taskcomm_jax.learning.vddib.scores import VddibScores

_WITHOUT_IMAGES = ("bits", "epochs", "batch_size", "learning_rate", "shards")


class Baseline(NamedTuple):
    """VDDIB's flags."""

    vddib: Annotated[
        Path | None, Option(metavar="DIR", help="Take VDDIB's accuracies from this earlier --out.")
    ] = None
    images: Annotated[
        str | None,
        Option(metavar="DATASET", help="Train VDDIB on this data set."),
    ] = None
    bits: Annotated[
        str | None,
        Option(
            metavar="A,B",
            help="Bits per device of VDDIB, the digital baseline.  [default: 2,4,8,16,32]",
        ),
    ] = None
    training: TrainingFlags = TrainingFlags()
    steps: StepFlags = StepFlags()

    def source(
        self, path: Path, features: "Features", snapshots: "ResumeFolder", seed: int
    ) -> "VddibScores | Callable[[], VddibScores]":
        """Saved scores, or a function that trains for them. Flags and images are checked now."""
        import numpy as np

        from taskcomm_jax.io.former_split import former_views, is_former
        from taskcomm_jax.learning.vddib.scores import PAPER_BITS, checked_bits
        from taskcomm_jax.study.latency import check_comparable
        from taskcomm_jax.study.tradeoff import load_tradeoff

        if self.vddib is not None:
            others = given(self._replace(vddib=None))
            refuse(others, "--vddib takes a VDDIB that is already trained, so drop {}.")
            return load_tradeoff(self.vddib).vddib
        if self.images is None:
            refuse((f for f in given(self) if f not in _WITHOUT_IMAGES), "{} needs --images.")
        bits = checked_bits(PAPER_BITS if self.bits is None else numbers("--bits", self.bits, int))
        from taskcomm_jax.learning import train_vddib

        if self.images is None:
            recipe = self.training.recipe(validation=0, seed=seed, **self.steps._asdict())
            return functools.partial(train_vddib, features, recipe, bits=bits)
        recorded = _training_settings(path)
        training = _inherited(self.training, recorded) if recorded else self.training
        recipe = training.recipe(seed=seed, **self.steps._asdict())
        split_seed = recorded["images"]["seed"] if recorded else seed
        images, weights, _ = training.load(self.images, len(features.dims), split_seed)
        if recorded and is_former(recorded["images"]):
            images = former_views(images)
        counts = np.bincount(images.test.labels, minlength=images.classes)
        check_comparable(images.devices, counts, features)
        return functools.partial(
            train_vddib, images, recipe, bits=bits, weights=weights, resume_folder=snapshots
        )


def _training_settings(path: Path) -> dict[str, Any]:
    """What `taskcomm train` recorded in a feature file, or nothing for any other file."""
    from taskcomm_jax.io.versioned import saved_settings

    path = path / "features.npz" if path.is_dir() else path
    settings = saved_settings(path, "features") if path.suffix.lower() == ".npz" else None
    return settings if settings and {"images", "weights", "recipe"} <= set(settings) else {}


def _inherited(flags: TrainingFlags, recorded: dict[str, Any]) -> TrainingFlags:
    """The features' own views and size where none are given, and their network unless one is."""
    from taskcomm_jax.io.weights import HUB_MODEL

    images, origin, recipe = recorded["images"], recorded["weights"], recorded["recipe"]
    views = ",".join(map(str, images["views"])) if images["views"] else None
    flags = flags._replace(
        views=views if flags.views is None else flags.views,
        size=images["size"] if flags.size is None else flags.size,
    )
    if flags.backbone is not None or flags.pretrained:
        return flags
    if origin not in (None, HUB_MODEL) and flags.weights is None:
        raise InputError(
            f"The features' backbone started from {origin!r}: give that file with --weights, or "
            f"train VDDIB from scratch with --backbone."
        )
    return flags._replace(
        backbone=recipe["backbone"],
        pretrained=origin == HUB_MODEL,
        freeze=flags.freeze or (recipe["freeze"] and not recipe["two_phase"]),
    )
