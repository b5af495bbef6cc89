"""Many slots: nothing is square in them, and the results are those of the dense formulas."""

import functools
import math

import jax
import numpy as np
import plain
import pytest
import scipy.linalg
import scipy.stats
from systems import gaussian, mixture, one_draw, small

import taskcomm_jax as tc
from taskcomm_jax import objectives, precoders, receivers
from taskcomm_jax.runtime.identity import equations
from taskcomm_jax.simulation.blocks import block_size, draws_at_once
from taskcomm_jax.system.realform import real_mixture

KEY = jax.random.key(0)
FEATURES, LABELS = mixture((4, 2), 3)
# So many that an array square in them is far larger than any that is linear.
SLOTS = 2**14


def assert_linear(function, real=False):
    """Trace `function(key, stats, link, channel)` over two draws, and read every array's size."""
    stats, link = small(real, slots=SLOTS)
    channels = jax.ShapeDtypeStruct((2, SLOTS, 3, 5), stats.covariance.dtype)
    batched = jax.vmap(function, (0, None, None, 0))
    program = jax.make_jaxpr(batched)(jax.random.split(KEY), stats, link, channels)
    arrays = [v.aval for step in equations(program) for v in (*step.invars, *step.outvars)]
    assert SLOTS < max(math.prod(array.shape) for array in arrays) < SLOTS**2 / 16


@pytest.mark.parametrize("name", [name for name in precoders.METHODS if name != "mcr2-bca"])
def test_no_solver_has_an_array_that_is_square_in_the_slots(name):
    assert_linear(precoders.METHODS[name])


def test_nor_has_a_users_objective_on_a_real_link():
    assert_linear(precoders.maximise(lambda *system: -objectives.mse(*system)), real=True)


def test_nor_has_the_transmission_or_a_receiver():
    def send_and_receive(key, stats, link, channel):
        system = precoders.none(key, stats, link, channel).precoder, stats, link, channel
        received = tc.transmit(key, FEATURES[:5], *system)
        readers = receivers.map_classifier, receivers.lmmse_detector, receivers.log_likelihoods
        return [read(received, *system) for read in readers], objectives.delta_r_gradient(*system)

    assert_linear(send_and_receive)


def test_a_sweep_takes_fewer_draws_at_a_time_on_a_wide_band():
    stats = tc.fit_stats(*mixture((8, 8, 8), 10), (8, 8, 8))
    narrow, wide = tc.Link(), tc.Link(slots=1024)
    assert block_size(stats, link=wide) <= block_size(stats, link=narrow) / 4
    assert (draws_at_once(stats, narrow, 912), draws_at_once(stats, wide, 912)) == (16, 1)


def test_algorithm_1_refuses_a_band_that_it_cannot_hold():
    stats, link = small(slots=1024)
    data = tc.Features(FEATURES, LABELS, FEATURES, LABELS, (4, 2))
    with pytest.raises(tc.InputError, match=r"1,024 slots.*Use mcr2"):
        precoders.mcr2_bca(KEY, stats, link, np.ones((3, 5), complex))
    with pytest.raises(tc.InputError, match=r"1,024 slots.*Use mcr2"):
        tc.sweep(data, link, ["none", "mcr2-bca"], draws=1)


def alternate(start, stats, link, channel, steps):
    """The appendix's LMMSE precoder, on the stacked channel."""
    channel = plain.stacked(channel, link) / np.sqrt(plain.watts(link.noise_dbm))
    precoder, covariance = plain.wide(start), plain.wide(stats.covariance)
    radii = np.sqrt(link.slots * plain.watts(link.power_dbm))
    for _ in range(steps):
        gain = channel @ precoder
        spread = gain @ covariance @ plain.adjoint(gain) + np.eye(len(gain))
        detector = plain.adjoint(np.linalg.solve(spread, gain @ covariance))
        for (rows, columns), radius in zip(plain.blocks(stats, link), radii, strict=True):
            precoder[rows, columns] = 0
            seen, white = (
                detector @ channel[:, rows],
                plain.power(covariance[columns, columns], -0.5),
            )
            missed = (covariance - detector @ channel @ precoder @ covariance)[:, columns]
            target = plain.adjoint(seen) @ missed @ white
            matrix = np.kron(plain.adjoint(seen) @ seen, np.eye(len(white)))
            if target.any():
                found = plain.ball(matrix, target.ravel(), radius)
                precoder[rows, columns] = found.reshape(target.shape) @ white
    return precoder


