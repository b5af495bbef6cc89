"""The kernel that `min_error` iterates, against `error_exponent`, and against the full solve."""

import functools

import jax
import numpy as np
import plain
import pytest
from systems import draws, gaussian, mixture

import taskcomm_jax as tc
from taskcomm_jax.numerics import factor_distances
from taskcomm_jax.numerics.factor_model import fit_factor_model
from taskcomm_jax.numerics.pairing import all_pairs, sampled_pairs
from taskcomm_jax.precoders.machinery import error_kernel
from taskcomm_jax.precoders.machinery.coordinates import column_whitener, coordinates_for
from taskcomm_jax.precoders.machinery.iterative import SolverInputs
from taskcomm_jax.precoders.machinery.whitening import unit_channel
from taskcomm_jax.system.transmission import noise_deviation

KEY = jax.random.key(0)


@pytest.mark.parametrize("fit", [fit_factor_model, jax.jit(fit_factor_model, static_argnums=2)])
def test_factor_analysis_recovers_covariances_of_its_own_form(fit):
    rng = np.random.default_rng(0)
    root, own = rng.normal(size=(12, 30)) / 8, rng.normal(size=(6, 2, 12))
    covariances, weights = root @ root.T + own.mT @ own, rng.dirichlet(np.full(6, 9))
    root, inverse, factors = map(np.asarray, fit(covariances, weights, 2))
    model = root @ (np.eye(12) + factors.mT @ factors) @ root.T
    np.testing.assert_allclose(inverse @ root, np.eye(12), atol=1e-4)
    np.testing.assert_allclose(np.tensordot(weights, model - covariances, 1), 0, atol=1e-4)
    np.testing.assert_allclose(model, covariances, atol=2e-3)


@pytest.mark.parametrize(
    ("count", "received", "lanes_of_pairs"), [(4, 9, 0), (35, 3, 0), (35, 5, 1), (35, 5, 2)]
)
def test_distances_and_their_gradient_are_those_of_the_plain_formula(
    count, received, lanes_of_pairs, x64
):
    """On all the pairs, or on a sample of them that the lanes share or do not."""
    rng = np.random.default_rng(0)
    means, factors = rng.normal(size=(count, 5)), rng.normal(size=(count, 2, 5))
    gains, change = rng.normal(size=(2, 5, received, 2))
    pairing, shares = in_lanes, _ = all_pairs(count)
    if lanes_of_pairs:
        pairing, shares = sampled_pairs(((means[:, None] - means) ** 2).sum(2), 6)
        in_lanes = jax.tree.map(lambda x: np.stack([x] * lanes_of_pairs, axis=-1), pairing)
    met = pairing.partners
    weights = rng.normal(size=(*met.shape, 2)) * (shares > 0)[..., None]

    @jax.jit
    def kernel(gains):
        rows = factor_distances.pair_rows(means, factors, pairing)[..., None]
        found, backward = factor_distances.distances(rows, in_lanes, gains)
        return found, backward(jax.numpy.asarray(weights))

    def expected(gain):
        covariances = np.eye(received) + gain.T @ (np.eye(5) + factors.mT @ factors) @ gain
        return np.take_along_axis(plain.bhattacharyya(means @ gain, covariances), met, 1)

    found, gradient = (np.asarray(x)[..., 1] for x in kernel(gains))
    down, at, up = (expected((gains + h * change)[..., 1]) for h in (-1e-6, 0, 1e-6))
    np.testing.assert_allclose(found, at, rtol=1e-9)
    slope = (weights[..., 1] * (up - down)).sum() / 2e-6
    assert (gradient * change[..., 1]).sum() == pytest.approx(slope, rel=1e-5)


@pytest.mark.parametrize("form", ["widely linear", "linear", "real"])
def test_it_gives_the_exponent_of_classes_that_fit_its_model(form, x64):
    """The devices are unequal, the priors too, and each slot has a channel of its own."""
    rng, dims, real = np.random.default_rng(0), (8, 4), form == "real"
    sizes = [90, 60, 60, 30]
    features = []
    for size in sizes:
        shape = np.vstack([0.5 * np.eye(12), rng.normal(size=(2, 12))])
        white = np.linalg.qr(np.c_[np.ones(size), rng.normal(size=(size, 14))])[0][:, 1:]
        features.append(rng.normal(size=12) + np.sqrt(size) * white @ shape)
    stats = tc.fit_stats(np.vstack(features), np.repeat(range(4), sizes), dims, real=real)
    link = tc.Link(tx=(2, 3), rx=2, slots=2, power_dbm=(-4.0, -1.0), real=real)
    channel = gaussian(rng, 2, 2, 5, real=real) / 2

    @jax.jit
    def both(channel):
        inputs = SolverInputs(KEY, stats, link, channel, None)
        widely = form == "widely linear"
        coordinates = coordinates_for(inputs, white := column_whitener(stats, widely), widely)
        unit = unit_channel(stats, link, channel, noise_deviation(link) ** 2)
        classes = error_kernel.factor_classes(white, stats, widely, 0.05)
        problem = error_kernel.error_problem(coordinates.layout, unit, classes)
        lane = jax.tree.map(lambda x: x[..., None], (problem, coordinates.start))
        value, gradient = error_kernel.evaluate(coordinates.layout, *lane)

        def exponent(point):
            return tc.objectives.error_exponent(coordinates.precoder(point), stats, link, channel)

        return (value[0], gradient[..., 0]), jax.value_and_grad(exponent)(coordinates.start)

    (value, gradient), (exact, slope) = jax.device_get(both(channel))
    assert value == pytest.approx(exact, rel=5e-3)
    assert np.linalg.norm(gradient - slope) < 0.01 * np.linalg.norm(slope)


@pytest.mark.slow
def test_it_reaches_the_full_solve_with_or_without_means_and_at_any_power():
    features, labels = mixture((8, 8), 6, samples=1200)
    means = np.stack([features[labels == j].mean(0) for j in range(6)])
    link = tc.Link(tx=(3, 3), rx=4)
    keys, channels = draws(link, 48)
    full = tc.precoders.maximise(tc.objectives.error_exponent, conjugate=True, rtol=3e-4)
    fixed = functools.partial(tc.precoders.min_error, loading=0.05)  # That of the full solve.
    solvers = [jax.jit(jax.vmap(f, (0, None, None, 0))) for f in (fixed, full)]
    for samples in (features, features - means[labels]):
        stats = tc.fit_stats(samples, labels, (8, 8))
        for power_dbm in (-30.0, -5.0, 15.0, 45.0):
            system = stats, link.replace(power_dbm=power_dbm), channels
            ours, theirs = (solver(keys, *system).objective.mean() for solver in solvers)
            assert ours > 0.97 * theirs, power_dbm

    # Nearly dependent features stiffen the problem, which the full solve takes as it comes.
    features[:, 4:8] = features[:, :4] + 0.1 * features[:, 4:8]
    system = tc.fit_stats(features, labels, (8, 8)), link.replace(power_dbm=-5.0), channels
    ours, theirs = (solver(keys, *system) for solver in solvers)
    assert ours.objective.mean() > 0.99 * theirs.objective.mean()
    assert ours.steps.mean() < 0.7 * theirs.steps.mean()
