"""Precisions, scales, names, labels and splits."""

import feature_files as ff
import numpy as np
import pytest

from taskcomm_jax.errors import InputError
from taskcomm_jax.io.features import load_features


@pytest.fixture
def saved(tmp_path):
    return lambda contents: ff.save_npz(tmp_path / "features.npz", contents)


@pytest.mark.parametrize("dtype", ["f2", "f4", "f8", ">f4", np.longdouble])
def test_precisions(saved, dtype):
    ff.assert_reads(saved(ff.changed(features=lambda z: np.asfortranarray(z, dtype))))


@pytest.mark.parametrize("scale", [1e-200, 1e-9, 64, 1e200])
def test_any_scale_keeps_its_units(saved, scale):
    data = load_features(saved(ff.changed(features=lambda z: scale * z)))
    np.testing.assert_array_equal(data.test_features, scale * ff.arrays()["test_features"])


LABELS = {
    "from 1": (lambda y: y + 1, ("1", "2", "3")),
    "gaps": (lambda y: np.array([-1, 9, 10])[y], ("-1", "9", "10")),
    "huge": (lambda y: y + 2**62, tuple(str(2**62 + j) for j in range(3))),
    "floats": (lambda y: y.astype(np.float32), ()),
    "numerals": (lambda y: np.array(["2", " 10.0", "11"])[y], ("2", "10", "11")),
    "text": (lambda y: ff.NAMES[y], tuple(ff.NAMES)),
    "bytes": (lambda y: np.strings.encode(ff.NAMES[y], "utf-8"), tuple(ff.NAMES)),
    "natural order": (lambda y: np.array(["c9", "C10", "c11"])[y], ("c9", "C10", "c11")),
    "column": (lambda y: y[:, None], ()),
    "row": (lambda y: y[None].astype(np.uint8), ()),
    "one-hot": (lambda y: np.eye(3)[y], ()),
    "one-hot columns": (lambda y: np.eye(3, dtype=bool)[y].T, ()),
    "one-hot with a spare class": (lambda y: np.eye(4)[y + 1], ("1", "2", "3")),
}


@pytest.mark.parametrize("form", LABELS)
def test_labels(saved, form):
    labels, names = LABELS[form]
    assert ff.assert_reads(saved(ff.changed(labels=labels))).class_names == names


def test_square_one_hot_labels_lie_as_those_of_training(saved):
    contents = ff.arrays() | {"test_features": np.eye(3, 6), "test_labels": np.array([1, 2, 0])}
    for name in ("train_labels", "test_labels"):
        contents[name] = np.eye(3)[contents[name]].T
    assert load_features(saved(contents)).test_labels.tolist() == [1, 2, 0]


def test_class_names_order_text_labels_and_name_numbered_ones(saved):
    names = np.array(["z", "m", "a"])
    data = ff.assert_reads(saved(ff.changed(labels=names.take) | {"class_names": names}))
    assert data.class_names == ("z", "m", "a")
    gaps = ff.changed(labels=lambda y: 2 * y) | {"class_names": list("abcde")}
    assert ff.assert_reads(saved(gaps)).class_names == ("a", "c", "e")


@pytest.mark.parametrize(
    ("names", "doubt"),
    [
        (["Cat", "cat", "dog"], "Cat, cat .* differ only in case"),
        (["cat", "cat.", "ｃａｔ"], r"cat, cat\., ｃａｔ .* width or a final stop"),
        (["1", "2", "about 2"], "about 2 .* counts as a class"),
        (["cat", "dog", "NA"], "NA .* counts as a class"),
    ],
)
def test_doubtful_labels_get_a_warning(saved, names, doubt):
    with pytest.warns(UserWarning, match=doubt):
        ff.assert_reads(saved(ff.changed(labels=np.array(names).take)))


