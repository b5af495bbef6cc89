"""Packing, statistics, the link and transmission, against the samples themselves."""

import jax
import numpy as np
import plain
import pytest
from systems import mixture, one_draw, small

import taskcomm_jax as tc

FEATURES, LABELS = mixture((4, 2), 3)


def test_each_device_packs_its_first_half_as_real_parts():
    symbols = tc.pack(np.arange(1.0, 7.0), (4, 2))
    assert symbols.tolist() == [1 + 3j, 2 + 4j, 5 + 6j]
    assert tc.unpack(symbols, (4, 2)).tolist() == [1, 2, 3, 4, 5, 6]


@pytest.mark.parametrize("traced", [False, True])
def test_statistics_are_the_moments_of_the_packed_samples(traced):
    def fit(features, labels):
        return tc.fit_stats(features, labels, (4, 2), classes=3)

    stats = (jax.jit(fit) if traced else fit)(FEATURES, LABELS)
    symbols = FEATURES[:, [0, 1, 4]] + 1j * FEATURES[:, [2, 3, 5]]
    np.testing.assert_allclose(stats.covariance, np.cov(symbols.T, bias=True), atol=1e-6)
    np.testing.assert_allclose(stats.priors, np.bincount(LABELS) / len(LABELS), rtol=1e-6)
    members = symbols[LABELS == 1]
    centred = members - members.mean(0)
    np.testing.assert_allclose(stats.class_means[1], members.mean(0), atol=1e-6)
    np.testing.assert_allclose(stats.class_covariances[1], np.cov(members.T, bias=True), atol=1e-6)
    np.testing.assert_allclose(
        stats.class_relations[1], centred.T @ centred / len(members), atol=1e-6
    )


def test_table_i_is_10_db_at_0_dbm():
    link = tc.Link()
    assert link.noise == pytest.approx(9.894e-5, rel=1e-4)
    np.testing.assert_allclose(10 * np.log10(link.budgets / link.noise), [10.05] * 3, atol=0.01)


@pytest.mark.parametrize(("real", "conjugate"), [(False, False), (False, True), (True, False)])
def test_measured_power_and_noise_are_the_stated_ones(real, conjugate):
    stats, link = small(real, slots=2)
    precoder, channel = one_draw(stats, link, conjugate=conjugate)
    shares = plain.budget_shares(FEATURES, precoder, stats, link)
    np.testing.assert_allclose(
        tc.transmit_power(precoder, stats, link) / link.budgets, shares, rtol=1e-4
    )

    features = np.tile(FEATURES, (20, 1))
    received = tc.transmit(jax.random.key(0), features, precoder, stats, link, channel)
    noise = received - plain.sent(features, precoder, stats) @ plain.stacked(channel, link).T
    standard_error = np.sqrt(2 / noise.size)
    measured = np.mean(np.abs(noise) ** 2) / plain.watts(link.noise_dbm)
    assert measured == pytest.approx(1, abs=4 * standard_error)


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: tc.Link(rx=0), "rx"),
        (lambda: tc.Link(tx=4), "tx"),
        (lambda: tc.Link(power_dbm=(0, 1)), "power_dbm"),
        (lambda: tc.Link(noise_dbm=np.nan), "noise_dbm"),
        (lambda: tc.fit_stats(FEATURES, LABELS, (3, 3)), "even"),
        (lambda: tc.fit_stats(FEATURES, LABELS[1:], (4, 2)), "shape"),
        (lambda: tc.fit_stats(FEATURES * np.nan, LABELS, (4, 2)), "Row 0"),
        (lambda: tc.fit_stats(FEATURES * 1e-20, LABELS, (4, 2)), "rescale"),
        (lambda: tc.learning.coding_rates(FEATURES, LABELS[1:], 3), "one label a sample"),
    ],
)
def test_bad_input_is_refused_by_name(make, cause):
    with pytest.raises(tc.InputError, match=cause):
        make()


@pytest.mark.parametrize("labels", [LABELS + 1, LABELS - 1, LABELS / 2])
def test_a_label_out_of_range_is_refused_or_if_traced_gives_nan(labels):
    def fit(features, labels):
        return tc.fit_stats(features, labels, (4, 2), classes=3)

    for run in (fit, lambda features, labels: jax.jit(lambda z: fit(z, labels))(features)):
        with pytest.raises(tc.InputError, match=r"from 0"):
            run(FEATURES, labels)
    assert all(np.isnan(leaf).all() for leaf in jax.tree.leaves(jax.jit(fit)(FEATURES, labels)))
