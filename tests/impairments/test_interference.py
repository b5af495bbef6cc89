"""The interferer's power and rank, and the server's estimate against explicit snapshots."""

import jax
import numpy as np
import plain
import pytest
from impaired import assert_mean, outer
from systems import gaussian

import taskcomm_jax as tc
from taskcomm_jax.impairments import interference
from taskcomm_jax.impairments.interference import estimate_interferer

KEYS = jax.random.split(jax.random.key(0), 2000)
estimates = jax.jit(jax.vmap(estimate_interferer, (0, None, None, None)))


@pytest.mark.parametrize("real", [False, True])
def test_it_is_one_rayleigh_channel_for_a_draw_with_a_new_symbol_in_each_slot(real):
    link = tc.Link(tx=(1,), rx=3, slots=2, noise_dbm=20.0, interference_db=7.0, real=real)
    received = gaussian(np.random.default_rng(0), 32, 6, real=real)
    found = jax.jit(jax.vmap(interference, (0, None, None)))(KEYS, received, link)
    assert np.iscomplexobj(found) != real
    added = (plain.wide(found) - received) / np.sqrt(0.1 * 10**0.7)
    assert_mean(outer(added).mean(1), np.eye(6))
    by_symbol = added.reshape(len(KEYS), 64, 3)
    singular = np.linalg.svd(by_symbol, compute_uv=False)
    assert (singular[:, 1] < 1e-4 * singular[:, 0]).all()
    # The channel and the symbol are Gaussian, so each multiplies the fourth moment by 2, or by 3.
    assert_mean((abs(added) ** 4).mean((1, 2)), 9 if real else 4)


def from_snapshots(rng, interferer, snapshots, real):
    """The shrunk leading eigenvector of the sample covariance of so many noisy symbols."""
    shape = len(KEYS), snapshots
    heard = gaussian(rng, *shape, 1, real=real) * interferer
    heard += gaussian(rng, *shape, len(interferer), real=real)
    values, vectors = np.linalg.eigh(outer(heard).mean(1))
    ratio, found = len(interferer) / snapshots, np.zeros_like(vectors[..., -1])
    # A spike s gives the eigenvalue (1 + s)(1 + ratio/s), which lies beyond the noise's bulk.
    seen = values[:, -1] > (1 + np.sqrt(ratio)) ** 2
    middle = (values[seen, -1] - 1 - ratio) / 2
    spike = middle + np.sqrt(middle**2 - ratio)
    squared_cosine = (1 - ratio / spike**2) / (1 + ratio / spike)
    found[seen] = vectors[seen, :, -1] * np.sqrt(spike * squared_cosine)[:, None]
    return found


@pytest.mark.parametrize("real", [False, pytest.param(True, marks=pytest.mark.slow)])
@pytest.mark.parametrize(("snapshots", "amplitude"), [(2, 3.0), (8, 1.0), (8, 0.0), (64, 0.5)])
def test_the_estimate_is_distributed_as_one_from_explicit_snapshots(snapshots, amplitude, real):
    rng, link = np.random.default_rng(0), tc.Link(tx=(1,), rx=4, real=real)
    interferer = amplitude * gaussian(rng, 4, real=real)
    found = plain.wide(estimates(KEYS, link, interferer, float(snapshots)))
    expected = from_snapshots(rng, interferer, snapshots, real)
    assert_mean(outer(found) - outer(expected))
    for least in (1e-2, 1, 10):
        found_above, above = ((abs(x) ** 2).sum(1) > least for x in (found, expected))
        assert_mean(1.0 * found_above - above)


@pytest.mark.parametrize("amplitude", [1.0, 1e5])
def test_with_very_many_snapshots_it_is_the_interferer_up_to_a_phase(amplitude):
    interferer = gaussian(np.random.default_rng(0), 4)
    found = estimates(KEYS, tc.Link(tx=(1,), rx=4), amplitude * interferer, 1e7)
    assert abs(outer(plain.wide(found) / amplitude) - outer(interferer)).max() < 0.01
