"""Reading the results of older format versions.

Version 1 lay on one fixed grid. Version 2 had no extra metrics and no counts by sample, and kept
each fingerprint as a map of strings.
"""

import json
import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from taskcomm_jax.results.fingerprints import FITTED, OWN, Digest, Fingerprint
from taskcomm_jax.results.records import Records, Run
from taskcomm_jax.simulation.axes import FORMER_VALUES, Point
from taskcomm_jax.simulation.metrics import empty_draws
from taskcomm_jax.simulation.setups import alike

COLUMNS = (
    *("method", "power_dbm", "slots", "rx", "draws", "accuracy", "accuracy_low", "accuracy_high"),
    *("nmse", "delta_r", "failed", "csi_error", "nmse_low", "nmse_high"),
    *("delta_r_low", "delta_r_high", "error_free_accuracy", "format_version"),
)
_AXES = ("power_dbm", "slots", "rx", "csi_error", "method")
_FIELDS = ("accuracy", "nmse", "delta_r", "status")
_FIXED = ("channel", "noise_dbm", "epsilon", "real", "csi_aware", "seed", "x64")


def from_version_1(arrays: Mapping[str, np.ndarray], settings: dict[str, Any]) -> Records:
    """Every draw. The radiated power and the estimate's NMSE were not measured, and are NaN."""
    title, bound = str(arrays["name"].item()), float(arrays["error_free_accuracy"].item())
    data, channel = title or "features", settings["channel"]
    records = Records(
        fingerprints={
            "data": {data: Fingerprint(contents=settings["features"])},
            "method": {n: Fingerprint({"code": code}) for n, code in settings["methods"].items()},
            "channel": {channel: _fingerprint("channel", {"channel": channel})},
            "own_impairment": {},
            "metric": {},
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
        draws = empty_draws(int(np.count_nonzero(fields["status"][place] >= 0)))
        for name, field in fields.items():
            draws[name] = field[place][: len(draws)]
        if len(draws):
            values = {axis: arrays[axis][i].item() for axis, i in zip(_AXES, place, strict=True)}
            records.runs[fixed.but(**values)] = Run(draws, None, bound)
    if not records.runs:
        raise ValueError("there are no draws")
    return records


def from_version_2(
    index: Mapping[str, Any], arrays: Mapping[str, np.ndarray]
) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """The index and the arrays as version 3 has them."""
    index, arrays, counts = dict(index), dict(arrays), arrays["counts"]
    identities, points = index.pop("identities"), index["runs"]
    index["fingerprints"] = {"metric": {}} | {
        kind: {name: _fingerprint(kind, entries) for name, entries in named.items()}
        for kind, named in identities.items()
    }
    index["fits"] = [_fit(identities["method"][point["method"]], point) for point in points]
    index["counted"] = [False] * len(points)
    index = json.loads(json.dumps(index, default=vars))  # As it would be read from a file.
    arrays |= {"correct": np.zeros(0, np.uint32), "loudest": np.full(len(arrays["status"]), np.nan)}
    if "csi_nmse" not in arrays:  # It was not always measured, but is 0 with no error.
        arrays["csi_nmse"] = np.repeat([np.nan if p["csi_error"] else 0 for p in points], counts)
    return index, arrays


def _fingerprint(kind: str, entries: Mapping[str, str]) -> Fingerprint:
    """The form of each key told what its entry was. Everything built in was at revision 1."""
    functions, contents, traces, keywords = {}, "", {}, []
    defaults: dict[str, dict[str, str]] = {}
    for key, value in entries.items():
        if key.startswith("fit "):
            continue  # It belongs to one point: see `_fit`.
        if key.startswith("{"):
            opaque = "calls Python: "
            traces[key] = Digest(value.removeprefix(opaque), "", value.startswith(opaque))
        elif key.startswith("takes "):
            keywords.append(key.removeprefix("takes "))
        elif default := re.fullmatch(r"(\w+)'s (.+)", key):
            defaults.setdefault(default[1], {})[default[2]] = value
        elif key in ("data", "features") or re.fullmatch("[0-9a-f]{32}", value):
            contents = value
        else:
            functions[key] = value
    revisions = {name: 1 for name in functions.values() if name not in (OWN, FITTED)}
    if kind == "method":
        revisions["noise"] = 1
    return Fingerprint(functions, revisions, contents, defaults, traces, tuple(keywords))


def _fit(entries: Mapping[str, str], point: Mapping[str, Any]) -> Digest | None:
    """What a user's fit gave a point was an entry of its method's."""
    told = {name: value for name, value in point.items() if FORMER_VALUES.get(name) != value}
    value = entries.get(f"fit {json.dumps(told, sort_keys=True)}")
    return None if value is None else Digest(value)
