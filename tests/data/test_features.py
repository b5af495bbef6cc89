"""Arrays in memory get the conversions, refusals and warnings that files get."""

import dataclasses

import feature_files as ff
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse

from taskcomm_jax import Features, InputError, load_features

PLAIN = ff.arrays()
ARRAYS = [name for name in PLAIN if name != "dims"]
COLUMNS = ["left a", "left b", "left c", "left d", "right a", "right b"]


class Tensor:
    """As PyTorch's: no NumPy array until it has left its graph and its accelerator."""

    def __init__(self, values, pending=("detach", "cpu")):
        self.values, self.pending = values, set(pending)

    def detach(self):
        return Tensor(self.values, self.pending - {"detach"})

    def cpu(self):
        return Tensor(self.values, self.pending - {"cpu"})

    def __array__(self, dtype=None, copy=None):
        if self.pending:
            raise TypeError(self.pending)
        return self.values


def assert_plain(data):
    for made in (data, dataclasses.replace(data)):
        assert (made.dims, made.class_names) == (ff.DIMS, data.class_names)
        for name in ARRAYS:
            assert type(getattr(made, name)) is np.ndarray
            np.testing.assert_array_equal(getattr(made, name), PLAIN[name], strict=True)
    return data


FEATURES = {
    "frame": pd.DataFrame,
    "nullable frame": lambda z: pd.DataFrame(z, columns=COLUMNS).convert_dtypes(),
    "a vector in each cell": lambda z: pd.Series(list(z)),
    "lists": np.ndarray.tolist,
    "jax": jnp.asarray,
    "bfloat16": lambda z: jnp.asarray(z, jnp.bfloat16),
    "tensor": Tensor,
    "sparse": scipy.sparse.csr_matrix,
    "complex": ff.packed,
    "complex frame": lambda z: pd.DataFrame(ff.packed(z)),
    "samples in columns": np.transpose,
}


@pytest.mark.parametrize("form", FEATURES)
def test_features_in_any_form(form):
    assert_plain(Features(**ff.changed(features=FEATURES[form])))


NAMES, ORDER = tuple(ff.NAMES), ("low", "middle", "high")
LABELS = {
    "series": (lambda y: pd.Series(y, index=np.arange(len(y))[::-1]), ()),
    "from 1": (lambda y: (y + 1).tolist(), ("1", "2", "3")),
    "gaps": (lambda y: jnp.array([-1, 9, 10])[y], ("-1", "9", "10")),
    "float column": (lambda y: pd.DataFrame({"label": y * 1.0}), ()),
    "nullable": (lambda y: pd.Series(y, dtype="Int64"), ()),
    "tensor": (Tensor, ()),
    "text": (lambda y: pd.Series(ff.NAMES[y]), NAMES),
    "categorical": (lambda y: pd.Series(pd.Categorical.from_codes(y, [*ORDER, "unused"])), ORDER),
    "one-hot": (lambda y: np.eye(3)[y], ()),
    "one-hot columns": (lambda y: np.eye(3)[y].T, ()),
    "dummies": (lambda y: pd.get_dummies(ff.NAMES[y]), NAMES),
}


@pytest.mark.parametrize("form", LABELS)
def test_labels_in_any_form(form):
    labels, names = LABELS[form]
    assert assert_plain(Features(**ff.changed(labels=labels))).class_names == names


@pytest.mark.parametrize("blank", "\xa0\u202f\u3000\u200b\u200e\u2060\ufeff\xad")
@pytest.mark.parametrize("names", [NAMES, ("1", "2", "3")])
def test_what_cannot_be_seen_makes_no_class(tmp_path, blank, names):
    def labels(y):
        return [f"{blank * (i % 2)}{names[j]} {blank * (i % 3)}" for i, j in enumerate(y)]

    contents, rows = ff.changed(labels=labels), ff.table(names=names)
    for row in rows[::2]:
        row[6] += blank
    (tmp_path / "a.csv").write_text(ff.text(rows), "utf-8")
    for data in (
        Features(**contents),
        load_features(ff.save_npz(tmp_path / "a.npz", contents)),
        load_features(tmp_path / "a.csv", dims=ff.DIMS),
    ):
        assert assert_plain(data).class_names == names


@pytest.mark.parametrize(
    ("labels", "names"),
    [
        (np.asarray, {2: "high", 0: "low", 1: "middle"}),
        (np.asarray, {"high": 2, "low": 0, "middle": 1}),
        (np.asarray, dict.fromkeys(ORDER).keys()),
        (np.asarray, pd.Series(ORDER)),
        (lambda y: pd.get_dummies(y, prefix="y"), ORDER),
        (lambda y: pd.cut(y, [-1, 0, 1, 2]), ORDER),
    ],
)
def test_class_names_in_any_form(labels, names):
    data = Features(**ff.changed(labels=labels), class_names=names)
    assert assert_plain(data).class_names == ORDER


