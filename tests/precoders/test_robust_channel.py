"""The channel of a robust design, against the mean of HᴴH over the faults."""

import jax
import numpy as np
import plain
import pytest
from impaired import MAX_TABLE, assert_mean
from systems import gaussian

import taskcomm_jax as tc
from taskcomm_jax.precoders.machinery.robust import robust_channel, robust_link

slow = pytest.mark.slow
LINK = tc.Link(tx=(2, 1, 3), rx=4, slots=2, power_dbm=5.0)
CHANNEL = gaussian(np.random.default_rng(0), 2, 4, 6) / 2
OWNERS = np.repeat(np.arange(3), LINK.tx)
OWN = OWNERS[:, None] == OWNERS[None]
compiled = jax.jit(robust_channel)


def gram(channel):
    return plain.adjoint(plain.wide(channel)) @ plain.wide(channel)


def robust_gram(link, channel=CHANNEL, interferer=None):
    found = compiled(link, channel, interferer)
    assert found.shape == (*channel.shape[:-2], robust_link(link).rx, sum(link.tx))
    return gram(found)


def device_gains(grams):
    diagonal = np.diagonal(grams, axis1=-2, axis2=-1).real
    return np.stack([diagonal[..., own].sum(-1) for own in plain.slices(LINK.tx)], axis=-1)


@pytest.mark.parametrize("probability", [0.1, 0.6])
def test_under_dropout_it_has_the_mean_gram_matrix_of_a_device_that_does_send(probability):
    sending = np.random.default_rng(0).random((4000, 1, 1, 3)) >= probability
    grams = gram(CHANNEL * sending[..., OWNERS]) / (1 - probability)
    assert_mean(grams, robust_gram(LINK.replace(dropout=probability)))


@slow
@pytest.mark.parametrize("degrees", [10.0, 60.0, 180.0])
def test_offsets_shrink_the_blocks_between_devices_and_keep_each_devices_gain(degrees):
    found = robust_gram(LINK.replace(phase_offset_deg=degrees))
    angles = np.radians(degrees) * np.random.default_rng(0).normal(size=(4000, 1, 1, 3))
    grams = gram(CHANNEL * np.exp(1j * angles[..., OWNERS]))
    assert_mean(grams[..., ~OWN], found[..., ~OWN])
    np.testing.assert_allclose(device_gains(found), device_gains(gram(CHANNEL)), rtol=1e-4)


@slow
def test_free_running_devices_turn_from_a_shared_beam_unless_the_link_is_weak():
    link = tc.Link(tx=(2, 2), rx=3, phase_offset_deg=180.0)
    # Each device's first antenna reaches the server's first, and its second one of its own.
    channel = np.array([[1, 0, 1, 0], [0, 0.6, 0, 0], [0, 0, 0, 0.6]], complex)
    weak, strong = (
        np.diagonal(robust_gram(link.replace(power_dbm=power), channel)).real for power in (-70, 10)
    )
    np.testing.assert_allclose(weak, [1, 0.36, 1, 0.36], rtol=1e-3)
    assert (strong[::2] < strong[1::2]).all()


@slow
def test_a_silent_device_stays_silent_and_the_others_keep_their_gain():
    channel = CHANNEL * (OWNERS != 1)
    found = robust_gram(LINK.replace(phase_offset_deg=180.0), channel)
    np.testing.assert_allclose(device_gains(found), device_gains(gram(channel)), atol=1e-4)


@slow
def test_an_interferer_is_whitened_and_faults_within_a_draw_scale_the_channel():
    link = LINK.replace(interference_db=10.0, bad_views=0.2, phase_noise_deg=30.0, adc_bits=2)
    interferer = 3 * gaussian(np.random.default_rng(1), 4)
    noise = np.eye(4) + np.outer(interferer, interferer.conj())
    expected = plain.adjoint(CHANNEL) @ np.linalg.solve(noise, CHANNEL)
    expected *= 0.8**2 * np.exp(-(np.radians(30) ** 2)) * (1 - MAX_TABLE[2][1])
    np.testing.assert_allclose(robust_gram(link, CHANNEL, interferer), expected, atol=2e-4)


def test_one_device_loses_no_coherence_and_further_rows_keep_the_noise_of_delta_r():
    alone = tc.Link(tx=(6,), rx=4, slots=2, phase_offset_deg=180.0, dropout=0.5)
    np.testing.assert_allclose(compiled(alone, CHANNEL, None), CHANNEL, rtol=1e-6)
    link = LINK.replace(epsilon=0.1, dropout=0.5)
    assert robust_link(link).rx == 6
    assert plain.coding_noise(robust_link(link)) == pytest.approx(plain.coding_noise(link))
