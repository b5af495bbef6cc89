"""Reading feature files, with labels or without, and writing them."""

import contextlib
import functools
import os
import re
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from taskcomm_jax.data.copies import fingerprints, warn_of_shared_copies
from taskcomm_jax.data.feature_matrices import device_sizes
from taskcomm_jax.data.features import Features, real_features
from taskcomm_jax.data.groups import checked_groups, found_groups
from taskcomm_jax.data.labels import label_candidates
from taskcomm_jax.data.rows import as_rows
from taskcomm_jax.errors import InputError
from taskcomm_jax.io.containers import Stored, open_container
from taskcomm_jax.io.containers.stored import damaged
from taskcomm_jax.io.data_set_names import PUBLISHED, names_published
from taskcomm_jax.io.download import fetch
from taskcomm_jax.io.features.roles import Roles, assign_roles
from taskcomm_jax.io.features.samples import (
    Splits,
    UnorientedMatrix,
    marked_split,
    read_labels,
    seeded_split,
)
from taskcomm_jax.io.former_split import note_former_split
from taskcomm_jax.io.origins import note_origin
from taskcomm_jax.io.seed_folders import seed_folders
from taskcomm_jax.io.staging import check_not_interrupted
from taskcomm_jax.io.versioned import is_stamped, save_arrays

_ARRAYS = ("train_features", "train_labels", "test_features", "test_labels", "dims")
# The published ModelNet10 features do not state their three devices.
_MODELNET = ("feature_cplx", (3991, 12))
_MODELNET_DIMS = (8, 8, 8)

_NOT_SAMPLES = {"format", "format_version", "settings", "versions", "dims", "files"}


