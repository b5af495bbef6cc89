"""What all the figures share: their options, Table I, and the form of a result."""

from typing import Any, NamedTuple

import pandas
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import taskcomm_jax as tc

EPSILON = 1e-3
_ANTENNAS_PER_DEVICE = 4
# Shrunk to the two columns of an IEEE page, 10 pt text is about 8 pt.
WIDTH_INCHES = 9.2
_HEIGHT_INCHES = 3.5
_ONE_ROW, _COLUMNS = 6, 4


class Options(NamedTuple):
    """The draws of each point, their seed, whether `min-error` joins in, and the power rule."""

    draws: int
    seed: int = 0
    min_error: bool = False
    equal_power: bool = False

    def methods(self, *paper_methods: str) -> list[str]:
        """The paper's methods, after ours if it is wanted."""
        return ["min-error"] * self.min_error + list(paper_methods)

    def sweep_arguments(self) -> dict[str, Any]:
        """The arguments that every figure's sweep has."""
        return {"draws": self.draws, "seed": self.seed, "equal_power": self.equal_power}


class FigureResult(NamedTuple):
    """A figure, its numbers, the name of the data that it used, and the settings that made it."""

    figure: Figure
    table: pandas.DataFrame
    data: str
    settings: dict[str, Any]


def table_i(data: tc.Features) -> tc.Link:
    """The paper's link at 0 dBm and one slot, for as many devices as the features have."""
    return tc.Link(tx=(_ANTENNAS_PER_DEVICE,) * len(data.dims), epsilon=EPSILON)


def panels(count: int, options: Options, *, sharey: bool = False) -> tuple[Figure, list[Axes]]:
    """A figure of axes side by side, which needs no display."""
    figure = Figure((WIDTH_INCHES, _HEIGHT_INCHES), layout="constrained")
    if options.equal_power:
        figure.suptitle("At equal radiated power")
    return figure, list(figure.subplots(1, count, sharey=sharey, squeeze=False)[0])


def legend_below(figure: Figure, *, marker_scale: float = 1) -> Figure:
    """Replace the panels' legends by one for all, where it hides no curve."""
    found: dict[str, Any] = {}
    for ax in figure.axes:
        found |= {name: line for line, name in zip(*ax.get_legend_handles_labels(), strict=True)}
        ax.legend().remove()
    names = sorted(found, key="error-free".__eq__)
    columns = len(names) if len(names) <= _ONE_ROW else _COLUMNS
    figure.legend(
        [found[name] for name in names], names, loc="outside lower center", frameon=False,
        ncols=columns, handlelength=2.8, markerscale=marker_scale,
    )  # fmt: skip
    return figure
