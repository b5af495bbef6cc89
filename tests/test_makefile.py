"""Which Python the Makefile installs with. Shell scripts stand in for Python and for pip."""

import os
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
pytestmark = pytest.mark.skipif(
    sys.platform == "win32" or not shutil.which("make"), reason="needs make and a POSIX shell"
)
PYTHON = """#!/bin/sh
case "$*" in
*version_info*) echo VERSION ;;
"-m venv "*)
    for folder; do :; done
    if [ "$3" = --clear ]; then rm -r "$folder"; fi
    mkdir -p "$folder/bin" && touch "$folder/pyvenv.cfg" && cp "$0" "$folder/bin/python"
    printf '#!/bin/sh\\necho VERSION >>installs\\n' >"$folder/bin/pip" && chmod +x "$folder/bin/pip"
esac
"""


@pytest.fixture(autouse=True)
def clone(tmp_path, monkeypatch):
    """A copy of the Makefile, on a machine whose python3 is 3.10."""
    monkeypatch.chdir(tmp_path)
    shutil.copytree(ROOT / ".ci", ".ci")
    for name in ("Makefile", "pyproject.toml"):
        shutil.copy2(ROOT / name, name)
    Path("tools").mkdir()
    versions = {f"python{v}": v for v in ("2.7", "3.9", "3.10", "3.11", "3.12")}
    for name, version in (versions | {"python3": "3.10"}).items():
        Path("tools", name).write_text(PYTHON.replace("VERSION", version), "utf-8")
        Path("tools", name).chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path / "tools"), prepend=os.pathsep)
    for name in ("PYTHON", "VENV", "MAKEFLAGS"):  # `make test` hands its own settings down.
        monkeypatch.delenv(name, raising=False)


def make(*settings):
    """Its exit status, what it complained of, and the version of each install so far."""
    done = subprocess.run(["make", ".venv/product", *settings], capture_output=True, text=True)
    installs = Path("installs").read_text("utf-8").split() if Path("installs").exists() else []
    return done.returncode, done.stderr, installs


def keep_venv(python):
    """One that was made an hour ago, and installed into."""
    subprocess.run([python, "-m", "venv", ".venv"], check=True)
    Path(".venv/product").touch()
    for path in ("pyproject.toml", ".venv/bin/pip", ".venv/product"):
        os.utime(path, (Path(".venv").stat().st_mtime - 3600,) * 2)


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ([], "python3 is Python 3.10"),
        (["PYTHON=python3.9"], "is Python 3.9"),
        (["PYTHON=python2.7"], "is Python 2.7"),
        (["PYTHON=no-such-python"], "does not run"),
    ],
)
def test_an_unsupported_python_is_refused_before_anything_is_made(settings, cause):
    project = tomllib.loads(Path("pyproject.toml").read_text("utf-8"))["project"]
    status, said, _ = make(*settings)
    assert status and cause in said and not Path(".venv").exists()
    assert f"Python {project['requires-python'].removeprefix('>=')} or later" in said


def test_a_good_venv_is_installed_into_once_and_then_needs_no_setting():
    for settings in (["PYTHON=python3.11"], ["PYTHON=python3.11"], []):
        assert make(*settings) == (0, "", ["3.11"])


@pytest.mark.parametrize("kept", ["python3.10", "python3.11", "removed"])
def test_a_venv_of_another_python_is_made_again(kept):
    keep_venv("python3.12" if kept == "removed" else kept)
    if kept == "removed":
        Path(".venv/bin/python").unlink()
    status, said, installs = make("PYTHON=python3.12")
    assert (status, installs) == (0, ["3.12"]) and "made again" in said


def test_a_good_venv_is_not_lost_to_a_bad_python():
    keep_venv("python3.12")
    assert make("PYTHON=python3.10")[0] and Path(".venv/product").exists()


@pytest.mark.parametrize("kind", ["a conda environment", "a venv among the user's files"])
def test_a_folder_that_is_more_than_a_venv_is_never_cleared(kind):
    keep_venv("python3.10")
    if kind == "a conda environment":
        Path(".venv/pyvenv.cfg").unlink()
    else:
        Path(".venv/thesis.tex").touch()
    before = sorted(Path(".venv").rglob("*"))
    status, said, installs = make("PYTHON=python3.12")
    assert status and "left as it is" in said and not installs
    assert sorted(Path(".venv").rglob("*")) == before
