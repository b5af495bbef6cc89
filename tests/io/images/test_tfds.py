"""Real TFDS data sets, prepared from arrays and from archives on a loopback server."""

import io
import json
import shutil
import struct
import sys
import threading
import zipfile
from functools import partial
from http.server import HTTPServer, SimpleHTTPRequestHandler
from importlib.util import find_spec

import numpy as np
import pytest
from image_files import everything, pixels, write_fashion
from PIL import Image
from write_tfds_samples import CONFIGS, FOLDER, scans

from taskcomm_jax.errors import InputError
from taskcomm_jax.io.images import load_images

tfds = pytest.importorskip("tensorflow_datasets")
IMAGES = pixels(12, 6, 8, 3)


class TinyShapes(tfds.core.GeneratorBasedBuilder):
    VERSION = tfds.core.Version("1.0.0")

    def _info(self):
        fields = {
            "photo": tfds.features.Image(shape=(None, None, 3)),
            "kind": tfds.features.ClassLabel(names=["disc", "ring", "star"]),
            "parity": tfds.features.ClassLabel(num_classes=2),
        }
        return tfds.core.DatasetInfo(
            builder=self,
            features=tfds.features.FeaturesDict(fields),
            supervised_keys=("photo", "kind"),
        )

    def _split_generators(self, dl_manager):
        return {
            "train": self._generate_examples(range(9)),
            "validation": self._generate_examples(range(9, 12)),
            "test": self._generate_examples(range(2), hidden=True),
        }

    def _generate_examples(self, rows, hidden=False):
        for row in rows:
            Image.fromarray(IMAGES[row]).save(png := io.BytesIO(), "png")
            png.seek(0)
            yield row, {"photo": png, "kind": -1 if hidden else row % 3, "parity": row % 2}


class ZippedLetters(tfds.core.GeneratorBasedBuilder):
    """Like emnist/letters, it uses neither its first class nor its last ones."""

    VERSION = tfds.core.Version("1.0.0")
    URL = ""

    def _info(self):
        label = tfds.features.ClassLabel(names=["none", "disc", "ring", "gap", "star", "spare"])
        fields = tfds.features.FeaturesDict({"image": tfds.features.Image(), "label": label})
        return tfds.core.DatasetInfo(builder=self, features=fields)

    def _split_generators(self, dl_manager):
        path = dl_manager.download(f"{self.URL}letters.zip")
        return {split: self._generate_examples(path, split) for split in ("train", "test")}

    def _generate_examples(self, path, split):
        with zipfile.ZipFile(path) as archive:
            for name in archive.namelist():
                if name.startswith(split):
                    yield name, {"image": archive.read(name), "label": name.split("/")[1]}


class Tiles(tfds.core.GeneratorBasedBuilder):
    """Every pixel is the version's first number, plus 100 in the config `light`."""

    VERSION = tfds.core.Version("2.0.0")
    BUILDER_CONFIGS = tuple(tfds.core.BuilderConfig(name=name) for name in ("dark", "light"))

    def _info(self):
        fields = {"image": tfds.features.Image(), "label": tfds.features.ClassLabel(num_classes=2)}
        return tfds.core.DatasetInfo(builder=self, features=tfds.features.FeaturesDict(fields))

    def _split_generators(self, dl_manager):
        return {split: self._generate_examples() for split in ("train", "test")}

    def _generate_examples(self):
        level = self.version.major + 100 * (self.builder_config.name == "light")
        for row in range(2):
            yield row, {"image": Image.new("L", (4, 4), level), "label": row}


class Mirror(SimpleHTTPRequestHandler):
    def log_message(self, *_):
        self.server.requests.append(self.path)


