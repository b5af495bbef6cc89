"""The robust front end leaves an ideal link: its stated channel, and white noise of the link's."""

import jax
import numpy as np
import plain
import pytest
from impaired import assert_mean, outer
from systems import gaussian, one_draw

import taskcomm_jax as tc
from taskcomm_jax.impairments.linear_model import antenna_covariances, front_end, whitened
from taskcomm_jax.impairments.medium import Medium

KEY = jax.random.key(0)
SAMPLES = 20_000
slow = pytest.mark.slow


def features_of(dims):
    """The model is of Gaussian signals, so all the classes are alike."""
    return np.random.default_rng(0).normal(size=(SAMPLES, sum(dims)))


def system(real=False, **settings):
    link = tc.Link(tx=(2, 1), rx=3, power_dbm=(7.0, 10.0), real=real, **settings)
    # The model takes an OFDM symbol's power to be even in time, as it is with many features.
    dims = (64, 32) if link.subcarriers else (4, 2)
    stats = tc.fit_stats(features_of(dims), np.arange(SAMPLES) % 2, dims, real=real)
    precoder, channel = one_draw(stats, link)
    shares = plain.budget_shares(features_of(dims), precoder, stats, link)
    precoder /= np.repeat(np.sqrt(shares), link.slots * np.array(link.tx))[:, None]
    return precoder, stats, link, channel


@jax.jit
def through_the_front_end(features, precoder, stats, link, channel):
    medium = Medium.drawn(KEY, link, {})
    received = medium.carry(jax.random.key(1), features, precoder, stats, channel)
    front = front_end(precoder, stats, link, channel, medium.interferer)
    return received, front(received), front.link, front.channel


def what_is_left(precoder, stats, link, channel):
    """What the stated channel leaves unexplained, the symbols, and the unfiltered signal.

    The first is in units of the noise, and the symbols have unit power.
    """
    features = features_of(stats.dims)
    received, filtered, left, stated = through_the_front_end(
        features, precoder, stats, link, channel
    )
    assert left.impairments == () and left.noise_dbm == pytest.approx(link.noise_dbm)
    explained = plain.sent(features, precoder, stats) @ plain.stacked(stated, link).T
    symbols = plain.sent(features, np.eye(sum(stats.widths)), stats)
    rest = (plain.wide(filtered) - explained) / np.sqrt(plain.watts(link.noise_dbm))
    return rest, symbols / symbols.std(0), plain.wide(received)


@pytest.mark.parametrize("real", [False, pytest.param(True, marks=slow)])
@pytest.mark.parametrize("level_db", [0.0, 20.0, 100.0])
def test_an_interferer_is_whitened_exactly_however_loud(level_db, real):
    rest, symbols, _ = what_is_left(*system(real, slots=2, interference_db=level_db))
    assert_mean(outer(rest), np.eye(6))
    assert_mean(rest[:, :, None] * symbols[:, None].conj())


@pytest.mark.parametrize(
    "settings",
    [
        {"clip_db": 2.0, "interference_db": 10.0, "adc_bits": 4},
        pytest.param({"clip_db": 0.0}, marks=slow),
        pytest.param({"clip_db": 2.0, "real": True}, marks=slow),
        pytest.param({"clip_db": 3.0, "rapp_smoothness": 2.0, "slots": 2}, marks=slow),
        pytest.param({"adc_bits": 3}, marks=slow),
        pytest.param({"clip_db": 2.0, "slots": 16, "subcarriers": True}, marks=slow),
        pytest.param({"adc_bits": 2, "slots": 16, "subcarriers": True}, marks=slow),
    ],
    ids=str,
)
def test_distortion_becomes_nearly_white_noise_that_is_uncorrelated_with_the_symbols(settings):
    precoder, stats, link, channel = system(**settings)
    rest, symbols, received = what_is_left(precoder, stats, link, channel)
    # Bussgang's model is an approximation here, so these bounds are not in standard errors.
    by_slot = outer(rest.reshape(-1, link.rx)).mean(0)
    np.testing.assert_allclose(np.linalg.eigvalsh(by_slot), 1, atol=0.25)
    assert abs(rest.T @ symbols.conj() / SAMPLES).max() < 0.15
    # Without the filter, these impairments would more than double the noise.
    features = features_of(stats.dims)
    ideal = plain.sent(features, precoder, stats) @ plain.stacked(channel, link).T
    assert np.mean(abs(received - ideal) ** 2) > 2 * plain.watts(link.noise_dbm)


def test_the_antennas_covariances_are_those_of_their_signals():
    precoder, stats, link, _ = system(slots=2)
    precoder = np.hstack([precoder, precoder * gaussian(np.random.default_rng(1), 6, 3)])
    signals = plain.sent(features_of(stats.dims), precoder, stats)
    expected = [outer(signals[:, rows]).mean(0) for rows in ([0, 1, 4], [2, 3, 5])]
    found = jax.jit(antenna_covariances)(precoder, stats, link)
    np.testing.assert_allclose(found, expected, atol=1e-7)


def test_with_nothing_to_whiten_it_changes_nothing():
    precoder, stats, link, channel = system(bad_views=0.1, phase_noise_deg=5.0)
    front, received = front_end(precoder, stats, link, channel, None), np.ones((2, 3), complex)
    assert front.link is link and front.channel is channel and front(received) is received


def test_an_antenna_that_is_all_but_idle_leaves_the_gradient_finite():
    link, channel = tc.Link(tx=(2,), rx=2, clip_db=6), np.eye(2, dtype=np.complex64)

    def gain(powers):
        sent = jax.numpy.diag(powers).astype(np.complex64)[None]
        return whitened(link, channel, sent, None).channel.real.sum()

    powers = np.stack([np.full(80, 1e-3), np.geomspace(1e-4, 1e-37, 80)], 1).astype(np.float32)
    assert np.isfinite(jax.jit(jax.vmap(jax.grad(gain)))(powers)).all()
