"""The hard clip and Rapp's amplifier, against their formulas and Bussgang's closed forms."""

import impaired
import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from impaired import assert_mean
from scipy.special import erf, erfc
from systems import gaussian

import taskcomm_jax as tc
from taskcomm_jax.impairments import amplifier
from taskcomm_jax.impairments.amplifier import amplifier_model

UNEQUAL = tc.Link(tx=(1, 3), slots=5, power_dbm=(30.0, 27.0), clip_db=1.0)
SIGNALS = gaussian(np.random.default_rng(0), 40, 5, 4)
model = jax.jit(amplifier_model)


def one_watt(real, **settings):
    return tc.Link(tx=(1,), power_dbm=30.0, real=real, **settings)


def bussgang(clip_db, real):
    """The gain and the distortion's power of a clipped Gaussian of unit power."""
    peak = 10 ** (clip_db / 20)
    if real:
        gain = erf(peak / np.sqrt(2))
        power = gain - peak * np.sqrt(2 / np.pi) * np.exp(-(peak**2) / 2) + peak**2 * (1 - gain)
    else:
        power = 1 - np.exp(-(peak**2))
        gain = power + np.sqrt(np.pi) / 2 * peak * erfc(peak)
    return gain, power - gain**2


@pytest.mark.parametrize("real", [False, True])
@pytest.mark.parametrize("clip_db", [-6.0, 0.0, 3.0, 6.0])
def test_a_clipped_gaussian_has_bussgangs_gain_and_distortion(clip_db, real):
    link, (gain, distortion) = one_watt(real, clip_db=clip_db), bussgang(clip_db, real)
    x = gaussian(np.random.default_rng(0), 100_000, 1, 1, real=real)
    rest = np.asarray(amplifier(x, link)) - gain * x
    assert_mean(rest * x.conj(), 0)
    assert_mean(abs(rest) ** 2, distortion)
    modelled = model(np.ones((1, 1), np.float32), link)
    assert modelled[0].item() == pytest.approx(gain, rel=3e-4)
    assert modelled[1].item() == pytest.approx(distortion, rel=3e-3)


def test_the_model_follows_each_antennas_own_power_and_peak():
    powers = np.random.default_rng(0).uniform(0.1, 1, (5, 4)).astype(np.float32)
    peaks = 10**0.1 * np.array([1, *[10**-0.3 / 3] * 3])
    gains, distortions = bussgang(10 * np.log10(peaks / powers), real=False)
    found = model(powers, UNEQUAL)
    np.testing.assert_allclose(found[0], gains, rtol=3e-4)
    np.testing.assert_allclose(found[1], powers * distortions, rtol=3e-3, atol=1e-6)


def test_the_model_of_rapps_amplifier_is_that_of_its_samples():
    link = one_watt(False, clip_db=2.0, rapp_smoothness=1.5)
    gain, distortion = (x.item() for x in model(np.ones((1, 1), np.float32), link))
    x = gaussian(np.random.default_rng(0), 100_000, 1, 1)
    rest = impaired.amplified(x, link) - gain * x
    assert_mean(rest * x.conj(), 0)
    assert_mean(abs(rest) ** 2, distortion)


@pytest.mark.parametrize("subcarriers", [False, True])
@pytest.mark.parametrize("smoothness", [None, 0.7, 3.0])
def test_each_antenna_follows_the_formula_at_its_share_of_the_budget(smoothness, subcarriers):
    link = UNEQUAL.replace(rapp_smoothness=smoothness, subcarriers=subcarriers)
    expected = impaired.amplified(SIGNALS, link)
    np.testing.assert_allclose(amplifier(SIGNALS, link), expected, atol=2e-6)


def test_rapps_amplifier_tends_to_the_hard_clip_and_never_overflows():
    signals = SIGNALS * np.logspace(-6, 6, 40)[:, None, None]
    sharp = amplifier(signals, UNEQUAL.replace(rapp_smoothness=1000))
    # The two differ most at the knee, by the factor 2^(1/2p).
    np.testing.assert_allclose(sharp, amplifier(signals, UNEQUAL), rtol=2 ** (1 / 2000) - 1 + 1e-5)


@given(st.floats(-100, 100), st.none() | st.floats(0.1, 1000), st.floats(-4, 4))
def test_no_amplitude_grows_or_passes_the_peak_and_no_phase_turns(clip_db, smoothness, decades):
    link = UNEQUAL.replace(clip_db=clip_db, rapp_smoothness=smoothness)
    signals = SIGNALS * 10**decades
    sent = np.asarray(amplifier(signals, link))
    peaks = np.sqrt(10 ** (clip_db / 10) * np.array([1, *[10**-0.3 / 3] * 3]))
    assert (abs(sent) <= 1.0001 * np.minimum(abs(signals), peaks)).all()
    np.testing.assert_allclose(np.angle(sent / signals), 0, atol=1e-5)


@pytest.mark.parametrize("smoothness", [None, 2.0])
def test_silence_stays_silent_and_has_the_slope_of_a_wire(smoothness):
    link = one_watt(True, clip_db=0.0, rapp_smoothness=smoothness)
    sent = jax.jit(jax.value_and_grad(lambda x: amplifier(x.reshape(1, 1, 1), link).sum()))
    np.testing.assert_allclose(sent(np.float32(0)), (0, 1), atol=1e-6)
