"""`adapt`, from Python and from the command line, on one small system."""

import dataclasses
import json
import shutil
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from flax import nnx
from sweep_cases import DATA, LINK, MIRRORED, small_sweep
from training_cases import IMAGES, TEST, halves, unoptimised_steps, write_images
from typer.testing import CliRunner

import taskcomm_jax as tc
from taskcomm_jax.cli.app import app
from taskcomm_jax.learning import networks, snapshots
from taskcomm_jax.learning.adapters import first_adapters
from taskcomm_jax.simulation.training_channels import TrainingChannels

QUICK = {"method": "none", "steps": 60, "progress": False}
FLAGS = "--method none --tx 2 --rx 4"
SAMPLE = Path(__file__).parents[1] / "samples" / "adaptation-v1"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    jax.devices()  # With JAX running, a command leaves this process's settings alone.
    monkeypatch.chdir(tmp_path)


def taskcomm(words):
    return CliRunner().invoke(app, words.split(), catch_exceptions=False).output


@pytest.fixture(scope="module")
def adapted():
    return tc.adapt(MIRRORED, LINK, **QUICK)


def test_a_sweep_confirms_the_gain_on_the_test_set(adapted):
    ours = tc.Method(tc.precoders.none, features=adapted.features)
    results = small_sweep({"ours": ours, "none": "none"}, data=MIRRORED, equal_power=True)
    assert adapted.kept == "adapters"
    assert results.difference("ours", "none").low[0] > 0.1
    alone = small_sweep("none", data=adapted.features, equal_power=True)
    assert alone.table().accuracy[0] == results.select(method="ours").table().accuracy[0]


def test_a_folder_knows_which_features_a_method_sent(adapted):
    tc.save_features("mirrored.npz", MIRRORED)
    tc.save_features("sent.npz", adapted.features)
    sweep = "sweep mirrored.npz --tx 2 --rx 4 --draws 16 --block 16 --power-dbm 0 --out o"
    assert "none@sent.npz" in taskcomm(f"{sweep} --methods none@sent.npz")
    tc.save_features("sent.npz", DATA)
    with pytest.raises(tc.InputError, match="another method under the name"):
        taskcomm(f"{sweep} --methods none@sent.npz")
    with pytest.raises(tc.InputError, match="another method under the name"):
        small_sweep({"none@sent.npz": "none"}, data=MIRRORED, out="o")
    shuffled = dataclasses.replace(DATA, test_labels=DATA.test_labels[::-1])
    with pytest.raises(tc.InputError, match="samples and order"):
        small_sweep(tc.Method(tc.precoders.none, features=shuffled))


def test_the_test_set_units_and_offsets_decide_nothing_and_each_device_works_alone(adapted):
    units = 2.0 ** np.array([40, 40, 40, 40, -3, -3, -3, -3])
    test = np.hstack([MIRRORED.test_features[::-1, :4], MIRRORED.test_features[:, 4:]])
    other = tc.Features(
        units * MIRRORED.train_features,
        DATA.train_labels,
        units * test,
        0 * DATA.test_labels,
        (4, 4),
    )
    again, first = tc.adapt(other, LINK, **QUICK).features, adapted.features
    np.testing.assert_array_equal(again.train_features, first.train_features)
    np.testing.assert_allclose(again.test_features[::-1, :4], first.test_features[:, :4], atol=1e-5)
    np.testing.assert_allclose(again.test_features[:, 4:], first.test_features[:, 4:], atol=1e-5)


def test_an_interrupted_command_resumes_and_its_checkpoint_encodes(adapted, monkeypatch):
    def interrupted(self, train, dims, number, real=TrainingChannels.round):
        if number == 2:
            raise KeyboardInterrupt
        return real(self, train, dims, number)

    tc.save_features("mirrored.npz", MIRRORED)
    command = f"adapt mirrored.npz {FLAGS} --steps 60 --out o"
    with monkeypatch.context() as patch:
        patch.setattr(snapshots, "SNAPSHOT_INTERVAL_S", 0)
        patch.setattr(TrainingChannels, "round", interrupted)
        assert "Interrupted" in taskcomm(command)
    output = taskcomm(command)
    assert "resuming at step 20 of 60" in output and "Adapters (kept)" in output
    assert {path.name for path in Path("o").iterdir()} == {
        "adaptation.json",
        "checkpoint",
        "features.npz",
        "study.toml",
    }
    expected = adapted.features.test_features
    np.testing.assert_array_equal(tc.load_features("o").test_features, expected)

    taskcomm("encode o mirrored.npz --out labelled.npz")
    np.testing.assert_array_equal(tc.load_features("labelled.npz").test_features, expected)
    np.save(
        "complex.npy",
        np.transpose(
            MIRRORED.test_features[:, [0, 1, 4, 5]] + 1j * MIRRORED.test_features[:, [2, 3, 6, 7]]
        ),
    )
    np.savetxt("new.csv", MIRRORED.test_features, delimiter=",")
    for name in ("complex.npy", "new.csv"):
        taskcomm(f"encode o {name} --out new.npz")
        np.testing.assert_array_equal(np.load("new.npz")["features"], expected)
    tc.save_features("other.npz", dataclasses.replace(DATA, dims=(2, 6)))
    with pytest.raises(tc.InputError, match=r"sizes \(4, 4\), not \(2, 6\)"):
        taskcomm("encode o other.npz --out new.npz")
    with pytest.raises(tc.InputError, match="overwrite the input"):
        taskcomm("adapt o --out o")


