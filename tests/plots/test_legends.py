"""Where legends go and what markers hide, judged by the pixels that are drawn."""

import itertools

import numpy as np
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from sweep_cases import records_of

from taskcomm_jax import Results
from taskcomm_jax.errors import InputError
from taskcomm_jax.plots import finish_axes, method_style, shared_legend
from taskcomm_jax.plots.style import STYLES, new_figure

SPREAD = np.array([-0.01, 0.01] * 2)
POWERS = range(-10, 16, 5)

pytestmark = pytest.mark.usefixtures("close_figures")


def rising(methods=("min-error", "mcr2", "lmmse"), slots=(1,)):
    """Curves of the usual shape, which leave the lower right free."""
    points = {
        (method, power, count): 0.95 - 0.5 * np.exp(-(power + 10) / (4 + rank)) + SPREAD
        for (rank, method), power, count in itertools.product(enumerate(methods), POWERS, slots)
    }
    return Results(records_of(points, ("method", "power_dbm", "slots")))


def crowded():
    points = {(f"m{n}", power): n / 9 + 0.05 + SPREAD for n in range(9) for power in (0, 5)}
    return Results(records_of(points))


def legends(figure):
    return [*figure.legends, *filter(None, (ax.get_legend() for ax in figure.axes))]


def pixels(figure):
    """Rows run upwards, as Matplotlib's extents do."""
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    return np.array(canvas.buffer_rgba())[::-1, :, :3]


def place_and_ink(figure):
    """Whether the only legend is inside some axes, and how many inked pixels it covers."""
    pixels(figure)
    (legend,) = legends(figure)
    box = legend.get_window_extent().frozen()
    inside = any(ax.bbox.contains(*box.min) and ax.bbox.contains(*box.max) for ax in figure.axes)
    figure.set_layout_engine("none")
    legend.remove()
    for ax in figure.axes:
        ax.grid(False)
    left, bottom, right, top = box.extents.round().astype(int)
    return inside, np.count_nonzero(pixels(figure)[bottom:top, left:right] < 255)


@pytest.mark.parametrize(
    "draw",
    [
        lambda: rising().plot().figure,
        lambda: rising().plot(ax=new_figure().add_subplot(), font="times").figure,
        lambda: rising(slots=(1, 2)).figure(width_in=7.16),
        lambda: rising().figure(labels={"mcr2": "A label that is too long for one line of it"}),
    ],
)
def test_a_legend_goes_inside_where_there_is_room(draw):
    assert place_and_ink(draw()) == (True, 0)


@pytest.mark.parametrize("kind", ["plot", "figure"])
def test_its_place_can_be_forced(kind):
    def place(results, legend):
        return place_and_ink(getattr(results, kind)(legend=legend).figure)

    assert place(crowded(), "auto") == place(rising(), "below") == (False, 0)
    assert place(crowded(), "inside")[0]
    with pytest.raises(InputError, match="auto, inside or below"):
        place(rising(), "left")


@pytest.mark.parametrize(
    "fill",
    [
        lambda ax: ax.fill_between([0, 1], 0, 1),
        lambda ax: ax.scatter(*np.mgrid[0:1:30j, 0:1:30j]),
        lambda ax: ax.errorbar(np.linspace(0, 1, 30), np.ones(30), 1, fmt="none"),
        lambda ax: ax.bar(0.5, 1, 1),
    ],
)
def test_it_covers_no_band_scatter_or_bar(fill):
    ax = new_figure().add_subplot()
    fill(ax)
    ax.plot([0, 1], [1, 1], label="mine")
    assert place_and_ink(finish_axes(ax, "x", "y").figure) == (False, 0)


@pytest.mark.parametrize("layout", ["constrained", "tight", None])
@pytest.mark.parametrize("legend", ["auto", "below"])
def test_a_users_panels_share_a_legend_that_names_each_curve_once(layout, legend):
    figure = Figure((8, 3), layout=layout)
    left, right = figure.subplots(1, 2)
    rising(["mcr2", "lmmse"]).plot(ax=left)
    rising(["iwf", "mcr2"]).plot(ax=right)
    (shared,) = legends(shared_legend(figure, legend))
    assert [text.get_text() for text in shared.texts] == ["mcr2", "lmmse", "iwf", "error-free"]
    assert place_and_ink(figure) == (legend == "auto", 0)
    assert figure.get_size_inches().tolist() == [8, 3]


def test_two_curves_with_one_label_have_an_entry_each():
    (legend,) = legends(rising().figure(labels={"mcr2": "Same", "lmmse": "Same"}))
    assert [text.get_text() for text in legend.texts].count("Same") == 2


def test_no_marker_of_a_built_in_method_paints_over_a_band():
    figure = Figure(dpi=200)
    ax = figure.add_axes((0, 0, 1, 1), facecolor="black")
    for place, name in enumerate(STYLES):
        ax.plot(place, 0, **method_style(name) | {"color": "black"})
    assert not pixels(figure)[2:-2, 2:-2].any()


def test_both_of_two_curves_that_coincide_show():
    points = {(name, power): 0.5 + SPREAD for name in ("lmmse", "mcr2") for power in (0, 5)}
    styles = {"lmmse": {"color": "red"}, "mcr2": {"color": "blue"}}
    ax = Results(records_of(points)).plot(styles=styles, legend="below")
    picture = pixels(ax.figure).astype(int)
    (left, level), (right, _) = ax.transData.transform([(1, 50), (4, 50)]).astype(int)
    red, _, blue = picture[level, left:right].T
    assert (red > blue + 100).mean() > 0.2 and (blue > red + 100).mean() > 0.1
