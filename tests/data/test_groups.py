"""Groups of samples, from each kind of file to the splits that keep them whole."""

import dataclasses

import numpy as np
import pandas
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.io import savemat
from sweep_cases import DATA, small_sweep
from training_cases import pictures, unoptimised_steps

import taskcomm_jax as tc
from taskcomm_jax.learning import Recipe, train_encoders
from taskcomm_jax.learning.views import stratify

Z, Y = DATA.train_features, DATA.train_labels
PEOPLE = np.arange(len(Y)) // 40

pytestmark = pytest.mark.filterwarnings("ignore:.*no test split")


def assert_apart(train, test):
    assert len(test) and not set(train) & set(test)


@given(st.integers(0, 999), st.integers(3, 30), st.floats(0.05, 0.6))
def test_whole_groups_are_held_out_and_no_class_is_emptied(seed, count, fraction):
    rng = np.random.default_rng(seed)
    labels, groups = rng.integers(4, size=300), rng.integers(count, size=300)
    kept, held = stratify(labels, fraction, seed, groups)
    assert_apart(groups[kept], groups[held])
    assert sorted([*kept, *held]) == list(range(300)) and set(labels[kept]) == set(labels)
    assert abs(len(held) - 300 * fraction) <= np.bincount(groups).max()
    renamed = np.array([f"person {99 - group}" for group in groups])
    np.testing.assert_array_equal(stratify(labels, fraction, seed, renamed)[1], held)


def test_groups_that_are_classes_cannot_be_held_out():
    with pytest.raises(tc.InputError, match="No group can be held out"):
        stratify(Y, 0.2, 0, Y)


@pytest.mark.parametrize("suffix", ["npz", "mat", "csv"])
def test_a_feature_file_is_split_by_its_groups_and_keeps_them(suffix, tmp_path):
    path, names = tmp_path / f"z.{suffix}", np.array([f"p{person}" for person in PEOPLE])
    if suffix == "csv":
        pandas.DataFrame(Z).add_prefix("z").assign(label=Y, who=names).to_csv(path, index=False)
    else:
        arrays = {"features": Z, "labels": Y, "who": names}
        savemat(path, arrays) if suffix == "mat" else np.savez(path, **arrays)
    data = tc.load_features(path, dims=(4, 4), variables={"groups": "who"})
    assert_apart(data.train_groups, data.test_groups)
    assert len(data.test_labels) == 80
    np.testing.assert_allclose(data.test_features, Z[np.isin(names, data.test_groups)])
    for kept in ("kept.npz", "kept.mat"):
        tc.save_features(tmp_path / kept, data)
        again = tc.load_features(tmp_path / kept)
        np.testing.assert_array_equal(again.train_groups, data.train_groups)
        np.testing.assert_array_equal(again.test_groups, data.test_groups)


def test_unfit_groups_are_refused_if_they_were_named_and_else_ignored(tmp_path):
    np.savez(path := tmp_path / "z.npz", features=Z, labels=Y, dims=(4, 4), groups=[0, 0, 1])
    with pytest.warns(UserWarning, match="It is ignored"):
        assert tc.load_features(path).train_groups is None
    with pytest.raises(tc.InputError, match="groups"):
        tc.load_features(path, variables={"groups": "groups"})
    with pytest.raises(tc.InputError, match="no group in"):
        dataclasses.replace(DATA, train_groups=np.where(PEOPLE == 3, np.nan, PEOPLE))


def test_images_keep_their_groups(tmp_path):
    images, labels = pictures(60, seed=1)
    np.savez(tmp_path / "x.npz", images=images, labels=labels, groups=np.arange(60) // 6)
    views = tc.load_images(tmp_path / "x.npz")
    assert_apart(views.train.groups, views.test.groups)


def test_training_validates_on_whole_groups():
    views = tc.load_views({"X": [Z[:, :4], Z[:, 4:]], "Y": Y, "groups": PEOPLE})
    with unoptimised_steps():
        training = train_encoders(views, Recipe(epochs=1), progress=False)
    groups, held = training.features.train_groups, training.held_out
    assert_apart(groups, training.features.test_groups)
    assert_apart(np.delete(groups, held), groups[held])


def test_a_sweep_counts_each_group_of_test_samples_once(tmp_path):
    """Eight copies of each sample, as a group, tell no more than the sample alone."""
    copies = {name: getattr(DATA, name).repeat(8, 0) for name in ("test_features", "test_labels")}
    widths = []
    for groups in (None, np.arange(64).repeat(8)):
        data = dataclasses.replace(DATA, **copies, test_groups=groups)
        small_sweep(data=data, power_dbm=-5, out=tmp_path / str(len(widths)))
        row = tc.load_results(tmp_path / str(len(widths))).table().iloc[0]
        total, draws = (row[f"accuracy{x}_high"] - row[f"accuracy{x}_low"] for x in ("_total", ""))
        widths.append((total**2 - draws**2) ** 0.5)
    assert 2 < widths[1] / widths[0] < 3.2
