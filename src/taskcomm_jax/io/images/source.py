"""What the image readers share: their result, its storage on disk, and its division into views."""

import math
import os
import tempfile
import threading
import weakref
from collections.abc import Iterable, Iterator, Sequence
from numbers import Integral
from typing import IO, NamedTuple

import numpy as np
from numpy.typing import DTypeLike
from PIL import Image

from taskcomm_jax.data.copies import warn_of_shared_copies
from taskcomm_jax.data.groups import fifth_held_out
from taskcomm_jax.data.labels import check_labels_repeat, regression_hint
from taskcomm_jax.errors import InputError, warn
from taskcomm_jax.io.former_split import note_former_split
from taskcomm_jax.learning.views import (
    Split,
    Views,
    fingerprints_of,
    held_out_rows,
    stratify,
    with_reader,
)

CHUNK_BYTES = 1 << 22
TEST_FRACTION = 0.2


class Spool:
    """Decoded uint8 images of one size in a temporary file, so that memory does not grow with them.

    They are written once from chunks, then read in any order by any thread. Reads go through the
    file, not a memory map, whose pages would count as resident memory.
    """

    def __init__(self, chunks: Iterable[np.ndarray]) -> None:
        self._lock, self.count = threading.Lock(), 0
        # Many systems keep /tmp in memory.
        on_disk = "TMPDIR" not in os.environ and os.access("/var/tmp", os.W_OK)
        self._file = tempfile.TemporaryFile(dir="/var/tmp" if on_disk else None)  # noqa: SIM115
        weakref.finalize(self, self._file.close)
        for images in chunks:
            self.shape: tuple[int, ...] = self.shape if self.count else images.shape[1:]
            assert (images.dtype, images.shape[1:]) == (np.uint8, self.shape)
            self._file.write(images.tobytes())
            self.count += len(images)

    def read(self, indices: np.ndarray) -> np.ndarray:
        """The images with these numbers."""
        if len(indices) and not 0 <= indices.min() <= indices.max() < self.count:
            raise IndexError(f"Sample numbers run from 0 to {self.count - 1}.")
        images = np.empty((len(indices), *self.shape), np.uint8)
        # A pass over all the images asks for them in order, which takes one read.
        in_order = len(indices) > 1 and (np.diff(indices) == 1).all()
        with self._lock:
            for run, index in zip([images] if in_order else images, indices.tolist(), strict=False):
                self._file.seek(index * math.prod(self.shape))
                self._file.readinto(run.data)
        return images


