"""`load_images`: from a data set's name or path to the devices' views."""

import os
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from taskcomm_jax.errors import InputError
from taskcomm_jax.io.data_set_names import IMAGE_SETS, names_images
from taskcomm_jax.io.download import fetch
from taskcomm_jax.io.images.cifar import read_cifar10
from taskcomm_jax.io.images.folders import read_folders
from taskcomm_jax.io.images.idx import read_fashion_mnist
from taskcomm_jax.io.images.npz import read_npz
from taskcomm_jax.io.images.source import (
    Source,
    both_splits,
    check_choice,
    cut_into_strips,
    rescale,
)
from taskcomm_jax.io.images.tfds import read_tfds
from taskcomm_jax.learning.views import Split, ViewSet


def load_images(
    name: str | os.PathLike[str],
    *,
    data: str | os.PathLike[str] | None = None,
    devices: int | None = None,
    views: Sequence[int] | None = None,
    size: int | None = None,
    seed: int = 0,
) -> ViewSet:
    """Open and check an image data set. Its pixels are then read from disk a batch at a time.

    Args:
        name: digits, fashion-mnist, cifar10, modelnet10, tfds:NAME, or the path of a folder of
            class folders or of an .npz of views.
        data: where a named data set's files are. Without it, cifar10 and fashion-mnist are
            downloaded once into a cache.
        devices: how many devices. A single image is cut into that many vertical strips (two by
            default); of several views, that many evenly spaced ones are taken.
        views: for data with several views, the number of the view that each device sees.
        size: scale each image to size × size pixels, before it is cut.
        seed: picks the test fifth of each class, where the files set no test split apart.

    Returns:
        A `ViewSet` of uint8 images, for `learning.train_encoders`.

    Example:
        >>> import taskcomm_jax as tc
        >>> tc.load_images("digits").view_shapes
        ((8, 4, 1), (8, 4, 1))
    """
    check_choice(devices, views, size)
    name = os.fspath(name)
    place = None if data is None else Path(data).expanduser()
    if place is not None and not place.exists():
        raise InputError(f"`data` names {place}, which does not exist.")
    source = _read(name, place, devices, views, size)
    if source.whole and views is not None:
        raise InputError(f"{name} has one image a sample, so use `devices` instead of `views`.")
    splits = both_splits(source, name, seed)
    if size is not None:
        splits = [rescale(split, size) for split in splits]
    image_shape = splits[0].batch([0])[0].shape[1:] if source.whole else None
    if source.whole:
        splits = [cut_into_strips(split, devices or 2) for split in splits]
    title = name if names_images(name) else Path(name).resolve().name.removesuffix(".npz")
    return ViewSet(splits[0], splits[1], source.class_names, title, image_shape)


def _read(
    name: str, data: Path | None, devices: int | None, views: Sequence[int] | None, size: int | None
) -> Source:
    if name == "cifar10":
        return read_cifar10(data or fetch(name))
    if name == "fashion-mnist":
        return read_fashion_mnist(data or fetch(name))
    if name == "modelnet10":
        if data is None:
            raise InputError(
                "modelnet10 needs `data`, the folder of its rendered views. "
                "The authors' features of it need no training: taskcomm sweep modelnet10."
            )
        return read_folders(data, devices, views, size, modelnet=True)
    if name.startswith("tfds:"):
        return read_tfds(name.removeprefix("tfds:"), data, size)
    path = Path(name).expanduser()
    if name != "digits" and not (name and path.exists()):
        raise InputError(
            f"'{name}' is not a folder, an .npz, a .mat or one of {', '.join(IMAGE_SETS)} and "
            f"tfds:NAME."
        )
    if data is not None:
        raise InputError(f"{name} takes no `data`.")
    if name == "digits":
        return _digits()
    if path.suffix.lower() == ".npz":
        return read_npz(path, devices, views)
    if path.suffix.lower() == ".mat" and path.is_file():
        raise InputError("Images are needed here, but a .mat file is read as vectors (load_views).")
    return read_folders(path, devices, views, size, modelnet=False)


def _digits() -> Source:
    """scikit-learn's 1,797 digits of 8 × 8, with their 17 grey levels spread over 0 to 255."""
    from sklearn.datasets import load_digits

    digits = load_digits()
    images = np.rint(digits.images[..., None] * (255 / 16)).astype(np.uint8)
    everything = Split(digits.target.astype(np.int32), lambda rows: (images[rows],))
    return Source(everything, None, tuple("0123456789"))