def load_features(
    path: str | os.PathLike[str],
    *,
    dims: Sequence[int] | None = None,
    variables: Mapping[str, str] | None = None,
    samples_in: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
) -> Features:
    """Read and check labelled features: real, in float64 and in the file's own units.

    With no test split, a seeded fifth of each class is held out, with a warning. Exact copies of
    a sample then stay on one side.

    Args:
        path: an .npz, .npy, .mat, HDF5, safetensors, CSV or TSV file, or a folder of them. Or
            "modelnet10", the paper's features, which are fetched once from the authors' repository
            into the user's cache, unless a file or folder here has that name.
        dims: each device's real feature size D_k, in place of the file's `dims`.
        variables: the file's own name for a role, as in `{"train_labels": "y"}`. A name may also be
            a column of a table, or another file. `{"groups": "subject"}` names the samples' groups.
        samples_in: "rows" or "columns", where the sizes do not tell.
        encoding: the character set of a CSV file that is not Unicode, such as "cp1252".
        decimal: "point" or "comma", where the numbers of a CSV file do not tell.

    Returns:
        `Features`, with a row for each sample and the devices side by side.

    Notes:
        **Variables.** Names match in any letter case. Features may also be called `X`, `Z` or
        `embeddings`, and labels `y` or `targets`. The split is written as in `X_train`, `ZTest` or
        `train/features`. Variables that are not needed may hold anything. In a variable `split`,
        samples marked `validation` are left out, unless none is marked `test`: then they are the
        test set.

        **Values** are integers, or floats of 16 bits or more, at any scale. Samples may lie in rows
        or in columns, whichever matches the labels. A square matrix lies as the other split does,
        or else needs `samples_in`. Labels and column headings are treated as in `Features`.

        **Containers** are recognised by their first bytes, not by their suffix.

        - NumPy: the array of an .npy takes the file's name. The fields of a structured array are
          variables.
        - MATLAB, -v4 to -v7.3: structs (`data/Z` or `data.Z`), sparse matrices, character matrices
          and cell arrays of names are read. A `string`, `categorical`, `table` or array of structs
          is refused, with advice on converting it.
        - HDF5: groups are read, and `dims` and `class_names` may be attributes of the root. Links,
          and data in other files, are not followed.
        - safetensors: bfloat16 is read too, and `dims` and `class_names` may be metadata.
        - A folder: the files directly in it are read together.
        - In any binary file, `NAME_real` and `NAME_imag` make a complex `NAME`.

        **Columns of a table.** A CSV file, or a lone matrix in a binary file, may hold features and
        labels side by side. It needs `dims`.

        - The labels are under the heading `label`, `class`, `target`, `category` or `y`. Failing
          that, they are the one column of repeating text, or else the first or last column if it
          alone holds whole numbers. Several columns of labels are one-hot.
        - The split is under the heading `split`, `set`, `subset` or `partition`, or is the column
          of words such as train and test.
        - The other numeric columns are the features. Row names and a running index are left out.
        - In `variables`, a column is given by a heading, a pattern (`z*`), a number from 1, a range
          (`2:25`), `first` or `last`.
        - In a file of labels alone, a heading such as pandas' `0` is left out if there would
          otherwise be one label too many. Above two or three columns of whole numbers with no
          index, pandas' `0,1,2` looks like a sample, so give such columns names.

        **CSV dialects.**

        - Encodings are UTF-8 and UTF-16, with or without a byte-order mark, and UTF-32 with one.
          Other bytes are read as cp1252, with a warning, unless `encoding` is given.
        - The delimiter is a comma, a semicolon, a tab, a bar or spaces, or what Excel's `sep=` line
          names.
        - The decimal mark is a point or a comma, the same in the whole file. Thousands separators
          are allowed. If no number tells which mark is meant, as with `1,250`, give `decimal`.
        - Complex numbers are written as in `1+2i`, `(1+2j)` or `1 - 2*I`.
        - Titles above the header, `#` comments, empty rows, empty columns with no heading and
          repeats of the header are skipped.

    Example:
        >>> import numpy as np
        >>> import taskcomm_jax as tc
        >>> z, y = np.random.default_rng(0).normal(size=(50, 6)), np.arange(50) % 2
        >>> np.savez("mine.npz", X_train=z[:40], y_train=y[:40], X_test=z[40:], y_test=y[40:])
        >>> data = tc.load_features("mine.npz", dims=(2, 4))
        >>> data.train_features.shape, data.classes
        ((40, 6), 2)
    """
    if samples_in not in (None, "rows", "columns"):
        raise InputError(f"`samples_in` is rows or columns, not {samples_in!r}.")
    sizes = device_sizes(dims, "`dims`")
    origin = PUBLISHED if names_published(path) else Path(path)
    path = _file_in_training_folder(located(path))
    with contextlib.ExitStack() as files:

        def opened(place: Path) -> list[Stored]:
            return files.enter_context(open_container(place, encoding=encoding, decimal=decimal))

        def open_beside(name: str) -> list[Stored]:
            places = [(path if path.is_dir() else path.parent) / name, Path(name)]
            return next((opened(place) for place in places if os.path.isfile(place)), [])  # noqa: PTH113

        contents = opened(path)
        stamped = (
            {stored.name: stored for stored in contents} if is_stamped(contents, "features") else {}
        )
        if stamped and not stamped.keys() >= set(_ARRAYS):
            raise damaged(path)
        roles = assign_roles(contents, variables or {}, path, open_beside)
        sizes = sizes or _stored_sizes(roles)
        train, test, drawn = _read_splits(
            roles, sizes, "rows" if stamped else samples_in, variables or {}
        )
        names = _texts(roles.variables.get("class_names"))
        name = "".join(_texts(stamped.get("name"))) or _title(path)
    data = Features(
        train.features, train.labels, test.features, test.labels, sizes, names, name,
        train_groups=train.groups, test_groups=test.groups,
    )  # fmt: skip
    if drawn:
        note_former_split(data, *drawn)
    else:
        hashes = fingerprints([data.train_features]), fingerprints([data.test_features])
        warn_of_shared_copies(*hashes, lambda rows: [data.train_features[rows]], str(path))
    note_origin(
        data, origin, dims=dims is not None and list(sizes), variables=dict(variables or {}),
        samples_in=samples_in, encoding=encoding, decimal=decimal,
    )  # fmt: skip
    return data


def save_features(
    path: str | os.PathLike[str], features: Features, *, settings: Mapping[str, Any] | None = None
) -> None:
    """Write features, for `load_features` and the commands.

    Args:
        path: an .npz or a .mat file.
        features: both splits, which are stored with their labels, groups, `dims` and names.
        settings: what made them, as JSON values, to be kept beside them.
    """
    arrays: dict[str, Any] = {"name": features.name}
    if features.class_names:
        arrays["class_names"] = features.class_names
    names = "train_groups", "test_groups", *_ARRAYS
    arrays |= {name: array for name in names if (array := getattr(features, name)) is not None}
    save_arrays(path, "features", arrays, settings=settings)


def located(path: str | os.PathLike[str]) -> Path:
    """The path itself, or for the name of the published features their folder in the cache."""
    if names_published(path):
        return fetch(PUBLISHED, otherwise="name a folder that holds both files")
    return Path(path)


def _file_in_training_folder(path: Path) -> Path:
    """The folder that `taskcomm train` wrote stands for its feature file."""
    if trainings := seed_folders(path, "features.npz"):
        raise InputError(
            f"{path} holds a training for each seed: name one, such as {min(trainings.values())}."
        )
    if (inside := path / "features.npz").is_file():
        with open_container(inside) as contents:
            return inside if is_stamped(contents, "features") else path
    check_not_interrupted(path)
    return path


