"""Figure 10: ΔR by step of Algorithm 1, and the accuracy that each step's precoder gives."""

from typing import Any

import pandas
from jax.tree_util import Partial
from matplotlib.axes import Axes

import taskcomm_jax as tc
from taskcomm_jax.paper.figure_result import FigureResult, Options, panels, table_i

# The paper's figure stops at 30 steps. The two later counts show the approach to convergence.
PAPER_STEPS = 30
STEPS = (*range(1, PAPER_STEPS + 1), 50, 100)
# The stopping rule of the authors' program.
_STOPPING_RULE = {"max_steps": 1000, "rtol": 1e-5}
_ANNOTATED_STEPS = (1, 2, 3, 5, 10, 30)
_MARKED_STEPS = (*_ANNOTATED_STEPS, 20, 50, 100)
_DELTA_R = r"$\Delta R$ (nats)"
_BCA = "mcr2-bca"


def convergence(data: tc.Features, options: Options) -> FigureResult:
    """Figure 10, as means over the channel draws.

    Each step count is a method of one sweep, so all start from the same precoder. They also share
    one compiled program.
    """
    rules: dict[str, Any] = {str(n): {"max_steps": n, "rtol": 0.0} for n in STEPS}
    rules[_BCA] = _STOPPING_RULE
    methods: dict[str, Any] = {
        name: Partial(tc.precoders.mcr2_bca, **rule) for name, rule in rules.items()
    } | {name: name for name in options.methods()}
    results = tc.sweep(data, table_i(data), methods, **options.sweep_arguments())
    table = results.table()
    # The methods that are named by a step count become rows of `mcr2-bca`, with a column of steps.
    steps = pandas.to_numeric(table["method"], errors="coerce").astype("Int64")
    table["method"] = table["method"].where(steps.isna(), _BCA)
    table.insert(1, "steps", steps)

    figure, (left, right) = panels(2, options)
    by_step, converged = table[steps.notna()], table[steps.isna()]
    _draw_ascent(left, by_step[by_step["steps"] <= PAPER_STEPS], converged.iloc[0])
    _draw_accuracy(right, by_step, converged)
    failures = f", {failed} failed draws" if (failed := table["failed"].sum()) else ""
    title = f"{data.name}, 0 dBm, 1 slot, 8 rx antennas{failures}"
    tc.plots.finish_axes(left, "Step of Algorithm 1", _DELTA_R, title)
    tc.plots.finish_axes(right, _DELTA_R, "Accuracy (%)", title)
    settings = results.settings | {"methods": [_BCA, *options.methods()], "end": _STOPPING_RULE}
    return FigureResult(figure, table, data.name, settings)


def _draw_ascent(ax: Axes, by_step: pandas.DataFrame, end: pandas.Series) -> None:
    """The left panel: ΔR by step, and a level line at its value on convergence."""
    style = _draw_curve(ax, by_step["steps"].astype(float), by_step, "delta_r", 1)
    ax.axhline(end["delta_r"], label="at convergence", color=style["color"], linestyle=":")
    ax.set_xlim(left=0)


def _draw_accuracy(ax: Axes, by_step: pandas.DataFrame, converged: pandas.DataFrame) -> None:
    """The right panel: accuracy against ΔR by step, and a point for each converged method."""
    _draw_curve(ax, by_step["delta_r"], by_step, "accuracy", 100)
    for row in by_step[by_step["steps"].isin(_ANNOTATED_STEPS)].to_dict("records"):
        ax.annotate(
            "step 1" if row["steps"] == 1 else str(row["steps"]),
            (row["delta_r"], 100 * row["accuracy"]),
            xytext=(0, -13),
            textcoords="offset points",
            fontsize="x-small",
        )
    for row in converged.to_dict("records"):
        style = tc.plots.method_style(row["method"])
        style |= {"linestyle": "", "markerfacecolor": style["color"], "capsize": 3}
        mean, low, high = (100 * row[f"accuracy{end}"] for end in ("", "_low", "_high"))
        label = "at convergence" if row["method"] == _BCA else row["method"]
        ax.errorbar(row["delta_r"], mean, [[mean - low], [high - mean]], label=label, **style)
    ax.margins(0.08)


def _draw_curve(
    ax: Axes, x: pandas.Series, rows: pandas.DataFrame, metric: str, scale: float
) -> dict[str, Any]:
    """Draw `scale` times a metric, with its confidence band. Returns the line's style."""
    style = tc.plots.method_style(_BCA)
    mean, low, high = (scale * rows[metric + end] for end in ("", "_low", "_high"))
    ax.fill_between(x, low, high, color=style["color"], alpha=0.25, linewidth=0)
    # Later steps lie so close together that a marker on each would hide the curve and its band.
    marked = [place for place, step in enumerate(rows["steps"]) if step in _MARKED_STEPS]
    ax.plot(x, mean, label=_BCA, markevery=marked, **style)
    return style