def test_lmmse_takes_the_steps_of_the_dense_alternation(x64):
    """The power is low, so that budgets bind. A step is otherwise not unique."""
    stats, link = small(slots=6, noise_dbm=10.0)
    solve = jax.jit(functools.partial(precoders.lmmse, max_steps=10, rtol=0))
    for seed in range(3):
        start, channel = one_draw(stats, link, seed)
        start /= np.sqrt(plain.budget_shares(FEATURES, start, stats, link)).repeat([12, 18])[
            :, None
        ]
        channel[:, :, :2] *= seed > 0  # A silent device.
        found = solve(KEY, stats, link, channel, init=start)
        expected = alternate(start, stats, link, channel, 10)
        np.testing.assert_allclose(found.precoder, expected, atol=1e-7)


def test_water_filling_across_slots_meets_its_optimality_conditions():
    """No mode of any slot would earn more than those in use."""
    features, labels = mixture((12, 12), 3)
    stats, link = tc.fit_stats(features, labels, (12, 12)), tc.Link((2, 3), 3, 4, (-14.0, -12.0))
    channels, solve = gaussian(np.random.default_rng(0), 4, 4, 3, 5) / 3, jax.jit(precoders.iwf)
    channels[0] = channels[0, :1]  # Every slot ties with every other.
    for channel in channels:
        precoder, rate, *_ = solve(KEY, stats, link, channel)
        gain = plain.stacked(channel, link) / np.sqrt(plain.watts(link.noise_dbm))
        sent = np.cov(plain.sent(features, precoder, stats).T, bias=True)
        own = [(rows, rows) for rows, _ in plain.blocks(stats, link)]
        inputs = scipy.linalg.block_diag(*(sent[block] for block in own))
        received = np.eye(12) + gain @ inputs @ plain.adjoint(gain)
        slopes = plain.adjoint(gain) @ np.linalg.solve(received, gain)
        assert rate == pytest.approx(np.linalg.slogdet(received)[1], rel=1e-4)
        for block, budget in zip(own, 4 * plain.watts(link.power_dbm), strict=True):
            earned = np.trace(slopes[block] @ inputs[block]).real
            assert earned == pytest.approx(np.linalg.eigvalsh(slopes[block])[-1] * budget, rel=0.01)


def test_likelihoods_and_their_gradient_are_those_of_the_whole_signal():
    stats, link = small(slots=12)
    (precoder, channel), (change, _) = one_draw(stats, link), one_draw(stats, link, seed=1)
    precoder[24:] = 0  # A gain of low rank, which `change` leaves.
    received = gaussian(np.random.default_rng(0), 4, 36) / 50
    deviation = np.sqrt(plain.watts(link.noise_dbm) / 2)
    means, covariances = map(plain.wide, real_mixture(stats, 0.05))

    def dense(precoder):
        gain = plain.stacked(channel, link) @ precoder
        gain = np.block([[gain.real, -gain.imag], [gain.imag, gain.real]])
        spreads = gain @ covariances @ gain.T + deviation**2 * np.eye(72)
        signals, pairs = np.hstack([received.real, received.imag]), zip(means, spreads, strict=True)
        return np.array(
            [scipy.stats.multivariate_normal(gain @ m, s).logpdf(signals) for m, s in pairs]
        )

    def ours(step):
        return receivers.log_likelihoods(received, precoder + step * change, stats, link, channel).T

    value, slope = jax.jit(lambda: jax.jvp(ours, (0.0,), (1.0,)))()
    up, down = dense(precoder + 1e-5 * change), dense(precoder - 1e-5 * change)
    np.testing.assert_allclose(value, dense(precoder), atol=2e-3)
    np.testing.assert_allclose(slope, (up - down) / 2e-5, atol=2e-3)
