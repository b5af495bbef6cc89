"""`load_views`: from a name, a file or arrays in memory to the devices' views."""

import contextlib
import os
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from taskcomm_jax.data.labels import number_classes
from taskcomm_jax.data.rows import as_array
from taskcomm_jax.errors import InputError
from taskcomm_jax.io.containers import open_container
from taskcomm_jax.io.containers.numpy_files import PICKLED
from taskcomm_jax.io.images import load_images
from taskcomm_jax.io.images.source import Source, both_splits, check_choice, choose_views
from taskcomm_jax.io.views.matrices import Samples, read_parts
from taskcomm_jax.io.views.names import Variable, find_parts, holds_vectors, in_file, in_mapping
from taskcomm_jax.learning.vectors import array_split
from taskcomm_jax.learning.views import ViewSet

Origin = str | os.PathLike[str] | Mapping[str, Any]

_VECTOR_SUFFIXES = (".mat", ".h5", ".hdf5", ".safetensors")


class VectorSet(NamedTuple):
    """Views that are vectors, in one part or in a training and a test part, labelled or not."""

    parts: list[Samples]
    class_names: Any
    name: str

    def labelled(self, seed: int) -> ViewSet:
        """Both splits, with their classes numbered. Every part must have labels."""
        given = [part.labels for part in self.parts if part.labels is not None]
        numbered, names = number_classes(given, self.class_names)
        names = names or tuple(map(str, range(numbered[0].max() + 1)))
        train, *test = map(array_split, numbered, [part.views for part in self.parts])
        train, tested = both_splits(
            Source(train, test[0] if test else None, names), self.name, seed
        )
        return ViewSet(train, tested, names, self.name)


def load_views(
    source: Origin,
    *,
    data: str | os.PathLike[str] | None = None,
    devices: int | None = None,
    views: Sequence[int] | None = None,
    size: int | None = None,
    samples_in: str | None = None,
    seed: int = 0,
) -> ViewSet:
    """Open and check anything that `taskcomm train` takes: views that are vectors, or images.

    Args:
        source: a .mat, .npz or HDF5 file with a cell array `X` or matrices `X1`, `X2`, ..., and
            labels `Y`, `y` or `gt`; a mapping with the same names, where `X` is a list; or images,
            as `load_images` names them. Names may add `train` and `test`.
        data: for a named set of images, where its files are.
        devices: how many evenly spaced views to take; by default all. A single image is cut into
            that many vertical strips; by default two.
        views: the number of the view that each device sees.
        size: for images, scale each to size × size pixels.
        samples_in: "rows" or "columns", for a square view.
        seed: picks the test fifth of each class, where no test split is set apart.

    Returns:
        A `ViewSet`, for `learning.train_encoders` or `adapt`.

    Example:
        >>> import numpy as np
        >>> import taskcomm_jax as tc
        >>> x, y = [np.ones((4, 3)), np.ones((4, 5))], [0, 1, 0, 1]
        >>> tc.load_views({"X_train": x, "y_train": y, "X_test": x, "y_test": y}).view_shapes
        ((3,), (5,))
    """
    if (vectors := read_vectors(source, devices, views, samples_in)) is None:
        if samples_in is not None:
            raise InputError("`samples_in` is for views that are vectors, not for images.")
        assert not isinstance(source, Mapping)
        return load_images(source, data=data, devices=devices, views=views, size=size, seed=seed)
    if data is not None or size is not None:
        raise InputError(f"The views of {vectors.name} are vectors, so take no `data` or `size`.")
    return vectors.labelled(seed)


def read_vectors(
    source: Origin,
    devices: int | None,
    views: Sequence[int] | None,
    samples_in: str | None,
    widths: Sequence[int] = (),
) -> VectorSet | None:
    """The views, or None if the source is not one of vectors.

    Labels tell which way the samples lie, so they are needed unless the views' `widths` are known.
    """
    check_choice(devices, views)
    with _opened(source) as (variables, place):
        if variables is None:
            return None
        parts = list(find_parts(variables, place).values())
        if not widths and not all(part.labels for part in parts):
            wanted = "Y, y or gt" if len(parts) == 1 else "such as y_train and y_test"
            raise InputError(f"{place} needs labels for all its samples: {wanted}.")
        numbers = list(parts[0].views)
        chosen = choose_views(numbers, views, devices, len(numbers))
        named = (v for v in variables if v.name.lower().replace("_", "") == "classnames")
        names = next((as_array(v.read(), v.source) for v in named), ())
        title = place.stem if isinstance(place, Path) else "arrays"
        return VectorSet(read_parts(parts, chosen, samples_in, widths), names, title)


@contextlib.contextmanager
def _opened(source: Origin) -> Iterator[tuple[list[Variable] | None, Path | str]]:
    if isinstance(source, Mapping):
        yield in_mapping(source), "This mapping"
        return
    if not isinstance(source, str | os.PathLike):
        raise InputError('Give a name, a path, or a mapping such as {"X": [x1, x2], "y": labels}.')
    path = Path(source).expanduser()
    suffix = path.suffix.lower()
    if path.is_dir() or not (suffix in _VECTOR_SUFFIXES or (suffix == ".npz" and path.exists())):
        yield None, path
        return
    with open_container(path) as held:
        variables = [*map(in_file, held)]
        if any(stored.name.lower() == "x" and stored.refusal == PICKLED for stored in held):
            raise InputError(f"X in {path} {PICKLED}, one for each view, as X1, X2, ...")
        yield variables if suffix != ".npz" or holds_vectors(variables) else None, path
