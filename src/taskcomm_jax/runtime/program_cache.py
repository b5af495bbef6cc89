"""The folder in which compiled programs are kept from one process to the next.

JAX's own cache is a global setting, and finds a program only after tracing and lowering it again.
An entry here is the executable itself, under a key that `programs.py` chooses. Entries are checked
as they are read, and any fault of the folder only means that a program is compiled.

With several processes, only JAX's own cache is used, which stores what process 0 compiles. On GPUs
the others read those programs if the folder is shared. On CPUs they cannot, and JAX 0.12 can
deadlock when process 0 alone does. So the command turns the cache off for several CPU processes.
"""

import contextlib
import copyreg
import hashlib
import os
import pickle
import secrets
import zlib
from collections.abc import Iterator
from contextvars import ContextVar
from pathlib import Path
from typing import Any

import jax
import numpy as np
import platformdirs
from jax.experimental import serialize_executable

from taskcomm_jax.errors import InputError
from taskcomm_jax.runtime.identity import sources_changed

_MOST_BYTES = 2**30
_DIGEST_BYTES = 32
# None outside `caching`, where nothing is kept either.
_wanted: ContextVar[bool | None] = ContextVar("cache", default=None)


@contextlib.contextmanager
def caching(wanted: bool) -> Iterator[None]:
    """A context in which programs are kept on disk if `wanted`, unless an outer one forbids it."""
    if not isinstance(wanted, bool | np.bool_):
        raise InputError(
            f"`cache` is True or False, not {wanted!r}. To move the cache, set XDG_CACHE_HOME or "
            f"JAX_COMPILATION_CACHE_DIR."
        )
    token = _wanted.set(bool(wanted) and _wanted.get() is not False)
    try:
        yield
    finally:
        _wanted.reset(token)


def default_folder() -> Path:
    """The cache of a user who has not set up JAX's."""
    return platformdirs.user_cache_path("taskcomm-jax") / "programs"


def cache_location() -> str | None:
    """Where compiled programs go, which JAX's own settings decide first. None if they forbid it."""
    if not jax.config.values["jax_enable_compilation_cache"]:
        return None
    return str(jax.config.values["jax_compilation_cache_dir"] or default_folder())


def active_folder() -> Path | None:
    """The folder to use now, if any.

    A cache in the cloud is left to JAX. Several processes keep nothing, because those that found a
    program and those that compiled it afresh can deadlock. Nor does a process whose sources have
    changed, which would store its old code under the name of the new.
    """
    if not _wanted.get() or jax.process_count() > 1 or sources_changed():
        return None
    location = cache_location()
    return None if location is None or "://" in location else Path(location)


def load(path: Path) -> jax.stages.Compiled | None:
    """The program in this entry, or None if it is missing or damaged."""
    try:
        content = path.read_bytes()
        digest, packed = content[:_DIGEST_BYTES], content[_DIGEST_BYTES:]
        if _digest(path, packed) != digest:
            return None
        (payload, in_tree, out_tree), devices, calls_lapack = pickle.loads(zlib.decompress(packed))
        if calls_lapack:
            # JAX binds LAPACK when it first lowers a call to it. Until then, a call would crash.
            jax.jit(jax.numpy.linalg.cholesky).lower(np.eye(2, dtype=np.float32))
        by_id = {device.id: device for device in jax.devices()}
        program = serialize_executable.deserialize_and_load(
            payload, in_tree, out_tree, execution_devices=[by_id[number] for number in devices]
        )
    except Exception:  # Reading, unpickling and XLA each fail in ways of their own.
        return None
    with contextlib.suppress(OSError):
        os.utime(path)  # So `trim` drops it last.
    return program


def is_writable(folder: Path) -> bool:
    """Whether entries can be added. A missing folder is made, for this user alone."""
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    except OSError:
        return False
    return os.access(folder, os.W_OK)


def save(path: Path, program: jax.stages.Compiled, *, calls_lapack: bool) -> None:
    """Add an entry, if the program can be serialised and the disk has room."""
    partial = path.with_name(f"{secrets.token_hex(6)}-partial-program")
    with contextlib.suppress(Exception):  # JAX has several refusals for what it cannot serialise.
        _pickle_types_faithfully()
        executable: Any = program.runtime_executable()
        devices = [device.id for device in executable.local_devices()]
        entry = serialize_executable.serialize(program), devices, calls_lapack
        packed = zlib.compress(pickle.dumps(entry), level=1)
        partial.write_bytes(_digest(path, packed) + packed)
        partial.replace(path)
    with contextlib.suppress(OSError):
        partial.unlink(missing_ok=True)
    trim(path.parent)


def _pickle_types_faithfully() -> None:
    """Make sure that an array's type equals itself after pickling, or else raise.

    In JAX 0.12 it does not, since it holds a singleton that pickling copies. A loaded program's
    results would then have types that no other array has. So the singleton is pickled by its name.
    """
    example = jax.typeof(np.zeros(1, np.float32))
    if repr(layout := getattr(example, "layout", None)) == "AutoLayout":
        copyreg.pickle(type(layout), repr)
    if pickle.loads(pickle.dumps(example)) != example:
        raise pickle.PicklingError("This version of JAX cannot pickle the type of an array.")


def _digest(path: Path, packed: bytes) -> bytes:
    """It covers the entry's name too, so that a file cannot pass for another program."""
    return hashlib.sha256(path.name.encode() + packed).digest()


def trim(folder: Path) -> None:
    """Keep the most recently used programs that fit.

    In a folder that the user chose, only our own entries count, and only the user's limit applies.
    """
    if folder == default_folder():
        pattern, limit = "*-*", _MOST_BYTES
    elif (limit := jax.config.values["jax_compilation_cache_max_size"]) >= 0:
        pattern = "*-program"
    else:
        return
    with contextlib.suppress(OSError):  # Another process may be trimming too.
        entries = [(entry.stat(), entry) for entry in folder.glob(pattern)]
        total = 0
        for status, entry in sorted(entries, key=lambda pair: -pair[0].st_mtime):
            total += status.st_size
            if total > limit:
                entry.unlink(missing_ok=True)
