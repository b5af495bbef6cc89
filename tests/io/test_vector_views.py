"""One set of vector views gives the same samples in every form, and bad ones are refused."""

import tracemalloc

import numpy as np
import pytest
from feature_files import save_npz, save_v73
from scipy import sparse
from scipy.io import loadmat, savemat

from taskcomm_jax.errors import InputError
from taskcomm_jax.io.views import load_views

RNG = np.random.default_rng(0)
# Eleven views, so that X10 must follow X9. The second is square.
VIEWS = [RNG.integers(-2, 3, (15, width)) / 4 for width in (3, 15, 1, *range(2, 10))]
LABELS = np.arange(15) % 3 + 1

pytestmark = pytest.mark.filterwarnings("ignore:.*has no test split")


def cell(entries):
    held = np.empty((1, len(entries)), object)
    for index, entry in enumerate(entries):
        held[0, index] = entry
    return held


def numbered(views, name="X{}"):
    return dict(sorted((name.format(k), view) for k, view in enumerate(views, 1)))


def save_v5(path, contents):
    savemat(path, contents, do_compression=True)
    return path


def assert_split(split, rows, views=VIEWS):
    np.testing.assert_array_equal(split.labels, LABELS[rows] - 1)
    for found, view in zip(split.batch(np.arange(len(split))), views, strict=True):
        np.testing.assert_array_equal(found, view[rows])


FORMS = {
    "cell": {"X": cell(VIEWS), "Y": LABELS},
    "columns": {"X": cell([view.T for view in VIEWS]), "gt": LABELS[:, None]},
    "sparse cell": {"X": cell([sparse.csc_array(view.T) for view in VIEWS]), "y": LABELS},
    "numbered": {**numbered(VIEWS), "Y": np.eye(3)[LABELS - 1], "gt": LABELS},
    "sparse": {**numbered(map(sparse.csc_array, VIEWS), "x{}"), "y": LABELS},
    "labels a view": {"data": cell(VIEWS), "truelabel": cell([LABELS] * 11)},
}
WRITERS = {
    "v5": save_v5,
    "v7.3": save_v73,
    "memory": lambda _, contents: contents,
    "loadmat": lambda path, contents: loadmat(save_v5(path, contents), spmatrix=False),
}


@pytest.mark.parametrize("writer", WRITERS)
@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_samples(form, writer, tmp_path):
    data = load_views(WRITERS[writer](tmp_path / "a.mat", FORMS[form]))
    tested = [(VIEWS[1] == row).all(1).argmax() for row in data.test.batch([0, 1, 2])[1]]
    assert data.class_names == ("1", "2", "3") and sorted(LABELS[tested]) == [1, 2, 3]
    assert_split(data.test, tested)
    assert_split(data.train, np.setdiff1d(np.arange(15), tested))


@pytest.mark.parametrize("name", ["x{{}}_{}", "{}_view_{{}}", "X{}{{}}"])
@pytest.mark.parametrize(("write", "file"), [(save_v5, "a.mat"), (save_npz, "a.npz")])
def test_a_files_own_splits_are_kept(name, write, file, tmp_path):
    parts, contents = {"train": slice(9), "test": slice(9, 15)}, {}
    for split, rows in parts.items():
        contents |= numbered([view[rows] for view in VIEWS], name.format(split))
        contents[f"gt_{split}"] = LABELS[rows]
    data = load_views(write(tmp_path / file, contents), views=[10, 2])
    for split, rows in parts.items():
        assert_split(getattr(data, split), rows, [VIEWS[9], VIEWS[1]])


@pytest.mark.filterwarnings("ignore:.*exact copies")
def test_a_lone_square_view_needs_to_be_told_which_way_it_lies():
    arrays = {
        f"{name}_{split}": value
        for split in ("train", "test")
        for name, value in (("X", [VIEWS[1].T.tolist()]), ("y", LABELS))
    }
    with pytest.raises(InputError, match="either way: pass `samples_in='rows'`"):
        load_views(arrays)
    assert_split(load_views(arrays, samples_in="columns").train, slice(15), VIEWS[1:2])


@pytest.mark.parametrize("write", [save_v5, save_v73])
def test_a_sparse_view_too_large_to_be_dense_is_read_by_the_batch(write, tmp_path):
    wide = sparse.eye_array(10_000, 100_000, format="csc")
    path = write(tmp_path / "a.mat", {"X": cell([wide]), "Y": np.arange(10_000) % 2})
    tracemalloc.start()
    batch = load_views(path).train.batch([0, 1])[0]
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert batch.shape == (2, 100_000) and batch.sum() == 2 and peak < 50e6


HOLED = np.where(np.arange(45).reshape(15, 3) == 13, np.nan, VIEWS[0])


@pytest.mark.parametrize("writer", ["v5", "memory"])
@pytest.mark.parametrize(
    ("contents", "sentence"),
    [
        ({"X1": HOLED, "y": LABELS}, r"X1.* NaN or infinity in row (4 .*0|5 .*1)\)"),
        ({"X1": sparse.csc_array(HOLED.T), "y": LABELS}, r"in column (4 .*0|5 .*1)\)"),
        ({"X1": VIEWS[0], "X2": VIEWS[0][1:], "y": LABELS}, r"X2.* \(14, 3\), but y.* 15 labels"),
        ({"X1": VIEWS[0] * 1j, "y": LABELS}, "real numbers, not complex"),
        ({"X1": np.ones((15, 2, 2)), "y": LABELS}, "a vector a sample"),
        ({"X1": VIEWS[0], "y": LABELS, "gt": LABELS[::-1]}, "differ: keep one"),
        ({"X1": VIEWS[0], "y": LABELS / 2}, "not a whole number"),
        ({"X1": VIEWS[0], "view1": VIEWS[0], "y": LABELS}, "could be any of"),
        ({"X1": VIEWS[0]}, "needs labels"),
        ({"A": LABELS, "y": LABELS}, "has no views.*holds A"),
        ({"X1_train": VIEWS[0], "X2_test": VIEWS[0]}, "in only one of its two splits"),
        ({"X1_train": VIEWS[0], "y_train": LABELS, "y_test": LABELS}, "no test views"),
        (
            {"X1_train": VIEWS[0], "y_train": LABELS, "X1_test": VIEWS[3], "y_test": LABELS},
            "has 3 values a sample, but X1_test.* has 2",
        ),
    ],
)
def test_files_and_arrays_meet_the_same_refusals(contents, sentence, writer, tmp_path):
    with pytest.raises(InputError, match=sentence):
        load_views(WRITERS[writer](tmp_path / "a.mat", contents))


def test_a_pickled_list_of_views_is_refused_with_the_way_out(tmp_path):
    with pytest.raises(InputError, match="X1, X2"):
        load_views(save_npz(tmp_path / "a.npz", FORMS["cell"]))


def test_the_public_files_open(outside_data):
    digits = load_views(outside_data("multi_view/handwritten_6views.mat"))
    assert [width for (width,) in digits.view_shapes] == [240, 76, 216, 47, 64, 6]
    assert (len(digits.train), len(digits.test), digits.classes) == (1600, 400, 10)
    scenes = load_views(outside_data("multi_view/LandUse-21.mat"), devices=2)
    assert (scenes.view_shapes, len(scenes.test), scenes.classes) == (((20,), (59,)), 420, 21)
