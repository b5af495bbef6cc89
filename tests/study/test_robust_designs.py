"""Robust precoding: the trial that decides on it in a sweep, and `design` with impairments."""

import dataclasses
import functools

import impaired
import jax.numpy as jnp
import numpy as np
import pytest
from impaired import standard_errors
from sweep_cases import DATA, LINK, diagonal, draws_of, fading, small_sweep

import taskcomm_jax as tc
from taskcomm_jax.errors import InputError
from taskcomm_jax.simulation.robust_trial import TRIAL_DRAWS, TRIAL_STOP, robust_leads, trial_blocks

slow = pytest.mark.slow
STATS = tc.fit_stats(DATA.train_features, DATA.train_labels, DATA.dims)


def two_faced(key, stats, link, channel, amplitude=1.0):
    """At half its amplitude on the channel of `swept`, and at this one on a weaker channel."""
    is_robust = abs(channel[0, 0]) < 0.49
    return jnp.where(is_robust, amplitude, 0.5) * diagonal(key, stats, link, channel)


def swept(**options):
    stack = {"channel": np.tile(np.eye(4, dtype=complex) / 2, (48, 1, 1)), "groups": np.arange(48)}
    return small_sweep(
        two_faced, bad_views=0.1, vary={"amplitude": [0.25, 1.0]}, **stack, **options
    )


@slow
def test_the_robust_design_is_used_at_just_those_points_where_it_is_better():
    plain, robust = swept(), swept(robust_precoding=True)
    np.testing.assert_array_equal(draws_of(robust)[0], draws_of(plain)[0])
    powers = draws_of(robust, "radiated_power") / draws_of(plain, "radiated_power")
    np.testing.assert_allclose(powers.T, [[1, 4]] * 48, rtol=1e-5)
    assert robust.table().robust_design.tolist() == [0, 1] and "robust_design" not in plain.table()


@slow
def test_with_impairments_the_allowance_for_an_estimate_must_win_the_trial_too():
    def timid(key, stats, link, channel):
        """The weaker the channel that it is given, the less it sends."""
        return jnp.minimum(abs(channel).mean(), 1) * diagonal(key, stats, link, channel)

    options = {"csi_error": 0.5, "power_dbm": 5, "vary": {"robust_precoding": [False, True]}}
    plain, robust = draws_of(small_sweep(timid, **options), "radiated_power")
    assert (robust < plain).all()
    plain, robust = draws_of(small_sweep(timid, feedback_bits=8, **options))
    np.testing.assert_array_equal(robust, plain)


@slow
def test_a_precoder_that_needs_the_links_own_antennas_keeps_the_plain_design():
    def learned(key, stats, link, channel):
        return jnp.tanh(abs(np.ones(2) @ channel).sum()) * diagonal(key, stats, link, channel)

    options = {"rx": 2, "phase_offset_deg": 90, "vary": {"robust_precoding": [False, True]}}
    with pytest.warns(UserWarning, match="'learned' fails on a channel of 4 rows"):
        plain, robust = draws_of(small_sweep(learned, **options))
    np.testing.assert_array_equal(robust, plain)


@slow
def test_the_test_set_has_no_say_in_the_trial():
    # With these labels, the better link has the lower accuracy.
    mislabelled = dataclasses.replace(DATA, test_labels=(DATA.test_labels + 1) % 3)
    table = swept(robust_precoding=True, data=mislabelled).table()
    assert table.accuracy[1] < table.accuracy[0]
    assert table.radiated_power[1] == pytest.approx(4 * table.radiated_power[0])


@slow
def test_a_resumed_sweep_comes_to_the_same_choice(tmp_path):
    with pytest.warns(UserWarning, match="only the first are used"):
        swept(robust_precoding=True, draws=5, out=tmp_path)
    assert (
        swept(robust_precoding=True, out=tmp_path)
        .table()
        .equals(swept(robust_precoding=True).table())
    )


@pytest.mark.parametrize("size", [1, 48, 500])
def test_the_trial_has_the_same_draws_in_blocks_of_any_size_and_none_of_a_sweeps(size):
    indices = np.concatenate(list(trial_blocks(size)))
    np.testing.assert_array_equal(indices[:TRIAL_DRAWS], next(trial_blocks(TRIAL_DRAWS)))
    assert len(indices) % size == 0 and (indices[TRIAL_DRAWS:] == TRIAL_STOP).all()
    assert len(set(indices[indices < TRIAL_STOP])) == TRIAL_DRAWS and indices.min() > 2**31


def test_a_tie_or_a_lead_that_is_lost_in_the_noise_goes_to_the_plain_design():
    plain, noise = np.full(100, 0.8), np.resize([0.1, -0.1], 100)
    assert not robust_leads(plain, plain) and not robust_leads(plain + noise + 0.002, plain)
    assert robust_leads(plain + noise + 0.02, plain) and not robust_leads(plain - 0.1, plain)


@slow
def test_a_solver_gains_by_steering_round_an_interferer():
    options = {"interference_db": 20, "robust_receiver": True, "rx": 2, "draws": 4096}
    results = small_sweep("mcr2", vary={"robust_precoding": [False, True]}, **options)
    plain, robust = draws_of(results, "accuracy")
    assert robust.mean() > plain.mean() and standard_errors(robust - plain) > 4


def designed(link, channels=None, **options):
    channels = fading(8) if channels is None else channels
    return tc.design(DATA, link, channels, "lmmse", progress=False, **options).precoder


@slow
def test_design_rounds_its_precoders_and_heeds_other_impairments_only_if_it_is_robust():
    ideal, link = designed(LINK), LINK.replace(bad_views=0.5, feedback_bits=2)
    np.testing.assert_array_equal(designed(LINK, robust_precoding=True), ideal)
    faulty = LINK.replace(clip_db=0, phase_offset_deg=90, dropout=0.5, interference_db=3)
    np.testing.assert_array_equal(designed(faulty), ideal)
    expected = [impaired.fed_back(one, DATA.train_features, STATS, link) for one in ideal]
    np.testing.assert_allclose(designed(link), expected, atol=1e-6)


@slow
def test_design_takes_the_robust_design_only_if_it_wins_its_trial():
    stack, link = np.eye(4, dtype=complex)[None] / 2, LINK.replace(bad_views=0.1)

    def amplitude(robust_amplitude):
        method = functools.partial(two_faced, amplitude=robust_amplitude)
        found = tc.design(DATA, link, stack, method, robust_precoding=True, progress=False)
        return (tc.transmit_power(found.precoder[0], STATS, link) / link.budgets)[0] ** 0.5

    with pytest.warns(UserWarning, match="these are the plain precoders"):
        plain = amplitude(0.25)
    assert amplitude(1.0) == pytest.approx(2 * plain)


def test_a_robust_design_refuses_an_interferer_whose_channel_it_is_not_given():
    with pytest.raises(InputError, match="leave out `interference_db`"):
        designed(LINK.replace(interference_db=3), robust_precoding=True)
