"""`taskcomm encode` gives each encoder its own view, and splits a file as training did."""

import json

import jax
import numpy as np
import pytest
from typer.testing import CliRunner

import taskcomm_jax as tc
from taskcomm_jax.cli.app import app
from taskcomm_jax.cli.training_options import TrainingFlags
from taskcomm_jax.io.versioned import load_arrays
from taskcomm_jax.learning.recipe import Recipe, complete
from taskcomm_jax.learning.training import initial_encoders
from taskcomm_jax.learning.views import stratify

pytestmark = pytest.mark.filterwarnings("ignore:.*has no test split")

# Each sample is there twice. The views have one width, so only their names tell them apart.
LABELS = np.arange(60) % 2
TEXT, AUDIO, VIDEO = np.tile(np.random.default_rng(0).normal(size=(3, 30, 4)), (1, 2, 1))


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    """Untrained encoders, stored with what `taskcomm train --views audio,0` records."""
    jax.devices()  # With JAX running, a command leaves this process's settings alone.
    out = tmp_path_factory.mktemp("run")
    np.savez(out / "views.npz", text=TEXT, audio=AUDIO, video=VIDEO, y=LABELS)
    data, _, settings = TrainingFlags(views="audio, 0").load(str(out / "views.npz"), None, 0)
    encoders = initial_encoders(
        data, complete(Recipe(dims=2, scaling="column"), data, pretrained=False), None
    )
    tc.save_encoders(out / "checkpoint", encoders, settings=settings)
    return out, encoders, data


def encode(checkpoint, source, out):
    words = ["encode", str(checkpoint), str(source), "--out", str(out)]
    assert CliRunner().invoke(app, words, catch_exceptions=False).exit_code == 0
    return out


def test_views_are_found_by_name_and_a_mask_follows_the_new_order(run, tmp_path):
    folder, encoders, _ = run
    present = np.arange(60)[:, None] % 4 != np.arange(3)
    np.savez(tmp_path / "new.npz", video=VIDEO, audio=AUDIO, text=TEXT, mask=present)
    out = encode(folder, tmp_path / "new.npz", tmp_path / "z.npz")
    views = [np.where(present[:, [k]], view, np.nan) for k, view in ((1, AUDIO), (2, TEXT))]
    found = load_arrays(out, "encoded-vectors")[0]["features"]
    np.testing.assert_allclose(found, encoders.encode(views), atol=1e-6)
    np.savez(tmp_path / "new.npz", video=VIDEO, audio=AUDIO)
    with pytest.raises(tc.InputError, match="no view 'text'"):
        encode(folder, tmp_path / "new.npz", tmp_path / "z.npz")


def test_a_checkpoint_keeps_the_split_of_the_release_that_made_it(run, tmp_path):
    folder, encoders, data = run
    found = load_arrays(encode(folder, folder / "views.npz", tmp_path / "z.npz"), "features")[0]
    expected = encoders.encode(data.test.batch(np.arange(len(data.test))))
    np.testing.assert_allclose(found["test_features"], expected, atol=1e-6)

    tc.save_encoders(tmp_path / "old", encoders)
    description = json.loads((path := tmp_path / "old" / "encoders.json").read_text())
    del description["loader_revision"]
    path.write_text(json.dumps(description))
    with pytest.warns(UserWarning, match="That split is used instead"):
        out = encode(tmp_path / "old", folder / "views.npz", tmp_path / "z.npz")
    tested = stratify(LABELS, 0.2, 0)[1]
    expected = encoders.encode([AUDIO[tested], TEXT[tested]])
    np.testing.assert_allclose(
        load_arrays(out, "features")[0]["test_features"], expected, atol=1e-6
    )
