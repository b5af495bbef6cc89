"""A sweep's records as pandas tables and xarray arrays. Both libraries load on first use."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from taskcomm_jax.data.text import printable
from taskcomm_jax.errors import InputError
from taskcomm_jax.results import arrays, summaries
from taskcomm_jax.results.power_needed import POWER_AXES
from taskcomm_jax.results.records import Records
from taskcomm_jax.results.summaries import COLUMNS, TOTAL_COLUMNS, Row
from taskcomm_jax.results.total import NO_COUNTS, lacks_counts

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


def brief(records: Records) -> tuple["pandas.DataFrame", str]:
    """The table of means less what says little, and a line to go under it."""
    whole, ceilings = table_of_means(records, records.columns()), bounds(records)
    # Only the accuracy, which comes first, keeps its interval.
    hidden = [name + end for name in list(records.metrics())[1:] for end in ("_low", "_high")]
    hidden += [name for name in (*records.columns(), "csi_nmse") if not whole[name].any()]
    if whole["groups"].equals(whole["draws"]):
        hidden.append("groups")
    notes = [f"{NO_COUNTS}."] if lacks_counts(records) else []
    hidden += [name for name in TOTAL_COLUMNS if name in whole and whole[name].isna().all()]
    if len(ceilings) == 1:
        hidden.append("error_free_accuracy")
        notes.insert(0, f"Error-free accuracy: {ceilings[0]:.4f}")
    footer = "\n".join(notes)
    shown = whole.drop(columns=[name for name in hidden if name not in POWER_AXES])
    return shown.map(lambda value: printable(value) if isinstance(value, str) else value), footer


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
