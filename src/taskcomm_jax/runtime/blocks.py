"""Which draws each block holds."""

from collections.abc import Iterator

import numpy as np


def index_blocks(start: int, stop: int, size: int) -> Iterator[np.ndarray]:
    """The whole blocks that cover draws `start` to `stop`.

    Blocks begin at multiples of `size`, so a draw is computed in the same company whether or not
    the sweep was interrupted.
    """
    for first in range(start - start % size, stop, size):
        yield np.arange(first, first + size, dtype=np.uint32)
