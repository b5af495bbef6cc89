"""The OFDM waveform, against a sum of tones and the known distribution of its PAPR."""

import impaired
import jax
import numpy as np
import pytest
from systems import gaussian

import taskcomm_jax as tc
from taskcomm_jax.impairments import on_waveform
from taskcomm_jax.impairments.waveform import waveform

in_time = jax.jit(waveform)


@pytest.mark.parametrize("slots", [2, 7])
def test_it_is_a_sum_of_tones_around_the_carrier_at_the_same_power_and_can_be_undone(slots):
    link = tc.Link(slots=slots, subcarriers=True)
    signals = gaussian(np.random.default_rng(0), 6, slots, 3)
    both = jax.jit(lambda x: (waveform(x, link), on_waveform(lambda y: y, x, link)))
    found, undone = map(np.asarray, both(signals))
    np.testing.assert_allclose(found, impaired.tones(link) @ signals, atol=1e-6)
    np.testing.assert_allclose((abs(found) ** 2).mean(1), (abs(signals) ** 2).mean(1), rtol=1e-5)
    np.testing.assert_allclose(undone, signals, atol=1e-6)


def test_a_shift_in_frequency_moves_the_subcarriers_and_drops_what_leaves_the_band():
    link, signals = tc.Link(slots=4, subcarriers=True), np.arange(1, 5, dtype=complex)
    turn = np.exp(2j * np.pi * np.arange(16) / 16)[None, :, None]
    shifted = jax.jit(lambda x: on_waveform(lambda y: turn * y, x, link))(signals[None, :, None])
    np.testing.assert_allclose(shifted.ravel(), [0, 1, 2, 3], atol=1e-6)


@pytest.mark.parametrize("link", [tc.Link(slots=3), tc.Link(slots=1, subcarriers=True)])
def test_slots_in_time_and_a_single_subcarrier_are_the_waveform_already(link):
    signals = gaussian(np.random.default_rng(0), 6, link.slots, 2)
    np.testing.assert_array_equal(on_waveform(np.square, signals, link), signals**2)


def test_the_papr_of_qpsk_on_64_subcarriers_has_the_known_distribution():
    symbols = 1j ** np.random.default_rng(0).integers(4, size=(8000, 64, 1))
    powers = abs(np.asarray(in_time(symbols, tc.Link(slots=64, subcarriers=True)))) ** 2
    exceeded = np.array([0.5, 0.1, 0.01])
    found_db = 10 * np.log10(np.quantile(powers.max(1), 1 - exceeded))
    # These invert 1 − (1 − e^−x)^n. An oversampled symbol is like n = 2.8·N independent samples,
    # which is itself good to a few tenths of a dB. Without oversampling, n would be N.
    known_db, coarse_db = (
        10 * np.log10(-np.log(1 - (1 - exceeded) ** (1 / n))) for n in (2.8 * 64, 64)
    )
    np.testing.assert_allclose(found_db, known_db, atol=0.25)
    assert (found_db > coarse_db + 0.25).all()
