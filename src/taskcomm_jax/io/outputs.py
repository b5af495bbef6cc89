"""What a command may overwrite, and how the files of its output folder change together.

A file that the user names as the output may be replaced. A file in an output folder may be
replaced or deleted only if the command's own record there, such as `training.json`, accounts for
it. An input is never overwritten.
"""

import contextlib
import dataclasses
import itertools
import json
import os
import time
from collections.abc import Callable, Collection, Iterable, Iterator
from pathlib import Path
from typing import Any

from taskcomm_jax.errors import InputError
from taskcomm_jax.io.atomic import check_writable
from taskcomm_jax.io.staging import recover, staged, staging_folder

_RETRY_S = 0.1


@dataclasses.dataclass
class OutputFolder:
    """The folder that one job writes. Work inside `locked`, and save inside `writing`.

    Attributes:
        job: the kind of work, such as "training". A folder takes one job of a kind at a time.
        names: the files and subfolders that this job will write.
        recorded: given the folder, the names that the command's own record there accounts for.
        inputs: the files and folders that the job reads.
    """

    path: Path
    job: str
    names: Collection[str]
    recorded: Callable[[Path], Collection[str]]
    inputs: Collection[Path] = ()
    _confirm: Callable[[], None] | None = dataclasses.field(default=None, init=False)

    def check(self, names: Collection[str] | None = None) -> None:
        """Refuse a folder that cannot take these files, by default `names`. Nothing is changed."""
        names = self.names if names is None else names
        if self.path.exists() and not self.path.is_dir():
            raise InputError(f"{self.path} is a file, but `out` is a folder.")
        for name in names:
            check_not_input(self.path / name, self.inputs)
            if Path(name).suffix:
                check_writable(self.path / name)
        # In the middle of a save the record may be out of sight. `locked` checks again.
        if not staging_folder(self.path, self.job).exists():
            self._check_recorded(names)

    def _check_recorded(self, names: Collection[str]) -> None:
        recorded = self.recorded(self.path)
        for name in names:
            if name not in recorded and _holds_something(self.path / name):
                raise InputError(
                    f"{self.path / name} would be replaced, but no record in that folder shows "
                    f"that this command wrote it: move it away, or choose another `out`."
                )

    @contextlib.contextmanager
    def locked(self, wait_s: float = 0) -> Iterator["OutputFolder"]:
        """Check and lock the folder, and settle any save that a kill interrupted.

        A folder that is made for this goes again if it ends up empty.
        """
        from taskcomm_jax.io.locks import FolderBusyError, folder_lock

        self.check()
        places = (self.path, *self.path.parents)
        missing = list(itertools.takewhile(lambda place: not place.exists(), places))
        deadline = time.monotonic() + wait_s
        with contextlib.ExitStack() as cleanup:
            cleanup.callback(_remove_if_empty, missing)
            while self._confirm is None:
                self.path.mkdir(parents=True, exist_ok=True)
                try:
                    self._confirm = cleanup.enter_context(folder_lock(self.path, self.job))
                except FolderBusyError:
                    if time.monotonic() >= deadline:
                        raise
                    time.sleep(_RETRY_S)
            cleanup.callback(setattr, self, "_confirm", None)
            recover(self.path, self.job)
            self.check()
            yield self

    def confirm_lock(self) -> None:
        """Refuse to go on if another job has taken the folder over."""
        assert self._confirm, "the folder is not locked"
        self._confirm()

    @contextlib.contextmanager
    def writing(self, obsolete: Iterable[str] = ()) -> Iterator[Path]:
        """Yield an empty folder to write in. If the block ends well, its files move in together.

        Args:
            obsolete: files to delete at the same time, if the record accounts for them.
        """
        self.confirm_lock()
        recorded = self.recorded(self.path)
        dropped = [name for name in obsolete if name in recorded and (self.path / name).is_file()]
        with staged(self.path, self.job, dropped) as new:
            yield new
            # The work may have taken hours, in which the user may have saved a file here.
            self.check(names := [path.name for path in new.iterdir()])
            self._check_recorded(names)
            self.confirm_lock()


def check_not_input(output: Path, inputs: Iterable[Path]) -> None:
    """Refuse an output that is one of the inputs under any name, or is a folder that holds one."""
    for source in inputs:
        linked = output.exists() and source.exists() and output.samefile(source)
        if linked or Path(os.path.realpath(source)).is_relative_to(os.path.realpath(output)):
            raise InputError(f"`out` would overwrite the input {source}: choose another.")


def read_record(path: Path, kind: str | None) -> dict[str, Any]:
    """A JSON record whose `format` is `kind`, or {} for a missing, damaged or foreign file.

    The records of `run` and `report` have no `format`, so their callers check more.
    """
    from taskcomm_jax.io.versioned import check_version

    try:
        record = json.loads(path.read_bytes()) if path.is_file() else None
    except (ValueError, RecursionError):
        return {}
    if not isinstance(record, dict) or record.get("format") != kind:
        return {}
    if not isinstance(record.get("format_version"), int):
        return {}
    check_version(record["format_version"], path)
    return record


def _holds_something(path: Path) -> bool:
    return any(path.iterdir()) if path.is_dir() else os.path.lexists(path)


def _remove_if_empty(folders: Iterable[Path]) -> None:
    with contextlib.suppress(OSError):
        for folder in folders:
            folder.rmdir()
