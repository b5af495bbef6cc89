"""Bad views: how often, how independent, and whose features take their place."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from impaired import assert_mean
from systems import mixture

import taskcomm_jax as tc
from taskcomm_jax.impairments import bad_views

DIMS, SAMPLES = (2, 4, 2), 20_000
STATS = tc.fit_stats(*mixture(DIMS, 3), DIMS)
# Each entry tells its row and its column.
FEATURES = np.arange(SAMPLES * 8, dtype=np.float32).reshape(SAMPLES, 8)


def shifts(probability, seed=0, samples=SAMPLES):
    """How many rows further on each device's features of each sample were taken from."""
    link = tc.Link(tx=(1, 1, 1), bad_views=probability)
    sensed = np.asarray(bad_views(jax.random.key(seed), FEATURES[:samples], STATS, link), int)
    rows = sensed[:, [0, 2, 6]] // 8
    # A device takes all its columns from one sample, and keeps their order.
    np.testing.assert_array_equal(sensed, 8 * np.repeat(rows, DIMS, axis=1) + np.arange(8))
    return (rows - np.arange(samples)[:, None]) % samples


@pytest.mark.parametrize("probability", [0.03, 0.4])
def test_views_are_bad_at_the_rate_and_independently_for_each_device_sample_and_key(probability):
    bad = shifts(probability) != 0
    assert_mean(bad, probability)
    for other in (np.roll(bad, 1, axis=0), np.roll(bad, 1, axis=1), shifts(probability, 1) != 0):
        assert_mean(bad & other, probability**2)


def test_the_other_sample_is_any_of_the_rest_and_each_device_has_its_own():
    found = np.concatenate([shifts(1.0, seed, samples=5) for seed in range(200)])
    assert found.all()
    assert_mean(found[..., None] == np.arange(1, 5), 1 / 4)
    assert_mean(found == np.roll(found, 1, axis=1), 1 / 4)


@given(st.floats(0, 1), st.floats(0, 1), st.integers(0, 2**16))
def test_a_higher_probability_keeps_the_bad_views_of_a_lower_one(first, second, seed):
    few, many = (shifts(p, seed, samples=5) for p in sorted((first, second)))
    assert ((few == 0) | (few == many)).all()


def test_a_single_sample_has_no_other_to_take():
    link = tc.Link(tx=(1, 1, 1), bad_views=1.0)
    sensed = bad_views(jax.random.key(0), FEATURES[:1], STATS, link)
    np.testing.assert_array_equal(sensed, FEATURES[:1])
