"""The unfolded precoder, against the full solver and its own start."""

import copy

import jax
import jax.numpy as jnp
import numpy as np
import plain
import pytest
from lowering import assert_fit_for_accelerators
from sweep_cases import DATA, LINK, small_sweep
from systems import mixture, one_draw, small
from training_cases import unoptimised_steps

import taskcomm_jax as tc
from taskcomm_jax.learning.unfolded import training

KEY = jax.random.key(0)


@pytest.mark.slow
@unoptimised_steps()
def test_training_nears_min_error_blind_to_the_test_split_and_compiles_once(monkeypatch, caplog):
    train, networks = training.train_unfolded, []

    def blindly(key, data, *rest):
        vars(blind := copy.copy(data)).update(test_features=None, test_labels=None)
        networks.append(train(key, blind, *rest))
        return networks[-1]

    monkeypatch.setattr(training, "train_unfolded", blindly)
    options = {"equal_power": True, "vary": {"layers": 4}}
    results = small_sweep(["unfolded", "min-error"], power_dbm=-10, **options)
    assert results.difference("unfolded", "min-error").difference[0] > -0.02
    with jax.log_compiles():
        louder = small_sweep("unfolded", power_dbm=10, seed=1, **options)
    assert "Compiling" not in caplog.text
    assert louder.table().accuracy[0] > louder.error_free_accuracy - 0.02
    assert not np.allclose(*(network.log_settings[...] for network in networks), atol=0.1)


@pytest.mark.parametrize(("real", "slots"), [(False, 3), (True, 1)])
def test_its_layers_keep_the_budgets_and_separate_the_classes(real, slots):
    stats, link = small(real, slots=slots, power_dbm=(-14.0, -11.0))
    channel = one_draw(stats, link)[1]
    channels = np.stack([channel, 0 * channel, np.nan * channel])
    network = training._untrained(KEY, stats, link, 0.05, 12)
    solve = jax.jit(jax.vmap(lambda network, h: network(KEY, stats, link, h), (None, 0)))
    found = solve(network, channels)
    assert found.status.tolist() == [0, 0, tc.precoders.Status.BAD_INPUT]
    shares = plain.budget_shares(mixture((4, 2), 3)[0], np.asarray(found.precoder[0]), stats, link)
    np.testing.assert_allclose(shares, 1, rtol=1e-3)
    # On the silent channel no layer moves, so that precoder is the start.
    before, after = (tc.delta_r(v, stats, link, channel) for v in found.precoder[1::-1])
    assert after > 1.2 * before
    lowered = solve.trace(network, channels).lower(lowering_platforms=("tpu",))
    assert_fit_for_accelerators(lowered.as_text())


def test_a_layers_slope_is_the_gradient_of_the_distance_between_two_classes():
    features, labels = mixture((4,), 2)
    stats = tc.fit_stats(features, labels, (4,), real=True)
    network = training._untrained(KEY, stats, tc.Link(tx=(2,), real=True), 0.0, 1)
    white = features @ np.asarray(network.white[...]).T
    classes = [white[labels == j] for j in range(2)]
    within = sum(len(x) * np.cov(x.T, bias=True) for x in classes) / len(white) + 1e-3 * np.eye(4)
    gap = classes[0].mean(0) - classes[1].mean(0)

    def distance(gain):
        return gain @ gap @ np.linalg.solve(np.eye(len(gain)) + gain @ within @ gain.T, gain @ gap)

    for rows in (2, 6):
        gain, change = np.random.default_rng(rows).normal(size=(2, rows, 4))
        expected = (distance(gain + 1e-6 * change) - distance(gain - 1e-6 * change)) / 2e-6
        # The pair has half the weight, and its mirror the rest.
        slope = jax.jit(network._gradient)(jnp.asarray(gain), 3.0, 12.0)
        assert 4 * np.vdot(slope, change) == pytest.approx(expected, rel=1e-2)


@pytest.mark.parametrize("layers", [0, 2.5, "many"])
def test_a_count_of_layers_that_is_none_is_refused(layers):
    with pytest.raises(tc.InputError, match="layers must be a whole number"):
        training.train_unfolded(KEY, DATA, None, LINK, None, layers, 0.05)
