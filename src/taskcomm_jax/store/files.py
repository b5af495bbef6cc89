"""The files of a sweep: every draw, the table of means, and the settings."""

import json
import re
from collections.abc import Mapping
from io import BytesIO
from pathlib import Path
from typing import Any

import numpy as np

from taskcomm_jax.errors import InputError
from taskcomm_jax.io.atomic import write_json
from taskcomm_jax.io.containers.opening import LATER_VERSIONS
from taskcomm_jax.io.seed_folders import seed_folders
from taskcomm_jax.io.spreadsheet import write_csv
from taskcomm_jax.io.versioned import DRAWS_NAME, load_arrays, save_arrays
from taskcomm_jax.results.arrays import cell, cells, dense_draws, on_grid, settings_of
from taskcomm_jax.results.fingerprints import Digest, Fingerprint
from taskcomm_jax.results.records import NAMED, Records, Run
from taskcomm_jax.results.summaries import (
    MEASURES,
    TOTAL_MEASURES,
    confusions,
    mean_rows,
    metric_columns,
)
from taskcomm_jax.simulation.axes import FORMER_VALUES, IDEAL_RADIOS, POOLED, Point
from taskcomm_jax.simulation.metrics import empty_draws
from taskcomm_jax.store import migrations
from taskcomm_jax.store.pooling import pooled_trainings

TABLE_NAME, SETTINGS_NAME = "results.csv", "settings.json"

_KIND = "results"
_VERSION = LATER_VERSIONS[_KIND]


def save_summaries(folder: Path, records: Records) -> None:
    """Write what follows from the draws: the table and the settings."""
    save_records(folder / TABLE_NAME, records)
    described = {
        "format_version": _VERSION,
        "name": _title(records),
        "settings": settings_of(records),
        "versions": records.versions,
    }
    write_json(folder / SETTINGS_NAME, described)


def save_records(path: Path, records: Records) -> None:
    """Write the table to .csv, every draw to .npz, or both to .mat."""
    suffix = path.suffix.lower()
    if suffix == ".csv":
        rows = [row | {"format_version": _VERSION} for row in mean_rows(records)]
        # New columns come last, so that a reader who counts columns still finds the old ones.
        every = [*records.columns(), *MEASURES, *(n for n in records.names() if n not in POOLED)]
        every.sort(key=lambda name: name.startswith("csi_nmse"))
        every += metric_columns(records.extra_metrics)
        every += [name for name in TOTAL_MEASURES if name in rows[0]]
        columns = list(dict.fromkeys([*migrations.COLUMNS, *every]))
        write_csv(path, columns, ([cell(row.get(name, "")) for name in columns] for row in rows))
    elif suffix in (".npz", ".mat"):
        arrays = _arrays(records) if suffix == ".npz" else _matlab_arrays(records)
        save_arrays(path, _KIND, arrays, settings=settings_of(records))
    else:
        raise InputError(f"Results are saved as .npz, .mat, .csv or .tex, not as {path.name}.")


def load_records(path: Path) -> Records:
    """Read a sweep's folder, or an .npz that `save_records` wrote in any release.

    A folder with a sweep for each training seed gives their pool.
    """
    if folders := seed_folders(path, DRAWS_NAME):
        return pooled_trainings([(str(p), load_records(p)) for p in folders.values()], [*folders])
    path = path / DRAWS_NAME if path.is_dir() else path
    if path.suffix.lower() != ".npz":
        raise InputError(f"{path} is neither a sweep's folder nor an .npz file of results.")
    arrays, settings = load_arrays(path, _KIND)
    try:
        if "index" not in arrays:
            return migrations.from_version_1(arrays, settings)
        return _records(arrays)
    except (AttributeError, KeyError, IndexError, TypeError, ValueError):
        raise InputError(f"{path} is damaged: its arrays do not make up a sweep.") from None


def to_bytes(records: Records) -> bytes:
    """Records as a message for other processes."""
    buffer = BytesIO()
    np.savez(buffer, **_arrays(records))
    return buffer.getvalue()


def from_bytes(message: bytes) -> Records:
    """The inverse of `to_bytes`."""
    with np.load(BytesIO(message)) as arrays:
        return _records(dict(arrays))


def _title(records: Records) -> str:
    return ", ".join(records.datasets[name]["title"] for name in records.values("data"))


def _stored_names(records: Records) -> dict[str, str]:
    """The array that holds each extra metric. A user's name may not suit a file."""
    return {name: f"metric_{number}" for number, name in enumerate(records.extra_metrics)}


def _arrays(records: Records) -> dict[str, Any]:
    """The points' draws lie end to end, as do their confusion matrices and counts by sample."""
    runs, stored = list(records.runs.values()), _stored_names(records)
    index = vars(records) | {
        "runs": list(records.runs),
        "fits": [run.fit for run in runs],
        "robust_designs": [run.robust_design for run in runs],
        "tunings": [run.tuning for run in runs],
        "counted": [run.correct is not None for run in runs],
    }
    matrices = [run.confusion.ravel() for run in runs if run.confusion is not None]
    correct = [run.correct for run in runs if run.correct is not None]
    draws = np.concatenate([run.draws for run in runs])
    return {
        "index": np.frombuffer(json.dumps(index, default=vars).encode(), np.uint8),
        "counts": np.array([len(run.draws) for run in runs]),
        "error_free_accuracy": np.array([run.error_free_accuracy for run in runs]),
        "confusion": np.concatenate(matrices or [np.zeros(0, np.int64)]),
        "correct": np.concatenate(correct or [np.zeros(0, np.uint32)]),
        **{stored.get(name, name): draws[name] for name in draws.dtype.names or ()},
    }


