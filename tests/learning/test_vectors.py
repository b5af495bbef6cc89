"""Vector views: the commands on a file of them."""

import json

import jax
import numpy as np
import pytest
from scipy.io import savemat
from training_cases import IMAGES, unoptimised_steps
from typer.testing import CliRunner

from taskcomm_jax.cli.app import app
from taskcomm_jax.errors import InputError
from taskcomm_jax.io.encoders import load_encoders
from taskcomm_jax.io.features import load_features
from taskcomm_jax.io.versioned import load_arrays
from taskcomm_jax.io.views import load_views
from taskcomm_jax.learning import Recipe, train_encoders
from taskcomm_jax.learning.vddib.inputs import from_images
from taskcomm_jax.learning.views import stratify

LABELS = np.arange(90) % 3
RNG = np.random.default_rng(0)
PLAIN = [4 * np.eye(3, width)[LABELS] + RNG.normal(size=(90, width)) for width in (5, 3)]
# In float32, the first would be constant and the second zero.
VIEWS = [PLAIN[0] + 1e10, PLAIN[1] * 1e-60]
ARRAYS = {
    f"{name}_{split}": values[rows]
    for name, values in {"X1": VIEWS[0], "X2": VIEWS[1], "Y": LABELS}.items()
    for split, rows in {"train": slice(60), "test": slice(60, 90)}.items()
}


def taskcomm(*words):
    assert CliRunner().invoke(app, [*map(str, words)], catch_exceptions=False).exit_code == 0


@pytest.fixture(scope="module")
@unoptimised_steps()
def trained(tmp_path_factory):
    jax.devices()  # With JAX running, a command leaves this process's settings alone.
    out = tmp_path_factory.mktemp("vectors")
    savemat(out / "views.mat", ARRAYS)
    taskcomm("train", out / "views.mat", "--out", out, "--loss", "contrastive", "--dims", "2,4")
    return out


def test_a_file_trains_and_only_the_kept_samples_are_in_its_statistics(trained):
    record = json.loads((trained / "training.json").read_text())
    assert record["accuracy"]["test"]["map"] > 0.9 and (trained / "loss.png").exists()
    kept, layout = stratify(LABELS[:60], 0.1, 0)[0], load_encoders(trained).layout
    np.testing.assert_allclose(layout.means[1], VIEWS[1][kept].mean(0))
    np.testing.assert_allclose(layout.deviations[1], VIEWS[1][kept].std(0))


def test_saved_encoders_take_vectors_in_their_own_units_labelled_or_not(trained, tmp_path):
    expected = load_features(trained).test_features
    np.savez(tmp_path / "new.npz", X1=VIEWS[0][60:].T, X2=VIEWS[1][60:])
    taskcomm("encode", trained, tmp_path / "new.npz", "--out", tmp_path / "z.npz")
    taskcomm("encode", trained, trained / "views.mat", "--out", tmp_path / "labelled.npz")
    for found in (
        load_arrays(tmp_path / "z.npz", "encoded-vectors")[0]["features"],
        load_features(tmp_path / "labelled.npz").test_features,
    ):
        np.testing.assert_allclose(found, expected, atol=1e-5)
    with pytest.raises(InputError, match="take vectors"):
        taskcomm("encode", trained, "digits", "--out", tmp_path / "z.npz")


@pytest.mark.parametrize(
    ("views", "sentence"),
    [
        (VIEWS[::-1], "take views of shapes"),
        ([VIEWS[0], VIEWS[1][1:]], "same number of vectors"),
        ([VIEWS[0], VIEWS[1] * [1, np.nan, 1]], r"views\[1\] holds NaN"),
    ],
)
def test_unfit_vectors_are_refused(trained, views, sentence):
    with pytest.raises(InputError, match=sentence):
        load_encoders(trained).encode(views)


def test_a_missing_view_is_encoded_as_its_mean_and_changes_no_other_device(trained):
    encoders = load_encoders(trained)
    found = encoders.encode([VIEWS[0], VIEWS[1] * np.nan])
    means = np.broadcast_to(encoders.layout.means[1], VIEWS[1].shape)
    np.testing.assert_array_equal(found, encoders.encode([VIEWS[0], means]))
    np.testing.assert_array_equal(found[:, :2], encoders.encode(VIEWS)[:, :2])


def test_vddib_sees_standardised_vectors():
    recipe = Recipe(validation=0, scaling="column")
    inputs = from_images(load_views(ARRAYS), recipe, None, None, progress=False)
    np.testing.assert_allclose(np.hstack(inputs.train.batch(range(60))).std(0), 1, rtol=1e-4)
    assert inputs.source == "vectors (mlp)"


def test_what_suits_the_other_kind_of_view_is_refused():
    for data, fields in (
        (load_views(ARRAYS), {"backbone": "cnn"}),
        (load_views(ARRAYS), {"flip": True}),
        (IMAGES, {"jitter": 0.1}),
        (IMAGES, {"scaling": "view"}),
    ):
        with pytest.raises(InputError, match=r"(is|are) for "):
            train_encoders(data, Recipe(**fields))
