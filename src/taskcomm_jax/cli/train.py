"""`taskcomm train`: from images or vectors to trained encoders and a feature file."""

import dataclasses
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from taskcomm_jax.cli import runtime
from taskcomm_jax.cli.adapt import ThroughFlags, through_defaults
from taskcomm_jax.cli.flags import flags_of, given, numbers, refuse
from taskcomm_jax.cli.invocation import Invocation
from taskcomm_jax.cli.seeds import SEEDS_HELP, in_turn, output_folders, parsed_seeds
from taskcomm_jax.cli.training_options import (
    Dataset,
    Devices,
    LossFlags,
    SamplesIn,
    StepFlags,
    TrainingFlags,
)

if TYPE_CHECKING:
    from taskcomm_jax.io.study_files import StudyRun
    from taskcomm_jax.learning.backbones.porting import Weights
    from taskcomm_jax.learning.recipe import Recipe
    from taskcomm_jax.learning.snapshots import ResumeFolder
    from taskcomm_jax.learning.training import Training
    from taskcomm_jax.learning.views import ViewSet
    from taskcomm_jax.study.adapted import Adaptation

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
        help="Normalise the devices' features jointly, as the paper does.",
    ),
]
ThroughChannel = Annotated[
    bool,
    Option(
        "--through-channel",
        help="Continue training through the precoder, channel and receiver.",
    ),
]
LinkSteps = Annotated[int | None, Option(help="Training steps of the adapters.  [default: 400]")]


def train(
    dataset: Dataset,
    out: Annotated[Path, Option(help="Folder for features.npz, a checkpoint and plots.")],
    *,
    devices: Devices = None,
    dims: Annotated[
        str,
        Option(help="Real numbers in a feature, which must be even: one value, or one per device."),
    ] = "8",
    training: TrainingFlags,
    samples_in: SamplesIn = None,
    two_phase: TwoPhase = False,
    joint_norm: JointNorm = False,
    objective: LossFlags = LossFlags(),  # noqa: B008
    steps: StepFlags,
    validation: Annotated[float, Option(help="Share of training samples held out.")] = 0.1,
    seed: Annotated[str, Option(metavar="A,B", help=SEEDS_HELP)] = "0",
    through_channel: ThroughChannel = False,
    link_steps: LinkSteps = None,
    through: ThroughFlags = ThroughFlags(),  # noqa: B008
    invocation: Invocation,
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
    seeds = parsed_seeds(seed)
    folders = output_folders(out, seeds, len(seeds) > 1, "features.npz")
    steps.provide_shards()
    from taskcomm_jax.cli.training_report import output_folder, output_names, report
    from taskcomm_jax.io.study_files import save_study
    from taskcomm_jax.learning.snapshots import snapshots_in

    recipe = training.recipe(
        dims=sizes, two_phase=two_phase, joint_norm=joint_norm, validation=validation,
        seed=seeds[0], **objective.fields(), **steps._asdict(),
    )  # fmt: skip
    if devices is None and training.views is None and len(sizes) > 1:
        devices = len(sizes)
    names = output_names(recipe.loss, through_channel)
    # The name of a built-in data set is harmless here, as no output has such a name.
    inputs = [path for path in (Path(dataset), training.data, training.weights) if path]
    for folder in folders.values():
        output_folder(folder, names, inputs).check()
    for one, folder in in_turn(folders, out):
        # The seed also picks the test samples, where the data set has none of its own.
        images, weights, settings = training.load(dataset, devices, one, samples_in)
        arguments = through.arguments(images.devices) if through_channel else None
        if arguments is not None and link_steps is not None:
            arguments["steps"] = link_steps
        with (
            output_folder(folder, names, inputs).locked() as held,
            snapshots_in(folder) as snapshots,
        ):
            trained, adapted = _trained(
                images, dataclasses.replace(recipe, seed=one), weights, snapshots, arguments
            )
            settings["recipe"] = dataclasses.asdict(trained.recipe)
            report(trained, settings, held, adapted)
            study = _study(invocation, trained.recipe, images.devices, arguments)
            if folder != out:
                save_study(folder, dataclasses.replace(study, chosen=study.chosen | {"seed": one}))
    # The defaults depend on the data's sizes, which are the same for every seed.
    save_study(out, study)


def _study(
    invocation: Invocation, recipe: "Recipe", devices: int, arguments: dict[str, Any] | None
) -> "StudyRun":
    """With the defaults that the training took. The number of shards belongs to the machine."""
    filled = vars(recipe) | {"shards": None, "devices": devices}
    if arguments is None:
        return invocation.study(filled, without=flags_of(ThroughFlags))
    through = through_defaults(arguments)
    # Both trainings have a learning rate and a jitter, and the flags set those of the first.
    own = {name: value for name, value in through.items() if name in flags_of(ThroughFlags)}
    return invocation.study(filled | own | {"link_steps": through["steps"]})


def _trained(
    images: "ViewSet", recipe: "Recipe", weights: "Weights | None", snapshots: "ResumeFolder",
    arguments: dict[str, Any] | None,
) -> tuple["Training", "Adaptation | None"]:  # fmt: skip
    """One seed's first training, and then any through the link, with these `arguments`."""
    from taskcomm_jax.learning.training import train_encoders

    if arguments is None:
        return train_encoders(images, recipe, weights=weights, resume_folder=snapshots), None
    from taskcomm_jax.study.adapt_config import AdaptConfig
    from taskcomm_jax.study.stages import adapt_views

    with runtime.started():
        config = AdaptConfig(**arguments, seed=recipe.seed)
        adapted = adapt_views(images, recipe, weights, config, snapshots, progress=True)
    assert adapted.training
    return adapted.training, adapted
