"""The ADC, against Max's table and a search for the nearest level."""

import itertools

import impaired
import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from impaired import MAX_TABLE, assert_mean
from scipy.integrate import quad
from systems import gaussian

import taskcomm_jax as tc
from taskcomm_jax.impairments import adc
from taskcomm_jax.impairments.adc import adc_model, best_quantisers

LINK = tc.Link(tx=(1,), rx=3, slots=4, adc_bits=2)
# The antennas differ in power, and so do the slots.
LEVELS = np.outer([1, 2, 0.5, 1], [1e-3, 1, 30]).ravel()
RECEIVED = gaussian(np.random.default_rng(0), 200, 12) * LEVELS


def test_the_steps_and_the_errors_are_those_of_maxs_table():
    np.testing.assert_allclose(best_quantisers()[:8], list(MAX_TABLE.values()), rtol=2e-3)


def test_beyond_the_table_the_error_is_the_integral_and_no_other_step_does_better():
    def error(step, bits):
        edges = [*step * np.arange(2 ** (bits - 1)), np.inf]
        cells = (
            quad(lambda x, low=low: (x - low - step / 2) ** 2 * np.exp(-(x**2) / 2), low, high)[0]
            for low, high in itertools.pairwise(edges)
        )
        return sum(cells) * np.sqrt(2 / np.pi)

    for bits in (9, 11):
        step, least = best_quantisers()[bits - 1]
        assert error(step, bits) == pytest.approx(least, rel=1e-4)
        assert min(error(0.98 * step, bits), error(1.02 * step, bits)) > least
    assert (np.diff(np.log(best_quantisers()), axis=0) < 0).all()


@pytest.mark.parametrize("real", [False, True])
@pytest.mark.parametrize("bits", MAX_TABLE)
def test_a_gaussian_signal_has_maxs_error_and_the_gain_and_distortion_of_the_model(bits, real):
    link = tc.Link(tx=(1,), rx=1, real=real, adc_bits=bits)
    y = gaussian(np.random.default_rng(0), 100_000, 1, real=real)
    y /= np.sqrt(np.mean(abs(y) ** 2))
    quantised = np.asarray(adc(y, link))
    assert 0.9 * 2**bits < len(np.unique(quantised.real)) <= 2**bits
    assert_mean(abs(quantised - y) ** 2, MAX_TABLE[bits][1])
    gain, distortion = map(float, adc_model(link))
    assert_mean((quantised - gain * y) * y.conj(), 0)
    assert_mean(abs(quantised / gain - y) ** 2, distortion)


@pytest.mark.parametrize("subcarriers", [False, True])
@pytest.mark.parametrize("bits", [1, 2, 3])
def test_each_antenna_has_one_step_for_all_its_samples_and_slots(bits, subcarriers):
    link = LINK.replace(adc_bits=bits, subcarriers=subcarriers)
    gaps = (np.asarray(adc(RECEIVED, link)) - impaired.digitised(RECEIVED, link)) / LEVELS
    # The table has four digits, so a value at the very edge of a cell may land in the next.
    assert np.mean(abs(gaps) > 3e-3) < 5e-3


@pytest.mark.parametrize("bits", [1, 2, 3, 4])
def test_on_subcarriers_the_model_is_near_the_distortion_in_the_band(bits):
    link = tc.Link(tx=(1,), rx=1, slots=64, subcarriers=True, adc_bits=bits)
    y = gaussian(np.random.default_rng(0), 1000, 64)
    gain, distortion = map(float, adc_model(link))
    # The model's share of the band is an approximation, so this is not in standard errors.
    assert np.mean(abs(np.asarray(adc(y, link)) / gain - y) ** 2) == pytest.approx(distortion, 0.15)


@given(st.integers(1, 32), st.integers(-30, 30))
def test_the_gain_control_makes_the_unit_of_the_signal_irrelevant(bits, octaves):
    link = LINK.replace(adc_bits=bits)
    scaled = np.asarray(adc(RECEIVED * 2.0**octaves, link)) / 2.0**octaves
    np.testing.assert_allclose(scaled, adc(RECEIVED, link), rtol=1e-6)


def test_the_most_bits_change_next_to_nothing_and_a_dead_antenna_stays_dead():
    received = RECEIVED * np.resize([1, 0, 1], 12)
    np.testing.assert_allclose(adc(received, LINK.replace(adc_bits=32)), received, rtol=1e-5)
    assert not np.asarray(adc(received, LINK))[:, 1::3].any()


def test_the_gradient_passes_straight_through_up_to_the_last_cell():
    link = tc.Link(tx=(1,), rx=1, real=True, adc_bits=2)
    y, weights = np.random.default_rng(0).normal(size=(2, 500, 1))
    slopes = jax.jit(jax.grad(lambda y: (weights * adc(y, link)).sum()))(y)
    inside = abs(y) < 2 * MAX_TABLE[2][0] * np.sqrt(np.mean(y**2))
    assert 0.9 < inside.mean() < 1
    np.testing.assert_allclose(slopes, weights * inside, rtol=1e-6)


def test_traced_bits_that_no_adc_has_give_nan():
    quantised = jax.jit(lambda bits: adc(RECEIVED, LINK.replace(adc_bits=bits)))
    assert np.isfinite(quantised(3.0)).all()
    assert np.isnan(quantised(0.0)).all() and np.isnan(quantised(33.0)).all()
