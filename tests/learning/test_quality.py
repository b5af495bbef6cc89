"""Each figure of feature quality against a classifier written out in NumPy and SciPy."""

import dataclasses

import numpy as np
import pytest
from scipy.optimize import minimize
from scipy.stats import multivariate_normal

from taskcomm_jax.data.features import Features
from taskcomm_jax.learning import feature_quality


def overlapping_classes(count, seed):
    shapes = np.random.default_rng(0).normal(size=(3, 5, 4))
    labels = np.arange(count) % 4 % 3
    draws = np.c_[np.ones(count), np.random.default_rng(seed).normal(size=(count, 4))]
    return np.einsum("mi,mid->md", draws, shapes[labels]), labels


(TRAIN, LABELS), (TEST, TRUTH) = overlapping_classes(200, 1), overlapping_classes(400, 2)
FEATURES = Features(TRAIN, LABELS, TEST, TRUTH, dims=(2, 2))
MEMBERS = [TRAIN[label == LABELS] for label in range(3)]
ENERGY = np.mean(np.sum(TRAIN**2, axis=1))


def map_scores():
    loading = 0.05 * np.diag(TRAIN.var(0))
    return [
        multivariate_normal(z.mean(0), np.cov(z.T, bias=True) + loading).logpdf(TEST)
        + np.log(len(z))
        for z in MEMBERS
    ]


def subspace_scores():
    minor = [np.linalg.eigh(z.T @ z)[1][:, :2] for z in MEMBERS]
    return [-np.linalg.norm(TEST @ directions, axis=1) for directions in minor]


def neighbour_scores():
    nearest = np.argsort(-TEST @ TRAIN.T / np.linalg.norm(TRAIN, axis=1), axis=1)[:, :5]
    return [np.sum(LABELS[nearest] == label, axis=1) for label in range(3)]


def svm_scores():
    train, test = (np.c_[z / ENERGY**0.5, np.ones(len(z))] for z in (TRAIN, TEST))

    def cost(w, signs):
        return w @ w / 2 + np.sum(np.maximum(0, 1 - signs * (train @ w)) ** 2)

    signs = [np.where(label == LABELS, 1, -1) for label in range(3)]
    return [test @ minimize(cost, np.zeros(5), args=(sign,)).x for sign in signs]


TWINS = {
    "map": map_scores,
    "nearest_subspace": subspace_scores,
    "knn": neighbour_scores,
    "linear_svm": svm_scores,
}


@pytest.mark.parametrize("scale", [1, 1e-6, 1e-200, 1e200])
def test_each_accuracy_is_that_of_its_twin_in_any_units(scale):
    expected = {name: np.mean(np.argmax(twin(), axis=0) == TRUTH) for name, twin in TWINS.items()}
    assert len(set(expected.values())) == 4  # So no classifier can stand in for another.
    scaled = dataclasses.replace(FEATURES, train_features=scale * TRAIN, test_features=scale * TEST)
    assert feature_quality(scaled) == pytest.approx(expected, abs=1e-6)


def test_a_class_of_one_sample_leaves_the_vote_at_five():
    train, labels = np.r_[TRAIN, TRAIN[:1] + 9], np.r_[LABELS, 3]
    nearest = np.argsort(-TEST @ train.T / np.linalg.norm(train, axis=1), axis=1)[:, :5]
    votes = [np.bincount(row).argmax() for row in labels[nearest]]
    with pytest.warns(UserWarning, match="class '3' has only one"):
        features = Features(train, labels, TEST, TRUTH, dims=(2, 2))
    assert feature_quality(features)["knn"] == np.mean(votes == TRUTH)
