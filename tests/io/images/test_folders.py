"""Folders of pictures, with one image or several views a sample."""

import itertools
import warnings

import numpy as np
import pytest
from image_files import everything, pixels, write_picture
from PIL import Image

from taskcomm_jax.errors import InputError
from taskcomm_jax.io.images import load_images
from taskcomm_jax.io.images.folders import MODELNET10
from taskcomm_jax.io.images.pictures import Picture, spool_pictures


def write_classes(root, layout="{split}/{name}"):
    for label, name in enumerate(("cat", "dog")):
        for split, count in (("train", 3), ("test", 2)):
            for index in range(count):
                folder = root / layout.format(split=split, name=name)
                write_picture(folder / f"{split}{index}.png", pixels(6, 8, 3, seed=label))


def write_views(root, pattern="{name}_{item:04}.obj.shaded_v{view:03}.png", names=("bed", "sofa")):
    """Views 1 to 6. The red level is the view's number and the green level the object's."""
    for name in names:
        for split, item in (("train", 1), ("train", 2), ("test", 3)):
            for view in range(1, 7):
                file = root / name / split / pattern.format(name=name, item=item, view=view)
                write_picture(file, np.full((4, 4, 4), (view, item, 0, 255), np.uint8))


@pytest.mark.parametrize("layout", ["{split}/{name}", "{name}/{split}", "zip/{split}/{name}"])
def test_either_nesting_of_splits_and_classes(tmp_path, layout):
    write_classes(tmp_path, layout)
    (tmp_path / layout.format(split="train", name="cat") / "._train0.png").write_text("macOS")
    data = load_images(tmp_path, devices=4)
    assert data.class_names == ("cat", "dog") and data.test.labels.tolist() == [0, 0, 1, 1]
    assert np.array_equal(np.concatenate(data.train.batch([3]), axis=2)[0], pixels(6, 8, 3, seed=1))


def test_one_version_number_in_every_name_does_not_make_views(tmp_path):
    write_classes(tmp_path)
    for file in list(tmp_path.rglob("*.png")):
        file.rename(file.with_stem(f"{file.stem}_v1"))
    assert load_images(tmp_path).view_shapes == ((6, 4, 3),) * 2


def test_the_splits_of_a_lone_class_are_not_classes(tmp_path):
    write_views(tmp_path, names=["bed"])
    with pytest.raises(InputError, match="two or more classes, but has 1"):
        load_images(tmp_path)


def test_mixed_sizes_are_scaled_and_a_class_may_be_called_train(tmp_path):
    write_classes(tmp_path, "{name}")
    (tmp_path / "dog").rename(tmp_path / "train")
    write_picture(tmp_path / "cat" / "grey.JPG", pixels(20, 12))
    (tmp_path / "cat" / "notes.txt").write_text("not a picture")
    with pytest.warns(UserWarning) as notices:
        data = load_images(tmp_path)
    said = " ".join(str(notice.message) for notice in notices)
    assert "notes.txt" in said and "20 × 20" in said and "no test split" in said
    assert data.class_names == ("cat", "train") and data.view_shapes == ((20, 10, 3),) * 2
    assert (len(data.train), len(data.test)) == (9, 2)


@pytest.mark.parametrize(
    ("file", "stored", "expected"),
    [
        ("deep.png", np.array([[0, 257 * 100, 65535]], np.uint16), [0, 100, 255]),
        ("float.tif", np.array([[0, 0.2, 1]], np.float32), [0, 51, 255]),
        (
            "clear.png",
            np.array([[[9, 9, 9, 255], [0, 0, 0, 0], [255] * 4]], np.uint8),
            [9, 128, 255],
        ),
    ],
)
def test_depth_and_transparency(tmp_path, file, stored, expected):
    write_picture(tmp_path / file, stored)
    spool = spool_pictures([Picture(file, tmp_path / file)], (1, 3, 1))
    assert spool.read(np.array([0])).ravel().tolist() == expected


def test_a_camera_s_orientation_tag_is_obeyed(tmp_path):
    upright, exif = pixels(5, 5), Image.Exif()
    exif[0x0112] = 6  # to be shown turned a quarter clockwise
    Image.fromarray(np.rot90(upright)).save(tmp_path / "photo.png", exif=exif)
    spool = spool_pictures([Picture("photo", tmp_path / "photo.png")], (5, 5, 1))
    assert np.array_equal(spool.read(np.array([0]))[0, ..., 0], upright)


@pytest.mark.parametrize("keep_bytes", [0, 100])
def test_an_unreadable_image_is_named(tmp_path, keep_bytes):
    write_classes(tmp_path)
    file = tmp_path / "test/dog/test1.png"
    file.write_bytes(file.read_bytes()[:keep_bytes])
    with pytest.raises(InputError, match=r"Cannot read .*test1\.png"):
        load_images(tmp_path)


@pytest.mark.parametrize("folder", ["train/emu", "test/emu"])
def test_an_empty_class_is_named(tmp_path, folder):
    write_classes(tmp_path)
    (tmp_path / folder).mkdir()
    with pytest.raises(InputError, match="'emu'"):
        load_images(tmp_path)


