"""The robust classifier, against a sum over all sets of bad devices and sampled phases."""

import itertools

import jax
import numpy as np
import plain
import pytest
import scipy.linalg
from scipy.special import log_softmax, logsumexp
from scipy.stats import multivariate_normal
from systems import mixture, one_draw

import taskcomm_jax as tc
from taskcomm_jax.receivers.machinery.mixture import (
    Mixture,
    expanded_log_densities,
    log_densities,
)
from taskcomm_jax.receivers.robust import robust_classifier, robust_scores

slow = pytest.mark.slow


class Case:
    """Three classes on a link, with the real gain of each device's columns as they are stored."""

    def __init__(self, dims, real=False, rx=2, **settings):
        self.features, self.labels = mixture(dims, 3)
        self.stats = tc.fit_stats(self.features, self.labels, dims, real=real)
        self.link = tc.Link(tx=(2,) * len(dims), rx=rx, real=real, **settings)
        self.precoder, self.channel = one_draw(self.stats, self.link, conjugate=not real)
        self.precoder *= 6
        units = np.vstack([np.eye(sum(dims)), -np.eye(sum(dims))])
        sent = plain.sent(units, self.precoder, self.stats)[: sum(dims)]
        self.gain = plain.stacked(self.channel, self.link) @ sent.T
        self.noise = plain.watts(self.link.noise_dbm) / (1 if real else 2)
        self.owners = np.repeat(np.arange(len(dims)), dims)
        # The samples meet the faults that the receiver is told of, by a twin's own hand.
        rng, centred = np.random.default_rng(0), self.features - self.features.mean(0)
        bad = rng.random((len(centred), len(dims))) < self.link.bad_views
        others = np.hstack([rng.permutation(centred[:, own]) for own in plain.slices(dims)])
        noise = rng.normal(size=(len(centred), rx, 2)) @ ([1, 0] if real else [1, 1j])
        self.received = np.where(bad[:, self.owners], others, centred) @ self.gain.T
        self.received += np.sqrt(self.noise) * noise

    def real_form(self, rows):
        return rows if self.link.real else np.concatenate([rows.real, rows.imag])

    def system(self, **changes):
        return self.precoder, self.stats, self.link.replace(**changes), self.channel

    def found(self, link=None, **options):
        scores = robust_scores(self.received, *self.system(**link or {}), **options)
        return log_softmax(plain.wide(scores), axis=1)

    def moments(self, label, bad, loading):
        """Those of a class's centred features, when these devices are bad."""
        members, good = self.features[self.labels == label], ~np.array(bad)[self.owners]
        overall = np.cov(self.features.T, bias=True)
        alone = scipy.linalg.block_diag(*(overall[x, x] for x in plain.slices(self.stats.dims)))
        covariance = np.outer(good, good) * np.cov(members.T, bias=True)
        covariance += np.outer(~good, ~good) * alone + loading * np.diag(self.features.var(0))
        return good * (members.mean(0) - self.features.mean(0)), covariance

    def log_density(self, mean, covariance):
        law = multivariate_normal(mean, covariance + self.noise * np.eye(len(mean)))
        return law.logpdf(self.real_form(self.received.T).T)

    def posteriors(self, log_likelihood):
        logs = [log_likelihood(j) + np.log(np.mean(self.labels == j)) for j in range(3)]
        return log_softmax(np.transpose(logs), axis=1)

    def enumerated(self, loading=0.05, clean=((1.0, 0.0),)):
        """log p(j | y), summed over every set of bad devices."""
        gain, p = self.real_form(self.gain), float(self.link.bad_views)

        def terms(label):
            for bad in itertools.product([False, True], repeat=len(self.stats.dims)):
                chance = np.prod(np.where(bad, p, 1 - p))
                for share, more in ((1.0, 0.0),) if any(bad) else clean:
                    mean, covariance = self.moments(label, bad, loading + more)
                    if chance:
                        density = self.log_density(gain @ mean, gain @ covariance @ gain.T)
                        yield np.log(chance * share) + density

        return self.posteriors(lambda label: logsumexp(list(terms(label)), axis=0))


@pytest.mark.parametrize("probability", [1e-6, 0.1, 0.7])
@pytest.mark.parametrize(
    "sizes",
    [
        {"dims": (4, 2)},
        pytest.param({"dims": (4,)}, marks=slow),
        pytest.param({"dims": (4, 2), "rx": 5}, marks=slow),
        pytest.param({"dims": (3, 2), "real": True}, marks=slow),
    ],
    ids=str,
)
def test_for_up_to_two_devices_it_is_the_sum_over_all_sets_of_bad_ones(sizes, probability):
    case = Case(**sizes, bad_views=probability)
    np.testing.assert_allclose(case.found(), case.enumerated(), atol=2e-3)


