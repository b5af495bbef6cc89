"""Which experiment, on which data, makes each of the paper's figures."""

import functools
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import taskcomm_jax as tc
from taskcomm_jax.paper import comparisons, convergence, synthetic
from taskcomm_jax.paper.figure_result import FigureResult, Options

# The authors' training settings, where they differ from our defaults: the ε² of their code, and
# the paper's ‖z‖² = 1.
RECIPE: dict[str, Any] = {"epsilon_squared": 0.5, "joint_norm": True}


class FigureInputs(NamedTuple):
    """The data, as functions that run only if a figure needs them.

    Attributes:
        features: those of figures 10, 11 and 13.
        image_features: those of figures 12 and 14.
        vddib: trains VDDIB on the same images. Without it, VDDIB learns from `image_features`.
    """

    features: Callable[[], tc.Features]
    image_features: Callable[[], tc.Features]
    vddib: comparisons.Vddib = None


def reproduce(
    numbers: Iterable[int], inputs: FigureInputs, options: Options
) -> Iterator[FigureResult]:
    """The figures with these numbers, each computed only when the iterator reaches it."""
    features, image_features, vddib = inputs
    # Figures 13 and 14 differ only in their data, so with the same data the sweep runs once.
    against_antennas = functools.cache(comparisons.against_antennas)
    experiments: dict[int, Callable[[], FigureResult]] = {
        7: lambda: synthetic.sphere(options),
        8: lambda: synthetic.ellipsoids(30, options),
        9: lambda: synthetic.ellipsoids(5, options),
        10: lambda: convergence.convergence(features(), options),
        11: lambda: comparisons.against_power(features(), options),
        12: lambda: comparisons.against_latency(image_features(), vddib, options),
        13: lambda: against_antennas(features(), options),
        14: lambda: against_antennas(image_features(), options),
    }
    return (experiments[number]() for number in numbers)
