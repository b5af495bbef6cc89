"""What the plots of a sweep show."""

import itertools
import re
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
import sweep_cases
from matplotlib import pyplot
from matplotlib.artist import getp
from matplotlib.colors import rgb_to_hsv, to_rgb
from matplotlib.lines import Line2D
from matplotlib.text import Text
from PIL import Image

from taskcomm_jax import Results, load_results, load_tradeoff
from taskcomm_jax.errors import InputError
from taskcomm_jax.plots.style import method_style, new_figure, save_figure

SPREAD = np.array([-0.01, 0.01] * 2)


pytestmark = pytest.mark.usefixtures("close_figures")


def results_of(methods, powers=(5, -5, 0), slots=(1,)):
    points = {
        (method, power, count): 0.5 + power / 100 + count / 100 + SPREAD
        for method, power, count in itertools.product(methods, powers, slots)
    }
    return Results(sweep_cases.records_of(points, ("method", "power_dbm", "slots"), 0.95))


def along(name, values):
    points = {("mine", value): 0.5 + n / 100 + SPREAD for n, value in enumerate(values)}
    return Results(sweep_cases.records_of(points, ("method", name)))


def feature_sets(powers=(0,)):
    """Three sets of features whose error-free accuracy is 80% plus their size."""
    points = {("mcr2", f"d{n}", n, p): n / 10 + SPREAD for n in (8, 2, 4) for p in powers}
    records = sweep_cases.records_of(points, ("method", "data", "feature_size", "power_dbm"))
    for point, run in records.runs.items():
        records.runs[point] = run._replace(error_free_accuracy=0.8 + point["feature_size"] / 100)
    return Results(records)


def axes():
    return new_figure().add_subplot()


def curves(ax):
    return {line.get_label(): line for line in ax.lines if not line.get_label().startswith("_")}


def grey(line):
    return line.get_marker(), line.get_fillstyle(), line.get_linestyle()


def texts(artist):
    return [text.get_text().strip() for text in artist.findobj(Text) if text.get_visible()]


def test_a_curve_shows_the_table_in_percent_with_its_band_and_the_bound():
    results, ax = results_of(["mcr2"]), axes()
    assert results.plot(ax=ax) is ax
    curve, bound = ax.lines
    np.testing.assert_allclose(curve.get_xydata(), [[-5, 46], [0, 51], [5, 56]], rtol=1e-6)
    assert bound.get_ydata() == [95, 95]
    heights, table = ax.collections[0].get_paths()[0].vertices[:, 1], results.table()
    assert heights.min() == pytest.approx(100 * table.accuracy_low.min())
    assert heights.max() == pytest.approx(100 * table.accuracy_high.max())
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("Transmit power (dBm)", "Accuracy (%)")


@pytest.mark.parametrize(("users", "variants"), [(30, 1), (0, 25), (10, 3)])
def test_no_two_curves_look_alike_in_grey(users, variants):
    methods = ["mcr2", "random", *(f"mine {n}" for n in range(users))]
    drawn = curves(
        results_of(methods, (0, 5), range(1, variants + 1)).plot(x="power_dbm", ax=axes())
    )
    assert len({grey(line) for line in drawn.values()}) == len(methods) * variants + 1


def test_a_built_in_method_keeps_its_look_and_a_lone_users_method_that_of_method_style():
    crowd = curves(results_of([*"abcdefghij", "lmmse"]).plot(ax=axes()))["lmmse"]
    alone = curves(results_of(["mine"]).plot(ax=axes()))["mine"]
    for line in (crowd, alone):
        style = method_style(line.get_label())
        expected = Line2D([], [], **style)
        assert all(getp(line, part) == getp(expected, part) for part in style)


@pytest.mark.parametrize("name", ["mine", "ours", "proposed", "eigenbeams", "loudest"])
def test_a_users_method_is_bright_and_solid_and_the_same_beside_any_baselines(name):
    companies = [], ["mcr2"], ["min-error", "mcr2", "lmmse", "iwf", "random", "none"]
    lines = [curves(results_of([name, *others]).plot(ax=axes()))[name] for others in companies]
    ((colour, face, _, _, dashes),) = {
        (line.get_color(), line.get_markerfacecolor(), *grey(line)) for line in lines
    }
    assert rgb_to_hsv(to_rgb(colour))[1:].min() > 0.6 and face == colour and dashes == "-"


