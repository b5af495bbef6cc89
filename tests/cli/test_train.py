"""`taskcomm train` and `taskcomm encode`, called within this process."""

import json
import shutil
from pathlib import Path

import jax
import numpy as np
import pytest
from image_files import write_picture
from pytorch_cases import seeded_weights
from safetensors.numpy import save_file
from sklearn.datasets import load_digits
from training_cases import pictures, unoptimised_steps, write_images
from typer.testing import CliRunner

from taskcomm_jax.cli.app import app
from taskcomm_jax.errors import InputError
from taskcomm_jax.io.encoders import load_encoders
from taskcomm_jax.io.features import load_features
from taskcomm_jax.io.images import load_images
from taskcomm_jax.io.versioned import load_arrays


def taskcomm(words):
    result = CliRunner().invoke(app, words.split(), catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result.output


@pytest.fixture(scope="module")
def digits(tmp_path_factory):
    """The folder and the printed text of the default run."""
    out = tmp_path_factory.mktemp("digits")
    return out, CliRunner().invoke(app, ["train", "digits", "--out", out], catch_exceptions=False)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch, digits):
    jax.devices()  # With JAX running, a command leaves this process's settings alone.
    monkeypatch.chdir(tmp_path)
    shutil.copytree(digits[0], "trained")
    write_images("images.npz")


def test_digits_reach_96_percent_on_a_stratified_fifth(digits):
    features = load_features("trained")
    fifths = np.round(np.bincount(load_digits().target) / 5)
    assert np.bincount(features.test_labels).tolist() == fifths.tolist()
    assert features.dims == (8, 8)
    record = json.loads(Path("trained/training.json").read_text())
    assert record["accuracy"]["test"]["map"] >= 0.96
    last, printed = record["history"][-1], digits[1].output
    assert (
        f"R {last['rate']:.3f}  R_c {last['class_rate']:.3f}  ΔR {last['delta_r']:.3f}" in printed
    )
    assert all(f"{accuracy:.2%}" in printed for accuracy in record["accuracy"]["test"].values())
    written = {"features.npz", "training.json", "coding_rates.png", "similarity.png", "checkpoint"}
    written.add("study.toml")
    assert {path.name for path in digits[0].iterdir()} == written


def test_the_record_keeps_every_field_of_version_1():
    def fields(path):
        record = json.loads(path.read_text())
        parts = (record["settings"]["recipe"], record["accuracy"]["test"], record["history"][0])
        return {(i, name) for i, part in enumerate((record, *parts)) for name in part}

    sample = Path(__file__).parents[1] / "samples" / "training-v1" / "training.json"
    assert fields(sample) <= fields(Path("trained/training.json"))


def test_saved_encoders_give_the_features_of_training():
    taskcomm("encode trained digits --out again.mat")
    again, first = load_features("again.mat"), load_features("trained")
    np.testing.assert_allclose(again.train_features, first.train_features, atol=1e-5)
    np.testing.assert_allclose(again.test_features, first.test_features, atol=1e-5)
    np.testing.assert_array_equal(again.test_labels, first.test_labels)


@pytest.mark.parametrize("files", ["0.png 1.png", "0l.png 0r.png 1l.png 1r.png --grouped"])
def test_saved_encoders_encode_picture_files(files):
    for index, (left, right) in enumerate(
        zip(*load_images("digits").test.batch([0, 1]), strict=True)
    ):
        for side, image in {"l": left, "r": right, "": np.hstack([left, right])}.items():
            write_picture(Path(f"{index}{side}.png"), image[..., 0])
    taskcomm(f"encode trained {files} --out z.npz")
    arrays, _ = load_arrays("z.npz", "encoded-pictures")
    expected = load_features("trained").test_features[:2]
    np.testing.assert_allclose(arrays["features"], expected, atol=1e-5)
    assert arrays["files"].ravel().tolist() == files.removesuffix(" --grouped").split()


@unoptimised_steps()
@pytest.mark.slow
def test_freeze_keeps_the_weights_of_a_local_file():
    weights = seeded_weights("resnet18")
    save_file(weights, "w.safetensors")
    write_images("few.npz", pictures(6, 1, (16, 2, 1)), pictures(3, 2, (16, 2, 1)))
    taskcomm("train few.npz --weights w.safetensors --freeze --dims 2 --validation 0 --out o")
    (backbone,) = load_encoders("o").backbones
    last = backbone.blocks[-1].second
    kernel = np.transpose(last.conv.kernel[...], (3, 2, 0, 1))
    np.testing.assert_array_equal(kernel, weights["layer4.1.conv2.weight"])
    np.testing.assert_array_equal(last.norm.var[...], weights["layer4.1.bn2.running_var"])
    history = json.loads(Path("o/training.json").read_text())["history"]
    assert history[-1]["delta_r"] > history[0]["delta_r"]


def contents():
    return {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}


def assert_refused(words, sentence):
    before = contents()
    with pytest.raises(InputError, match=sentence):
        taskcomm(words)
    assert contents() == before


@pytest.mark.parametrize(
    ("flags", "sentence"),
    [
        ("--dims 7", "even"),
        ("--dims 0", "even"),
        ("--dims 8,x", "whole numbers with commas"),
        ("--dims 8,8,8 --devices 2", "3 values, but there are 2 devices"),
        ("--backbone resnet50", "choose from mlp, cnn, resnet18, vgg11"),
        ("--backbone vgg11 --pretrained", "--weights takes a file"),
        ("--weights absent.safetensors", "not a file"),
        ("--weights images.npz", "not a safetensors file"),
        ("--weights tiny.safetensors --backbone cnn", "resnet18 or vgg11"),
        ("--weights tiny.safetensors --freeze --flip", "sees each image once"),
        ("--freeze", "needs a trained backbone"),
        ("--epochs 0", "--epochs must be"),
        ("--batch-size 1", "--batch-size must be"),
        ("--learning-rate nan", "positive and finite"),
        ("--epsilon-squared 0", "positive and finite"),
        ("--validation 1", "below 1"),
        ("--seed -1", "--seed must be"),
        ("--shift-pixels 100000", "--shift-pixels must be"),
        ("--shards 999", "JAX sees only"),
        ("--out images.npz/below", "not a folder"),
    ],
)
def test_train_refuses_bad_flags_and_damages_nothing(flags, sentence):
    save_file({"w": np.zeros(1)}, "tiny.safetensors")
    assert_refused(f"train images.npz --out trained {flags}", sentence)


def test_train_never_replaces_a_checkpoint_folder_with_other_files():
    Path("trained/checkpoint/notes.txt").write_text("mine")
    assert_refused("train images.npz --out trained", "something other than encoders")


@pytest.mark.parametrize(
    ("words", "sentence"),
    [
        (". digits --out z.npz", "holds no encoders"),
        ("trained digits --out z.txt", r"\.npz or \.mat"),
        ("trained images.npz --out images.npz", "overwrite the input"),
        ("trained digits a.png --out z.npz", "either picture files alone"),
        ("trained a.png --grouped --out z.npz", "2 files a sample"),
        ("trained absent.png --out z.npz", "absent.png"),
    ],
)
def test_encode_refuses_bad_input_and_damages_nothing(words, sentence):
    assert_refused(f"encode {words}", sentence)
