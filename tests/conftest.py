"""Settings and fixtures that every test shares."""

import gc
import os
from pathlib import Path

import hypothesis
import jax
import pytest

os.environ.setdefault("MPLBACKEND", "Agg")
# Compiling is most of the tests' time. Sweeps and training steps keep their own compiler options.
os.environ["JAX_DISABLE_MOST_OPTIMIZATIONS"] = "1"
jax.config.update("jax_disable_most_optimizations", True)
# Every core already runs tests, so cutting a program up to compile it gains nothing.
_FLAGS = "--xla_cpu_parallel_codegen_split_count=1"
if jax.__version_info__ < (0, 11):  # Later ones abort on this flag.
    _FLAGS += " --xla_cpu_use_fusion_emitters=false"
os.environ.setdefault("XLA_FLAGS", _FLAGS)
# Tracing makes many objects that last, which Python would scan over and over.
gc.set_threshold(100_000)

hypothesis.settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, max_examples=20
)
hypothesis.settings.load_profile("seeded")


@pytest.fixture(scope="session", autouse=True)
def shared_programs(tmp_path_factory):
    """One fresh cache of compiled programs for the run, which its workers and children share."""
    folder = tmp_path_factory.getbasetemp()
    if "PYTEST_XDIST_WORKER" in os.environ:
        folder = folder.parent
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("XDG_CACHE_HOME", str(folder / "cache"))
        yield


@pytest.fixture(scope="session")
def outside_data():
    """Finds a file or folder under TASKCOMM_DATA, or skips the test."""

    def find(name):
        folder = os.environ.get("TASKCOMM_DATA")
        if not folder or not (Path(folder) / name).exists():
            pytest.skip(f"needs {name} in the folder that TASKCOMM_DATA names")
        return Path(folder) / name

    return find


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield
