"""An .npz of views or whole images, streamed out of the archive. Nothing is unpickled."""

import re
import zipfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from taskcomm_jax.data.groups import found_groups
from taskcomm_jax.data.labels import ONLY_CLASSIFIES
from taskcomm_jax.data.masks import Mask, missing_views, names_mask, warn_of_empty_samples
from taskcomm_jax.data.text import trimmed
from taskcomm_jax.errors import InputError
from taskcomm_jax.io.containers import Stored, open_container
from taskcomm_jax.io.containers.numpy_files import read_header
from taskcomm_jax.io.containers.stored import reading
from taskcomm_jax.io.images.pixel_range import eight_bits, pixel_range
from taskcomm_jax.io.images.source import Source, Spool, choose_views, chunks_of, spooled

_SPLITS = ("train", "test", "val")
_SYNONYMS = {"x": "images", "y": "labels", "valid": "val", "validation": "val"}
_MOST_CHANNELS = 4
_FEWEST_IMAGE_ROWS = 8


class _ImageArray(NamedTuple):
    """One device's images: a stored array, or one position on its second axis.

    Attributes:
        missing: which samples lack this view, if a mask says so.
    """

    stored: Stored
    view: int | None = None
    missing: np.ndarray | None = None

    def images(self, rows: np.ndarray) -> np.ndarray:
        """Rows of the array as (count, height, width, channels). PyTorch's have channels first."""
        images = rows if self.view is None else rows[:, self.view]
        if images.ndim == 4 and images.shape[1] <= _MOST_CHANNELS < images.shape[3]:
            return np.moveaxis(images, 1, 3)
        return images[..., None] if images.ndim == 3 else images

    def present_chunks(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """For each chunk, the images that are not missing, and which of its samples those are."""
        start = 0
        for images in self.chunks():
            start += len(images)
            if self.missing is None:
                yield images, np.ones(len(images), bool)
            else:
                present = ~self.missing[start - len(images) : start]
                yield images[present], present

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
    `class_names` may be there too, and a `mask` of missing views, which become black images.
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
    for view in chosen:
        if view not in found[-1]:
            raise InputError(f"View {view} is missing from the test split of {path}.")
        if len(set(map(_image_shape, [split[view] for split in found], map(len, labels)))) > 1:
            raise InputError(f"Training and test images in {path} differ in shape.")
    if not whole:
        for prefix, split, y in zip(prefixes, found, labels, strict=True):
            split |= _masked(split, chosen, _masks(arrays, prefix), len(y))
    spools = []
    for view in chosen:
        low, high = _pixel_range(found[0][view])
        spools.append([Spool(_eight_bits(split[view], low, high)) for split in found])
    groups = [
        _groups(arrays.get(f"{p}groups"), len(y)) for p, y in zip(prefixes, labels, strict=True)
    ]
    train, *test = map(spooled, labels, zip(*spools, strict=True), groups)
    return Source(train, test[0] if test else None, names, whole)


def _masks(arrays: dict[str, Stored], prefix: str) -> list[Mask]:
    """The arrays that may mark one split's missing views. Masks of pixels have more axes."""
    names = {
        stored: key.removeprefix(prefix).replace("_", "")
        for key, stored in arrays.items()
        if key.startswith(prefix) and key == _usual_name(stored.name) and len(stored.shape) <= 2
    }
    return [Mask(name, str(s), s.load) for s, name in names.items() if names_mask(name)]


def _masked(
    stacks: dict[int, _ImageArray], chosen: Sequence[int], masks: Sequence[Mask], samples: int
) -> dict[int, _ImageArray]:
    """The chosen views, each with the samples that lack it, if a mask fits."""
    numbers = sorted(stacks)

    def blank() -> dict[int, np.ndarray]:
        return {
            numbers.index(view): np.concatenate(
                [~(abs(images) > 0).any((1, 2, 3)) for images in stacks[view].chunks()]
            )
            for view in chosen
        }

    missing = missing_views(masks, samples, [f"view {n}" for n in numbers], blank)
    if missing is None:
        return {}
    missing = missing[:, [numbers.index(view) for view in chosen]]
    warn_of_empty_samples(missing, str(stacks[chosen[0]].stored))
    return {view: stacks[view]._replace(missing=missing[:, k]) for k, view in enumerate(chosen)}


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
    raise InputError(
        f"{stored} must hold one whole number or name for each sample: {ONLY_CLASSIFIES}."
    )


def _pixel_range(stack: _ImageArray) -> tuple[float, float]:
    """The values that become 0 and 255, judged from the training images."""
    if next(stack.chunks()).dtype == np.uint8:
        return 0, 255
    ends = np.array([(x.min(), x.max()) for x, _ in stack.present_chunks() if len(x)], float)
    return pixel_range(ends.min(), ends.max(), str(stack.stored)) if len(ends) else (0, 255)


def _eight_bits(stack: _ImageArray, low: float, high: float) -> Iterator[np.ndarray]:
    for images, present in stack.present_chunks():
        if len(images) and (images.dtype != np.uint8 or (low, high) != (0, 255)):
            images = eight_bits(images, low, high, str(stack.stored))
        if present.all():
            yield images
        else:
            filled = np.zeros((len(present), *images.shape[1:]), np.uint8)
            filled[present] = images
            yield filled
