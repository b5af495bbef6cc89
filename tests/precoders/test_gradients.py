"""Gradients through the unrolled solvers, and what the looping ones say to `jax.grad`."""

import functools
import re

import jax
import numpy as np
import pytest
from systems import gaussian, mixture

import taskcomm_jax as tc
from taskcomm_jax.precoders.machinery.iterative import unrolled

pytestmark = pytest.mark.slow

DIMS, LINK = (4, 4), tc.Link(tx=(2, 2), rx=2, power_dbm=-3.0)
FEATURES, LABELS = mixture(DIMS, 2, samples=32)
CHANNEL = gaussian(np.random.default_rng(0), 2, 4) / 2
KEY = jax.random.key(0)
HISTORIES = {
    "mcr2": functools.partial(tc.precoders.mcr2_unrolled, steps=4),
    "mcr2-bca": functools.partial(tc.precoders.mcr2_bca_unrolled, steps=4),
    "lmmse": unrolled(tc.precoders.lmmse, 4),
    "iwf": lambda *system, init: unrolled(tc.precoders.iwf, 4)(*system),
    "min-error": unrolled(tc.precoders.min_error, 4),
}
solvers = pytest.mark.parametrize("solver", HISTORIES)


@functools.cache
def end_to_end(solver):
    def reached(features, labels, channel, init):
        stats = tc.fit_stats(features, labels, DIMS, classes=2)
        history = HISTORIES[solver](KEY, stats, LINK, channel, init=init)
        return history.objective[-1] + 10 * history.precoder[-1].real.sum()

    return jax.jit(jax.value_and_grad(reached, (0, 2)))


@solvers
def test_gradients_in_the_features_and_the_channel_match_finite_differences(solver, x64):
    rng = np.random.default_rng(1)
    init, run = gaussian(rng, 4, 4) / 100, end_to_end(solver)
    slopes = run(FEATURES, LABELS, CHANNEL, init)[1]
    for along in [(rng.normal(size=FEATURES.shape), 0), (0, gaussian(rng, 2, 4))]:
        up, down = (
            run(FEATURES + h * along[0], LABELS, CHANNEL + h * along[1], init)[0]
            for h in (1e-5, -1e-5)
        )
        derivative = sum((slope * x).sum().real for slope, x in zip(slopes, along, strict=True))
        assert derivative == pytest.approx(float(up - down) / 2e-5, rel=1e-3)


@solvers
@pytest.mark.parametrize("channel", [np.tile(np.eye(2), 2), np.ones((2, 4)), np.eye(2, 4)])
@pytest.mark.parametrize("init", [np.eye(4), np.ones((4, 4)), np.zeros((4, 4))])
def test_gradients_stay_finite_at_repeated_eigenvalues_and_low_rank(solver, channel, init, x64):
    white = np.tile(np.vstack([np.eye(8), -np.eye(8)]), (2, 1))
    labels = np.arange(32) % 2
    value, slopes = end_to_end(solver)(white, labels, channel + 0j, init / 100 + 0j)
    assert np.isfinite(value)
    assert all(np.isfinite(slope).all() for slope in slopes)


def weighted_energy(precoder, stats, link, channel, *, weight=1.0):
    received = channel @ precoder @ stats.covariance * (channel @ precoder).conj()
    return 1e3 * (received.real[0].sum() + weight * received.real[1].sum())


OWN = tc.precoders.maximise(weighted_energy)


@pytest.fixture
def stats(x64):
    return tc.fit_stats(FEATURES, LABELS, DIMS)


@pytest.mark.parametrize("solver", [*HISTORIES, "own"])
def test_a_looping_solver_refuses_reverse_mode_and_names_its_unrolled_form(solver, stats):
    solve = tc.precoders.METHODS.get(solver, OWN)
    named = f"{solve.__name__}_unrolled" if solver.startswith("mcr2") else "unrolled("
    with pytest.raises(tc.InputError, match=re.escape(f"tc.precoders.{named}")):
        jax.eval_shape(jax.grad(lambda h: solve(KEY, stats, LINK, h).objective), CHANNEL)


def test_forward_mode_passes_through_the_loop_and_agrees_with_the_unrolled_gradient(stats):
    def looped(weight):
        return OWN(KEY, stats, LINK, CHANNEL, weight=weight, max_steps=3, rtol=0).objective

    def stepped(weight):
        return unrolled(OWN, 3)(KEY, stats, LINK, CHANNEL, weight=weight).objective[-1]

    forward = float(jax.jit(jax.jacfwd(looped))(2.0))
    assert forward > 0.01
    assert jax.jit(jax.grad(stepped))(2.0) == pytest.approx(forward, rel=1e-3)


@pytest.mark.parametrize("stopped", ["before", "after"])
def test_reverse_mode_goes_round_a_solver_whose_gradient_is_stopped(stopped, stats):
    def loss(channels):
        def solve(channel):
            return OWN(KEY, stats, LINK, channel, init=np.eye(4) + 0j, max_steps=2).precoder

        known = jax.lax.stop_gradient(channels) if stopped == "before" else channels
        precoders = jax.vmap(solve)(known)
        precoders = jax.lax.stop_gradient(precoders) if stopped == "after" else precoders
        return (channels @ precoders).real.sum()

    assert jax.eval_shape(jax.grad(loss), np.stack([CHANNEL, CHANNEL])).shape == (2, 2, 4)


def test_what_cannot_be_unrolled_is_refused(stats):
    for solver, steps in [(tc.precoders.random, 3), ("lmmse", 3), (OWN, 0), (OWN, 2.5)]:
        with pytest.raises(tc.InputError, match="steps"):
            unrolled(solver, steps)
    with pytest.raises(tc.InputError, match="no rtol"):
        unrolled(OWN, 3)(KEY, stats, LINK, CHANNEL, rtol=0.1)
