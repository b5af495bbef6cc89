"""`train_scheme` and `load_scheme`, with a user's own networks and with those of `jscc`."""

import dataclasses
import json
import shutil
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import plain
import pytest
from flax import nnx
from scheme_cases import FEW_STEPS, KEY, stats_of
from sweep_cases import DATA, LINK, draws_of, fading, small_sweep

import taskcomm_jax as tc
from taskcomm_jax.learning import snapshots
from taskcomm_jax.schemes.machinery import neural_training
from taskcomm_jax.simulation.training_draws import TrainingDraws

slow = pytest.mark.slow
QUICK = {"steps": FEW_STEPS, "power_dbm": (-10, 5), "learning_rate": 0.05, "progress": False}
SAMPLE = Path(__file__).parents[1] / "samples" / "scheme-v1"
GLOBALS = {"sharpness": 1.0}


class Sender(nnx.Module):
    """Two complex symbols, as a row of real numbers."""

    def __init__(self, rngs):
        self.linear = nnx.Linear(4, 4, rngs=rngs)

    def __call__(self, features, channel):
        return self.linear(features)


class Listener(nnx.Module):
    """A matched filter, and a linear classifier."""

    def __init__(self, rngs, classes=3):
        self.linear = nnx.Linear(8, classes, rngs=rngs)

    def matched(self, received, channel):
        symbols = received[:, 0] @ channel[0].conj() / (1 + jnp.sum(abs(channel) ** 2) / 4)
        return jnp.hstack([symbols.real, symbols.imag])

    def __call__(self, received, channel):
        return GLOBALS["sharpness"] * self.linear(self.matched(received, channel))


def own_networks(seed=0):
    rngs = nnx.Rngs(seed)
    return [Sender(rngs), Sender(rngs)], Listener(rngs)


def weights_of(*networks):
    return np.hstack([np.ravel(x) for x in jax.tree.leaves(nnx.state(networks, nnx.Param))])


def weights_in(scheme):
    return weights_of(scheme.transmitters, scheme.receiver)


def accuracies(scheme):
    return draws_of(small_sweep({"mine": scheme}), "accuracy")


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    """The networks that were given, what came of them, and its folder, which held other files."""
    out, networks = tmp_path_factory.mktemp("scheme"), own_networks()
    (out / "notes.txt").write_text("mine")
    (out / "unfinished").mkdir()
    (out / "unfinished" / "draft.txt").write_text("mine too")
    return networks, tc.train_scheme(DATA, LINK, *networks, out=out, **QUICK), out


@slow
def test_a_users_networks_learn_and_the_originals_stay_as_they_were(saved):
    networks, scheme, _ = saved
    assert isinstance(scheme, tc.TrainedScheme) and scheme.power_dbm == (-10, 5)
    np.testing.assert_array_equal(weights_of(*networks), weights_of(*own_networks()))
    assert (weights_in(scheme) != weights_of(*networks)).all()
    table = small_sweep({"mine": scheme, "none": "none"}).table().set_index("method")
    assert table.accuracy_low["mine"] > table.accuracy_high["none"]
    assert table.radiated_power["mine"] == pytest.approx(1, abs=1e-4)
    assert table.tuning["mine"] == "trained for -10 to 5 dBm"
    assert scheme.history[-1]["validation_accuracy"] > 0.7


@slow
def test_a_checkpoint_gives_the_same_sweep_and_other_files_are_kept(saved):
    _, scheme, out = saved
    loaded = tc.load_scheme(out, *own_networks(seed=1))
    np.testing.assert_array_equal(accuracies(loaded), accuracies(scheme))
    assert (loaded.history, loaded.power_dbm) == (scheme.history, scheme.power_dbm)
    assert loaded.settings == json.loads(json.dumps(scheme.settings))
    assert (out / "notes.txt").read_text() == "mine"
    assert [path.name for path in (out / "unfinished").iterdir()] == ["draft.txt"]

    loaded.receiver.linear.kernel[...] = jnp.zeros((8, 3))  # It is a copy.
    np.testing.assert_array_equal(accuracies(loaded), accuracies(scheme))


