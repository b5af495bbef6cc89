"""The indices of the draws in each block, which is the batch that one call of a program takes."""

from collections.abc import Iterator

import jax
import numpy as np


def index_blocks(start: int, stop: int, size: int) -> Iterator[np.ndarray]:
    """The whole blocks that cover draws `start` to `stop`.

    Blocks begin at multiples of `size`, so a draw has the same place in the same program whether
    or not the sweep was interrupted.
    """
    for first in range(start - start % size, stop, size):
        yield np.arange(first, first + size, dtype=np.uint32)


def dealt(size: int) -> np.ndarray:
    """The order of the draws within a block, which deals them round-robin to the JAX devices.

    Each device gets a contiguous slice of the block. In this order, the work is still shared evenly
    when only the first few draws of a block are wanted.
    """
    return np.arange(size, dtype=np.uint32).reshape(-1, jax.device_count()).T.ravel()
