"""Sending training samples through a scheme, to train it or to choose its settings.

The channels are drawn apart from those that will score it, and come with the point's pilots,
ageing and impairments. The test set is never read.
"""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from taskcomm_jax.channels.shared import Channels
from taskcomm_jax.data.features import Features
from taskcomm_jax.errors import InputError
from taskcomm_jax.impairments.medium import Medium, faults_key
from taskcomm_jax.impairments.own import OwnFaults
from taskcomm_jax.learning.perturbation import Perturbation
from taskcomm_jax.learning.posterior import TRAINING_EXPONENT, posterior_loss
from taskcomm_jax.learning.views import held_out_rows
from taskcomm_jax.numerics.compile import full_precision
from taskcomm_jax.runtime.mapping import over_draws
from taskcomm_jax.runtime.programs import Program
from taskcomm_jax.schemes.scheme import encode_all, with_more_noise
from taskcomm_jax.system.link import Link
from taskcomm_jax.system.realform import AUTO, check_loading
from taskcomm_jax.system.stats import Stats
from taskcomm_jax.system.transmission import noise_rise_db, propagate, signal_power

TRIAL_DRAWS, _SAMPLES_A_DRAW, _DRAWS_AT_ONCE = 64, 128, 16
_VALIDATION = 0.2
# Settings are chosen by accuracy. This much of the loss decides between those that are level.
_WEIGHT_OF_LOSS = 0.1
# The share of each device's samples that is blended with another, for trials and for counting.
_BLENDED = 0.2


class TrainingLink(Protocol):
    """Draws channels and faults for training. `simulation.training_draws` implements it."""

    link: Link

    def channels(self, first: int, count: int, gains: np.ndarray | None = None) -> Channels:
        """These of the training draws, with their amplitudes times any `gains`."""

    def faults(self, dims: tuple[int, ...]) -> OwnFaults:
        """The functions of a user's impairment."""


class Steps(NamedTuple):
    """The three functions of a `Scheme` as a pytree, so that other weights compile nothing."""

    design: Partial
    encode: Partial
    decode: Partial


class Conditions(NamedTuple):
    """What all the training draws of a point share."""

    stats: Stats
    link: Link
    faults: OwnFaults
    perturbation: Perturbation


def log_posteriors(
    key: PRNGKeyArray, steps: Steps, features: Array, conditions: Conditions, channels: Channels
) -> Float[Array, "classes samples"]:
    """What the server makes of these samples in one draw, as in a sweep but differentiable."""
    stats, link, faults, perturbation = conditions
    perturb_key, design_key, encode_key, noise_key = jax.random.split(key, 4)
    if channels.gain is not None:
        faults = {
            role: Partial(_at_its_power, role, f, channels.gain) for role, f in faults.items()
        }
    medium = Medium(faults_key(noise_key), link, faults, channels.interferer)
    plan = steps.design(design_key, stats, link, channels.for_design)
    sensed = medium.sensed(perturbation(perturb_key, features), stats)
    signals = encode_all(steps.encode, encode_key, plan, sensed, stats.dims, link, "A transmitter")
    received = medium.sampled(propagate(noise_key, medium.radiated(signals), link, channels.true))
    powers = jax.lax.stop_gradient(signal_power(signals, link))
    plan = with_more_noise(plan, noise_rise_db(channels.error_variance, powers, link))
    return jax.nn.log_softmax(steps.decode(plan, received, channels.estimate), axis=1).T


def _at_its_power(
    role: str, fault: Partial, gain: Array, key: PRNGKeyArray, link: Link, values: Array
) -> Array:
    """A user's fault may act on watts, so it meets the power that the channel's gain stands for."""
    link = link.replace(power_dbm=link.power_dbm + 20 * jnp.log10(gain))
    scale = gain.astype(values.dtype) if role == "on_signal" else 1
    return fault(key, link, values * scale) / scale


