"""The devices that know the label, where their best signals have a closed form."""

import numpy as np
import pytest
from scipy.stats import norm

import taskcomm_jax as tc

pytestmark = pytest.mark.slow

LINK = tc.Link(tx=(1, 1), rx=1, noise_dbm=0.0)


def test_two_unequal_classes_are_sent_as_one_coherent_binary_signal():
    labels = (np.arange(2000) % 4 == 0).astype(int)
    useless = np.random.default_rng(0).normal(size=(2, 2000, 4))
    data = tc.Features(useless[0], labels, useless[1], labels, dims=(2, 2))
    channels = np.exp(1j * np.arange(32)).reshape(16, 1, 2)
    results = tc.sweep(
        data, LINK, "label-reference", snr_db=[-12, -6], channel=channels, block=16, progress=False
    )
    # Both devices add in phase, and a signal of mean zero and power P has its points √(P/pq) apart.
    gaps = 2 * np.sqrt(10 ** (np.array([-12, -6]) / 10) / (0.25 * 0.75) * 2)
    best = 0.75 * norm.cdf(gaps / 2 + np.log(3) / gaps) + 0.25 * norm.cdf(
        gaps / 2 - np.log(3) / gaps
    )
    np.testing.assert_allclose(results.table().accuracy, best, atol=0.01)
    # The error-free accuracy is still that of the stored features, which say nothing.
    assert results.error_free_accuracy == pytest.approx(0.75, abs=0.01)
    with pytest.raises(tc.InputError, match="only within a sweep"):
        tc.design(data, LINK, channels, "label-reference")