@pytest.mark.parametrize(
    "pattern",
    ["{name}_{item}.obj.shaded_v{view:03}.png", "{name}_{item}_{view}.png", "{item}/{view}.png"],
)
def test_each_device_gets_the_chosen_view_of_the_same_object(tmp_path, pattern):
    write_views(tmp_path, pattern)
    for options, views in (({}, [1, 3, 5]), ({"devices": 2}, [1, 4]), ({"views": [6, 2]}, [6, 2])):
        data = load_images("modelnet10", data=tmp_path, **options)
        corner = np.array(everything(data.train))[:, :, 0, 0]
        assert corner[..., 0].tolist() == [[view] * 4 for view in views]
        assert corner[..., 1].tolist() == [[1, 2, 1, 2]] * len(views)


def test_a_missing_view_is_named_only_if_it_is_needed(tmp_path):
    write_views(tmp_path)
    (tmp_path / "sofa/train/sofa_0002.obj.shaded_v003.png").unlink()
    with pytest.raises(InputError, match=r"View 3 of the object .*sofa_0002"):
        load_images(tmp_path)
    with pytest.raises(InputError, match="the views are 1,2,3,4,5,6"):
        load_images(tmp_path, views=[0, 6])
    assert load_images(tmp_path, views=[1, 2]).devices == 2


def test_modelnet10_takes_its_ten_classes_from_modelnet40(tmp_path):
    write_views(tmp_path, names=("airplane", *MODELNET10))
    with pytest.warns(UserWarning, match="ten ModelNet10 classes"):
        assert load_images("modelnet10", data=tmp_path).class_names == MODELNET10


def test_views_count_from_zero_in_a_folder_that_numbers_them_from_one(tmp_path):
    write_views(tmp_path)
    with pytest.warns(UserWarning, match="views numbered 1,3,6"):
        data = load_images("modelnet10", data=tmp_path, views=[0, 2, 5])
    assert [view[0, 0, 0, 0] for view in data.train.batch([0])] == [1, 3, 6]


@pytest.mark.parametrize("layout", ["{name}/{split}", "{split}/{name}"])
@pytest.mark.parametrize("unused", ["test", "train", "other"])
def test_a_class_outside_modelnet10_may_be_broken(tmp_path, layout, unused):
    for name, split, view in itertools.product(MODELNET10, ("train", "test"), (1, 2)):
        write_picture(
            tmp_path / layout.format(name=name, split=split) / f"a_{view}.png", pixels(2, 2)
        )
    (tmp_path / layout.format(name="xbox", split=unused)).mkdir(parents=True)
    with warnings.catch_warnings(action="ignore"):
        data = load_images("modelnet10", data=tmp_path)
    assert (data.class_names, len(data.train), len(data.test)) == (MODELNET10, 10, 10)


def test_real_rendered_views(outside_data):
    root = outside_data("modelnet_views")
    data = load_images("modelnet10", data=root, views=[11, 0])
    with Image.open(next(root.glob("bed/test/*v0011.png"))) as image:
        assert np.array_equal(data.test.batch([1])[0][0], np.asarray(image)[..., :3])


def _fill(root, folders):
    """Folder i holds five pictures of the grey level i."""
    for level, folder in enumerate(folders):
        for index in range(5):
            write_picture(root / folder / f"{index}.png", np.full((4, 4), level, np.uint8))


@pytest.mark.parametrize(
    ("train", "test"),
    [("Training", "Testing"), ("seg_train", "seg_test"), ("training_set", "val2017")],
)
def test_other_spellings_of_the_splits_are_not_taken_for_classes(tmp_path, train, test):
    _fill(tmp_path, [f"{train}/a", f"{train}/b", f"{test}/a", f"{test}/b", "test_unlabelled"])
    data = load_images(tmp_path, devices=1)
    assert data.class_names == ("a", "b") and data.image_shape == (4, 4, 1)
    assert everything(data.train)[0][:, 0, 0, 0].tolist() == [0] * 5 + [1] * 5
    assert everything(data.test)[0][:, 0, 0, 0].tolist() == [2] * 5 + [3] * 5


@pytest.mark.parametrize("below", [[""], ["/train", "/test"]])
@pytest.mark.filterwarnings("ignore:.*no test split")
def test_classes_may_be_named_like_splits(tmp_path, below):
    _fill(tmp_path, [name + split for name in ("bullet_train", "test_tube") for split in below])
    assert load_images(tmp_path).class_names == ("bullet_train", "test_tube")


@pytest.mark.filterwarnings("ignore:.*no test split")
def test_splits_of_unknown_names_and_dim_deep_images_draw_a_warning(tmp_path):
    _fill(tmp_path / "splits", ["learn/a", "learn/b", "check/a", "check/b"])
    with pytest.warns(UserWarning, match="read as classes, though each holds a, b"):
        load_images(tmp_path / "splits")
    for name in ("a/0", "a/1", "b/0", "b/1"):
        write_picture(tmp_path / "deep" / f"{name}.png", np.full((4, 4), 4095, np.uint16))
    with pytest.warns(UserWarning, match="lowest 12 bits"):
        load_images(tmp_path / "deep")
