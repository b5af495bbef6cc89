"""What the design, the signal and the receiver each see of offsets, dropouts and an interferer."""

import jax
import jax.numpy as jnp
import numpy as np
import plain
import pytest
from impaired import MAX_TABLE, assert_mean, outer
from sweep_cases import LINK

from taskcomm_jax.channels import rayleigh
from taskcomm_jax.simulation.channel_source import ChannelSource, Csi
from taskcomm_jax.simulation.tracing import Tracer
from taskcomm_jax.study.inputs import checked_channel

slow = pytest.mark.slow
AFTER_THE_DESIGN = {"phase_offset_deg": 90.0, "dropout": 0.3}
STRONG = LINK.replace(power_dbm=10.0)
PERFECT = Csi()
GAIN, PILOTS = 1 / 8, 8
# The noise on one entry of the channel, once the server has matched the pilots.
NOISE = plain.watts(STRONG.noise_dbm) * 2 / (PILOTS * plain.watts(STRONG.power_dbm))


def known(csi=PERFECT, **settings):
    source = ChannelSource(rayleigh, STRONG.replace(**settings), 0, Tracer(), csi)
    return jax.device_get(source.block(np.arange(512, dtype="u4"), jnp.complex64))


def powers(values):
    return (abs(values) ** 2).mean((1, 2))


def test_the_design_sees_the_channel_as_it_was_drawn_and_the_receiver_as_it_is():
    ideal, found = known(), known(**AFTER_THE_DESIGN)
    np.testing.assert_array_equal(found.for_design, ideal.true)
    np.testing.assert_array_equal(found.estimate, found.true)
    factors = (found.true / ideal.true).reshape(512, 4, 2, 2)
    assert abs(factors - factors[:, :1, :, :1]).max() < 1e-5
    assert_mean(factors[:, 0, :, 0], 0.7 * np.exp(-(np.radians(90) ** 2) / 2))
    assert_mean(factors[:, 0, :, 0] == 0, 0.3)


@slow
def test_the_server_learns_offsets_and_dropouts_from_the_pilots_alone():
    ideal, found = known(Csi(pilots=PILOTS)), known(Csi(pilots=PILOTS), **AFTER_THE_DESIGN)
    np.testing.assert_array_equal(found.true, known(**AFTER_THE_DESIGN).true)
    np.testing.assert_array_equal(found.for_design, ideal.for_design)
    np.testing.assert_array_equal(found.error_variance, ideal.error_variance)
    # The estimate is the shrunk channel plus shrunk noise, even for a device that is silent.
    shrinkage = GAIN / (GAIN + NOISE)
    assert_mean(powers(found.estimate - shrinkage * found.true), shrinkage**2 * NOISE)
    assert (found.true == 0).any() and found.estimate.all()


@slow
def test_on_a_stack_too_it_is_not_told_who_is_silent():
    stack = checked_channel(known().true, STRONG, None)

    def on_the_stack(link):
        source = ChannelSource(stack, link, 0, Tracer(), Csi(pilots=PILOTS))
        return jax.device_get(source.block(np.arange(512, dtype="u4"), jnp.complex64))

    ideal, found = on_the_stack(STRONG), on_the_stack(STRONG.replace(dropout=0.3))
    np.testing.assert_array_equal(found.error_variance, ideal.error_variance)
    assert (found.true == 0).any() and found.estimate.all()


@slow
def test_an_aged_design_sees_the_same_past_with_them_as_without():
    csi = Csi(age_s=3e-3, speed_mps=10.0)
    ideal, found = known(csi), known(csi, **AFTER_THE_DESIGN)
    np.testing.assert_array_equal(found.for_design, ideal.for_design)
    np.testing.assert_array_equal(found.true, known(**AFTER_THE_DESIGN).true)
    np.testing.assert_array_equal(found.estimate, found.true)


@slow
def test_the_interferer_leaks_into_the_pilots_along_its_own_channel():
    ideal, found = known(Csi(pilots=PILOTS)), known(Csi(pilots=PILOTS), interference_db=10.0)
    leaked = (found.estimate - ideal.estimate) * (GAIN + NOISE) / GAIN
    symbols = leaked / found.interferer[:, :, None]
    assert abs(symbols - symbols[:, :1]).max() < 0.01 * np.sqrt(NOISE)
    assert_mean(powers(symbols), NOISE)
    assert_mean(outer(found.interferer), 10 * np.eye(4))


@slow
def test_the_server_is_told_the_interferer_or_hears_it_the_better_the_more_pilots_it_has():
    told = known(interference_db=10.0)
    np.testing.assert_array_equal(told.known_interferer, told.interferer)
    errors = []
    for pilots in (16, 256):
        heard = known(Csi(pilots=pilots), interference_db=10.0)
        np.testing.assert_array_equal(heard.interferer, told.interferer)
        errors.append(pilots * powers(outer(heard.known_interferer) - outer(told.interferer)))
    # The squared error of a sample covariance falls as one over the number of snapshots.
    assert errors[0].min() > 0
    assert_mean(errors[0] - errors[1])


@slow
def test_a_coarse_adc_adds_its_distortion_to_the_noise_of_the_pilots():
    found, error = known(Csi(pilots=PILOTS), adc_bits=2), MAX_TABLE[2][1]
    snr = 2 * plain.watts(STRONG.power_dbm) / plain.watts(STRONG.noise_dbm)
    noises = NOISE * (1 + error / (1 - error) * (1 + snr * powers(found.true)))
    expected = GAIN * noises / (GAIN + noises)
    np.testing.assert_allclose(found.error_variance.mean(1), expected, rtol=0.02)
    shrinkage = GAIN / (GAIN + noises)
    rest = found.estimate - shrinkage[:, None, None] * found.true
    assert_mean(powers(rest) - shrinkage**2 * noises)
