"""`taskcomm latency`, from each of VDDIB's three sources."""

import dataclasses

import numpy as np
import pandas
import pytest
from latency_cases import CHANNELS, FEATURES, SCORES, TEST_LABELS, TRAIN_LABELS, views
from PIL import Image
from training_cases import unoptimised_steps
from typer.testing import CliRunner

from taskcomm_jax import load_tradeoff
from taskcomm_jax.cli.app import app
from taskcomm_jax.errors import InputError
from taskcomm_jax.io.features import save_features

RECORDED = {
    "images": {"devices": None, "views": [1, 0], "size": None, "seed": 0},
    "weights": None,
    "recipe": {"backbone": "vgg11", "freeze": True, "two_phase": True},
}


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    save_features("features.npz", FEATURES)
    np.savez("channels.npz", H=CHANNELS)
    splits = {"train_labels": TRAIN_LABELS, "test_labels": TEST_LABELS}
    np.savez("views.npz", train_views=views(TRAIN_LABELS), test_views=views(TEST_LABELS), **splits)


@pytest.fixture
def requests(monkeypatch):
    """The data and recipe of each call to `train_vddib`, which trains nothing."""
    calls = []

    def record(data, recipe, **_options):
        calls.append((data, recipe))
        return dataclasses.replace(SCORES, source="features")

    monkeypatch.setattr("taskcomm_jax.learning.train_vddib", record)
    monkeypatch.setattr("taskcomm_jax.plots.style.save_figure", lambda *_: None)
    return calls


def latency(flags):
    fixed = "latency features.npz --channel channels.npz --tx 1 --methods none --slots 1 --out out"
    return CliRunner().invoke(app, f"{fixed} {flags}", catch_exceptions=False).stdout


@pytest.mark.slow
@unoptimised_steps()
def test_vddib_on_images_does_as_well_as_its_bits_allow(tmp_path, monkeypatch):
    monkeypatch.setattr("taskcomm_jax.learning.vddib.inputs._VECTOR_STEPS", 150)
    printed = latency("--images views.npz --bits 1 --epochs 15 --batch-size 64 --power-dbm 5")
    table = pandas.read_csv("out/latency.csv").set_index("scheme")
    # Two bits in all tell four of sixteen classes apart, though the images tell all of them.
    assert table.error_rate["vddib-tdma"] == pytest.approx(0.75, abs=0.02)
    assert load_tradeoff("out").vddib.validation_accuracy[1] == pytest.approx(0.25, abs=0.05)
    assert "VDDIB was trained on images (mlp)." in printed
    assert f"{1e3 * table.latency_s['vddib-fdma']:.4f} ±" in printed
    written = sorted(path.name for path in (tmp_path / "out").iterdir())
    assert written == ["latency.csv", "latency.npz", "latency.pdf", "latency.png", "study.toml"]
    with Image.open("out/latency.png") as picture:
        assert picture.width > 2 * picture.height


@pytest.mark.slow
def test_features_are_named_as_the_source_and_scores_serve_another_band(requests):
    assert "VDDIB started from the feature file" in latency("--power-dbm 5")
    narrow = load_tradeoff("out").table()
    latency("--power-dbm 15 --bandwidth-hz 1e5 --vddib out")
    assert len(requests) == 1 and requests[0][0].dims == (2, 2)
    # Ten times the band and the power keep the signal-to-noise ratio.
    wide = load_tradeoff("out").table()
    np.testing.assert_allclose(wide.latency_s, narrow.latency_s / 10, rtol=1e-5)
    np.testing.assert_allclose(wide.error_rate, narrow.error_rate, atol=1e-3)


def test_vddib_takes_over_the_views_and_backbone_of_the_features(requests):
    save_features("features.npz", FEATURES, settings=RECORDED)
    latency("--images views.npz")
    ((images, recipe),) = requests
    assert (recipe.backbone, recipe.freeze) == ("vgg11", False)
    assert np.array_equal(images.test.batch([1])[0][0, ..., 0], views(TEST_LABELS)[1, 1])
    save_features("features.npz", FEATURES, settings=RECORDED | {"weights": "mine.safetensors"})
    with pytest.raises(InputError, match=r"started from 'mine\.safetensors'"):
        latency("--images views.npz")


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--bits 2,0", "--bits must be whole numbers from 1"),
        ("--bits two", "--bits takes whole numbers"),
        ("--backbone cnn", "--backbone needs --images"),
        ("--vddib out --epochs 3", "drop --epochs"),
        ("--vddib features.npz", "holds features, not latency"),
        ("--bandwidth-hz -1", "--bandwidth-hz must be positive"),
        ("--images digits", "VDDIB has 2 devices and 10 classes"),
        ("--images views.npz --backbone alexnet", "alexnet"),
        ("--methods vddib", "Unknown method"),
        ("--out features.npz", "is a file"),
    ],
)
def test_bad_flags_are_named_and_nothing_is_trained_or_written(requests, tmp_path, flags, message):
    with pytest.raises(InputError, match=message):
        latency(flags)
    assert not requests and not (tmp_path / "out").exists()
