"""Labels that are no classes: a typing error, or the targets of a regression."""

import numpy as np
import pytest

import taskcomm_jax as tc
from taskcomm_jax.learning import Split, ViewSet

pytestmark = pytest.mark.filterwarnings("ignore:.*no test split")

RNG = np.random.default_rng(0)
Z = RNG.normal(size=(120, 4))
PIXELS = RNG.integers(0, 256, (120, 4, 4), np.uint8)


def saved(path, **arrays):
    np.savez(path, **arrays)
    return path


def table(path, y):
    columns = np.column_stack([Z.astype(str), np.reshape(y, (120, -1))[:, 0].astype(str)])
    np.savetxt(path, columns, "%s", ",", header="a,b,c,d,target", comments="")
    return path


def view_set(y):
    return ViewSet(Split(y[:90], lambda i: (Z[i],)), Split(y[90:], lambda i: (Z[90 + i],)), ())


WAYS_IN = {
    "Features": lambda y, _: tc.Features(Z[:90], y[:90], Z[90:], y[90:], dims=[4]),
    "ViewSet": lambda y, _: view_set(y),
    "vectors": lambda y, _: tc.load_views({"X": [Z], "y": y}),
    "named vectors": lambda y, _: tc.load_views({"text": Z, "y": y}, views=["text"]),
    "feature file": lambda y, p: tc.load_features(saved(p / "z.npz", X=Z, y=y), dims=[4]),
    "table": lambda y, p: tc.load_features(table(p / "z.csv", y), dims=[4]),
    "images": lambda y, p: tc.load_images(saved(p / "a.npz", images=PIXELS, labels=y)),
    "split images": lambda y, p: tc.load_images(
        saved(p / "a.npz", x_train=PIXELS[:90], y_train=y[:90], x_test=PIXELS[90:], y_test=y[90:])
    ),
}


@pytest.mark.parametrize("way", WAYS_IN)
@pytest.mark.parametrize(
    "targets",
    [Z[:, 0], Z[:, :2], RNG.integers(0, 2000, 120), RNG.integers(0, 2000, (120, 3))],
    ids=["real", "real columns", "whole", "whole columns"],
)
def test_targets_of_a_regression_are_refused_as_such(way, targets, tmp_path):
    with pytest.raises(tc.InputError, match="only classifies"):
        WAYS_IN[way](targets, tmp_path)


def test_one_training_sample_of_every_class_is_no_regression():
    assert tc.Features(Z[:90], np.arange(90), Z[90:], np.arange(30), dims=[4]).classes == 90


@pytest.mark.parametrize("way", WAYS_IN)
def test_a_class_of_one_is_named_with_the_class_that_it_resembles(way, tmp_path):
    labels = np.resize(["walking", "sitting", "running"], 120)
    labels[7] = "siting"
    with pytest.warns(UserWarning, match=r"class 'siting' \(is it 'sitting'\?\) has only one"):
        WAYS_IN[way](labels, tmp_path)


def test_numbered_classes_of_one_are_named_by_their_own_numbers():
    labels = np.r_[11, 22, np.arange(118) % 2 + 1]
    with pytest.warns(UserWarning, match="classes '11', '22' each have only one"):
        WAYS_IN["Features"](labels, None)
