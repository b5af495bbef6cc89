"""The encoders' losses against plain twins, and a user's own loss in training."""

import dataclasses
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import logsumexp
from scipy.stats import norm
from training_cases import IMAGES, unoptimised_steps

from taskcomm_jax.errors import InputError
from taskcomm_jax.learning import Recipe, train_encoders
from taskcomm_jax.learning.backbones.layers import initialised
from taskcomm_jax.learning.criterion import Criterion
from taskcomm_jax.learning.own_code import fresh_traces
from taskcomm_jax.learning.recipe import complete
from taskcomm_jax.learning.training import run_digest

PRIORS = (0.4, 0.3, 0.2, 0.1)
# Class 2 is absent, and class 3 has one sample.
LABELS = np.array([0, 1, 0, 3, 1, 0, 1], np.int32)
FEATURES = np.random.default_rng(0).normal(size=(7, 4)).astype(np.float32) / 2
RECIPE = Recipe(dims=2, epochs=4, batch_size=12, validation=0.2)


def plain_cross_entropy(z, criterion):
    logits = z @ np.asarray(criterion.classifier.kernel[...]) / 0.4
    return np.mean([logsumexp(row) - row[label] for row, label in zip(logits, LABELS, strict=True)])


def plain_contrastive(z, _):
    terms = []
    for i in range(len(z)):
        others = [a for a in range(len(z)) if a != i]
        total = sum(np.exp(z[i] @ z[a] / 0.4) for a in others)
        if alike := [p for p in others if LABELS[p] == LABELS[i]]:
            terms.append(-np.mean([np.log(np.exp(z[i] @ z[p] / 0.4) / total) for p in alike]))
    return np.mean(terms)


def plain_pairwise(z, _, beta=0.7):
    total = 0
    for j, k in itertools.permutations(set(LABELS), 2):
        s = np.sum((z[j == LABELS].mean(0) - z[k == LABELS].mean(0)) ** 2) / beta
        total += PRIORS[j] * norm.sf((s + np.log(PRIORS[j] / PRIORS[k])) / np.sqrt(2 * s))
    return total


def criterion_of(**fields):
    return initialised(lambda rngs: Criterion(Recipe(**fields), 4, PRIORS, rngs), 0)


@pytest.mark.parametrize(
    ("fields", "twin"),
    [
        ({"loss": "cross-entropy", "temperature": 0.4}, plain_cross_entropy),
        ({"loss": "contrastive", "temperature": 0.4}, plain_contrastive),
        ({"loss": "pairwise-map", "beta_range": (0.7, 0.7)}, plain_pairwise),
    ],
)
def test_value_and_gradient_are_those_of_the_plain_formula(fields, twin):
    criterion, z = criterion_of(**fields), FEATURES.astype(float)
    both = jax.jit(jax.value_and_grad(lambda z: criterion(z, LABELS, jax.random.key(0))[0]))
    value, gradient = both(FEATURES)
    steps = 1e-5 * np.eye(z.size).reshape(-1, *z.shape)
    slopes = [(twin(z + step, criterion) - twin(z - step, criterion)) / 2e-5 for step in steps]
    np.testing.assert_allclose(value, twin(z, criterion), rtol=1e-5)
    np.testing.assert_allclose(gradient.ravel(), slopes, atol=1e-5)
    assert np.isfinite(both(np.ones_like(FEATURES))[1]).all()


def test_each_batch_draws_its_beta_from_the_range():
    criterion = criterion_of(loss="pairwise-map", beta_range=(0.2, 2))
    keys = jax.random.split(jax.random.key(0), 500)
    values = jax.jit(jax.vmap(lambda key: criterion(FEATURES, LABELS, key)[0]))(keys)
    ends = [plain_pairwise(FEATURES, None, beta) for beta in (0.2, 1.1, 2)]
    np.testing.assert_allclose(np.quantile(values, [0, 0.5, 1]), ends, rtol=0.05)


@unoptimised_steps()
def test_the_classifier_of_cross_entropy_is_learned_and_dropped():
    recipe = dataclasses.replace(RECIPE, loss="cross-entropy", temperature=10, learning_rate=0.3)
    training = train_encoders(IMAGES, dataclasses.replace(recipe, epochs=10), progress=False)
    assert set(training.history[0]) == {"phase", "epoch", "loss", "validation_loss"}
    # At this temperature, the classifier's first weights allow no loss below 0.8.
    assert training.history[-1]["validation_loss"] < 0.6
    assert "classifier" not in str(jax.tree.structure(training.encoders))


@unoptimised_steps()
@pytest.mark.slow
def test_an_own_loss_is_minimised_and_read_afresh_by_each_run():
    target = np.full((1, 4), 0.5, np.float32)

    @jax.jit
    def loss(features, _labels):
        return jnp.sum((features - target.copy()) ** 2, axis=1).mean()

    recipe, digests = complete(dataclasses.replace(RECIPE, loss=loss), IMAGES, pretrained=False), []
    for sign in (1, -1):
        target[:] = 0.5 * sign
        training = train_encoders(IMAGES, recipe, progress=False)
        held = training.features.train_features[training.held_out]
        expected = np.sum((held - target) ** 2, axis=1).mean()
        assert training.history[-1]["validation_loss"] == pytest.approx(expected, rel=1e-3)
        assert expected < 1
    for value in (1, 2, 1):
        target[:] = value
        with fresh_traces(recipe):
            digests.append(run_digest(IMAGES, recipe, None))
    assert digests[0] == digests[2] != digests[1]


@pytest.mark.parametrize(
    ("fields", "sentence"),
    [
        ({"loss": "hinge"}, "one of mcr2, cross-entropy"),
        ({"temperature": 1}, "belongs to `loss='cross-entropy'` and `loss='contrastive'`"),
        ({"loss": "contrastive", "epsilon_squared": 1}, "belongs to `loss='mcr2'`"),
        ({"loss": "contrastive", "temperature": 0}, "positive and finite"),
        ({"loss": "pairwise-map", "beta_range": (2, 1)}, "the lower first"),
        ({"loss": "pairwise-map", "beta_range": 1}, "two positive numbers"),
        ({"loss": lambda z, y: z.sum(1)}, r"one real number.*\[54\]"),
        ({"loss": lambda z: z.sum()}, r"failed as loss\(features, labels\)"),
        ({"loss": lambda z, y: np.asarray(z).sum()}, "under jit"),
        ({"loss": lambda z, y, key: jax.random.normal(key)}, "does not depend on the features"),
    ],
)
def test_an_unfit_loss_is_refused(fields, sentence):
    with pytest.raises(InputError, match=sentence):
        train_encoders(IMAGES, Recipe(**fields), progress=False)
