"""Fashion-MNIST's four IDX files, gzipped or not."""

import gzip
import math
import re
import struct
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from taskcomm_jax.errors import InputError
from taskcomm_jax.io.images.source import CHUNK_BYTES, Source, Spool, chunks_of, spooled
from taskcomm_jax.learning.views import Split

CLASS_NAMES = (
    "T-shirt/top", "Trouser", "Pullover", "Dress", "Coat",
    "Sandal", "Shirt", "Sneaker", "Bag", "Ankle boot",
)  # fmt: skip


def read_fashion_mnist(folder: Path) -> Source:
    """The training and test files in `folder`, or in the FashionMNIST/raw below it."""
    if not folder.is_dir():
        raise InputError(f"`data` must be the folder of the four IDX files, not the file {folder}.")
    return Source(_read_split(folder, "train"), _read_split(folder, "t10k"), CLASS_NAMES)


def _read_split(folder: Path, prefix: str) -> Split:
    image_file = _find(folder, f"{prefix}-images-idx3-ubyte")
    label_file = _find(folder, f"{prefix}-labels-idx1-ubyte")
    labels = np.concatenate(list(_chunks(label_file, axes=1)))
    if labels.max() >= len(CLASS_NAMES):
        raise InputError(f"{label_file} is not Fashion-MNIST: it holds the label {labels.max()}.")
    spool = Spool(images[..., None] for images in _chunks(image_file, axes=3))
    if spool.count != len(labels):
        counts = f"{spool.count} images, but there are {len(labels)} labels"
        raise InputError(f"{image_file} has {counts}.")
    return spooled(labels, [spool])


def _find(folder: Path, name: str) -> Path:
    # Some unpackers write "images.idx3-ubyte" for "images-idx3-ubyte", or a folder for each.
    pattern = re.compile(name.replace("-idx", "[-.]idx") + r"(\.gz)?")
    for place in (folder, folder / "raw", folder / "FashionMNIST" / "raw"):
        for file in [*sorted(place.glob("*ubyte*")), *sorted(place.glob("*ubyte/*"))]:
            if pattern.fullmatch(file.name) and file.is_file():
                return file
    raise InputError(f"{folder} holds neither {name} nor {name}.gz.")


def _chunks(file: Path, axes: int) -> Iterator[np.ndarray]:
    """The file's array, some rows at a time. Its first bytes, not its name, say if it is zipped."""
    with file.open("rb") as raw:
        stream: Any = gzip.GzipFile(fileobj=raw) if raw.peek(2)[:2] == b"\x1f\x8b" else raw
        try:
            magic, rows, *shape = struct.unpack(f">{axes + 1}I", stream.read(4 * axes + 4))
            if magic != 0x800 + axes or not rows or not 0 < math.prod(shape) <= CHUNK_BYTES:
                raise InputError(f"{file} is not an IDX file of bytes with {axes} axes.")
            for chunk in chunks_of(stream, shape, np.uint8):
                if (rows := rows - len(chunk)) < 0:
                    raise InputError(f"{file} is damaged: it is longer than its header says.")
                yield chunk
            if rows:
                raise EOFError
        except (EOFError, struct.error, zlib.error, gzip.BadGzipFile) as error:
            raise InputError(f"{file} is cut short or damaged.") from error
