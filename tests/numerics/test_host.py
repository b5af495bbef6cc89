"""What a sweep works out in NumPy is what the same functions give under `jit`."""

import functools

import jax
import numpy as np
import pytest
from systems import gaussian, mixture, mixture_data

import taskcomm_jax as tc
from taskcomm_jax.numerics.linalg import inverse_cholesky
from taskcomm_jax.runtime.callables import keywords_of
from taskcomm_jax.runtime.declarations import declaration_of
from taskcomm_jax.simulation.prepared_features import PreparedFeatures

STAGED = [name for name, method in tc.precoders.METHODS.items() if declaration_of(method).stages]


@pytest.mark.parametrize("rank", [5, 3])
def test_cholesky_drops_the_same_dependent_rows(rank):
    factors = gaussian(np.random.default_rng(0), 2, 5, rank).astype(np.complex64)
    factors[1, 1] = 2 * factors[1, 0] if rank < 5 else factors[1, 1]
    # A product in float32 is not exactly Hermitian on every CPU, and the two paths read different
    # triangles. At a condition number of 16,000 that shows in the fourth digit.
    exact = factors.astype(complex) @ factors.conj().mT
    matrices, floor = exact.astype(np.complex64), np.full(5, 1e-4, np.float32)
    found = inverse_cholesky(matrices, floor)
    assert isinstance(found, np.ndarray) and found.dtype == np.complex64
    kept = np.diagonal(found, axis1=1, axis2=2) != 0
    assert kept.sum(1).tolist() == [rank, rank] and kept[1, 1] == (rank == 5)
    for whitener in found, np.asarray(jax.jit(inverse_cholesky)(matrices, floor)):
        whitened = whitener @ matrices @ whitener.conj().mT
        np.testing.assert_allclose(whitened, kept[:, None] * np.eye(5), atol=1e-3)
    np.testing.assert_allclose(found, jax.jit(inverse_cholesky)(matrices, floor), atol=2e-3)
    with jax.enable_x64(True):
        wide = exact, floor.astype(float)
        traced = jax.jit(inverse_cholesky)(*wide)
        np.testing.assert_allclose(inverse_cholesky(*wide), traced, atol=1e-9)


@pytest.mark.parametrize("real", [False, True])
@pytest.mark.parametrize("name", STAGED)
def test_a_solvers_tables_need_no_jax_and_equal_the_traced_ones(name, real):
    features, labels = mixture((6, 4), 3)
    features[:, 7] = features[:, 9] = 0.25
    stats, link = tc.fit_stats(features, labels, (6, 4), real=real), tc.Link((2, 3), 3, real=real)
    solver = declaration_of(tc.precoders.METHODS[name]).stages
    tables = functools.partial(
        solver.tables, **dict.fromkeys(keywords_of(solver.precompute, 2), 0.1)
    )
    on_host, traced = tables(jax.device_get(stats), link), jax.jit(tables)(stats, link)
    assert jax.tree.structure(on_host) == jax.tree.structure(traced)
    for ours, theirs in zip(jax.tree.leaves(on_host), jax.tree.leaves(traced), strict=True):
        assert isinstance(ours, np.ndarray | np.generic) and ours.dtype == theirs.dtype
        np.testing.assert_allclose(ours, theirs, rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize(("real", "test"), [(False, 400), (True, 5)])
def test_the_error_free_accuracy_of_a_sweep_is_that_of_the_public_function(real, test):
    data = mixture_data((4, 2), 12, train=400, test=test)
    data.train_features[:, 1] = 3.0
    features = PreparedFeatures(data, real)
    for loading in (0.0, 0.5):
        samples = data.test_features, data.test_labels, features.stats
        expected = tc.receivers.error_free_accuracy(*samples, loading=loading)
        assert features.error_free_accuracy(loading, "map") == pytest.approx(expected)