def _title(path: Path) -> str:
    return path.resolve().name if path.is_dir() else path.stem


def _texts(stored: Stored | None) -> list[str]:
    """A variable's entries as text, without a heading from pandas or MATLAB's padding."""
    if stored is None:
        return []
    values = read_labels(stored).values if stored.table else stored.load()
    texts = [str(text) for text in values.ravel().tolist()]
    if stored.table and texts[:1] == ["0"] and texts[1:2] != ["1"]:  # pandas' heading
        return texts[1:]
    return [text.rstrip(" ") for text in texts] if stored.matlab else texts


def _stored_sizes(roles: Roles) -> tuple[int, ...]:
    if stored := roles.variables.get("dims"):
        by_pandas = stored.table and "0" in stored.table.cells  # its heading, or its index
        return device_sizes(_texts(stored) if by_pandas else stored.load(), str(stored))
    train = roles.variables["train_features"]
    return _MODELNET_DIMS if (train.name, train.shape) == _MODELNET else ()


def _read_splits(
    roles: Roles, dims: tuple[int, ...], samples_in: str | None, named: Collection[str]
) -> Splits:
    """The training and test samples: from their own variables, a split column or a seeded draw."""
    found = roles.variables
    train_shape = found["train_labels"].shape if "train_labels" in found else ()
    matrices = [
        UnorientedMatrix(found[f"{split}_features"], found.get(f"{split}_labels"), train_shape)
        for split in ("train", "test")
        if f"{split}_features" in found
    ]
    orientations = [
        [samples_in] if samples_in else matrix.orientations(dims) for matrix in matrices
    ]
    # A matrix that could lie either way takes the orientation of the other split.
    unambiguous = next((possible for possible in orientations if len(possible) == 1), None)
    splits = []
    for matrix, possible in zip(matrices, orientations, strict=True):
        if len(possible) > 1 and not unambiguous:
            raise InputError(
                f"{matrix.stored} has shape {matrix.stored.shape}, so its samples could lie "
                f"either way: pass `samples_in='rows'` or `samples_in='columns'`."
            )
        settled = possible if len(possible) == 1 else unambiguous or ["rows"]
        splits.append(matrix.samples(settled[0], dims, roles.columns))
    for number, role in enumerate(["train_groups", "test_groups"][: len(splits)]):
        if stored := found.get(role):
            is_named = role in named or role.removeprefix("train_") in named
            groups = _groups(stored, len(splits[number].labels), is_named)
            splits[number] = splits[number]._replace(groups=groups)
    if len(splits) == 2:
        return Splits(splits[0], splits[1])
    marks = splits[0].split
    if "split" in found:
        marks = label_candidates(read_labels(found["split"], [len(splits[0].labels)]))[0]
    return marked_split(splits[0], marks) if marks else seeded_split(splits[0])


def _groups(stored: Stored, samples: int, is_named: bool) -> np.ndarray | None:
    read = functools.partial(read_labels, stored, [samples])
    if is_named:
        return checked_groups(read(), samples, str(stored))
    return found_groups(read, samples, str(stored))


def load_unlabelled(
    path: str | os.PathLike[str], dims: tuple[int, ...], samples_in: str | None
) -> np.ndarray | None:
    """A file's one matrix, real and with a row a sample. None if the file holds more than that."""
    if samples_in not in (None, "rows", "columns"):
        raise InputError(f"`samples_in` is rows or columns, not {samples_in!r}.")
    with open_container(path) as variables:
        for stored in variables:
            if stored.name != "dims":
                continue
            if (stored_dims := device_sizes(stored.load(), str(stored))) != dims:
                raise InputError(
                    f"The adapters take features of sizes {dims}, not {stored_dims} ({path})."
                )
        contents = [stored for stored in variables if stored.name not in _NOT_SAMPLES]
        if len(contents) != 1 or not _only_features(contents[0], sum(dims)):
            return None
        (only,) = contents
        matrix = only.table.numbers() if only.table else np.atleast_2d(only.load())
    width = sum(dims) // 2 if np.iscomplexobj(matrix) else sum(dims)
    if samples_in == "columns" or (samples_in is None and matrix.shape[-1] != width == len(matrix)):
        matrix = matrix.T
    return real_features(as_rows(matrix, str(only)), dims)


def _only_features(stored: Stored, size: int) -> bool:
    """A table may hold labels too, unless its columns are unnamed or numbered in order."""
    if stored.table is None:
        return True
    found = [re.fullmatch(r"\D*([0-9]{1,9})", name) for name in stored.table.header]
    numbers = [int(match[1]) for match in found if match]
    return stored.shape[1] <= size and len(numbers) == len(found) and numbers == sorted(numbers)
