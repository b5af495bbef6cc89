"""Pilots, ageing and robust precoding in a sweep, against closed forms."""

import functools
import json
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import j0
from sweep_cases import DATA, LINK, diagonal, small_sweep

import taskcomm_jax as tc
from taskcomm_jax.channels import rayleigh, tdl
from taskcomm_jax.channels.estimation import estimate_from_pilots, fit_prior
from taskcomm_jax.channels.profiles import profile_named
from taskcomm_jax.errors import InputError
from taskcomm_jax.precoders import maximise
from taskcomm_jax.schemes import blind
from taskcomm_jax.simulation.channel_source import ChannelCache, ChannelSource, Csi
from taskcomm_jax.simulation.setups import Named, Setup
from taskcomm_jax.simulation.tracing import Tracer
from taskcomm_jax.tables.entries import entries_of
from taskcomm_jax.tables.layout import lay_out

UNEQUAL = LINK.replace(power_dbm=(0.0, -6.0))
# Of one entry, once the server has matched four pilots.
NOISES = 10 ** (UNEQUAL.noise_dbm / 10) * 2 / (4 * 10 ** (UNEQUAL.power_dbm / 10))
GAIN = 1 / 8
MOTION = {"speed_mps": 10.0, "carrier_hz": 2e9}
KEPT = j0(2 * np.pi * 10.0 * 3e-3 * 2e9 / 299_792_458)
STACK = np.random.default_rng(0).normal(size=(512, 4, 4, 2)) @ [0.25, 0.25j]


def known(channel=rayleigh, link=UNEQUAL, **settings):
    """What a sweep's first draws know."""
    named = Named("", DATA), Named("", tc.Method(diagonal)), Named("", channel)
    setup, indices = Setup(*named, link, keywords=MOTION, **settings), np.arange(512, dtype="u4")
    source = ChannelSource(
        channel, setup.active_link, 0, Tracer(), setup.csi, setup.keywords_for("channel")
    )
    return jax.device_get(source.block(indices, jnp.complex64))


def by_device(errors):
    return (abs(errors) ** 2).reshape(-1, 2, 2).mean((0, 2))


def test_the_error_follows_from_each_devices_snr_and_is_orthogonal_to_the_estimate():
    channel, for_design, estimate, errors, nmse, *_ = known(pilots=4)
    expected = GAIN * NOISES / (GAIN + NOISES)
    np.testing.assert_allclose(by_device(channel - estimate), expected, rtol=0.05)
    np.testing.assert_allclose(errors[0], expected, rtol=0.02)
    assert nmse.mean() == pytest.approx(expected.mean() / GAIN, rel=0.04)
    assert abs(np.mean((channel - estimate) * estimate.conj())) < 0.02 * GAIN
    assert (for_design == estimate).all()


def test_across_subcarriers_it_is_the_lmmse_estimate_of_the_dense_formula():
    link, table = UNEQUAL.replace(slots=64), profile_named("C")
    turned = np.exp(-2j * np.pi * np.outer(np.arange(64) * 30e3, table.delays * 1e-6))
    covariance = GAIN * (turned * table.powers) @ turned.conj().T
    expected = [
        np.trace(covariance - covariance @ np.linalg.solve(covariance + n * np.eye(64), covariance))
        for n in NOISES
    ]
    found = known(functools.partial(tdl, profile="C", delay_spread_s=1e-6), link, pilots=4)
    for errors in (by_device(found.true - found.estimate), found.error_variance[0]):
        np.testing.assert_allclose(64 * errors, np.real(expected), rtol=0.03)


def test_independent_slots_get_no_false_correlation_from_few_samples():
    link, rng = UNEQUAL.replace(slots=1024), np.random.default_rng(0)
    first, second = rng.normal(size=(2, 8, 1024, 4, 4, 2)) @ [0.25, 0.25j]
    estimating = functools.partial(estimate_from_pilots, jax.random.key(0), link, pilots=4)
    arguments = first[0], fit_prior(link, first, [second])
    estimate, errors = jax.jit(estimating)(*arguments)
    for found in (by_device(first[0] - estimate), errors):
        np.testing.assert_allclose(found, GAIN * NOISES / (GAIN + NOISES), rtol=0.05)
    assert "1024,1024" not in str(jax.make_jaxpr(estimating)(*arguments))


