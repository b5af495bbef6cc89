"""Many antennas, wide features and many classes, each against the plain form of its objective."""

import sys

import jax
import numpy as np
import plain
import pytest
from systems import draws, gaussian, mixture, mixture_data

import taskcomm_jax as tc
from taskcomm_jax.numerics.pairing import all_pairs, sampled_pairs
from taskcomm_jax.precoders import METHODS
from taskcomm_jax.precoders.machinery import error_kernel
from taskcomm_jax.precoders.machinery.iterative import SolverInputs
from taskcomm_jax.precoders.machinery.wide_kernel import WideClasses
from taskcomm_jax.runtime.declarations import declaration_of

KEY = jax.random.key(0)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["mcr2", "min-error", "lmmse"])
def test_a_device_with_many_antennas_does_as_well_as_on_its_channels_own_modes(name):
    """The reference is the same solver on U·S of each slot's SVD, which has nothing to reduce."""
    features, labels = mixture((4, 2), 3)
    stats, link = tc.fit_stats(features, labels, (4, 2)), tc.Link((20, 2), 3, 2, (-9.0, -4.0))
    channels = gaussian(np.random.default_rng(0), 8, 2, 3, 22) / 4
    channels[0, :, :, :20] = channels[0, :, :, :1] * channels[0, :, :1, :20] * 4
    channels[1, :, :, :20] = 0
    left, values, right = np.linalg.svd(channels[..., :20], full_matrices=False)
    modes = np.concatenate([left * values[:, :, None], channels[..., 20:]], axis=-1)
    solve = jax.jit(
        jax.vmap(lambda *system: METHODS[name](KEY, stats, *system, rtol=1e-6), (None, 0))
    )
    found, reference = jax.device_get(
        (solve(link, channels), solve(link.replace(tx=(3, 2)), modes))
    )
    assert not found.failed.any()
    np.testing.assert_allclose(found.objective, reference.objective, rtol=0.02)
    assert plain.budget_shares(features, found.precoder, stats, link).max() <= 1.001
    own = found.precoder[2:, :40].reshape(6, 2, 20, -1)
    np.testing.assert_allclose(plain.adjoint(right[2:]) @ right[2:] @ own, own, atol=1e-5)


def test_water_filling_sends_the_same_in_a_sweeps_shape_as_in_the_links_own():
    """Its sum rate is the same in any basis, but its ΔR is not."""
    data, link = mixture_data((4, 4), 3), tc.Link((10, 10), 2, power_dbm=-20)
    stats = tc.fit_stats(data.train_features, data.train_labels, data.dims)
    channels = gaussian(np.random.default_rng(0), 3, 2, 20)
    direct = [jax.jit(tc.precoders.iwf)(KEY, stats, link, h).precoder for h in channels]
    rates = [plain.delta_r(v, stats, link, h) for v, h in zip(direct, channels, strict=True)]
    designed = tc.design(data, link, channels, "iwf", progress=False)
    np.testing.assert_allclose(designed.delta_r, rates, rtol=0.01)


def test_a_start_is_carried_into_the_row_space_and_back():
    stats, link = tc.fit_stats(*mixture((4, 2), 3), (4, 2)), tc.Link((20, 2), 3)
    channel = gaussian(np.random.default_rng(0), 3, 22) / 4
    init = jax.jit(tc.precoders.random)(KEY, stats, link, channel).precoder
    history = jax.device_get(
        tc.precoders.mcr2_unrolled(KEY, stats, link, channel, steps=3, init=init)
    )
    rates = [plain.delta_r(v, stats, link, channel) for v in (init, *history.precoder)]
    np.testing.assert_allclose(history.objective, rates[1:], rtol=1e-3)
    assert (np.diff(rates) > -1e-4).all() and rates[-1] > 1.2 * rates[0]


