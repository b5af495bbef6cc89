"""digits, Fashion-MNIST and CIFAR-10, and how whole images are cut."""

import tarfile
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from image_files import everything, pixels, write_cifar_batch, write_fashion, write_idx
from sklearn.datasets import load_digits

from taskcomm_jax.errors import InputError
from taskcomm_jax.io.images import load_images
from taskcomm_jax.io.images.source import cut_into_strips
from taskcomm_jax.learning.views import Split, stratify

DEBIAN_FASHION = Path("/usr/share/datasets/fashion-mnist")


def test_digits_are_halved_and_a_seeded_stratified_fifth_is_held_out():
    data, digits = load_images("digits"), load_digits()
    assert data.view_shapes == ((8, 4, 1), (8, 4, 1))
    assert np.abs(np.bincount(data.test.labels) - np.bincount(digits.target) / 5).max() <= 0.5
    joined = [np.concatenate(everything(split), axis=2) for split in (data.train, data.test)]
    rows = np.rint(np.concatenate(joined).reshape(-1, 64) / 255 * 16)
    labelled = np.c_[rows, np.r_[data.train.labels, data.test.labels]]
    assert sorted(labelled.tolist()) == sorted(np.c_[digits.data, digits.target].tolist())
    assert np.array_equal(everything(load_images("digits").test), everything(data.test))
    assert not np.array_equal(everything(load_images("digits", seed=1).test), everything(data.test))


@given(st.lists(st.integers(0, 4), min_size=1, max_size=40), st.floats(0.01, 0.99))
def test_holding_out_partitions_the_samples_and_keeps_every_class(labels, fraction):
    labels = np.array(labels)
    kept, held = stratify(labels, fraction, seed=0)
    assert sorted([*kept, *held]) == list(range(len(labels)))
    assert set(labels[kept]) == set(labels)


@given(st.integers(1, 40), st.integers(1, 40))
def test_strips_are_equal_ordered_and_lose_no_column(devices, spare):
    width = devices + spare - 1
    image = np.arange(width, dtype=np.uint8).reshape(1, 1, width, 1)
    strips = cut_into_strips(Split(np.zeros(1), lambda rows: (image[rows],)), devices).batch([0])
    assert len(strips) == devices and len({strip.shape for strip in strips}) == 1
    columns = np.concatenate(strips, axis=2).ravel().tolist()
    assert sorted(set(columns)) == list(range(width)) and columns == sorted(columns)
    assert len(columns) - width < devices


