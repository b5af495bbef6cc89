"""Training a scheme's weights through the link, by the one training loop."""

import functools
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from jax.tree_util import Partial
from jaxtyping import Array, PRNGKeyArray, PyTree

from taskcomm_jax.channels.shared import Channels
from taskcomm_jax.data.features import Features
from taskcomm_jax.learning.loop import History, Schedule, fit
from taskcomm_jax.learning.posterior import TRAINING_EXPONENT, posterior_loss
from taskcomm_jax.learning.through_link import SCORE
from taskcomm_jax.numerics.compile import full_precision
from taskcomm_jax.runtime.mapping import over_draws
from taskcomm_jax.schemes.machinery.trial import Conditions, log_posteriors

_DRAWS_A_STEP, _SAMPLES_A_DRAW = 16, 64


class Trainee(NamedTuple):
    """A model, and the scheme that it stands for.

    Attributes:
        steps: `steps(model, key)` gives the `Steps` for one draw of training.
        is_ours: whether it reads nothing but its arguments, so that its compiled step can be kept.
    """

    model: nnx.Module
    steps: Partial
    is_ours: bool = True


def train_through_link(
    trainee: Trainee,
    data: Features,
    rows: np.ndarray,
    conditions: Conditions,
    channels: Callable[[int], Channels],
    schedule: Schedule,
    *,
    seed: int,
    validate: Callable[[nnx.Module], dict[str, float]] | None = None,
    resume_folder: Path | None = None,
    title: str | None = None,
) -> History:
    """Train in place on these training samples. With `validate`, it ends where its SCORE was best.

    `channels(epoch)` gives the draws from which that epoch's steps take theirs.
    """
    features, labels = data.train_features, data.train_labels.astype(np.int32)
    # The loop compiles a plain function anew for each run, and so sees a user's code as it is now.
    loss = (Partial if trainee.is_ours else functools.partial)(_loss, trainee.steps, conditions)
    return fit(
        trainee.model, loss, lambda some: (features[some], labels[some]), rows, schedule,
        seed=seed, renew=lambda _, epoch: channels(epoch),
        validate=validate,
        best_by=SCORE if validate else None, resume_folder=resume_folder, title=title,
    )  # fmt: skip


@full_precision
def _loss(
    steps: Partial,
    conditions: Conditions,
    drawn: Channels,
    model: nnx.Module,
    batch: PyTree,
    key: PRNGKeyArray,
) -> tuple[Array, dict[str, Array]]:
    """The mean loss over some of the drawn channels, each of which carries part of the batch."""
    graph, state = nnx.split(model)

    def one(key: PRNGKeyArray, features: Array, labels: Array, channels: Channels) -> PyTree:
        model_key, key = jax.random.split(key)
        copy = nnx.merge(graph, state, copy=True)
        scores = log_posteriors(key, steps(copy, model_key), features, conditions, channels)
        return posterior_loss(scores, labels, conditions.stats, TRAINING_EXPONENT), _averages(copy)

    pick_key, order_key, key = jax.random.split(key, 3)
    picked = jax.random.randint(pick_key, (_DRAWS_A_STEP,), 0, len(drawn.true))
    # A batch is in the order of the data, perhaps by class, so each draw takes from all over it.
    rows = jax.random.randint(order_key, (_DRAWS_A_STEP, _SAMPLES_A_DRAW), 0, len(batch[1]))
    sent, channels = (
        jax.tree.map(lambda x: x[rows], batch),
        jax.tree.map(lambda x: x[picked], drawn),
    )
    losses, averages = over_draws(one, (jax.random.split(key, _DRAWS_A_STEP), *sent, channels))
    nnx.update(model, jax.tree.map(lambda x: jnp.mean(x, 0), averages))
    return losses.mean(), {}


def _averages(model: nnx.Module) -> nnx.State:
    """The running statistics of batch normalisation, which each draw has moved on."""
    return nnx.state(model, nnx.BatchStat)
