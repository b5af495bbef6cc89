"""A folder's lock, on file systems with and without `flock`."""

import errno
import os
import re
import socket

import pytest

from taskcomm_jax.errors import InputError
from taskcomm_jax.io import locks
from taskcomm_jax.io.locks import folder_lock

fcntl = pytest.importorskip("fcntl")


def remove_flock(monkeypatch, code=errno.ENOSYS):
    def flock(*_):
        raise OSError(code, os.strerror(code))

    monkeypatch.setattr(fcntl, "flock", flock)


@pytest.mark.parametrize("code", [None, errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP])
def test_a_live_job_keeps_a_second_out_and_leaves_nothing_behind(tmp_path, monkeypatch, code):
    monkeypatch.setattr(locks, "LEASE_S", 3.0)
    if code:
        remove_flock(monkeypatch, code)
    with folder_lock(tmp_path, "sweep") as confirm:
        with pytest.raises(InputError, match="Another sweep"), folder_lock(tmp_path, "sweep"):
            pass
        with folder_lock(tmp_path, "latency"):
            confirm()
    assert not any(tmp_path.iterdir())


@pytest.mark.parametrize("has_flock", [False, True])
def test_a_job_that_was_killed_on_another_node_loses_its_lease(tmp_path, monkeypatch, has_flock):
    monkeypatch.setattr(locks, "LEASE_S", 0.5)
    marker = tmp_path / ".sweep.lease"
    with monkeypatch.context() as patch:
        remove_flock(patch)
        with folder_lock(tmp_path, "sweep"):
            left = marker.read_text()
    elsewhere, count = re.subn(f"={re.escape(socket.gethostname())}", "=another-node", left)
    assert count
    marker.write_text(elsewhere)
    if not has_flock:
        remove_flock(monkeypatch)
    with folder_lock(tmp_path, "sweep") as confirm:
        confirm()
    assert not any(tmp_path.iterdir())


def test_a_job_whose_lease_was_taken_over_writes_no_more(tmp_path, monkeypatch):
    remove_flock(monkeypatch)
    with folder_lock(tmp_path, "sweep") as stalled:
        (tmp_path / ".sweep.lease").unlink()
        with folder_lock(tmp_path, "sweep") as confirm:
            confirm()
            with pytest.raises(InputError, match="took over"):
                stalled()
