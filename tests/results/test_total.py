"""Total intervals against a population whose true accuracies are known, over many studies of it."""

import numpy as np
import pytest
from scipy import special, stats
from sweep_cases import records_of

import taskcomm_jax as tc
from taskcomm_jax.results import total
from taskcomm_jax.results.comparisons import difference_rows
from taskcomm_jax.results.fingerprints import Fingerprint
from taskcomm_jax.results.power_needed import power_rows
from taskcomm_jax.results.summaries import mean_rows
from taskcomm_jax.store.pooling import pooled_trainings

STUDIES, DRAWS = 300, 48
# Three standard errors below 95%, in so many studies.
LEAST_COVERAGE = 0.95 - 3 * (0.95 * 0.05 / STUDIES) ** 0.5


def study(rng, levels, samples=100, *, people=0, places=0, training=0.0, own=0.3):
    """Records in which a sample is right if its level, plus independent normal effects, is above 0.

    The effects are a sample's, a draw's, a training's and noise. A method has sample effects of its
    `own` too, as with other features. So the true accuracy is Φ(level/σ), with the σ returned.
    """
    subjects = np.arange(samples) % (people or samples)
    sites = np.arange(DRAWS) % (places or DRAWS)
    shared = rng.normal(size=samples)[subjects] + 0.3 * rng.normal(size=(DRAWS, 1))[sites]
    methods = dict.fromkeys(method for method, _ in levels)
    effects = {m: own * rng.normal(size=samples) + training * rng.normal() for m in methods}
    right = {
        point: level + shared + effects[point[0]] + 0.5 * rng.normal(size=shared.shape) > 0
        for point, level in levels.items()
    }
    records = records_of({point: table.mean(1) for point, table in right.items()})
    for (point, run), table in zip(records.runs.items(), right.values(), strict=True):
        records.runs[point] = run._replace(correct=table.sum(0))
        run.draws["group"] = sites if places else -1
    records.datasets["blobs"] |= {"test_counts": [samples, 0], "test_groups": subjects.tolist()}
    if not people:
        del records.datasets["blobs"]["test_groups"]
    records.fingerprints["data"]["blobs"] = Fingerprint({}, contents=str(rng.random()))
    return records, np.linalg.norm([1, 0.3, own, training, 0.5])


def assert_honest(truth, intervals, widest=1.5):
    low, value, high = np.transpose(intervals)
    assert np.mean((low <= truth) & (truth <= high)) >= LEAST_COVERAGE
    assert np.mean(high - low) <= widest * 3.92 * value.std()


def accuracy_and_gap(records):
    row, gap = mean_rows(records)[0], difference_rows(records, "a", "b", "accuracy")[0]
    return (
        [row[f"accuracy{end}"] for end in ("_total_low", "", "_total_high")],
        [gap[name] for name in ("total_low", "difference", "total_high")],
    )


@pytest.mark.parametrize(
    ("level", "options", "widest"),
    [
        (0.8, {}, 1.5),
        (0.8, {"own": 1.5}, 1.5),
        (0.8, {"places": 6}, 1.6),
        (0.8, {"people": 8}, 1.7),
        (3.2, {}, 6),
    ],
    ids=["plain", "other features", "grouped draws", "grouped samples", "near 100%"],
)
def test_accuracies_and_differences_are_covered(level, options, widest):
    rng, levels = np.random.default_rng(0), {("a", 0.0): level, ("b", 0.0): level - 0.4}
    made = [study(rng, levels, **options) for _ in range(STUDIES)]
    accuracies, gaps = zip(*(accuracy_and_gap(records) for records, _ in made), strict=True)
    first, second = special.ndtr(np.divide([*levels.values()], made[0][1]))
    assert_honest(first, accuracies, widest)
    assert_honest(first - second, gaps, widest)
    narrow = (mean_rows(records)[0] for records, _ in made)
    assert np.mean([row["accuracy_low"] <= first <= row["accuracy_high"] for row in narrow]) < 0.95


def test_a_pool_covers_the_mean_over_all_trainings():
    rng, levels = np.random.default_rng(0), {("a", 0.0): 0.8, ("b", 0.0): 0.4}
    made = [[study(rng, levels, 400, training=0.3) for _ in range(3)] for _ in range(STUDIES)]
    first, second = special.ndtr(np.divide([*levels.values()], made[0][0][1]))
    pools = [pooled_trainings([("", records) for records, _ in three]) for three in made]
    accuracies, gaps = zip(*map(accuracy_and_gap, pools), strict=True)
    # Student's t at two degrees of freedom is over twice the normal's.
    assert_honest(first, accuracies, 2.3)
    assert_honest(first - second, gaps, 2.3)
    low, _, high = np.transpose([accuracy_and_gap(three[0][0])[0] for three in made])
    assert np.mean((low <= first) & (first <= high)) < 0.7