def test_a_curve_looks_the_same_in_panels_that_hold_other_methods():
    points = {(name, 2): 0.5 + SPREAD for name in "abcdefgh"} | {("h", 1): 0.5 + SPREAD}
    results = Results(sweep_cases.records_of(points, ("method", "slots")))
    first, second = (curves(ax)["h"] for ax in results.figure(x="rx").axes)
    assert (grey(first), first.get_color()) == (grey(second), second.get_color())


def test_results_drawn_on_the_same_axes_stay_apart():
    ax = results_of(["mcr2"]).plot(ax=axes())
    results_of(["mcr2"]).plot(ax=ax, labels={"mcr2": "again", "error-free": "its bound"})
    assert len({grey(line) for line in curves(ax).values()}) == 4


def test_along_the_methods_every_point_has_a_tick_of_its_own():
    ax = results_of(["mcr2", "iwf"], powers=(0,), slots=(1, 2)).plot(x="method", ax=axes())
    names = [label.get_text() for label in ax.get_xticklabels()]
    assert names == ["mcr2, 1 slot", "mcr2, 2 slots", "iwf, 1 slot", "iwf, 2 slots"]
    points = [bars.lines[0].get_xydata()[0].astype(float) for bars in ax.containers]
    np.testing.assert_allclose(points, [[0, 51], [1, 52], [2, 51], [3, 52]], rtol=1e-6)


def test_feature_sets_make_one_curve_along_their_size_under_their_own_bounds():
    drawn = curves(feature_sets().plot(x="feature_size", ax=axes()))
    np.testing.assert_allclose(drawn["mcr2"].get_xydata(), [[2, 20], [4, 40], [8, 80]], rtol=1e-6)
    np.testing.assert_allclose(drawn["error-free"].get_xydata(), [[2, 82], [4, 84], [8, 88]])


def test_a_named_axis_has_a_tick_and_a_bound_for_each_name():
    ax = feature_sets().plot(x="data", ax=axes(), labels={"d2": "Small"})
    assert [label.get_text() for label in ax.get_xticklabels()] == ["d8", "Small", "d4"]
    np.testing.assert_allclose(curves(ax)["error-free"].get_ydata()[::3], [88, 82, 84])


def test_lines_that_differ_in_their_bound_have_one_each():
    drawn = curves(feature_sets((0, 5)).plot(x="power_dbm", ax=axes()))
    bounds = [drawn[f"error-free, d{size}"] for size in (2, 4, 8)]
    np.testing.assert_allclose([line.get_ydata()[0] for line in bounds], [82, 84, 88])
    assert len({grey(line) for line in drawn.values()}) == 6


def test_a_method_without_the_keyword_stands_level_and_the_keywords_name_is_text():
    points = {("mine", 1): 0.1 + SPREAD, ("mine", 2): 0.2 + SPREAD, ("mcr2", None): 0.3 + SPREAD}
    ax = Results(sweep_cases.records_of(points, ("method", "my_$x$"))).plot(ax=axes())
    np.testing.assert_allclose(curves(ax)["mcr2"].get_xydata(), [[1, 30], [2, 30]], rtol=1e-6)
    assert ax.get_xlabel() == r"my \$x\$"


@pytest.mark.parametrize("values", [["default", 1], ["default", 1, 2]])
def test_a_keyword_left_at_its_default_is_a_point_beside_its_other_values(values):
    ax = along("clip{}", values).plot(ax=axes())
    assert [label.get_text() for label in ax.get_xticklabels()] == list(map(str, values))
    np.testing.assert_allclose(curves(ax)["mine"].get_ydata(), [50, 51, 52][: len(values)], 1e-6)