@pytest.fixture
def mirror(tmp_path, monkeypatch):
    """Serves a zip of pictures, and the four files of MNIST with 30 and 10 images."""
    from tensorflow_datasets.image_classification import mnist

    server = HTTPServer(("127.0.0.1", 0), partial(Mirror, directory=tmp_path / "served"))
    server.requests, server.images = [], write_fashion(tmp_path / "served")
    with zipfile.ZipFile(tmp_path / "served/letters.zip", "w") as archive:
        for row, image in enumerate(IMAGES):
            folder = f"{'train' if row < 9 else 'test'}/{('disc', 'ring', 'star')[row % 3]}"
            with archive.open(f"{folder}/{row}.png", "w") as file:
                Image.fromarray(image).save(file, "png")
    for builder in (ZippedLetters, mnist.MNIST):
        monkeypatch.setattr(builder, "URL", f"http://127.0.0.1:{server.server_port}/")
    monkeypatch.setattr(mnist, "_TRAIN_EXAMPLES", 30)
    monkeypatch.setattr(mnist, "_TEST_EXAMPLES", 10)
    monkeypatch.setattr(tfds.core.constants, "DATA_DIR", str(tmp_path / "data"))
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
    yield server
    server.shutdown()
    server.server_close()


@pytest.fixture(autouse=True)
def no_bucket(monkeypatch):
    monkeypatch.setattr(tfds.core.utils.gcs_utils, "_is_gcs_disabled", True)


@pytest.fixture
def prepared(tmp_path):
    builder = TinyShapes(data_dir=tmp_path, file_format="array_record")
    builder.download_and_prepare()
    return builder


def check(data):
    assert data.class_names == ("disc", "ring", "star")
    for split, rows in ((data.train, range(9)), (data.test, range(9, 12))):
        images = np.concatenate(everything(split), axis=2)
        read = {(image.tobytes(), label) for image, label in zip(images, split.labels, strict=True)}
        assert read == {(IMAGES[row].tobytes(), row % 3) for row in rows}


def test_a_prepared_set_is_found_from_either_folder(prepared, tmp_path):
    check(load_images("tfds:tiny_shapes", data=tmp_path))
    check(load_images("tfds:tiny_shapes", data=prepared.data_dir))
    with pytest.raises(InputError, match="no prepared TFDS data set other"):
        load_images("tfds:other", data=tmp_path)


def test_an_absent_set_is_prepared_in_the_default_folder(tmp_path, monkeypatch):
    monkeypatch.setattr(tfds.core.constants, "DATA_DIR", str(tmp_path))
    check(load_images("tfds:tiny_shapes"))
    assert (tmp_path / "tiny_shapes/1.0.0/dataset_info.json").exists()


def test_an_archive_is_fetched_once_and_unused_classes_are_dropped(mirror):
    check(load_images("tfds:zipped_letters"))
    check(load_images("tfds:zipped_letters"))
    assert mirror.requests == ["/letters.zip"]


def test_without_tensorflow_mnist_is_refused_before_any_download(mirror, monkeypatch):
    monkeypatch.setitem(sys.modules, "tensorflow", None)
    with pytest.raises(InputError, match=r"needs TensorFlow.*pip install tensorflow"):
        load_images("tfds:mnist")
    assert not mirror.requests


@pytest.mark.skipif(not find_spec("tensorflow"), reason="needs TensorFlow")
def test_with_tensorflow_mnist_is_prepared(mirror):
    data = load_images("tfds:mnist", devices=1)
    read = zip(map(bytes, everything(data.train)[0]), data.train.labels, strict=True)
    assert set(read) == {(bytes(image), row % 10) for row, image in enumerate(mirror.images)}


def test_a_missing_array_record_is_named(prepared, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "array_record", None)
    with pytest.raises(InputError, match="pip install array-record"):
        load_images("tfds:tiny_shapes", data=tmp_path)