@pytest.mark.parametrize("name", ["scheme.json", "weights"])
def test_a_users_own_file_of_an_outputs_name_is_not_overwritten(name, tmp_path):
    (tmp_path / name).write_text('{"mine": 1}')
    with pytest.raises(tc.InputError, match=name):
        tc.train_scheme(DATA, LINK, *own_networks(), out=tmp_path, **QUICK)
    assert (tmp_path / name).read_text() == '{"mine": 1}'


class Squashing(Sender):
    def __call__(self, features, channel):
        return jnp.tanh(self.linear(features))


@slow
def test_other_networks_than_those_that_were_saved_are_refused(saved, monkeypatch):
    out, (senders, listener), rngs = saved[2], own_networks(), nnx.Rngs(0)
    for networks, sentence in [
        ((), "networks of your own, whose code is not stored"),
        ((senders,), "Give both transmitters and a receiver"),
        ((senders, Listener(rngs, classes=4)), r"receiver.linear.bias is \[4\] in it, and \[3\]"),
        ((senders[0], listener), "transmitters.1.linear.bias is missing"),
        (([senders[0], Squashing(rngs)], listener), "compute something else"),
    ]:
        with pytest.raises(tc.InputError, match=sentence):
            tc.load_scheme(out, *networks)
    monkeypatch.setitem(GLOBALS, "sharpness", 2.0)
    with pytest.raises(tc.InputError, match="compute something else"):
        tc.load_scheme(out, senders, listener)


@slow
def test_a_sweep_of_other_sizes_says_what_the_networks_were_made_for(saved):
    with pytest.raises(tc.InputError, match=r"sizes \(4, 4\), not \(2, 6\)"):
        small_sweep({"mine": saved[1]}, data=dataclasses.replace(DATA, dims=(2, 6)))
    with pytest.raises(tc.InputError, match=r"\(samples, slots, streams\) = \(64, 2, 2\)"):
        small_sweep({"mine": saved[1]}, slots=2)


