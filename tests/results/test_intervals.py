"""Intervals, early stopping and comparisons, on draws whose truth is known."""

import warnings

import numpy as np
import pytest
from scipy import stats
from sweep_cases import records_of

from taskcomm_jax import InputError, Results
from taskcomm_jax.results.intervals import mean_and_interval, share_and_interval, stopping_count
from taskcomm_jax.simulation.metrics import draw_dtype


def draws_with(accuracies):
    draws = np.zeros(len(accuracies), draw_dtype())
    draws["accuracy"], draws["group"] = accuracies, -1
    return draws


def test_the_interval_is_students():
    values = np.random.default_rng(0).random(7)
    _, low, high = mean_and_interval(values)
    expected = stats.ttest_1samp(values, 0).confidence_interval(0.95)
    np.testing.assert_allclose([low, high], expected)


def test_one_draw_claims_nothing():
    row = Results(records_of({("a", 0): [0.7]})).table().iloc[0]
    assert (row["accuracy_low"], row["accuracy_high"]) == (0, 1)


def test_intervals_still_cover_after_stopping_early():
    rng, covered, counts = np.random.default_rng(0), [], []
    for _ in range(2000):
        values = rng.beta(18, 2, 2048)
        counts.append(stopping_count(draws_with(values), 0.005))
        mean, low, high = mean_and_interval(values[: counts[-1]])
        assert max(mean - low, high - mean) <= 0.005
        covered.append(low <= 0.9 <= high)
    assert np.mean(covered) == pytest.approx(0.95, abs=0.015)
    needed = (1.96 * stats.beta(18, 2).std() / 0.005) ** 2
    assert needed <= np.mean(counts) <= needed + 128


def test_differences_are_paired_over_the_draws_that_both_methods_have():
    rng = np.random.default_rng(0)
    shared = rng.random(50)
    ours, theirs = shared + rng.normal(0.01, 0.002, 50), shared[:40]
    records = records_of({("a", 0): ours, ("b", 0): theirs})
    row = Results(records).difference("a", "b").iloc[0]
    expected = stats.ttest_rel(ours[:40], theirs).confidence_interval(0.95)
    np.testing.assert_allclose([row["low"], row["high"]], expected, atol=1e-4)
    assert row["low"] <= expected.low + 1e-7 and row["high"] >= expected.high - 1e-7
    assert row["draws"] == 40
    assert row.paired


def test_methods_that_share_no_seed_get_welchs_interval():
    rng = np.random.default_rng(0)
    ours, theirs = rng.normal(0.6, 0.01, 9), rng.normal(0.5, 0.1, 30)
    records = records_of({("a", 0): ours, ("b", 1): theirs}, ("method", "seed"))
    row = Results(records).difference("a", "b").iloc[0]
    expected = stats.ttest_ind(ours, theirs, equal_var=False).confidence_interval(0.95)
    np.testing.assert_allclose([row.low, row.high], expected, atol=1e-6)
    assert not row.paired


def test_the_draws_of_a_group_count_as_one():
    values = np.random.default_rng(0).random((8, 64)) + np.arange(8)[:, None]
    _, low, high = mean_and_interval(values.ravel(), np.arange(8).repeat(64))
    expected = stats.ttest_1samp(values.mean(1), 0).confidence_interval(0.95)
    np.testing.assert_allclose([low, high], expected)
    assert mean_and_interval(values[0], np.zeros(64, int))[2] == np.inf


def test_intervals_cover_with_groups_of_unequal_size():
    rng, covered = np.random.default_rng(0), []
    for _ in range(2000):
        groups = np.arange(30).repeat(rng.integers(1, 20, 30))
        _, low, high = mean_and_interval(rng.normal(size=30)[groups], groups)
        covered.append(low <= 0 <= high)
    assert np.mean(covered) == pytest.approx(0.95, abs=0.025)


@pytest.mark.parametrize(("rate", "drop"), [(0.01, 0.75), (0.005, 0.75), (0.01, 0.4), (0.05, 0.5)])
def test_intervals_cover_when_outages_are_rare_and_points_stop_early(rate, drop):
    rng, covered = np.random.default_rng(0), []
    for _ in range(1000):
        values = 1 - drop * (rng.random(4000) < rate)
        count = stopping_count(draws_with(values), 0.005)
        _, low, high = mean_and_interval(values[:count])
        assert count is None or count >= 600
        covered.append(low <= 1 - rate * drop <= high)
    assert np.mean(covered) >= 0.92


@pytest.mark.parametrize("events", [1, 3, 10])
def test_the_long_end_for_rare_events_is_wilsons(events):
    high = mean_and_interval((np.arange(5000) < events) * 1.0)[2]
    expected = stats.binomtest(events, 5000).proportion_ci(method="wilson").high
    assert high == pytest.approx(expected, rel=0.01)


@pytest.mark.parametrize("events", [0, 3, 20])
@pytest.mark.parametrize("copies", [1, 64])
def test_an_outage_has_the_exact_binomial_interval_of_its_groups(events, copies):
    happened = (np.arange(20) < events).repeat(copies)
    groups = np.arange(20).repeat(copies) if copies > 1 else np.full(20, -1)
    share, *ends = share_and_interval(happened, groups)
    assert share == events / 20
    exact = stats.binomtest(events, 20).proportion_ci()
    np.testing.assert_allclose(ends, exact, atol=0.035 if copies > 1 else 1e-9)
    assert ends[0] <= exact.low + 1e-9 and ends[1] >= exact.high - 1e-9


def rising(power_dbm):
    """Two equally likely classes on a fading link, as a smooth curve from 0.1 to 0.96."""
    return 0.1 + 0.86 * np.tanh(10 ** (np.asarray(power_dbm) / 14))


def saving(powers, target=0.9):
    shifts = {"ours": 2.7, "mcr2": 0}
    points = {(name, p): [rising(p + db)] * 2 for name, db in shifts.items() for p in powers}
    return Results(records_of(points, bound=0.96)).power_needed(target)


@pytest.mark.parametrize("step", [1, 2, 3, 4, 5, 7, 10])
@pytest.mark.parametrize("target", [0.5, 0.8, 0.9, 0.94])
def test_the_power_saved_is_right_or_else_the_grid_is_called_coarse(step, target, recwarn):
    warnings.simplefilter("always")  # By default, a warning with the same text is given once.
    for offset in np.linspace(0, step, 5):
        recwarn.clear()
        row = saving(np.arange(-20, 21, step) + offset, target).iloc[0]
        assert row.coarse == any("too coarse" in str(w.message) for w in recwarn)
        assert row.saved_db == pytest.approx(2.7, abs=0.3) or row.coarse
        assert not (step <= 2 and row.coarse)


def test_the_power_for_an_accuracy_is_never_extrapolated():
    table = saving([4, 5, 6, 7, 8], rising(7))
    np.testing.assert_allclose(table.power_dbm, [4.3, 7], atol=0.02)
    assert saving([5, 6, 7, 8], rising(7)).saved_db.isna().tolist() == [True, False]
    assert saving([0, 1], rising(7)).power_dbm.isna().all()
    with pytest.raises(InputError, match="fraction"):
        saving([0, 1], 70)
    with pytest.raises(InputError, match="no method 'other'"):
        Results(records_of({("a", 0): [0.1], ("a", 1): [0.9]})).power_needed(0.7, baseline="other")
