"""Extra metrics: against scikit-learn and NumPy, and on their way through results and folders."""

import dataclasses
import shutil
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas
import pytest
import scipy.io
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.figure import Figure
from scipy.special import log_softmax
from sklearn import metrics as sklearn
from sklearn.calibration import calibration_curve
from sweep_cases import DATA, TWIN, choosy, diagonal, draws_of, fading, packed, small_sweep
from typer.testing import CliRunner

import taskcomm_jax as tc
from taskcomm_jax.cli import report_options
from taskcomm_jax.cli.app import app
from taskcomm_jax.errors import InputError
from taskcomm_jax.simulation import metrics

SAMPLES = Path(__file__).parents[1] / "samples"
BUILT_IN = [name for name in metrics.METRICS if name not in metrics.STANDARD]
ODD = "lost $ & 5%_"


def missed(scores, labels):
    return scores.argmax(1) != labels


def by_sklearn(scores, labels):
    probabilities, decided, classes = np.exp(scores), scores.argmax(1), range(scores.shape[1])
    confidence = probabilities.max(1)
    right, sure = calibration_curve(
        decided == labels, confidence, n_bins=15, strategy="uniform", pos_label=True
    )
    counts = np.histogram(confidence, np.linspace(0, 1, 16))[0]
    return {
        "macro_f1": sklearn.f1_score(labels, decided, average="macro"),
        "balanced_accuracy": sklearn.balanced_accuracy_score(labels, decided),
        "log_loss": sklearn.log_loss(labels, probabilities, labels=classes),
        "ece": counts[counts > 0] @ abs(right - sure) / len(labels),
    }


@pytest.mark.filterwarnings("ignore:y_pred contains classes not in y_true")
@given(st.integers(0, 2**31), st.integers(2, 12))
def test_built_in_metrics_agree_with_scikit_learn(seed, tested_classes):
    rng = np.random.default_rng(seed)
    labels = np.r_[0, 1, rng.integers(tested_classes, size=38)]
    scores = log_softmax(2 * rng.normal(size=(40, 12)) + 2 * np.eye(12)[labels], axis=1)
    expected = by_sklearn(scores, labels)
    expected["top5_accuracy"] = sklearn.top_k_accuracy_score(labels, scores, k=5, labels=range(12))
    inputs = {"scores": jnp.asarray(scores), "decisions": np.eye(12, dtype=bool)[scores.argmax(1)]}
    for name, value in expected.items():
        metric = metrics.METRICS[name]
        found = jax.jit(metric.function)(inputs[metric.reads], labels)
        assert np.mean(found) == pytest.approx(value, abs=1e-5), name


def test_equal_scores_put_only_five_classes_in_the_top_five():
    found = metrics.top5_accuracy(jnp.zeros((8, 8)), jnp.arange(8))
    assert found.tolist() == [True] * 5 + [False] * 3


def test_a_sweep_gives_what_scikit_learn_makes_of_the_same_scores():
    scores = np.random.default_rng(0).normal(size=(64, 3)) + np.eye(3)[DATA.test_labels]
    fixed = tc.Method(diagonal, lambda *_: jnp.asarray(scores + 100))  # Any constant may be added.
    row = small_sweep(fixed, metrics=BUILT_IN).table().iloc[0]
    expected = by_sklearn(log_softmax(scores, axis=1), DATA.test_labels)
    assert row[list(expected)].to_dict() == pytest.approx(expected, abs=1e-4)
    assert row.accuracy == (scores.argmax(1) == DATA.test_labels).mean()
    # `diagonal` gives each antenna one symbol, so its scale cancels.
    powers = abs(packed(DATA.test_features - DATA.train_features.mean(0))) ** 2
    papr = 10 * np.log10((powers.max(0) / powers.mean(0)).max())
    assert row.papr_db == pytest.approx(papr, abs=1e-4)


@pytest.fixture(scope="module")
def results():
    def faint(*system):
        return diagonal(*system) * jnp.array([[1], [1], [1], [0.8]])

    asked = {ODD: missed, "f1": "macro_f1", "accuracy": "accuracy"}
    return small_sweep(
        {"a": diagonal, "b": faint}, power_dbm=[-10, -5], metrics=asked, equal_power=True
    )


