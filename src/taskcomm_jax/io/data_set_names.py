"""The names that stand for data sets, where a path could stand too."""

import os
from pathlib import Path

from taskcomm_jax.io.versioned import DRAWS_NAME

IMAGE_SETS = ("digits", "fashion-mnist", "cifar10", "modelnet10")
PUBLISHED = "modelnet10"


def names_images(source: str) -> bool:
    """Whether this is an image set's name. That wins over a file or folder of the same name."""
    return source in IMAGE_SETS or source.startswith("tfds:")


def names_published(path: str | os.PathLike[str], folder: Path = Path()) -> bool:
    """Whether this means the paper's features. A file or folder of features of that name wins."""
    place = folder / path
    only_results = (place / DRAWS_NAME).exists() and not (place / "features.npz").exists()
    return os.fspath(path) == PUBLISHED and (only_results or not os.path.lexists(place))
