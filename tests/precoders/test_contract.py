"""What every precoder promises, under `jit(vmap(...))` over 4,096 channels."""

import functools
import inspect

import jax
import numpy as np
import plain
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from lowering import assert_fit_for_accelerators, loops
from systems import gaussian, mixture, small

import taskcomm_jax as tc
from taskcomm_jax.numerics.compile import jit
from taskcomm_jax.precoders import METHODS, Status

DRAWS = 4096
FEATURES, LABELS = mixture((4, 2), 3)
STATS, LINK = small()
KEYS = jax.random.split(jax.random.key(0), DRAWS)
# Both devices at an SNR of 60 dB, and each in turn at the most that float32 allows over the other.
HIGH_POWERS_DBM = (50.0, 50.0), (42.0, -10.0), (0.0, 46.0)
every_method = pytest.mark.parametrize("name", METHODS)


@functools.cache
def program(name):
    solver = METHODS[name]
    if "max_steps" in inspect.signature(solver).parameters:
        solver = functools.partial(solver, max_steps=8)
    return jit(jax.vmap(solver, (0, None, None, 0)))


def channels(seed):
    """Fading, but the first is silent, the second has a silent device and the third rank one."""
    drawn = gaussian(np.random.default_rng(seed), DRAWS, 3, 5).astype(np.complex64) / 3
    drawn[0], drawn[1, :, :2], drawn[2] = 0, 0, drawn[2, :, :1] * drawn[2, :1]
    return drawn


def float32_resolves(link, drawn):
    """The draws in which rounding the strongest device's signal hides no other device's.

    The promise is a ratio of 47 dB between the strongest device and the sum of the noise and the
    weakest, not counting devices 20 dB below the noise. Both figures have a little slack here,
    since a draw on the border may fall either way in float32.
    """
    energies = abs(plain.wide(drawn)) ** 2
    gains = np.stack([energies[:, :, own].sum((1, 2)) for own in plain.slices(link.tx)], axis=1)
    snrs = gains * plain.watts(link.power_dbm) / plain.watts(link.noise_dbm)
    weakest = np.where(snrs > 10 ** (-20.01 / 10), snrs, np.inf).min(1)
    return snrs.max(1) / (1 + weakest) < 10 ** (47 / 10)


def float32_resolves_randoms_rate(stats, link, drawn):
    """The draws in which the directions received from `random` lie within 47 dB of each other.

    By chance it may all but miss a direction. Its ΔR is then NaN, which fails the
    draw. Its precoder ignores the channel, so the one for a silent channel serves here.
    """
    precoders = plain.wide(program("random")(KEYS, stats, link, 0 * drawn).precoder)
    gains = plain.wide(drawn) @ precoders / np.sqrt(plain.watts(link.noise_dbm))
    snrs = np.linalg.eigvalsh(gains @ plain.wide(stats.covariance) @ plain.adjoint(gains))
    return snrs[:, -1] / (1 + snrs[:, 0].clip(0)) < 10 ** (47 / 10)


def assert_sound(name, features, stats, link, drawn):
    solution = jax.device_get(program(name)(KEYS, stats, link, drawn))
    assert (solution.status[solution.failed] == Status.BREAKDOWN).all()
    unexplained = solution.failed & float32_resolves(link, drawn)
    if name == "random":
        unexplained &= float32_resolves_randoms_rate(stats, link, drawn)
    assert np.flatnonzero(unexplained).tolist() == []
    assert np.isfinite(solution.objective[~solution.failed]).all()
    precoders = solution.precoder
    assert plain.budget_shares(features, precoders, stats, link).max() <= 1.001
    assert not precoders.reshape(DRAWS, 5, -1, 3)[:, :2, :, 2:].any()
    assert not precoders.reshape(DRAWS, 5, -1, 3)[:, 2:, :, :2].any()


