"""`taskcomm train` on real images, each run a fresh process: accuracy, time and memory."""

import json
import math
import os
import sys
import tarfile
import time
from pathlib import Path

import pytest
from launching import environment, needs_linux

pytestmark = [needs_linux, pytest.mark.launches]

DEBIAN_FASHION = Path("/usr/share/datasets/fashion-mnist")
CIFAR_PART = "cifar-10-binary-part.tar.gz"
CIFAR_RECORD_BYTES = 3073


def outside(name):
    folder = os.environ.get("TASKCOMM_DATA")
    if not folder or not Path(folder, name).exists():
        pytest.skip(f"needs {name} in the folder that TASKCOMM_DATA names")
    return Path(folder, name)


@pytest.fixture
def train(tmp_path, report):
    """Runs the command, reports what it cost, and returns its `training.json`."""

    def run(title, flags, data=None):
        words = [sys.executable, "-c", "from taskcomm_jax.cli.app import main; main()", "train"]
        words += [*flags.split(), "--out", tmp_path / "out", *(["--data", data] if data else [])]
        start = time.perf_counter()
        _, status, usage = os.wait4(os.posix_spawn(sys.executable, words, environment()), 0)
        wall_s, peak_gb = time.perf_counter() - start, usage.ru_maxrss * 1024 / 1e9
        assert status == 0
        cost = f"{wall_s:.0f} s, {usage.ru_utime + usage.ru_stime:.0f} CPU-s, {peak_gb:.1f} GB"
        report(f"{title}: cost", cost, "720 s and 6 GB")
        assert peak_gb < 6
        return json.loads((tmp_path / "out" / "training.json").read_text())

    return run


@pytest.fixture
def reaches(train, report):
    def check(least, title, flags, data=None):
        accuracy = train(title, flags, data)["accuracy"]["test"]["map"]
        report(f"{title}: error-free MAP accuracy", f"{accuracy:.2%}", f"at least {least:.0%}")
        assert accuracy >= least

    return check


def test_digits(reaches):
    reaches(0.96, "Digits", "digits")


@pytest.mark.long
@pytest.mark.skipif(not DEBIAN_FASHION.exists(), reason="needs Debian's dataset-fashion-mnist")
def test_fashion_mnist(reaches):
    reaches(0.88, "Fashion-MNIST", "fashion-mnist", DEBIAN_FASHION)


@pytest.mark.long
def test_cifar10_on_a_frozen_resnet(reaches):
    flags = "cifar10 --backbone resnet18 --pretrained --freeze"
    reaches(0.77, "CIFAR-10, frozen ResNet18", flags, outside(CIFAR_PART))


def assert_rises(history, name, title, report):
    first, last = history[0][name], history[-1][name]
    report(title, f"{first:.2f} to {last:.2f}", "rises")
    assert last > first


@pytest.mark.long
@pytest.mark.parametrize("backbone", ["resnet18", "vgg11"])
def test_a_large_backbone_learns_from_scratch(backbone, train, report, tmp_path):
    counts = {"data_batch_1.bin": 1440, "test_batch.bin": 200}
    with tarfile.open(outside(CIFAR_PART)) as archive:
        for member in archive:
            if count := counts.get(name := Path(member.name).name):
                records = archive.extractfile(member).read(count * CIFAR_RECORD_BYTES)
                (tmp_path / name).write_bytes(records)
    title = f"{backbone} on 1,440 CIFAR-10 images"
    flags = f"cifar10 --backbone {backbone} --epochs 4 --batch-size 128 --validation 0.2"
    history = train(title, flags, tmp_path)["history"]
    assert_rises(history, "delta_r", f"{title}: ΔR", report)
    assert_rises(history, "validation_delta_r", f"{title}: validation ΔR", report)


@pytest.mark.long
def test_vgg11_runs_both_phases_on_rendered_views(train, report):
    flags = "modelnet10 --backbone vgg11 --two-phase --size 64 --epochs 10 --learning-rate 1e-4"
    history = train("vgg11 on ModelNet views", flags, outside("modelnet_views"))["history"]
    assert [row["phase"] for row in history] == [1] * 10 + [2] * 10
    assert all(math.isfinite(row["delta_r"]) for row in history)
    # Two objects of two classes leave nothing to learn: random features are nearly orthogonal,
    # which is the best that they can be. At D/ε² = 48 that gives R = log 25 and R_c = ½ log 49.
    last, most = history[-1], math.log(25 / 7)
    report("vgg11 on ModelNet views: last ΔR", f"{last['delta_r']:.2f}", f"at most {most:.2f}")
    assert last["class_rate"] == pytest.approx(math.log(7), rel=1e-4)
    assert 0 < last["delta_r"] <= most
