"""Each objective against a calculation from the samples, or a closed form."""

import itertools

import jax
import numpy as np
import plain
import pytest
from scipy.stats import norm
from systems import mixture, one_draw, small

import taskcomm_jax as tc
from taskcomm_jax import objectives

FEATURES, LABELS = mixture((4, 2), 3)


def received_mixture(precoder, stats, link, channel, loading=0.0):
    """Priors, and each class's received mean and covariance in real coordinates."""

    def arriving(features):
        signal = plain.sent(features, precoder, stats) @ plain.stacked(channel, link).T
        return np.hstack([signal.real, signal.imag])

    clean, units = arriving(FEATURES), arriving(np.vstack([np.eye(6), -np.eye(6)]))[:6]
    floor = loading * units.T @ np.diag(FEATURES.var(0)) @ units
    floor += plain.watts(link.noise_dbm) / 2 * np.eye(len(floor))
    classes = [clean[label == LABELS] for label in range(3)]
    covariances = [np.cov(rows.T, bias=True) + floor for rows in classes]
    means = [rows.mean(0) for rows in classes]
    return np.bincount(LABELS) / len(LABELS), np.array(means), np.array(covariances)


@pytest.mark.parametrize(("real", "conjugate"), [(False, False), (False, True), (True, False)])
def test_delta_r_is_the_rate_reduction_of_the_samples_and_its_gradient_is_autodiffs(
    real, conjugate, x64
):
    stats, link = small(real, slots=2, epsilon=0.02)
    precoder, channel = one_draw(stats, link, conjugate=conjugate)
    signals = plain.sent(FEATURES, precoder, stats) @ plain.stacked(channel, link).T
    alpha = link.slots * link.rx / 0.02**2
    gamma = 1 + alpha * plain.watts(link.noise_dbm)

    def rate(rows):
        return np.linalg.slogdet(gamma * np.eye(6) + alpha * np.cov(rows.T, bias=True))[1]

    members = [label == LABELS for label in range(3)]
    expected = rate(signals) - sum(rows.mean() * rate(signals[rows]) for rows in members)
    value, slope = jax.jit(jax.value_and_grad(tc.delta_r))(precoder, stats, link, channel)
    assert value == pytest.approx(expected, rel=1e-10)
    closed_form = jax.jit(objectives.delta_r_gradient)(precoder, stats, link, channel)
    np.testing.assert_allclose(closed_form, slope.conj(), atol=1e-9)


def test_the_operators_and_the_mse_are_their_formulas():
    stats, link = small()
    precoder, channel = one_draw(stats, link)
    gain = plain.stacked(channel, link) @ precoder / np.sqrt(plain.coding_noise(link))
    covariances = plain.covariances_of(stats)
    inverses = np.linalg.inv(np.eye(3) + gain @ covariances @ plain.adjoint(gain))
    error = np.linalg.inv(np.linalg.inv(covariances[0]) + plain.adjoint(gain) @ gain)
    for function, expected in [
        (objectives.expanding_operator, inverses[0]),
        (objectives.compressing_operators, inverses[1:]),
        (objectives.mse, np.trace(error).real),
    ]:
        found = jax.jit(function)(precoder, stats, link, channel)
        np.testing.assert_allclose(found, expected, atol=1e-5)


def test_the_separation_objectives_follow_from_the_received_samples():
    stats, link = small(slots=2)
    precoder, channel = one_draw(stats, link, conjugate=True)
    arguments = precoder, stats, link, channel

    priors, means, covariances = received_mixture(*arguments)
    pooled = np.linalg.inv(np.tensordot(priors, covariances, 1))
    gain = sum((a - b) @ pooled @ (a - b) for a, b in itertools.combinations(means, 2))
    assert jax.jit(objectives.discriminant_gain)(*arguments) == pytest.approx(gain, rel=1e-4)

    distances = plain.bhattacharyya(*received_mixture(*arguments, loading=0.05)[1:])
    found = jax.jit(objectives.bhattacharyya_distances)(*arguments)
    np.testing.assert_allclose(found, distances, rtol=1e-4, atol=1e-5)

    def error(distances):
        mistakes = norm.sf(np.sqrt(2 * distances.clip(0)))
        odds = np.sqrt(priors[None] / priors[:, None]) * mistakes / (1 - mistakes)
        odds = odds.sum(1) - odds.diagonal()
        return priors @ (odds / (1 + odds))

    exponent = np.log(error(0 * distances) / error(distances))
    assert jax.jit(objectives.error_exponent)(*arguments) == pytest.approx(exponent, abs=1e-3)


@pytest.mark.parametrize("amplitude", [0.5, 2.0, 30.0])
def test_the_error_estimate_is_exact_for_antipodal_signals(amplitude):
    stats = tc.fit_stats([[1.0], [-1.0]], [0, 1], (1,), real=True)
    link = tc.Link(tx=(1,), rx=1, noise_dbm=30.0, real=True)
    precoder, channel = np.full((1, 1), amplitude), np.ones((1, 1))
    found = objectives.error_exponent(precoder, stats, link, channel, loading=0.0)
    assert found == pytest.approx(np.log(0.5) - norm.logsf(amplitude), rel=2e-3)


def test_the_error_exponents_gradient_matches_finite_differences(x64):
    stats, link = small()
    precoder, channel = one_draw(stats, link, conjugate=True)
    change = one_draw(stats, link, seed=1, conjugate=True)[0]
    both = jax.jit(jax.value_and_grad(objectives.error_exponent))
    up, down, (_, slope) = (
        both(precoder + h * change, stats, link, channel) for h in (1e-6, -1e-6, 0)
    )
    assert (slope * change).sum().real == pytest.approx(float(up[0] - down[0]) / 2e-6, rel=1e-6)
