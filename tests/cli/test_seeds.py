"""Several seeds in one command, from `train` through `adapt` to a pooled `sweep` and `report`."""

import shutil
from pathlib import Path

import jax
import numpy as np
import pandas
import pytest
from sweep_cases import BLOCK, DATA, MIRRORED, features
from training_cases import unoptimised_steps
from typer.testing import CliRunner

import taskcomm_jax as tc
from taskcomm_jax.cli.app import app

SMALL = f"--tx 2 --rx 4 --draws 16 --block {BLOCK} --equal-power"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    jax.devices()  # With JAX running, a command leaves this process's settings alone.
    monkeypatch.chdir(tmp_path)
    for seed in (0, 1, 5):
        Path(f"z/seed-{seed}").mkdir(parents=True)
        tc.save_features(f"z/seed-{seed}/features.npz", features(seed))


def taskcomm(words):
    result = CliRunner().invoke(app, words.split(), catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result.output


def trained(path):
    return tc.load_features(path).train_features


@pytest.mark.slow
def test_each_seed_trains_as_it_would_alone():
    z = DATA.train_features
    np.savez("v.npz", X1=z[:, :4], X2=z[:, 4:], Y=DATA.train_labels)
    with unoptimised_steps(), pytest.warns(UserWarning, match="no test split"):
        taskcomm("train v.npz --epochs 1 --seed 3,4 --out both")
        taskcomm("train v.npz --epochs 1 --seed 4 --out alone")
    np.testing.assert_array_equal(trained("both/seed-4"), trained("alone"))
    assert not np.allclose(trained("both/seed-3"), trained("alone"))


@pytest.mark.slow
def test_each_seed_adapts_as_it_would_alone():
    shutil.rmtree("z/seed-0")
    for seed in (1, 5):
        tc.save_features(f"z/seed-{seed}/features.npz", MIRRORED)
    flags = "--method none --tx 2 --rx 4 --steps 20"
    taskcomm(f"adapt z {flags} --out both")
    taskcomm(f"adapt z/seed-5 {flags} --seed 5 --out alone")
    np.testing.assert_array_equal(trained("both/seed-5"), trained("alone"))
    assert not np.allclose(trained("both/seed-1"), trained("alone"))


def test_a_sweep_pools_the_trainings_in_a_folder():
    flags = "--baseline none --target-accuracy 0.8"
    printed = taskcomm(f"sweep z --methods none,random {SMALL} --power-dbm=-20:0:2 {flags} --out o")
    assert "total 95% intervals over 16 draws, 64 test samples and 3 trainings" in printed
    pool = tc.pool_results("o/seed-0", "o/seed-1", "o/seed-5")
    gap = pool.select(power_dbm=-20).difference("random", "none").iloc[0]
    assert f"{100 * gap.difference:+.1f}" in printed
    assert f"{pool.power_needed(0.8).power_total_low_dbm[0]:.1f}, " in printed

    taskcomm("report o/seed-0 o/seed-1 o/seed-5 --pool --out again")
    columns = ["accuracy", "accuracy_total_low", "accuracy_total_high", "trainings"]
    for table in (
        tc.load_results("o").table(),
        pandas.read_csv("o/results.csv"),
        pandas.read_csv("again/results.csv"),
    ):
        np.testing.assert_allclose(table[columns], pool.table()[columns], rtol=1e-5)
    assert "for these trainings alone" in taskcomm("report o --interval draws")


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("train digits --seed 1,1 --out o", "a seed twice"),
        ("train digits --seed 1,x --out o", "whole numbers"),
        ("train digits --seed 1 --out z", "a folder for each seed"),
        ("train digits --seed 1,2 --out z/seed-0", "a single run"),
        ("adapt z --seed 0,2 --out o", "and not 2"),
        ("adapt z --out z", "would overwrite"),
        ("design z h.npz --out o.npz", "name one, such as"),
    ],
)
def test_seeds_that_do_not_fit_are_refused_before_any_work(words, cause):
    with pytest.raises(tc.InputError, match=cause):
        taskcomm(words)
    assert not Path("o").exists()
