"""Offsets and units never reach the air: they change no result, or float32 is known not to do."""

import functools

import jax
import numpy as np
import plain
import pytest
from sklearn.datasets import load_breast_cancer, load_wine
from sklearn.preprocessing import StandardScaler
from systems import draws, mixture, small

import taskcomm_jax as tc
from taskcomm_jax.data.precision import fits_float32
from taskcomm_jax.precoders import METHODS, Status

DIMS = (4, 2)
FEATURES, LABELS = mixture(DIMS, 3)
# More antennas than symbols, so that the receivers drop the directions that hold only noise.
LINK = small(rx=4, power_dbm=(-6.0, -4.0))[1]
GROUPS = {
    "all": [0, 0, 0, 0, 0, 0],
    "device": [0, 0, 0, 0, 1, 1],
    "symbol": [0, 1, 0, 1, 2, 2],
    "column": [0, 1, 2, 3, 4, 5],
}
# The finest group of columns whose unit a method's definition does not see.
FINEST = dict.fromkeys(["mcr2", "mcr2-bca", "min-error-linear", "discriminant-gain"], "symbol")
FINEST |= dict.fromkeys(["iwf", "none", "random"], "device") | {
    "lmmse": "all",
    "min-error": "column",
    "pairwise-map": "symbol",
}


@functools.cache
def solver(name):
    # On its way to an optimum an ascent magnifies rounding, so these go all the way.
    options = {"rtol": 1e-6} if name in ("mcr2", "min-error", "min-error-linear") else {}
    return jax.jit(lambda *system: METHODS[name](*system, **options))


@jax.jit
def outcome(features, labels, precoder, stats, link, channel):
    system = precoder, stats, link, channel
    received = tc.transmit(jax.random.key(0), features, *system)
    return {
        "decisions": tc.receivers.map_classifier(received, *system),
        "likelihoods": tc.receivers.log_likelihoods(received, *system),
        "estimates": tc.receivers.lmmse_detector(received, *system),
        "error_free": tc.receivers.error_free_accuracy(features, labels, stats),
        "rate": tc.delta_r(*system),
        "power": tc.transmit_power(*system[:3]) / link.budgets,
    }


@functools.cache
def key_and_channel():
    keys, channels = draws(LINK, 1)
    return keys[0], np.asarray(channels[0])


def disguises(group, count, column_decades=0.5):
    """Seeded units of 1e-6 to 1e6 for each group, and offsets of up to 300 for each column."""
    rng = np.random.default_rng(0)
    for _ in range(count):
        decades = rng.choice([-6, -3, 3, 6], 6)[GROUPS["symbol" if group == "column" else group]]
        if group == "column":
            decades = decades + column_decades * rng.permutation([0, 0, 0, 1, 1, 1])
        yield 10.0**decades, rng.uniform(-300, 300, 6)


def run(name, units=1.0, offsets=0.0):
    features, (key, channel) = (FEATURES + offsets) * units, key_and_channel()
    stats = tc.fit_stats(features, LABELS, DIMS)
    precoder = solver(name)(key, stats, LINK, channel).precoder
    found = jax.device_get(outcome(features, LABELS, precoder, stats, LINK, channel))
    return found | {"estimates": found["estimates"] / units - offsets}


def assert_alike(found, expected):
    assert np.mean(found["decisions"] == expected["decisions"]) > 0.99
    for name in set(found) - {"decisions"}:
        error = np.mean(abs(found[name] - expected[name]))
        assert error < 5e-3 * np.mean(abs(expected[name])), name


@pytest.mark.slow
@pytest.mark.parametrize("name", METHODS)
def test_no_offset_or_unit_changes_a_result_in_float32(name):
    expected = run(name)
    assert np.mean(expected["decisions"] == LABELS) > 0.6
    for units, offsets in disguises(FINEST[name], 8):
        assert fits_float32((FEATURES + offsets) * units, DIMS)
        assert_alike(run(name, units, offsets), expected)


@pytest.mark.slow
def test_float64_takes_a_million_between_the_parts_of_a_symbol(x64):
    expected = run("min-error")
    for units, offsets in disguises("column", 8, column_decades=6):
        assert not fits_float32((FEATURES + offsets) * units, DIMS)
        assert_alike(run("min-error", units, 1e6 * offsets), expected)


def test_water_filling_sends_a_weak_symbol_as_strongly_as_any():
    key, channel = key_and_channel()
    link, sent = LINK.replace(power_dbm=(20.0, 20.0)), []
    for units in (1.0, np.array([1, 1e-6, 1, 1e-6, 1, 1])):
        stats = tc.fit_stats(FEATURES * units, LABELS, DIMS)
        own = np.asarray(solver("iwf")(key, stats, link, channel).precoder)[:2, :2]
        sent.append(own @ np.asarray(stats.covariance)[:2, :2] @ own.conj().T)
    np.testing.assert_allclose(*sent, atol=1e-4)


