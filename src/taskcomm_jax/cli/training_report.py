"""The files and the table that a finished `taskcomm train` leaves."""

import dataclasses
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import typer

from taskcomm_jax.data.features import Features
from taskcomm_jax.io.atomic import write_json
from taskcomm_jax.io.encoders import check_only_encoders, write_encoders
from taskcomm_jax.io.features import save_features
from taskcomm_jax.io.outputs import OutputFolder, read_record
from taskcomm_jax.io.provenance import versions
from taskcomm_jax.io.versioned import FORMAT_VERSION
from taskcomm_jax.learning.quality import feature_quality
from taskcomm_jax.learning.training import Training
from taskcomm_jax.plots.style import new_figure, save_figure
from taskcomm_jax.plots.training import plot_coding_rates, plot_similarity
from taskcomm_jax.study.adapted import RECORD, Adaptation, save_record

_FILES = ("features.npz", "training.json", "similarity.png")
_CURVES = ("coding_rates.png", "loss.png")
_CLASSIFIERS = {
    "map": "MAP",
    "nearest_subspace": "Nearest subspace",
    "knn": "k-NN",
    "linear_svm": "Linear SVM",
}


def output_names(loss: object = "mcr2", through_channel: bool = False) -> list[str]:
    """What a training on this loss writes."""
    names = [*_FILES, _curves_name(loss), "checkpoint"]
    return [*names, RECORD] if through_channel else names


def _curves_name(loss: object) -> str:
    return _CURVES[0] if loss == "mcr2" else _CURVES[1]


def recorded_names(folder: Path) -> list[str]:
    """What the training that `training.json` describes wrote."""
    settings = read_record(folder / "training.json", "training").get("settings")
    if not isinstance(settings, dict) or not isinstance(recipe := settings.get("recipe"), dict):
        return []
    check_only_encoders(folder / "checkpoint")
    return output_names(recipe.get("loss", "mcr2"), "through_channel" in settings)


def output_folder(out: Path, names: Collection[str], inputs: Collection[Path]) -> OutputFolder:
    """The folder of one training."""
    return OutputFolder(out, "training", names, recorded_names, inputs)


def report(
    training: Training, settings: dict[str, Any], folder: OutputFolder,
    adapted: Adaptation | None = None, more_records: Mapping[str, Any] | None = None,
) -> None:  # fmt: skip
    """Save the encoders, features, history and plots together, and print the features' quality.

    Args:
        more_records: further JSON files to save with them, by name.
    """
    if adapted is not None:
        typer.echo(f"{adapted.table()}\n")
        settings = settings | {"through_channel": adapted.settings}
        training = dataclasses.replace(
            training, encoders=adapted.encoders, features=adapted.features
        )
    quality = {"validation": _validation_quality(training)} if len(training.held_out) else {}
    quality["test"] = feature_quality(training.features)
    record = {
        "format": "training",
        "format_version": FORMAT_VERSION,
        "settings": settings,
        "versions": versions(),
        "accuracy": quality,
        "history": training.history,
    }
    curves = _curves_name(training.recipe.loss)
    rates = plot_coding_rates(training.history, ax=new_figure().add_subplot())
    similarity = plot_similarity(training.features, ax=new_figure((5.2, 4.2)).add_subplot())
    with folder.writing(obsolete=(*_CURVES, RECORD)) as new:
        write_encoders(new / "checkpoint", training.encoders, settings)
        save_features(new / "features.npz", training.features, settings=settings)
        for name, contents in {"training.json": record, **(more_records or {})}.items():
            write_json(new / name, contents)
        if adapted is not None:
            save_record(adapted, new)
        save_figure(rates, new / curves)
        save_figure(similarity, new / "similarity.png")
    print_quality(quality)
    typer.echo(f"Wrote {', '.join(_FILES)}, {curves} and checkpoint/ in {folder.path}")


def print_quality(by_split: dict[str, dict[str, float]]) -> None:
    """A row for each classifier, and a column for each split."""
    typer.echo(f"{'Error-free accuracy':<20}" + "".join(f"{split:>12}" for split in by_split))
    for name, title in _CLASSIFIERS.items():
        typer.echo(f"{title:<20}" + "".join(f"{row[name]:>12.2%}" for row in by_split.values()))


def _validation_quality(training: Training) -> dict[str, float]:
    features: Features = training.features
    held = np.isin(np.arange(len(features.train_labels)), training.held_out)
    return feature_quality(
        dataclasses.replace(
            features,
            train_features=features.train_features[~held],
            train_labels=features.train_labels[~held],
            test_features=features.train_features[held],
            test_labels=features.train_labels[held],
            train_groups=None,
            test_groups=None,
        )
    )
