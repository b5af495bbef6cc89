"""Quantised feedback of the precoder, against a twin that measures its power on the samples."""

import impaired
import jax
import numpy as np
import plain
import pytest
from hypothesis import given
from hypothesis import strategies as st
from systems import mixture, one_draw, small

from taskcomm_jax.impairments import quantised_feedback

FEATURES = mixture((4, 2), 3)[0]
STATS, LINK = small(slots=2)


@pytest.mark.parametrize("kind", ["linear", "widely linear", "real"])
@pytest.mark.parametrize("silent", [False, True])
def test_each_device_is_rounded_on_its_own_scale_and_a_silent_one_stays_silent(kind, silent):
    stats, link = small(real=kind == "real", slots=2)
    precoder = one_draw(stats, link, conjugate=kind == "widely linear")[0]
    precoder[:4] *= 0 if silent else 1e-3
    scales = np.repeat([1e-5, 1e-2], [4, 6])[:, None]
    for bits in (1, 2, 5, 8):
        coarse = link.replace(feedback_bits=bits)
        found = np.asarray(quantised_feedback(precoder, stats, coarse))
        expected = impaired.fed_back(precoder, FEATURES, stats, coarse)
        np.testing.assert_allclose(found / scales, expected / scales, atol=1e-5)
        np.testing.assert_array_equal(found == 0, precoder == 0)


@given(st.integers(1, 32), st.integers(0, 2**16), st.floats(-6, 6))
def test_the_power_is_kept_and_the_error_is_within_a_few_steps(bits, seed, decades):
    precoder = one_draw(STATS, LINK, seed, conjugate=True)[0] * 10**decades
    found = np.asarray(quantised_feedback(precoder, STATS, LINK.replace(feedback_bits=bits)))
    before, after = plain.budget_shares(FEATURES, np.stack([precoder, found]), STATS, LINK)
    np.testing.assert_allclose(after, before, rtol=1e-4)
    assert abs(found - precoder).max() < (4 / 2**bits + 1e-5) * abs(precoder).max()
    for rows, _ in plain.blocks(STATS, LINK):
        parts = np.concatenate([found[rows].real, found[rows].imag])
        assert len(np.unique(parts[parts != 0])) <= 2**bits


def test_the_gradient_passes_straight_through_and_is_finite_for_a_silent_device():
    stats, link = small(real=True, slots=2, feedback_bits=12)
    precoder, weights = (one_draw(stats, link, seed)[0] for seed in (0, 1))
    slopes = jax.jit(jax.grad(lambda v: (weights * quantised_feedback(v, stats, link)).sum()))
    for loudness in (1, 0):
        precoder[:4] *= loudness
        found, sent = np.asarray(slopes(precoder)), precoder != 0
        assert np.isfinite(found).all()
        np.testing.assert_allclose(found[sent], weights[sent], atol=2e-5)