def test_tfrecord_files_are_read_without_tensorflow(prepared, tmp_path):
    for split in prepared.info.splits:
        raw = tfds.decode.DeserializeMethod.RAW_BYTES
        records = prepared.as_data_source(split=split, deserialize_method=raw)
        framed = (struct.pack("<QI", len(record), 0) + record + bytes(4) for record in records)
        file = prepared.data_path / f"tiny_shapes-{split}.tfrecord-00000-of-00001"
        file.write_bytes(b"".join(framed))
    info = prepared.data_path / "dataset_info.json"
    info.write_text(info.read_text().replace("array_record", "tfrecord"))
    check(load_images("tfds:tiny_shapes", data=tmp_path))
    file.write_bytes(file.read_bytes()[:-50])
    with pytest.raises(InputError, match="damaged"):
        load_images("tfds:tiny_shapes", data=tmp_path)


def test_the_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "tensorflow_datasets", None)
    with pytest.raises(InputError, match=r"\.\[tfds\]"):
        load_images("tfds:tiny_shapes")


@pytest.fixture(scope="module")
def tiles(tmp_path_factory):
    """Two versions of each config, and what an interrupted preparation of a third leaves."""
    root = tmp_path_factory.mktemp("tfds")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(tfds.core.utils.gcs_utils, "_is_gcs_disabled", True)
        for version, config in np.broadcast([["9.0.0"], ["10.0.0"]], ["dark", "light"]):
            patch.setattr(Tiles, "VERSION", tfds.core.Version(str(version)))
            builder = Tiles(data_dir=root, config=str(config), file_format="array_record")
            builder.download_and_prepare()
    (root / "tiles/dark/11.0.0").mkdir()
    shutil.copytree(root / "tiles/light/9.0.0", root / "tiles/dark/incomplete.AB12_11.0.0")
    return root


@pytest.mark.parametrize(
    ("name", "folder", "level"),
    [
        ("tiles", "", 10),
        ("tiles:9.0.0", "", 9),
        ("tiles/light", "", 110),
        ("tiles/light:9.*.*", "tiles", 109),
        ("tiles", "tiles", 10),
        ("tiles", "tiles/light", 110),
        ("tiles/light:9.0.0", "tiles/light", 109),
        ("tiles", "tiles/light/9.0.0", 109),
        ("tiles/light:9.*.*", "tiles/light/9.0.0", 109),
    ],
)
def test_the_config_and_version_that_are_named_are_read(name, folder, level, tiles):
    data = load_images(f"tfds:{name}", data=tiles / folder, devices=1)
    assert np.unique(everything(data.train)).tolist() == [level]


@pytest.mark.parametrize(
    ("name", "folder", "message"),
    [
        ("tiles/dark", "tiles/light/9.0.0", "holds tiles/light:9.0.0, not tiles/dark"),
        ("tiles:10.0.0", "tiles/light/9.0.0", "holds tiles/light:9.0.0, not tiles:10.0.0"),
        ("mnist", "tiles/light/9.0.0", "holds tiles/light:9.0.0, not mnist"),
        ("tiles/dark", "tiles/light", "holds tiles/light:10.0.0, not tiles/dark"),
        ("tiles/lihgt", "", "It holds tiles/dark:9.0.0, tiles/dark:10.0.0, tiles/light:9.0.0"),
        ("tiles:3.0.0", "", "It holds tiles/dark:9.0.0"),
        ("tile", "", "It holds tiles.$"),
        ("tiles/side=4", "tiles/light/9.0.0", "takes no arguments"),
        ("tiles[:10%]", "", "is not of the form"),
        ("tiles", "tiles/light/9.0.0/features.json", "must be a folder"),
    ],
)
def test_nothing_is_read_in_place_of_what_is_named(name, folder, message, tiles):
    with pytest.raises(InputError, match=message):
        load_images(f"tfds:{name}", data=tiles / folder)


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("emnist/leters", "no config 'leters', only .*letters"),
        ("mnist/letters", "no config 'letters'"),
        ("mnist:0.0.7", "cannot be loaded at version 0.0.7"),
    ],
)
def test_a_wrong_name_is_not_blamed_on_tensorflow(name, message, mirror):
    with pytest.raises(InputError, match=message) as raised:
        load_images(f"tfds:{name}")
    assert "tensorflow" not in str(raised.value).lower() and not mirror.requests


