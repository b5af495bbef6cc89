"""What the schemes' fits share: classifiers, perturbation, the range of powers and the search."""

import itertools

import jax
import numpy as np
import plain
import pytest
from impaired import assert_mean
from scheme_cases import KEY, draws_for, own_log_posteriors
from scipy.special import softmax
from sweep_cases import DATA, LINK, fading

import taskcomm_jax as tc
from taskcomm_jax.channels.recorded import as_stack
from taskcomm_jax.errors import InputError
from taskcomm_jax.learning.perturbation import Perturbation
from taskcomm_jax.schemes.machinery import neural_training, trial
from taskcomm_jax.schemes.machinery.neural_training import power_range
from taskcomm_jax.schemes.machinery.own_view import own_classifiers
from taskcomm_jax.schemes.machinery.trial import Trial, allowed, dealt_samples

called = jax.jit(lambda function, *arguments: function(*arguments))


@pytest.mark.parametrize("loading", [0.0, 0.3])
def test_each_devices_classifier_is_the_gaussian_one_on_its_own_columns(loading):
    units, dims = 10.0 ** np.arange(-4, 4), (1, 7)
    train, test = ((x + 3) * units for x in (DATA.train_features, DATA.test_features / 2))
    found = own_classifiers(train, DATA.train_labels, dims, loading)
    for classifier, own in zip(found, plain.slices(dims), strict=True):
        columns = DATA.train_features[:, own], DATA.train_labels, DATA.test_features[:, own] / 2
        logs = own_log_posteriors(*columns, loading)
        for temperature in (1, 3):
            beliefs = called(classifier.softened(temperature), test[:, own])
            np.testing.assert_allclose(beliefs, softmax(logs / temperature, axis=1), atol=1e-3)


def test_a_column_that_was_constant_in_training_decides_nothing():
    train = np.where(np.arange(8) == 7, 0.1, DATA.train_features)
    classifier = own_classifiers(train, DATA.train_labels, (1, 7), 0.0)[1]
    logs = own_log_posteriors(train[:, 1:7], DATA.train_labels, DATA.test_features[:, 1:7], 0.0)
    beliefs = called(classifier, DATA.test_features[:, 1:])
    np.testing.assert_allclose(beliefs, softmax(logs, axis=1), atol=1e-3)


def test_perturbation_adds_noise_in_each_columns_own_units():
    features = np.tile(DATA.train_features, (10, 1))
    noise = called(Perturbation.of(DATA, jitter=0.5, blended=0), KEY, features) - features
    assert_mean(noise)
    assert_mean(noise**2, 0.25 * DATA.train_features.var(0))
    same = called(Perturbation.of(DATA, jitter=0, blended=0), KEY, features)
    np.testing.assert_array_equal(same, features.astype(np.float32))


def test_perturbation_moves_a_share_of_each_devices_views_part_of_the_way_to_others():
    sides = np.arange(4000)[:, None] // 2000 * np.ones(8)
    steps = abs(
        plain.wide(called(Perturbation.of(DATA, jitter=0, blended=0.4), KEY, sides)) - sides
    )
    np.testing.assert_array_equal(steps, steps[:, ::4].repeat(4, axis=1))
    # Half of the other samples lie on the same side, and so move nothing.
    moved = steps[:, ::4] > 0
    assert_mean(moved, 0.2)
    assert_mean(moved.all(1), 0.2**2)
    assert_mean(steps[:, ::4][moved], 0.5)
    assert steps.max() <= 1


def test_samples_are_dealt_evenly_and_with_their_labels():
    rows = np.arange(0, 400, 3)
    features, labels = dealt_samples(DATA, rows, 8)
    dealt = (features[..., :1] == DATA.train_features[:, 0]).argmax(2)
    np.testing.assert_array_equal(labels, DATA.train_labels[dealt])
    used, counts = np.unique(dealt, return_counts=True)
    assert used.tolist() == rows.tolist() and np.ptp(counts) <= 1


class Scored(Trial):
    """A trial whose candidates are their own settings, and whose scores are a function of those."""

    def __init__(self, function):
        self.function, self.tried = function, []

    def score(self, steps):
        self.tried.append(tuple(steps.values()))
        return self.function(**steps)


