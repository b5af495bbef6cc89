"""The folder of a sweep: one writer, one set of settings, and a state to resume from."""

import contextlib
import json
import time
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path

import jax

from taskcomm_jax.errors import InputError
from taskcomm_jax.io import results as files
from taskcomm_jax.montecarlo.records import Records
from taskcomm_jax.runtime.hardware import from_writer, is_writer

_LOCK_NAME = ".sweep.lock"
_LEFTOVER_AGE_S = 600
_REFUSAL, _STATE = b"!", b"="


@contextlib.contextmanager
def kept_in(folder: Path | None, records: Records) -> Iterator[Callable[[], None]]:
    """Fill `records` with what the folder holds, and yield a function that saves them.

    They are saved once more on the way out, after an error or an interruption too. Among several
    processes only the first touches the folder, which the others need not see.
    """
    if folder is None:
        yield lambda: None
        return
    with contextlib.ExitStack() as cleanup:
        saved = _on_writer(lambda: _claim(folder, cleanup))
        if saved:
            _adopt(saved, records, folder)
        if not is_writer():
            yield lambda: None
            return
        try:
            yield lambda: files.save_records(folder / files.DRAWS_NAME, records)
        finally:
            if records.draws:
                files.save_folder(folder, records)


def _claim(folder: Path, cleanup: contextlib.ExitStack) -> Records | None:
    """Lock the folder until `cleanup` closes, and read its draws. A kill also frees the lock."""
    import filelock

    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file, but a sweep's output (--out) is a folder.")
    folder.mkdir(parents=True, exist_ok=True)
    try:
        cleanup.enter_context(filelock.FileLock(folder / _LOCK_NAME, timeout=0))
    except filelock.Timeout:
        raise InputError(
            f"Another sweep is writing to {folder}: wait for it, or choose another --out."
        ) from None
    _remove_leftovers(folder)
    if (folder / files.DRAWS_NAME).exists():
        return files.load_records(folder)
    for name in (files.TABLE_NAME, files.SETTINGS_NAME):
        if (folder / name).exists():
            raise InputError(
                f"{folder} holds a {name} but no {files.DRAWS_NAME} to resume from: "
                f"choose another --out."
            )
    return None


def _remove_leftovers(folder: Path) -> None:
    """A kill in the middle of a save leaves its temporary file. A fresh one may be in use."""
    for leftover in folder.glob(".partial-*"):
        with contextlib.suppress(OSError):
            if time.time() - leftover.stat().st_mtime > _LEFTOVER_AGE_S:
                leftover.unlink()


def _on_writer(read: Callable[[], Records | None]) -> Records | None:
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


def _adopt(saved: Records, records: Records, folder: Path) -> None:
    settings = json.loads(json.dumps(records.settings))
    # A method that has no draw yet, say because it raised an error, may have been mended since.
    for method in set(saved.settings.get("methods", ())) - set(saved.axis("method")):
        saved.settings["methods"][method] = settings["methods"].get(method)
    for name, value in settings.items():
        if saved.settings.get(name) != value:
            opaque = name in ("features", "methods", "channel")
            detail = "" if opaque else f" ({saved.settings.get(name)}, not {value})"
            raise InputError(
                f"{folder} holds a sweep that differs in its {name}{detail}: choose another --out."
            )
    if saved.versions != records.versions:
        warnings.warn(
            f"The sweep in {folder} began with other library versions, so its draws may differ "
            f"from those of an unbroken run.",
            stacklevel=2,
        )
    records.draws.update(saved.draws)
