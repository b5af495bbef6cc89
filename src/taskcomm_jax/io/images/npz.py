"""An .npz of views or whole images, streamed out of the archive. Nothing is unpickled."""

import re
import warnings
import zipfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from taskcomm_jax.data.groups import found_groups
from taskcomm_jax.data.text import trimmed
from taskcomm_jax.errors import InputError
from taskcomm_jax.io.containers import Stored, open_container
from taskcomm_jax.io.containers.numpy_files import read_header
from taskcomm_jax.io.containers.stored import reading
from taskcomm_jax.io.images.source import Source, Spool, choose_views, chunks_of, spooled

_SPLITS = ("train", "test", "val")
_SYNONYMS = {"x": "images", "y": "labels", "valid": "val", "validation": "val"}
_MOST_CHANNELS = 4
_FEWEST_IMAGE_ROWS = 8


class _ImageArray(NamedTuple):
    """One device's images: a stored array, or one position on its second axis."""

    stored: Stored
    view: int | None = None

    def images(self, rows: np.ndarray) -> np.ndarray:
        """Rows of the array as (count, height, width, channels). PyTorch's have channels first."""
        images = rows if self.view is None else rows[:, self.view]
        if images.ndim == 4 and images.shape[1] <= _MOST_CHANNELS < images.shape[3]:
            return np.moveaxis(images, 1, 3)
        return images[..., None] if images.ndim == 3 else images

    def chunks(self) -> Iterator[np.ndarray]:
        name, path = self.stored.name, self.stored.path
        with reading(path), zipfile.ZipFile(path) as archive, archive.open(f"{name}.npy") as stream:
            shape, column_major, dtype = read_header(stream)
            if dtype.kind not in "buif":
                raise InputError(f"{self.stored} must hold real pixels, not {dtype}.")
            # A column-major array scatters each image over the whole file.
            if column_major:
                yield from map(self.images, self.stored.read()[:, None])
            else:
                yield from map(self.images, chunks_of(stream, shape[1:], dtype))


def read_npz(path: Path, devices: int | None, views: Sequence[int] | None) -> Source:
    """Read `views`, `view_0`, `view_1`, ... or `images`, with `labels` and maybe `groups`.

    Names take the prefixes `train_` and `test_` (or else `val_`) where the file has two splits.
    `class_names` may be there too.
    """
    with open_container(path) as contents:
        # The first array wins a usual name, unless another is called just that.
        arrays = {_usual_name(a.name): a for a in reversed(contents)} | {
            a.name: a for a in contents
        }
        return _read(arrays, path, devices, views)


def _usual_name(name: str) -> str:
    """`X_train` and `Images_train` are `train_images`."""
    words = [_SYNONYMS.get(word, word) for word in name.lower().split("_")]
    return "_".join(sorted(words, key=lambda word: word not in _SPLITS))


def _read(
    arrays: dict[str, Stored], path: Path, devices: int | None, views: Sequence[int] | None
) -> Source:
    if "train_features" in arrays:
        raise InputError(f"{path} holds features, not images.")
    present = [f"{s}_" for s in _SPLITS if any(key.startswith(f"{s}_") for key in arrays)]
    prefixes = list(dict.fromkeys(["train_", *present]))[:2] if present else [""]
    found = [_image_arrays(arrays, prefix) for prefix in prefixes]
    for prefix, split in zip(prefixes, found, strict=True):
        if not split or f"{prefix}labels" not in arrays:
            wanted = "labels" if split else f"views, {prefix}view_0 or {prefix}images"
            holds = ", ".join(dict.fromkeys(a.name for a in arrays.values())) or "nothing"
            raise InputError(f"{path} has no array named {prefix}{wanted}; it holds {holds}.")
    whole = found[0][min(found[0])].stored is arrays.get(f"{prefixes[0]}images")
    chosen = [0] if whole else choose_views(sorted(found[0]), views, devices, len(found[0]))
    labels, names = _labels([arrays[f"{p}labels"] for p in prefixes], arrays.get("class_names"))
    spools = []
    for view in chosen:
        if view not in found[-1]:
            raise InputError(f"View {view} is missing from the test split of {path}.")
        stacks = [split[view] for split in found]
        if len(set(map(_image_shape, stacks, map(len, labels)))) > 1:
            raise InputError(f"Training and test images in {path} differ in shape.")
        low, high = _pixel_range(stacks[0])
        spools.append([Spool(_eight_bits(stack, low, high)) for stack in stacks])
    groups = [
        _groups(arrays.get(f"{p}groups"), len(y)) for p, y in zip(prefixes, labels, strict=True)
    ]
    train, *test = map(spooled, labels, zip(*spools, strict=True), groups)
    return Source(train, test[0] if test else None, names, whole)


def _groups(stored: Stored | None, samples: int) -> np.ndarray | None:
    return found_groups(stored.load, samples, str(stored)) if stored else None


