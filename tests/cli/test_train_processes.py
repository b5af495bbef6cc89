"""Real processes: a training run that is killed and resumed, and one split over four devices."""

import json
import os
import signal
import subprocess
import sys

import jax
import numpy as np
import pytest
from training_cases import IMAGES, compiling_once, write_images

from taskcomm_jax.io.features import load_features
from taskcomm_jax.learning import Recipe, train_encoders

pytestmark = pytest.mark.slow

RECIPE = Recipe(dims=4, epochs=4, batch_size=16, shift_pixels=1, learning_rate=1e-3, seed=3)
FLAGS = "--dims 4 --epochs 4 --batch-size 16 --shift-pixels 1 --learning-rate 1e-3 --seed 3"

# It dies in its third snapshot, with the arrays written but not yet marked complete.
KILLED = """
import signal
from taskcomm_jax.learning import snapshots

def save_then_die(folder, tree, save=snapshots.save_arrays):
    save(folder, tree)
    if folder.parent.name.endswith("3"):
        signal.raise_signal(signal.SIGKILL)

snapshots.SNAPSHOT_INTERVAL_S, snapshots.save_arrays = 0, save_then_die
"""
SHARDED = """
from taskcomm_jax.learning import loop

def watched(*arguments, make_step=loop.make_step):
    step, state = make_step(*arguments)
    def watched_step(state, batch, *rest):
        print("rows:", [len(shard.data) for shard in batch[0][0].addressable_shards])
        return step(state, batch, *rest)
    return watched_step, state

loop.make_step = watched
"""


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    with compiling_once(tmp_path_factory.mktemp("programs")):
        yield train_encoders(IMAGES, RECIPE, progress=False)


def train(folder, prelude, flags=""):
    write_images(folder / "images.npz")
    program = f"{prelude}\nfrom taskcomm_jax.cli.app import main\nmain()"
    words = [sys.executable, "-c", program, *f"train images.npz --out o {FLAGS} {flags}".split()]
    programs = jax.config.values["jax_compilation_cache_dir"]
    environment = os.environ | {"JAX_PLATFORMS": "cpu", "JAX_COMPILATION_CACHE_DIR": programs}
    return subprocess.run(words, cwd=folder, env=environment, capture_output=True, text=True)


@pytest.mark.skipif(sys.platform == "win32", reason="uses SIGKILL")
def test_a_killed_run_resumes_and_ends_as_an_unbroken_one(unbroken, tmp_path, capsys):
    assert train(tmp_path, KILLED).returncode == -signal.SIGKILL
    assert not (tmp_path / "o/features.npz").exists()
    resumed = train_encoders(IMAGES, RECIPE, resume_folder=tmp_path / "o/unfinished")
    assert "resuming at step 6 of 12" in capsys.readouterr().err
    assert resumed.history == unbroken.history
    np.testing.assert_array_equal(resumed.features.test_features, unbroken.features.test_features)
    assert not any((tmp_path / "o/unfinished").iterdir())


def test_four_shards_train_on_the_rates_of_the_whole_batch(unbroken, tmp_path):
    finished = train(tmp_path, SHARDED, "--shards 4")
    assert finished.returncode == 0, finished.stderr
    assert finished.stdout.count("rows: [4, 4, 4, 4]") == finished.stdout.count("rows:") >= 12
    history = json.loads((tmp_path / "o/training.json").read_text())["history"]
    for row, expected in zip(history, unbroken.history, strict=True):
        assert row == pytest.approx(expected, rel=1e-3)
    features = load_features(tmp_path / "o").test_features
    np.testing.assert_allclose(features, unbroken.features.test_features, atol=5e-3)
