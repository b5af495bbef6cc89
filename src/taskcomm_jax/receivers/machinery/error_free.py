"""The classifiers with no channel, in NumPy, for the one time that a sweep needs them.

`receivers.error_free_accuracy` is the MAP classifier in JAX, which takes longer to compile than
this takes to run.
"""

import functools
from collections.abc import Sequence

import jax
import numpy as np
from jaxtyping import Float, Int

from taskcomm_jax.data.features import part_columns
from taskcomm_jax.system.realform import column_variances, real_mixture, real_vectors
from taskcomm_jax.system.stats import Stats


def error_free_decisions(
    features: Float[np.ndarray, "samples dim"],
    stats: Stats,
    loading: float,
    components: Sequence[tuple[float, float]],
) -> Int[np.ndarray, " samples"]:
    """Each sample's class, or −1 throughout if a class covariance is singular.

    `stats` holds NumPy's arrays. Columns that were constant in training are ignored. A class is a
    mixture of `components`, as `mixture.COMPONENTS` lists them.
    """
    stats = jax.tree.map(lambda x: x.astype(np.promote_types(x.dtype, np.float64)), stats)
    varies = np.flatnonzero(column_variances(stats))
    ordered = features if stats.real else features[:, np.concatenate(part_columns(stats.dims))]
    points = (ordered - real_vectors(stats.mean, stats))[:, varies]
    means, covariances = real_mixture(stats, float(loading))
    variances = np.diag(column_variances(stats)[varies])
    best, decisions = np.full(len(points), -np.inf), np.zeros(len(points), int)
    for label in np.flatnonzero(stats.priors):
        offsets, own = (points - means[label, varies]).T, covariances[label][np.ix_(varies, varies)]
        try:
            logs = [log + _log_density(offsets, own + more * variances) for log, more in components]
        except np.linalg.LinAlgError:
            return np.full(len(points), -1)
        scores = np.log(stats.priors[label]) + functools.reduce(np.logaddexp, logs)
        decisions[scores > best] = label
        best = np.maximum(best, scores)
    return np.where(np.isnan(best), -1, decisions)


def _log_density(offsets: Float[np.ndarray, "dim samples"], covariance: np.ndarray) -> np.ndarray:
    """A centred Gaussian's, without its constant."""
    root = np.linalg.cholesky(covariance)
    # NumPy has no triangular solve. An inverse is the quicker way if there are many samples.
    many = offsets.shape[1] > len(root)
    white = np.linalg.inv(root) @ offsets if many else np.linalg.solve(root, offsets)
    return -np.log(root.diagonal()).sum() - (white**2).sum(0) / 2
