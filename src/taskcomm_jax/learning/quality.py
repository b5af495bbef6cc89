"""How well features classify when they arrive without error, by four classifiers."""

import math

import numpy as np

from taskcomm_jax.data.features import Features
from taskcomm_jax.receivers import error_free_accuracy
from taskcomm_jax.system.stats import fit_stats

_NEIGHBOURS = 5


def feature_quality(features: Features) -> dict[str, float]:
    """The test accuracy of four classifiers on features that arrive without error.

    - "map": the Gaussian-mixture classifier of `error_free_accuracy`.
    - "nearest_subspace": the class whose leading ⌈D/J⌉ principal directions, through the origin,
      hold most of the sample's energy.
    - "knn": a vote of the five nearest training features by cosine similarity.
    - "linear_svm": one-against-rest linear support vector machines.

    Args:
        features: each classifier is fitted to the training split, and scored on the test split.

    Returns:
        Each one's accuracy as a fraction, by these names.
    """
    from sklearn.neighbors import KNeighborsClassifier
    from sklearn.preprocessing import normalize
    from sklearn.svm import LinearSVC

    peak = np.abs(features.train_features).max()  # so that no square overflows or vanishes
    scale = peak * np.sqrt(np.mean(np.sum((features.train_features / peak) ** 2, axis=1)))
    train, test = features.train_features / scale, features.test_features / scale
    labels, truth = features.train_labels, features.test_labels
    stats = fit_stats(train, labels, features.dims, real=True)
    # On unit vectors Euclidean distance ranks as cosine similarity does, and is searched faster.
    neighbours = KNeighborsClassifier(min(_NEIGHBOURS, len(labels)))
    guesses = {
        "nearest_subspace": _nearest_subspace(train, labels, test),
        "knn": neighbours.fit(normalize(train), labels).predict(normalize(test)),
        "linear_svm": LinearSVC(dual=False).fit(train, labels).predict(test),
    }
    by_map = {"map": float(error_free_accuracy(test, truth, stats))}
    return by_map | {name: float(np.mean(guess == truth)) for name, guess in guesses.items()}


def _nearest_subspace(train: np.ndarray, labels: np.ndarray, test: np.ndarray) -> np.ndarray:
    classes = int(labels.max()) + 1
    rank = math.ceil(train.shape[1] / classes)
    bases = [
        np.linalg.svd(train[labels == j], full_matrices=False)[2][:rank] for j in range(classes)
    ]
    return np.argmax([np.sum((test @ basis.T) ** 2, axis=1) for basis in bases], axis=0)