def test_if_adapting_does_not_help_it_says_so_and_passes_the_features_on():
    stack = np.tile(np.eye(4), (3, 1, 1))
    with pytest.warns(UserWarning, match="did not help"):
        idle = tc.adapt(DATA, LINK, channel=stack, power_dbm=30, **QUICK)
    assert idle.kept == "before" and idle.accuracy["before"].tolist() == [1.0]
    before, after = (x.test_features - x.test_features.mean(0) for x in (DATA, idle.features))
    np.testing.assert_allclose(after / after.std(), before / before.std(), atol=1e-5)


@pytest.mark.parametrize("outputs", [(2, 2), (6, 4)])
def test_every_output_varies_from_the_start_even_with_a_constant_input(outputs):
    features = DATA.train_features * (np.arange(8) != 1) + 5
    adapters = first_adapters(features, DATA.train_labels, (4, 4), outputs, seed=0)
    found = jax.jit(lambda adapters, z: adapters(z))(adapters, features)
    assert np.linalg.matrix_rank(found - found.mean(0), tol=0.1) == sum(outputs)


@pytest.mark.slow
# Twenty steps that also halve the features' size need not gain anything.
@pytest.mark.filterwarnings("ignore:Adapting did not help")
@unoptimised_steps()
def test_encoders_are_tuned_through_the_channel_and_restored_whole():
    write_images("images.npz")
    flags = "--dims 4 --epochs 2 --link-steps 20 --output-dims 2 --power-dbm=-10 --validation 0.3"
    taskcomm(f"train images.npz {flags} {FLAGS} --loss contrastive --through-channel --out o")
    record = json.loads(Path("o/adaptation.json").read_text())
    means = {stage: score for stage, (score,) in record["accuracy"].items()}
    assert means[record["kept"]] == max(means["adapters"], means["end_to_end"])
    assert [row["stage"] for row in record["history"]] == ["adapters"] * 2 + ["end_to_end"] * 2
    features = tc.load_features("o")
    assert features.dims == (2, 2)
    encoded = tc.load_encoders("o").encode(halves(TEST[0]))
    np.testing.assert_allclose(encoded, features.test_features, atol=1e-4)
    with pytest.raises(tc.InputError, match="other features or encoders"):
        tc.adapt(DATA, LINK, out="o")
    with pytest.raises(tc.InputError, match="--rx needs --through-channel"):
        taskcomm("train images.npz --rx 4 --out p")


@pytest.mark.parametrize(("samples", "kept"), [(1000, 0.5), (9000, 0.9)])
def test_the_more_samples_the_more_of_a_fine_tuning_is_kept(samples, kept):
    start, tuned = (nnx.BatchNorm(2, rngs=nnx.Rngs(0)) for _ in range(2))
    tuned.bias[...], tuned.mean[...] = jnp.full(2, 2.0), jnp.full(2, -1.0)
    networks.draw_back(tuned, start, samples)
    found = [tuned.bias[...], tuned.mean[...], tuned.scale[...], start.bias[...]]
    np.testing.assert_allclose(np.mean(found, 1), [2 * kept, -kept, 1, 0], rtol=1e-6)


def test_a_folder_of_format_version_1_opens():
    shutil.copytree(SAMPLE, "old")
    encoded = tc.load_encoders("old").encode(np.split(DATA.test_features, 2, axis=1))
    np.testing.assert_allclose(encoded, np.load("old/encoded.npy"), atol=1e-4)


def broken_channel(key, link):
    return jnp.log(-abs(tc.channels.rayleigh(key, link)))


def greedy(key, stats, link, channel):
    return 1e3 * jnp.eye(4)


@pytest.mark.parametrize(
    ("options", "sentence"),
    [
        ({"channel": broken_channel}, "not finite, as the channel model gave NaN"),
        ({"method": greedy}, "over the power budget"),
        ({"method": "lmmse-nac"}, "plain precoder"),
        ({"method": "nothing"}, "Unknown method"),
        ({"dims": 3}, "must be even"),
        ({"dims": (2, 2, 2)}, "each of the 2 devices"),
        ({"power_dbm": (0, np.nan)}, "must be finite"),
        ({"validation": 0}, "every choice rests"),
        ({"jitter": None}, "not None"),
        ({"steps": 0}, "steps must be"),
        ({"learning_rate": -1.0}, "`learning_rate` must be"),
        ({"link": tc.Link()}, "2 devices, but tx lists 3"),
        ({"recipe": tc.learning.Recipe()}, "need views"),
        ({"data": IMAGES, "recipe": tc.learning.Recipe(joint_norm=True)}, "works alone"),
    ],
)
def test_what_cannot_be_trained_is_refused_with_its_cause(options, sentence):
    with pytest.raises(tc.InputError, match=sentence):
        tc.adapt(**{"data": DATA, "link": LINK} | QUICK | options)