def test_asking_for_metrics_changes_no_other_number(results):
    plain = small_sweep({"a": diagonal}, power_dbm=[-10, -5], equal_power=True).table()
    pandas.testing.assert_frame_equal(results.select(method="a").table()[list(plain)], plain)


def test_a_users_metric_has_an_interval_and_paired_differences(results):
    table = results.table()
    np.testing.assert_allclose(
        table[[ODD, f"{ODD}_low"]], 1 - table[["accuracy", "accuracy_high"]], atol=1e-6
    )
    ours, theirs = results.difference("a", "b", metric=ODD), results.difference("b", "a")
    totals = ["total_low", "total_high"]  # Only the accuracy is kept for each test sample.
    assert ours[totals].isna().all(axis=None)
    pandas.testing.assert_frame_equal(ours, theirs.assign(**ours[totals]), atol=1e-6)
    assert results.to_xarray()[ODD].shape == results.per_draw()[ODD].shape[:-1]
    assert ODD in repr(results)


def test_its_name_stays_text_in_plots_and_latex(results):
    assert r"lost \ensuremath{\$} \& 5\%\_" in results.latex(ODD)
    assert r"Macro-F1 (\%)" in results.latex("f1")
    ax = results.plot(ODD, ax=Figure().add_subplot())
    assert ax.get_ylabel() == r"lost \$ & 5%_"
    np.testing.assert_allclose(ax.lines[0].get_ydata(), results.select(method="a").table()[ODD])
    assert results.plot(ODD, ax=Figure().add_subplot(), labels={ODD: "Lost"}).get_ylabel() == "Lost"
    with pytest.raises(InputError, match="hold no ece: a sweep measures it only"):
        results.latex("ece")


def test_it_survives_every_file_and_can_be_renamed(results, tmp_path):
    for suffix in ("npz", "mat", "csv"):
        results.save(tmp_path / f"all.{suffix}")
    loaded, table = tc.load_results(tmp_path / "all.npz"), results.table()
    assert loaded.table().equals(table) and loaded.per_sample().equals(results.per_sample())
    written = pandas.read_csv(tmp_path / "all.csv")
    assert list(written)[-5:-2] == ["f1", "f1_low", "f1_high"]
    np.testing.assert_allclose(written[ODD], table[ODD])
    matlab = scipy.io.loadmat(tmp_path / "all.mat", squeeze_me=True)
    np.testing.assert_allclose(matlab["table_metric_0_high"], table[f"{ODD}_high"])
    np.testing.assert_array_equal(matlab["f1"], draws_of(results, "f1"))
    assert loaded.rename("metric", {ODD: "lost"}).table().lost.equals(table[ODD])


def test_counts_by_sample_add_up_to_the_accuracy_of_each_class(results):
    shares = results.per_sample().sel(scheme="a", power_dbm=-5).squeeze().to_numpy()
    expected = results.select(method="a", power_dbm=-5).per_class().accuracy
    np.testing.assert_allclose([shares[DATA.test_labels == c].mean() for c in range(3)], expected)
    assert 0 <= shares.min() < shares.max() <= 1


def test_counts_by_sample_stop_where_the_point_does():
    results = small_sweep(draws=4000, margin=0.01, block=48)
    assert results.table().draws[0] % 48
    assert results.per_sample().mean() == pytest.approx(results.table().accuracy[0])


def test_a_label_out_of_range_is_wrong_and_in_no_column_of_the_confusion():
    decided = np.where(np.arange(64) < 32, DATA.test_labels, 257)  # As a byte, that would be 1.
    with pytest.warns(UserWarning, match="50% of its labels are above 2"):
        results = small_sweep(tc.Method(diagonal, lambda *_: decided), metrics="macro_f1")
    np.testing.assert_allclose(results.confusion().squeeze(), np.eye(3) / 2)
    np.testing.assert_array_equal(results.per_sample().squeeze(), np.arange(64) < 32)
    assert results.table().macro_f1[0] == pytest.approx(2 / 3)


