"""Decides for each view whether its columns are scaled one by one, or together.

Scaling each column removes units, but it also raises hundreds of tiny principal components, which
are noise, to the size of the few that matter. Cross-validation within the training samples tells
the two cases apart. Its classifier is kernel ridge regression, which ranks scalings as our networks
do, and whose held-out errors have a closed form. A linear classifier and a vote of neighbours both
missed cases in which the network lost seven points.
"""

import numpy as np

from taskcomm_jax.learning.scaling import Scaling, Standardiser, column_moments, spread_rows
from taskcomm_jax.learning.views import Split

SCALINGS = ("auto", "column", "view")

_MOST_SAMPLES, _FEWEST_SAMPLES = 1000, 20
_RIDGE = 0.1
# Units then no longer drop out, so a view is scaled as a whole only if that lowers the held-out
# error by this many standard errors.
_LEAST_EVIDENCE = 3.0


def fitted_scaling(train: Split, kind: str) -> Scaling:
    """The scaling of this kind, one of `SCALINGS`, for these training samples."""
    by_column = column_moments(train)
    together = by_column.by_view([True] * len(by_column.means))
    if kind != "auto":
        return together if kind == "view" else by_column
    sample = train.subset(spread_rows(train, _MOST_SAMPLES))
    views = sample.batch(np.arange(len(sample)))
    pairs = zip(*(Standardiser(scaling)(views) for scaling in (by_column, together)), strict=True)
    return by_column.by_view([_second_is_better(a, b, sample) for a, b in pairs])


def _second_is_better(first: np.ndarray, second: np.ndarray, sample: Split) -> bool:
    present = first.any(axis=1)
    if present.sum() < _FEWEST_SAMPLES or np.array_equal(first, second):
        return False
    labels = sample.labels[present]
    groups = None if sample.groups is None else sample.groups[present]
    errors = [held_out_errors(view[present], labels, groups) for view in (first, second)]
    gains = errors[0] - errors[1]
    return bool(gains.mean() > _LEAST_EVIDENCE * gains.std() / np.sqrt(len(gains)))


def held_out_errors(view: np.ndarray, labels: np.ndarray, groups: np.ndarray | None) -> np.ndarray:
    """Each sample's squared error on one-hot labels, when its group, or it alone, is left out.

    The kernel is exp(−‖u − v‖), on rows scaled to unit norm.
    """
    units = view / np.maximum(np.linalg.norm(view, axis=1, keepdims=True), 1e-30)
    distances = np.sqrt(np.maximum(2 - 2 * (units @ units.T).astype(float), 0))
    np.fill_diagonal(distances, 0)  # The square root would magnify its rounding.
    inverse = np.linalg.inv(np.exp(-distances) + _RIDGE * np.eye(len(view)))
    targets = (labels[:, None] == np.unique(labels)).astype(float)
    weights = inverse @ (targets - targets.mean(0))
    # The residuals of a left-out block B are (inverse[B, B])⁻¹·weights[B].
    residuals = weights / np.diag(inverse)[:, None]
    if groups is not None and len(names := np.unique(groups)) > 1:
        for block in groups == names[:, None]:
            residuals[block] = np.linalg.solve(inverse[np.ix_(block, block)], weights[block])
    return (residuals**2).sum(axis=1)
