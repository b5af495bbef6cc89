"""Users' .npz files of views."""

import tracemalloc

import numpy as np
import pytest
from image_files import everything, pixels

from taskcomm_jax.errors import InputError
from taskcomm_jax.io.images import load_images

VIEWS = pixels(6, 3, 5, 8)
LABELS = np.array([0, 1, 2, 0, 1, 2])


def save(tmp_path, **changes):
    arrays = {"train_views": VIEWS, "train_labels": LABELS}
    arrays |= {"test_views": VIEWS[:2], "test_labels": LABELS[:2]} | changes
    np.savez_compressed(tmp_path / "mine.npz", **{k: v for k, v in arrays.items() if v is not None})
    return tmp_path / "mine.npz"


@pytest.mark.parametrize(
    "spell",
    [
        np.asarray,
        np.asfortranarray,
        lambda v: v / 255,
        lambda v: v.astype(">i4")[..., None],
        lambda v: v[:, :, None],
    ],
)
def test_every_spelling_of_the_pixels_reads_the_same(tmp_path, spell):
    path = save(tmp_path, train_views=spell(VIEWS), test_views=spell(VIEWS[:2]))
    data = load_images(path, views=[2, 0])
    assert np.array_equal(np.stack(everything(data.train), 1)[..., 0], VIEWS[:, [2, 0]])
    assert np.array_equal(everything(data.test)[0][..., 0], VIEWS[:2, 2])
    assert data.name == "mine" and load_images(path).devices == 3


def test_other_ranges_are_mapped_by_the_training_split_alone(tmp_path):
    path = save(tmp_path, train_views=np.sign(VIEWS - 127.5), test_views=np.full((2, 3, 5, 8), 0.6))
    with pytest.warns(UserWarning, match="from -1 to 1"):
        data = load_images(path)
    assert np.unique(everything(data.test)).tolist() == [204]


@pytest.mark.parametrize(
    ("labels", "names"),
    [
        ((LABELS + 1.0)[:, None], "123"),
        (np.array(list("abcabc")), "abc"),
        (np.array([name.encode() for name in "abéabé"]), "abé"),
        (np.eye(3)[LABELS], "012"),
        (5 * LABELS, ["0", "5", "10"]),
    ],
)
def test_labels_are_counted_from_zero(tmp_path, labels, names):
    data = load_images(save(tmp_path, train_labels=labels, test_labels=labels[1:3]))
    assert data.class_names == tuple(names) and data.test.labels.tolist() == [1, 2]


@pytest.mark.filterwarnings("ignore:.*exact copies")
def test_devices_may_differ_in_shape_and_whole_images_are_cut(tmp_path):
    np.savez(tmp_path / "a.npz", view_0=VIEWS[:, 0], view_1=pixels(6, 4, 4, 3), labels=LABELS)
    with pytest.warns(UserWarning, match="no test split"):
        assert load_images(tmp_path / "a.npz").view_shapes == ((5, 8, 1), (4, 4, 3))
    images = VIEWS[:, 0]
    np.savez(tmp_path / "b.npz", x_train=images, y_train=LABELS, x_test=images, y_test=LABELS)
    assert np.array_equal(
        everything(load_images(tmp_path / "b.npz").test)[1][..., 0], images[..., 4:]
    )


@pytest.mark.parametrize(
    "names",
    [
        "X_train Y_train X_valid Y_valid",
        "Images_train labels_train images_test labels_test val_images val_labels",
        "train_images train_labels test_images test_labels x_train y_train",
    ],
)
def test_other_names_and_channels_first(tmp_path, names):
    images = pixels(6, 3, 5, 8)
    arrays = [images, LABELS, images[:2], LABELS[:2], images[3:], LABELS[3:]]
    np.savez(tmp_path / "a.npz", **dict(zip(names.split(), arrays, strict=False)))
    data = load_images(tmp_path / "a.npz", devices=1)
    assert np.array_equal(everything(data.test)[0], images[:2].transpose(0, 2, 3, 1))
    assert len(data.train) == 6


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"train_labels": LABELS.astype(object)}, "pickled"),
        ({"train_views": VIEWS.astype(object)}, "pickled"),
        ({"test_labels": None}, "no array named test_labels"),
        ({"train_labels": LABELS[:5]}, "6 samples .* 5 labels"),
        ({"train_labels": LABELS / 2}, "whole number"),
        ({"train_labels": 1 - np.eye(3)[LABELS]}, "whole number"),
        ({"train_views": VIEWS * np.nan}, "NaN"),
        ({"train_views": VIEWS / 255}, "far outside"),
        ({"train_views": pixels(6, 3, 5, 8, 8)}, "at most 4 channels"),
        ({"train_views": pixels(6, 8, 8, 3)}, "like whole images: name it train_images"),
        ({"test_views": VIEWS[:2, :2]}, "View 2 is missing"),
        ({"test_views": VIEWS[:2, :, :4]}, "differ in shape"),
        ({"test_labels": np.array([0, 7])}, "Class '7'"),
        ({"class_names": np.array(["a", "b", "c", "emu"])}, "Class 'emu'"),
        ({"train_features": VIEWS}, "features, not images"),
    ],
)
def test_bad_arrays_are_named(tmp_path, changes, message):
    with pytest.raises(InputError, match=message):
        load_images(save(tmp_path, **changes))


def test_a_truncated_file_is_named(tmp_path):
    path = save(tmp_path)
    path.write_bytes(path.read_bytes()[:300])
    with pytest.raises(InputError, match="damaged"):
        load_images(path)


def test_memory_does_not_grow_with_the_images(tmp_path):
    peaks = []
    for count in (1500, 4500):
        views, labels = np.zeros((count, 2, 64, 64), np.uint8), np.arange(count) % 2
        path = save(tmp_path, train_views=views, train_labels=labels, test_views=views[:2])
        tracemalloc.start()
        assert sum(len(batch[0]) for batch in load_images(path).train.batches(100)) == count
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.1 * peaks[0]
