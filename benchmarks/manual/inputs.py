"""The data sets: where their files are, and the features and adapters that studies share."""

import os
from pathlib import Path

import numpy as np

import taskcomm_jax as tc
from manual.studies import WORK, run
from taskcomm_jax.learning.views import held_out_rows

TITLES = {
    "modelnet10": "ModelNet10",
    "digits": "Digits",
    "fashion-mnist": "Fashion-MNIST",
    "cifar10": "CIFAR-10",
    "handwritten": "Handwritten",
    "wearables": "Wearables",
}
# The files under TASKCOMM_DATA, which no command can fetch.
FILES = {
    "cifar-10-binary-part.tar.gz": "CIFAR-10's first 20,000 training and 1,000 test images",
    "multi_view/handwritten_6views.mat": "the six views of UCI Multiple Features",
    "multi_view/LandUse-21.mat": "three vector views of LandUse-21",
    "multi_view/prokaryotic.mat": "three vector views of the prokaryotic phyla",
    "wearables/views.npz": "54 statistics for each sensor of UCI Daily and Sports Activities",
    "measured/wifi.npz": "the Wi-Fi channels of CSI_IPS_2020-21 as H, with their days as groups",
}


class MissingData(Exception):
    """A part needs a file that is not under TASKCOMM_DATA."""


def data_file(name):
    if (path := _in_data(name)) is None:
        folder = os.environ.get("TASKCOMM_DATA")
        where = f"is not in {folder}" if folder else "belongs in TASKCOMM_DATA, which is not set"
        raise MissingData(f"{name} {where}. It holds {FILES[name]}.")
    return path


def _in_data(name):
    folder = os.environ.get("TASKCOMM_DATA")
    return Path(folder, name).resolve() if folder and Path(folder, name).exists() else None


def _prepared(name, **arrays):
    (WORK / "inputs").mkdir(parents=True, exist_ok=True)
    np.savez(WORK / "inputs" / name, **arrays)
    return WORK / "inputs" / name


def modelnet10():
    """The authors' features. The commands fetch them if TASKCOMM_DATA has no copy."""
    return _in_data("modelnet10") or "modelnet10"


def fashion_mnist():
    """The folder of its files, or None to let the command fetch them."""
    debian = Path("/usr/share/datasets/fashion-mnist")
    return _in_data("fashion-mnist") or (debian if debian.exists() else None)


def digits():
    """The digits, split as at seed 0. By name, each training seed would draw its own test set."""
    views, arrays = tc.load_views("digits"), {}
    for name, split in (("train", views.train), ("test", views.test)):
        halves = split.batch(np.arange(len(split)))
        arrays |= {f"{name}_images": np.concatenate(halves, axis=2), f"{name}_labels": split.labels}
    return _prepared("digits.npz", **arrays)


def wearables():
    """Its views, with each training sample's person, so that validation holds out a whole one."""
    with np.load(data_file("wearables/views.npz")) as file:
        arrays = dict(file)
    # The file has each activity's six people in turn, with 20 samples each.
    people = np.arange(len(arrays["y_train"])) // 20 % 6
    return _prepared("wearables.npz", **arrays, groups_train=people)


def wifi(split):
    """Four subcarriers of the measured channels. Even days are for "train", and odd for "test"."""
    with np.load(data_file("measured/wifi.npz")) as file:
        channels, days = file["H"], file["groups"]
    chosen = days % 2 == (split == "test")
    return _prepared(f"wifi-{split}.npz", H=channels[chosen, ::8], groups=days[chosen])


def train(name, out, **flags):
    """Train the encoders that the comparison uses for a data set, with any further flags."""
    match name:
        case "digits":
            return run("train", out, digits(), **flags)
        case "fashion-mnist":
            return run("train-fashion-mnist", out, data=fashion_mnist(), **flags)
        case "cifar10":
            return run("train-cifar10", out, data=data_file("cifar-10-binary-part.tar.gz"), **flags)
        case "handwritten":
            views = data_file("multi_view/handwritten_6views.mat")
            return run("train", out, views, devices=3, **flags)
        case "wearables":
            return run("train", out, wearables(), **flags)
    raise KeyError(name)


def features(name):
    """A data set's features by our recipe, at seed 0."""
    return modelnet10() if name == "modelnet10" else train(name, WORK / name / "encoders")


def paper_features(name):
    """A data set's features by the paper's recipe."""
    if name == "modelnet10":
        return modelnet10()
    archive = data_file("cifar-10-binary-part.tar.gz") if name == "cifar10" else None
    return run(f"train-{name}-paper", WORK / name / "encoders-paper", data=archive)


def adapted(name, variant="ideal", **flags):
    """Adapters for `features(name)`. Studies that give the same variant and flags share them."""
    return run("adapt", WORK / name / "adapters" / variant, features(name), **flags)


def validation_features(source, share, path):
    """Save the training set alone, with a held-out share of it in place of the test set."""
    data = tc.load_features(source)
    kept, held = held_out_rows(data, share, 0)
    splits = [(data.train_features[rows], data.train_labels[rows]) for rows in (kept, held)]
    groups = None if data.train_groups is None else data.train_groups[kept]
    path.parent.mkdir(parents=True, exist_ok=True)
    tc.save_features(path, tc.Features(*splits[0], *splits[1], data.dims, train_groups=groups))
    return path
