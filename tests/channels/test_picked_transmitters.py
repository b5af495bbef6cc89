"""A file with more transmitters than devices, from which each draw takes a random choice."""

from collections import Counter

import numpy as np
import pytest
from scipy.stats import chisquare
from sweep_cases import DATA, LINK, diagonal, draws_of, fading, small_sweep

import taskcomm_jax as tc
from taskcomm_jax.channels import recorded

# Four transmitters of two antennas.
WIDE = np.concatenate([fading(48), fading(48, seed=1)], axis=2)


@pytest.fixture
def path(tmp_path):
    np.savez(tmp_path / "h.npz", H=WIDE)
    return tmp_path / "h.npz"


def picked(path, seed, rows, indices):
    stack = recorded.as_stack(tc.load_channels(path, tx=LINK.tx, pick_transmitters=True), LINK)
    return recorded.cropped(recorded.shuffled(stack[rows], seed, indices), LINK)


def test_every_ordered_pair_of_whole_transmitters_is_as_likely(path):
    drawn = picked(path, 0, np.zeros(1200, int), np.arange(1200))
    own = np.split(WIDE[0], 4, axis=1)
    pairs = {np.hstack([own[a], own[b]]).tobytes() for a, b in np.ndindex(4, 4) if a != b}
    counts = Counter(channel.tobytes() for channel in drawn)
    assert counts.keys() == pairs and chisquare(list(counts.values())).pvalue > 0.01


def test_a_sweep_meets_the_choice_of_its_seed_at_any_block_size(path):
    stack, rows = tc.load_channels(path, tx=LINK.tx, pick_transmitters=True), np.arange(48)
    found = draws_of(small_sweep(channel=stack, seed=3))
    fixed = small_sweep(channel=picked(path, 3, rows, rows), seed=3)
    np.testing.assert_array_equal(found, draws_of(fixed))
    np.testing.assert_allclose(draws_of(small_sweep(channel=stack, seed=3, block=8)), found, 1e-4)
    assert (picked(path, 4, rows, rows) != picked(path, 3, rows, rows)).any()


def test_too_many_are_refused_unless_they_may_be_picked(path):
    stack = tc.load_channels(path, tx=LINK.tx, pick_transmitters=True)
    for attempt, cause in [
        (lambda: tc.load_channels(path, tx=LINK.tx, layout="draws-first"), "pick_transmitters"),
        (lambda: small_sweep(channel=WIDE), "pick_transmitters"),
        (lambda: tc.load_channels(path, pick_transmitters=True), "give `tx`"),
        (lambda: tc.load_channels(path, tx=(2,) * 5, pick_transmitters=True), "`tx`|too few"),
        (lambda: small_sweep(link=tc.Link(tx=(2, 4), rx=4), channel=stack), "as many antennas"),
        (lambda: tc.design(DATA, LINK, stack, diagonal), "cannot pick"),
    ]:
        with pytest.raises(tc.InputError, match=cause):
            attempt()
