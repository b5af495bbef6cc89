"""Views that are named for their contents load alike in every form, and nothing else does."""

import numpy as np
import pytest
from feature_files import save_hdf5, save_npz, save_v73
from scipy import sparse
from scipy.io import loadmat, savemat

from taskcomm_jax import InputError, load_views

pytestmark = pytest.mark.filterwarnings("ignore:.*has no test split")

RNG = np.random.default_rng(0)
LABELS = np.arange(30) % 3
# `valence` and `strain` hold the names of splits, but name none.
WIDTHS = {"text": 7, "valence": 4, "strain": 4}
VIEWS = {name: RNG.normal(size=(30, width)) for name, width in WIDTHS.items()}


def save_v5(path, contents):
    savemat(path, contents)
    return path


def assert_views(data, names):
    assert data.view_names == tuple(names)
    for split in (data.train, data.test):
        found = split.batch(np.arange(len(split)))
        rows = [(VIEWS[names[0]] == row).all(1).argmax() for row in found[0]]
        np.testing.assert_array_equal(split.labels, LABELS[rows])
        for view, name in zip(found, names, strict=True):
            np.testing.assert_array_equal(view, VIEWS[name][rows])


def in_splits(pattern):
    return {
        pattern.format(name=name, split=split): values[rows]
        for split, rows in {"train": slice(21), "test": slice(21, 30)}.items()
        # The test split stores them in another order.
        for name, values in [*VIEWS.items(), ("y", LABELS)][:: 1 if split == "train" else -1]
    }


FLAT = {**VIEWS, "y": LABELS}
SOURCES = {
    "mapping": lambda _: FLAT,
    "columns": lambda _: {name: values.T for name, values in FLAT.items()},
    "sparse": lambda p: save_v5(p / "a.mat", FLAT | {"text": sparse.csc_array(VIEWS["text"])}),
    "npz": lambda p: save_npz(p / "a.npz", FLAT),
    "dict under X": lambda _: {"X": VIEWS, "y": LABELS, "pca": VIEWS["text"]},
    "struct": lambda p: save_v5(p / "a.mat", {"data": FLAT}),
    "loadmat of a struct": lambda p: loadmat(
        save_v5(p / "a.mat", {"X": VIEWS, "gt": LABELS}), spmatrix=False
    ),
    "suffixes": lambda p: save_npz(p / "a.npz", in_splits("{name}_{split}")),
    "prefixes": lambda _: in_splits("{split}_{name}"),
    "joined": lambda _: in_splits("{name}{split}"),
    "dicts under X_train": lambda _: {
        f"{name}_{split}": value
        for split, rows in {"train": slice(21), "test": slice(21, 30)}.items()
        for name, value in (("X", {n: v[rows] for n, v in VIEWS.items()}), ("y", LABELS[rows]))
    },
    "list of names": lambda p: save_npz(p / "a.npz", FLAT | {"views": np.array([*VIEWS])}),
    "HDF5 v7.3": lambda p: save_v73(p / "a.mat", FLAT),
    "HDF5 splits": lambda p: save_hdf5(p / "a.h5", in_splits("{split}/{name}")),
    "HDF5 views": lambda p: save_hdf5(p / "a.h5", in_splits("{name}/{split}")),
}


@pytest.mark.parametrize("form", SOURCES)
def test_every_form_gives_the_same_views_and_says_which(form, tmp_path):
    source, order = SOURCES[form](tmp_path), sorted(VIEWS) if "HDF5" in form else list(VIEWS)
    with pytest.warns(UserWarning, match=f"in this order: {', '.join(order)}\\."):
        assert_views(load_views(source), order)
    assert_views(load_views(source, views=["Strain", "text"]), ["strain", "text"])
    assert_views(load_views(source, views=[2, "text"]), [order[2], "text"])


