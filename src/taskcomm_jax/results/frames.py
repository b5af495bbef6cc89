"""A sweep's records as pandas tables and xarray arrays. Both libraries load on first use."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from taskcomm_jax.errors import InputError
from taskcomm_jax.results import arrays, summaries
from taskcomm_jax.results.records import Records
from taskcomm_jax.results.summaries import COLUMNS, TOTAL_COLUMNS, Row

if TYPE_CHECKING:
    import pandas
    import xarray


def table(
    rows: Sequence[Row], axes: Sequence[str], metrics: Sequence[str] = ()
) -> "pandas.DataFrame":
    """These axes of the rows' settings, and all that was measured, with these extra metrics."""
    import pandas

    if not rows:
        raise InputError("The two methods have no setting in common.")
    settings = {name: arrays.cells(row.get(name) for row in rows) for name in axes}
    columns = {*COLUMNS, *TOTAL_COLUMNS, *summaries.metric_columns(metrics)}
    measured = {name: [row[name] for row in rows] for name in rows[0] if name in columns}
    return pandas.DataFrame(settings | measured)


def table_of_means(records: Records, axes: Sequence[str]) -> "pandas.DataFrame":
    """A row for each point, with these axes and every metric."""
    return table(summaries.mean_rows(records), axes, records.extra_metrics)


def bounds(records: Records) -> list[float]:
    """The different error-free accuracies among the points."""
    return np.unique([*map(summaries.error_free_accuracy, records.by_seed().values())]).tolist()


def means(records: Records) -> "xarray.Dataset":
    """The table of means, on the grid of its axes."""
    filled = records.filled()
    names = filled.dimensions()
    grid = table_of_means(filled, names).set_index(names).to_xarray()
    return _labelled(grid.reindex(_coordinates(filled)), records)


def draws(records: Records) -> "xarray.Dataset":
    """Each field of every draw, on that grid."""
    import xarray

    filled = records.filled()
    axes = (*filled.dimensions(), "draw")
    fields = {name: (axes, array) for name, array in arrays.dense_draws(filled).items()}
    return _labelled(xarray.Dataset(fields, _coordinates(filled)), records)


def confusions(records: Records) -> "xarray.DataArray":
    """Each point's confusion matrix, on that grid."""
    import xarray

    filled = records.filled()
    grid = arrays.on_grid(filled, summaries.confusions(filled), np.nan)
    names, *others = {tuple(filled.datasets[d]["class_names"]) for d in filled.values("data")}
    if others:
        raise InputError("These feature sets have other classes: select(data=…) one of them.")
    coordinates = _coordinates(filled) | {"true": list(names), "decided": list(names)}
    return _labelled(xarray.DataArray(grid, coordinates, list(coordinates)), records)


def sample_accuracies(records: Records) -> "xarray.DataArray":
    """How often each test sample was right, on that grid."""
    import xarray

    filled = records.filled()
    grid = arrays.on_grid(filled, summaries.sample_accuracies(filled), np.nan)
    coordinates = _coordinates(filled) | {"test_sample": list(range(grid.shape[-1]))}
    return _labelled(xarray.DataArray(grid, coordinates, list(coordinates)), records)


def _coordinates(records: Records) -> dict[str, list[Any]]:
    return {name: arrays.cells(records.values(name)) for name in records.dimensions()}


def _labelled(array: Any, records: Records) -> Any:
    first, *others = bounds(records)
    shared = {} if others else {"error_free_accuracy": first}
    return array.rename(method="scheme").assign_attrs(shared)
