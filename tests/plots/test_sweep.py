"""What the curves of a sweep show."""

import itertools

import numpy as np
import pytest
import sweep_cases

from taskcomm_jax import Results
from taskcomm_jax.errors import InputError
from taskcomm_jax.plots.style import method_style, new_figure
from taskcomm_jax.plots.sweep import View, plot_panels


def overview(records):
    return plot_panels(records, View())


def records_of(methods, powers=(5, -5, 0), slots=(1,)):
    points = {
        (method, power, count): 0.5 + power / 100 + count / 10 + np.array([-0.01, 0.01] * 2)
        for method, power, count in itertools.product(methods, powers, slots)
    }
    return sweep_cases.records_of(points, ("method", "power_dbm", "slots"), 0.95)


def test_a_curve_shows_the_table_in_percent_with_its_band_and_the_bound():
    results, ax = Results(records_of(["mcr2"])), new_figure().add_subplot()
    assert results.plot(ax=ax) is ax
    curve, bound = ax.lines
    np.testing.assert_allclose(curve.get_xydata(), [[-5, 55], [0, 60], [5, 65]], rtol=1e-6)
    assert bound.get_ydata() == [95, 95]
    assert curve.get_marker() == method_style("mcr2")["marker"]
    heights, table = ax.collections[0].get_paths()[0].vertices[:, 1], results.table()
    assert heights.min() == pytest.approx(100 * table.accuracy_low.min())
    assert heights.max() == pytest.approx(100 * table.accuracy_high.max())
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("Transmit power (dBm)", "Accuracy (%)")


def test_curves_differ_without_colour():
    records = records_of(["mcr2", "lmmse", "min-error"], slots=(1, 2))
    ax = Results(records).plot(ax=new_figure().add_subplot())
    assert len({(line.get_marker(), line.get_linestyle()) for line in ax.lines}) == 7


def test_along_the_methods_every_point_has_a_tick_of_its_own():
    results = Results(records_of(["mcr2", "iwf"], powers=(0,), slots=(1, 2)))
    ax = results.plot(x="method", ax=new_figure().add_subplot())
    names = [label.get_text() for label in ax.get_xticklabels()]
    assert names == ["mcr2, 1 slot", "mcr2, 2 slots", "iwf, 1 slot", "iwf, 2 slots"]
    points = [bars.lines[0].get_xydata()[0].astype(float) for bars in ax.containers]
    np.testing.assert_allclose(points, [[0, 60], [1, 70], [2, 60], [3, 70]], rtol=1e-6)


def test_the_overview_has_a_panel_for_each_lesser_setting_on_one_scale():
    first, second = overview(records_of(["mcr2"], slots=(1, 2))).axes
    assert "1 slot" in first.get_title()
    assert "2 slots" in second.get_title()
    assert first.get_ylim() == second.get_ylim()


@pytest.mark.parametrize("powers", [(0,), (0, 5)])
def test_names_are_not_mathtext(powers):
    figure = overview(records_of([r"$\nonsense$", "_hidden"], powers))
    figure.draw_without_rendering()
    (ax,) = figure.axes
    shown = [text.get_text().strip() for text in figure.legends[0].texts + ax.get_xticklabels()]
    assert {r"\$\nonsense\$", "_hidden"} <= set(shown)


def test_an_unknown_metric_or_axis_is_refused():
    results = Results(records_of(["mcr2"]))
    with pytest.raises(InputError, match="metric must be"):
        results.plot("speed")
    with pytest.raises(InputError, match="x must be"):
        results.plot(x="snr")
