"""The loading that `min_error` chooses for itself: its rule, and what it does on unseen data."""

import jax
import numpy as np
import plain
import pytest
from systems import draws, gaussian, mixture

import taskcomm_jax as tc
from taskcomm_jax.precoders.machinery.auto_loading import auto_loading
from taskcomm_jax.precoders.machinery.coordinates import column_whitener, coordinates_for
from taskcomm_jax.precoders.machinery.iterative import SolverInputs

STATS = tc.fit_stats(*mixture((8, 8), 6, samples=1200), (8, 8))
LINK = tc.Link(tx=(2, 3), rx=3)


@pytest.mark.parametrize("amplitude", [0.0, 0.3, 3.0, 30.0])
def test_the_rule_is_that_of_the_eigenvalues(amplitude):
    channel = amplitude * gaussian(np.random.default_rng(0), 3, 5)
    # Each device spreads a unit of power over its modes, in proportion to their gains.
    grams = [channel[:, own] @ channel[:, own].conj().T for own in plain.slices(LINK.tx)]
    rule = 0.05
    if amplitude:
        shares = [np.trace(gram @ gram).real / np.trace(gram).real ** 2 for gram in grams]
        values = np.linalg.eigvalsh(np.tensordot(shares, grams, 1))
        rank = 2 * values.sum() ** 2 / (values**2).sum()
        usable = rank / (1 + 10 * rank / values.sum())
        rule = np.clip(0.2 * (usable / np.log2(6)) ** 1.5, 0.05, 0.8)

    inputs = SolverInputs(jax.random.key(0), STATS, LINK, channel, None)
    layout = coordinates_for(inputs, column_whitener(STATS, True), True).layout
    assert auto_loading(layout, channel[None], 6) == pytest.approx(rule, rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("dims", [(8, 8), (64, 64)], ids=["factors", "wide"])
def test_it_spans_the_fixed_loadings_from_a_weak_link_to_a_strong_one(dims):
    stats = tc.fit_stats(*mixture(dims, 2, samples=1200), dims)
    link = tc.Link(tx=(3, 3), rx=4)
    keys, channels = draws(link, 8)

    def exponent(link, judged_at, designed_for="auto"):
        def one(key, channel):
            found = tc.precoders.min_error(key, stats, link, channel, loading=designed_for)
            system = found.precoder, stats, link, channel
            return tc.objectives.error_exponent(*system, loading=judged_at)

        return jax.vmap(one)(keys, channels).mean()

    def reached(*given):
        return float(compiled(*given))

    compiled = jax.jit(exponent)
    for power_dbm, loading in ((-15.0, 0.05), (40.0, 0.8)):
        given = link.replace(power_dbm=power_dbm), loading
        assert reached(*given) == pytest.approx(reached(*given, loading), rel=0.02)
    assert reached(*given, 0.05) < 0.98 * reached(*given)


@pytest.mark.slow
def test_more_power_does_no_harm_on_other_peoples_data(outside_data):
    data = tc.load_features(outside_data("wearables/features.npz"))
    results = tc.sweep(
        data, tc.Link(tx=(3,) * 5, rx=2, slots=4), "min-error", power_dbm=[0, 20],
        loading=["auto", 0.05], equal_power=True, draws=16, block=16, progress=False,
    )  # fmt: skip
    auto, fixed = (results.select(loading=x).table().accuracy.to_numpy() for x in ("auto", 0.05))
    assert auto[1] > auto[0] - 0.01
    assert auto[1] > fixed[1] + 0.02
