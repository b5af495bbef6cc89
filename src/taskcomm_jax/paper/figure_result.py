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


class Options(NamedTuple):
    """The options that all figures take.

    Attributes:
        draws: the channel draws at each point.
        seed: the seed of those draws, and of the synthetic data.
        min_error: whether to show `min-error` beside the paper's methods.
        equal_power: whether to compare the methods at equal radiated power, as in `sweep`.
    """

    draws: int
    seed: int = 0
    min_error: bool = False
    equal_power: bool = False

    def methods(self, *paper_methods: str) -> list[str]:
        """The methods to show: the paper's, preceded by `min-error` if that is asked for."""
        return ["min-error", *paper_methods] if self.min_error else list(paper_methods)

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
    """The link of the paper's Table I, at 0 dBm and one slot, for the devices in `data`."""
    return tc.Link(tx=(_ANTENNAS_PER_DEVICE,) * len(data.dims), epsilon=EPSILON)


def panels(count: int, options: Options, *, sharey: bool = False) -> tuple[Figure, list[Axes]]:
    """A figure of axes side by side, which needs no display."""
    figure = Figure((WIDTH_INCHES, _HEIGHT_INCHES), layout="constrained")
    if options.equal_power:
        figure.suptitle("At equal radiated power")
    return figure, list(figure.subplots(1, count, sharey=sharey, squeeze=False)[0])
