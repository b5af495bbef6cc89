"""Leading eigenvectors and the beams that rest on them, against NumPy."""

import jax
import numpy as np
import plain
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scheme_cases import scaled_blocks
from systems import gaussian

from taskcomm_jax.numerics.jacobi import leading_eigenvectors
from taskcomm_jax.schemes.machinery import beams
from taskcomm_jax.system.link import Link

slow = pytest.mark.slow
seeds = st.integers(0, 2**32 - 1)
leading = jax.jit(leading_eigenvectors, static_argnums=1)
MOST = 3
POWERS = {"power_dbm": (-30.0, -27.0, -33.0), "noise_dbm": -30.0}
LINKS = [
    pytest.param(Link(tx=(1, 3, 2), rx=3, **POWERS), id="unequal"),
    pytest.param(Link(tx=(5, 1, 3), rx=2, slots=2, **POWERS), id="wide", marks=slow),
    pytest.param(Link(tx=(4, 4, 5), rx=6, real=True, **POWERS), id="real", marks=slow),
]


@pytest.mark.parametrize(
    ("size", "real"),
    [(3, False), *(pytest.param(*x, marks=slow) for x in [(1, False), (5, True), (16, False)])],
)
@given(seed=seeds, scale=st.sampled_from([1e-8, 1.0, 1e8]))
def test_leading_eigenvectors_are_orthonormal_and_in_order_at_any_rank(size, real, seed, scale):
    rng, count = np.random.default_rng(seed), min(size, 3)
    ranks = np.array([[0, 1, 2], [size - 1, size, size]])
    roots = gaussian(rng, 2, 3, size, size, real=real) * (np.arange(size) < ranks[..., None, None])
    roots[1, 2] = np.eye(size)  # All its eigenvalues are equal.
    matrices = roots @ plain.adjoint(roots)
    found = plain.wide(leading(scale * matrices, count))
    values = np.linalg.eigvalsh(matrices)[..., ::-1][..., None, :count]
    assert abs(plain.adjoint(found) @ found - np.eye(count)).max() < 1e-4
    assert (abs(matrices @ found - found * values) <= 1e-3 * values[..., :1]).all()


@jax.jit
def both_beams(channel, link):
    blocks = beams.device_blocks(channel, link)
    return blocks, beams.eigenbeams(blocks, link, MOST), beams.aligned_beams(blocks, link, MOST)


def channel_for(link, seed, rank=None):
    """One for each slot."""
    rng, inner = np.random.default_rng(seed), 8 if rank is None else rank
    left = gaussian(rng, link.slots, link.rx, inner, real=link.real)
    return left @ gaussian(rng, link.slots, inner, sum(link.tx), real=link.real) / 3


def own_part(found, link, device):
    """A device's beams, after a check that the rest is zeros."""
    own, antennas = np.array(found[:, device]), link.tx[device]
    streams = min(antennas, link.rx, MOST)
    assert not own[:, antennas:].any() and not own[..., streams:].any()
    return plain.wide(own[:, :antennas, :streams])


@pytest.mark.parametrize("link", LINKS)
@given(seed=seeds, rank=st.sampled_from([None, 1]))
def test_eigenbeams_have_the_gains_of_the_singular_values(link, seed, rank):
    channel = channel_for(link, seed, rank)
    padded, found, _ = both_beams(channel, link)
    for device, block in enumerate(scaled_blocks(channel, link)):
        np.testing.assert_allclose(padded[:, device, :, : link.tx[device]], block, rtol=1e-4)
        own = own_part(found, link, device)
        gains = np.linalg.svd(block, compute_uv=False)[:, None, : own.shape[2]] ** 2
        gram = plain.adjoint(block @ own) @ block @ own
        np.testing.assert_allclose(gram, gains * np.eye(own.shape[2]), atol=1e-3 * gains.max())
        norms = np.linalg.norm(own, axis=1)
        np.testing.assert_allclose(norms[:, :rank], 1, atol=1e-3)
        assert norms.max() < 1.001


def common_directions(blocks):
    return np.linalg.svd(np.concatenate(blocks, axis=2))[0]


@pytest.mark.parametrize("link", LINKS)
@given(seed=seeds, gain=st.sampled_from([1e-3, 1.0, 30.0]))
def test_aligned_beams_arrive_in_phase_along_the_common_directions(link, seed, gain):
    channel = gain * channel_for(link, seed)
    found, blocks = both_beams(channel, link)[2], scaled_blocks(channel, link)
    directions, arrivals = common_directions(blocks), np.zeros((3, link.slots, MOST), complex)
    for device, block in enumerate(blocks):
        own = own_part(found, link, device)
        assert (abs(own) ** 2).sum(1).mean(0).max() == pytest.approx(1, abs=1e-3)
        wanted = directions[..., : own.shape[2]]
        arrivals[device, :, : own.shape[2]] = (wanted.conj() * (block @ own)).sum(1)
    np.testing.assert_allclose(abs(arrivals.sum(0)), abs(arrivals).sum(0), rtol=1e-2)


@pytest.mark.parametrize("link", LINKS)
def test_aligned_beams_are_matched_filters_on_a_weak_link_and_orthonormal_on_a_strong(link):
    channel = channel_for(link, 0)
    weak, strong = (both_beams(gain * channel, link)[2] for gain in (1e-3, 300))
    blocks = scaled_blocks(channel, link)
    for device, block in enumerate(blocks):
        own = own_part(weak, link, device)
        matched = plain.adjoint(block) @ common_directions(blocks)[..., : own.shape[2]]
        matched /= (abs(matched) ** 2).sum(1).mean(0).max() ** 0.5
        np.testing.assert_allclose(abs(own), abs(matched), atol=2e-3)
        own = own_part(strong, link, device)
        assert abs(plain.adjoint(own) @ own - np.eye(own.shape[2])).max() < 0.02


@pytest.mark.parametrize("link", LINKS)
@pytest.mark.parametrize(("rank", "gain"), [(0, 1.0), (1, 1.0), (1, 1e4)])
def test_beams_are_finite_and_bounded_on_degenerate_channels(link, rank, gain):
    channel = gain * channel_for(link, 1, rank)
    channel[..., : link.tx[0]] = 0
    for found in both_beams(channel, link)[1:]:
        assert (abs(plain.wide(found)) ** 2).sum(2).mean(0).max() < 1.001
