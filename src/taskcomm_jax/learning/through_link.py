"""Training a network through the link, in rounds.

A round fits the statistics to the network as it stands, and designs precoders for fresh channels.
Its steps hold those precoders, which are near their optimum, while the statistics follow the batch.

1. The statistics are fitted to at most 4,096 training samples, or 100 a class if that is more.
2. `ChannelRounds` draws the channels, each with a power from the range.
3. The steps minimise `link_loss`. It scales each device to its budget, so a louder network gains
   nothing.

Several times in a run, the validation samples are sent at fixed powers over fixed channels. The
weights with the best accuracy there are kept. `study/adapt_config.py` and
`simulation/training_channels.py` have the counts.
"""

import dataclasses
import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from jax.tree_util import Partial
from jaxtyping import Array, PRNGKeyArray, PyTree

from taskcomm_jax.learning.loop import History, Reader, Schedule, finite, fit
from taskcomm_jax.learning.posterior import (
    TRAINING_EXPONENT,
    Estimate,
    Faults,
    log_posteriors,
    posterior_loss,
)
from taskcomm_jax.learning.views import stratify
from taskcomm_jax.numerics.compile import full_precision
from taskcomm_jax.system.link import Link
from taskcomm_jax.system.stats import Stats, fit_stats

SCORE = "validation_accuracy"
_SAMPLES_A_CHANNEL = 256
_TRUSTED_A_CLASS = 50
_ENOUGH_SAMPLES, _ENOUGH_A_CLASS = 4096, 100

Labelled = tuple[np.ndarray, np.ndarray]


class Round(NamedTuple):
    """What a round gives its steps. A channel's gain includes the power that it was drawn for.

    `estimates` are the receiver's, or None if it is given the channels. Precoders and channels come
    with their own impairments applied.
    """

    stats: Stats
    link: Link
    loading: Any
    precoders: Any
    channels: Any
    estimates: Estimate | None = None
    faults: Faults | None = None


class ChannelRounds(Protocol):
    """Draws the channels and precoders of each round. `weights` make the accuracies one score."""

    weights: np.ndarray

    def round(self, train: Labelled, dims: tuple[int, ...], number: int) -> Round:
        """Fresh channels, with precoders designed for these features."""

    def accuracies(self, train: Labelled, test: Labelled, dims: tuple[int, ...]) -> np.ndarray:
        """The accuracy on `test` at each of some powers, always on the same channels and noise."""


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
        self, encode: Callable[[np.ndarray], np.ndarray], dims: tuple[int, ...], on: ChannelRounds
    ) -> np.ndarray:
        """The validation accuracy at each power, of the features that `encode(rows)` gives."""
        train, test = (self.encoded(encode, rows) for rows in (self.kept, self.held))
        return on.accuracies(train, test, dims)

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
    training_channels: ChannelRounds,
    schedule: Schedule,
    *,
    seed: int,
    resume_folder: Path | None,
    title: str | None,
) -> History:
    """Train in place, an epoch of the loop a round. It ends where validation was best."""

    def renew(model: nnx.Module, number: int) -> Round:
        train = samples.encoded(functools.partial(network.encode, model), samples.kept)
        return training_channels.round(train, network.dims, number)

    def validate(model: nnx.Module) -> dict[str, float]:
        scores = samples.validated(
            functools.partial(network.encode, model), network.dims, training_channels
        )
        return {SCORE: float(scores @ training_channels.weights)}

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
    stats = _following(held.stats, features, labels)
    count, size = len(held.channels), len(labels)
    each = min(size, _SAMPLES_A_CHANNEL)
    # A batch is in the order of the data, perhaps by class, so a part is spread over all of it.
    rows = (np.arange(count)[:, None] + np.arange(each) * size // each) % size

    @full_precision
    def one(key: Array, rows: Any, precoder: Array, channel: Array, *known: Any) -> Array:
        system = precoder, stats, held.link, channel
        scores = log_posteriors(key, features[rows], *system, held.loading, *known)
        return posterior_loss(scores, labels[rows], stats, TRAINING_EXPONENT)

    keys = jax.random.split(key, count)
    losses = jax.vmap(one)(keys, rows, held.precoders, held.channels, held.estimates, held.faults)
    return losses.mean(), {}


def _following(held: Stats, features: Array, labels: Array) -> Stats:
    """Class moments with the batch's gradients. Those of a scarce class lean on `held`."""
    features = features.astype(held.priors.dtype)
    fresh = fit_stats(features, labels, held.dims, classes=len(held.priors), real=held.real)
    counts = fresh.priors * len(labels)

    def blended(name: str) -> Array:
        old, new = getattr(held, name), getattr(fresh, name)
        count = jnp.expand_dims(counts, range(1, old.ndim))
        new = jnp.where(count > 0, new, old)
        shrinkage = jnp.maximum(1 - count / _TRUSTED_A_CLASS, 0)
        return new + jax.lax.stop_gradient(shrinkage * (old - new))

    moments = {n: blended(n) for n in ("class_means", "class_covariances", "class_relations")}
    mean = (held.priors[:, None] * moments["class_means"]).sum(0)
    return dataclasses.replace(held, mean=mean, **moments)  # type: ignore[arg-type]
