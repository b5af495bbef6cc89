"""Degenerate but ordinary features go through a whole sweep."""

import dataclasses

import numpy as np
import pytest
from sweep_cases import DATA, small_sweep

from taskcomm_jax.data.features import Features

pytestmark = pytest.mark.slow


def with_columns(change):
    train, test = (change(z) for z in (DATA.train_features, DATA.test_features))
    return dataclasses.replace(DATA, train_features=train, test_features=test)


def with_a_rare_class():
    kept = (DATA.train_labels != 2) | (np.arange(len(DATA.train_labels)) < 12)
    train = {"train_features": DATA.train_features[kept], "train_labels": DATA.train_labels[kept]}
    return dataclasses.replace(DATA, **train)


def with_100_classes():
    rng, labels = np.random.default_rng(0), np.arange(1200) % 100
    features = rng.normal(size=(100, 8))[labels] + rng.normal(size=(1200, 8)) / 4
    return Features(features[200:], labels[200:], features[:200], labels[:200], DATA.dims)


CASES = {
    "a dead dimension": with_columns(lambda z: z * (np.arange(8) != 1)),
    "a dead symbol": with_columns(lambda z: np.where(np.isin(np.arange(8), [0, 2]), 0.3, z)),
    "two identical devices": with_columns(lambda z: np.tile(z[:, :4], 2)),
    "a class of three samples": with_a_rare_class(),
    "100 classes": with_100_classes(),
}


@pytest.mark.parametrize("data", CASES.values(), ids=CASES)
def test_no_draw_fails_and_ample_power_reaches_the_error_free_accuracy(data):
    results = small_sweep(
        ["mcr2", "random"], data=data, power_dbm=[-10, 40], draws=16, equal_power=True
    )
    table = results.table().set_index(["power_dbm", "method"])
    assert not table.failed.any()
    assert np.isfinite(table).all(axis=None)
    assert table.accuracy[40, "mcr2"] == pytest.approx(results.error_free_accuracy, abs=0.03)
    assert table.delta_r[-10, "mcr2"] > table.delta_r[-10, "random"] > 0
