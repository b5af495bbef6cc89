"""One small feature set, and writers that save it as other programs would."""

import h5py
import numpy as np
from scipy import sparse

from taskcomm_jax.io.features import load_features

DIMS = (4, 2)
NAMES = np.array(["bed", "café table", "sofa"])


def arrays():
    """Values are multiples of 1/64, which float16 and short decimals hold exactly."""
    rng = np.random.default_rng(0)
    labels = {"train": rng.permutation(30) % 3, "test": rng.permutation(9) % 3}
    found = {"dims": np.array(DIMS)}
    for split, y in labels.items():
        found[f"{split}_features"] = (rng.integers(-40, 40, (len(y), 6)) + 50 * y[:, None]) / 64
        found[f"{split}_labels"] = y
    return found


def changed(*, features=None, labels=None):
    """The arrays with a function applied to the features or labels of both splits."""
    functions = {"features": features, "labels": labels}
    return {
        name: (functions.get(name.partition("_")[2]) or np.asarray)(array)
        for name, array in arrays().items()
    }


def packed(z):
    """Equation 1 for DIMS, spelled out."""
    return np.c_[z[:, 0] + 1j * z[:, 2], z[:, 1] + 1j * z[:, 3], z[:, 4] + 1j * z[:, 5]]


def assert_reads(path, **options):
    """The file must give exactly the set above. Returns what was read."""
    data, expected = load_features(path, **options), arrays()
    assert data.dims == DIMS
    for name in set(expected) - {"dims"}:
        np.testing.assert_array_equal(getattr(data, name), expected[name], strict=True)
    return data


def save_npz(path, contents):
    with open(path, "wb") as file:  # noqa: PTH123
        np.savez(file, **contents)
    return path


def save_hdf5(path, contents):
    with h5py.File(path, "w") as file:
        for name, array in contents.items():
            file[name] = array.astype(object) if array.dtype.kind == "U" else array
    return path


def save_v73(path, contents):
    """As MATLAB does: axes reversed, at least two of them, and none of length one at the end."""
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, array in contents.items():
            _matlab_dataset(file, name, array)
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")
    return path


def _matlab_dataset(file, name, array):
    if sparse.issparse(array):
        group, array = file.create_group(name), array.tocsc()
        group.attrs.update(MATLAB_class=np.bytes_("double"), MATLAB_sparse=array.shape[0])
        group.update(data=array.data, ir=array.indices.astype("u8"), jc=array.indptr.astype("u8"))
        return group
    if isinstance(array, str):
        kind, array = "char", np.frombuffer(array.encode("utf-16-le"), "<u2")
    elif array.dtype.kind in "UO":
        cells = [
            _matlab_dataset(file, f"#refs#/{name}{index}", text).ref
            for index, text in enumerate(array.ravel().tolist())
        ]
        kind, array = "cell", np.array(cells, h5py.ref_dtype)
    elif array.dtype.kind == "c":
        kind = "double"
        array = np.rec.fromarrays([array.real, array.imag], names="real,imag")
    else:
        kind, array = "double", array.astype(float)
    while array.ndim > 2 and array.shape[-1] == 1:
        array = array[..., 0]
    dataset = file.create_dataset(name, data=np.atleast_2d(array).T)
    dataset.attrs["MATLAB_class"] = np.bytes_(kind)
    return dataset


def table(*, features=None, names=NAMES):
    """The set as rows of text: a header, then features, label and split."""
    contents = changed(features=features)
    width = contents["train_features"].shape[1]
    return [[*(f"z{i}" for i in range(width)), "label", "split"]] + [
        [*map(str, z.tolist()), str(names[y]), split]
        for split in ("train", "test")
        for z, y in zip(contents[f"{split}_features"], contents[f"{split}_labels"], strict=True)
    ]


def text(rows, delimiter=","):
    return "".join(delimiter.join(row) + "\n" for row in rows)
