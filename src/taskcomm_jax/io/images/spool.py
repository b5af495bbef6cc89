"""Decoded pixels in a nameless temporary file, so that memory does not grow with the images."""

import math
import os
import tempfile
import threading
import weakref
from collections.abc import Iterable, Iterator, Sequence
from typing import IO

import numpy as np
from numpy.typing import DTypeLike

CHUNK_BYTES = 1 << 22


class Spool:
    """Equal-sized uint8 images, written once from chunks, then read in any order by any thread.

    Reads go through the file, not a memory map, whose pages would count as resident memory.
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
        with self._lock:
            for image, index in zip(images, indices.tolist(), strict=True):
                self._file.seek(index * image.size)
                self._file.readinto(image.data)
        return images


def chunks_of(stream: IO[bytes], shape: Sequence[int], dtype: DTypeLike) -> Iterator[np.ndarray]:
    """The rest of a stream as arrays of (some rows, *shape). EOFError if it ends inside a row."""
    row_bytes = math.prod(shape) * np.dtype(dtype).itemsize
    while chunk := stream.read(max(CHUNK_BYTES // row_bytes, 1) * row_bytes):
        if len(chunk) % row_bytes:
            raise EOFError
        yield np.frombuffer(chunk, dtype).reshape(-1, *shape)
