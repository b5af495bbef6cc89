"""Sharding blocks of draws over every JAX device of every process.

A "JAX device" is a CPU core, a GPU or a TPU, as distinct from the devices that transmit. With
several processes, all run the same program and get all results, and only process 0 writes files.
"""

import contextlib
import functools
import hashlib
import math
import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from taskcomm_jax.errors import warn
from taskcomm_jax.numerics.batching import agreed_memory, local_memory
from taskcomm_jax.numerics.compile import full_precision
from taskcomm_jax.runtime.programs import Program

_SHARDED = PartitionSpec("draws")
_REPLICATED = PartitionSpec()
# JAX dispatches asynchronously, so this many later blocks run while one is copied to the host.
_BLOCKS_AHEAD = 1


def use_all_cores() -> None:
    """Give JAX one CPU device for each core, so that `sweep` and `design` use them all.

    Call it before the first JAX computation; later it only warns. It respects a device count
    that is already set, and changes nothing on a GPU or TPU. The commands call it themselves.
    """
    if not claim_cores():
        warn("use_all_cores() has no effect once JAX has started: call it first.")


def claim_cores() -> bool:
    """Do the work of `use_all_cores`, and return False if it is too late."""
    flags = os.environ.get("XLA_FLAGS", "")
    if jax.config.values["jax_num_cpu_devices"] >= 0 or "host_platform_device_count" in flags:
        return True
    try:
        jax.config.update("jax_num_cpu_devices", core_count())
    except RuntimeError:
        return False
    return True


def core_count() -> int:
    """The cores that this process may use."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return cores or 1


def host_memory() -> float:
    """This machine's memory in bytes, or infinity where the system does not say."""
    try:
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, OSError, ValueError):
        return math.inf


def least_memory() -> contextlib.AbstractContextManager[Any]:
    """A context in which every host sizes its blocks for the accelerator with the least memory.

    The block sizes are part of the program, which must be the same on all hosts.
    """
    if jax.process_count() == 1 or jax.default_backend() == "cpu":
        return contextlib.nullcontext()
    # The memory is a power of two that may not fit an int32, so the hosts exchange its exponent.
    exponents = _fetch(np.array([local_memory().bit_length() - 1], np.int32))
    return agreed_memory(1 << int(exponents.min()))


@functools.cache
def _mesh() -> Mesh:
    return Mesh(np.array(jax.devices()), ("draws",))


def sharded(function: Callable[[Any, Any], Any]) -> Program:
    """Compile `function(shared, draws)` so that each JAX device takes a slice of the draws.

    Every array in `draws`, and in the result, has the draws on its first axis.
    """

    @functools.wraps(function)
    def program(shared: Any, draws: Any) -> Any:
        return jax.shard_map(
            full_precision(function),
            mesh=_mesh(),
            in_specs=(_REPLICATED, _SHARDED),
            out_specs=_SHARDED,
            check_vma=False,
        )(shared, draws)

    return Program(program)


def replicate(tree: Any) -> Any:
    """Copy arrays to every JAX device."""
    return _place(tree, _REPLICATED)


def scatter(tree: Any) -> Any:
    """Shard the first axis of each array over the JAX devices."""
    return _place(tree, _SHARDED)


def _place(tree: Any, spec: PartitionSpec) -> Any:
    """Put arrays on the mesh. Every process holds them whole, and supplies its own shards."""
    sharding = NamedSharding(_mesh(), spec)
    if jax.process_count() == 1:
        return jax.device_put(tree, sharding)

    def place(leaf: Any) -> Any:
        if jax.dtypes.issubdtype(jax.typeof(leaf).dtype, jax.dtypes.prng_key):
            words = place(jax.random.key_data(leaf))  # NumPy cannot hold a typed key.
            return jax.random.wrap_key_data(words, impl=jax.random.key_impl(leaf))
        leaf = np.asarray(leaf)
        return jax.make_array_from_callback(leaf.shape, sharding, leaf.__getitem__)

    return jax.tree.map(place, tree)


def gather(blocks: Iterable[Any]) -> Iterator[Any]:
    """Each block's results as NumPy arrays on every process, while later blocks keep running."""
    running: deque[Any] = deque()
    for block in blocks:
        running.append(block)
        if len(running) > _BLOCKS_AHEAD:
            yield _fetch(running.popleft())
    while running:
        yield _fetch(running.popleft())


def _fetch(tree: Any) -> Any:
    """Copy arrays to this host. The parts of all processes are joined along the first axis."""
    if jax.process_count() == 1:
        return jax.device_get(tree)
    from jax.experimental import multihost_utils

    return multihost_utils.process_allgather(tree, tiled=True)


def is_writer() -> bool:
    """Whether this is the one process that writes files and reports."""
    return jax.process_index() == 0


def from_writer(message: bytes) -> bytes:
    """Broadcast the message of process 0, the writer, to every process."""
    if jax.process_count() == 1:
        return message
    from jax.experimental import multihost_utils

    # All processes must pass arrays of one shape, so the length goes first. The bytes follow,
    # padded to whole 32-bit words.
    size = int(multihost_utils.broadcast_one_to_all(np.uint32(len(message))))
    words = np.frombuffer(message[:size].ljust(size + 4 - size % 4), np.uint32)
    return np.asarray(multihost_utils.broadcast_one_to_all(words)).tobytes()[:size]


def all_agree(message: bytes) -> bool:
    """Whether every process has this same message."""
    digests = _fetch(np.frombuffer(hashlib.sha256(message).digest(), np.uint32)[None])
    return bool((digests == digests[0]).all())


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