@full_precision
def _accuracies_and_losses(
    key: PRNGKeyArray, steps: Steps, samples: PyTree, conditions: Conditions, channels: Channels
) -> tuple[Float[Array, " draws"], Float[Array, " draws"]]:
    """Those of each draw. `samples` are the features and labels that each sends."""

    def one(key: PRNGKeyArray, features: Array, labels: Array, channels: Channels) -> PyTree:
        scores = log_posteriors(key, steps, features, conditions, channels)
        accuracy = jnp.where(jnp.isnan(scores).any(), 0, (scores.argmax(0) == labels).mean())
        return accuracy, posterior_loss(scores, labels, conditions.stats, TRAINING_EXPONENT)

    keys = jax.random.split(key, len(channels.true))
    return over_draws(one, (keys, *samples, channels), _DRAWS_AT_ONCE)


accuracies_and_losses = Program(_accuracies_and_losses)


def scoring_program() -> Program:
    """A new `accuracies_and_losses`, for a user's code, which may have changed since the last."""
    return Program(_accuracies_and_losses, self_contained=False)


def dealt_samples(data: Features, rows: np.ndarray, draws: int) -> tuple[np.ndarray, np.ndarray]:
    """The features and labels of these training samples, dealt out to so many draws."""
    # RandomState's stream is frozen, so a later NumPy deals them alike.
    dealt = np.resize(np.random.RandomState(0).permutation(rows), (draws, _SAMPLES_A_DRAW))
    return data.train_features[dealt], data.train_labels[dealt].astype(np.int32)


def seed_of(key: PRNGKeyArray) -> int:
    """A seed for what runs on the host."""
    return int(jax.random.bits(key, dtype=jnp.uint32)) // 2


def check_classes(data: Features) -> None:
    """Refuse data that leaves nothing to tell apart."""
    if data.classes < 2:
        raise InputError("This method needs at least two classes, but the data has one.")


class Trial:
    """Tries a scheme's settings on validation samples, all on the same channels and noise.

    Attributes:
        kept: the training samples that are not held out, to build each candidate from.
        channels: those of the trial.
    """

    def __init__(
        self, key: PRNGKeyArray, data: Features, stats: Stats, link: TrainingLink, loading: float
    ) -> None:
        check_classes(data)
        check_loading(loading)
        self._key, self.seed = key, seed_of(key)
        self.kept, held = held_out_rows(data, _VALIDATION, self.seed)
        self._samples = dealt_samples(data, held if len(held) else self.kept, TRIAL_DRAWS)
        perturbation = Perturbation.of(data, jitter=loading**0.5, blended=_BLENDED)
        self.conditions = Conditions(stats, link.link, link.faults(data.dims), perturbation)
        self.channels = link.channels(0, TRIAL_DRAWS)

    def score(self, steps: Steps) -> float:
        """The higher, the better."""
        arguments = self._key, steps, self._samples, self.conditions, self.channels
        accuracies, losses = jax.device_get(accuracies_and_losses(*arguments))
        losses = np.nan_to_num(losses, nan=1 / TRAINING_EXPONENT)  # No loss can be higher.
        return float(np.mean(accuracies - _WEIGHT_OF_LOSS * losses))

    def best(self, build: Callable[..., Steps], **options: Sequence[Any]) -> dict[str, Any]:
        """The best value of each option, by changing one at a time until none helps.

        The search starts from each option's first value, and keeps the earlier of two equals.
        """
        choice = {name: values[0] for name, values in options.items()}
        if all(len(values) == 1 for values in options.values()):
            return choice
        score = functools.cache(lambda **chosen: self.score(build(**chosen)))
        previous: Mapping[str, Any] = {}
        while choice != previous:
            previous = choice
            for name, values in options.items():
                rivals = [choice, *(choice | {name: value} for value in values)]
                choice = max(rivals, key=lambda chosen: score(**chosen))
        return choice


def allowed(name: str, asked: Any, tried: Sequence[Any], valid: Sequence[Any]) -> Sequence[Any]:
    """The values of an option to try: those in `tried` for "auto", or else the one asked for."""
    if isinstance(asked, str) and asked == AUTO:
        return tried
    if isinstance(asked, bool) or asked not in valid:
        listed = ", ".join(map(repr, valid))
        raise InputError(f"`{name}` must be {AUTO!r} or one of {listed} here, not {asked!r}.")
    return [valid[list(valid).index(asked)]]
