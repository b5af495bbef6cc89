"""`taskcomm paper` from end to end, on small features, grids of one shape and a short VDDIB."""

import dataclasses
import json
from pathlib import Path

import numpy as np
import pandas
import pytest
from PIL import Image
from sweep_cases import DATA
from training_cases import unoptimised_steps
from typer.testing import CliRunner

import taskcomm_jax as tc
from taskcomm_jax.cli import runtime
from taskcomm_jax.cli.app import app
from taskcomm_jax.paper import comparisons, convergence, synthetic
from taskcomm_jax.paper.figure_result import Options

pytestmark = pytest.mark.slow

NAME = "=blobs $^$"
DRAWS = 64
SAMPLE = Path(__file__).parents[1] / "samples" / "paper-v1.csv"


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    """The folder of all eight figures, the text in each of them, and the warnings."""
    folder, texts = tmp_path_factory.mktemp("paper"), {}
    tc.save_features(folder / "features.npz", dataclasses.replace(DATA, name=NAME))
    save_figure = tc.plots.save_figure

    def save_and_read(figure, path):
        save_figure(figure, path)
        shown = figure.findobj(lambda artist: hasattr(artist, "get_text"))
        texts[int(path.stem[-2:])] = "\n".join(text.get_text() for text in shown)

    def with_two_counts_of_bits(*arguments, train=tc.learning.train_vddib, **options):
        return train(*arguments, **options | {"bits": (2, 8)})

    with pytest.MonkeyPatch.context() as patch, unoptimised_steps():
        patch.setattr(comparisons, "POWERS_DBM", (0, 5))
        patch.setattr(comparisons, "SLOTS", (1,))
        patch.setattr(comparisons, "RX", (8,))
        patch.setattr(convergence, "STEPS", (1, 2, 5, 50))
        patch.setattr(tc.learning, "train_vddib", with_two_counts_of_bits)
        patch.setattr("taskcomm_jax.learning.vddib.inputs._VECTOR_STEPS", 80)
        patch.setattr(tc.plots, "save_figure", save_and_read)
        flags = ["--features", folder / "features.npz", "--out", folder / "out", "--draws", DRAWS]
        with pytest.warns(RuntimeWarning, match="unequal power") as caught:
            CliRunner().invoke(app, ["paper", *map(str, flags)], catch_exceptions=False)
    return folder / "out", texts, [str(warning.message) for warning in caught]


@pytest.fixture(scope="module")
def tables(run):
    return {number: pandas.read_csv(run[0] / f"figure-{number:02}.csv") for number in range(7, 15)}


def by_method(table):
    return table.groupby("method").first()


def test_each_figure_has_two_pictures_and_a_stamped_table(run, tables):
    assert len(list(run[0].iterdir())) == 25  # Three for each figure, and study.toml.
    for number, table in tables.items():
        with Image.open(run[0] / f"figure-{number:02}.png") as picture:
            assert picture.width > 1000 and picture.convert("L").getextrema() == (0, 255)
        assert (run[0] / f"figure-{number:02}.pdf").read_bytes().startswith(b"%PDF")
        assert set(table["figure"]) == {number} and set(table["format_version"]) == {1}
        assert "jax" in json.loads(table["versions"][0])
        settings = json.loads(table["settings"][0])
        assert settings["seed"] == 0 and (number == 7 or settings["epsilon"] == 1e-3)


def test_each_figure_names_the_data_that_it_used_as_plain_text(run, tables):
    for number, table in tables.items():
        stored, shown = ("synthetic",) * 2 if number < 10 else (f"'{NAME}", r"=blobs \$^\$")
        assert set(table["data"]) == {stored} and shown in run[1][number]
    assert "VDDIB from features" in run[1][12]


def test_one_legend_names_the_curves_of_both_latency_panels(run):
    shown = run[1][12].splitlines()
    shared, *own = (shown.count(f"{name}, 5 dBm") for name in ("mcr2", "vddib-fdma", "vddib-tdma"))
    assert own == [shared, shared] and shared > 0


def test_the_samples_follow_the_papers_mixture(tables):
    classes = tables[7].groupby("class")[["z1", "z2", "z3"]]
    means = np.diag([-1, -1, 1])
    assert classes.size().tolist() == [100] * 3
    np.testing.assert_allclose(np.linalg.norm(tables[7][["z1", "z2", "z3"]], axis=1), 1)
    np.testing.assert_allclose(classes.mean(), means, atol=0.05)
    assert classes.var().to_numpy()[means == 0].mean() == pytest.approx(0.02, rel=0.2)


def test_volumes_without_precoding_grow_with_the_snr_as_the_papers_do(tables):
    high, low = (by_method(tables[number])["volume"]["identity"] for number in (8, 9))
    assert high / low == pytest.approx(2.8316e5 / 50.3539, rel=1e-4)


@pytest.mark.parametrize("method", ["mcr2", "identity"])
def test_at_30_db_the_samples_lie_on_their_ellipsoid(tables, method):
    rows = tables[8].query("method == @method")
    semi_axes = rows[["semi_axis_x", "semi_axis_y", "semi_axis_z"]].to_numpy()
    radii = np.linalg.norm(rows[["x", "y", "z"]] / semi_axes, axis=1)
    assert np.median(abs(radii - 1)) < 0.05
    np.testing.assert_allclose(rows["volume"], 4 / 3 * np.pi * semi_axes.prod(1))