OTHERS = {
    "sample_ids": RNG.normal(size=(30, 2)),
    "knn_idx": RNG.integers(0, 30, (30, 5)),
    "row": np.c_[RNG.permutation(30), LABELS],
    "age": RNG.normal(size=30),
    "code": 2 * np.eye(3)[LABELS] - 1,
    "seen": RNG.integers(0, 2, (30, 3)),
    "graph": VIEWS["text"] @ VIEWS["text"].T,
    "centres": RNG.normal(size=(3, 7)),
    "rate": 50.0,
    "files": np.array([f"{n}.wav" for n in range(30)]),
    "frames": np.zeros((30, 2, 2)),
}


@pytest.mark.parametrize("name", OTHERS)
@pytest.mark.parametrize("in_file", [False, True])
def test_what_is_no_view_is_left_out_by_name(name, in_file, tmp_path):
    contents = {name: OTHERS[name], **FLAT, "groups": np.arange(30) // 3}
    with pytest.warns(UserWarning, match=rf"Not taken as views: {name} \("):
        data = load_views(save_v5(tmp_path / "a.mat", contents) if in_file else contents)
    assert data.view_names == tuple(VIEWS) and data.train.groups is not None


def test_a_variable_that_is_asked_for_is_a_view():
    assert load_views(FLAT | OTHERS, views=["age", "text"]).view_shapes == ((1,), (7,))
    beside = {"data": VIEWS["valence"], "text": VIEWS["text"], "y": LABELS}
    with pytest.warns(UserWarning, match="one view, data,"):  # A usual name wins, unless asked.
        assert load_views(beside).view_shapes == ((4,),)
    assert load_views(beside, views=["text", "data"]).view_shapes == ((7,), (4,))
    numbered = {"X1": VIEWS["valence"], "X2": VIEWS["text"], "y": LABELS}
    assert load_views(numbered, views=["x2", 1]).view_shapes == ((7,), (4,))


def test_a_view_within_x_may_have_the_name_of_labels_or_of_a_usual_view():
    views = dict(zip("xyz", VIEWS.values(), strict=True))
    with pytest.warns(UserWarning, match="in this order: x, y, z"):
        load_views({"X": views, "labels": LABELS})


@pytest.mark.parametrize(
    ("source", "views", "sentence"),
    [
        (FLAT, ["txt"], "no view 'txt': its views are text, valence, strain"),
        (FLAT, [3], "view 3, but the views are 0,1,2"),
        (FLAT, "text", "takes a list"),
        (VIEWS, None, "needs labels"),
        (
            in_splits("{name}_{split}") | {"more_train": RNG.random((21, 2))},
            None,
            "more .* only one",
        ),
        ({"train_features": VIEWS["text"], "train_labels": LABELS}, None, "features, not views"),
        ("digits", ["left"], "images have no names"),
    ],
)
def test_refusals(source, views, sentence):
    with pytest.raises(InputError, match=sentence):
        load_views(source, views=views)


def test_the_public_prokaryotes_open(outside_data):
    with pytest.warns(UserWarning, match="text, proteome_comp, gene_repert"):
        data = load_views(outside_data("multi_view/prokaryotic.mat"))
    assert (data.view_shapes, data.classes) == (((438,), (3,), (393,)), 4)


@pytest.mark.parametrize("usual", ["data", "x", "X1"])
def test_views_beside_one_with_a_usual_name_are_not_dropped_in_silence(usual):
    arrays = {usual: VIEWS["text"], "audio": VIEWS["strain"], "labels": LABELS}
    with pytest.warns(UserWarning, match=f"one view, {usual}, .* any of .*audio"):
        assert load_views(arrays).devices == 1
    assert load_views(arrays, views=[usual, "audio"]).view_shapes == ((7,), (4,))


def test_the_order_of_a_masks_columns_is_told_where_the_file_has_sorted_the_views(tmp_path):
    mask = np.arange(30)[:, None] % 5 != np.arange(3)
    save_hdf5(path := tmp_path / "views.h5", VIEWS | {"y": LABELS, "mask": mask.astype(float)})
    with pytest.warns(UserWarning, match="lists its views as strain, text.* valence"):
        load_views(path, views=["text", "valence"])
