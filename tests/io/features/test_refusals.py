"""Bad feature files get one sentence that names the cause."""

import gzip
import pickle
import struct
import tracemalloc
import zipfile

import feature_files as ff
import h5py
import numpy as np
import pytest
import safetensors.numpy
import scipy.io
from numpy.lib import format as npy

from taskcomm_jax.errors import InputError
from taskcomm_jax.io.features import load_features

WRITERS = {
    "a.npz": ff.save_npz,
    "v4.mat": lambda path, contents: scipy.io.savemat(path, contents, format="4"),
    "v6.mat": scipy.io.savemat,
    "v7.mat": lambda path, contents: scipy.io.savemat(path, contents, do_compression=True),
    "v73.mat": ff.save_v73,
    "a.h5": ff.save_hdf5,
    "a.safetensors": lambda path, contents: safetensors.numpy.save_file(contents, path),
}


def with_value(name, index, value):
    array = ff.arrays()[name].astype(float)
    array[index] = value
    return {name: array}


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        (with_value("train_features", (17, 3), np.nan), "train_features .* NaN in row 17 "),
        (with_value("test_features", (4, 0), -np.inf), "test_features .* infinity in row 4 "),
        (
            {"test_features": with_value("test_features", (4, 0), np.nan)["test_features"].T},
            "NaN in column 4 ",
        ),
        (with_value("train_labels", 5, np.nan), "row 5 .* of train_labels .* NaN"),
        (with_value("train_labels", 5, 0.5), "row 5 .* not a whole number"),
        (with_value("test_labels", 2, 7), "'7.0' in row 2 .* never occurs in training"),
        ({"train_labels": np.arange(29) % 3}, r"shape \(30, 6\), but .* has 29 labels"),
        ({"test_features": np.ones((9, 4))}, "has 4 features a sample, but `dims` .* add up to 6"),
        ({"dims": [4, 4]}, "`dims` 4,4 add up to 8"),
        ({"dims": [6, 0]}, "whole number from 1"),
        ({"dims": [2.5, 3.5]}, "whole number from 1"),
        ({"dims": None}, "no dims: .* `dims="),
        ({"test_labels": None}, "no labels for test_features"),
        ({"test_features": None}, "test labels but no test_features"),
        ({"train_features": np.ones((30, 3, 2))}, "features are a matrix"),
        ({"train_features": np.ones((30, 6))}, "the same for every sample"),
        ({"train_features": np.full((30, 6), "a")}, "text where numbers"),
        ({"test_features": np.ones((0, 6)), "test_labels": []}, "is empty"),
        ({"train_labels": np.zeros(30)}, "one class only"),
        ({"train_labels": np.ones((30, 3))}, "nor one-hot"),
        ({"class_names": ["a", "b"]}, "2 class_names for 3 classes"),
        (ff.changed(features=ff.packed) | {"dims": [3, 3]}, "must be even"),
        (ff.changed(features=ff.packed) | {"dims": [2, 1]}, r"3 complex features \(D = 6\)"),
        ({"format_version": "new"}, "not a number from 1"),
    ],
)
def test_bad_contents(tmp_path, changes, cause):
    contents = {k: v for k, v in (ff.arrays() | changes).items() if v is not None}
    with pytest.raises(InputError, match=cause):
        load_features(ff.save_npz(tmp_path / "a.npz", contents))


def test_rows_of_a_matlab_file_count_from_one(tmp_path):
    contents = ff.arrays() | with_value("train_features", (17, 3), np.nan)
    with pytest.raises(InputError, match=r"row 18 \(counting from 1\)"):
        load_features(ff.save_v73(tmp_path / "a.mat", contents))


@pytest.mark.parametrize("name", WRITERS)
def test_newer_format_version(tmp_path, name):
    WRITERS[name](tmp_path / name, {"format_version": np.array([2]), "other": np.ones(3)})
    with pytest.raises(InputError, match=r"format version 2, .* upgrade taskcomm-jax"):
        load_features(tmp_path / name)


