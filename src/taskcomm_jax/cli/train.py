"""`taskcomm train`: from images or vectors to trained encoders and a feature file."""

import dataclasses
from pathlib import Path
from typing import Annotated

from typer import Option

from taskcomm_jax.cli import runtime
from taskcomm_jax.cli.adapt import ThroughFlags
from taskcomm_jax.cli.flags import Seed, given, numbers, refuse
from taskcomm_jax.cli.training_options import (
    Dataset,
    Devices,
    LossFlags,
    SamplesIn,
    StepFlags,
    TrainingFlags,
    snapshots_in,
)

TwoPhase = Annotated[
    bool,
    Option(
        "--two-phase",
        help="First train one backbone on single views, which the devices then share.",
    ),
]
JointNorm = Annotated[
    bool,
    Option(
        "--joint-norm",
        help="Scale the devices' features to unit norm together, as the paper does, not singly.",
    ),
]
ThroughChannel = Annotated[
    bool,
    Option(
        "--through-channel",
        help="Then train on through the precoder, channel and receiver, which flags below set.",
    ),
]
LinkSteps = Annotated[
    int | None, Option(help="Training steps of the adapters, as in adapt.  [default: 400]")
]


def train(
    dataset: Dataset,
    out: Annotated[Path, Option(help="Folder for features.npz, a checkpoint and plots.")],
    *,
    devices: Devices = None,
    dims: Annotated[
        str,
        Option(help="The even count of real numbers in a feature: one, or one a device."),
    ] = "8",
    training: TrainingFlags,
    samples_in: SamplesIn = None,
    two_phase: TwoPhase = False,
    joint_norm: JointNorm = False,
    objective: LossFlags = LossFlags(),  # noqa: B008
    steps: StepFlags,
    validation: Annotated[float, Option(help="Share of training samples held out.")] = 0.1,
    seed: Seed = 0,
    through_channel: ThroughChannel = False,
    link_steps: LinkSteps = None,
    through: ThroughFlags = ThroughFlags(),  # noqa: B008
) -> None:
    """Train one encoder for each device on the MCR² objective, or on another --loss.

    An encoder turns a device's view of a sample into a short feature. It is a backbone, which
    does most of the work, under a small head. MCR², the maximal coding rate reduction, gives each
    class a subspace of its own.

    Unset options get defaults that suit the data. After a kill, the same command resumes.
    """
    sizes = tuple(numbers("--dims", dims, int))
    if not through_channel:
        unused = [*given(through), *["link_steps"] * (link_steps is not None)]
        refuse(unused, "{} needs --through-channel.")
    steps.provide_shards()
    from taskcomm_jax.cli.training_report import check_folder, report

    recipe = training.recipe(
        dims=sizes, two_phase=two_phase, joint_norm=joint_norm, validation=validation, seed=seed,
        **objective.fields(), **steps._asdict(),
    )  # fmt: skip
    if devices is None and training.views is None and len(sizes) > 1:
        devices = len(sizes)
    check_folder(out)
    images, weights, settings = training.load(dataset, devices, seed, samples_in)
    from taskcomm_jax.learning.training import train_encoders

    with snapshots_in(out) as folder:
        adapted = None
        if through_channel:
            from taskcomm_jax.study.adapt_config import AdaptConfig
            from taskcomm_jax.study.stages import adapt_views

            arguments = through.arguments(images.devices)
            if link_steps is not None:
                arguments["steps"] = link_steps
            with runtime.started():
                config = AdaptConfig(**arguments, seed=seed)
                adapted = adapt_views(images, recipe, weights, config, folder, progress=True)
            assert adapted.training
            trained = adapted.training
        else:
            trained = train_encoders(images, recipe, weights=weights, resume_folder=folder)
        report(trained, settings | {"recipe": dataclasses.asdict(trained.recipe)}, out, adapted)
