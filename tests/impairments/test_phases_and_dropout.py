"""Phase noise, phase offsets and dropouts: their laws, and what shares one fault."""

import jax
import numpy as np
import pytest
from impaired import assert_mean
from systems import gaussian

import taskcomm_jax as tc
from taskcomm_jax.impairments import dropout, phase_noise, phase_offsets
from taskcomm_jax.impairments.medium import met_channel

LINK = tc.Link(tx=(2, 1, 3), rx=2, slots=2)
KEYS = jax.random.split(jax.random.key(0), 10_000)
CHANNEL = gaussian(np.random.default_rng(0), 2, 2, 6)
SIGNALS = gaussian(np.random.default_rng(0), 10_000, 2, 6)
OVER_KEYS = {
    function: jax.jit(jax.vmap(function, (0, None, None)))
    for function in (dropout, phase_offsets, met_channel)
}


def by_device(factors):
    """Each row's one factor for each device, which all its antennas and slots must share."""
    factors = factors.reshape(len(factors), -1, 6)
    found = factors[:, 0, [0, 2, 3]]
    assert abs(factors - np.repeat(found, LINK.tx, axis=1)[:, None]).max() < 1e-5
    return found


def on_channels(function, **settings):
    changed = OVER_KEYS[function](KEYS, LINK.replace(**settings), CHANNEL)
    return by_device(np.asarray(changed) / CHANNEL)


def offsets(degrees):
    return on_channels(phase_offsets, phase_offset_deg=degrees)


def jitters(degrees):
    turned = phase_noise(KEYS[0], SIGNALS, LINK.replace(phase_noise_deg=degrees))
    return by_device(np.asarray(turned) / SIGNALS)


@pytest.mark.parametrize("turns", [offsets, jitters])
@pytest.mark.parametrize("degrees", [5.0, 60.0, 180.0])
def test_the_angles_are_gaussian_and_independent(turns, degrees):
    found, variance = turns(degrees), np.radians(degrees) ** 2
    np.testing.assert_allclose(abs(found), 1, atol=1e-5)
    for order in (1, 2):
        assert_mean((found**order).real, np.exp(-(order**2) * variance / 2))
        assert_mean((found**order).imag, 0)
    assert_mean((found * np.roll(found, 1, axis=1).conj()).real, np.exp(-variance))
    assert_mean((found[::2] * found[1::2].conj()).real, np.exp(-variance))


@pytest.mark.parametrize("turns", [offsets, jitters])
def test_twice_the_deviation_gives_twice_the_same_angles(turns):
    np.testing.assert_allclose(turns(20.0) ** 2, turns(40.0), atol=1e-5)


@pytest.mark.parametrize("probability", [0.05, 0.6])
def test_devices_fall_silent_at_the_rate_and_independently(probability):
    factors = on_channels(dropout, dropout=probability)
    silent = factors == 0
    np.testing.assert_allclose(factors[~silent], 1, atol=1e-6)
    assert_mean(silent, probability)
    assert_mean(silent & np.roll(silent, 1, axis=1), probability**2)
    assert not on_channels(dropout, dropout=1.5 * probability)[silent].any()


def test_a_certain_dropout_silences_every_device():
    assert not on_channels(dropout, dropout=1.0).any()


def test_together_each_gives_the_faults_that_it_gives_alone_and_they_are_independent():
    turns, kept = offsets(60.0), on_channels(dropout, dropout=0.5)
    both = on_channels(met_channel, phase_offset_deg=60.0, dropout=0.5)
    np.testing.assert_allclose(both, turns * kept, atol=1e-5)
    assert_mean(both, np.exp(-(np.radians(60) ** 2) / 2) / 2)
