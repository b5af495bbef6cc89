"""One feature set gives one result in every container."""

import subprocess
import sys
from pathlib import Path

import feature_files as ff
import h5py
import jax.numpy as jnp
import numpy as np
import pytest
import safetensors.numpy
import scipy.io
import scipy.sparse

from taskcomm_jax.io.containers import open_container
from taskcomm_jax.io.features import load_features

WRITERS = {
    "plain.npz": ff.save_npz,
    "compressed.npz": lambda path, contents: np.savez_compressed(path, **contents),
    "v4.mat": lambda path, contents: scipy.io.savemat(path, contents, format="4"),
    "v6.mat": scipy.io.savemat,
    "v7.mat": lambda path, contents: scipy.io.savemat(path, contents, do_compression=True),
    "struct.mat": lambda path, contents: scipy.io.savemat(path, {"data": contents}),
    "v73.mat": ff.save_v73,
    "plain.h5": ff.save_hdf5,
    "groups.hdf5": lambda p, c: ff.save_hdf5(p, {k.replace("_", "/"): v for k, v in c.items()}),
    "plain.safetensors": lambda path, contents: safetensors.numpy.save_file(contents, path),
    "no suffix": ff.save_npz,
    "really hdf5.NPZ": ff.save_hdf5,
}
FORMS = {
    "real": None,
    "complex": lambda z: ff.packed(z).astype(np.complex64),
    "columns": lambda z: z.T.copy(),
    "complex columns": lambda z: ff.packed(z).T.astype(np.complex64, order="C"),
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("name", WRITERS)
def test_every_container_and_form(tmp_path, name, form):
    path = tmp_path / "mes données [1]" / f"é {name}"
    path.parent.mkdir()
    WRITERS[name](path, ff.changed(features=FORMS[form]))
    ff.assert_reads(path)


@pytest.mark.parametrize("name", ["plain.npz", "v4.mat", "v7.mat", "v73.mat", "plain.h5"])
def test_text_labels_in_every_container(tmp_path, name):
    WRITERS[name](tmp_path / name, ff.changed(labels=lambda y: ff.NAMES[y]))
    assert ff.assert_reads(tmp_path / name).class_names == tuple(ff.NAMES)


@pytest.mark.parametrize(
    "labels",
    [lambda y: ff.NAMES[y].astype(object), lambda y: scipy.sparse.csc_array(np.eye(3)[y].T)],
    ids=["cellstr", "ind2vec"],
)
def test_matlab_cells_and_sparse_one_hot(tmp_path, labels):
    scipy.io.savemat(tmp_path / "a.mat", ff.changed(labels=labels))
    ff.assert_reads(tmp_path / "a.mat")


@pytest.mark.parametrize("name", ["complex", "matrix", "sparse", "stringarray", "multi"])
def test_v4_files_that_matlab_wrote_equal_its_later_ones(name):
    folder = Path(scipy.io.matlab.__file__).parent / "tests" / "data"
    if not folder.is_dir():
        pytest.skip("SciPy is installed without its test data")
    found = []
    for version in ("4.2c_SOL2", "7.4_GLNX86"):
        with open_container(folder / f"test{name}_{version}.mat") as held:
            found.append({stored.name: stored.load() for stored in held})
    assert found[0].keys() == found[1].keys()
    for key, array in found[0].items():
        same = np.array_equal if array.dtype.kind == "U" else np.allclose
        assert array.shape == found[1][key].shape and same(array, found[1][key])


def test_sparse_one_hot_in_v73(tmp_path):
    contents = ff.arrays()
    labels = contents.pop("train_labels")
    path = ff.save_v73(tmp_path / "a.mat", contents)
    with h5py.File(path, "r+") as file:
        group = file.create_group("train_labels")
        group.attrs["MATLAB_sparse"] = 3
        group["data"], group["ir"], group["jc"] = np.ones(30), labels, np.arange(31)
    ff.assert_reads(path)


def test_folder_of_npy_files(tmp_path):
    for name, array in ff.arrays().items():
        np.save(tmp_path / name, array)
    (tmp_path / "._train_labels.npy").write_bytes(b"what macOS leaves on a memory stick")
    (tmp_path / "README.md").write_text("Notes")
    assert ff.assert_reads(tmp_path).name == tmp_path.name


def test_folder_with_a_file_for_each_split(tmp_path):
    contents = ff.arrays()
    for split in ("train", "test"):
        z, y = contents[f"{split}_features"], contents[f"{split}_labels"]
        np.savez(tmp_path / f"cifar_{split}", features=z, labels=y)
    ff.assert_reads(tmp_path, dims=ff.DIMS)


def test_npy_with_the_other_files_named(tmp_path):
    contents = ff.arrays()
    files = dict(zip(contents, ["d.npy", "a.npy", "b.npy", "c.npy", "e.npy"], strict=True))
    for role, name in files.items():
        np.save(tmp_path / name, contents[role])
    ff.assert_reads(tmp_path / files.pop("train_features"), variables=files)


@pytest.mark.parametrize("join", [lambda z, y: np.c_[z, y], lambda z, y: np.c_[y + 1, z].T])
def test_npy_with_labels_beside_the_features(tmp_path, join):
    contents = ff.arrays()
    for split in ("train", "test"):
        np.save(tmp_path / split, join(contents[f"{split}_features"], contents[f"{split}_labels"]))
    ff.assert_reads(tmp_path, dims=ff.DIMS)


def test_structured_npy(tmp_path):
    contents = ff.arrays()
    records = np.zeros(39, [("features", float, 6), ("label", int), ("split", "U5")])
    records["features"] = np.r_[contents["train_features"], contents["test_features"]]
    records["label"] = np.r_[contents["train_labels"], contents["test_labels"]]
    records["split"] = ["train"] * 30 + ["test"] * 9
    np.save(tmp_path / "a.npy", records)
    ff.assert_reads(tmp_path / "a.npy", dims=ff.DIMS)


def test_safetensors_in_bfloat16_with_dims_as_metadata(tmp_path):
    contents = ff.changed(features=lambda z: z.astype(jnp.bfloat16))
    del contents["dims"]
    notes = {"dims": "4, 2", "class_names": '["a", "b", "c"]', "format": "pt"}
    safetensors.numpy.save_file(contents, tmp_path / "a.safetensors", notes)
    assert ff.assert_reads(tmp_path / "a.safetensors").class_names == ("a", "b", "c")


def test_hdf5_with_parts_apart_and_dims_as_an_attribute(tmp_path):
    contents = ff.changed(features=ff.packed)
    del contents["dims"]
    for name in ("train_features", "test_features"):
        z = contents.pop(name)
        contents |= {f"{name}_real": z.real, f"{name}_imag": z.imag}
    with h5py.File(ff.save_hdf5(tmp_path / "a.h5", contents), "r+") as file:
        file.attrs["dims"] = ff.DIMS
    ff.assert_reads(tmp_path / "a.h5")


def test_unused_variables_may_be_anything(tmp_path):
    ff.assert_reads(ff.save_npz(tmp_path / "a.npz", ff.arrays() | {"config": {"lr": 0.1}}))
    others = {"log": np.array([np.eye(2), "text"], object), "options": {"depth": {"n": 3}}}
    scipy.io.savemat(tmp_path / "a.mat", others | ff.arrays())
    ff.assert_reads(tmp_path / "a.mat")


def test_npz_loads_no_heavy_library(tmp_path):
    path = ff.save_npz(tmp_path / "a.npz", ff.arrays())
    program = (
        "import sys; from taskcomm_jax.io import channels, features, precoders;"
        "features.load_features(sys.argv[1]); print({'scipy', 'h5py', 'pandas'} & set(sys.modules))"
    )
    done = subprocess.run([sys.executable, "-c", program, path], capture_output=True, text=True)
    assert done.stdout.strip() == "set()", done.stderr


def test_published_modelnet10_folder(outside_data):
    folder = outside_data("modelnet10")
    data = load_features(folder)
    assert (data.dims, data.classes) == ((8, 8, 8), 10)
    assert (data.train_features.shape, data.test_features.shape) == ((3991, 24), (908, 24))
    # The authors' own class means tie the packing and the labels together.
    means = scipy.io.loadmat(next(folder.glob("*statistics*")))["CLS_mean"]
    ours = data.train_features[data.train_labels == 7].mean(0).reshape(3, 2, 4)
    np.testing.assert_allclose((ours[:, 0] + 1j * ours[:, 1]).ravel(), means[:, 7], atol=1e-6)