@pytest.mark.parametrize(
    "names",
    [
        ("X_train", "y_train", "X_test", "y_test"),
        ("XTrain", "YTrain", "XTest", "YTest"),
        ("features", "labels", "test_features", "test_labels"),
        ("TRAIN_FEATURES", "Train Labels", "testFeatures", "test.label"),
    ],
)
def test_usual_names(saved, names):
    ff.assert_reads(saved(dict(zip(("dims", *names), ff.arrays().values(), strict=True))))


def test_other_names_need_variables(saved):
    names = dict(zip(ff.arrays(), "abcde", strict=True))
    path = saved({names[role]: array for role, array in ff.arrays().items()})
    with pytest.raises(InputError, match=r"holds a, b, c, d, e: name them with `variables="):
        load_features(path)
    ff.assert_reads(path, variables=names)
    with pytest.raises(InputError, match="no variable 'q'"):
        load_features(path, variables=names | {"test_features": "q"})
    with pytest.raises(InputError, match="no role 'feats'"):
        load_features(path, variables={"feats": "b"})


def test_two_candidates_need_a_choice(saved):
    contents = ff.arrays()
    contents |= {"Z_train": contents.pop("train_features"), "X_train": np.ones((30, 6))}
    with pytest.raises(InputError, match="could be Z_train, X_train: choose with `variables="):
        load_features(saved(contents))
    ff.assert_reads(saved(contents), variables={"train_features": "z_train"})


def test_test_data_under_another_name_is_not_passed_over(saved):
    contents = ff.arrays()
    contents |= {"val_z": contents.pop("test_features"), "val_y": contents.pop("test_labels")}
    with pytest.raises(InputError, match=r"val_z in .* may be test data"):
        load_features(saved(contents))
    ff.assert_reads(saved(contents), variables={"test_features": "val_z", "test_labels": "val_y"})
    with pytest.warns(UserWarning, match="no test split"):
        data = load_features(saved(contents), variables={"features": "train_features"})
    assert len(data.train_labels) == 24


def test_square_features(saved):
    contents = {name: array[:6] for name, array in ff.arrays().items()}
    z = contents["train_features"]
    contents |= {"train_features": z.T, "train_labels": np.arange(6) % 3}
    with pytest.raises(InputError, match="`samples_in='rows'`"):
        load_features(saved(contents))
    data = load_features(saved(contents), samples_in="columns")
    np.testing.assert_array_equal(data.train_features, z)
    contents |= {"test_features": np.ones((6, 2)), "test_labels": np.arange(2)}
    np.testing.assert_array_equal(load_features(saved(contents)).train_features, z)


def test_made_split_is_stratified_and_the_same_for_any_spelling(saved):
    contents = ff.arrays()
    z, y = contents["train_features"], contents["train_labels"]
    sets = []
    for features, labels in [(z, y), (ff.packed(z).T, np.array(["z", "a", "m"])[y])]:
        with pytest.warns(UserWarning, match=r"no test split .*\(6 of 30 samples, seed 0\)"):
            sets.append(load_features(saved({"Z": features, "y": labels}), dims=ff.DIMS))
    np.testing.assert_array_equal(sets[0].test_features, sets[1].test_features)
    assert np.bincount(sets[0].test_labels).tolist() == [2, 2, 2]
    both = np.r_[
        np.c_[sets[0].train_features, sets[0].train_labels],
        np.c_[sets[0].test_features, sets[0].test_labels],
    ]
    assert sorted(both.tolist()) == sorted(np.c_[z, y].tolist())


@pytest.mark.filterwarnings("ignore:.*exact copies")
def test_degenerate_but_ordinary_data_is_kept_as_it_is(saved):
    """A dead dimension, two identical devices, and 100 classes of fewer samples than features."""
    device = np.random.default_rng(0).normal(size=(200, 4)) * [1, 1, 1, 0]
    z, y = np.c_[device, device], np.arange(200) % 100
    contents = {"train_features": z, "train_labels": y, "test_features": z, "test_labels": y}
    data = load_features(saved(contents), dims=(4, 4))
    assert data.classes == 100
    np.testing.assert_array_equal(data.train_features, z)
