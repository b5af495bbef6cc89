"""Records as tables of plain values, as arrays on a grid, and as settings."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from taskcomm_jax.errors import InputError
from taskcomm_jax.results.records import Records
from taskcomm_jax.results.summaries import pooled
from taskcomm_jax.simulation.axes import Point, as_text, axis_named
from taskcomm_jax.simulation.metrics import empty_draws

_MOST_CELLS = 400_000_000


def cell(value: Any) -> Any:
    """A setting as a table holds it: one with a value for each device is text."""
    return as_text(value) if isinstance(value, tuple) else value


def cells(values: Iterable[Any]) -> list[Any]:
    """A column of settings, all text if any is."""
    listed = [cell(value) for value in values]
    if any(isinstance(value, str) for value in listed):
        return [value if value is None else as_text(value) for value in listed]
    return listed


def on_grid(records: Records, items: dict[Point, np.ndarray], fill: Any) -> Any:
    """One array for each point, laid along the dimensions of filled records, and padded."""
    names = records.dimensions()
    places = [{value: place for place, value in enumerate(records.values(n))} for n in names]
    shape = (*map(len, places), *np.max([item.shape for item in items.values()], 0).tolist())
    if np.prod(shape, dtype=float) > _MOST_CELLS:
        raise InputError(f"A grid of shape {shape} is too large to hold: select some points first.")
    grid = np.empty(shape, next(iter(items.values())).dtype)
    grid[...] = fill
    for point, item in items.items():
        place: Any = [known[value] for known, value in zip(places, point.on(names), strict=True)]
        grid[tuple(place + [slice(size) for size in item.shape])] = item
    return grid


def dense_draws(records: Records) -> dict[str, np.ndarray]:
    """Each field of every draw, on the dimensions and then the draw, padded with NaN or −1."""
    items = {point: pooled(runs) for point, runs in records.by_seed().items()}
    grid = on_grid(records, items, empty_draws(1, records.extra_metrics)[0])
    names = *records.metrics(), "status", "group"
    return {name: np.ascontiguousarray(grid[name]) for name in names}


def settings_of(records: Records) -> dict[str, Any]:
    """JSON values: a list for each axis, one value for each other setting, and the digests."""
    if records.version_1:
        return dict(records.version_1)
    columns, datasets = records.columns(), records.values("data")
    settings: dict[str, Any] = {}
    for name in records.names():
        values = [list(v) if isinstance(v, tuple) else v for v in records.values(name)]
        settings[name] = values if name in columns or len(values) > 1 else values[0]
        if (spread := axis_named(name).per_device) and not isinstance(settings[name], list):
            devices = max(records.values("devices"))
            settings[name] = list(spread(values[0], devices))
    features = [records.fingerprints["data"][name].contents for name in datasets]
    dims = [records.datasets[name]["dims"] for name in datasets]
    methods = {name: records.fingerprints["method"][name] for name in settings.pop("method")}
    return settings | {
        "features": features if len(datasets) > 1 else features[0],
        "dims": dims if len(datasets) > 1 else dims[0],
        "methods": {name: fingerprint.summary() for name, fingerprint in methods.items()},
    }
