"""The classifiers and their kernels against SciPy's Gaussian densities."""

import jax
import numpy as np
import pytest
from scipy.stats import multivariate_normal
from sweep_cases import DATA, LINK, fading, packed

from taskcomm_jax.impairments.medium import transmit
from taskcomm_jax.objectives import error_exponent
from taskcomm_jax.receivers import (
    error_free_accuracy,
    heavy_tailed_classifier,
    log_likelihoods,
    map_classifier,
)
from taskcomm_jax.receivers.machinery.error_free import error_free_decisions
from taskcomm_jax.receivers.machinery.mixture import COMPONENTS
from taskcomm_jax.system.stats import fit_stats


@pytest.mark.parametrize("classes", [2, 3], ids=["direct", "expanded"])
@pytest.mark.parametrize("rank", [1, 4])
@pytest.mark.parametrize("amplitude", [0.01, 1.0])
def test_decisions_have_the_highest_posterior(classes, rank, amplitude):
    train, labels = DATA.train_features, DATA.train_labels % classes
    stats, precoder = fit_stats(train, labels, DATA.dims), amplitude * np.eye(4, dtype=np.complex64)
    channel = (fading(2)[0, :, :rank] @ fading(2)[1, :rank]).astype(np.complex64)
    received = transmit(jax.random.key(0), train, precoder, stats, LINK, channel)
    decided = np.asarray(map_classifier(received, precoder, stats, LINK, channel))

    gain = channel @ precoder @ packed(np.eye(8)).T
    a, noise = np.vstack([gain.real, gain.imag]), 10 ** (LINK.noise_dbm / 10 - 3) / 2
    scores = []
    for members in (train[labels == label] for label in range(classes)):
        spread = np.cov(members.T, bias=True) + 0.05 * np.diag(train.var(0))
        centre = a @ (members.mean(0) - train.mean(0))
        law = multivariate_normal(centre, a @ spread @ a.T + noise * np.eye(8))
        scores.append(law.logpdf(np.hstack([received.real, received.imag])) + np.log(len(members)))
    chosen = np.take_along_axis(np.array(scores), decided[None], 0)[0]
    np.testing.assert_allclose(chosen, np.max(scores, 0), atol=1e-3)


def test_a_constant_column_does_no_harm_whatever_it_holds_in_the_test():
    varies = np.arange(8) != 1
    train, labels = np.where(varies, DATA.train_features, 0.3), DATA.train_labels
    same, other = (np.where(varies, DATA.test_features, value) for value in (0.3, 1e3))
    stats, key = fit_stats(train, labels, DATA.dims), jax.random.key(0)
    system = np.eye(4, dtype=np.complex64), stats, LINK, fading(1)[0].astype(np.complex64)
    np.testing.assert_array_equal(transmit(key, other, *system), transmit(key, same, *system))

    without = fit_stats(train[:, varies], labels, (7,), real=True)
    for loading in (0.0, 0.05):
        right = error_free_accuracy(same[:, varies], DATA.test_labels, without, loading=loading)
        assert error_free_accuracy(other, DATA.test_labels, stats, loading=loading) == right > 0.5


@pytest.mark.parametrize("loading", [-1e-3, np.inf, np.nan])
def test_a_loading_that_is_no_share_gives_no_number(loading):
    stats = fit_stats(DATA.train_features, DATA.train_labels, DATA.dims)
    system = np.eye(4, dtype=np.complex64), stats, LINK, fading(1)[0].astype(np.complex64)
    received = np.ones((2, LINK.rx), np.complex64)
    assert (map_classifier(received, *system, loading=loading) == -1).all()
    assert np.isnan(log_likelihoods(received, *system, loading=loading)).all()
    assert np.isnan(error_exponent(*system, loading=loading))
    test = DATA.test_features, DATA.test_labels
    assert np.isnan(error_free_accuracy(*test, stats, loading=loading))


def test_labels_out_of_range_give_no_error_free_accuracy():
    stats = fit_stats(DATA.train_features, DATA.train_labels, DATA.dims)
    assert error_free_accuracy(DATA.test_features, DATA.test_labels, stats) > 0.9
    assert np.isnan(error_free_accuracy(DATA.test_features, DATA.test_labels + 1, stats))


@pytest.mark.parametrize("classes", [2, 3])
def test_heavy_tailed_decisions_are_those_of_two_gaussians_a_class(classes):
    train, labels = DATA.train_features, DATA.train_labels % classes
    stats, channel = fit_stats(train, labels, DATA.dims), fading(1)[0].astype(np.complex64)
    system = np.eye(4, dtype=np.complex64), stats, LINK, channel
    shifted = train + np.random.default_rng(0).normal(size=train.shape) / 3
    received = transmit(jax.random.key(0), shifted, *system)

    def scores(a, signals, noise):
        def weighted(members, weight, loading):
            spread = np.cov(members.T, bias=True) + loading * np.diag(train.var(0))
            centre = a @ (members.mean(0) - train.mean(0))
            law = multivariate_normal(centre, a @ spread @ a.T + noise * np.eye(8))
            return law.logpdf(signals) + np.log(weight * len(members))

        each = (train[labels == label] for label in range(classes))
        return np.array([np.logaddexp(weighted(z, 0.8, 0.1), weighted(z, 0.2, 0.7)) for z in each])

    gain, noise = channel @ packed(np.eye(8)).T, 10 ** (LINK.noise_dbm / 10 - 3) / 2
    expected = scores(
        np.vstack([gain.real, gain.imag]), np.hstack([received.real, received.imag]), noise
    )
    decided = np.asarray(heavy_tailed_classifier(received, *system, loading=0.1))
    chosen = np.take_along_axis(expected, decided[None], 0)[0]
    np.testing.assert_allclose(chosen, expected.max(0), atol=1e-3)
    assert (decided != map_classifier(received, *system, loading=0.1)).any()

    unsent = error_free_decisions(shifted, jax.device_get(stats), 0.1, COMPONENTS["heavy-tailed"])
    np.testing.assert_array_equal(unsent, scores(np.eye(8), shifted - train.mean(0), 0).argmax(0))