def _image_arrays(arrays: dict[str, Stored], prefix: str) -> dict[int, _ImageArray]:
    """One split's images, by view number."""
    if stored := arrays.get(f"{prefix}views"):
        shape = _shape(stored)
        if len(shape) not in (4, 5) or not all(shape):
            raise InputError(
                f"{stored} must be (samples, views, height, width[, channels]), not {shape}."
            )
        if len(shape) == 4 and shape[1] >= _FEWEST_IMAGE_ROWS and shape[3] in (1, 3):
            raise InputError(
                f"{stored} has shape {shape}, like whole images: name it {prefix}images, or add a "
                f"channel axis if it holds {shape[1]} grey views."
            )
        return {view: _ImageArray(stored, view) for view in range(shape[1])}
    matches = (re.fullmatch(prefix + r"views?_?(\d+)", key) for key in arrays)
    numbered = {int(match[1]): _ImageArray(arrays[match[0]]) for match in matches if match}
    images = arrays.get(f"{prefix}images")
    return numbered or ({0: _ImageArray(images)} if images else {})


def _shape(stored: Stored) -> tuple[int, ...]:
    """Streamed arrays have no size limit, so `check` is called only to refuse an unreadable one."""
    if stored.refusal:
        stored.check()
    return stored.shape


def _image_shape(stack: _ImageArray, samples: int) -> tuple[int, ...]:
    shape = stack.images(np.broadcast_to(0, _shape(stack.stored))).shape
    if len(shape) != 4 or not all(shape[1:]) or shape[3] > _MOST_CHANNELS:
        raise InputError(
            f"{stack.stored} has shape {stack.stored.shape}, but must end in (height, width) or "
            f"in (height, width, channels) with at most {_MOST_CHANNELS} channels."
        )
    if shape[0] != samples:
        raise InputError(
            f"{stack.stored} has {shape[0]} samples on its first axis, but {samples} labels."
        )
    return shape[1:]


def _labels(splits: list[Stored], named: Stored | None) -> tuple[list[np.ndarray], tuple[str, ...]]:
    """Each split's labels counted from 0, and the names of the classes."""
    columns = [_label_column(stored) for stored in splits]
    classes, labels = np.unique(np.concatenate(columns), return_inverse=True)
    names = classes.astype(str)
    if named and classes.dtype.kind != "U":
        names = named.load().astype(str).ravel()
        if len(names) != len(classes):
            if classes.min() < 0 or classes.max() >= len(names):
                raise InputError(f"{named} has {len(names)} names for {len(classes)} classes.")
            labels = classes[labels]  # so that the class with no samples is named
    return np.split(labels, [len(columns[0])])[: len(columns)], tuple(names.tolist())


def _label_column(stored: Stored) -> np.ndarray:
    labels = stored.load()
    table = labels.ndim == 2 and min(labels.shape) > 1 and labels.dtype.kind in "buif"
    if table and np.isin(labels, (0, 1)).all() and (labels.sum(1) == 1).all():
        return labels.argmax(1)
    if labels.size and labels.size == max(labels.shape, default=0):
        if labels.dtype.kind == "U":
            return np.array([trimmed(label) for label in labels.ravel().tolist()])
        if labels.dtype.kind in "buif" and np.isfinite(labels).all() and not (labels % 1).any():
            return labels.ravel().astype(np.int64)
    raise InputError(f"{stored} must hold one whole number or name for each sample.")


def _pixel_range(stack: _ImageArray) -> tuple[float, float]:
    """The values that become 0 and 255, judged from the training images."""
    if next(stack.chunks()).dtype == np.uint8:
        return 0, 255
    ends = np.array([(chunk.min(), chunk.max()) for chunk in stack.chunks()], float)
    low, high = ends.min(), ends.max()
    if low >= 0 and 0.5 < high <= 1:
        return 0, 1
    if (low >= 0 and 127 < high <= 255) or not 0 < high - low < np.inf:
        return 0, 255
    span = f"from {low:.4g} to {high:.4g}"
    warnings.warn(f"{stack.stored} runs {span}; that range is mapped to 8 bits.", stacklevel=2)
    return low, high


def _eight_bits(stack: _ImageArray, low: float, high: float) -> Iterator[np.ndarray]:
    for images in stack.chunks():
        if not np.isfinite(images).all():
            raise InputError(f"{stack.stored} holds NaN or infinite pixels.")
        if images.dtype != np.uint8 or (low, high) != (0, 255):
            scaled = (images.astype(float) - low) * (255 / (high - low))
            if scaled.min() < -255 or scaled.max() > 2 * 255:
                raise InputError(
                    f"{stack.stored} lies far outside the training images' range, "
                    f"{low:.4g} to {high:.4g}."
                )
            images = np.rint(scaled.clip(0, 255)).astype(np.uint8)
        yield images
