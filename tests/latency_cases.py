"""One small task for the learned baselines' tests, so that they share compiled programs.

There are sixteen classes, and each of two devices sees one base-4 digit of the label.
"""

import numpy as np

from taskcomm_jax.data.features import Features
from taskcomm_jax.learning import VddibScores
from taskcomm_jax.system.link import Link

NOISE_DBM = -10.0
SCATTER = 0.1
LINK = Link(tx=(1, 1), rx=2, noise_dbm=NOISE_DBM)
CHANNELS = np.random.default_rng(0).normal(size=(32, 2, 2, 2)) @ [1, 1j]
TRAIN_LABELS, TEST_LABELS = np.arange(512) % 16, np.arange(160) % 16


def views(labels):
    """(samples, 2, 4, 2) pixels, in which a device's digit is the row that is bright."""
    bright = np.eye(4)[np.stack(np.divmod(labels, 4), axis=1)][..., None]
    noise = np.random.default_rng(len(labels)).integers(0, 50, (len(labels), 2, 4, 2))
    return (200 * bright + noise).astype(np.uint8)


def _features(labels):
    """A device's digit is one of four phases."""
    angles = np.stack(np.divmod(labels, 4), axis=1) * np.pi / 2
    points = np.stack([np.cos(angles), np.sin(angles)], axis=2).reshape(-1, 4)
    return points + SCATTER * np.random.default_rng(len(labels)).normal(size=points.shape)


FEATURES = Features(
    _features(TRAIN_LABELS), TRAIN_LABELS, _features(TEST_LABELS), TEST_LABELS, dims=(2, 2)
)
SCORES = VddibScores(
    accuracy={2: 0.5, 8: 0.875},
    validation_accuracy={},
    source="images (cnn)",
    devices=2,
    test_counts=(10,) * 16,
    recipe={"seed": 0},
)
