"""What `adapt` returns, and the folder that it writes."""

import dataclasses
from collections.abc import Collection
from pathlib import Path
from typing import Any

import numpy as np

from taskcomm_jax.data.features import Features
from taskcomm_jax.errors import InputError
from taskcomm_jax.io.atomic import write_json
from taskcomm_jax.io.encoders import check_only_encoders, write_encoders
from taskcomm_jax.io.features import save_features
from taskcomm_jax.io.outputs import OutputFolder, read_record
from taskcomm_jax.io.provenance import versions
from taskcomm_jax.io.versioned import FORMAT_VERSION
from taskcomm_jax.learning.encoders import Encoders
from taskcomm_jax.learning.loop import History
from taskcomm_jax.learning.training import Training

RECORD = "adaptation.json"
_NAMES = ("features.npz", "checkpoint", RECORD)
_STAGES = {"before": "Before", "adapters": "Adapters", "end_to_end": "End to end"}


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Adaptation:
    """The adapted features, their networks, and the validation accuracy that they gained.

    Attributes:
        features: the same samples in the same order, ready for `sweep`.
        encoders: the networks. Their `encode` takes new samples, as an array for each device.
        power_dbm: the powers at which it was validated.
        accuracy: the validation accuracy at each, at equal radiated power: "before", with
            "adapters" and, for views, "end_to_end".
        kept: the name of the one that `features` are.
        history: a row a round, with "stage", "loss" and at times "validation_accuracy".
        held_out: the training samples that formed the validation split.
        settings: the arguments, as JSON values.
        training: for views, the encoders' first training, before the link.
    """

    features: Features
    encoders: Encoders
    power_dbm: np.ndarray
    accuracy: dict[str, np.ndarray]
    kept: str
    history: list[dict[str, Any]] | History
    held_out: np.ndarray
    settings: dict[str, Any]
    training: Training | None = None

    def __repr__(self) -> str:
        return self.table()

    def table(self) -> str:
        """The validation accuracies, to print.

        Returns:
            Text, with a row for each stage and a column for each power, in %.
        """
        lines = [
            f"Accuracy on {len(self.held_out):,} validation samples, at equal radiated power",
            f"{'Power (dBm)':<18}" + "".join(f"{power:>8.4g}" for power in self.power_dbm),
        ]
        for stage, scores in self.accuracy.items():
            title = _STAGES[stage] + " (kept)" * (stage == self.kept)
            lines.append(f"{title:<18}" + "".join(f"{score:>8.1%}" for score in scores))
        return "\n".join(lines)


def output_folder(out: Path, inputs: Collection[Path] = ()) -> OutputFolder:
    """The folder of an adaptation. It shares its lock with `train`, which writes the same names."""
    return OutputFolder(out, "training", _NAMES, _recorded, inputs)


def _recorded(folder: Path) -> tuple[str, ...]:
    # `train --through-channel` writes an adaptation's record too, beside its own.
    if read_record(folder / "training.json", "training"):
        raise InputError(f"{folder} holds other features or encoders: choose another `out`.")
    if not read_record(folder / RECORD, "adaptation"):
        return ()
    check_only_encoders(folder / "checkpoint")
    return _NAMES


def save(adapted: Adaptation, folder: OutputFolder) -> None:
    """Write the record, the checkpoint and the features, which replace earlier ones together."""
    with folder.writing() as new:
        save_record(adapted, new)
        write_encoders(new / "checkpoint", adapted.encoders, adapted.settings)
        save_features(new / "features.npz", adapted.features, settings=adapted.settings)


def save_record(adapted: Adaptation, out: Path) -> None:
    """Write the settings, the validation accuracies and the history."""
    record = {
        "format": "adaptation",
        "format_version": FORMAT_VERSION,
        "settings": adapted.settings,
        "versions": versions(),
        "power_dbm": adapted.power_dbm.tolist(),
        "accuracy": {stage: scores.tolist() for stage, scores in adapted.accuracy.items()},
        "kept": adapted.kept,
        "history": adapted.history,
    }
    write_json(out / RECORD, record)
