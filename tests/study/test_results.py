"""`Results` as tables, arrays and files, starting from samples of each format version."""

import csv
import json
import shutil
import warnings
from pathlib import Path

import numpy as np
import pandas
import pytest
from scipy.io import loadmat
from sweep_cases import diagonal, small_sweep

from taskcomm_jax import load_results
from taskcomm_jax.errors import InputError

SAMPLE = Path(__file__).parents[1] / "samples" / "results-v1"
COLUMNS = "method,power_dbm,slots,rx,draws,accuracy,accuracy_low,accuracy_high,nmse,delta_r,failed"
TOTALS = ["accuracy_total_low", "accuracy_total_high"]
HOSTILE = ["=1+1", "<b>$x$</b>", "../up"]


def read_csv(path):
    with path.open(newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def test_the_version_1_sample_still_gives_its_table_and_settings(tmp_path):
    results = load_results(SAMPLE)
    results.save(tmp_path / "results.csv")
    for old, new in zip(
        read_csv(SAMPLE / "results.csv"), read_csv(tmp_path / "results.csv"), strict=True
    ):
        assert ",".join(new).startswith(COLUMNS)
        assert (old.pop("format_version"), new["format_version"]) == ("1", "3")
        assert old.pop("method") == new["method"]
        assert {k: float(new[k]) for k in old} == pytest.approx({k: float(old[k]) for k in old})
    described = json.loads((SAMPLE / "settings.json").read_text())
    assert (described["format_version"], described["settings"]) == (1, results.settings)


@pytest.mark.filterwarnings("ignore:.*have no total interval")
def test_the_version_2_sample_still_gives_its_table_and_grows(tmp_path):
    sample = SAMPLE.with_name("results-v2")
    results = load_results(sample)
    expected = pandas.read_csv(sample / "results.csv")
    expected = expected.assign(csi_nmse=0.0, csi_nmse_low=0.0, csi_nmse_high=0.0)
    table = results.table().drop(columns=TOTALS)
    pandas.testing.assert_frame_equal(table, expected[list(table)])
    np.testing.assert_allclose(results.confusion().sum("decided"), 1)
    folder = shutil.copytree(sample, tmp_path / "grown")
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*other library versions")
        small_sweep("none", vary={"rician_factor": [0, 1, 8]}, draws=8, out=folder)
    assert load_results(folder).table().rician_factor.tolist() == [0, 8, 1]


def test_the_sample_with_pilots_and_ageing_still_gives_its_table():
    sample = SAMPLE.with_name("results-v2-pilots")
    with pytest.warns(UserWarning, match="kept no counts by test sample, so they have no total"):
        table = load_results(sample).table()
    assert table[TOTALS].isna().all(axis=None)
    table = table.drop(columns=TOTALS)
    pandas.testing.assert_frame_equal(table, pandas.read_csv(sample / "results.csv")[list(table)])
    assert table.csi_nmse.astype(bool).tolist() == table.pilots.astype(bool).tolist()


@pytest.mark.filterwarnings("ignore:.*have no total interval")
def test_labelled_arrays_agree_with_the_table():
    results = load_results(SAMPLE)
    means, draws = results.to_xarray(), results.per_draw()
    assert means.scheme.values.tolist() == ["random", "none"]
    for row in results.table().itertuples():
        point = {"scheme": row.method, "power_dbm": row.power_dbm}
        assert means.accuracy.sel(point).item() == row.accuracy
        assert draws.nmse.sel(point).mean().item() == pytest.approx(row.nmse)
    gaps = draws.accuracy.sel(scheme="none") - draws.accuracy.sel(scheme="random")
    np.testing.assert_allclose(
        results.difference("none", "random").difference, gaps.mean("draw").squeeze(), atol=1e-6
    )
    with pytest.raises(InputError, match="no power_dbm 99"):
        results.select(power_dbm=99)


def test_points_of_unequal_length_survive_saving(tmp_path):
    results = small_sweep(power_dbm=[20, -5], draws=4000, margin=0.005)
    results.save(tmp_path / "all.npz")
    loaded = load_results(tmp_path / "all.npz")
    assert loaded.table().draws.nunique() == 2
    assert loaded.table().equals(results.table())


@pytest.mark.filterwarnings("ignore:.*have no total interval")
def test_matlab_gets_every_draw_and_the_table(tmp_path):
    results = load_results(SAMPLE)
    results.save(tmp_path / "results.mat")
    for version, path in [(3, tmp_path / "results.mat"), (1, SAMPLE / "results.mat")]:
        found = loadmat(path, squeeze_me=True)
        assert (found["format_version"], found["method"].tolist()) == (version, ["random", "none"])
        np.testing.assert_array_equal(found["accuracy"], results.per_draw().accuracy.squeeze())
        np.testing.assert_allclose(found["table_accuracy_low"], results.table().accuracy_low)


def test_names_stay_text_in_files_and_in_jupyter(tmp_path):
    results = small_sweep(dict.fromkeys(HOSTILE, diagonal), out=tmp_path / "out")
    written = [row["method"] for row in read_csv(tmp_path / "out" / "results.csv")]
    assert written == ["'=1+1", *HOSTILE[1:]]
    assert load_results(tmp_path / "out").table().method.tolist() == HOSTILE
    assert [path.name for path in tmp_path.iterdir()] == ["out"]
    html = results._repr_html_()
    assert "<table" in html
    assert "&lt;b&gt;$x$" in html
    assert "\x1b" not in repr(small_sweep({"\x1b[31m": diagonal}))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"format_version": 4}, "version"),
        ({"format": "precoders"}, "not results"),
        ({"nmse": np.zeros(3)}, "damaged"),
    ],
)
def test_other_files_are_refused(tmp_path, change, message):
    with np.load(SAMPLE / "draws.npz") as sample:
        np.savez(tmp_path / "draws.npz", **dict(sample) | change)
    with pytest.raises(InputError, match=message):
        load_results(tmp_path)