@pytest.mark.parametrize("seed", range(10))
def test_the_search_ends_where_no_one_change_helps_and_tries_nothing_twice(seed):
    table = np.random.default_rng(seed).normal(size=(4, 3, 5))
    trial = Scored(lambda a, b, c: table[a, b, c])
    a, b, c = trial.best(dict, a=range(4), b=range(3), c=range(5)).values()
    assert table[a, b, c] == table[:, b, c].max() == table[a, :, c].max() == table[a, b].max()
    assert trial.tried[0] == (0, 0, 0) and len(set(trial.tried)) == len(trial.tried)


def test_the_search_keeps_the_earlier_of_equals_and_tries_nothing_if_there_is_no_choice():
    assert Scored(lambda a, b: min(a, 2)).best(dict, a=[1, 3, 2], b="xy") == {"a": 3, "b": "x"}
    assert Scored(pytest.fail).best(pytest.fail, a=[7], b="x") == {"a": 7, "b": "x"}


def test_auto_gives_the_values_to_try_and_any_valid_value_gives_itself():
    assert allowed("bits", "auto", [2, 1], range(1, 5)) == [2, 1]
    for asked in (4, 4.0, np.int64(4)):
        (found,) = allowed("bits", asked, [2, 1], range(1, 5))
        assert found == 4 and type(found) is int


@pytest.mark.parametrize("asked", [0, 3, 1.5, True, None, "1", "Auto", np.nan, [1]], ids=repr)
def test_any_other_value_is_refused_with_those_that_would_do(asked):
    with pytest.raises(InputError, match="`bits` must be 'auto' or one of 1, 2 here, not"):
        allowed("bits", asked, [1], range(1, 3))


def range_for(gain, asked=(None, None), **changes):
    link = LINK.replace(**{"power_dbm": 0.0} | changes)
    stack = as_stack(gain * fading(1).repeat(8, axis=0), link)
    return power_range(draws_for(link, stack), asked)


def test_the_default_range_of_powers_follows_from_the_energy_that_arrives():
    settings = itertools.product([(1.0, -10.0), (1e-7, -120.0)], [1, 4], [0.0, -9.0])
    for (gain, noise_dbm), slots, offset_db in settings:
        found = range_for(gain, noise_dbm=noise_dbm, slots=slots, power_dbm=(0.0, offset_db))
        energy = slots * (abs(gain * fading(1)) ** 2 @ np.repeat([1, 10 ** (offset_db / 10)], 2))
        levels = np.array(found) + 10 * np.log10(energy.sum()) - noise_dbm
        np.testing.assert_allclose(levels, neural_training._ENERGIES_DB, atol=0.501)


def test_an_end_that_is_given_holds_and_a_range_that_cannot_be_is_refused():
    low, high = range_for(1.0)
    assert range_for(1.0, (low - 7, None)) == (low - 7, high)
    assert range_for(1.0, (None, high + 7)) == (low, high + 7)
    assert range_for(1.0, (high + 7, None)) == (high + 7, high + 7)
    assert range_for(1.0, (None, low - 7)) == (low - 7, low - 7)
    assert range_for(1.0, (1.0, 2.0)) == (1.0, 2.0)
    with pytest.raises(InputError, match="must rise, not run from 2 to 1 dBm"):
        range_for(1.0, (2.0, 1.0))
    with pytest.raises(InputError, match="channels are 0"):
        range_for(np.eye(8)[0, :, None, None])


def test_a_users_fault_meets_the_power_that_a_channels_gain_stands_for():
    """A limiter at 10 mW leaves 1 mW alone, and must cut the 100 mW that a gain of 10 means."""

    def limiter(key, link, signal):
        return jax.numpy.minimum(signal, 0.1)

    def budget(key, link, received):
        return link.budgets[0] + 0 * received

    link, signal, gain = tc.Link(), np.float32([1e-3**0.5]), jax.numpy.asarray(10.0)
    limited = trial._at_its_power("on_signal", limiter, gain, None, link, signal)
    np.testing.assert_allclose(limited * gain, 0.1, rtol=1e-6)
    np.testing.assert_allclose(
        trial._at_its_power("on_received", budget, gain, None, link, signal), 0.1, rtol=1e-5
    )