@pytest.mark.parametrize(
    ("name", "real"),
    [("mcr2", False), ("min-error", False), ("min-error-linear", False), ("min-error", True)],
)
def test_the_kernel_for_wide_features_gives_the_objective_and_its_gradient(
    name, real, x64, monkeypatch
):
    """The devices are unequal, and each slot has a channel of its own."""
    dims, link = (60, 24), tc.Link((2, 1), 2, 2, (-4.0, -1.0), real=real)
    stats = tc.fit_stats(*mixture(dims, 3), dims, real=real)
    channel, solver = (
        gaussian(np.random.default_rng(0), 2, 2, 3, real=real) / 2,
        declaration_of(METHODS[name]).stages,
    )
    objective, options = (
        (tc.delta_r, {}) if name == "mcr2" else (tc.objectives.error_exponent, {"loading": 0.05})
    )
    tables = solver.tables(jax.device_get(stats), link, **options)
    assert isinstance(tables[-1] if name == "mcr2" else tables.classes, WideClasses)
    parts = {}
    monkeypatch.setattr(
        sys.modules[METHODS[name].__module__],
        "preconditioned_plan",
        lambda evaluate, problem, coordinates, _: parts.update(locals()),
    )

    @jax.jit
    def both(channel):
        solver.plan(SolverInputs(KEY, stats, link, channel, None), tables)
        start, precoder = parts["coordinates"].start, parts["coordinates"].precoder
        value, gradient = parts["evaluate"](
            *jax.tree.map(lambda x: x[..., None], (parts["problem"], start))
        )
        exact = jax.value_and_grad(lambda point: objective(precoder(point), stats, link, channel))
        return (value[0], gradient[..., 0]), exact(start)

    (value, gradient), (exact, slope) = jax.device_get(both(channel))
    assert value == pytest.approx(exact, rel=1e-7)
    np.testing.assert_allclose(gradient, slope, atol=1e-7 * abs(slope).max())


@pytest.mark.slow
def test_a_sweep_of_more_features_than_samples_classifies():
    data, link = mixture_data((96, 96), 3, train=120, test=64), tc.Link((2, 2), 4, power_dbm=5)
    table = tc.sweep(data, link, ["mcr2", "min-error"], draws=8, block=8, progress=False).table()
    assert not table.failed.any() and (table.accuracy > 0.9).all()


@pytest.mark.parametrize("count", [41, 200])
def test_sampled_pairs_stand_for_all_of_them(count):
    points = np.random.default_rng(0).normal(size=(count, 8))
    distances = ((points[:, None] - points) ** 2).sum(2)
    (partners, as_second), weights = sampled_pairs(distances, 12)
    every, halved = all_pairs(count)
    sampled, whole = (np.take_along_axis(distances, x, 1) for x in (partners, every.partners))
    # From an SNR at which all pairs count, to one at which only the nearest do.
    for snr in (0, 0.1, 3):
        total = (halved * np.exp(-snr * whole)).sum()
        assert (weights * np.exp(-snr * sampled)).sum() == pytest.approx(total, rel=0.06)
    listed = as_second[as_second < partners.size]
    assert sorted(listed) == np.flatnonzero(weights).tolist()
    assert (partners.ravel()[listed] == np.nonzero(as_second < partners.size)[0]).all()
    traced = jax.jit(sampled_pairs, static_argnums=1)(distances, 12)
    np.testing.assert_equal(jax.device_get(traced), ((partners, as_second), weights))


@pytest.mark.slow
def test_min_error_on_sampled_pairs_nears_its_exponent_on_all(monkeypatch):
    stats, link = (
        tc.fit_stats(*mixture((4, 4), 36, samples=1500), (4, 4)),
        tc.Link((2, 2), 4, power_dbm=5),
    )
    keys, channels = draws(link, 8)

    def exponent():
        solve = jax.vmap(tc.precoders.min_error.__wrapped__, (0, None, None, 0))
        return jax.jit(solve)(keys, stats, link, channels).objective.mean()

    on_all = exponent()
    monkeypatch.setattr(error_kernel, "_MOST_PAIRS_A_CLASS", 9)
    assert 0.98 * on_all < exponent() != on_all
