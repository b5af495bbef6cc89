"""The files and the table that a finished `taskcomm train` leaves."""

import dataclasses
import json
import os
from pathlib import Path
from typing import Any

import numpy as np
import typer

from taskcomm_jax.data.features import Features
from taskcomm_jax.errors import InputError
from taskcomm_jax.io.atomic import atomic_write
from taskcomm_jax.io.encoders import check_replaceable, save_encoders
from taskcomm_jax.io.features import save_features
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


def check_folder(out: Path) -> None:
    """Refuse, before any training, a folder that could not take the results."""
    nearest = next(place for place in (out, *out.absolute().parents) if place.exists())
    if not nearest.is_dir() or not os.access(nearest, os.W_OK):
        raise InputError(f"--out cannot be {out}: {nearest} is not a folder that can be written.")
    check_replaceable(out / "checkpoint")
    for name in (*_FILES, *_CURVES, RECORD):
        if (out / name).is_dir():
            raise InputError(f"{out / name} is a folder, so choose another --out.")


def report(
    training: Training, settings: dict[str, Any], out: Path, adapted: Adaptation | None = None
) -> None:
    """Save the encoders, features, history and plots, and print the features' quality."""
    retrained = (out / "training.json").exists()
    if adapted is None:
        (out / RECORD).unlink(missing_ok=True)
    else:
        save_record(adapted, out)
        typer.echo(f"{adapted.table()}\n")
        settings = settings | {"through_channel": adapted.settings}
        training = dataclasses.replace(
            training, encoders=adapted.encoders, features=adapted.features
        )
    save_encoders(out / "checkpoint", training.encoders, settings=settings)
    save_features(out / "features.npz", training.features, settings=settings)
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
    with atomic_write(out / "training.json") as temporary:
        temporary.write_text(json.dumps(record, indent=2) + "\n", encoding="utf-8")
    curves, earlier = _CURVES if training.recipe.loss == "mcr2" else _CURVES[::-1]
    save_figure(plot_coding_rates(training.history, ax=new_figure().add_subplot()), out / curves)
    if retrained:
        (out / earlier).unlink(missing_ok=True)
    similarity = plot_similarity(training.features, ax=new_figure((5.2, 4.2)).add_subplot())
    save_figure(similarity, out / "similarity.png")
    print_quality(quality)
    typer.echo(f"Wrote {', '.join(_FILES)}, {curves} and checkpoint/ in {out}")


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
