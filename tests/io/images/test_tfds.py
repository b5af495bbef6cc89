"""Real TFDS data sets, prepared from arrays and from archives on a loopback server."""

import io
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
