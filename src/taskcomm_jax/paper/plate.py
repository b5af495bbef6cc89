"""What all the figures share: their options, Table I, and the form of a result."""

from typing import Any, NamedTuple

import pandas
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import taskcomm_jax as tc

EPSILON = 1e-3
_ANTENNAS_A_DEVICE = 4
_PANEL_INCHES = (4.6, 3.5)


class Options(NamedTuple):
    """The draws of each point, their seed, whether `min-error` joins in, and the power rule."""

    draws: int
    seed: int = 0
    min_error: bool = False
    equal_power: bool = False

    def methods(self, *papers: str) -> list[str]:
        """The paper's methods, after ours if it is wanted."""
        return ["min-error"] * self.min_error + list(papers)

    def of_sweep(self) -> dict[str, Any]:
        """The arguments that every figure's sweep has."""
        return {"draws": self.draws, "seed": self.seed, "equal_power": self.equal_power}


class Plate(NamedTuple):
    """A figure, its numbers, the name of the data that it used, and the settings that made it."""

    figure: Figure
    table: pandas.DataFrame
    data: str
    settings: dict[str, Any]


def table_i(data: tc.Features) -> tc.Link:
    """The paper's link at 0 dBm and one slot, for as many devices as the features have."""
    return tc.Link(tx=(_ANTENNAS_A_DEVICE,) * len(data.dims), epsilon=EPSILON)


def panels(count: int, options: Options, *, sharey: bool = False) -> tuple[Figure, list[Axes]]:
    """A figure of axes side by side, which needs no display."""
    width, height = _PANEL_INCHES
    figure = Figure((count * width, height), layout="constrained")
    if options.equal_power:
        figure.suptitle("At equal radiated power")
    return figure, list(figure.subplots(1, count, sharey=sharey, squeeze=False)[0])


def legend_below(figure: Figure, *, marker_scale: float = 1) -> Figure:
    """Replace the panels' legends by the first one's, in a line where it hides no curve."""
    for ax in figure.axes:
        ax.legend().remove()
    handles, names = figure.axes[0].get_legend_handles_labels()
    figure.legend(
        handles, names, loc="outside lower center", ncols=len(names), frameon=False,
        handlelength=2.8, markerscale=marker_scale,
    )  # fmt: skip
    return figure
