"""An output folder's files change together, whichever rename fails or is the last before a kill."""

import errno
import itertools
import os
from pathlib import Path

import pytest

from taskcomm_jax.errors import InputError
from taskcomm_jax.io.encoders import load_encoders
from taskcomm_jax.io.outputs import OutputFolder, read_record

OLD = {"a.txt": "old", "part/weights": "old", "record.json": "old", "gone.txt": "old"}
NEW = {"a.txt": "new", "part/weights": "new", "record.json": "new", "z.txt": "new"}
MINE = {"notes.txt": "mine"}


def write(folder, files):
    for name, text in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text)


def read(folder):
    paths = (path for path in folder.rglob("*") if path.is_file())
    return {path.relative_to(folder).as_posix(): path.read_text() for path in paths}


def output(folder, inputs=()):
    def recorded(folder):
        record = folder / "record.json"
        files = {"old": OLD, "new": NEW}[record.read_text()] if record.exists() else {}
        return [name.partition("/")[0] for name in files]

    return OutputFolder(folder, "job", ["a.txt", "part", "record.json", "z.txt"], recorded, inputs)


def save(folder):
    with output(folder).locked() as held, held.writing(obsolete=["gone.txt"]) as new:
        write(new, NEW)


def saves_with_failing_renames(folder, monkeypatch, fails):
    """Whether a save succeeds while each rename whose number passes `fails` is refused."""
    numbers, real = itertools.count(), Path.rename

    def rename(source, target):
        if fails(next(numbers)):
            raise OSError(errno.EIO, "Input/output error")
        return real(source, target)

    with monkeypatch.context() as patch:
        patch.setattr(Path, "rename", rename)
        try:
            save(folder)
        except OSError:
            return False
    return True


@pytest.mark.parametrize("before", [OLD | MINE, MINE])
def test_a_rename_that_fails_leaves_the_folder_as_it_was(tmp_path, monkeypatch, before):
    write(tmp_path, before)
    step = 0
    while not saves_with_failing_renames(tmp_path, monkeypatch, step.__eq__):
        assert read(tmp_path) == before
        step += 1
    assert step >= len(NEW)


@pytest.mark.parametrize("before", [OLD | MINE, MINE])
def test_a_kill_between_renames_mixes_nothing_and_is_repaired(tmp_path, monkeypatch, before):
    repaired = []
    for step in itertools.count():
        write(folder := tmp_path / str(step), before)
        # With every later rename refused, nothing is rolled back, just as after a kill.
        if saves_with_failing_renames(folder, monkeypatch, step.__le__):
            break
        assert len({text for name, text in read(folder).items() if name[0] != "."} - {"mine"}) <= 1
        with pytest.raises(InputError, match="stopped while it saved"):
            load_encoders(folder)
        with output(folder).locked():
            pass
        repaired.append(read(folder))
    assert all(files in (before, NEW | MINE) for files in repaired)
    assert repaired[0] == before and repaired[-1] == NEW | MINE


def test_a_failed_write_names_the_file_and_leaves_no_folder(tmp_path):
    with (
        pytest.raises(OSError) as failure,
        output(tmp_path / "runs" / "o").locked() as held,
        held.writing() as new,
    ):
        raise OSError(errno.ENOSPC, "No space left on device", str(new / "a.txt"))
    assert failure.value.filename == str(tmp_path / "runs" / "o" / "a.txt")
    assert not any(tmp_path.iterdir())


def test_a_file_that_the_user_saves_during_the_work_is_kept(tmp_path):
    with output(tmp_path).locked() as held:
        write(tmp_path, {"a.txt": "mine"})
        with pytest.raises(InputError, match=r"a\.txt would be replaced"), held.writing() as new:
            write(new, NEW)
    assert read(tmp_path) == {"a.txt": "mine"}


def test_a_file_that_no_record_accounts_for_is_never_deleted_as_obsolete(tmp_path):
    write(tmp_path, {"gone.txt": "mine"})
    save(tmp_path)
    save(tmp_path)
    assert read(tmp_path) == NEW | {"gone.txt": "mine"}


@pytest.mark.skipif(os.name == "nt", reason="makes symbolic links")
def test_an_input_is_known_under_any_name(tmp_path):
    write(folder := tmp_path / "o", OLD)
    (tmp_path / "soft").symlink_to(folder / "a.txt")
    (tmp_path / "hard").hardlink_to(folder / "a.txt")
    for name in ("soft", "hard", "o/../o/a.txt", "o/part/weights"):
        with pytest.raises(InputError, match="overwrite the input"):
            output(folder, [tmp_path / name]).check()
    output(folder, [folder, folder / "notes.txt"]).check()


@pytest.mark.parametrize(
    "text",
    [b"", b"\xff\xfe\x00", b"[]", b"3", b'{"format": "training"}', b'{"format_version": 1}'],
)
def test_json_of_another_shape_is_no_record(tmp_path, text):
    (tmp_path / "training.json").write_bytes(text)
    assert read_record(tmp_path / "training.json", "training") == {}