@slow
def test_a_damaged_record_or_checkpoint_is_refused(saved, tmp_path):
    out = shutil.copytree(saved[2], tmp_path / "copy")
    path = out / "scheme.json"
    text = path.read_text()
    record = json.loads(text)
    texts = ["", "[]", text[: len(text) // 2]]
    for name in sorted(record.keys() - {"versions", "format_version"}):
        texts.append(json.dumps({key: value for key, value in record.items() if key != name}))
        texts += [json.dumps(record | {name: value}) for value in (None, "text", -1, [[1]])]
    scalings = record["scalings"]
    for change in (
        {"sizes": record["sizes"] | {"tx": [2]}},
        {"settings": record["settings"] | {"streams": "3"}},
        {"scalings": [scalings[0], [scalings[1][0]]]},
        {"scalings": [scalings[0], [scalings[1][0], [None] * 4]]},
        {"classes": 10**12},
    ):
        texts.append(json.dumps(record | change))
    for damaged in texts:
        path.write_text(damaged)
        with pytest.raises(tc.InputError):
            tc.load_scheme(out, *own_networks())

    path.write_text(text)
    files = [one for one in (out / "weights").rglob("d/*") if one.is_file()]
    max(files, key=lambda one: one.stat().st_size).write_bytes(b"0")
    with pytest.raises(tc.InputError, match="damaged or incomplete"):
        tc.load_scheme(out, *own_networks())
    with pytest.raises(tc.InputError, match="holds no scheme"):
        tc.load_scheme(tmp_path)


@slow
def test_the_next_training_sees_a_global_that_has_changed(saved, monkeypatch):
    networks, scheme, _ = saved
    monkeypatch.setitem(GLOBALS, "sharpness", -1.0)
    flipped = tc.train_scheme(DATA, LINK, *networks, **QUICK)
    assert not np.allclose(weights_in(flipped), weights_in(scheme))
    # A stale program, for the steps or for the validation, would pick the least likely class.
    assert flipped.history[-1]["validation_accuracy"] > 0.7 and accuracies(flipped).mean() > 0.8


@slow
def test_an_interrupted_training_resumes_and_ends_as_an_unbroken_one(tmp_path, monkeypatch):
    firsts, stop = [], [3]

    def channels(self, first, *more, real=TrainingDraws.channels):
        firsts.append(first)
        if [len(firsts)] == stop:
            raise KeyboardInterrupt
        return real(self, first, *more)

    monkeypatch.setattr(neural_training, "_STEPS_AN_EPOCH", FEW_STEPS // 3)
    monkeypatch.setattr(snapshots, "SNAPSHOT_INTERVAL_S", 0)
    monkeypatch.setattr(TrainingDraws, "channels", channels)
    with pytest.raises(KeyboardInterrupt):
        tc.train_scheme(DATA, LINK, out=tmp_path, **QUICK)
    with pytest.raises(tc.InputError, match="holds no scheme"):
        tc.load_scheme(tmp_path)
    resumed = tc.train_scheme(DATA, LINK, out=tmp_path, **QUICK)
    assert firsts.count(firsts[1]) == 1  # The first epoch is not repeated.
    assert {path.name for path in tmp_path.iterdir()} == {"scheme.json", "weights"}

    unbroken = tc.train_scheme(DATA, LINK, **QUICK)
    assert resumed.history == unbroken.history and len(resumed.history) == 3
    for scheme in (resumed, tc.load_scheme(tmp_path)):
        np.testing.assert_array_equal(weights_in(scheme), weights_in(unbroken))


@slow
def test_a_folder_of_format_version_1_opens_and_gives_its_numbers():
    row = small_sweep({"old": tc.load_scheme(SAMPLE)}, draws=16, metrics="log_loss").table().iloc[0]
    np.testing.assert_allclose([row.accuracy, row.log_loss], [0.9688, 0.0918], atol=2e-3)


class Regularised(nnx.Module):
    """It drives its antennas, and returns complex symbols."""

    def __init__(self, rngs):
        self.linear, self.norm = nnx.Linear(4, 4, rngs=rngs), nnx.BatchNorm(4, rngs=rngs)
        self.dropout = nnx.Dropout(0.2, rngs=rngs)

    def __call__(self, features, channel):
        assert channel.shape == (1, 4, 2) and channel.dtype == np.complex64
        values = self.dropout(self.norm(self.linear(features) + 5))
        return (values[:, :2] + 1j * values[:, 2:])[:, None]


@pytest.fixture(scope="module")
def shared(tmp_path_factory):
    out, sender = tmp_path_factory.mktemp("shared"), Regularised(nnx.Rngs(0))
    listener = Listener(nnx.Rngs(1))
    return (
        sender,
        tc.train_scheme(DATA, LINK, sender, listener, streams=None, out=out, **QUICK),
        out,
    )


@slow
def test_one_transmitter_that_drives_the_antennas_of_all_devices_stays_shared(shared):
    sender, scheme, out = shared
    loaded = tc.load_scheme(out, sender, Listener(nnx.Rngs(2)))
    for one in (scheme, loaded):
        assert one.transmitters[0] is one.transmitters[1] is not sender
    np.testing.assert_array_equal(weights_in(loaded), weights_in(scheme))
    assert accuracies(scheme).mean() > 0.8


@slow
def test_batch_statistics_are_learned_and_neither_they_nor_dropout_act_in_a_sweep(shared):
    sender, scheme, _ = shared
    assert not sender.dropout.deterministic and not sender.norm.mean[...].any()
    assert jnp.issubdtype(sender.dropout.rngs.key.dtype, jax.dtypes.prng_key)
    linear, norm = scheme.transmitters[0].linear, scheme.transmitters[0].norm
    np.testing.assert_allclose(norm.mean[...], linear.bias[...] + 5, atol=0.3)

    @jax.jit
    def radiated(stats, channel, features):
        return scheme.encode(KEY, scheme.design(KEY, stats, LINK, channel), 0, features)[:, 0]

    # These are all of one class, so that their own statistics would be quite different.
    train, features = DATA.train_features[:, :4], DATA.test_features[::4, :4]
    values = (features - train.mean(0)) / train.std(0) @ linear.kernel[...] + linear.bias[...] + 5
    values = plain.wide(values) - np.asarray(norm.mean[...])
    values = values * (norm.scale[...] / np.sqrt(norm.var[...] + 1e-5)) + np.asarray(norm.bias[...])
    expected = plain.wide(values[:, :2] + 1j * values[:, 2:])
    expected *= (plain.watts(LINK.power_dbm) / (abs(expected) ** 2).sum(1).mean()) ** 0.5
    np.testing.assert_allclose(radiated(stats_of(), fading(1)[0], features), expected, atol=1e-5)


class Returning(nnx.Module):
    def __init__(self, function):
        self.function = function

    def __call__(self, values, channel):
        return self.function(values)


@pytest.mark.parametrize(
    ("options", "sentence"),
    [
        ({"data": DATA.train_features}, "data must be Features"),
        ({"link": tc.Link()}, "2 devices, but tx lists 3"),
        ({"receiver": None}, "Give both transmitters and a receiver"),
        ({"transmitters": None}, "Give both transmitters and a receiver"),
        ({"transmitters": Sender}, "instances of flax.nnx.Module"),
        ({"transmitters": [Returning(abs)] * 3}, "3 transmitters for 2 devices"),
        ({"transmitters": Returning(lambda z: z[:, :3])}, "device 0 must return its symbols"),
        ({"transmitters": Returning(lambda z: z > 0)}, "device 0 must return its symbols"),
        ({"transmitters": Returning(lambda z: (z, z))}, "device 0 must return its symbols"),
        ({"transmitters": Returning(lambda z: z @ jnp.eye(5))}, "device 0 cannot take"),
        ({"receiver": Returning(lambda y: y[:, 0, :3])}, "must return real logits"),
        ({"receiver": Returning(lambda y: abs(y[:, 0]))}, r"\(samples, classes\) = \(\d+, 3\)"),
        ({"streams": 0}, "`streams` must be"),
        ({"streams": "auto"}, "`streams` must be"),
        ({"streams": 1}, r"\(samples, slots, streams\) = \(\d+, 1, 1\)"),
        ({"steps": 0}, "steps must be"),
        ({"power_dbm": (0, np.nan)}, "must be finite"),
        ({"learning_rate": -1.0}, "`learning_rate` must be"),
    ],
)
def test_what_cannot_be_trained_is_refused_before_a_folder_is_made(options, sentence, tmp_path):
    transmitters, receiver = own_networks()
    given = {"data": DATA, "link": LINK, "transmitters": transmitters, "receiver": receiver}
    with pytest.raises(tc.InputError, match=sentence):
        tc.train_scheme(**given | QUICK | options, out=tmp_path / "out")
    assert not (tmp_path / "out").exists()


@slow
def test_free_running_oscillators_get_eigenmodes_and_a_checkpoint_remembers_that(tmp_path):
    link = LINK.replace(phase_offset_deg=180)
    scheme = tc.train_scheme(DATA, link, *own_networks(), out=tmp_path, **QUICK)
    channel = tc.channels.rayleigh(KEY, LINK)
    strengths = np.linalg.svd(channel[:, : LINK.tx[0]], compute_uv=False)
    for one in (scheme, tc.load_scheme(tmp_path, *own_networks())):
        beams = one.design(KEY, stats_of(DATA), LINK, channel).beams[0, 0]
        gains = np.linalg.norm(channel[:, : LINK.tx[0]] @ beams, axis=0)
        np.testing.assert_allclose(gains, strengths, rtol=1e-4)