@pytest.mark.parametrize(
    ("name", "values", "scale"),
    [
        ("rtol", [1e-8, 1e-6, 1e-4, 1e-2], "log"),
        ("delay_spread_s", [1e-8, 1e-7, 1e-6], "log"),
        ("rician_factor", [0.0, 1.0, 10.0, 100.0], "symlog"),
        ("rician_factor", [0.0, 1.0, 8.0], "linear"),
        ("rician_factor", [0.0, 1.0, np.inf], "linear"),
        ("distance_m", [10.0, 100.0, 200.0, 300.0], "linear"),
    ],
)
def test_values_that_span_decades_lie_apart(name, values, scale):
    ax = along(name, values).plot(ax=axes())
    places = ax.transData.transform(curves(ax)["mine"].get_xydata())[:, 0]
    assert ax.get_xscale() == scale
    assert np.diff(places).min() > ax.bbox.width / 10
    assert len(ax.get_xticks()) == len(values)


@pytest.mark.parametrize(
    "values",
    [[-10, -5, -2.5, 0, 2.5, 5, 10, 15], [-10, -8.75, -7.5, 5], [1.0000001, 1.0000002], [3]],
)
def test_tick_labels_differ_and_do_not_touch(values):
    figure = along("power_dbm", list(map(float, values))).figure()
    figure.draw_without_rendering()
    labels = figure.axes[0].get_xticklabels()
    assert len({label.get_text() for label in labels}) == len(labels) > 0
    boxes = [label.get_window_extent() for label in labels]
    assert all(right.x0 - left.x1 > figure.dpi / 50 for left, right in itertools.pairwise(boxes))


def test_heights_that_differ_by_rounding_alone_lie_level():
    points = {("mcr2", power): 0.5 + 1e-7 * power + 1e-5 * SPREAD for power in (0, 5)}
    low, high = Results(sweep_cases.records_of(points, bound=0.5)).plot(ax=axes()).get_ylim()
    assert low < 48 and high > 52


def test_the_legend_of_a_latency_plot_hides_no_point():
    ax = load_tradeoff(Path(__file__).parents[1] / "samples" / "latency-v1.npz").plot()
    ax.figure.draw_without_rendering()
    points = np.vstack([ax.transData.transform(line.get_xydata()) for line in ax.lines[:-1]])
    assert not ax.get_legend().get_window_extent().count_contains(points)
    assert all(ax.bbox.contains(*name.get_window_extent().min) for name in ax.texts)


def test_panels_share_a_scale_and_stack_in_one_column_unless_there_is_room():
    results = results_of(["mcr2"], slots=(1, 2))
    for width, shape in [(3.5, (2, 1)), (7.16, (1, 2))]:
        figure = results.figure(width_in=width)
        first, second = figure.axes
        assert (figure.get_figwidth(), first.get_gridspec().get_geometry()) == (width, shape)
        assert (first.get_title(), second.get_title()) == ("1 slot", "2 slots")
        assert first.get_ylim() == second.get_ylim()


def test_lines_and_panels_go_by_any_axis():
    results = results_of(["mcr2", "iwf"], slots=(1, 2))
    assert len(results.figure(lines="slots").axes) == 1
    _, second = results.figure(x="slots", panels="method").axes
    assert list(curves(second)) == ["iwf, −5 dBm", "iwf, 0 dBm", "iwf, 5 dBm", "error-free"]


def test_panels_that_are_left_out_are_owned_up_to():
    with pytest.warns(UserWarning, match="first 12 of 13 panels"):
        figure = results_of(["mcr2"], (0,), range(1, 14)).figure(x="power_dbm")
    assert "first 12 of 13" in figure.get_suptitle().replace("\n", " ")


@pytest.mark.parametrize("kind", ["plot", "figure", "given axes"])
def test_the_legend_hides_no_curve_and_all_text_is_on_the_page(kind):
    heights = {f"method {n} " + "with a long name " * 5 * (n == 0): n / 9 + 0.05 for n in range(9)}
    points = {(name, power): y + SPREAD for name, y in heights.items() for power in (0, 5)}
    results = Results(sweep_cases.records_of(points))
    ax = pyplot.subplots()[1] if kind == "given axes" else None
    ax = results.figure().axes[0] if kind == "figure" else results.plot(ax=ax)
    figure = ax.figure
    figure.draw_without_rendering()
    legend = (ax.get_legend() or figure.legends[0]).get_window_extent()
    assert len((ax.get_legend() or figure.legends[0]).texts) == 10
    assert not legend.overlaps(ax.xaxis.get_tightbbox()) and not legend.overlaps(ax.bbox)
    whole = figure.get_tightbbox()
    assert (whole.min >= 0).all() and (whole.max <= figure.get_size_inches()).all()
    if kind != "given axes":
        assert figure.get_figwidth() == 3.5 and ax.bbox.height > 1.3 * figure.dpi
        assert {text.get_fontsize() for text in figure.findobj(Text) if text.get_text()} == {8}


