"""`digital-features`: each device quantises its features to a few bits, and sends them by QAM."""

import warnings
from typing import NamedTuple

import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Float, Int, PRNGKeyArray
from scipy.cluster.vq import kmeans2

from taskcomm_jax.data.features import Features, spans
from taskcomm_jax.runtime.declarations import declare
from taskcomm_jax.schemes.machinery.digital_tuning import tuned_digital_link
from taskcomm_jax.schemes.machinery.own_view import Scaling, scalings
from taskcomm_jax.schemes.machinery.trial import TrainingLink, Trial, allowed
from taskcomm_jax.schemes.scheme import Scheme
from taskcomm_jax.system.link import Link
from taskcomm_jax.system.realform import AUTO, DEFAULT_LOADING
from taskcomm_jax.system.stats import Stats

_ENOUGH_BITS, _MOST_BITS = 6, 12
_STRAYING = 0.5
_CLUSTERED_SAMPLES, _CLUSTERED_A_CELL = 4096, 8


class Quantiser(NamedTuple):
    """A vector quantiser. A sample x falls in the cell for which x·weights + offset is highest."""

    scaling: Scaling
    weights: Float[Array | np.ndarray, "dim cells"]
    offsets: Float[Array | np.ndarray, "1 cells"]


@declare(revision=1, meets_faults=True)
def fit_digital_features(
    key: PRNGKeyArray,
    data: Features,
    stats: Stats,
    link: Link,
    training_link: TrainingLink,
    *,
    bits: int | str = AUTO,
    constellation: int | str = AUTO,
    access: str = AUTO,
    streams: int | str = AUTO,
    loading: float = DEFAULT_LOADING,
) -> Scheme:
    """The scheme for one point. Each setting that is "auto" is chosen on validation samples.

    The server's classifier is a table of P(cell | class) for each device. It starts from counts,
    and is then trained through the link, with the errors that occur there.

    Args:
        bits: for all of a device's features together. "auto" tries from those that number the
            classes up to two more, or up to 6.
        constellation, access, streams: as for `digital-vote`.
        loading: the share of each feature's variance that counts as spread within a class.
    """
    trial = Trial(key, data, stats, training_link, loading)
    fewest = min((data.classes - 1).bit_length(), _MOST_BITS - 2)
    candidates = range(max(fewest + 2, _ENOUGH_BITS), fewest - 1, -1)
    tried = allowed("bits", bits, candidates, range(1, _MOST_BITS + 1))
    # Every candidate is padded to the same size, so that all of them share one compiled program.
    size = 2 ** max(tried)

    def quantisers(rows: np.ndarray, bits: int) -> tuple[list[Partial], int]:
        features, labels, made = data.train_features[rows], data.train_labels[rows], []
        for scaling, columns in zip(scalings(features, data.dims), spans(data.dims), strict=True):
            standard = np.asarray(scaling(features[:, columns]))
            weights, offsets = _cells(standard, labels, 2**bits, loading, trial.seed)
            padding = [(0, 0), (0, size - 2**bits)]
            padded = np.pad(weights, padding), np.pad(offsets, padding, constant_values=-np.inf)
            made.append(Partial(_cell, Quantiser(scaling, *padded)))
        return made, size

    settings = {"constellation": constellation, "access": access, "streams": streams}
    return tuned_digital_link(key, data, trial, quantisers, {"bits": tried}, **settings)  # type: ignore[arg-type]


def _cell(quantiser: Quantiser, features: Float[Array, "samples dim"]) -> Int[Array, " samples"]:
    return (quantiser.scaling(features) @ quantiser.weights + quantiser.offsets).argmax(1)


def _cells(
    features: np.ndarray, labels: np.ndarray, count: int, loading: float, seed: int
) -> tuple[np.ndarray, np.ndarray]:
    """Lloyd's quantiser, with distances in units of the spread within a class."""
    means = np.stack([features[labels == label].mean(0) for label in range(labels.max() + 1)])
    within = np.atleast_2d(np.cov((features - means[labels]).T, bias=True))
    whitener = np.linalg.inv(np.linalg.cholesky(within + max(loading, 1e-6) * np.eye(len(within))))
    generator = np.random.RandomState(seed)  # Its stream is frozen.
    rows = generator.randint(len(labels), size=max(_CLUSTERED_SAMPLES, _CLUSTERED_A_CELL * count))
    # New samples stray between the classes, so some cells should lie there too.
    steps = generator.rand(len(rows), 1) * (generator.rand(len(rows), 1) < _STRAYING)
    points = (features[rows] + steps * (features[rows[::-1]] - features[rows])) @ whitener.T
    # Every class starts with a cell of its own, as far as the cells go, the commonest first.
    start = np.concatenate([means[np.argsort(-np.bincount(labels))] @ whitener.T, points])[:count]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "One of the clusters is empty")
        centres = kmeans2(points, start, minit="matrix")[0]
    return whitener.T @ centres.T, -(centres**2).sum(1)[None] / 2