def test_precoding_swells_the_ellipsoid_at_30_db_and_flattens_it_at_5(tables):
    high, low = by_method(tables[8]), by_method(tables[9])
    assert high["volume"]["mcr2"] > 2 * high["volume"]["identity"]
    assert high["larger_share"]["mcr2"] > 0.9 and high["larger_share"]["identity"] == 0
    assert low["flat_share"]["mcr2"] > 0.9 and low["flat_share"]["identity"] == 0
    only_noise = tables[9].query("method == 'mcr2'")["z"]
    assert only_noise.std() == pytest.approx(1, abs=0.15)
    assert low["mean_accuracy_low"]["mcr2"] > low["mean_accuracy_high"]["identity"]


def test_algorithm_1_climbs_to_where_the_fast_solver_ends(tables):
    assert tables[10]["steps"].fillna(0).tolist() == [1, 2, 5, 50, 0]
    rates = tables[10]["delta_r"].to_numpy()
    assert (np.diff(rates) > 0).all()
    assert rates[-1] == pytest.approx(by_method(tables[13])["delta_r"]["mcr2"], rel=0.01)


def test_the_comparisons_are_sweeps_of_table_i(tables):
    link = tc.Link(tx=(4, 4), rx=8, epsilon=1e-3)
    with runtime.started():  # so that it finds the command's compiled programs
        swept = tc.sweep(DATA, link, "mcr2", power_dbm=(0, 5), draws=DRAWS, progress=False)
    at_0, at_5 = swept.table()["accuracy"]
    assert tables[11].query("method == 'mcr2'")["accuracy"].tolist() == pytest.approx([at_0, at_5])
    assert tables[12]["error_rate"][0] == pytest.approx(1 - at_5)
    assert tables[12]["latency_s"][0] == 1e-4
    assert by_method(tables[13])["accuracy"]["mcr2"] == pytest.approx(at_0)
    assert set(tables[11]["method"]) == {"mcr2", "lmmse-nac"}
    assert set(tables[12]["scheme"]) == {"mcr2", "vddib-fdma", "vddib-tdma"}
    assert tables[11]["error_free_accuracy"][0] == pytest.approx(swept.error_free_accuracy)


def test_both_learned_baselines_are_trained(tables):
    bound = tables[11]["error_free_accuracy"][0]
    assert tables[11].query("method == 'lmmse-nac'")["accuracy"].min() > bound - 0.05
    assert tables[12].query("scheme == 'vddib-tdma'")["error_rate"].min() < 1 - bound + 0.05


def test_leads_are_differences_from_mcr2(tables):
    rows = by_method(tables[13])
    np.testing.assert_allclose(
        rows["mcr2_lead"], rows["accuracy"]["mcr2"] - rows["accuracy"], atol=1e-9
    )
    assert rows["mcr2_lead_low"]["random"] > 0


def test_every_comparison_gives_the_power_radiated_and_a_run_warns_once(run, tables):
    assert all(by_method(tables[n])["radiated_power"].gt(0.5).all() for n in (10, 11, 13, 14))
    at_5_dbm = tables[11].query("method == 'mcr2'")["radiated_power"].iloc[1]
    assert tables[12]["radiated_power"][0] == pytest.approx(at_5_dbm)
    # V = √P₀·I radiates tr Σ of the budget.
    spread = synthetic.sphere_features(0).test_features.var(0).sum()
    assert by_method(tables[9])["radiated_power"]["identity"] == pytest.approx(spread, rel=0.01)
    (warning,) = run[2]
    assert f"{spread:.2f} to" in warning and "figure 9" in warning and "--equal-power" in warning


def test_at_equal_power_the_ellipsoid_that_is_drawn_grows_to_the_budget(tables):
    with runtime.started():
        level = by_method(synthetic.ellipsoids(5, Options(DRAWS, equal_power=True)).table)
    np.testing.assert_allclose(level["radiated_power"], 1, rtol=1e-4)
    before = by_method(tables[9]).loc["identity"]
    grown = before["volume"] / before["radiated_power"] ** 1.5
    assert level["volume"]["identity"] == pytest.approx(grown, rel=1e-4)


def test_at_equal_power_a_comparison_radiates_its_budget_and_says_so(monkeypatch):
    monkeypatch.setattr(comparisons, "RX", (8,))
    with runtime.started():
        plate = comparisons.against_antennas(DATA, Options(DRAWS, equal_power=True))
    np.testing.assert_allclose(plate.table["radiated_power"], 1, rtol=1e-4)
    assert plate.figure.get_suptitle() == "At equal radiated power"


def test_a_released_table_keeps_its_columns_and_their_meaning(tables):
    old, new = pandas.read_csv(SAMPLE), tables[13]
    assert set(new.columns) >= set(old.columns)
    assert new["method"].tolist() == old["method"].tolist() == ["mcr2", "lmmse", "iwf", "random"]
    for metric in ("accuracy", "nmse", "delta_r"):
        np.testing.assert_allclose(new[metric], old[metric], rtol=0.05)
