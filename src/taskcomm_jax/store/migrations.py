"""Reading the results of format version 1, which lay on one fixed grid."""

import json
from collections.abc import Mapping
from typing import Any

import numpy as np

from taskcomm_jax.results.records import RECORD, Records, Run
from taskcomm_jax.simulation.axes import Point
from taskcomm_jax.simulation.setups import alike

COLUMNS = (
    *("method", "power_dbm", "slots", "rx", "draws", "accuracy", "accuracy_low", "accuracy_high"),
    *("nmse", "delta_r", "failed", "csi_error", "nmse_low", "nmse_high"),
    *("delta_r_low", "delta_r_high", "error_free_accuracy", "format_version"),
)
_AXES = ("power_dbm", "slots", "rx", "csi_error", "method")
_FIELDS = ("accuracy", "nmse", "delta_r", "status")
_FIXED = ("channel", "noise_dbm", "epsilon", "real", "csi_aware", "seed", "x64")


def records_of(arrays: Mapping[str, np.ndarray], settings: dict[str, Any]) -> Records:
    """Every draw. The radiated power and the estimate's NMSE were not measured, and are NaN."""
    title, bound = str(arrays["name"].item()), float(arrays["error_free_accuracy"].item())
    data, channel = title or "features", settings["channel"]
    records = Records(
        identities={
            "data": {data: {"data": settings["features"]}},
            "method": {name: {"code": code} for name, code in settings["methods"].items()},
            "channel": {channel: {"channel": channel}},
        },
        datasets={data: {"title": title, "dims": settings["dims"]}},
        versions=json.loads(str(arrays["first_versions"].item())),
        version_1=settings,
    )
    fixed = Point({name: settings[name] for name in _FIXED}).but(
        data=data, tx=alike(settings["tx"]), backoff_db=tuple(settings["backoff_db"])
    )
    fields = {name: np.moveaxis(arrays[name], 0, -2) for name in _FIELDS}
    grid = tuple(len(arrays[axis]) for axis in _AXES)
    if any(field.shape != (*grid, fields["status"].shape[-1]) for field in fields.values()):
        raise ValueError("the sizes disagree")
    for place in np.ndindex(grid):
        draws = np.zeros(np.count_nonzero(fields["status"][place] >= 0), RECORD)
        draws["radiated_power"], draws["csi_nmse"], draws["group"] = np.nan, np.nan, -1
        for name, field in fields.items():
            draws[name] = field[place][: len(draws)]
        if len(draws):
            values = {axis: arrays[axis][i].item() for axis, i in zip(_AXES, place, strict=True)}
            records.runs[fixed.but(**values)] = Run(draws, None, bound)
    if not records.runs:
        raise ValueError("there are no draws")
    return records
