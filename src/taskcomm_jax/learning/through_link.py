"""Training a network through the link, in rounds.

A round fits the statistics to the network as it stands, and designs precoders for fresh channels.
Its steps then hold both. No gradient is lost to first order, since each is near its own optimum.
"""

import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple, Protocol

import jax
import numpy as np
from flax import nnx
from jax.tree_util import Partial
from jaxtyping import Array, PRNGKeyArray, PyTree

from taskcomm_jax.learning.loop import History, Reader, Schedule, finite, fit
from taskcomm_jax.learning.posterior import link_loss
from taskcomm_jax.learning.views import stratify
from taskcomm_jax.system.link import Link
from taskcomm_jax.system.stats import Stats

SCORE = "validation_accuracy"
_SAMPLES_A_CHANNEL = 256
_ENOUGH_SAMPLES, _ENOUGH_A_CLASS = 4096, 100

Labelled = tuple[np.ndarray, np.ndarray]


class Round(NamedTuple):
    """What a round's steps hold. Each channel's gain includes the power that it was drawn for."""

    stats: Stats
    link: Link
    loading: Any
    precoders: Any
    channels: Any


class Rehearsal(Protocol):
    """The link, as training meets it. `weights` makes one score of the `accuracies`."""

    weights: np.ndarray

    def round(self, taught: Labelled, dims: tuple[int, ...], number: int) -> Round:
        """Fresh channels, with precoders designed for these features."""

    def accuracies(self, taught: Labelled, asked: Labelled, dims: tuple[int, ...]) -> np.ndarray:
        """The accuracy on `asked` at each of some powers, always on the same channels and noise."""


class Samples(NamedTuple):
    """The training labels, the samples that are trained on, and those that validate."""

    labels: np.ndarray
    kept: np.ndarray
    held: np.ndarray

    def enough(self, rows: np.ndarray) -> np.ndarray:
        """As many of these rows as statistics or a score need, with every class among them."""
        most = max(_ENOUGH_SAMPLES, _ENOUGH_A_CLASS * (int(self.labels.max()) + 1))
        return rows[stratify(self.labels[rows], 1 - most / len(rows), 0)[0]]

    def validated(
        self, encode: Callable[[np.ndarray], np.ndarray], dims: tuple[int, ...], on: Rehearsal
    ) -> np.ndarray:
        """The validation accuracy at each power, of the features that `encode(rows)` gives."""
        taught, asked = (self.encoded(encode, rows) for rows in (self.kept, self.held))
        return on.accuracies(taught, asked, dims)

    def encoded(self, encode: Callable[[np.ndarray], np.ndarray], rows: np.ndarray) -> Labelled:
        """The features and labels of `enough` of these rows."""
        rows = self.enough(rows)
        return finite(encode(rows)), self.labels[rows]


class Network(NamedTuple):
    """A model, and how it turns samples into features of sizes `dims`.

    Attributes:
        read: gives the batch of some sample numbers.
        forward: `forward(model, batch, key)` gives the features and labels of a training step.
        encode: `encode(model, sample numbers)` gives their features, with no random change.
    """

    model: nnx.Module
    dims: tuple[int, ...]
    read: Reader
    forward: Callable[[Any, PyTree, PRNGKeyArray], tuple[Array, Array]]
    encode: Callable[[Any, np.ndarray], np.ndarray]
    trainable: nnx.filterlib.Filter = nnx.Param


def fit_through_link(
    network: Network,
    samples: Samples,
    rehearsal: Rehearsal,
    schedule: Schedule,
    *,
    seed: int,
    resume_folder: Path | None,
    title: str | None,
) -> History:
    """Train in place, an epoch of the loop a round. It ends where validation was best."""

    def renew(model: nnx.Module, number: int) -> Round:
        taught = samples.encoded(functools.partial(network.encode, model), samples.kept)
        return rehearsal.round(taught, network.dims, number)

    def validate(model: nnx.Module) -> dict[str, float]:
        scores = samples.validated(
            functools.partial(network.encode, model), network.dims, rehearsal
        )
        return {SCORE: float(scores @ rehearsal.weights)}

    loss = Partial(_loss, Partial(network.forward))
    return fit(
        network.model, loss, network.read, samples.kept, schedule, seed=seed,
        trainable=network.trainable, renew=renew, validate=validate, best_by=SCORE,
        resume_folder=resume_folder, title=title,
    )  # fmt: skip


def _loss(forward: Any, held: Round, model: nnx.Module, batch: PyTree, key: PRNGKeyArray) -> PyTree:
    """The mean `link_loss` over the round's channels, each of which carries part of the batch."""
    forward_key, key = jax.random.split(key)
    features, labels = forward(model, batch, forward_key)
    count, size = len(held.channels), len(labels)
    each = min(size, _SAMPLES_A_CHANNEL)
    # A batch is in the order of the data, perhaps by class, so a part is spread over all of it.
    rows = (np.arange(count)[:, None] + np.arange(each) * size // each) % size

    def one(key: Array, features: Array, labels: Array, precoder: Array, channel: Array) -> Array:
        system = precoder, held.stats, held.link, channel
        return link_loss(key, features, labels, *system, loading=held.loading)

    keys = jax.random.split(key, count)
    losses = jax.vmap(one)(keys, features[rows], labels[rows], held.precoders, held.channels)
    return losses.mean(), {}
