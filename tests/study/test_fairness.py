"""A method sends what it was given, and gets no power and no knowledge that it was not given."""

import dataclasses
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from sweep_cases import DATA, LINK, TWIN, diagonal, draws_of, fading, small_sweep

import taskcomm_jax as tc
from taskcomm_jax.errors import UnequalPowerWarning
from taskcomm_jax.schemes.named import as_method, fit_blind

RNG = np.random.default_rng(0)
NOISE = dataclasses.replace(
    DATA,
    train_features=RNG.normal(size=DATA.train_features.shape),
    test_features=RNG.normal(size=DATA.test_features.shape),
)


def scaled(key, stats, link, channel, *, first=1.0, second=1.0):
    """`diagonal`, with a factor on each device's amplitude."""
    return jnp.repeat(jnp.array([first, second]), 2)[:, None] * diagonal(key, stats, link, channel)


def test_design_and_a_fit_use_the_features_of_a_method():
    given = tc.Method("none", features=NOISE)
    ours, right = (
        tc.design(data, LINK, fading(2), method, progress=False).precoder
        for data, method in ((DATA, given), (NOISE, "none"))
    )
    np.testing.assert_array_equal(ours, right)
    fitted = small_sweep(tc.Method(fit=lambda *_: given))
    np.testing.assert_array_equal(draws_of(fitted), draws_of(small_sweep("none", data=NOISE)))
    assert fitted.table().accuracy[0] < 0.6 < small_sweep("none").table().accuracy[0]


def memorising(key, data, stats, link, model):
    """A precoder that sends only on a channel which its fit has never met."""
    met = jax.vmap(model, (0, None))(jax.random.split(key, 256), link)[:, 0, 0]

    def precoder(key, stats, link, channel):
        return (met != channel[0, 0]).all() * diagonal(key, stats, link, channel)

    return tc.Method(precoder)


def test_a_fit_never_meets_the_group_that_scores_it():
    """Each group has two copies of one channel, which lie far apart in the stack."""
    stack = {"channel": np.tile(fading(8), (2, 1, 1)), "groups": np.arange(16) % 8, "draws": 16}
    fitted, plain = (small_sweep(m, **stack) for m in (tc.Method(fit=memorising), diagonal))
    np.testing.assert_allclose(draws_of(fitted), draws_of(plain), rtol=1e-4)

    with pytest.warns(UserWarning) as heard:
        leaked = small_sweep(tc.Method(fit=memorising), **stack | {"groups": np.zeros(16, int)})
    assert any("very channels that score it" in str(warning.message) for warning in heard)
    assert not draws_of(leaked, "radiated_power").any()


def test_a_fit_with_no_use_for_channels_runs_once():
    calls = []
    method = tc.Method(fit=lambda *_: calls.append(1) or tc.Method(diagonal))
    small_sweep(method, channel=fading(16), draws=16)
    assert calls == [1]


def test_equal_power_says_when_it_turns_a_quiet_device_up():
    with pytest.warns(UserWarning, match="typically by 60 dB.*cap_power"):
        results = small_sweep(scaled, vary={"first": 1e-3}, equal_power=True)
    np.testing.assert_allclose(draws_of(results, "radiated_power"), 1, rtol=1e-4)


def test_cap_power_only_turns_down():
    data = dataclasses.replace(DATA, test_features=2 * DATA.test_features)
    alone = small_sweep(scaled, data=data, vary={"first": 0.1, "second": 0.0})
    capped = small_sweep(scaled, data=data, vary={"first": 0.1}, cap_power=True)
    usual = draws_of(alone, "radiated_power")
    np.testing.assert_allclose(draws_of(capped, "radiated_power"), usual + 0.5, rtol=1e-4)
    with pytest.raises(tc.InputError, match="choose one"):
        small_sweep(cap_power=True, equal_power=True)


def test_equal_power_does_not_hide_a_silent_device():
    methods = {"both": diagonal, "one": lambda *system: scaled(*system, second=0.0)}
    with pytest.warns(UnequalPowerWarning, match="'both' 1.00 of its budget and 'one' 0.50"):
        small_sweep(methods, equal_power=True)


@pytest.mark.parametrize("rule", ["equal_power", "cap_power"])
def test_a_stray_test_value_is_named_where_it_sets_the_power(rule):
    strayed = DATA.test_features.copy()
    strayed[5, 6] = -999
    with pytest.warns(UserWarning, match="sample 5 of 'blobs' has the value -999 in column 6"):
        small_sweep(data=dataclasses.replace(DATA, test_features=strayed), **{rule: True})


def test_names_stand_for_functions_in_a_method():
    heavy = tc.receivers.heavy_tailed_classifier
    assert tc.Method("mcr2", "heavy-tailed") == tc.Method(tc.precoders.mcr2, heavy)
    assert as_method(tc.Method("blind", features=NOISE)) == tc.Method(fit=fit_blind, features=NOISE)
    for attempt, cause in [
        (lambda: small_sweep(tc.Method("mcr3", heavy)), "Unknown method 'mcr3'"),
        (lambda: tc.Method("mcr2", "nearest"), "map or heavy-tailed"),
        (lambda: small_sweep(receiver="nearest"), "map or heavy-tailed"),
        (lambda: small_sweep(tc.Method("lmmse-nac", heavy)), "a fit of its own"),
        (lambda: tc.Method(3), "a name or a function"),
    ]:
        with pytest.raises(tc.InputError, match=cause):
            attempt()


@pytest.mark.slow
def test_the_receiver_axis_reaches_every_method_that_has_the_map_classifier():
    def own(*system):
        return tc.receivers.heavy_tailed_classifier(*system)

    data = dataclasses.replace(DATA, test_features=DATA.test_features + NOISE.test_features / 3)
    methods = {"plain": diagonal, "fitted": tc.Method(fit=lambda *_: tc.Method(diagonal))}
    options = {"data": data, "power_dbm": 20, "equal_power": True}
    results = small_sweep(methods | {"scheme": TWIN}, receiver=["map", "heavy-tailed"], **options)
    usual, heavy = (
        draws_of(small_sweep(method, **options), "accuracy")
        for method in (diagonal, tc.Method(diagonal, own))
    )
    assert (usual != heavy).any()
    for name in methods:
        for receiver, right in (("map", usual), ("heavy-tailed", heavy)):
            found = draws_of(results.select(method=name, receiver=receiver), "accuracy")
            np.testing.assert_array_equal(found, right)
    assert results.select(method="scheme").table().accuracy.nunique() == 1


def test_a_note_explains_a_scale_with_no_array_gain():
    with warnings.catch_warnings(record=True) as heard:
        warnings.simplefilter("always")
        small_sweep(rx=[2, 4], vary={"channel_scale": "unit-entries"})
        assert not heard
        small_sweep(rx=[2, 4])
    assert ["no array gain" in str(warning.message) for warning in heard] == [True]
