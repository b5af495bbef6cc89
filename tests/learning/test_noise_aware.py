"""The noise-aware classifier, on a channel whose best accuracy has a closed form."""

import copy
import dataclasses

import jax
import numpy as np
import pytest
from latency_cases import FEATURES, LINK, NOISE_DBM, SCATTER
from scipy.stats import norm

from taskcomm_jax import sweep
from taskcomm_jax.errors import InputError
from taskcomm_jax.learning import noise_aware

pytestmark = pytest.mark.slow

# The columns are orthonormal, so that the devices do not interfere whatever phases they pick.
CHANNELS = np.exp(1j * np.arange(32))[:, None, None] * [[1, 1j], [1j, 1]] / np.sqrt(2)
SNR_DB = np.array([-2, 6])


@pytest.fixture(scope="module")
def swept():
    """A sweep whose training is denied the test split, and the receivers that it trained."""
    fit, trained = noise_aware.fit_noise_aware, []

    def blindly(key, data, stats, link, model):
        vars(blind := copy.copy(data)).update(test_features=None, test_labels=None)
        trained.append((fit(key, blind, stats, link, model), stats, link))
        return trained[-1][0]

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(noise_aware, "fit_noise_aware", blindly)
        options = {"power_dbm": NOISE_DBM + SNR_DB, "channel": CHANNELS, "progress": False}
        return sweep(FEATURES, LINK, "lmmse-nac", **options), trained


def test_it_nears_the_best_accuracy_of_two_qpsk_symbols(swept):
    own = 2 * SCATTER**2
    best = norm.cdf((own + (1 + own) / 10 ** (SNR_DB / 10)) ** -0.5) ** 4
    np.testing.assert_allclose(swept[0].table().accuracy, best, atol=0.02)


def test_each_power_has_a_network_of_its_own_which_gives_up_on_nan(swept):
    # On a stack of channels, each power has a network for each half of them.
    (first, stats, link), _, (second, _, other), _ = swept[1]
    assert link.power_dbm.max() != other.power_dbm.max()
    assert not np.allclose(jax.tree.leaves(first)[0], jax.tree.leaves(second)[0])
    # One structure means that a sweep's scoring program serves every power.
    assert jax.tree.structure(first) == jax.tree.structure(second)
    received = np.array([[1, 1j], [np.nan, 0]], np.complex64)
    scores = jax.jit(first)(received, np.eye(2, dtype=np.complex64), stats, link, CHANNELS[0])
    assert scores.shape == (2, 16) and np.isfinite(scores[0]).all() and np.isnan(scores[1]).all()


@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_offsets_and_a_unit_change_nothing(swept, unit):
    offsets = np.array([300.0, -3.0, 0.0, 50.0])
    train, test = ((z + offsets) * unit for z in (FEATURES.train_features, FEATURES.test_features))
    data = dataclasses.replace(FEATURES, train_features=train, test_features=test)
    options = {"power_dbm": NOISE_DBM + SNR_DB[0], "channel": CHANNELS, "progress": False}
    accuracy = sweep(data, LINK, "lmmse-nac", **options).table().accuracy[0]
    assert accuracy == pytest.approx(swept[0].table().accuracy[0], abs=0.005)


@pytest.mark.parametrize("loading", [-0.1, np.inf, np.nan])
def test_a_loading_that_is_no_share_is_refused(loading):
    with pytest.raises(InputError, match="loading"):
        noise_aware.fit_noise_aware(jax.random.key(0), FEATURES, None, LINK, None, loading=loading)