@pytest.mark.parametrize("name", WRITERS)
def test_truncated(tmp_path, name):
    WRITERS[name](path := tmp_path / name, ff.arrays())
    whole = path.read_bytes()
    for size in (3, 50, len(whole) // 3, len(whole) * 9 // 10, len(whole) - 1):
        path.write_bytes(whole[:size])
        with pytest.raises(InputError, match="damaged"):
            load_features(path)


def test_truncated_npy(tmp_path):
    np.save(path := tmp_path / "a.npy", np.ones((30, 7)))
    path.write_bytes(path.read_bytes()[:-8])
    with pytest.raises(InputError, match="truncated"):
        load_features(path)


@pytest.mark.parametrize("name", ["a.npz", "v7.mat"])
def test_a_flipped_bit_is_caught_where_there_is_a_checksum(tmp_path, name):
    WRITERS[name](path := tmp_path / name, ff.arrays())
    contents = bytearray(path.read_bytes())
    contents[len(contents) // 3] ^= 1
    path.write_bytes(contents)
    with pytest.raises(InputError, match="damaged"):
        load_features(path)


def test_an_unknown_type_code_never_reaches_scipy(tmp_path):
    scipy.io.savemat(path := tmp_path / "a.mat", ff.arrays())
    tag = struct.pack("<II", 9, 30 * 6 * 8)
    path.write_bytes(path.read_bytes().replace(tag, b"\x63" + tag[1:]))
    with pytest.raises(InputError, match="damaged"):
        load_features(path)


class Witness:
    """Leaves a file behind if it is ever unpickled."""

    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return self.path.touch, ()


def test_pickles_are_never_loaded(tmp_path):
    witness = Witness(tmp_path / "unpickled")
    ff.save_npz(tmp_path / "a.npz", ff.arrays() | {"train_labels": np.array([witness])})
    ff.save_npz(tmp_path / "b.npz", {"data": witness, "dims": [2]})
    np.save(tmp_path / "a.npy", {"features": witness})
    (tmp_path / "a.pkl").write_bytes(pickle.dumps(witness))
    with zipfile.ZipFile(tmp_path / "a.pt", "w") as archive:
        archive.writestr("a/data.pkl", pickle.dumps(witness))
    for path in list(tmp_path.iterdir()):
        with pytest.raises(InputError, match="pickled objects, which are never loaded"):
            load_features(path)
    assert not witness.path.exists()


@pytest.mark.parametrize(
    ("contents", "cause"),
    [
        (b"", "is empty"),
        (gzip.compress(b"1,2", mtime=0), "unpack it"),
        (b"version https://git-lfs", "git lfs pull"),
        (b"# Created by Octave 7.3", "save -v7"),
        (b"<html>Not found</html>", "is not a .mat file"),
    ],
)
def test_other_kinds_of_file(tmp_path, contents, cause):
    (tmp_path / "a.mat").write_bytes(contents)
    with pytest.raises(InputError, match=cause):
        load_features(tmp_path / "a.mat")


def test_missing_file_and_empty_folder(tmp_path):
    with pytest.raises(InputError, match="no file or folder"):
        load_features(tmp_path / "a.npz")
    with pytest.raises(InputError, match=r"holds no \.npz"):
        load_features(tmp_path)


def test_matlab_objects_name_their_conversion(tmp_path):
    with h5py.File(path := ff.save_v73(tmp_path / "a.mat", ff.arrays()), "r+") as file:
        file["train_labels"].attrs["MATLAB_object_decode"] = 3
    with pytest.raises(InputError, match=r"train_labels .* categorical .* cellstr"):
        load_features(path)


def _structs_v7(path, fields):
    records = list(zip(*fields.values(), strict=True))
    structs = np.array(records, [(name, object) for name in fields])
    scipy.io.savemat(path, {"s": structs, "dims": ff.DIMS})


def _structs_v73(path, fields):
    """Each field is references with no class, one for each struct."""
    elements = {f"#refs#/{k}{i}": np.array(x) for k, v in fields.items() for i, x in enumerate(v)}
    with h5py.File(ff.save_v73(path, elements | {"dims": np.array(ff.DIMS)}), "r+") as file:
        file.create_group("s").attrs["MATLAB_class"] = np.bytes_("struct")
        for name, values in fields.items():
            references = [[file[f"#refs#/{name}{i}"].ref] for i in range(len(values))]
            file[f"s/{name}"] = np.array(references, h5py.ref_dtype)


@pytest.mark.parametrize("write", [_structs_v7, _structs_v73])
@pytest.mark.parametrize("names", [("features", "label"), ("code", "kind")])
def test_an_array_of_structs_names_its_cure(tmp_path, write, names):
    columns = ff.arrays()["train_features"], ff.arrays()["train_labels"]
    write(path := tmp_path / "a.mat", dict(zip(names, columns, strict=True)))
    with pytest.raises(InputError, match=r"array of structs: .* cat\(1, "):
        load_features(path)


def test_hdf5_data_that_is_elsewhere_or_was_never_written(tmp_path):
    for options, cause in [({}, "never filled"), ({"external": "raw.bin"}, "in other files")]:
        with h5py.File(path := ff.save_hdf5(tmp_path / "a.h5", ff.arrays()), "r+") as file:
            del file["test_features"]
            file.create_dataset("test_features", (9, 6), float, **options)
        with pytest.raises(InputError, match=cause):
            load_features(path)


def _huge_npy(path):
    with path.open("wb") as file:
        header = {"descr": "<f8", "fortran_order": False, "shape": (10**9, 24)}
        npy.write_array_header_1_0(file, header)


def _huge_npz(path):
    _huge_npy(inner := path.with_name("features.npy"))
    with zipfile.ZipFile(path, "w") as archive:
        archive.write(inner, inner.name)


def _huge_hdf5(path):
    with h5py.File(path, "w") as file:
        file.create_dataset("features", (10**9, 24), "f4", chunks=(8, 24))[0] = 1


def _huge_mat(path, wrap=lambda contents: contents):
    scipy.io.savemat(path, wrap({"features": np.ones((30, 6))}))
    shapes = struct.pack("<ii", 30, 6), struct.pack("<ii", 10**9, 24)
    path.write_bytes(path.read_bytes().replace(*shapes))


def _huge_csv(path):
    with path.open("w") as file:
        file.write("1,2,3\n" * 1000)
        file.truncate(10**9 + 1)


@pytest.mark.parametrize(
    "write",
    [
        *(_huge_npy, _huge_npz, _huge_hdf5, _huge_mat, _huge_csv),
        lambda path: _huge_mat(path, lambda contents: {"data": contents}),
    ],
)
def test_sizes_past_the_limit_are_refused_before_allocation(tmp_path, write):
    write(path := tmp_path / "huge.dat")
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match=r"past the limit of \d GB"):
            load_features(path, dims=[24])
        assert tracemalloc.get_traced_memory()[1] < 10**7
    finally:
        tracemalloc.stop()
        path.unlink()


@pytest.mark.parametrize(
    ("samples", "size", "cause"),
    [(10_001, 2, "10,000 classes"), (2, 8194, "8,192 features"), (40, 4096, "covariances of 40")],
)
def test_limits_on_classes_and_features(tmp_path, samples, size, cause):
    z, y = np.eye(samples, size, dtype=np.int8), np.arange(samples)
    contents = {"train_features": z, "train_labels": y, "test_features": z, "test_labels": y}
    with pytest.raises(InputError, match=cause):
        load_features(ff.save_npz(tmp_path / "a.npz", contents), dims=[size])