def test_nor_is_a_failed_download(mirror, tmp_path):
    (tmp_path / "served/letters.zip").unlink()
    with pytest.raises(InputError, match="404") as raised:
        load_images("tfds:zipped_letters")
    assert "pip install" not in str(raised.value)


def samples(split):
    """A split's images and labels, in the order of the first pixels, since TFDS shuffles."""
    (images,) = everything(split)
    order = np.argsort(images[:, 0, 0, 0])
    return images[order], split.labels[order]


@pytest.mark.parametrize("config", ["float32", "grey16", "colour16"])
def test_float32_and_16_bit_images_keep_their_brightness(config):
    data = load_images(f"tfds:scans/{config}", data=FOLDER, devices=1)
    assert data.class_names == ("near", "far")
    for split, rows in ((data.train, slice(4)), (data.test, slice(4, 6))):
        (images, labels), expected = samples(split), scans(config)[rows] / CONFIGS[config][2] * 255
        order = np.argsort(expected[:, 0, 0, 0])
        assert images.shape == expected.shape and np.abs(images - expected[order]).max() <= 1
        assert labels.tolist() == (order % 2).tolist()


def test_12_bit_colour_is_warned_of():
    with pytest.warns(UserWarning, match="only their lowest 12 bits"):
        load_images("tfds:scans/colour12", data=FOLDER)


@pytest.fixture
def load_arrays(tmp_path, monkeypatch):
    """Has TFDS write {split: labels} with these images, and loads that."""

    def png(_encoder, array):  # In place of TensorFlow's encoder.
        Image.fromarray(array.squeeze()).save(file := io.BytesIO(), "png")
        return file.getvalue()

    monkeypatch.setattr(tfds.core.features.image_feature._ImageEncoder, "_encode_image", png)

    def load(images, file_format="array_record", **splits):
        class Arrays(tfds.core.GeneratorBasedBuilder, skip_registration=True):
            VERSION = tfds.core.Version("1.0.0")

            def _info(self):
                image = tfds.features.Image(shape=images.shape[1:], dtype=images.dtype.type)
                fields = {"image": image, "label": tfds.features.ClassLabel(num_classes=2)}
                features = tfds.features.FeaturesDict(fields)
                return tfds.core.DatasetInfo(builder=self, features=features)

            def _split_generators(self, dl_manager):
                return {name: self._generate_examples(labels) for name, labels in splits.items()}

            def _generate_examples(self, labels):
                for row, label in enumerate(labels):
                    yield row, {"image": images[row], "label": label}

        Arrays(data_dir=tmp_path, file_format=file_format).download_and_prepare()
        return load_images("tfds:arrays", data=tmp_path, devices=1)

    return load


RAMP = np.arange(4 * 4).reshape(4, 2, 2, 1).astype(np.uint8) * 17


def test_floats_of_another_range_are_mapped_by_the_training_images(load_arrays):
    with pytest.warns(UserWarning, match="runs from -3 to 48"):
        data = load_arrays(RAMP / np.float32(5) - 3, train=[0, 1, 0, 1], test=[0, 1])
    np.testing.assert_array_equal(samples(data.train)[0], RAMP)
    np.testing.assert_array_equal(samples(data.test)[0], RAMP[:2])


def test_a_float_image_with_nan_is_refused(load_arrays):
    with pytest.raises(InputError, match="train split of tfds:arrays holds NaN"):
        load_arrays(np.where(RAMP, RAMP, np.float32("nan")), train=[0, 1], test=[0, 1])


def test_a_fourth_channel_is_warned_of(load_arrays):
    with pytest.warns(UserWarning, match="4 channels, of which the last is read as transparency"):
        load_arrays(pixels(2, 2, 2, 4), train=[0, 1], test=[0, 1])


