"""Where a command keeps the snapshots of its training."""

import contextlib
from collections.abc import Iterator
from pathlib import Path


@contextlib.contextmanager
def snapshots_in(out: Path) -> Iterator[Path]:
    """The folder from which a killed training resumes. It goes once the work is done."""
    yield (folder := out / "unfinished")
    with contextlib.suppress(OSError):  # It stays if it holds the snapshots of another run.
        folder.rmdir()
