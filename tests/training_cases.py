"""A small image set that is quick to learn, and the coding rates as the paper writes them."""

import contextlib

import jax
import numpy as np
import pytest
from jax.experimental.compilation_cache import compilation_cache

from taskcomm_jax.learning import loop
from taskcomm_jax.learning.views import Split, ViewSet

CLASSES = 3


def pictures(count, seed, shape=(6, 8, 1)):
    """Noisy copies of one pattern a class. Sample i has label i % 3."""
    patterns = np.random.default_rng(0).uniform(60, 195, (CLASSES, *shape))
    labels = np.arange(count) % CLASSES
    noise = np.random.default_rng(seed).uniform(-60, 60, (count, *shape))
    return (patterns[labels] + noise).astype(np.uint8), labels


def halves(images):
    return tuple(np.split(images, 2, axis=2))


def split_of(images, labels):
    return Split(labels, lambda rows: halves(images[rows]))


TRAIN, TEST = pictures(60, seed=1), pictures(15, seed=2)
IMAGES = ViewSet(split_of(*TRAIN), split_of(*TEST), ("a", "b", "c"), image_shape=(6, 8, 1))


def write_images(path, train=TRAIN, test=TEST):
    np.savez(path, x_train=train[0], y_train=train[1], x_test=test[0], y_test=test[1])


def plain_rates(features, labels, epsilon_squared):
    """R, R_c and ΔR in float64, with M × M membership matrices."""
    z = np.asarray(features, float).T
    dim, samples = z.shape

    def rate(members):
        scaled = dim / (np.trace(members) * epsilon_squared) * z @ members @ z.T
        return np.trace(members) / (2 * samples) * np.linalg.slogdet(np.eye(dim) + scaled)[1]

    whole = rate(np.eye(samples))
    by_class = sum(rate(np.diag(1.0 * (labels == label))) for label in np.unique(labels))
    return whole, by_class, whole - by_class


@contextlib.contextmanager
def unoptimised_steps():
    """A few small steps take less time than optimising their program would."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(loop, "Program", lambda step, **_: jax.jit(step))
        yield


@contextlib.contextmanager
def compiling_once(folder):
    """Each run traces its own step. With programs kept in `folder`, equal steps compile once."""
    before = jax.config.values["jax_compilation_cache_dir"]
    jax.config.update("jax_compilation_cache_dir", str(folder))
    compilation_cache.reset_cache()
    try:
        yield
    finally:
        jax.config.update("jax_compilation_cache_dir", before)
        compilation_cache.reset_cache()
