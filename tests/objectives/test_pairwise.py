"""The objective of `pairwise-map`, against its formula on the received samples."""

import itertools

import numpy as np
import plain
import pytest
from systems import mixture, one_draw, small

import taskcomm_jax as tc
from taskcomm_jax.objectives import pairwise_exponent

FEATURES, LABELS = mixture((4, 2), 3)


@pytest.mark.parametrize("real", [False, True])
def test_it_is_the_published_sum_on_the_received_samples(real):
    stats, link = small(real, slots=2)
    precoder, channel = one_draw(stats, link)
    clean = plain.sent(FEATURES, precoder, stats) @ plain.stacked(channel, link).T
    priors, classes = np.bincount(LABELS) / len(LABELS), [clean[j == LABELS] for j in range(3)]
    variances = priors @ [rows.var(0) for rows in classes] + plain.watts(link.noise_dbm)
    error = blind = 0
    for j, k in itertools.permutations(range(3), 2):
        s = np.sum(abs(classes[j].mean(0) - classes[k].mean(0)) ** 2 / variances) / (1 + real)
        margin = s + np.log(priors[j] / priors[k])
        assert margin > 0
        error += priors[j] * np.exp(-0.35 * margin**2 / s)
        blind += min(priors[j], priors[k])
    found = pairwise_exponent(precoder, stats, link, channel, loading=0.0)
    assert found == pytest.approx(np.log(blind / error), rel=1e-3)


def test_with_unequal_priors_no_weaker_signal_seems_better():
    stats = tc.fit_stats([[1.0]] * 9 + [[-1.0]], [0] * 9 + [1], (1,), real=True)
    system = stats, tc.Link(tx=(1,), rx=1, noise_dbm=30.0, real=True), np.ones((1, 1))
    amplitudes = [0, 0.01, 0.1, 0.5, 1, 2, 10, 1e3]
    found = [pairwise_exponent(np.full((1, 1), float(a)), *system) for a in amplitudes]
    assert found[0] == 0 and found[-1] > 10
    assert (np.diff(found) >= -1e-6).all()
