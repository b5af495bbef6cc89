"""Replacing several files of a folder so that old and new ones are never seen side by side.

No file system renames several files at once. So the work goes in steps, through a hidden folder:

1. The new files are written in `new/`.
2. All the old files move out, into `old/`.
3. `old/` is renamed `replaced/`. This one rename decides that the save has happened.
4. The new files move in.

At any moment the folder shows files of one save alone, though in steps 2 and 4 not all of them.
After a kill, `recover` brings back the rest: from `old/` before step 3, and from `new/` after it.
The caller holds the folder's lock throughout.
"""

import contextlib
import os
import secrets
import shutil
from collections.abc import Iterable, Iterator
from pathlib import Path

from taskcomm_jax.errors import InputError
from taskcomm_jax.io.atomic import flush


def staging_folder(folder: Path, job: str) -> Path:
    """It lies within `folder`, since a rename cannot cross file systems."""
    return folder / f".{job}.saving"


@contextlib.contextmanager
def staged(folder: Path, job: str, obsolete: Iterable[str] = ()) -> Iterator[Path]:
    """Yield an empty folder, whose entries replace those of `folder` if the block ends well.

    The `obsolete` entries are deleted with them. After any error, `folder` is as it was.
    """
    staging = staging_folder(folder, job)
    new = staging / "new"
    try:
        new.mkdir(parents=True)
        yield new
        for path in [*new.rglob("*"), new]:
            flush(path)
        _swap(folder, staging, obsolete)
    except OSError as error:
        if error.errno:  # The user knows the file by the name that it was to have.
            error.filename = str(error.filename or folder).replace(str(new.resolve()), str(folder))
            error.filename = error.filename.replace(str(new), str(folder))
        raise
    finally:
        # If this fails too, the hidden folder stays for the next job to recover.
        with contextlib.suppress(OSError):
            recover(folder, job)


def _swap(folder: Path, staging: Path, obsolete: Iterable[str]) -> None:
    new, old, replaced = (staging / name for name in ("new", "old", "replaced"))
    names = sorted(path.name for path in new.iterdir())
    old.mkdir()
    _move({*names, *obsolete}, folder, old)
    old.rename(replaced)
    try:
        flush(staging)
        _move(names, new, folder)
    except BaseException:
        _move(names, folder, new)
        replaced.rename(old)
        raise
    flush(folder)


def _move(names: Iterable[str], source: Path, target: Path) -> None:
    """Move those that `source` has. Nothing in `target` is ever overwritten."""
    for name in sorted(names):
        if os.path.lexists(source / name) and not os.path.lexists(target / name):
            (source / name).rename(target / name)


def recover(folder: Path, job: str) -> None:
    """Undo or complete a save that stopped part-way, and remove its hidden folder."""
    staging = staging_folder(folder, job)
    if source := _displaced(staging):
        _move([path.name for path in source.iterdir()], source, folder)
    # NFS cannot delete a file that a reader has open, so the folder first gives up its name.
    if staging.exists():
        staging.rename(folder / f".{job}.discarded-{secrets.token_hex(6)}")
    for discarded in folder.glob(f".{job}.discarded-*"):
        shutil.rmtree(discarded, ignore_errors=True)


def _displaced(staging: Path) -> Path | None:
    """The subfolder whose files belong in the output folder, if the moves had begun."""
    source = staging / ("new" if (staging / "replaced").is_dir() else "old")
    return source if source.is_dir() else None


def check_not_interrupted(folder: Path) -> None:
    """For a reader that misses a file: refuse with the cause, if a save stopped part-way."""
    if any(map(_displaced, folder.glob(staging_folder(Path(), "*").name))):
        raise InputError(
            f"The command that wrote {folder} was stopped while it saved its files: run it again."
        )