def _records(arrays: Mapping[str, np.ndarray]) -> Records:
    """The inverse of `_arrays`. Arrays whose sizes disagree raise a ValueError."""
    index = json.loads(arrays["index"].tobytes())
    if "identities" in index:
        index, arrays = migrations.from_version_2(index, arrays)
    saved = index.pop("runs")
    # In a sweep from before the impairments, their names can only be keywords of users' functions.
    index.setdefault("claimed", [n for n in IDEAL_RADIOS if any(n in p for p in saved)])
    fits, counted, stored = (index.pop(name) for name in ("fits", "counted", "fingerprints"))
    designs = index.pop("robust_designs", [None] * len(saved))
    tunings = index.pop("tunings", [""] * len(saved))
    records = Records(**index)
    stored = {"own_impairment": {}} | stored  # Older sweeps have none.
    for kind in NAMED:
        records.fingerprints[kind] = {n: Fingerprint.from_json(x) for n, x in stored[kind].items()}

    matrices, counts = arrays["confusion"], arrays["correct"]
    points, bounds = [_point(point, records) for point in saved], arrays["error_free_accuracy"]
    choices = zip(designs, tunings, strict=True)
    runs = zip(points, _draws(records, arrays), bounds, fits, counted, choices, strict=True)
    for point, draws, bound, fit, is_counted, chosen in runs:
        confusion = correct = None
        data = records.test_set(point, point["replicate"])
        if not records.version_1:
            classes = len(data["class_names"])
            confusion, matrices = _take(matrices, (classes, classes))
        if is_counted:
            correct, counts = _take(counts, (sum(data["test_counts"]),))
        digest = fit and Digest(**fit)
        records.runs[point] = Run(draws, confusion, float(bound), correct, digest, *chosen)
    return records


def _point(saved: Mapping[str, Any], records: Records) -> Point:
    """A saved point, with the former value of each axis that it lacks and that applies to it."""
    absent = set(records.claimed)
    if records.fingerprints["channel"][saved["channel"]].functions.get("channel") in ("tdl", "cdl"):
        absent.add("subcarriers")
    former = {name: value for name, value in FORMER_VALUES.items() if name not in absent}
    return Point(former | {n: tuple(v) if isinstance(v, list) else v for n, v in saved.items()})


def _draws(records: Records, arrays: Mapping[str, np.ndarray]) -> list[np.ndarray]:
    """The records of each point's draws."""
    counts, stored = arrays["counts"], _stored_names(records)
    if counts.min() < 1 or arrays["status"].shape != (counts.sum(),):
        raise ValueError("the sizes disagree")
    draws = empty_draws(counts.sum(), records.extra_metrics)
    for name in draws.dtype.names or ():
        draws[name] = arrays[stored.get(name, name)].reshape(draws.shape)
    return np.split(draws, counts.cumsum()[:-1])


def _take(flat: np.ndarray, shape: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    """An array of this shape from the start of `flat`, and the rest."""
    first, rest = np.split(flat, [np.prod(shape)])
    return first.reshape(shape), rest


def _matlab_arrays(records: Records) -> dict[str, Any]:
    """Every draw on a grid, and the table's columns, which spare a MATLAB user the intervals."""
    rows, filled = mean_rows(records), records.filled()
    arrays: dict[str, Any] = {
        "name": _title(records),
        "axes": np.array(filled.dimensions()),
        **{name: np.array(cells(filled.values(name))) for name in filled.dimensions()},
    }
    variables = _matlab_names(records)
    arrays |= {variables.get(name, name): grid for name, grid in dense_draws(filled).items()}
    if not records.version_1:
        arrays["confusion"] = on_grid(filled, confusions(filled), np.nan)
    if len(bounds := np.unique([row["error_free_accuracy"] for row in rows])) == 1:
        arrays["error_free_accuracy"] = bounds[0]
    renamed = dict(zip(metric_columns(variables), metric_columns(variables.values()), strict=True))
    totals = [name for name in TOTAL_MEASURES if name in rows[0]]
    for name in (*records.columns(), *MEASURES, *renamed, *totals):
        column = cells(row.get(name) for row in rows)
        gap = "" if any(isinstance(value, str) for value in column) else np.nan
        values = [gap if value is None else value for value in column]
        arrays[f"table_{renamed.get(name, name)}"] = np.array(values)
    return arrays


def _matlab_names(records: Records) -> dict[str, str]:
    """A variable for each extra metric: its name if MATLAB allows that, or else metric_N."""
    taken = "name|axes|format|settings|versions|(table|metric)_.*"
    return {
        name: name if re.fullmatch(rf"(?!({taken})$)[A-Za-z]\w{{,19}}", name, re.ASCII) else stored
        for name, stored in _stored_names(records).items()
    }
