"""The files of a sweep: every draw, the table of means, and the settings."""

import json
from collections.abc import Mapping
from io import BytesIO
from pathlib import Path
from typing import Any

import numpy as np

from taskcomm_jax.errors import InputError
from taskcomm_jax.io.atomic import atomic_write
from taskcomm_jax.io.containers.opening import LATER_VERSIONS
from taskcomm_jax.io.spreadsheet import write_csv
from taskcomm_jax.io.versioned import DRAWS_NAME, load_arrays, save_arrays
from taskcomm_jax.results.arrays import cell, cells, dense_draws, on_grid, settings_of
from taskcomm_jax.results.records import RECORD, Records, Run
from taskcomm_jax.results.summaries import MEASURES, confusions, mean_rows
from taskcomm_jax.simulation.axes import FORMER_VALUES, Point
from taskcomm_jax.store import migrations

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
    with atomic_write(folder / SETTINGS_NAME) as temporary:
        temporary.write_text(json.dumps(described, indent=2) + "\n", encoding="utf-8")


def save_records(path: Path, records: Records) -> None:
    """Write the table to .csv, every draw to .npz, or both to .mat."""
    suffix = path.suffix.lower()
    if suffix == ".csv":
        rows = [row | {"format_version": _VERSION} for row in mean_rows(records)]
        # New columns come last, so that a reader who counts columns still finds the old ones.
        every = [*records.columns(), *MEASURES, *(n for n in records.names() if n != "seed")]
        every.sort(key=lambda name: name.startswith("csi_nmse"))
        columns = list(dict.fromkeys([*migrations.COLUMNS, *every]))
        write_csv(path, columns, ([cell(row.get(name, "")) for name in columns] for row in rows))
    elif suffix in (".npz", ".mat"):
        arrays = _arrays(records) if suffix == ".npz" else _matlab_arrays(records)
        save_arrays(path, _KIND, arrays, settings=settings_of(records))
    else:
        raise InputError(f"Results are saved as .npz, .mat, .csv or .tex, not as {path.name}.")


def load_records(path: Path) -> Records:
    """Read a sweep's folder, or an .npz that `save_records` wrote in any release."""
    path = path / DRAWS_NAME if path.is_dir() else path
    if path.suffix.lower() != ".npz":
        raise InputError(f"{path} is neither a sweep's folder nor an .npz file of results.")
    arrays, settings = load_arrays(path, _KIND)
    try:
        if "index" not in arrays:
            return migrations.records_of(arrays, settings)
        return _records(arrays)
    except (KeyError, IndexError, TypeError, ValueError):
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


def _arrays(records: Records) -> dict[str, Any]:
    """The points' draws lie end to end, and so do their flattened confusion matrices."""
    runs = list(records.runs.values())
    index = json.dumps(vars(records) | {"runs": list(records.runs)})
    matrices = [run.confusion.ravel() for run in runs if run.confusion is not None]
    return {
        "index": np.frombuffer(index.encode(), np.uint8),
        "counts": np.array([len(run.draws) for run in runs]),
        "error_free_accuracy": np.array([run.error_free_accuracy for run in runs]),
        "confusion": np.concatenate(matrices or [np.zeros(0, np.int64)]),
        **{name: np.concatenate([run.draws[name] for run in runs]) for name in RECORD.names or ()},
    }


def _records(arrays: Mapping[str, np.ndarray]) -> Records:
    index = json.loads(arrays["index"].tobytes())
    points = [
        Point(FORMER_VALUES | {n: tuple(v) if isinstance(v, list) else v for n, v in point.items()})
        for point in index.pop("runs")
    ]
    records, counts = Records(**index), arrays["counts"]
    if "csi_nmse" not in arrays:  # It was not always measured, but is 0 with no error.
        unknown = [np.nan if point["csi_error"] else 0 for point in points]
        arrays = {**arrays, "csi_nmse": np.repeat(unknown, counts)}
    if counts.min() < 1 or any(
        arrays[name].shape != (counts.sum(),) for name in RECORD.names or ()
    ):
        raise ValueError("the sizes disagree")
    draws = np.empty(counts.sum(), RECORD)
    for name in RECORD.names or ():
        draws[name] = arrays[name]
    matrices, pieces = arrays["confusion"], np.split(draws, counts.cumsum()[:-1])
    for point, own, bound in zip(points, pieces, arrays["error_free_accuracy"], strict=True):
        confusion = None
        if not records.version_1:
            classes = len(records.datasets[point["data"]]["class_names"])
            confusion, matrices = np.split(matrices, [classes**2])
            confusion = confusion.reshape(classes, classes)
        records.runs[point] = Run(own, confusion, float(bound))
    return records


def _matlab_arrays(records: Records) -> dict[str, Any]:
    """Every draw on a grid, and the table's columns, which spare a MATLAB user the intervals."""
    rows, filled = mean_rows(records), records.filled()
    arrays: dict[str, Any] = {
        "name": _title(records),
        "axes": np.array(filled.dimensions()),
        **{name: np.array(cells(filled.values(name))) for name in filled.dimensions()},
        **dense_draws(filled),
    }
    if not records.version_1:
        arrays["confusion"] = on_grid(filled, confusions(filled), np.nan)
    if len(bounds := np.unique([row["error_free_accuracy"] for row in rows])) == 1:
        arrays["error_free_accuracy"] = bounds[0]
    for name in (*records.columns(), *MEASURES):
        column = cells(row.get(name) for row in rows)
        gap = "" if any(isinstance(value, str) for value in column) else np.nan
        arrays[f"table_{name}"] = np.array([gap if value is None else value for value in column])
    return arrays
