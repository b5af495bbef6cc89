"""Programs whose traces can be kept on disk.

JAX's compilation cache finds a program only after tracing and lowering it again, which is most of
the wait in a short run. A kept trace goes straight to that cache.
"""

import contextlib
import functools
import hashlib
from collections.abc import Callable, Iterator, Sequence
from contextvars import ContextVar
from pathlib import Path
from typing import Any

import jax

from taskcomm_jax.numerics.batching import accelerator_memory
from taskcomm_jax.numerics.compile import jit

_DIGEST_BYTES = 32
_store: ContextVar[tuple[Path, str] | None] = ContextVar("store", default=None)


@functools.cache
def source_digest() -> str:
    """A digest of this package's source files."""
    sources = sorted(Path(__file__).parents[1].rglob("*.py"))
    return hashlib.sha256(b"".join(source.read_bytes() for source in sources)).hexdigest()


@contextlib.contextmanager
def traces_kept_in(folder: Path, versions: str) -> Iterator[None]:
    """Keep traces in `folder`. For the package's own methods, as only its sources are watched."""
    token = _store.set((folder, versions + source_digest()))
    try:
        yield
    finally:
        _store.reset(token)


class Program:
    """`jit(function)`, for a function that returns arrays or plain tuples of them."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function, self._jitted = function, jit(function)
        self._kept: dict[Path, Any] = {}

    def __call__(self, *arguments: Any) -> Any:
        jitted, inputs = self._choose(arguments)
        return jitted(*inputs)

    def trace(self, *arguments: Any) -> Any:
        """Trace it without running it. A later call reuses the trace."""
        jitted, inputs = self._choose(arguments)
        return jitted.trace(*inputs)

    def _choose(self, arguments: Sequence[Any]) -> tuple[Any, Sequence[Any]]:
        if (store := _store.get()) is None or jax.process_count() > 1:
            return self._jitted, arguments
        leaves, tree = jax.tree.flatten(arguments)
        if " at 0x" in (structure := str(tree)):  # Part of it has no name that lasts.
            return self._jitted, arguments
        hardware = jax.devices(), accelerator_memory()
        facts = (store[1], structure, [*map(jax.typeof, leaves)], hardware, jax.config.values)
        digest = hashlib.sha256(repr(facts).encode()).hexdigest()
        path = store[0] / f"{self._function.__name__}-{digest}-trace"
        if path not in self._kept:
            self._kept[path] = self._through_file(path, tree, leaves)
        return (self._kept[path], leaves) if self._kept[path] else (self._jitted, arguments)

    def _through_file(self, path: Path, tree: Any, leaves: Sequence[Any]) -> Any:
        """A first run also uses the saved form, so that later ones find its compiled program."""
        flat = jax.jit(self._named(lambda *leaves: self._function(*tree.unflatten(leaves))))
        try:
            trace = _read(path) or _written(path, jax.export.export(flat)(*leaves).serialize())
            return jit(self._named(jax.export.deserialize(bytearray(trace)).call))
        except (ImportError, NotImplementedError, ValueError):
            # JAX cannot export every operation. A fault of the input shows again under plain `jit`.
            return None

    def _named(self, function: Callable[..., Any]) -> Callable[..., Any]:
        named = functools.partial(function)
        named.__name__ = self._function.__name__  # type: ignore[attr-defined]
        return named


def _read(path: Path) -> bytes | None:
    """The trace in a file, unless it is missing or a kill cut it short."""
    try:
        content = path.read_bytes()
    except OSError:
        return None
    digest, trace = content[:_DIGEST_BYTES], content[_DIGEST_BYTES:]
    return trace if hashlib.sha256(trace).digest() == digest else None


def _written(path: Path, trace: bytearray) -> bytearray:
    with contextlib.suppress(OSError):
        path.write_bytes(hashlib.sha256(trace).digest() + trace)
    return trace
