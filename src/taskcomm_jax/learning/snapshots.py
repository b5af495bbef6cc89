"""Orbax checkpoints of arrays, and the snapshots from which a killed run resumes.

A snapshot is taken at the end of an epoch, at most every `SNAPSHOT_INTERVAL_S`. Snapshots are
deleted only once the outputs are saved. Other data, weights or settings start afresh. So does a
user's loss or backbone that computes anything else, or that calls back into Python.
"""

import contextlib
import contextvars
import hashlib
import io
import json
import os
import re
import shutil
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path

import jax
import numpy as np
from jaxtyping import PyTree

from taskcomm_jax.errors import InputError, warn

SNAPSHOT_INTERVAL_S = 20.0
_CHECKSUMS = "checksums.json"
# Generous bounds on what Orbax writes besides the arrays.
_EXTRA_FILES, _EXTRA_BYTES_AN_ARRAY = 24, 2048
_DIGEST_BYTES = hashlib.sha256().digest_size
# The kinds of warning that the current `resumable` block has given. It may run dozens of loops.
_WARNED: contextvars.ContextVar[set[str]] = contextvars.ContextVar("warned")


def save_arrays(folder: Path, tree: PyTree) -> None:
    """Write a pytree's leaves, by name, as an Orbax checkpoint that opens on any device.

    If the disk refuses them, this raises an `OSError`.
    """
    import orbax.checkpoint as ocp

    arrays = _by_name(jax.device_get(tree))
    try:
        _try_writing(folder.parent, list(arrays.values()))
        with ocp.StandardCheckpointer() as checkpointer:
            checkpointer.save(folder.resolve(), arrays)
    except (OSError, ValueError) as error:
        # TensorStore reports a failed write as a `ValueError`, with the code in its text.
        quoted = re.search(r"os_error_code='(\d+)'", str(error))
        if not (code := int(quoted[1]) if quoted else getattr(error, "errno", None)):
            raise
        raise OSError(code, os.strerror(code), str(folder)) from None
    # Orbax's metadata gets no checksum: Orbax checks it itself, before it reads any array.
    stored = [path for path in sorted(folder.rglob("[!_]*")) if path.suffix != ".txt"]
    checksums = {x.relative_to(folder).as_posix(): _checksum(x) for x in stored if x.is_file()}
    (folder / _CHECKSUMS).write_text(json.dumps(checksums, indent=2) + "\n", encoding="utf-8")


def _try_writing(folder: Path, arrays: list[np.ndarray]) -> None:
    """Meet a full disk, or a quota of bytes or of files, before Orbax does.

    When one of Orbax's own writes fails, the others outlive their event loop and print tracebacks
    from threads that no handler reaches. The free space alone would not tell of a quota.
    """
    folder.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix=".trial-", dir=folder) as trial:
        for number in range(_EXTRA_FILES):
            Path(trial, str(number)).write_bytes(b"0")
        with Path(trial, "arrays").open("wb") as file:
            for array in arrays:
                file.write(np.asarray(array).tobytes() + bytes(_EXTRA_BYTES_AN_ARRAY))