@pytest.mark.parametrize(("suffix", "devices"), [("", 2), (".gz", 4)])
def test_idx_files_give_their_pixels_in_any_order(tmp_path, suffix, devices):
    images = write_fashion(tmp_path, suffix)
    data = load_images("fashion-mnist", data=tmp_path, devices=devices)
    assert data.view_shapes == ((28, 28 // devices, 1),) * devices
    batch = np.concatenate(data.train.batch([29, 3, 3]), axis=2)
    assert np.array_equal(batch[..., 0], images[[29, 3, 3]])
    assert data.train.labels.tolist() == list(range(10)) * 3 and len(data.test) == 10


@pytest.mark.parametrize(
    ("suffix", "damage", "message"),
    [
        ("", lambda file: file.unlink(), "neither train-images"),
        ("", lambda file: file.write_bytes(file.read_bytes()[:-1]), "cut short"),
        (".gz", lambda file: file.write_bytes(file.read_bytes()[:-20]), "cut short"),
        ("", lambda file: file.write_text("<html>Not found, sorry</html>"), "not an IDX file"),
        ("", lambda file: write_idx(file, pixels(29, 28, 28)), "29 images, but there are 30"),
    ],
)
def test_a_bad_idx_file_is_named(tmp_path, suffix, damage, message):
    write_fashion(tmp_path, suffix)
    damage(tmp_path / f"train-images-idx3-ubyte{suffix}")
    with pytest.raises(InputError, match=message):
        load_images("fashion-mnist", data=tmp_path)


@pytest.mark.skipif(not DEBIAN_FASHION.exists(), reason="needs Debian's dataset-fashion-mnist")
def test_real_fashion_mnist_streams_in_a_third_of_its_size():
    tracemalloc.start()
    data = load_images("fashion-mnist", data=DEBIAN_FASHION, devices=4)
    total = sum(int(view.sum()) for batch in data.train.batches(500) for view in batch)
    _, peak_bytes = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak_bytes < 60000 * 784 / 3
    assert total / (60000 * 784 * 255) == pytest.approx(0.2860, abs=1e-4)  # the well-known mean
    assert np.bincount(data.test.labels).tolist() == [1000] * 10


def test_cifar_archive_and_folders_agree_whichever_batches_they_hold(tmp_path):
    folder = tmp_path / "cifar-10-batches-bin"
    names = ["data_batch_4.bin", "test_batch.bin", "data_batch_2.bin"]
    fourth, test, second = (write_cifar_batch(folder / n, seed) for seed, n in enumerate(names))
    with tarfile.open(tmp_path / "part.tar.gz", "w:gz") as archive:
        for name in names:
            archive.add(folder / name, f"{folder.name}/{name}")
    for place in (tmp_path / "part.tar.gz", folder, tmp_path):
        data = load_images("cifar10", data=place)
        left, right = everything(data.train)
        assert np.array_equal(left, np.r_[second, fourth][:, :, :16])
        assert np.array_equal(right, np.r_[second, fourth][:, :, 16:])
        assert np.array_equal(np.concatenate(everything(data.test), axis=2), test)
    content = (tmp_path / "part.tar.gz").read_bytes()
    flipped = content[:9000] + bytes([content[9000] ^ 1]) + content[9001:]
    for damaged in (content[: len(content) // 2], flipped):
        (tmp_path / "part.tar.gz").write_bytes(damaged)
        with pytest.raises(InputError, match="not a complete tar archive"):
            load_images("cifar10", data=tmp_path / "part.tar.gz")


def test_cifar_without_a_test_batch_holds_one_out_and_scales_before_cutting(tmp_path):
    write_cifar_batch(tmp_path / "data_batch_1.bin", seed=0, count=50)
    with pytest.warns(UserWarning, match="no test split"):
        data = load_images("cifar10", data=tmp_path, size=48)
    assert (len(data.train), len(data.test), data.view_shapes[0]) == (40, 10, (48, 24, 3))


def test_cifar_names_an_empty_class_and_the_pickled_version(tmp_path):
    (tmp_path / "data_batch_1").write_bytes(b"\x80\x02")
    with pytest.raises(InputError, match="binary version"):
        load_images("cifar10", data=tmp_path)
    write_cifar_batch(tmp_path / "data_batch_1.bin", seed=0, count=9)
    with pytest.raises(InputError, match="'truck'"):
        load_images("cifar10", data=tmp_path)


def test_real_cifar_airplanes_are_bluer_than_frogs(outside_data):
    data = load_images("cifar10", data=outside_data("cifar-10-binary-part.tar.gz"))
    red, _, blue = everything(data.test)[0].mean(axis=(1, 2)).T
    airplane, frog = (data.test.labels == data.class_names.index(n) for n in ("airplane", "frog"))
    assert (blue - red)[airplane].mean() > 5 and (blue - red)[frog].mean() < -5


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("cifar-ten", {}, "cifar10"),
        ("cifar10", {"data": "absent"}, "does not exist"),
        ("modelnet10", {}, "needs `data`"),
        ("digits", {"devices": 0}, "`devices`"),
        ("digits", {"devices": 9}, "8 pixels wide"),
        ("digits", {"views": [0, 1]}, "instead of `views`"),
    ],
)
def test_bad_options_are_named(name, options, message):
    with pytest.raises(InputError, match=message):
        load_images(name, **options)


def test_the_folders_that_unpackers_add_are_entered(tmp_path):
    images = write_fashion(tmp_path / "flat", suffix="")
    for file in list((tmp_path / "flat").iterdir()):
        (tmp_path / file.name).mkdir()
        file.rename(tmp_path / file.name / file.name)
    fashion = load_images("fashion-mnist", data=tmp_path, devices=1)
    assert np.array_equal(everything(fashion.train)[0][..., 0], images)
    inner = tmp_path / "cifar-10-binary" / "cifar-10-batches-bin"
    inner.parent.mkdir()
    images = write_cifar_batch(inner / "data_batch_1.bin", seed=0)
    write_cifar_batch(inner / "test_batch.bin", seed=1)
    cifar = load_images("cifar10", data=tmp_path, devices=1)
    assert np.array_equal(everything(cifar.train)[0], images)
