"""Digital latency, against closed forms and a plain NumPy water-filling."""

import jax
import numpy as np
import pytest

from taskcomm_jax.errors import InputError
from taskcomm_jax.system.latency import fdma_latency_s, spectral_efficiencies, tdma_latency_s
from taskcomm_jax.system.link import Link

TX = (1, 2, 4)
BAND_HZ = 1e4
latencies = jax.jit(lambda *given: [f(*given, BAND_HZ) for f in (fdma_latency_s, tdma_latency_s)])


def capacity_bits(channel, budget, noise):
    """Bisect for the water level, build Q, and take the paper's log-determinant."""
    gains, modes = np.linalg.eigh(channel.conj().T @ channel / noise)
    floors = 1 / np.maximum(gains, 1e-200)
    low, high = 0, budget + floors.min()
    for _ in range(200):
        level = (low + high) / 2
        low, high = (level, high) if np.maximum(level - floors, 0).sum() < budget else (low, level)
    covariance = modes * np.maximum(level - floors, 0) @ modes.conj().T
    received = np.eye(len(channel)) + channel @ covariance @ channel.conj().T / noise
    return np.linalg.slogdet(received)[1] / np.log(2)


def draw(*shape):
    return np.random.default_rng(0).normal(size=(*shape, 2)) @ [1, 1j]


@pytest.mark.parametrize(
    ("power_dbm", "noise_dbm", "scale"),
    [(-60, -10, 1), (-12, -10, 1), (30, -10, 1), (5, -130, 1e-6)],
)
def test_both_latencies_follow_the_paper_s_formulas(power_dbm, noise_dbm, scale):
    powers, bits = power_dbm + np.array([0.0, -3, -9]), np.array([2, 8, 32])
    link, channel = Link(tx=TX, rx=3, power_dbm=powers, noise_dbm=noise_dbm), scale * draw(3, 7)
    devices = list(zip(np.split(channel, [1, 3], axis=1), 10 ** (powers / 10), strict=True))
    noise = 10 ** (noise_dbm / 10)
    fdma = [BAND_HZ / 3 * capacity_bits(block, budget, noise / 3) for block, budget in devices]
    tdma = [BAND_HZ * capacity_bits(block, budget, noise) for block, budget in devices]
    expected = [max(bits / fdma), sum(bits / tdma)]
    np.testing.assert_allclose(latencies(bits, link, channel), expected, rtol=1e-4)


def test_a_device_with_no_channel_never_finishes():
    channel = draw(3, 7) * (np.arange(7) > 0)
    link = Link(tx=TX, rx=3, power_dbm=np.zeros(3))
    assert np.array(latencies(np.ones(3, int), link, channel)).tolist() == [np.inf, np.inf]


def test_slots_are_averaged_and_a_real_link_carries_half():
    link = Link(tx=(1,), rx=1, slots=2, power_dbm=0, noise_dbm=0, real=True)
    gains = np.sqrt([3.0, 15.0]).reshape(2, 1, 1)
    assert jax.jit(spectral_efficiencies)(link, gains, 1e-3)[0] == pytest.approx((2 + 4) / 2 / 2)


def test_a_channel_of_another_link_is_refused():
    with pytest.raises(InputError, match=r"\(rx, tx\) = \(3, 7\)"):
        tdma_latency_s(1, Link(tx=TX, rx=3), draw(7, 3), BAND_HZ)