def _checksum(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _verify(folder: Path) -> None:
    """Check the files before Orbax reads them.

    When one of Orbax's own reads fails, the others outlive their event loop and print tracebacks.
    """
    for name, checksum in json.loads((folder / _CHECKSUMS).read_text(encoding="utf-8")).items():
        if not (folder / name).is_file() or _checksum(folder / name) != checksum:
            raise ValueError(f"{name} is not as it was written")


def load_arrays(folder: Path, like: PyTree) -> PyTree:
    """A pytree with the structure and shapes of `like`, from what `save_arrays` wrote."""
    import orbax.checkpoint as ocp

    wanted = {name: np.empty(leaf.shape, leaf.dtype) for name, leaf in _by_name(like).items()}
    try:
        _verify(folder)
        with ocp.StandardCheckpointer() as checkpointer:
            found = checkpointer.restore(folder.resolve(), wanted)
    except Exception as error:  # Orbax and TensorStore raise plain `Exception` too.
        raise InputError(f"The checkpoint {folder} is damaged or incomplete.") from error
    if any(found[name].shape != leaf.shape for name, leaf in wanted.items()):
        raise InputError(f"The checkpoint {folder} holds the weights of a different network.")
    return jax.tree.unflatten(jax.tree.structure(like), [found[name] for name in wanted])


def shapes_of(state: PyTree) -> dict[str, list[int]]:
    """The shape of each of a model's arrays, by its path."""
    return {
        jax.tree_util.keystr(path, simple=True, separator=".").removesuffix(".value"): [*leaf.shape]
        for path, leaf in jax.tree.leaves_with_path(state)
    }


def check_shapes(found: dict[str, list[int]], saved: dict[str, list[int]], problem: str) -> None:
    """Refuse a user's model that is not the saved one, and name the first array that differs."""
    for name in saved | found:
        if found.get(name) != saved.get(name):
            raise InputError(
                f"{problem}: {name} is {found.get(name, 'missing')} in it, and "
                f"{saved.get(name, 'missing')} there."
            )


def _by_name(tree: PyTree) -> dict[str, np.ndarray]:
    """The leaves by their paths, which keeps Flax's and Optax's classes out of the file format."""
    return {
        jax.tree_util.keystr(path, simple=True, separator="-").removesuffix("-value"): leaf
        for path, leaf in jax.tree.leaves_with_path(tree)
    }


class ResumeFolder(os.PathLike[str]):
    """A folder of snapshots, with a subfolder for each run that it has been asked about."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(path)
        self.used: set[Path] = set()

    def __fspath__(self) -> str:
        return str(self.path)

    def for_run(self, fingerprint: str) -> Path:
        """Where the run with this fingerprint keeps its snapshots."""
        self.used.add(folder := self.path / fingerprint)
        return folder


@contextlib.contextmanager
def resumable(path: str | os.PathLike[str] | None) -> Iterator[ResumeFolder | None]:
    """A block whose runs' snapshots are removed only if it ends without an error.

    A `ResumeFolder` belongs to an outer block, which removes them once it has saved the outputs.
    """
    if not path or isinstance(path, ResumeFolder):
        yield path if isinstance(path, ResumeFolder) else None
        return
    token = _WARNED.set(set())
    try:
        yield (folder := ResumeFolder(path))
    finally:
        _WARNED.reset(token)
    for run in folder.used:
        shutil.rmtree(run, ignore_errors=True)


@contextlib.contextmanager
def snapshots_in(out: Path) -> Iterator[ResumeFolder]:
    """The snapshots of a job that writes to `out`. Save the outputs within this block."""
    with resumable(out / "unfinished") as snapshots:
        assert snapshots
        yield snapshots
    if snapshots.used:
        with contextlib.suppress(OSError):  # It stays if it holds anything else.
            snapshots.path.rmdir()


def _warn_once(kind: str, message: str) -> None:
    if kind not in (warned := _WARNED.get(set())):
        warned.add(kind)
        warn(message)


def _warn_of_damage(place: Path) -> None:
    _warn_once("damaged", f"The snapshot {place} is damaged, so that work starts afresh.")


def _warn_of_failed_write(place: Path, error: OSError) -> None:
    _warn_once(
        "unwritten",
        f"No snapshot could be written in {place} ({error.strerror or error}). Training goes on, "
        f"but after a kill it would repeat the work since the last snapshot.",
    )


def remembered(path: Path | None, compute: Callable[[], np.ndarray]) -> np.ndarray:
    """The array in this .npy file. If there is no sound one, it is computed and kept there.

    The file ends in a checksum, since NumPy would not notice changed values.
    """
    if path is None:
        return compute()
    if path.exists():
        with contextlib.suppress(OSError):
            stored = path.read_bytes()
            if hashlib.sha256(stored[:-_DIGEST_BYTES]).digest() == stored[-_DIGEST_BYTES:]:
                return np.load(io.BytesIO(stored))
        _warn_of_damage(path)
    array, partial = compute(), path.with_suffix(".part")
    np.save(buffer := io.BytesIO(), array)
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        partial.write_bytes(buffer.getvalue() + hashlib.sha256(buffer.getvalue()).digest())
        partial.replace(path)
    except OSError as error:
        with contextlib.suppress(OSError):
            partial.unlink()
        _warn_of_failed_write(path.parent, error)
    return array


class Snapshots:
    """The latest state and history of one loop, kept in `folder`; with None, nothing is kept.

    Snapshots only save time, so one that cannot be read or written is a warning and no error.
    """

    def __init__(self, folder: Path | None) -> None:
        self._folder = folder
        self._started = self._saved = time.monotonic()

    def latest(self, first_state: PyTree) -> tuple[PyTree, list[dict[str, float]]]:
        """The newest complete snapshot, or `first_state` with an empty history."""
        complete = sorted(self._folder.glob("epoch-*/history.json")) if self._folder else []
        if not complete:
            return first_state, []
        place = complete[-1].parent
        try:
            history = _read_history(place)
            return load_arrays(place / "state", first_state), history
        except (OSError, ValueError):
            _warn_of_damage(place)
            shutil.rmtree(place, ignore_errors=True)
            return self.latest(first_state)

    def save_if_due(self, state: PyTree, history: list[dict[str, float]], *, last: bool) -> None:
        """Replace the snapshot if enough work would otherwise be lost."""
        # The last epoch is saved unless the whole loop was quick, so that it need not be repeated.
        since = self._started if last else self._saved
        if self._folder is None or time.monotonic() - since < SNAPSHOT_INTERVAL_S:
            return
        place = self._folder / _epoch_name(len(history))
        shutil.rmtree(place, ignore_errors=True)
        try:
            save_arrays(place / "state", state)
            (place / "history.part").write_text(json.dumps(history), encoding="utf-8")
            (place / "history.part").replace(place / "history.json")  # This marks it complete.
        except OSError as error:
            shutil.rmtree(place, ignore_errors=True)  # The outputs may need the room.
            _warn_of_failed_write(self._folder, error)
        else:
            for older in set(self._folder.glob("epoch-*")) - {place}:
                shutil.rmtree(older, ignore_errors=True)
        self._saved = time.monotonic()


def _epoch_name(epochs: int) -> str:
    return f"epoch-{epochs:06d}"


def _read_history(place: Path) -> list[dict[str, float]]:
    """A row of numbers for each epoch that the snapshot's name counts, or a `ValueError`."""
    rows = json.loads((place / "history.json").read_text(encoding="utf-8"))
    if not isinstance(rows, list) or _epoch_name(len(rows)) != place.name:
        raise ValueError("the history does not have a row for each epoch")
    for row in rows:
        values = list(row.values()) if isinstance(row, dict) else []
        if not values or not all(isinstance(value, int | float) for value in values):
            raise ValueError("a row of the history does not hold numbers")
    return rows