def chunks_of(stream: IO[bytes], shape: Sequence[int], dtype: DTypeLike) -> Iterator[np.ndarray]:
    """The rest of a stream as arrays of (some rows, *shape). EOFError if it ends inside a row."""
    row_bytes = math.prod(shape) * np.dtype(dtype).itemsize
    while chunk := stream.read(max(CHUNK_BYTES // row_bytes, 1) * row_bytes):
        if len(chunk) % row_bytes:
            raise EOFError
        yield np.frombuffer(chunk, dtype).reshape(-1, *shape)


class Source(NamedTuple):
    """A data set as its files hold it.

    Attributes:
        train, test: the samples. `test` is None where the files set none apart.
        class_names: a name for each label.
        whole: whether a sample is one image that is still to be cut into strips.
    """

    train: Split
    test: Split | None
    class_names: tuple[str, ...]
    whole: bool = True


def spooled(
    labels: Sequence[int] | np.ndarray, spools: Sequence[Spool], groups: np.ndarray | None = None
) -> Split:
    """The split whose views these spools hold."""
    labels = np.asarray(labels, np.int32)
    return Split(labels, lambda rows: tuple(s.read(rows) for s in spools), groups)


def cut_into_strips(split: Split, devices: int) -> Split:
    """Each image as vertical strips of equal width, from left to right.

    Where the width does not divide, neighbours share a column, so that no pixel is lost.
    """
    width = split.batch([0])[0].shape[2]
    if devices > width:
        raise InputError(f"Images {width} pixels wide cannot be cut for `devices={devices}`.")
    strip = -(-width // devices)
    starts = [round(start) for start in np.linspace(0, width - strip, devices)]

    def read(rows: np.ndarray) -> Views:
        (images,) = split.read(rows)
        return tuple(images[:, :, start : start + strip] for start in starts)

    return with_reader(split, read)


def rescale(split: Split, size: int) -> Split:
    """Each image scaled to `size` × `size` as it is read."""

    def scale(images: np.ndarray) -> np.ndarray:
        if images.shape[1:3] == (size, size):
            return images
        scaled = np.empty((len(images), size, size, images.shape[3]), np.uint8)
        for sample, channel in np.ndindex(len(images), images.shape[3]):
            plane = Image.fromarray(images[sample, :, :, channel])
            plane = plane.resize((size, size), Image.Resampling.BILINEAR)
            scaled[sample, :, :, channel] = np.asarray(plane)
        return scaled

    return with_reader(split, lambda rows: tuple(map(scale, split.read(rows))))


def both_splits(source: Source, name: str, seed: int) -> list[Split]:
    """The training and the test split. Without the latter, a seeded fifth of each class."""
    counts = np.bincount(source.train.labels, minlength=len(source.class_names))
    if not counts.all():
        empty = source.class_names[counts.argmin()]
        raise InputError(
            f"Class '{empty}' of {name} has no training images{regression_hint(counts)}."
        )
    if len(counts) < 2:
        raise InputError(f"{name} needs at least two classes, but has {len(counts)}.")
    train, test = (
        (source.train, source.test) if source.test is not None else _split(source.train, name, seed)
    )
    warn_of_shared_copies(fingerprints_of(train), fingerprints_of(test), train.read, name)
    return [train, test]


def _split(samples: Split, name: str, seed: int) -> tuple[Split, Split]:
    check_labels_repeat(samples.labels, name)
    kept, held = held_out_rows(samples, TEST_FRACTION, seed)
    if not len(held):
        raise InputError(f"{name} has one sample a class, which leaves none to test on.")
    train, test = samples.subset(kept), samples.subset(held)
    former = stratify(samples.labels, TEST_FRACTION, seed, samples.groups)[1]
    note_former_split(train, *(np.isin(np.arange(len(samples)), rows) for rows in (former, held)))
    if name != "digits":
        how = fifth_held_out(test.groups, not np.array_equal(former, held))
        warn(f"{name} has no test split: {how}.")
    return train, test


def check_choice(
    devices: int | None, views: Sequence[int | str] | None, size: int | None = None
) -> None:
    """Refuse options that no data could meet."""
    for name, value in (("devices", devices), ("size", size)):
        if value is not None and (not isinstance(value, Integral) or value < 1):
            raise InputError(f"`{name}` must be a whole number from 1, not {value!r}.")
    if isinstance(views, str):
        raise InputError(f"`views` takes a list with a view for each device, such as [{views!r}].")
    if views is not None and not len(views):
        raise InputError("`views` needs a view number for each device.")


def choose_views(
    available: Sequence[int], views: Sequence[int] | None, devices: int | None, default: int
) -> list[int]:
    """The view of each device: those asked for, else evenly spaced ones."""
    if views is None:
        devices = devices or min(default, len(available))
        if devices > len(available):
            raise InputError(f"`devices` is {devices}, but a sample has {len(available)} views.")
        return [available[device * len(available) // devices] for device in range(devices)]
    if devices not in (None, len(views)):
        raise InputError(f"`views` names {len(views)} views, but `devices` is {devices}.")
    if 0 in views and 0 not in available and all(0 <= view < len(available) for view in views):
        views = [available[view] for view in views]
        warn(
            f"No view has the number 0, so `views` counts from the first, and takes the views "
            f"numbered {','.join(map(str, views))}."
        )
    for view in views:
        if view not in available:
            numbers = ",".join(map(str, available))
            raise InputError(f"`views` asks for view {view}, but the views are {numbers}.")
    return list(views)
