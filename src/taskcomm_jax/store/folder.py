"""The folder of a sweep: one writer, and a state to resume from."""

import contextlib
import functools
import itertools
import shutil
import time
from collections.abc import Callable, Iterator
from pathlib import Path

import jax

from taskcomm_jax.errors import InputError, warn
from taskcomm_jax.io.atomic import atomic_write
from taskcomm_jax.io.outputs import OutputFolder
from taskcomm_jax.io.seed_folders import seed_folders
from taskcomm_jax.io.versioned import saved_settings
from taskcomm_jax.results.records import Records, Run
from taskcomm_jax.runtime.hardware import from_writer, is_writer
from taskcomm_jax.simulation.axes import Point
from taskcomm_jax.store import files
from taskcomm_jax.store.merging import check_not_pooled

_NAMES = (files.DRAWS_NAME, files.TABLE_NAME, files.SETTINGS_NAME)
_LEFTOVER_AGE_S = 600
# Draws are saved this often, but large folders less, so that saving takes a tenth of the time.
_SAVE_INTERVAL_S, _WORK_PER_SAVE = 2.0, 10
_REFUSAL, _STATE = b"!", b"="


class Folder(contextlib.ExitStack):
    """A context that holds a folder's lock. With no path, nothing is read or written.

    Among several processes only the first touches the folder, which the others need not see.

    Attributes:
        saved: the records that it held, if any can be carried on.
    """

    def __init__(self, path: Path | None) -> None:
        super().__init__()
        self.path = path
        self._output = None if path is None else sweep_folder(path)
        self.saved: Records | None = None
        self._set_aside: tuple[str, str, str] | None = None

    def __enter__(self) -> "Folder":
        if (output := self._output) is not None:
            with contextlib.ExitStack() as lock:
                self.saved = on_writer(lambda: claim(output, lock))
                self.push(lock.pop_all())
        if self.saved and self.saved.version_1:
            self.saved = None
            reason = "held draws of format version 1, whose classifier was loaded by another rule"
            self.set_aside("v1", reason, "The sweep has begun afresh")
        return self

    def set_aside(self, suffix: str, reason: str, consequence: str) -> None:
        """Before the present draws are overwritten, copy them to draws-SUFFIX.npz and warn."""
        self._set_aside = suffix, reason, consequence

    @contextlib.contextmanager
    def keeping(
        self, records: Records, save_study: Callable[[], None]
    ) -> Iterator[Callable[[Point, Run], None]]:
        """Yield a function that puts a point's run in `records`, and saves them now and then.

        All is saved at the end, after an error too. The draws are saved first and alone, since
        they are the work, and the table and settings can always be made from them again.
        `save_study` is called once, after the first save, so that a killed sweep has a study too.
        """
        output = self._output if is_writer() else None
        next_save = time.monotonic() + _SAVE_INTERVAL_S
        save_study_once = functools.cache(save_study)

        def keep(point: Point, run: Run) -> None:
            nonlocal next_save
            records.runs[point] = run
            if output and (started := time.monotonic()) > next_save:
                self._save_draws(output, records)
                spent = time.monotonic() - started
                save_study_once()
                next_save = started + max(_SAVE_INTERVAL_S, _WORK_PER_SAVE * spent)

        try:
            yield keep
        finally:
            if output and records.runs:
                self._save_draws(output, records)
                with output.writing() as new:
                    files.save_summaries(new, records)
                save_study_once()

    def _save_draws(self, output: OutputFolder, records: Records) -> None:
        output.confirm_lock()
        path = output.path
        if self._set_aside:
            suffix, reason, consequence = self._set_aside
            kept, self._set_aside = _copy_draws(path, suffix), None
            text = f"{path} {reason}. They are now in {kept.name}. {consequence}."
            warn(text)
        files.save_records(path / files.DRAWS_NAME, records)


def sweep_folder(path: Path) -> OutputFolder:
    """The folder of a sweep, whose record is its draws."""
    return OutputFolder(path, "sweep", _NAMES, _recorded)


def _recorded(folder: Path) -> tuple[str, ...]:
    if saved_settings(folder / files.DRAWS_NAME, "results") is not None:
        return _NAMES
    if (folder / files.DRAWS_NAME).exists() or seed_folders(folder, files.DRAWS_NAME):
        # Reading names the cause: damage, a later release, or a pool, which no sweep can grow.
        check_not_pooled(files.load_records(folder), str(folder))
    return ()


def claim(folder: OutputFolder, cleanup: contextlib.ExitStack) -> Records | None:
    """Check the folder, lock it until `cleanup` closes, and read its draws."""
    path = cleanup.enter_context(folder.locked()).path
    _remove_leftovers(path)
    if not (path / files.DRAWS_NAME).exists():
        return None
    check_not_pooled(records := files.load_records(path), str(path))
    return records


def _remove_leftovers(folder: Path) -> None:
    """A kill in the middle of a save leaves its temporary file. A fresh one may be in use."""
    for leftover in folder.glob(f".partial-{'[0-9a-f]' * 12}.*"):
        with contextlib.suppress(OSError):
            if time.time() - leftover.stat().st_mtime > _LEFTOVER_AGE_S:
                leftover.unlink()


def on_writer(read: Callable[[], Records | None]) -> Records | None:
    """What the writer reads, or its refusal, on every process."""
    if jax.process_count() == 1:
        return read()
    message = b""
    if is_writer():
        try:
            found = read()
            message = _STATE + (files.to_bytes(found) if found else b"")
        except (InputError, OSError) as error:
            message = _REFUSAL + str(error).encode()
    message = from_writer(message)
    if message.startswith(_REFUSAL):
        raise InputError(message[1:].decode())
    return files.from_bytes(message[1:]) if message[1:] else None


def _copy_draws(folder: Path, suffix: str) -> Path:
    """Copy them to draws-SUFFIX.npz, with a number added if that holds other draws."""
    draws = folder / files.DRAWS_NAME
    stems = (f"draws-{suffix}" if n == 1 else f"draws-{suffix}-{n}" for n in itertools.count(1))
    paths = (folder / f"{stem}.npz" for stem in stems)
    kept = next(p for p in paths if not p.exists() or p.read_bytes() == draws.read_bytes())
    with atomic_write(kept) as temporary:
        shutil.copyfile(draws, temporary)
    return kept
