"""A lock that keeps a second job out of a folder, and that a killed job does not keep.

It is the operating system's `flock` wherever there is one, since that ends with its process. Some
Lustre and NFS mounts have none. There the lock is a lease: a file that its holder touches every
few seconds, and that another job may take over once it has been left alone for `LEASE_S`.
"""

import contextlib
import errno
import os
import time
from collections.abc import Callable, Iterator
from pathlib import Path

import filelock

from taskcomm_jax.errors import InputError

# Jobs that share a folder must agree on this, so it cannot change between releases.
LEASE_S = 30.0
_HEARTBEATS_A_LEASE = 15
_NO_FLOCK = {errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP, errno.ENOTSUP}


class FolderBusyError(InputError):
    """Another job holds the lock."""


@contextlib.contextmanager
def folder_lock(folder: Path, job: str) -> Iterator[Callable[[], None]]:
    """Lock an existing folder against other jobs of one kind, such as "sweep", or refuse.

    It yields a function to call before each write, which raises if the lock has been lost. That
    happens to a job that was suspended for longer than its lease.
    """
    busy = f"Another {job} is writing to {folder}: wait for it, or choose another `out`."
    marker = folder / f".{job}.lease"
    with contextlib.ExitStack() as held:
        try:
            held.enter_context(_flock(folder / f".{job}.lock"))
            # Another node may lack the flock that this one has.
            needs_lease = marker.exists()
        except BlockingIOError:
            raise FolderBusyError(busy) from None
        except OSError as error:
            if error.errno not in _NO_FLOCK:
                raise
            needs_lease = True
        if not needs_lease:
            yield lambda: None
            return
        lease = filelock.SoftFileLease(
            marker, lease_duration=LEASE_S, heartbeat_interval=LEASE_S / _HEARTBEATS_A_LEASE
        )
        if not _acquired(lease, marker):
            raise FolderBusyError(busy)
        held.callback(lease.release)
        token = lease.token

        def confirm() -> None:
            # The file is read, since a job that has just woken may be ahead of its heartbeat.
            if (owner := lease.owner) is None or owner.token != token:
                raise InputError(
                    f"Another {job} took over {folder} while this one was stalled, so this one "
                    f"writes nothing more there."
                )

        yield confirm


@contextlib.contextmanager
def _flock(path: Path) -> Iterator[None]:
    """Hold `flock` on a file that exists only meanwhile, or raise `BlockingIOError`."""
    existed = path.exists()
    with path.open("ab") as file:
        try:
            locked = filelock.lock_descriptor(file.fileno(), blocking=False)
        except OSError:
            if not existed:
                path.unlink(missing_ok=True)
            raise
        # A holder deletes the file as it ends, so the one locked here may have lost its name.
        if not (locked and _is_named(file.fileno(), path)):
            raise BlockingIOError
        try:
            yield
        finally:
            if os.name == "nt":  # Windows deletes no file that is open.
                file.close()
            with contextlib.suppress(OSError):
                path.unlink()


def _is_named(descriptor: int, path: Path) -> bool:
    try:
        return os.path.samestat(os.fstat(descriptor), path.stat())
    except FileNotFoundError:
        return False


def _acquired(lease: filelock.SoftFileLease, marker: Path) -> bool:
    """Wait until the lease is ours, or until its holder shows by a heartbeat that it is alive."""
    first, deadline = _touched(marker), time.monotonic() + 2 * LEASE_S
    while time.monotonic() < deadline:
        with contextlib.suppress(filelock.Timeout):
            lease.acquire(timeout=LEASE_S / _HEARTBEATS_A_LEASE / 2)
            return True
        if _touched(marker) not in (first, None):
            break
    return False


def _touched(marker: Path) -> int | None:
    """When the holder last touched it. Opening the file makes NFS refresh its cached times."""
    try:
        with marker.open("rb") as file:
            return os.fstat(file.fileno()).st_mtime_ns
    except FileNotFoundError:
        return None
