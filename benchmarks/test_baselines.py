"""The learned baselines against what they could reach, and min-error against mcr2, on real data."""

import dataclasses
import functools
import math
import os
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from flax import nnx

from taskcomm_jax import sweep
from taskcomm_jax.io.features import load_features
from taskcomm_jax.io.images import load_images
from taskcomm_jax.learning import Recipe, train_vddib
from taskcomm_jax.learning.backbones.layers import initialised
from taskcomm_jax.learning.encoders import Head
from taskcomm_jax.learning.loop import fit, map_batches
from taskcomm_jax.learning.perceptron import cross_entropy
from taskcomm_jax.learning.phases import labelled_reader
from taskcomm_jax.learning.recipe import schedule_of
from taskcomm_jax.learning.vddib.inputs import from_images
from taskcomm_jax.learning.views import stratify
from taskcomm_jax.system.link import Link

DEBIAN_FASHION = Path("/usr/share/datasets/fashion-mnist")
RECIPE = Recipe(backbone="cnn", epochs=2, shift_pixels=1)


class JointClassifier(nnx.Module):
    """VDDIB's backbones under one head that sees all their outputs, with no bottleneck."""

    def __init__(self, extractors, classes):
        self.backbones = extractors.backbones
        size = sum(backbone.size for backbone in self.backbones)
        head = functools.partial(Head, size, classes, dropout=extractors.heads[0].dropout)
        self.head = initialised(head, seed=1)

    def __call__(self, views, key=None):
        pairs = zip(self.backbones, views, strict=True)
        outputs = [backbone(view, training=key is not None) for backbone, view in pairs]
        return self.head(jnp.concatenate(outputs, axis=1), key)


def cross_entropy_accuracy(data, recipe):
    """On the test split, after VDDIB's samples, augmentation and total epochs on images."""
    recipe = dataclasses.replace(recipe, epochs=math.ceil(1.2 * recipe.epochs))
    inputs = from_images(data, recipe, None, None, progress=False)
    network = JointClassifier(inputs.extractors, data.classes)

    def loss(network, batch, key):
        view_key, key = jax.random.split(key)
        return cross_entropy(network(inputs.augment(view_key, batch[0]), key), batch[1]), {}

    kept, _ = stratify(data.train.labels, recipe.validation, recipe.seed)
    fit(network, loss, labelled_reader(data.train), kept, schedule_of(inputs.recipe), seed=0)
    decide = functools.partial(jax.jit(lambda network, views: network(views).argmax(1)), network)
    decided = map_batches(decide, data.test.batch, np.arange(len(data.test)), 125)
    return np.mean(decided == data.test.labels)


@pytest.mark.long
@pytest.mark.skipif(not DEBIAN_FASHION.exists(), reason="needs Debian's dataset-fashion-mnist")
def test_vddib_at_32_bits_is_near_a_cross_entropy_classifier(report):
    data = load_images("fashion-mnist", data=DEBIAN_FASHION)
    vddib = train_vddib(data, RECIPE, bits=32, progress=False).accuracy[32]
    reference = cross_entropy_accuracy(data, RECIPE)
    report("Cross-entropy classifier, Fashion-MNIST", f"{reference:.2%}")
    report("VDDIB at 32 bits, Fashion-MNIST", f"{vddib:.2%}", "within 3 points of it")
    assert vddib > reference - 0.03


@pytest.fixture(scope="module")
def modelnet10():
    folder = Path(os.environ.get("TASKCOMM_DATA", "")) / "modelnet10"
    if not folder.exists():
        pytest.skip("needs modelnet10 in the folder that TASKCOMM_DATA names")
    return load_features(folder)


def test_the_noise_aware_classifier_nears_the_error_free_bound(report, modelnet10):
    link = Link(slots=2, power_dbm=15)
    results = sweep(modelnet10, link, "lmmse-nac", draws=256, progress=False)
    accuracy, bound = results.table().accuracy.item(), results.error_free_accuracy
    target = f"within 3 points of {bound:.2%}"
    report("lmmse-nac at 15 dBm and T = 2, ModelNet10", f"{accuracy:.2%}", target)
    assert accuracy > bound - 0.03


def test_at_low_power_it_nears_the_map_classifier_which_knows_the_channel(report, modelnet10):
    methods, options = ["lmmse", "lmmse-nac"], {"draws": 256, "progress": False}
    results = sweep(modelnet10, Link(slots=2), methods, power_dbm=[-10, -5, 0], **options)
    gap = results.difference(*methods).difference.max()
    report("MAP's lead on lmmse-nac, −10 to 0 dBm, T = 2", f"{100 * gap:.1f} points", "at most 3")
    assert gap < 0.03


def test_min_error_leads_mcr2_at_equal_radiated_power(report, modelnet10):
    methods, options = ["min-error", "mcr2"], {"draws": 256, "equal_power": True, "progress": False}
    results = sweep(modelnet10, Link(), methods, power_dbm=[-10, -5, 0, 5, 10, 15], **options)
    leads = 100 * results.difference(*methods).difference
    figures = f"{leads.min():+.1f} to {leads.max():+.1f} points"
    report("min-error's lead on mcr2, −10 to 15 dBm", figures, "worst −0.5, best +14")
    assert leads.min() >= -0.5 and leads.max() >= 14