def test_the_precoder_sees_the_past_and_the_receiver_the_present():
    channel, for_design, estimate, errors, nmse, *_ = known(age_s=3e-3)
    assert np.mean(for_design * channel.conj()) / GAIN == pytest.approx(KEPT, abs=0.03)
    assert (estimate == channel).all() and not errors.any() and not nmse.any()
    assert (channel == known().true).all()


@pytest.mark.parametrize("error", [{"pilots": 4}, {"csi_error": 0.3}])
def test_a_robust_precoder_meets_the_snr_that_is_left_when_the_error_is_noise(error):
    plain, robust = (known(age_s=3e-3, robust_precoding=r, **error) for r in (False, True))
    assert (plain.estimate == known(**error).estimate).all()
    leak = by_device(plain.true - plain.estimate) @ np.asarray(UNEQUAL.budgets)
    # With csi_error the leak follows each draw's gain, so its mean gives this only roughly.
    left = by_device(plain.for_design) / (1 + leak / UNEQUAL.noise)
    np.testing.assert_allclose(by_device(robust.for_design), left, rtol=0.03)


def test_the_table_has_the_nmse_and_a_stack_takes_pilots_at_each_draws_own_gain():
    gains = np.resize([1e-2, 1e2], len(STACK))
    stack = STACK * np.sqrt(gains)[:, None, None]
    results = small_sweep(link=UNEQUAL, channel=stack, pilots=[0, 4], draws=None)
    expected = np.mean(NOISES / (GAIN * gains[:, None] + NOISES))
    assert results.table().csi_nmse.tolist() == pytest.approx([0, expected], rel=0.02)
    assert small_sweep(csi_error=0.2).table().csi_nmse[0] == pytest.approx(0.2, rel=0.15)


def test_a_row_equals_that_point_alone_and_an_age_of_zero_has_no_speed():
    def beamed(key, stats, link, channel):
        return diagonal(key, stats, link, channel) * jnp.exp(-1j * jnp.angle(channel[0]))[:, None]

    table = small_sweep(beamed, pilots=[0, 8], age_s=[0, 5e-3], speed_mps=[0, 9]).table()
    assert table.speed_mps.fillna(-1).tolist() == [-1, 0, 9] * 2
    assert table.nmse[0] == table.nmse[1] != table.nmse[2]
    assert table.nmse[5] == small_sweep(beamed, pilots=8, age_s=5e-3, speed_mps=9).table().nmse[0]


@pytest.mark.filterwarnings("ignore:.*have no total interval")
def test_a_folder_from_before_pilots_grows_and_its_points_stand_at_none(tmp_path):
    with np.load(Path(__file__).parents[1] / "samples" / "results-v2" / "draws.npz") as saved:
        arrays, index = dict(saved), json.loads(saved["index"].tobytes())
    assert "csi_nmse" not in arrays and "pilots" not in index["runs"][0]
    index["runs"][1]["csi_error"] = 0.1
    arrays["index"] = np.frombuffer(json.dumps(index).encode(), np.uint8)
    np.savez(tmp_path / "draws.npz", **arrays)
    np.testing.assert_equal(tc.load_results(tmp_path).table().csi_nmse.tolist(), [0, np.nan])
    assert "pilots" not in tc.load_results(tmp_path).settings

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*other library versions")
        small_sweep("none", out=tmp_path, pilots=[0, 8], vary={"rician_factor": 0}, draws=8)
    grown = tc.load_results(tmp_path).select(csi_error=0)
    (panel,) = (
        lay_out(grown._records, "pilots").arranged(entries_of(grown._records, "nmse")).values()
    )
    assert [list(line) for line in panel.values()] == [[0, 8]] and len(grown.table()) == 2


