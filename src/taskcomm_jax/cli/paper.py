"""`taskcomm paper`: the figures of the paper, each as a PNG, a PDF and a CSV of its numbers."""

import functools
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer
from typer import Option

from taskcomm_jax.cli import paper_files, runtime
from taskcomm_jax.cli.file_options import FeatureForm
from taskcomm_jax.cli.flags import Seed, given, refuse
from taskcomm_jax.cli.invocation import Invocation
from taskcomm_jax.cli.link_options import EqualPower
from taskcomm_jax.cli.training_options import Devices, TrainingFlags
from taskcomm_jax.errors import InputError, UnequalPowerWarning, warn

if TYPE_CHECKING:
    from taskcomm_jax.data.features import Features
    from taskcomm_jax.io.study_files import StudyRun
    from taskcomm_jax.learning.snapshots import ResumeFolder
    from taskcomm_jax.paper.figure_result import FigureResult
    from taskcomm_jax.paper.figures import FigureInputs

_SUBJECTS = {
    7: "samples on the sphere",
    8: "received samples at 30 dB",
    9: "received samples at 5 dB",
    10: "convergence of Algorithm 1",
    11: "accuracy against power",
    12: "error rate against latency",
    13: "precoders against receive antennas",
    14: "precoders against receive antennas",
}
_ON_FEATURES, _ON_IMAGES = {10, 11, 13}, {12, 14}
_SAVE_WAIT_S = 120

Figures = Annotated[
    list[str] | None,
    typer.Argument(metavar="FIGURE", help="Numbers from 7 to 14.  [default: all]"),
]
FeaturesPath = Annotated[
    Path | None,
    Option(
        metavar="PATH",
        help="Features for figures 10 to 14, or modelnet10 for the paper's.",
    ),
]
Images = Annotated[
    str | None,
    Option(metavar="DATASET", help="The data set for figures 12 and 14."),
]
MinError = Annotated[bool, Option("--min-error", help="Add our precoder, min-error, to the plots.")]
Draws = Annotated[int, Option(min=2, max=1_000_000, help="Random channels for each plotted value.")]


def paper(
    out: Annotated[Path, Option(help="Folder for each figure's PNG, PDF and CSV.")],
    figures: Figures = None,
    *,
    features: FeaturesPath = None,
    images: Images = None,
    min_error: MinError = False,
    equal_power: EqualPower = False,
    draws: Draws = 500,
    seed: Seed = 0,
    devices: Devices = None,
    training: TrainingFlags,
    feature_form: FeatureForm,
    invocation: Invocation,
) -> None:
    """Reproduce the figures of the paper's Section VI.

    Figures 7 to 9 use synthetic samples. Figures 12 and 14 use --images, and 10, 11 and 13 use
    --features. Either of the two serves for all if it is given alone. With neither, encoders are
    trained on the digits. Training follows the paper: ε² = 0.5, and the joint norm.
    """
    numbers = _numbers(figures)
    if features is None:
        refuse(given(feature_form), "{} needs --features.")
    elif images is None:
        refuse([*given(training), *["devices"] * (devices is not None)], "{} needs --images.")
    elif not _ON_IMAGES & set(numbers):
        raise InputError("Beside --features, only figures 12 and 14 use --images: drop one flag.")
    from taskcomm_jax.io.features import save_features
    from taskcomm_jax.learning.snapshots import snapshots_in
    from taskcomm_jax.paper.figure_result import Options
    from taskcomm_jax.paper.figures import FigureInputs, reproduce
    from taskcomm_jax.simulation.keys import seed_word

    seed_word(seed)
    # These figures show features that are trained here.
    trained = set(numbers) & (_ON_FEATURES | _ON_IMAGES)
    if features is not None:
        trained &= set() if images is None else _ON_IMAGES
    read = [features, images and Path(images), training.data, training.weights]
    folder = paper_files.output_folder(out, numbers, bool(trained), [x for x in read if x])
    folder.check()
    loaded = None if features is None else feature_form.read(features)
    record: dict[str, Any] = {}
    with runtime.started(), snapshots_in(out) as snapshots, warnings.catch_warnings():
        warnings.simplefilter("ignore", UnequalPowerWarning)  # One at the end serves every sweep.
        if loaded is not None and images is None:
            inputs = FigureInputs(lambda: loaded, lambda: loaded)
        else:
            dataset = "digits" if images is None else images
            inputs, record = _from_images(training, dataset, devices, seed, loaded, snapshots)
        study = invocation.but(figures=[*map(str, numbers)]).study()
        plates = reproduce(numbers, inputs, Options(draws, seed, min_error, equal_power))
        results = dict(zip(numbers, plates, strict=True))
        # Jobs may share a folder, each with its own figures, so it is locked only for the save.
        with folder.locked(_SAVE_WAIT_S):
            with folder.writing() as new:
                for number, result in results.items():
                    paper_files.write_figure(
                        number, result, new, record if number in trained else {}
                    )
                if trained:
                    features_here = inputs.image_features()
                    save_features(new / paper_files.TRAINED, features_here, settings=record)
            _save_study(out, study, numbers)
    if trained:
        name, path = inputs.image_features().name, out / paper_files.TRAINED
        typer.echo(f"Features of {name!r}, to reuse with --features: {path}")
    for number, result in results.items():
        written = out / paper_files.file_name(number, f"{{{','.join(paper_files.SUFFIXES)}}}")
        typer.echo(f"Figure {number}, {_SUBJECTS[number]}, on {result.data!r}: {written}")
    _warn_of_unequal_power(results)


