"""Programs in processes of their own, with a chosen number of cores and a chosen cache."""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import pytest

needs_linux = pytest.mark.skipif(
    sys.platform != "linux", reason="needs Linux's cores, /proc or XDG"
)

COMMAND = "from taskcomm_jax.cli.app import main; main()"
RACE = "import json, races; print(json.dumps(getattr(races, sys.argv[1])(*sys.argv[2:])))"
# The peak comes from /proc, since `getrusage` would count the parent's memory at the fork.
_PREAMBLE = """
import atexit, os, sys
if sys.platform == "linux":
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:{cores}])
    atexit.register(lambda: open("status", "w").write(open("/proc/self/status").read()))
"""


class Finished(NamedTuple):
    printed: str
    seconds: float
    peak_bytes: int | None


def sweep_words(features, draws):
    """One `mcr2` point at Table I."""
    return ["sweep", features, "--methods=mcr2", "--power-dbm=0", f"--draws={draws}", "--out=out"]


def environment(cache=None):
    """That of a user whose cache directory is `cache`, or else of one who has turned caching off.

    The product then finds its own folder for compiled programs, as it does by default. A folder
    named in JAX_COMPILATION_CACHE_DIR would be used by other rules, so none is passed on.
    """
    ours = ("JAX_COMPILATION_CACHE", "JAX_ENABLE_COMPILATION_CACHE", "JAX_PERSISTENT_CACHE")
    variables = {name: value for name, value in os.environ.items() if not name.startswith(ours)}
    variables["PYTHONPATH"] = os.pathsep.join(str(Path(entry).resolve()) for entry in sys.path)
    if cache is None:
        return variables | {"JAX_ENABLE_COMPILATION_CACHE": "false"}
    return variables | {"XDG_CACHE_HOME": str(cache)}


def launch(program, words, cache=None, cores=None):
    """Run Python source in an empty folder, keeping compiled programs under `cache`, if given."""
    command = [sys.executable, "-u", "-c", _PREAMBLE.format(cores=cores) + program, *words]
    with tempfile.TemporaryDirectory() as folder:
        options = {"cwd": folder, "env": environment(cache), "stdout": subprocess.PIPE}
        began = time.perf_counter()
        printed = subprocess.run(command, check=True, text=True, **options).stdout
        seconds, status = time.perf_counter() - began, Path(folder, "status")
        if not status.exists():
            return Finished(printed, seconds, None)
        peak_kib = int(status.read_text().split("VmHWM:")[1].split()[0])
    return Finished(printed, seconds, 1024 * peak_kib)


def raced(name, *words):
    """What the function of this name in `races.py` returns, in a process that has one core."""
    return json.loads(launch(RACE, [name, *words], cores=1).printed)