def test_a_users_model_ages_by_its_keyword_and_keeps_a_carrier_of_its_own():
    def own(key, link, carrier_hz=1e9, moved_wavelengths=0.0):
        return rayleigh(key, link, moved_wavelengths=moved_wavelengths) * (1e9 / carrier_hz)

    assert (known(own, age_s=3e-3).for_design == known(age_s=3e-3).for_design / 2).all()
    assert small_sweep(channel=own, carrier_hz=[1e9, 2e9]).table().nmse.nunique() == 2


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"pilots": 3}, "4 transmit antennas need at least 4 orthogonal pilots"),
        ({"pilots": -4}, "at least 0"),
        ({"pilots": 4, "csi_error": 0.1}, "both set the estimate's error"),
        ({"age_s": 1e-3}, "give `speed_mps`"),
        ({"speed_mps": 3}, "needs `age_s`"),
        ({"age_s": 5, "speed_mps": 3}, "5 ms is 5e-3"),
        ({"age_s": 1e-3, "speed_mps": 3, "carrier_hz": 3.5}, "3.5 GHz is 3.5e9"),
        ({"age_s": 1e-3, "speed_mps": 3, "channel": STACK}, "'recorded' cannot age"),
        ({"age_s": 1e-3, "speed_mps": 3, "channel": lambda *a: rayleigh(*a)}, "moved_wavelengths"),
    ],
)
def test_what_cannot_be_known_is_refused(options, message):
    with pytest.raises(InputError, match=message):
        small_sweep(**options)


def test_robust_precoding_changes_nothing_on_a_known_channel_and_says_so_if_that_ages():
    assert small_sweep(robust_precoding=True).table().equals(small_sweep().table())
    with pytest.warns(UserWarning, match="changes nothing here.* not for ageing"):
        robust = small_sweep(robust_precoding=True, age_s=3e-3, speed_mps=10)
    assert robust.table().equals(small_sweep(age_s=3e-3, speed_mps=10).table())


def test_a_model_that_reads_the_power_has_a_prior_for_each():
    def controlled(key, link):
        return rayleigh(key, link) * jnp.sqrt(1e-3 / link.budgets[0])

    low, high = small_sweep(channel=controlled, pilots=4, power_dbm=[-10, 10]).table().csi_nmse
    assert low == pytest.approx(high, rel=1e-3)


def test_the_blind_precoder_is_fitted_once_ignores_the_draw_and_beats_a_fixed_one(monkeypatch):
    fits = []
    monkeypatch.setattr(blind, "maximise", lambda *a, **k: fits.append(a) or maximise(*a, **k))
    results = small_sweep({"blind": "blind", "fixed": diagonal}, age_s=5e-3, speed_mps=[0, 9])
    assert (results.difference("blind", "fixed").low > 0).all()
    assert results.select(method="blind").table().accuracy.nunique() == len(fits) == 1


def fading_with_power(key, link):
    return rayleigh(key, link) * jnp.sqrt(link.budgets[0])


@pytest.mark.parametrize(
    ("model", "link", "seed", "shared"),
    [
        (rayleigh, LINK.replace(power_dbm=(0.0, 0.0)), 0, True),
        (rayleigh, UNEQUAL, 1, False),
        (rayleigh, UNEQUAL.replace(rx=LINK.rx + 1), 0, False),
        (fading_with_power, UNEQUAL.replace(noise_dbm=0.0), 0, True),
        (fading_with_power, UNEQUAL.replace(power_dbm=(3.0, -6.0)), 0, False),
    ],
)
def test_points_share_their_draws_only_where_the_model_gives_the_same(model, link, seed, shared):
    tracer, cache, indices = Tracer(), ChannelCache(), np.arange(16, dtype="u4")
    first = ChannelSource(model, UNEQUAL, 0, tracer, cache=cache).true_channels(indices)
    source = ChannelSource(model, link, seed, tracer, cache=cache)
    assert (source.true_channels(indices) is first) == shared
    for some in (indices, indices + 16):
        alone = ChannelSource(model, link, seed, Tracer()).true_channels(some)
        np.testing.assert_array_equal(source.true_channels(some), alone)


def test_each_seed_fits_its_own_prior_for_the_pilots():
    tracer, cache, indices = Tracer(), ChannelCache(), np.arange(16, dtype="u4")

    def estimates(seed, cache):
        source = ChannelSource(rayleigh, UNEQUAL, seed, tracer, Csi(pilots=4), cache=cache)
        return source.block(indices, jnp.complex64).estimate

    estimates(0, cache)
    np.testing.assert_array_equal(estimates(1, cache), estimates(1, None))
