"""Each channel model's statistics against its definition."""

import functools

import jax
import numpy as np
import pytest
from scipy.linalg import block_diag, toeplitz
from scipy.special import j0

from taskcomm_jax.channels import estimate, rayleigh, rician
from taskcomm_jax.errors import InputError
from taskcomm_jax.system.link import Link

DRAWS = 2**14
LINK = Link(tx=(2, 3), rx=4, slots=2)
OWNER = np.array([0, 0, 1, 1, 1])
ENTRY_POWER = 1 / (4 * np.array([2, 3]))[OWNER]


def keys(seed=0):
    return jax.random.split(jax.random.key(seed), DRAWS)


@jax.jit
def _draw(keys, options):
    return jax.vmap(lambda key: rician(key, LINK, per_slot=True, **options))(keys)


def draw(factor=1.0, rx=0.0, tx=0.0, distances=(240.0, 240.0)):
    """(draws, slots, rx, tx). The options are traced, so all cases share one program."""
    options = {"rx_correlation": rx, "tx_correlation": tx, "distance_m": np.array(distances)}
    return np.asarray(_draw(keys(), options | {"factor": factor}), complex)


def assert_mean(samples, expected):
    error = samples.std(0) / np.sqrt(len(samples))
    np.testing.assert_array_less(abs(samples.mean(0) - expected), 4.5 * error + 1e-5)


def products(a, b):
    return a.reshape(DRAWS, -1, 1) * b.reshape(DRAWS, 1, -1)


def test_the_default_has_unit_norm_for_each_device_and_is_held_over_the_slots():
    channels = np.asarray(jax.jit(jax.vmap(lambda key: rician(key, LINK)))(keys()))
    assert channels.shape == (DRAWS, 4, 5)
    for device in (0, 1):
        assert_mean((abs(channels[..., device == OWNER]) ** 2).sum((1, 2)), 1)


def test_rayleigh_entries_are_white_circular_and_gaussian():
    model = functools.partial(rayleigh, link=LINK, scale="unit-entries")
    channels = np.asarray(jax.jit(jax.vmap(model))(keys()))
    assert_mean(channels, 0)
    assert_mean(products(channels, channels.conj()), np.eye(20))
    assert_mean(products(channels, channels), 0)
    assert_mean(abs(channels) ** 4, 2)


@pytest.mark.parametrize("factor", [0.0, 1.0, 10.0])
def test_the_rician_factor_sets_the_depth_of_fading(factor):
    power = abs(draw(factor)[:, 0]) ** 2 / ENTRY_POWER
    assert_mean(power, 1)
    assert_mean(power**2, (factor**2 + 4 * factor + 2) / (factor + 1) ** 2)


def test_the_line_of_sight_joins_half_wavelength_arrays_at_uniform_angles():
    channels = draw(np.inf)[:, 0, :, 2:] * np.sqrt(12)
    np.testing.assert_allclose(abs(channels), 1, atol=1e-5)
    assert np.linalg.svd(channels[:64], compute_uv=False)[:, 1].max() < 1e-4
    assert_mean(channels, np.outer(j0(np.pi * np.arange(4)), j0(np.pi * np.arange(3))))


def test_correlation_is_a_kronecker_product_within_each_device():
    channels = draw(0.0, rx=0.7, tx=0.4)[:, 0] / np.sqrt(ENTRY_POWER)
    senders = block_diag(*(toeplitz(0.4 ** np.arange(size)) for size in (2, 3)))
    expected = np.kron(toeplitz(0.7 ** np.arange(4)), senders)
    assert_mean(products(channels, channels.conj()), expected)


def test_a_correlation_of_zero_is_the_same_program_and_has_a_derivative():
    def channel(correlation):
        options = {"rx_correlation": correlation, "tx_correlation": correlation}
        return rician(jax.random.key(0), LINK, **options)

    def steps(correlation):
        return [str(step.primitive) for step in jax.make_jaxpr(lambda: channel(correlation))().eqns]

    assert steps(0.0) == steps(0.5)
    both = jax.jit(lambda correlation: jax.jvp(channel, (correlation,), (1.0,)))
    (white, slope), (nearby, _) = both(0.0), both(1e-3)
    np.testing.assert_allclose(slope, (nearby - white) / 1e-3, atol=2e-3)


def test_slots_are_independent_in_scattering_and_line_of_sight():
    channels = draw()
    centred = channels - channels.mean(0)
    assert_mean(products(centred[:, 0], centred[:, 1].conj()), 0)


def test_gain_falls_by_the_path_loss_of_each_devices_distance():
    gains = abs(draw(distances=(24.0, 480.0))[:8] / draw()[:8])
    expected_db = np.array([36.7, -36.7 * np.log10(2)])[OWNER]
    np.testing.assert_allclose(20 * np.log10(gains) - expected_db, 0, atol=1e-3)


def test_a_real_link_gets_real_channels_of_the_same_power():
    link = LINK.replace(real=True)
    channels = np.asarray(jax.jit(jax.vmap(lambda key: rician(key, link)))(keys()))
    assert channels.dtype == np.float32
    assert_mean(channels**2, ENTRY_POWER)


def test_an_estimate_has_the_stated_error_and_is_uncorrelated_with_it():
    channels = draw(distances=(240.0, 120.0))
    estimated = jax.jit(jax.vmap(lambda k, h, e: estimate(k, LINK, h, error=e), (0, 0, None)))
    known = np.asarray(estimated(keys(1), channels, 0.2))
    gains = ENTRY_POWER * np.array([1, 2**3.67])[OWNER]
    assert_mean(abs(channels - known) ** 2, 0.2 * gains)
    assert_mean((channels - known) * known.conj(), 0)
    np.testing.assert_array_equal(estimated(keys(1), channels, 0.0), channels)


@pytest.mark.parametrize(
    ("option", "message"),
    [
        ({"factor": -1}, "Rician factor"),
        ({"factor": np.nan}, "Rician factor"),
        ({"rx_correlation": 1.5}, "rx_correlation"),
        ({"tx_correlation": -0.1}, "tx_correlation"),
        ({"scale": "unit"}, "unit-norm or unit-entries"),
        ({"distance_m": 0}, "positive"),
        ({"distance_m": (1, 2, 3)}, "one for each device"),
    ],
)
def test_impossible_options_are_refused(option, message):
    with pytest.raises(InputError, match=message):
        jax.eval_shape(lambda key: rician(key, LINK, **option), jax.random.key(0))
