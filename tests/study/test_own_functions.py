"""A sweep runs a user's function as it is now, on the features as they are stored."""

import dataclasses
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from flax import nnx
from sweep_cases import DATA, LINK, diagonal, draws_of, fading, small_sweep

import taskcomm_jax as tc
from taskcomm_jax.channels import rician


def test_new_weights_in_a_flax_layer_are_seen_and_compile_nothing(caplog):
    layer = nnx.Linear(1, 1, use_bias=False, rngs=nnx.Rngs(0))

    def learned(*system):
        return diagonal(*system) * layer(jnp.ones(1))[0]

    weak, full = 0.1 * jnp.ones((1, 1)), jnp.ones((1, 1))
    layer.kernel[...] = weak
    quiet, expected = small_sweep(learned), small_sweep()
    layer.kernel[...] = full
    with jax.log_compiles():
        loud = small_sweep(learned)
    assert "Compiling" not in caplog.text
    np.testing.assert_allclose(draws_of(loud), draws_of(expected), rtol=1e-5)
    assert quiet.table().radiated_power[0] == pytest.approx(loud.table().radiated_power[0] / 100)


def test_a_receiver_a_channel_model_and_design_see_a_changed_class_attribute():
    class Settings:
        label, gain = 0, 1.0

    @jax.jit
    def model(key, link):
        return Settings.gain * rician(key, link)

    method = tc.Method(
        lambda *system: Settings.gain * diagonal(*system),
        lambda received, *_: jnp.full(len(received), Settings.label),
    )
    found = []
    for Settings.label, Settings.gain in [(0, 1.0), (1, 0.5)]:
        row = small_sweep(method, channel=model).table().iloc[0]
        found.append((row, tc.design(DATA, LINK, fading(2), method, progress=False).precoder))
    (first, loud), (second, quiet) = found
    assert (first.accuracy, second.accuracy) == (0.25, 0.5)
    np.testing.assert_allclose(quiet, loud / 2)
    expected = small_sweep(power_dbm=-5 + 40 * np.log10(0.5)).table().delta_r[0]
    assert second.delta_r == pytest.approx(expected, rel=1e-4)


def test_a_fit_sees_what_its_jitted_helper_reads_now():
    settings = types.SimpleNamespace(label=0)
    train = jax.jit(lambda: jnp.int32(settings.label))

    def fit(*_):
        label = train()
        return lambda received, *_: jnp.full(len(received), label)

    for settings.label, accuracy in [(0, 0.25), (1, 0.5)]:
        assert small_sweep(tc.Method(diagonal, fit=fit)).table().accuracy[0] == accuracy


def test_a_wrapper_of_one_of_our_solvers_is_not_taken_for_it():
    @dataclasses.dataclass
    class Quiet:
        func: object

        def __call__(self, *system):
            found = self.func(*system)
            return found._replace(precoder=found.precoder / 10)

    quiet, expected = small_sweep(Quiet(tc.precoders.none)), small_sweep("none", power_dbm=-25)
    np.testing.assert_allclose(draws_of(quiet, "delta_r"), draws_of(expected, "delta_r"), rtol=1e-3)


def test_a_maximiser_sees_what_its_objective_reads_now(caplog):
    settings = types.SimpleNamespace(target=np.zeros((4, 4), np.complex64))
    solver = tc.precoders.maximise(lambda v, *_: -jnp.sum(abs(v - settings.target) ** 2))
    stats = tc.fit_stats(DATA.train_features, DATA.train_labels, DATA.dims)
    key, channel = jax.random.key(0), fading(1)[0]
    for size in (0.01, -0.005):
        settings.target[...] = size * np.eye(4)
        caplog.clear()
        with jax.log_compiles():
            direct = solver(key, stats, LINK, channel).precoder
            designed = tc.design(DATA, LINK, channel, solver, progress=False).precoder[0]
        np.testing.assert_allclose([direct, designed], [settings.target] * 2, atol=2e-4)
    assert "Compiling" not in caplog.text


def test_randomness_that_ignores_the_key_is_pointed_out():
    rng = np.random.default_rng(0)

    def unkeyed(key, link):
        return rng.normal(size=(4, 4)) / 4

    def half_keyed(key, link):
        return rician(key, link) * rng.lognormal()

    with pytest.warns(UserWarning, match="'unkeyed' ignores its key"):
        small_sweep(channel=unkeyed)
    with pytest.warns(UserWarning, match="'half_keyed' changes from one call to the next"):
        small_sweep(channel=half_keyed)


def changed(change):
    train, test = (change(z) for z in (DATA.train_features, DATA.test_features))
    return dataclasses.replace(DATA, train_features=train, test_features=test)


@pytest.mark.parametrize("unit", [1e3, 1e-20])
def test_a_designed_precoder_handed_back_scores_as_its_method(unit):
    data, channel = changed(lambda z: unit * z), fading(1)
    matrix = tc.design(data, LINK, channel, "none", progress=False).precoder[0]
    with pytest.warns(UserWarning, match="1 channels for 48 draws"):
        results = small_sweep(
            {"own": lambda *_: matrix, "ours": "none"}, data=data, channel=channel
        )
    np.testing.assert_allclose(*draws_of(results), rtol=1e-4)
    assert results.table().groups.tolist() == [48, 48]


@pytest.mark.parametrize(
    "change",
    [
        lambda z: z + 3,
        lambda z: z + 1e9,
        lambda z: z * np.repeat([100, 1], 4),
        lambda z: z * np.repeat([1e-15, 1e15], 4),
        lambda z: z * [1, 1e5, 1, 1e5, 1, 1, 1, 1],
    ],
)
def test_offsets_and_units_change_no_draw(change):
    results, expected = small_sweep(data=changed(change)), small_sweep()
    gaps = draws_of(results, "accuracy") - draws_of(expected, "accuracy")
    assert abs(gaps).mean() < 0.001
    assert results.error_free_accuracy == pytest.approx(expected.error_free_accuracy)


def test_features_that_need_float64_meet_the_same_channels_and_starts():
    results = [small_sweep("random", data=data) for data in (DATA, changed(lambda z: z + 1e9))]
    np.testing.assert_allclose(*(draws_of(one, "delta_r") for one in results), rtol=1e-4)


def test_a_failure_in_float32_advises_float64():
    def overflowing(*system):
        return diagonal(*system) * jnp.exp(100 * system[1].priors.sum()) / np.exp(50) / np.exp(50)

    with pytest.warns(UserWarning, match="48 of 48 draws failed.*enable_x64"):
        small_sweep(overflowing)
    with jax.enable_x64(True):
        assert not small_sweep(overflowing).table().failed[0]