def test_labels_shuffled_apart_from_their_frame_get_a_warning():
    frames = ff.changed(features=pd.DataFrame, labels=pd.Series)
    with pytest.warns(UserWarning, match="index of test_labels .* in another order"):
        Features(**frames | {"test_labels": frames["test_labels"].sort_values()})


def test_dummies_that_lack_a_class_keep_their_meaning():
    dummies = {"train_labels": pd.get_dummies(ff.NAMES[PLAIN["train_labels"]])}
    dummies["test_labels"] = pd.get_dummies(["sofa", "café\xa0table", "sofa"] * 3)
    assert Features(**PLAIN | dummies).test_labels.tolist() == [2, 1, 2] * 3


def test_a_second_pass_copies_nothing_and_is_silent():
    with pytest.warns(UserWarning, match="differ only in case"):
        data = Features(**ff.changed(labels=np.array(["Cat", "cat", "dog"]).take))
    again = dataclasses.replace(data, test_labels=["dog"] * 9)
    assert np.shares_memory(again.train_features, data.train_features)
    assert (again.class_names, again.test_labels.tolist()) == (data.class_names, [2] * 9)


def test_names_that_could_count_from_0_or_1_are_not_guessed():
    with pytest.warns(UserWarning, match="from 0 or from 1"):
        data = Features(**ff.changed(labels=lambda y: y + 1), class_names=list("abcde"))
    assert data.class_names == ("1", "2", "3")


@pytest.mark.parametrize("scale", [2.0**-70, 2.0**70])
def test_odd_sizes_constant_columns_and_units_are_kept(scale):
    contents = ff.changed(features=lambda z: scale * np.c_[z + 1e-12, np.ones(len(z))])
    data = Features(**contents | {"dims": [3, 4]})
    np.testing.assert_array_equal(data.train_features, contents["train_features"], strict=True)
    assert Features(pd.Series([1, 2]), [0, 1], [3], [1], dims=1).test_features.tolist() == [[3]]


def test_columns_are_matched_by_their_headings(tmp_path):
    frames = ff.changed(features=lambda z: pd.DataFrame(z, columns=COLUMNS))
    frames["test_features"] = frames["test_features"].iloc[:, [1, 2, 5, 0, 4, 3]]
    assert_plain(Features(**frames))
    for split in ("train", "test"):
        table = frames[f"{split}_features"].assign(label=frames[f"{split}_labels"])
        table.to_csv(tmp_path / f"{split}.csv")
    ff.assert_reads(tmp_path, dims=ff.DIMS)
    frames["test_features"] = frames["test_features"].rename(columns={"left a": "other"})
    with pytest.warns(UserWarning, match="are not those of train_features .* by position"):
        Features(**frames)
    with pytest.warns(UserWarning, match=r"out of order \(5, 4"):
        assert_plain(Features(**ff.changed(features=lambda z: pd.DataFrame(z).iloc[:, ::-1])))


Z, Y = PLAIN["test_features"], PLAIN["test_labels"]
FIFTH = np.arange(9) == 4


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"test_features": pd.DataFrame(Z).convert_dtypes().shift()}, "NaN in row 0"),
        ({"test_features": np.ma.array(Z, mask=np.outer(FIFTH, Z[0]))}, "NaN in row 4"),
        ({"test_features": np.where(FIFTH, np.inf, Z.T)}, "infinity in column 4"),
        ({"test_features": pd.DataFrame(Z).assign(name="a")}, "text where numbers"),
        ({"test_features": [[1, 2], [3]]}, "rows of one length"),
        ({"test_features": Z[:, :4]}, "4 features a sample, but `dims`"),
        ({"test_features": Z.reshape(9, 3, 2)}, "features are a matrix"),
        ({"test_features": Z[:0], "test_labels": []}, "is empty"),
        ({"train_features": np.zeros((30, 6))}, "all zero"),
        ({"test_labels": Y[1:]}, "has 8 labels"),
        ({"test_labels": Y + 1}, "'3' in row .* never occurs in training"),
        ({"test_labels": Y + FIFTH / 2}, "row 4 .* not a whole number"),
        ({"test_labels": np.where(FIFTH, None, ff.NAMES[Y])}, "row 4 .* is missing"),
        ({"test_labels": pd.Series(Y, dtype="category").mask(FIFTH)}, "row 4 .* is missing"),
        ({"train_labels": [1] * 30}, "one class only"),
        ({"class_names": ["a", "b"]}, "2 class_names for 3 classes"),
        ({"dims": [2.5, 3.5]}, "whole number from 1"),
    ],
)
def test_bad_arrays_are_refused_by_name(changes, cause):
    with pytest.raises(InputError, match=cause):
        Features(**PLAIN | changes)


def test_features_print_as_one_line():
    data = Features([[1, 0], [0, 1]], ["dog", "cat"], [[1, 1]], ["dog"], dims=[2], name="pets")
    assert repr(data) == "<Features 'pets': 2 training and 1 test samples, 2 classes, dims=(2,)>"
