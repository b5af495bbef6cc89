"""Total 95% intervals of accuracy: over the draws, the choice of test samples, and the trainings.

Each source of error gets margins of its own, from the mean over the other sources, and at its own
degrees of freedom. The margins add as squares. What two sources cause together, such as the noise
on one sample in one draw, is counted in both, which errs on the safe side.

Trainings may have tested on different samples, and nothing tells whether they did. So the samples'
margin is the root mean square of each training's own. That is never too small.
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from taskcomm_jax.results.intervals import RULE_OF_THREE, mean_and_interval, student
from taskcomm_jax.results.records import Records, Runs
from taskcomm_jax.simulation.axes import Point

NO_COUNTS = (
    "Draws that were saved before release 0.5 kept no counts by test sample, so they have no total "
    "interval. To get one, sweep them again into another folder"
)


class Tested(NamedTuple):
    """What one training scored on its test set.

    Attributes:
        shares: for each sample, the share of the draws in which it was right; or a difference.
        groups: a number for each sample, if the samples come in two or more groups.
    """

    shares: np.ndarray
    groups: np.ndarray | None


# By replicate. Empty if some of the draws have no counts by sample.
Trainings = Mapping[int, Tested]


def trainings_of(records: Records, point: Point, runs: Runs) -> Trainings:
    """What each training scored at a point of `Records.by_seed`."""
    if any(run.correct is None for run in runs.values()):
        return {}
    found = {}
    for replicate in sorted({key.replicate for key in runs}):
        own = [run for key, run in runs.items() if key.replicate == replicate]
        correct = sum(np.asarray(run.correct, float) for run in own)
        groups = np.array(records.test_set(point, replicate).get("test_groups", [0]))
        shares = np.divide(correct, sum(len(run.draws) for run in own))
        found[replicate] = Tested(shares, groups if groups.any() else None)
    return found


def weighted_sum(terms: Sequence[tuple[float, Trainings]]) -> Trainings:
    """Σ weight·shares, sample by sample, in the trainings that all the terms have."""
    (_, first), common = terms[0], set.intersection(*(set(each) for _, each in terms))
    return {
        r: first[r]._replace(shares=np.sum([w * each[r].shares for w, each in terms], axis=0))
        for r in sorted(common)
    }


def total_interval(
    over_draws: tuple[float, float, float], trainings: Trainings, least: float = 0.0
) -> tuple[float, float]:
    """The ends of the total interval, from the mean and the ends of its interval over draws.

    `least` is the lowest that a sample can score: 0, or −1 for a difference. The highest is 1.
    """
    mean, low, high = over_draws
    if not trainings or math.isnan(low):
        return math.nan, math.nan
    squares = np.square([mean - low, high - mean])
    squares += np.mean([_sample_margins(one, least) ** 2 for one in trainings.values()], axis=0)
    if len(trainings) > 1:
        centre, *ends = mean_and_interval(_means(trainings), tails=False)
        squares += np.square(np.subtract(ends, centre))
    below, above = np.sqrt(squares).tolist()
    return max(mean - below, least), min(mean + above, 1.0)


def _sample_margins(tested: Tested, least: float) -> np.ndarray:
    """Below and above. Neither is less than what samples of an unseen kind could cause."""
    mean, low, high = mean_and_interval(*tested)
    unseen = _unseen_share(tested.shares, least < 0) * np.array([mean - least, 1 - mean])
    return np.maximum([mean - low, high - mean], unseen)


def _unseen_share(shares: np.ndarray, is_difference: bool) -> float:
    """The share of all samples that could be of a kind which the test set lacks.

    A kind that is one in N/3 is missing from one test set in twenty. Without this allowance, a
    method that is right on every sample would get an interval of no width, and so would two that
    always agree. Two methods seldom differ by a whole sample, so once they have differed by three
    samples' worth in all, the spread that was seen is the better guide.
    """
    seen = np.abs(shares).sum() if is_difference else 0
    return max(RULE_OF_THREE - seen, 0) / len(shares)


def _means(trainings: Trainings) -> np.ndarray:
    return np.array([one.shares.mean() for one in trainings.values()])


def joint_margins(
    first: Sequence[tuple[float, Runs, Trainings]], second: Sequence[tuple[float, Runs, Trainings]]
) -> np.ndarray:
    """The 2×2 covariance of two weighted sums of accuracies, in squared total 95% margins.

    Each term is a weight and one point. It is NaN if a source of error cannot be measured.
    """
    tested = [weighted_sum([(w, each) for w, _, each in terms]) for terms in (first, second)]
    if not (common := sorted(tested[0].keys() & tested[1].keys())):
        return np.full((2, 2), np.nan)
    squares = _squared_margins(_draw_effects([first, second]))
    squares += np.mean([_joint_sample_margins([t[r] for t in tested]) for r in common], axis=0)
    if len(common) > 1:
        means = np.array([[each[r].shares.mean() for r in common] for each in tested])
        squares += _squared_margins((means - means.mean(1, keepdims=True)) / len(common))
    return squares


def _draw_effects(sums: Sequence[Sequence[tuple[float, Runs, Trainings]]]) -> np.ndarray:
    """What each independent draw, or each group of draws, adds to the error of each sum."""
    rows, units, effects = [], [], []
    for row, terms in enumerate(sums):
        for weight, runs, _ in terms:
            accuracy = np.concatenate([run.draws["accuracy"] for run in runs.values()], dtype=float)
            effects.append(weight * (accuracy - accuracy.mean()) / len(accuracy))
            rows.append(np.full(len(accuracy), row))
            for key, run in runs.items():
                alone = np.uint64(key.seed) << 32 | np.arange(len(run.draws), dtype=np.uint64)
                groups = run.draws["group"]
                units.append(groups.astype(np.uint64) if groups[0] >= 0 else alone)
    distinct, columns = np.unique(np.concatenate(units), return_inverse=True)
    summed = np.zeros((len(sums), len(distinct)))
    np.add.at(summed, (np.concatenate(rows), columns), np.concatenate(effects))
    return summed


def _joint_sample_margins(pair: Sequence[Tested]) -> np.ndarray:
    groups, count = pair[0].groups, len(pair[0].shares)
    effects = [(one.shares - one.shares.mean()) / count for one in pair]
    squares = _squared_margins(
        np.array([each if groups is None else np.bincount(groups, each) for each in effects])
    )
    # The floor of `_sample_margins` holds for the difference of the two.
    of_difference = squares[0, 0] + squares[1, 1] - 2 * squares[0, 1]
    unseen = _unseen_share(pair[0].shares - pair[1].shares, is_difference=True)
    return squares + np.eye(2) * max(unseen**2 - of_difference, 0) / 2


def _squared_margins(effects: np.ndarray) -> np.ndarray:
    """From what each independent unit, in the columns, adds to each quantity's error."""
    if (count := effects.shape[1]) < 2:
        return np.full((2, 2), np.nan)
    return effects @ effects.T * count / (count - 1) * student(count - 1) ** 2


def lacks_counts(records: Records) -> bool:
    """Whether some point has no total interval, for the reason that `NO_COUNTS` gives."""
    return any(run.correct is None for run in records.runs.values())


def coverage(records: Records) -> list[str]:
    """What total intervals count besides the draws: "908 test samples", perhaps "3 trainings"."""
    points = records.by_seed()
    sets = [records.test_set(p, key.replicate) for p, runs in points.items() for key in runs]
    samples = f"{span(sum(one['test_counts']) for one in sets)} test samples"
    if groups := [max(one["test_groups"]) + 1 for one in sets if any(one.get("test_groups", ()))]:
        samples += f" in {span(groups)} groups"
    trainings = [len({key.replicate for key in runs}) for runs in points.values()]
    return [samples, f"{span(trainings)} trainings"] if max(trainings) > 1 else [samples]


def span(counts: Iterable[int]) -> str:
    """Counts for a reader: "128", or "128 to 512"."""
    listed = list(counts)
    return " to ".join(map(str, sorted({min(listed), max(listed)})))
