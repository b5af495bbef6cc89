"""The features that benchmarks run on, and the NumPy solve that they are measured against."""

import os
import time
from pathlib import Path

import jax
import numpy as np
import plain
import pytest
from launching import raced
from systems import draws, mixture_data

import taskcomm_jax as tc

tc.use_all_cores()


@pytest.fixture(scope="session", autouse=True)
def no_disk_cache():
    """Compiling is timed too, so no program comes from disk unless a benchmark gives a cache."""
    jax.config.update("jax_enable_compilation_cache", False)
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("JAX_ENABLE_COMPILATION_CACHE", "false")
        yield


@pytest.fixture(scope="session")
def data():
    """The paper's ModelNet10 features, or without them a mixture of the same sizes."""
    folder = Path(os.environ.get("TASKCOMM_DATA", "")) / "modelnet10"
    return tc.load_features(folder) if folder.exists() else mixture_data((8, 8, 8), 10)


@pytest.fixture(scope="session")
def features_file(data, tmp_path_factory):
    path = tmp_path_factory.mktemp("features") / "features.npz"
    tc.save_features(path, data)
    return path


@pytest.fixture(scope="session")
def synthetic(tmp_path_factory):
    """Saves the features that `mixture_data` makes of its arguments, and returns their file."""

    def save(dims, classes, **samples):
        path = tmp_path_factory.mktemp("synthetic") / "features.npz"
        tc.save_features(path, mixture_data(dims, classes, **samples))
        return path

    return save


@pytest.fixture(scope="session")
def table_1(features_file):
    return raced("table_1", features_file)


@pytest.fixture(scope="session")
def stats(data):
    return tc.fit_stats(data.train_features, data.train_labels, data.dims)


@pytest.fixture(scope="session")
def yardstick():
    """Algorithm 1 in NumPy on the first `draws`: seconds a draw, mean steps and mean ΔR."""

    def solve(stats, link, count=32):
        keys, channels = draws(link, count)
        starts = jax.vmap(tc.precoders.random, (0, None, None, 0))(keys, stats, link, channels)
        problems = list(zip(np.asarray(starts.precoder), np.asarray(channels), strict=True))
        stats, began = jax.device_get(stats), time.perf_counter()
        rates = [plain.algorithm_1(v, stats, link, h)[1] for v, h in problems]
        seconds = (time.perf_counter() - began) / count
        return seconds, np.mean([len(r) for r in rates]), np.mean([r[-1] for r in rates])

    return solve


@pytest.fixture(scope="session")
def numpy_solve(yardstick, stats):
    return yardstick(stats, tc.Link())


@pytest.fixture(scope="session")
def numpy_seconds(numpy_solve):
    """Seconds a draw of Algorithm 1 in NumPy, at Table I."""
    return numpy_solve[0]
