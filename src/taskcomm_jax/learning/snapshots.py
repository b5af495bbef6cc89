"""Orbax checkpoints of arrays, and the snapshots from which a killed run resumes."""

import contextlib
import hashlib
import json
import os
import shutil
import time
from collections.abc import Callable, Iterator
from pathlib import Path

import jax
import numpy as np
from jaxtyping import PyTree

from taskcomm_jax.errors import InputError

SNAPSHOT_INTERVAL_S = 20.0
_CHECKSUMS = "checksums.json"


def save_arrays(folder: Path, tree: PyTree) -> None:
    """Write a pytree's leaves, by name, as an Orbax checkpoint that opens on any device."""
    import orbax.checkpoint as ocp

    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(folder.resolve(), _by_name(jax.device_get(tree)))
    # Orbax's metadata gets no checksum: Orbax checks it itself, before it reads any array.
    stored = [path for path in sorted(folder.rglob("[!_]*")) if path.suffix != ".txt"]
    checksums = {x.relative_to(folder).as_posix(): _checksum(x) for x in stored if x.is_file()}
    (folder / _CHECKSUMS).write_text(json.dumps(checksums, indent=2) + "\n", encoding="utf-8")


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
    yield (folder := ResumeFolder(path))
    for run in folder.used:
        shutil.rmtree(run, ignore_errors=True)


def remembered(path: Path | None, compute: Callable[[], np.ndarray]) -> np.ndarray:
    """The array in this .npy file. If there is none, it is computed and kept there."""
    if path and path.exists():
        return np.load(path)
    array = compute()
    if path:
        path.parent.mkdir(parents=True, exist_ok=True)
        np.save(path.with_suffix(".part.npy"), array)
        path.with_suffix(".part.npy").replace(path)
    return array


class Snapshots:
    """The latest state and history of one loop, kept in `folder`; with None, nothing is kept."""

    def __init__(self, folder: Path | None) -> None:
        self._folder = folder
        self._started = self._saved = time.monotonic()

    def latest(self, first_state: PyTree) -> tuple[PyTree, list[dict[str, float]]]:
        """The newest complete snapshot, or `first_state` with an empty history."""
        complete = sorted(self._folder.glob("epoch-*/history.json")) if self._folder else []
        if not complete:
            return first_state, []
        state = load_arrays(complete[-1].parent / "state", first_state)
        return state, json.loads(complete[-1].read_text(encoding="utf-8"))

    def save_if_due(self, state: PyTree, history: list[dict[str, float]], *, last: bool) -> None:
        """Replace the snapshot if enough work would otherwise be lost."""
        # The last epoch is saved unless the whole loop was quick, so that it need not be repeated.
        since = self._started if last else self._saved
        if self._folder is None or time.monotonic() - since < SNAPSHOT_INTERVAL_S:
            return
        place = self._folder / f"epoch-{len(history):06d}"
        shutil.rmtree(place, ignore_errors=True)
        save_arrays(place / "state", state)
        (place / "history.part").write_text(json.dumps(history), encoding="utf-8")
        (place / "history.part").replace(place / "history.json")  # This marks it complete.
        for older in set(self._folder.glob("epoch-*")) - {place}:
            shutil.rmtree(older)
        self._saved = time.monotonic()
