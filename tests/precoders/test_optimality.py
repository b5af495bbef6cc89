"""Each solver reaches what it claims, by a twin or by its optimality conditions."""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import plain
import pytest
import scipy.linalg
from systems import draws, gaussian, mixture, one_draw, small

import taskcomm_jax as tc
from taskcomm_jax import objectives, precoders

pytestmark = pytest.mark.slow

KEY = jax.random.key(0)


def over_draws(function):
    return jax.jit(jax.vmap(function, (0, None, None, 0)))


@pytest.mark.parametrize("real", [False, True])
def test_algorithm_1_follows_its_twin_and_never_falls(real, x64):
    stats, link = small(real, slots=2, epsilon=0.01)
    start, channel = one_draw(stats, link)
    unrolled = jax.jit(functools.partial(precoders.mcr2_bca_unrolled, steps=30))
    history = unrolled(KEY, stats, link, channel, init=start)
    last, rates = plain.algorithm_1(start, stats, link, channel, steps=30, rtol=0)
    np.testing.assert_allclose(history.objective, rates, rtol=1e-6)
    np.testing.assert_allclose(history.precoder[-1], last, atol=1e-7)
    assert np.diff(history.objective).min() >= -1e-12
    assert history.steps.tolist() == list(range(1, 31))


def test_the_public_updates_make_one_step_of_algorithm_1():
    stats, link = small(epsilon=0.01)
    start, channel = one_draw(stats, link)

    def step(*arguments):
        u = precoders.update_u(*arguments)
        return precoders.update_v(u, precoders.update_w(u, *arguments), *arguments)

    expected = plain.algorithm_1(start, stats, link, channel, steps=1)[0]
    np.testing.assert_allclose(jax.jit(step)(start, stats, link, channel), expected, atol=2e-5)


@pytest.mark.parametrize(("real", "slots"), [(False, 1), (False, 2), (True, 1)])
def test_mcr2_is_no_worse_than_algorithm_1_at_any_power(real, slots):
    stats, link = small(real, slots=slots)
    keys, channels = draws(link, 12)
    solve = over_draws(precoders.mcr2)
    for power_dbm in (-40, -20, 0, 30):
        link = link.replace(power_dbm=power_dbm)
        found = solve(keys, stats, link, channels)
        pairs = list(zip(np.asarray(found.precoder), np.asarray(channels), strict=True))
        ours = [plain.delta_r(v, stats, link, h) for v, h in pairs]
        np.testing.assert_allclose(found.objective, ours, rtol=2e-3)
        # From our answer, Algorithm 1 finds next to nothing more.
        polished = [plain.algorithm_1(v, stats, link, h, steps=50)[1][-1] for v, h in pairs]
        assert np.mean(ours) >= 0.998 * np.mean(polished)


def test_water_filling_meets_its_optimality_conditions():
    """Q_k is optimal when it uses only the top eigenspace of H_kᴴ(I + Σ HQHᴴ)⁻¹H_k."""
    features, labels = mixture((6, 8), 3)
    stats = tc.fit_stats(features, labels, (6, 8))
    solve = over_draws(functools.partial(precoders.iwf, rtol=1e-7))
    for power_dbm in (-20, 0, 15):
        link = tc.Link(tx=(3, 2), rx=4, power_dbm=(power_dbm, power_dbm + 3))
        keys, channels = draws(link, 8)
        found = solve(keys, stats, link, channels)
        for precoder, rate, channel in zip(found.precoder, found.objective, channels, strict=True):
            gain = plain.wide(channel) / np.sqrt(plain.watts(link.noise_dbm))
            sent = np.cov(plain.sent(features, precoder, stats).T, bias=True)
            own = [(rows, rows) for rows, _ in plain.blocks(stats, link)]
            inputs = scipy.linalg.block_diag(*(sent[block] for block in own))
            received = np.eye(4) + gain @ inputs @ plain.adjoint(gain)
            slopes = plain.adjoint(gain) @ np.linalg.solve(received, gain)
            assert rate == pytest.approx(np.linalg.slogdet(received)[1], rel=1e-4)
            for block, budget in zip(own, plain.watts(link.power_dbm), strict=True):
                level = np.linalg.eigvalsh(slopes[block])[-1]
                assert np.trace(inputs[block]).real == pytest.approx(budget, rel=1e-4)
                earned = np.trace(slopes[block] @ inputs[block]).real
                assert earned == pytest.approx(level * budget, rel=5e-3)


def test_each_method_wins_on_its_own_objective():
    stats, link = small()
    keys, channels = draws(link, 16)
    contests = {
        "lmmse": lambda *arguments: -objectives.mse(*arguments),
        "min-error-linear": objectives.error_exponent,
        "discriminant-gain": objectives.discriminant_gain,
    }
    found = {
        name: over_draws(precoders.METHODS[name])(keys, stats, link, channels) for name in contests
    }
    for name, objective in contests.items():
        score = over_draws(objective)
        scores = {rival: score(s.precoder, stats, link, channels) for rival, s in found.items()}
        np.testing.assert_allclose(abs(scores[name]), found[name].objective, rtol=1e-3)
        assert max(scores, key=lambda rival: scores[rival].mean()) == name

    start = found["min-error-linear"]
    widen = jax.vmap(lambda key, h, v: precoders.min_error(key, stats, link, h, init=v))
    wide = jax.jit(widen)(keys, channels, start.precoder)
    assert (wide.objective >= 0.999 * start.objective).all()
    assert wide.objective.mean() > 1.02 * start.objective.mean()


def test_a_users_objective_becomes_a_solver_that_reaches_the_closed_form():
    """The most received energy comes from all the power on the strongest eigenmode."""
    stats = tc.fit_stats(*mixture((4,), 3), (4,))
    link, channel = tc.Link(tx=(3,), rx=2), gaussian(np.random.default_rng(0), 2, 3)

    def most_energy(weight):
        def energy(precoder, stats, link, channel):
            gain = channel @ precoder
            return weight * jnp.trace(gain @ stats.covariance @ gain.conj().T).real

        return precoders.maximise(energy, rtol=1e-6)(KEY, stats, link, channel).objective

    weights = np.array([1e-6, 1.0, 1e6])
    expected = 1e-3 * np.linalg.norm(channel, 2) ** 2 * weights
    np.testing.assert_allclose(jax.jit(jax.vmap(most_energy))(weights), expected, rtol=1e-3)


def test_an_objective_that_is_not_one_real_number_is_refused():
    stats, link = small()
    with pytest.raises(tc.InputError, match="one real number"):
        precoders.maximise(lambda v, *_: v.sum())(KEY, stats, link, one_draw(stats, link)[1])


def test_no_precoding_sends_each_symbol_from_its_own_antenna():
    stats, link = small(tx=(2, 1))
    precoder = np.asarray(precoders.none(KEY, stats, link, one_draw(stats, link)[1]).precoder)
    assert all((precoder[i, j] != 0) == (i == j) for i, j in itertools.product(range(3), repeat=2))
    shares = plain.budget_shares(mixture((4, 2), 3)[0], precoder, stats, link)
    np.testing.assert_allclose(shares, 1, rtol=1e-5)
