"""Figures 11 to 14: the MCR² precoder against its baselines."""

import warnings
from collections.abc import Callable

import pandas

import taskcomm_jax as tc
from taskcomm_jax.paper.figure_result import FigureResult, Options, panels, table_i

POWERS_DBM = (-10, -5, 0, 5, 10, 15)
SLOTS = (1, 2, 3)
LATENCY_POWERS_DBM = (5, 15)
RX = (2, 4, 6, 8, 12)
_RADIATED_COLUMNS = ["scheme", "power_dbm", "slots", "radiated_power"]

# A function that trains VDDIB and returns its scores, or None to train it on the features.
Vddib = Callable[[], "tc.learning.VddibScores"] | None


def against_power(data: tc.Features, options: Options) -> FigureResult:
    """Figure 11: accuracy for each number of slots, beside LMMSE with a noise-aware classifier."""
    results = tc.sweep(
        data, table_i(data), options.methods("mcr2", "lmmse-nac"),
        power_dbm=POWERS_DBM, slots=SLOTS, **options.sweep_arguments(),
    )  # fmt: skip
    figure, axes = panels(len(SLOTS), options, sharey=True)
    for ax, slots in zip(axes, SLOTS, strict=True):
        results.select(slots=slots).plot(x="power_dbm", ax=ax).label_outer()
    return FigureResult(
        tc.plots.shared_legend(figure), _with_leads(results), data.name, results.settings
    )


def against_latency(data: tc.Features, vddib: Vddib, options: Options) -> FigureResult:
    """Figure 12: error rate against latency, beside the digital scheme VDDIB."""
    system = data, table_i(data), options.methods("mcr2")
    grid = {"power_dbm": LATENCY_POWERS_DBM, "slots": SLOTS, **options.sweep_arguments()}
    tradeoff = tc.latency_tradeoff(*system, vddib=vddib, **grid)
    # The trade-off's table has no radiated power, so that comes from a sweep of the same grid.
    analogue = tc.sweep(*system, **grid, progress=False).table()
    radiated = analogue.rename(columns={"method": "scheme"})[_RADIATED_COLUMNS]
    figure, axes = panels(2, options)
    for ax, access in zip(axes, ("fdma", "tdma"), strict=True):
        tradeoff.plot(access, ax=ax)
    settings = tradeoff.settings
    table = tradeoff.table().assign(error_free_accuracy=settings["error_free_accuracy"])
    return FigureResult(
        tc.plots.shared_legend(figure), table.merge(radiated, how="left"), data.name, settings
    )


def against_antennas(data: tc.Features, options: Options) -> FigureResult:
    """Figures 13 and 14: accuracy by MAP classification, and NMSE by LMMSE detection."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".* has no array gain")  # That scale is the paper's own.
        results = tc.sweep(
            data, table_i(data), options.methods("mcr2", "lmmse", "iwf", "random"),
            rx=RX, **options.sweep_arguments(),
        )  # fmt: skip
    figure, axes = panels(2, options)
    for ax, metric in zip(axes, ("accuracy", "nmse"), strict=True):
        results.plot(metric, x="rx", ax=ax)
    return FigureResult(
        tc.plots.shared_legend(figure), _with_leads(results), data.name, results.settings
    )


def _with_leads(results: tc.Results) -> pandas.DataFrame:
    """The results' table, with `mcr2`'s lead in accuracy over each method, on the same draws."""
    table = results.table()
    names = {end: f"mcr2_lead_{end}" for end in ("low", "high", "total_low", "total_high")}
    names["difference"] = "mcr2_lead"
    leads = pandas.concat(
        results.difference("mcr2", method).rename(columns=names).assign(method=method)
        for method in table["method"].unique()
    )
    return table.merge(leads.drop(columns="paired"), how="left")