@pytest.mark.parametrize("powers", [(0,), (0, 5)])
def test_names_are_never_mathematics(powers):
    figure = results_of([r"$\nonsense$", "_hidden"], powers).figure(math=True)
    figure.draw_without_rendering()
    assert {r"\$\nonsense\$", "_hidden"} <= set(texts(figure))


@pytest.mark.parametrize(("math", "dollar"), [(False, r"\$"), (True, "$")])
def test_labels_are_text_unless_mathematics_is_asked_for(math, dollar):
    labels = {
        "mcr2": "MCR$^2$", "slots": "T", "slots:2": "twice", "power-dbm": "P", "title": "Ours",
        "power_dbm:-5.0": "weak", "accuracy": "Right", "error-free": "Ideal", "absent": "x",
    }  # fmt: skip
    ax = results_of(["mcr2"], slots=(1, 2)).plot(ax=axes(), labels=labels, math=math)
    name = f"MCR{dollar}^2{dollar}"
    assert list(curves(ax)) == [f"{name}, T = 1", f"{name}, twice", "Ideal"]
    assert (ax.get_xlabel(), ax.get_ylabel(), ax.get_title()) == ("P", "Right", "Ours")
    assert [label.get_text() for label in ax.get_xticklabels()] == ["weak", "0", "5"]


def test_styles_reach_their_curves_and_a_clash_is_pointed_out():
    results = results_of(["mcr2", "lmmse"], slots=(1, 2))
    drawn = curves(results.plot(ax=axes(), styles={"mcr2": {"c": "red"}, "slots:2": {"lw": 3}}))
    assert [line.get_color() == "red" for line in drawn.values()] == [1, 1, 0, 0, 0]
    assert [line.get_linewidth() == 3 for line in drawn.values()] == [0, 1, 0, 1, 0]
    with pytest.warns(UserWarning, match="look alike in grey"):
        results.plot(ax=axes(), styles={"lmmse": {"marker": "o"}})


def test_an_unknown_interval_or_value_is_not_drawn_and_the_title_says_so():
    points = {("mcr2", 0): [0.5], ("mcr2", 5): 0.6 + SPREAD, ("mcr2", 10): [np.nan] * 2}
    ax = Results(sweep_cases.records_of(points)).plot(ax=axes(), labels={"title": ""})
    assert (
        ax.get_title().replace("\n", " ")
        == "no value at 1 of 3 points, no interval at 1 of 3 points"
    )
    (bars,) = ax.collections
    assert [segment[0, 0] for segment in bars.get_segments()] == [5]
    assert ax.get_ylim()[0] > 45


def test_version_1_plots_what_it_measured_and_refuses_the_rest():
    results = load_results(Path(__file__).parents[1] / "samples" / "results-v1")
    assert results.figure("nmse").axes
    for metric in ("radiated_power", "confusion"):
        with pytest.raises(InputError, match="version 1"):
            results.figure(metric)


def test_outage_and_the_distribution_count_the_draws():
    points = {("mcr2", 0): [0.9, 0.2, 0.4, 0.6], ("mcr2", 5): [0.9, 0.9, 0.4, 0.6]}
    results = Results(sweep_cases.records_of(points))
    assert curves(results.plot("outage", below=0.5, ax=axes()))["mcr2"].get_ydata().tolist() == [
        50,
        25,
    ]
    across, up = curves(results.plot("distribution", ax=axes()))["mcr2, 0 dBm"].get_data()
    np.testing.assert_allclose(np.interp([10, 30, 50, 70, 95], across, up), [0, 0.25, 0.5, 0.75, 1])


