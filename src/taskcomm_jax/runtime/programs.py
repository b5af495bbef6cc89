"""Compiled programs: found in memory or on disk, or else compiled, and released when long unused.

`jax.jit` keeps every program for good. Each holds memory, and mappings of it, of which Linux allows
a process 65,530, so a sweep over many shapes would end in a crash. A `Program` holds its
executables itself instead, in one table of bounded size.

On disk, a built-in program is found by its sizes, with no tracing. One that holds a user's
function, or a training step, is traced first and found by what it computes. An entry serves one
version of this package and of JAX, one kind of processor, and one number of JAX devices.
"""

import contextlib
import functools
import os
import platform
import secrets
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable, Sequence
from pathlib import Path
from typing import Any

import jax
import jaxlib

from taskcomm_jax.numerics.batching import accelerator_memory
from taskcomm_jax.numerics.compile import jit
from taskcomm_jax.runtime import program_cache
from taskcomm_jax.runtime.callables import OWN_CODE
from taskcomm_jax.runtime.identity import digest, source_digest

# Each takes about 4 MB and 60 memory mappings.
MOST_PROGRAMS = 96
# JAX's settings, less those that change no program. Later imports add more, for their own use.
_SETTINGS = [
    name
    for name in sorted(jax.config.values)
    if not any(word in name for word in ("_cache", "_log", "jax_num_cpu_devices", "no_tracing"))
]

_held: OrderedDict[Hashable, jax.stages.Compiled] = OrderedDict()
_lock = threading.Lock()


def release_programs() -> None:
    """Drop every program from memory. Those on disk stay."""
    with _lock:
        _held.clear()


class Program:
    """`jit(function)` for an outermost function of arrays, with the tuned compiler options.

    Args:
        self_contained: whether it reads nothing but its arguments and the package's own code. On
            disk it is then known by its name and its arguments' types, and is found with no
            tracing. Any other is known by its lowered text, as is one that is given a user's code.
    """

    def __init__(self, function: Callable[..., Any], *, self_contained: bool = True) -> None:
        self.function, self._self_contained = function, self_contained

    def __call__(self, *arguments: Any) -> Any:
        if jax.config.values["jax_disable_jit"]:
            return self.function(*arguments)
        leaves, tree = jax.tree.flatten(arguments)
        return self._executable(tree, leaves)(*leaves)

    def compile(self, *arguments: Any) -> None:
        """Make it ready for a call with such arguments. Any thread may do this."""
        leaves, tree = jax.tree.flatten(arguments)
        self._executable(tree, leaves)

    def trace(self, *arguments: Any) -> Any:
        """Trace it without running it."""
        leaves, tree = jax.tree.flatten(arguments)
        return self._jitted(tree).trace(*leaves)

    def _executable(self, tree: Any, leaves: Sequence[Any]) -> jax.stages.Compiled:
        settings = jax.config.values
        signature = (
            tuple((jax.typeof(x), _placement(getattr(x, "sharding", None))) for x in leaves),
            repr([settings[name] for name in _SETTINGS]),
            jax.default_backend() != "cpu" and accelerator_memory(),
        )
        key = self, tree, signature
        with _lock:
            if key in _held:
                _held.move_to_end(key)
                return _held[key]
        executable = self._load_or_compile(tree, leaves, signature)
        with _lock:
            _held[key] = executable
            while len(_held) > MOST_PROGRAMS:
                _held.popitem(last=False)
        return executable

    def _load_or_compile(
        self, tree: Any, leaves: Sequence[Any], signature: Hashable
    ) -> jax.stages.Compiled:
        if (folder := program_cache.active_folder()) is None:
            return self._jitted(tree).lower(*leaves).compile()
        # An executable that came out of JAX's own cache loses its kernels when it is serialised
        # again. Under a name that is new, JAX cannot find one there.
        writable, tag = program_cache.is_writable(folder), ""
        if writable and jax.config.values["jax_compilation_cache_dir"]:
            tag = f"_{secrets.token_hex(8)}"

        @functools.cache
        def traced() -> jax.stages.Traced:
            return self._jitted(tree, tag).trace(*leaves)

        @functools.cache
        def lowered() -> tuple[jax.stages.Lowered, str]:
            program = traced().lower()
            return program, program.as_text().replace(tag, "")

        # An address stands for something that has no name beyond this process.
        what: Any = self.function.__module__, tree
        if not self._self_contained or any(x in str(tree) for x in (OWN_CODE, " at 0x")):
            # From JAX 0.12 on, the text leaves out the values of constants, which the trace has.
            what = lowered()[1], lowered()[0].out_tree, digest(traced().jaxpr)
        key = digest(repr((what, signature, _SETTINGS, _build())))
        path = folder / f"{self.function.__name__}-{key}-program"
        if (executable := program_cache.load(path)) is not None:
            return executable
        program, text = lowered()
        executable = program.compile()
        if tag:
            _drop_copies(folder, f"jit_{self.function.__name__}{tag}-*")
        if writable and "callback" not in text:  # A callback points into this process's memory.
            program_cache.save(path, executable, calls_lapack="@lapack_" in text)
        return executable

    def _jitted(self, tree: Any, tag: str = "") -> Any:
        """A new function each time, so that JAX's caches let go of the program when we do."""

        def flat(*leaves: Any) -> Any:
            return self.function(*tree.unflatten(leaves))

        flat.__name__ = flat.__qualname__ = self.function.__name__ + tag
        return jit(flat)


def _drop_copies(folder: Path, pattern: str) -> None:
    """Delete what JAX's own cache has stored under a name that nothing will ask for again."""
    with contextlib.suppress(OSError):
        for copy in folder.glob(pattern):
            copy.unlink()


@functools.lru_cache(maxsize=64)
def _placement(sharding: Any) -> str:
    """Text that is equal for shardings which place an array alike."""
    if sharding is None:
        return ""
    devices = sorted(device.id for device in sharding.device_set)
    return repr(devices if sharding.is_fully_replicated else sharding)


@functools.cache
def _build() -> str:
    """All else that decides an executable: our sources, the compiler and the hardware."""
    devices = jax.devices()
    compiler = jax.__version__, jaxlib.__version__, devices[0].client.platform_version
    flags = [os.environ.get(name) for name in ("XLA_FLAGS", "LIBTPU_INIT_ARGS")]
    return repr((source_digest(), compiler, flags, len(devices), _processor(devices)))


def _processor(devices: Sequence[Any]) -> Any:
    """The very processor, since nodes often share a home folder and not an instruction set."""
    try:
        from jaxlib import xla_client

        return devices[0].device_kind, xla_client.get_topology_for_devices(devices).fingerprint()
    except Exception:  # That is no public function. Without it, each host keeps its own programs.
        return devices[0].device_kind, platform.node()