@pytest.mark.parametrize("file_format", ["array_record", "parquet"])
def test_only_the_samples_without_a_label_are_left_out(file_format, load_arrays):
    with pytest.warns(UserWarning, match="no label for 1 of its 4 samples") as caught:
        data = load_arrays(
            RAMP, file_format, train=[0, -1, 1, 1], test=[1, 0, -1, 1], validation=[0, 1]
        )
    assert len(caught) == 2
    for split, rows, labels in (
        (data.train, [0, 2, 3], [0, 1, 1]),
        (data.test, [0, 1, 3], [1, 0, 1]),
    ):
        np.testing.assert_array_equal(samples(split)[0], RAMP[rows])
        assert samples(split)[1].tolist() == labels


def test_a_test_split_that_is_mostly_hidden_gives_way_to_validation(load_arrays):
    data = load_arrays(RAMP, train=[0, 1], test=[-1, -1, -1, 1], validation=[1, 0])
    assert samples(data.test)[1].tolist() == [1, 0]


def edited(change):
    """A change of a JSON file's bytes, from one of its contents in place."""

    def edit(content):
        change(description := json.loads(content))
        return json.dumps(description).encode()

    return edit


SHARD = "scans-train.tfrecord-00001-of-00002"
LABEL_0, LABEL_1 = (b"\x1a\x03\x0a\x01" + bytes([label]) for label in (0, 1))


@pytest.mark.parametrize(
    ("file", "change", "message"),
    [
        ("dataset_info.json", None, "dataset_info.json .*missing"),
        ("dataset_info.json", lambda text: text[:99], "read dataset_info.json"),
        ("dataset_info.json", lambda _: b"", "read dataset_info.json"),
        ("dataset_info.json", lambda _: b"{}", "read dataset_info.json"),
        ("dataset_info.json", lambda _: b"[1]", "read dataset_info.json"),
        ("dataset_info.json", lambda _: b"\xff\x00", "read dataset_info.json"),
        ("dataset_info.json", edited(lambda d: d.update(version="one")), "read dataset_info.json"),
        ("dataset_info.json", edited(lambda d: d.update(fileFormat="x")), "read dataset_info.json"),
        ("dataset_info.json", edited(lambda d: d["splits"][1].pop("shardLengths")), "test split"),
        ("dataset_info.json", lambda text: text.replace(b'"2"', b'"3"'), "2 records, but"),
        ("dataset_info.json", lambda text: text.replace(b"{SPLIT}", b"{X}"), "dataset_info.json"),
        ("features.json", None, "features.json .*missing"),
        ("features.json", lambda text: text[:99], "read features.json"),
        ("features.json", lambda _: b"{}", "read features.json"),
        ("features.json", lambda text: text.replace(b'"label"', b'"kind"'), "has no 'kind'"),
        ("label.labels.txt", lambda _: b"near\n", "labels.txt"),
        (SHARD, None, f"{SHARD} is missing"),
        (SHARD, lambda _: b"", f"{SHARD} has 0 records"),
        (SHARD, lambda data: data[:-2], f"{SHARD} is cut short"),
        (SHARD, lambda data: data * 2, f"{SHARD} has 4 records"),
        (SHARD, lambda data: bytes(len(data)), "damaged"),
        (SHARD, lambda data: data.replace(LABEL_1, LABEL_0), f"{SHARD} fails its checksum"),
    ],
)
def test_a_damaged_file_is_named(file, change, message, tmp_path):
    shutil.copytree(FOLDER, tmp_path, dirs_exist_ok=True)
    path = tmp_path / "scans/float32/1.0.0" / file
    if change is None:
        path.unlink()
    else:
        path.write_bytes(change(path.read_bytes()))
    with pytest.raises(InputError, match=message):
        load_images("tfds:scans", data=tmp_path)


@pytest.mark.parametrize("change", [lambda data: data[:100], lambda data: data.replace(b"a", b"b")])
def test_a_damaged_array_record_file_is_refused(change, prepared, tmp_path):
    (shard,) = prepared.data_path.glob("*train*")
    shard.write_bytes(change(shard.read_bytes()))
    with pytest.raises(InputError, match=r"train split .* is damaged"):
        load_images("tfds:tiny_shapes", data=tmp_path)
