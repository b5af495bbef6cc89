"""Solvers on seeded random sizes, down to one device, antenna and symbol. Each size compiles."""

import jax
import numpy as np
import plain
import pytest
from systems import draws, mixture

import taskcomm_jax as tc

SOLVERS = ["mcr2", "min-error", "mcr2-bca", "lmmse", "iwf"]


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(len(SOLVERS)))
def test_any_size_gives_finite_precoders_within_the_budgets(seed):
    rng = np.random.default_rng(seed)
    devices, rx, slots, classes = rng.integers(1, [4, 6, 3, 5])
    dims, tx = 2 * rng.integers(1, 4, devices), rng.integers(1, 4, devices)
    features, labels = mixture(dims, classes, seed=seed)
    stats = tc.fit_stats(features, labels, dims)
    link = tc.Link(tuple(tx), rx, slots, power_dbm=rng.uniform(-40, 40, devices))
    keys, channels = draws(link, 3)
    solver = tc.precoders.METHODS[SOLVERS[seed % len(SOLVERS)]]
    found = jax.jit(jax.vmap(solver, (0, None, None, 0)))(keys, stats, link, channels)
    assert not found.failed.any()
    for precoder in np.asarray(found.precoder):
        assert plain.budget_shares(features, precoder, stats, link).max() <= 1.001
