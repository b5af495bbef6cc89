"""What `adapt` returns, and the folder that it writes."""

import dataclasses
import json
from pathlib import Path
from typing import Any

import numpy as np

from taskcomm_jax.data.features import Features
from taskcomm_jax.errors import InputError
from taskcomm_jax.io.atomic import atomic_write, check_writable
from taskcomm_jax.io.encoders import check_replaceable, save_encoders
from taskcomm_jax.io.features import save_features
from taskcomm_jax.io.provenance import versions
from taskcomm_jax.io.versioned import FORMAT_VERSION
from taskcomm_jax.learning.encoders import Encoders
from taskcomm_jax.learning.loop import History
from taskcomm_jax.learning.training import Training

RECORD = "adaptation.json"
_STAGES = {"before": "Before", "adapters": "Adapters", "end_to_end": "End to end"}


@dataclasses.dataclass(frozen=True, eq=False)
class Adaptation:
    """What `adapt` returns.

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
    history: list[dict[str, Any]] | History = dataclasses.field(repr=False)
    held_out: np.ndarray = dataclasses.field(repr=False)
    settings: dict[str, Any] = dataclasses.field(repr=False)
    training: Training | None = dataclasses.field(default=None, repr=False)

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


def check_folder(out: Path) -> None:
    """Refuse, before any training, a folder that cannot take the results or holds other work."""
    if out.exists() and not out.is_dir():
        raise InputError(f"{out} is a file, but `out` is a folder.")
    for name in (RECORD, "features.npz"):
        check_writable(out / name)
    check_replaceable(out / "checkpoint")
    ours = (out / RECORD).exists() and not (out / "training.json").exists()
    if not ours and any((out / name).exists() for name in ("features.npz", "checkpoint")):
        raise InputError(f"{out} holds other features or encoders: choose another `out`.")


def save(adapted: Adaptation, out: Path) -> None:
    """Write the record, the checkpoint and the features, in that order."""
    save_record(adapted, out)
    save_encoders(out / "checkpoint", adapted.encoders, settings=adapted.settings)
    save_features(out / "features.npz", adapted.features, settings=adapted.settings)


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
    with atomic_write(out / RECORD) as temporary:
        temporary.write_text(json.dumps(record, indent=2) + "\n", encoding="utf-8")