def _save_study(out: Path, study: "StudyRun", numbers: list[int]) -> None:
    """Earlier commands stay in the file as long as the folder has figures of theirs."""
    from taskcomm_jax.io.study_files import save_study

    others = {n for n in _SUBJECTS if (out / paper_files.file_name(n, "csv")).exists()}
    others -= set(numbers)

    def drew_others(settings: dict[str, Any]) -> bool:
        figures = settings["figures"]
        return bool(others & set(figures if isinstance(figures, list) else [figures]))

    save_study(out, study, holds_more=bool(others), is_needed=drew_others)


def _warn_of_unequal_power(results: dict[int, "FigureResult"]) -> None:
    from taskcomm_jax.results.comparisons import FAIR_POWER_RATIO

    radiated = {number: result.table.get("radiated_power") for number, result in results.items()}
    if ranges := [
        f"{shares.min():.2f} to {shares.max():.2f} in figure {number}"
        for number, shares in radiated.items()
        if shares is not None and shares.max() > FAIR_POWER_RATIO * shares.min()
    ]:
        warn(
            f"The methods radiate unequal power under the paper's rule. Their shares of the budget "
            f"are {', '.join(ranges)}. For a fair comparison use --equal-power.",
            UnequalPowerWarning,
        )


def _numbers(figures: list[str] | None) -> list[int]:
    known = {str(number): number for number in _SUBJECTS}
    asked = [part.strip() for part in ",".join(figures or known).split(",")]
    if unknown := [part for part in asked if part not in known]:
        raise InputError(f"The figures are numbered from 7 to 14, so {unknown[0]!r} is none.")
    return list(dict.fromkeys(known[part] for part in asked))


def _from_images(
    training: TrainingFlags, dataset: str, devices: int | None, seed: int,
    loaded: "Features | None", snapshots: "ResumeFolder",
) -> tuple["FigureInputs", dict[str, Any]]:  # fmt: skip
    """With a record of the training, which is checked now and runs when a figure needs it."""
    from taskcomm_jax.learning import train_encoders, train_vddib
    from taskcomm_jax.learning.recipe import complete
    from taskcomm_jax.paper.figures import RECIPE, FigureInputs

    recipe = training.recipe(seed=seed, **RECIPE)
    images, weights, settings = training.load(dataset, devices, seed)
    record = settings | {"recipe": vars(complete(recipe, images, pretrained=weights is not None))}
    options: dict[str, Any] = {"weights": weights, "resume_folder": snapshots}

    @functools.cache
    def trained() -> "Features":
        return train_encoders(images, recipe, **options).features

    vddib = functools.partial(train_vddib, images, recipe, **options)
    return FigureInputs(trained if loaded is None else lambda: loaded, trained, vddib), record