@pytest.mark.parametrize(("load", "size"), [(load_wine, 12), (load_breast_cancer, 30)])
def test_raw_measurements_classify_as_standardised_ones_do(load, size):
    raw, labels = load(return_X_y=True)
    raw, accuracies = raw[:, -size:], []
    for features in (raw, StandardScaler().fit_transform(raw)):
        with jax.enable_x64(not fits_float32(features, (size,))):
            stats = tc.fit_stats(features[::2], labels[::2], (size,))
            accuracies.append(
                float(tc.receivers.error_free_accuracy(features[1::2], labels[1::2], stats))
            )
    assert accuracies[0] == pytest.approx(accuracies[1], abs=1e-6)
    assert accuracies[0] > 0.92


@pytest.mark.parametrize("constant", [0.0, 0.1, 1e-30, 1e20])
def test_a_constant_column_fits_float32(constant):
    features = np.where(np.arange(6) == 2, constant, FEATURES)
    assert fits_float32(features, DIMS)
    assert (
        tc.receivers.error_free_accuracy(features, LABELS, tc.fit_stats(features, LABELS, DIMS))
        > 0.9
    )


@pytest.mark.parametrize(
    ("features", "cause"),
    [
        (FEATURES + np.eye(6)[3] * 1e6, "Column 3 reaches 1.0e"),
        (FEATURES * [1, 1, 1, 1, 1e-20, 1e-20], "Column 4 reaches"),
        (FEATURES * [1, 1, 1, 1e-4, 1, 1], "Columns 1 and 3 share a symbol"),
    ],
)
def test_what_float32_blurs_does_not_fit_and_fit_stats_says_so(features, cause):
    assert not fits_float32(features, DIMS)
    with pytest.warns(UserWarning, match=f"{cause}.*x64"):
        tc.fit_stats(features, LABELS, DIMS)


@pytest.mark.parametrize("name", METHODS)
def test_a_device_that_drowns_another_is_a_breakdown_in_float32(name):
    stats, (key, channel) = tc.fit_stats(FEATURES, LABELS, DIMS), key_and_channel()
    for above_db in (30, 55, 70, 90):
        louder = channel * np.float32(10 ** (above_db / 20)) ** (np.arange(5) < 2)
        for link, gains in [
            (LINK.replace(power_dbm=(above_db - 4.0, -4.0)), channel),
            (LINK, louder),
        ]:
            status = solver(name)(key, stats, link, gains).status
            assert (status == Status.BREAKDOWN) == (above_db > 50)


def test_the_rate_is_right_or_nan_when_only_the_classes_are_swamped():
    centres = np.array([FEATURES[label == LABELS].mean(0) for label in range(3)])[LABELS]
    tight = np.where(np.arange(6) < 4, FEATURES - centres, centres + FEATURES / 100)
    stats, (key, channel) = tc.fit_stats(tight, LABELS, DIMS), key_and_channel()
    precoder, rates = np.asarray(solver("none")(key, stats, LINK, channel).precoder), []
    for above_db in range(40, 100, 5):
        louder = precoder * (10 ** (np.array([above_db, above_db, 40]) / 20)).astype(np.float32)
        system = louder, stats, LINK.replace(rx=3), channel[:3]
        rates.append([outcome(tight, LABELS, *system)["rate"], plain.delta_r(*system)])
    found, right = np.array(rates).T
    given = np.isfinite(found)
    assert given[0] and not given[-1]
    np.testing.assert_allclose(found[given], right[given], rtol=0.03, atol=0.1)


def test_receivers_and_the_rate_give_up_where_rounding_swamps_the_noise():
    stats, (key, channel) = tc.fit_stats(FEATURES, LABELS, DIMS), key_and_channel()
    precoder = np.asarray(solver("none")(key, stats, LINK, channel).precoder)
    for above_db in (40, 70, 90):
        louder = precoder * np.float32(10 ** (above_db / 20)) ** (np.arange(3) < 2)
        found = outcome(FEATURES, LABELS, louder, stats, LINK.replace(rx=3), channel[:3])
        gave_up = [found["decisions"] < 0]
        gave_up += [np.isnan(found[name]) for name in ("estimates", "rate")]
        gave_up += [np.isnan(found["likelihoods"]).any(1)]
        assert all((flags == (above_db > 50)).all() for flags in gave_up)