@every_method
@settings(max_examples=6)
@given(
    seed=st.integers(0, 99),
    power_dbm=st.tuples(st.floats(-50, 50), st.floats(-50, 50)),
    feature_db=st.floats(-100, 100),
    channel_db=st.floats(-140, 40),
)
@example(seed=0, power_dbm=HIGH_POWERS_DBM[0], feature_db=0.0, channel_db=0.0)
@example(seed=0, power_dbm=HIGH_POWERS_DBM[1], feature_db=0.0, channel_db=0.0)
@example(seed=0, power_dbm=HIGH_POWERS_DBM[2], feature_db=0.0, channel_db=0.0)
def test_budgets_hold_at_any_power_and_scale(name, seed, power_dbm, feature_db, channel_db):
    features, labels = mixture((4, 2), 3, seed=seed)
    features *= 10 ** (feature_db / 20)
    stats = tc.fit_stats(features, labels, (4, 2))
    link = LINK.replace(power_dbm=power_dbm, noise_dbm=channel_db - 10)
    assert_sound(name, features, stats, link, channels(seed) * 10 ** (channel_db / 20))


def test_the_high_powers_leave_many_draws_that_must_be_solved():
    links = (LINK.replace(power_dbm=powers, noise_dbm=-10) for powers in HIGH_POWERS_DBM)
    level, *uneven = (float32_resolves(link, channels(0)).mean() for link in links)
    assert level == 1 and all(0.25 < share < 0.75 for share in uneven)


@every_method
@pytest.mark.parametrize("flaw", ["dead entry", "dead device", "copies", "one sample", "no sample"])
def test_degenerate_features_are_solved(name, flaw):
    features, labels = FEATURES.copy(), LABELS.copy()
    if flaw.startswith("dead"):
        features[:, [0, 2] if flaw == "dead entry" else [4, 5]] = 0.3
    elif flaw == "copies":
        features[:, [1, 3]] = features[:, [4, 5]] = features[:, [0, 2]]
    else:
        labels[np.flatnonzero(labels == 1)[flaw == "one sample" :]] = 0
    stats = tc.fit_stats(features, labels, (4, 2))
    for link in (LINK, LINK.replace(power_dbm=(40.0, 40.0))):
        assert_sound(name, features, stats, link, channels(0))


@every_method
def test_a_bad_channel_fails_by_status_and_alone(name):
    clean, spoilt = channels(0), channels(0)
    spoilt[5, 0, 0], spoilt[9, 2, 4] = np.nan, np.inf
    before, after = (program(name)(KEYS, STATS, LINK, drawn) for drawn in (clean, spoilt))
    failed = np.asarray(after.status == Status.BAD_INPUT)
    assert np.flatnonzero(failed).tolist() == [5, 9]
    assert not after.precoder[failed].any()
    assert np.isnan(after.objective[failed]).all()
    np.testing.assert_array_equal(after.precoder[~failed], before.precoder[~failed])


@every_method
def test_a_new_power_seed_or_channel_compiles_nothing(name):
    program(name)(KEYS, STATS, LINK, channels(0))
    keys = jax.random.split(jax.random.key(1), DRAWS)
    with jax.no_tracing():
        solution = program(name)(keys, STATS, LINK.replace(power_dbm=(3, 7)), channels(1))
    assert not solution.failed.any()


@pytest.mark.slow
@every_method
def test_it_lowers_for_accelerators(name, monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    # No other test has six antennas, so none meets a trace made for another platform.
    arguments = KEYS[:64], STATS, LINK.replace(rx=6), np.ones((64, 6, 5), np.complex64)
    traced = jax.jit(jax.vmap(METHODS[name], (0, None, None, 0))).trace(*arguments)
    for platform in ("cuda", "tpu"):
        assert_fit_for_accelerators(traced.lower(lowering_platforms=(platform,)).as_text())
    # A branch makes a GPU wait for the host, and a scatter may run an entry at a time.
    operations = loops(traced)
    assert operations or name in ("random", "none")
    assert not [x for x in operations if x.startswith(("cond", "scatter"))]