def test_the_power_saved_is_covered():
    """The curves have unequal slopes, so an easy test set does not move both alike."""
    rng, slopes = np.random.default_rng(0), {"a": 0.2, "b": 0.12}
    levels = {(m, float(p)): slope * p for m, slope in slopes.items() for p in range(-2, 16, 2)}
    made = [study(rng, levels, 200) for _ in range(STUDIES // 2)]
    ours, theirs = special.ndtri(0.75) * made[0][1] / np.array([*slopes.values()])
    rows = [power_rows(records, 0.75, "b")[0] for records, _ in made]
    for truth, name, unit in ((ours, "power", "dbm"), (theirs - ours, "saved", "db")):
        columns = f"{name}_total_low_{unit}", f"{name}_{unit}", f"{name}_total_high_{unit}"
        assert_honest(truth, [[row[column] for column in columns] for row in rows])


def test_with_no_noise_it_is_near_the_exact_binomial_interval():
    for right in (100, 98, 70):
        records = records_of({("a", 0.0): np.full(DRAWS, right / 100)})
        ((point, run),) = records.runs.items()
        records.runs[point] = run._replace(correct=DRAWS * (np.arange(100) < right))
        records.datasets["blobs"]["test_counts"] = [100, 0]
        row, exact = mean_rows(records)[0], stats.binomtest(right, 100).proportion_ci()
        assert (row["accuracy_total_low"], row["accuracy_total_high"]) == pytest.approx(
            exact, abs=0.008
        )


@pytest.fixture
def three():
    rng = np.random.default_rng(0)
    levels = {(m, p): p / 5 + lead for m, lead in (("a", 0.4), ("b", 0)) for p in (0.0, 5.0)}
    return [tc.Results(study(rng, levels, training=0.3)[0]) for _ in range(3)]


def test_a_pool_keeps_its_trainings_through_a_file(three, tmp_path):
    tc.pool_results(*three).save(tmp_path / "pool.npz")
    pool = tc.load_results(tmp_path / "pool.npz")
    assert pool.table().equals(tc.pool_results(*three).table())
    assert (pool.table().trainings == 3).all()
    np.testing.assert_allclose(pool.table().accuracy, sum(r.table().accuracy for r in three) / 3)
    columns = ["accuracy", "accuracy_low", "accuracy_total_low"]
    np.testing.assert_allclose(pool.select(replicate=1).table()[columns], three[1].table()[columns])


def test_plots_and_latex_show_either_interval(three):
    for results, default in ((three[0], "draws"), (tc.pool_results(*three), "total")):
        table = results.select(method="a").table()
        for interval, column in (("draws", "accuracy_low"), ("total", "accuracy_total_low")):
            band = results.figure(interval=interval).axes[0].collections[0]
            lowest = band.get_paths()[0].vertices[:, 1].min()
            assert lowest == pytest.approx(100 * table[column].min())
            assert ("100 test samples" in results.latex(interval=interval)) == (interval == "total")
        assert results.latex() == results.latex(interval=default)


def test_what_cannot_be_pooled_or_shown_is_refused(three):
    pool = tc.pool_results(*three)
    for attempt, cause in [
        (lambda: tc.pool_results(three[0], three[0]), "one training: merge them"),
        (lambda: tc.pool_results(three[0]), "takes several sweeps"),
        (lambda: tc.pool_results(three), "separate arguments"),
        (lambda: tc.pool_results(pool, three[0]), "pools several trainings"),
        (lambda: tc.merge_results(pool, three[0]), "pools several trainings"),
        (lambda: pool.latex("nmse", interval="total"), "Only the accuracy"),
        (lambda: pool.latex(interval="all"), "draws or total"),
    ]:
        with pytest.raises(tc.InputError, match=cause):
            attempt()


@pytest.mark.parametrize("expected", [(0.5, 0), (2, 0), (3, 1), (2, 2), (5, 0.5)])
def test_a_difference_in_a_few_hard_samples_is_covered(expected):
    """So many of 100 samples are expected to be wrong for one method alone, and for the other."""
    rng, covered = np.random.default_rng(0), []
    chances = np.append(expected, 100 - sum(expected)) / 100
    for kinds in rng.choice(3, (STUDIES, 100), p=chances):
        gaps = (kinds == 1) * 1.0 - (kinds == 0)
        low, high = total.total_interval(
            (gaps.mean(),) * 3, {0: total.Tested(gaps, None)}, least=-1
        )
        covered.append(low <= chances[1] - chances[0] <= high)
    assert np.mean(covered) >= LEAST_COVERAGE
