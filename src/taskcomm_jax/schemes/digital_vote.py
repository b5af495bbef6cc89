"""`digital-vote`: each device classifies its own view, and sends the label in a short code."""

import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Float, Int, PRNGKeyArray

from taskcomm_jax.data.features import Features
from taskcomm_jax.runtime.declarations import declare
from taskcomm_jax.schemes.machinery.digital_tuning import tuned_digital_link
from taskcomm_jax.schemes.machinery.own_view import OwnClassifier, own_classifiers
from taskcomm_jax.schemes.machinery.trial import TrainingLink, Trial
from taskcomm_jax.schemes.scheme import Scheme
from taskcomm_jax.system.link import Link
from taskcomm_jax.system.realform import AUTO, DEFAULT_LOADING
from taskcomm_jax.system.stats import Stats


@declare(revision=1, meets_faults=True)
def fit_digital_vote(
    key: PRNGKeyArray,
    data: Features,
    stats: Stats,
    link: Link,
    training_link: TrainingLink,
    *,
    constellation: int | str = AUTO,
    access: str = AUTO,
    streams: int | str = AUTO,
    loading: float = DEFAULT_LOADING,
) -> Scheme:
    """The scheme for one point. Each setting that is "auto" is chosen on validation samples.

    The server decodes softly. It weighs each device's label by how often that device gave it for
    each class in training, so an unreliable device counts for little.

    Args:
        constellation: the points of the QAM: 4, 16, 64 or 256. A real link has their square roots.
        access: "in-turn" or "at-once", each device on its own eigenmodes and with its own code; or
            "aligned": at once, with one code and on beams that arrive in phase.
        streams: the beams that a device sends on, from 1 to 3.
        loading: that of each device's Gaussian classifier.
    """

    def voters(rows: np.ndarray) -> tuple[list[Partial], int]:
        samples = data.train_features[rows], data.train_labels[rows]
        classifiers = own_classifiers(*samples, data.dims, loading)
        return [Partial(_label, classifier) for classifier in classifiers], data.classes

    trial = Trial(key, data, stats, training_link, loading)
    settings = {"constellation": constellation, "access": access, "streams": streams}
    return tuned_digital_link(key, data, trial, voters, {}, **settings)  # type: ignore[arg-type]


def _label(
    classifier: OwnClassifier, features: Float[Array, "samples dim"]
) -> Int[Array, " samples"]:
    return classifier(features).argmax(1)