def test_a_receiver_of_labels_has_no_scores_and_that_is_said():
    labels = dataclasses.replace(TWIN, decode=lambda *a: TWIN.decode(*a).argmax(1))
    with pytest.warns(UserWarning, match="log_loss is empty, as it needs scores"):
        table = small_sweep(
            {"labels": labels, "scores": TWIN}, metrics=["log_loss", "macro_f1"]
        ).table()
    assert table.log_loss.isna().tolist() == [True, False]
    assert table.macro_f1[0] == table.macro_f1[1]


def test_probabilities_in_place_of_scores_and_an_infinite_loss_are_pointed_out():
    softmax = dataclasses.replace(TWIN, decode=lambda *a: jax.nn.softmax(TWIN.decode(*a)))
    with pytest.warns(UserWarning, match="scores look like probabilities"):
        small_sweep(softmax, metrics="log_loss")
    certain = dataclasses.replace(TWIN, decode=lambda *a: TWIN.decode(*a).at[:, 0].set(-jnp.inf))
    with pytest.warns(UserWarning, match="log_loss is infinite in 48 of 48 draws"):
        assert small_sweep(certain, metrics="log_loss").table().log_loss[0] == np.inf


@pytest.mark.filterwarnings("ignore:.*another seed")
def test_a_seed_without_the_metric_empties_the_pooled_mean_and_that_is_said(tmp_path):
    measured = small_sweep(metrics=missed, out=tmp_path)
    with pytest.warns(UserWarning, match="holds missed, which is not among"):
        bare = small_sweep(seed=1, out=tmp_path)
    with pytest.warns(UserWarning, match="Not all of these sweeps measured missed"):
        assert tc.merge_results(measured, bare).table().missed.isna().all()


def test_a_metric_that_is_nan_leaves_the_accuracy_alone():
    def undefined(scores, labels):
        return jnp.where(scores[0, 0] < -1, jnp.nan, 1.0)

    with pytest.warns(UserWarning, match=r"undefined is NaN in \d+ of 48 draws"):
        results = small_sweep(metrics=undefined)
    assert 0 < np.isnan(draws_of(results, "undefined")).sum() < 48
    assert results.table().undefined.isna().all() and results.table().failed[0] == 0
    assert results.table().accuracy.equals(small_sweep().table().accuracy)


def test_nor_do_an_nmse_and_a_delta_r_that_overflow():
    labels = tc.Method(diagonal, lambda *_: DATA.test_labels)
    with pytest.warns(UserWarning) as warned:
        row = small_sweep(labels, power_dbm=390).table().iloc[0]
    assert "delta_r is NaN in 48 of 48 draws" in str(warned[-1].message)
    assert (row.accuracy, row.failed) == (1, 0) and np.isnan([row.nmse, row.delta_r]).all()


def test_a_failed_draw_has_the_metrics_of_a_server_that_knows_only_the_priors():
    stack = fading(48)
    with pytest.warns(UserWarning, match="draws failed"):
        results = small_sweep(choosy, channel=stack, metrics=["log_loss", "papr_db"])
    failed = stack[:, 0, 0].real < 0
    np.testing.assert_allclose(draws_of(results, "log_loss")[failed], 1.5 * np.log(2), rtol=1e-5)
    papr = draws_of(results, "papr_db")
    np.testing.assert_array_equal(np.isnan(papr), failed)
    assert results.table().papr_db[0] == pytest.approx(np.nanmean(papr))


@pytest.mark.parametrize(
    ("asked", "cause"),
    [
        ("f1", "Unknown metric 'f1': choose from accuracy"),
        (3, "Unknown metric 3"),
        (lambda scores, labels: 0, "needs a name"),
        ([missed, missed], "More than one metric"),
        ({"right": "accuracy"}, "cannot be called 'right'"),
        ({"accuracy": missed}, "already means"),
        ({"rx": missed}, "already means"),
        ({"a": missed, "a_low": missed}, "'a_low' already means"),
        ({"a\n": missed}, "can be printed"),
        ({"all": lambda scores, labels: scores}, r"metric '<lambda>' .* \(samples,\) = \(64,\)"),
        ({"np": lambda scores, labels: np.asarray(scores).max()}, "cannot pass arrays to NumPy"),
    ],
)
def test_a_metric_that_cannot_work_is_refused(asked, cause):
    with pytest.raises(InputError, match=cause):
        small_sweep(metrics=asked)


