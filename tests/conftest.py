"""Settings and fixtures that every test shares."""

import os
from pathlib import Path

import hypothesis
import jax
import pytest

os.environ.setdefault("MPLBACKEND", "Agg")
# Compiling is most of the tests' time. Sweeps and training steps keep their own compiler options.
os.environ["JAX_DISABLE_MOST_OPTIMIZATIONS"] = "1"
jax.config.update("jax_disable_most_optimizations", True)
if jax.__version_info__ < (0, 11):  # Later ones abort on this flag.
    os.environ.setdefault("XLA_FLAGS", "--xla_cpu_use_fusion_emitters=false")

hypothesis.settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, max_examples=20
)
hypothesis.settings.load_profile("seeded")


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
