"""Snapshots that are damaged, or that the disk refuses, cost time and nothing else."""

import contextlib
import errno
import shutil

import numpy as np
import pytest

from taskcomm_jax.learning import snapshots
from taskcomm_jax.learning.snapshots import Snapshots, remembered, resumable, save_arrays

FIRST, LATER = ({f"w{k}": np.full(3000, k + start) for k in range(8)} for start in (0.0, 0.5))
HISTORY = [{"loss": 2.0}, {"loss": 1.0}]


@pytest.fixture(autouse=True)
def always_due(monkeypatch):
    monkeypatch.setattr(snapshots, "SNAPSHOT_INTERVAL_S", 0)


@contextlib.contextmanager
def files_limited_to(size):
    """The kernel refuses longer files, to TensorStore's threads too."""
    resource = pytest.importorskip("resource")
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


def test_any_damaged_file_warns_and_starts_afresh(tmp_path, capfd):
    Snapshots(sound := tmp_path / "sound").save_if_due(LATER, HISTORY, last=True)
    state, history = Snapshots(sound).latest(FIRST)
    assert history == HISTORY and state["w1"][0] == 1.5
    unread = ("_CHECKPOINT_METADATA", "commit_success.txt")  # Restoring needs nothing in these.
    files = [path for path in sound.rglob("*") if path.is_file() and path.name not in unread]
    damage = [(path, text) for path in files for text in (b"", path.read_bytes()[:-9], b"[]")]
    wrong = b"{}", b"null", b"[1, 2]", b"[{}, {}]", b'[{"loss": 1}]', b'[{"loss": 1}, {"loss": ""}]'
    damage += [(sound / "epoch-000002/history.json", text) for text in wrong]
    for path, text in damage:
        copy = shutil.copytree(sound, tmp_path / "copy", dirs_exist_ok=True)
        (copy / path.relative_to(sound)).write_bytes(text)
        with pytest.warns(UserWarning, match="is damaged"):
            state, history = Snapshots(copy).latest(FIRST)
        assert state is FIRST and history == [], (path, text)
    assert "Traceback" not in capfd.readouterr().err


@pytest.mark.parametrize(
    "damage", [lambda _: b"", lambda b: b[:200], lambda b: b[:200] + b[:199:-1]]
)
def test_damaged_outputs_of_a_frozen_backbone_are_computed_again(tmp_path, damage):
    path, values = tmp_path / "chunk.npy", np.arange(100.0)
    remembered(path, lambda: values)
    path.write_bytes(damage(path.read_bytes()))
    with pytest.warns(UserWarning, match="is damaged"):
        np.testing.assert_array_equal(remembered(path, lambda: values), values)
    np.testing.assert_array_equal(remembered(path, pytest.fail), values)


def test_a_full_disk_is_one_os_error(tmp_path, capfd, caplog):
    with pytest.raises(OSError) as failure, files_limited_to(100):
        save_arrays(tmp_path / "weights", LATER)
    assert (failure.value.errno, failure.value.filename) == (errno.EFBIG, str(tmp_path / "weights"))
    assert not capfd.readouterr().err and not caplog.records and not any(tmp_path.iterdir())


def test_a_full_disk_warns_once_and_keeps_the_last_snapshot(tmp_path):
    with resumable(tmp_path), pytest.warns(UserWarning, match="Training goes on") as caught:
        Snapshots(tmp_path / "a").save_if_due(LATER, HISTORY[:1], last=False)
        with files_limited_to(100):
            for name in "aab":
                Snapshots(tmp_path / name).save_if_due(FIRST, HISTORY, last=False)
            assert remembered(tmp_path / "chunk.npy", lambda: np.ones(99)).sum() == 99
    assert len(caught) == 1
    assert [path.name for path in tmp_path.glob("*/*")] == ["epoch-000001"]
    assert Snapshots(tmp_path / "a").latest(FIRST)[1] == HISTORY[:1]
