"""Downloads, against a server on the loopback interface."""

import contextlib
import hashlib
import socket
import tarfile
import threading
from functools import partial
from http.server import HTTPServer, SimpleHTTPRequestHandler
from pathlib import Path

import numpy as np
import pytest
import scipy.io
from image_files import everything, write_cifar_batch, write_fashion

from taskcomm_jax.cli import run
from taskcomm_jax.cli.file_options import FeatureForm
from taskcomm_jax.data.features import Features
from taskcomm_jax.errors import InputError
from taskcomm_jax.io import download, transfer
from taskcomm_jax.io.features import load_features, save_features
from taskcomm_jax.io.images import load_images

PUBLISHED = download.OFFICIAL["modelnet10"][1]
TRAIN, TEST = PUBLISHED
SYMBOLS = np.random.default_rng(0).normal(size=(3991, 12, 2)) @ [1, 1j]
LABELS = np.arange(3991) % 10
MINE = Features(np.eye(2), [0, 1], np.eye(2), [0, 1], dims=[2], name="mine")


class Mirror(SimpleHTTPRequestHandler):
    def log_message(self, *_):
        self.server.requests.append(self.path)


@pytest.fixture
def mirror(tmp_path, monkeypatch):
    """Serves small stand-ins for the official files, whose checksums replace the real ones."""
    served = tmp_path / "served"
    images = write_fashion(served)
    with tarfile.open(served / "cifar-10-binary.tar.gz", "w:gz") as archive:
        for seed, name in enumerate(("data_batch_1.bin", "test_batch.bin")):
            write_cifar_batch(tmp_path / name, seed)
            archive.add(tmp_path / name, f"cifar-10-batches-bin/{name}")
    scipy.io.savemat(served / TRAIN, {"feature_cplx": SYMBOLS, "label": LABELS})
    scipy.io.savemat(served / TEST, {"test_feature_cplx": -SYMBOLS[:30], "test_label": LABELS[:30]})
    server = HTTPServer(("127.0.0.1", 0), partial(Mirror, directory=served))
    server.requests, server.images, server.folder = [], images, served
    for name, (_, files) in download.OFFICIAL.items():
        sums = {file: hashlib.sha256((served / file).read_bytes()).hexdigest() for file in files}
        address = f"http://127.0.0.1:{server.server_port}/"
        monkeypatch.setitem(download.OFFICIAL, name, (address, sums))
    monkeypatch.setenv("TASKCOMM_CACHE", str(tmp_path / "cache"))
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(transfer, "sleep", lambda _: None)
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
    yield server
    server.shutdown()
    server.server_close()


def test_files_are_fetched_once_and_again_if_damaged(mirror, tmp_path):
    data = load_images("fashion-mnist")
    assert np.array_equal(np.concatenate(everything(data.train), axis=2)[..., 0], mirror.images)
    assert len(load_images("cifar10").train) == 20
    assert len(mirror.requests) == 5
    (tmp_path / "cache/fashion-mnist/t10k-labels-idx1-ubyte.gz").write_bytes(b"damaged")
    load_images("fashion-mnist")
    assert mirror.requests[5:] == ["/t10k-labels-idx1-ubyte.gz"]


def test_a_wrong_checksum_is_refused_and_leaves_nothing(mirror, tmp_path):
    (mirror.folder / "cifar-10-binary.tar.gz").write_bytes(b"something else")
    with pytest.raises(InputError, match="wrong checksum"):
        load_images("cifar10")
    assert not list((tmp_path / "cache/cifar10").iterdir())


@pytest.mark.parametrize(
    ("name", "count_tested", "count"),
    [
        ("cifar10", lambda name: len(load_images(name).test), 20),
        ("modelnet10", lambda name: len(load_features(name).test_labels), 30),
    ],
)
def test_offline_the_error_says_what_to_put_where_and_that_works(
    name, count_tested, count, mirror, tmp_path, monkeypatch
):
    files, folder = download.OFFICIAL[name][1], tmp_path / "cache" / name
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        address = f"http://127.0.0.1:{deaf.getsockname()[1]}/"
        monkeypatch.setitem(download.OFFICIAL, name, (address, files))
        with pytest.raises(InputError) as raised:
            count_tested(name)
        wanted = " and ".join(address + file for file in files)
        assert f"(the server refused the connection): fetch {wanted} into {folder}" in str(
            raised.value
        )
        for file in files:
            (mirror.folder / file).rename(folder / file)
        assert count_tested(name) == count


def test_the_checksums_are_those_of_the_authors_files(outside_data):
    folder = outside_data("modelnet10")
    assert {
        f: hashlib.sha256((folder / f).read_bytes()).hexdigest() for f in PUBLISHED
    } == PUBLISHED


def test_the_name_modelnet10_fetches_the_features_once(mirror):
    for data in (load_features("modelnet10"), FeatureForm().read(Path("modelnet10"))):
        assert (data.name, data.dims) == ("modelnet10", (8, 8, 8))
        assert np.array_equal(data.train_features[:, 8:12], SYMBOLS[:, 4:8].real)
        assert np.array_equal(data.test_labels, LABELS[:30])
    assert mirror.requests == [f"/{TRAIN}", f"/{TEST}"]


def test_a_path_is_never_taken_for_the_name(mirror):
    with pytest.raises(InputError, match="There is no file or folder"):
        load_features("./modelnet10")
    Path("modelnet10").mkdir()
    save_features("modelnet10/features.npz", MINE)
    assert load_features("modelnet10").name == "mine"
    assert mirror.requests == []


def test_a_sweeps_folder_does_not_hide_the_name(mirror):
    Path("modelnet10").mkdir()
    np.savez("modelnet10/draws.npz")
    assert load_features("modelnet10").dims == (8, 8, 8)


def test_features_with_a_wrong_checksum_are_refused_and_leave_nothing(mirror, tmp_path):
    scipy.io.savemat(mirror.folder / TRAIN, {"feature_cplx": 2 * SYMBOLS, "label": LABELS})
    with pytest.raises(InputError, match=f"{TRAIN} has the wrong checksum"):
        load_features("modelnet10")
    assert not list((tmp_path / "cache/modelnet10").iterdir())


def test_run_takes_the_published_features_and_replaces_no_trained_ones(mirror, monkeypatch):
    class Reached(Exception): ...

    def adapted(features, link, *_):
        raise Reached(features.name, link.tx)

    monkeypatch.setattr(run, "_adapted", adapted)
    monkeypatch.setattr(run.runtime, "started", contextlib.nullcontext)
    for _ in range(2):
        with pytest.raises(Reached) as reached:
            run.run("modelnet10")
        assert reached.value.args == ("modelnet10", (4, 4, 4))
    assert len(load_features("runs/modelnet10").test_labels) == 30
    Path("trained/checkpoint").mkdir(parents=True)
    with pytest.raises(InputError, match="holds encoders"):
        run.run("modelnet10", Path("trained"))