def test_a_folder_resumes_a_metric_and_refuses_another_of_its_name(tmp_path):
    small_sweep(draws=20, metrics=missed, out=tmp_path)
    assert (
        small_sweep(metrics=missed, out=tmp_path)
        .table()
        .equals(small_sweep(metrics=missed).table())
    )
    assert "missed" not in small_sweep(out=tmp_path).table()
    other = {"missed": lambda scores, labels: scores.argmin(1) != labels}
    with pytest.raises(InputError, match="another metric under the name 'missed'"):
        small_sweep(metrics=other, out=tmp_path)
    with pytest.raises(InputError, match="another metric under the name 'missed'"):
        tc.merge_results(tmp_path, small_sweep(metrics=other))
    with pytest.warns(UserWarning, match="holds missed, which is not among"):
        small_sweep(draws=60, out=tmp_path)
    assert tc.load_results(tmp_path).table().missed.isna().all()


@pytest.mark.filterwarnings("ignore:.*other library versions")
@pytest.mark.filterwarnings("ignore:.*have no total interval")
def test_older_draws_are_empty_until_a_merge_fills_them(tmp_path):
    folder = shutil.copytree(SAMPLES / "results-v2", tmp_path / "old")
    before = tc.load_results(folder).table()
    options = {"vary": {"rician_factor": [0, 1, 8]}, "draws": 8, "metrics": "macro_f1"}
    with pytest.warns(UserWarning, match="2 of these points have no macro_f1.* another `out`"):
        grown = small_sweep("none", out=folder, **options)
    assert grown.table().macro_f1.isna().tolist() == [True, False, True]
    with pytest.warns(UserWarning, match="no counts by sample.* sweep them again"):
        assert grown.per_sample().isnull().all("test_sample").sum() == 2
    fresh = small_sweep("none", **options)
    filled = tc.merge_results(folder, fresh)
    assert filled.table().accuracy[:2].equals(before.accuracy)
    assert sorted(filled.table().macro_f1) == sorted(fresh.table().macro_f1)
    assert filled.per_sample().notnull().all()


def test_the_version_3_sample_still_gives_its_table_and_its_counts():
    results = tc.load_results(SAMPLES / "results-v3")
    table, expected = results.table(), pandas.read_csv(SAMPLES / "results-v3" / "results.csv")
    assert (table.pop("accuracy_total_low") < table.accuracy_low).all()
    assert (table.pop("accuracy_total_high") > table.accuracy_high).all()
    pandas.testing.assert_frame_equal(table, expected[list(table)])
    np.testing.assert_allclose(results.per_sample().mean("test_sample").squeeze(), table.accuracy)
    assert "Expected calibration error" in results.latex("ece") and "missed" in table


def test_the_flag_asks_for_metrics_and_its_help_lists_them_all(tmp_path, monkeypatch):
    def taskcomm(words):
        return CliRunner().invoke(app, words.split(), catch_exceptions=False).output

    assert all(name in report_options._METRIC for name in metrics.METRICS)
    jax.devices()  # With JAX running, a command leaves this process's settings alone.
    monkeypatch.chdir(tmp_path)
    tc.save_features("f.npz", DATA)
    sweep = "sweep f.npz --methods none --tx 2 --rx 4 --power-dbm 0 --draws 16 --block 16 --out o"
    output = taskcomm(f"{sweep} --metric macro-f1 --latex --formats svg")
    assert "Macro-F1 in %" in output and "macro_f1.svg, macro_f1.tex" in output
    with pytest.warns(UserWarning, match="have no papr_db"):
        assert "Macro-F1 in %" in taskcomm(f"{sweep} --metric papr_db,macro_f1 --formats svg")
    with pytest.raises(InputError, match="hold no ece: a sweep measures it only if --metric"):
        taskcomm("report o --metric ece")