def test_a_confusion_matrix_has_true_classes_in_rows_under_their_names():
    records = sweep_cases.records_of({("mcr2", 0): [0.5]})
    records.datasets["blobs"] |= {"class_names": ["$a$", "b", "c"], "test_counts": [10, 10, 0]}
    ((point, run),) = records.runs.items()
    records.runs[point] = run._replace(confusion=np.array([[7, 3, 0], [0, 9, 1], [0, 0, 0]]))
    ax = Results(records).plot("confusion", labels={"class:b": "Bee"})
    cells = {text.get_position(): text.get_text() for text in ax.texts}
    assert cells == {(0, 0): "70", (1, 0): "30", (1, 1): "90", (2, 1): "10"}
    assert [label.get_text() for label in ax.get_yticklabels()] == [r"\$a\$", "Bee", "c"]
    assert len(ax.patches) == 1


def test_figures_are_saved_one_column_wide_with_no_type_3_font(tmp_path, caplog):
    ax = results_of(["mcr2", "lmmse"]).plot(labels={"mcr2": r"$\Delta R$"}, math=True)
    for name in ("before.png", "f.eps", "f.pdf", "f.svg", "after.png"):
        save_figure(ax, tmp_path / name)
    assert "transparency" not in caplog.text
    eps = (tmp_path / "f.eps").read_text("latin-1")
    assert set(re.findall(r"/FontType (\d+)", eps)) == {"42"}
    assert re.search(r"%%BoundingBox: 0 0 252 ", eps)
    assert b"/Type3" not in (tmp_path / "f.pdf").read_bytes()
    with Image.open(tmp_path / "after.png") as picture:
        assert picture.width == 1050
    band = ax.collections[0]
    assert band.get_facecolor()[0, 3] == band.get_alpha() < 1


@pytest.mark.skipif(not shutil.which("gs"), reason="needs Ghostscript to draw an EPS file")
def test_in_eps_a_wide_band_hides_no_narrow_one(tmp_path):
    spreads = {"narrow": 2, "wide": 20}
    points = {(name, p): 0.5 + n * SPREAD for name, n in spreads.items() for p in (0, 5)}
    styles = {"narrow": {"color": "red", "ls": "", "marker": ""}, "wide": {"color": "blue"}}
    save_figure(Results(sweep_cases.records_of(points)).plot(styles=styles), tmp_path / "f.eps")
    command = "gs -q -dEPSCrop -r150 -sDEVICE=png16m -o f.png f.eps"
    subprocess.run(command.split(), cwd=tmp_path, check=True)
    with Image.open(tmp_path / "f.png") as picture:
        red, _, blue = np.asarray(picture, int).T
    assert np.count_nonzero(red > blue + 50) > 500


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"metric": "speed"}, "metric must be"),
        ({"x": "snr"}, "x must be"),
        ({"lines": "snr"}, "lines must be"),
        ({"x": "slots", "panels": "slots"}, "only one of"),
        ({"metric": "outage"}, "below=0.8"),
        ({"below": 0.5}, "go together"),
        ({"metric": "outage", "below": 80}, "fraction"),
        ({"metric": "distribution", "x": "slots"}, "takes no x"),
        ({"labels": ["Ours"]}, "dictionary"),
        ({"labels": {"mcr2": r"$\nonsense$"}, "math": True}, "cannot draw"),
        ({"labels": {"mcr2": "$5"}, "math": True}, "each side"),
        ({"styles": {"mcr2": {"colour": "red"}}}, "colour"),
        ({"styles": {"mcr2": {"color": "reddish"}}}, "reddish"),
        ({"width_in": 89}, "inches"),
    ],
)
def test_what_cannot_be_drawn_is_refused(options, message):
    with pytest.raises(InputError, match=message):
        results_of(["mcr2"]).figure(**options)


def test_one_confusion_matrix_needs_one_point():
    with pytest.raises(InputError, match="select one"):
        results_of(["mcr2"]).plot("confusion")


def test_curves_along_numbers_and_off_are_not_shifted_against_each_other():
    points = {(m, level): 0.5 + SPREAD for m in ("a", "b", "c") for level in (-3.0, 0.0, "off")}
    ax = Results(sweep_cases.records_of(points, ("method", "clip_db"))).plot(x="clip_db")
    curves = [line for line in ax.lines if line.get_label() in ("a", "b", "c")]
    assert [list(line.get_xdata()) for line in curves] == [list(ax.get_xticks())] * 3