@slow
def test_heavy_tails_and_the_loading_apply_and_the_classifier_takes_the_best_score():
    case, options = Case((4, 2), bad_views=0.1), {"tails": "heavy-tailed", "loading": 0.2}
    expected = case.enumerated(0.2, clean=((0.8, 0.0), (0.2, 0.6)))
    np.testing.assert_allclose(case.found(**options), expected, atol=2e-3)
    decided = np.asarray(robust_classifier(case.received, *case.system(), **options))
    np.testing.assert_allclose(expected[np.arange(600), decided], expected.max(1), atol=2e-3)


@slow
@pytest.mark.parametrize("probability", [0.03, 0.3])
def test_for_four_devices_it_is_far_nearer_to_that_sum_than_the_map_classifier_is(probability):
    case = Case((2, 2, 2, 2), rx=4, bad_views=probability)
    exact = case.enumerated()
    robust, unaware = (
        np.mean((np.exp(exact) * (exact - logs)).sum(1))
        for logs in (case.found(), case.found({"bad_views": 0}))
    )
    assert robust < min(0.02, unaware / 20)


@pytest.mark.parametrize("dims", [(4, 2), pytest.param((2, 2, 2, 2), marks=slow)])
def test_if_every_view_is_bad_only_the_priors_are_left(dims):
    case = Case(dims, rx=len(dims), bad_views=1.0)
    assert abs(case.found() - np.log(np.asarray(case.stats.priors))).max() < 1e-3


@slow
@pytest.mark.parametrize("dims", [(4, 2), (2, 2, 2, 2)])
def test_with_no_bad_view_it_is_the_map_classifier_even_if_that_zero_is_traced(dims):
    case = Case(dims, rx=len(dims))
    expected = case.enumerated()
    np.testing.assert_allclose(case.found(), expected, rtol=1e-4, atol=2e-3)
    traced = jax.jit(lambda p: robust_scores(case.received, *case.system(bad_views=p)))(0.0)
    np.testing.assert_allclose(log_softmax(traced, axis=1), expected, rtol=1e-4, atol=2e-3)


def turned(case, mean, covariance, angles, weights):
    """The mean and covariance of the noiseless signal, over these angles of the devices."""
    gains = np.stack([case.real_form(case.gain * np.exp(1j * x[case.owners])) for x in angles])
    centre = weights @ (gains @ mean)
    second = gains @ (covariance + np.outer(mean, mean)) @ gains.swapaxes(1, 2)
    return centre, np.tensordot(weights, second, 1) - np.outer(centre, centre)


@pytest.mark.parametrize("degrees", [5.0, 40.0, 100.0])
@pytest.mark.parametrize("probability", [0.0, pytest.param(0.2, marks=slow)])
def test_under_phase_noise_each_gaussian_has_the_moments_of_the_turned_signal(degrees, probability):
    case = Case((4, 2), phase_noise_deg=degrees, bad_views=probability)
    # Gauss and Hermite's rule averages over the two devices' angles.
    points, weights = np.polynomial.hermite_e.hermegauss(24)
    angles = np.radians(degrees) * np.array([*itertools.product(points, repeat=2)])
    weights = np.outer(weights, weights).ravel() / weights.sum() ** 2

    def terms(label):
        for bad in itertools.product([False, True], repeat=2):
            if chance := np.prod(np.where(bad, probability, 1 - probability)):
                moments = turned(case, *case.moments(label, bad, 0.05), angles, weights)
                yield np.log(chance) + case.log_density(*moments)

    expected = case.posteriors(lambda label: logsumexp(list(terms(label)), axis=0))
    np.testing.assert_allclose(case.found(), expected, atol=2e-3)


def test_the_scores_of_a_long_signal_have_a_gradient_under_vmap():
    """From 24 real rows on, a CPU skips products in a branch, which training must avoid."""
    generator = np.random.default_rng(0)
    roots = generator.normal(size=(2, 3, 24, 24)).astype(np.float32) / 5
    means, points = (generator.normal(size=s).astype(np.float32) for s in [(2, 3, 24), (2, 24, 5)])
    mixtures = Mixture(means, roots @ roots.mT, np.zeros((2, 3), np.float32))

    def gradient(densities):
        def loss(points):
            return jax.nn.log_softmax(jax.vmap(densities)(points, mixtures), axis=1)[:, 0].sum()

        return jax.jit(jax.grad(loss))(points)

    np.testing.assert_allclose(gradient(expanded_log_densities), gradient(log_densities), atol=1e-3)
