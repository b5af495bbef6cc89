"""Training a neural link over a range of powers."""

import math
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from flax import nnx
from jax.tree_util import Partial
from jaxtyping import Array

from taskcomm_jax.channels.shared import Channels
from taskcomm_jax.data.features import Features
from taskcomm_jax.errors import InputError
from taskcomm_jax.learning.loop import History, Schedule
from taskcomm_jax.learning.own_code import trace_identity
from taskcomm_jax.learning.perturbation import Perturbation
from taskcomm_jax.learning.through_link import SCORE
from taskcomm_jax.learning.views import held_out_rows
from taskcomm_jax.numerics.compile import full_precision
from taskcomm_jax.numerics.linalg import squared
from taskcomm_jax.runtime.callables import Trace
from taskcomm_jax.runtime.identity import digest
from taskcomm_jax.schemes.machinery import trial
from taskcomm_jax.schemes.machinery.neural import (
    Networks,
    example_outputs,
    trained_steps,
    training_steps,
)
from taskcomm_jax.schemes.machinery.own_view import Scaling, scalings
from taskcomm_jax.schemes.machinery.training import Trainee, train_through_link
from taskcomm_jax.schemes.machinery.trial import Conditions, TrainingLink
from taskcomm_jax.schemes.trained import TrainedScheme
from taskcomm_jax.system.link import Link
from taskcomm_jax.system.stats import Stats

_STEPS_AN_EPOCH, _DRAWS_AN_EPOCH, _CHECKED_DRAWS = 250, 1024, 256
_BATCH_SIZE = 1024
# The default range, as the energy that reaches the server for one sample, over the noise.
_ENERGIES_DB = (3, 33)
# Gains lie at low powers, so a power's place in the range is a uniform number to this exponent.
_SKEW = 2.0
_BLENDED = 0.3

Ends = tuple[float | None, float | None]


class NeuralConfig(NamedTuple):
    """The arguments of `train_scheme` that say how to train. It has their meanings."""

    power_dbm: Ends = (None, None)
    steps: int = 2000
    learning_rate: float = 0.01
    jitter: float = 0.2
    validation: float = 0.1
    seed: int = 0

    def schedule(self) -> Schedule:
        """Each epoch has fresh channels, and ends in a validation."""
        epochs = math.ceil(self.steps / _STEPS_AN_EPOCH)
        return Schedule(
            epochs=epochs,
            steps=math.ceil(self.steps / epochs),
            batch_size=_BATCH_SIZE,
            learning_rate=self.learning_rate,
            gradient_limit=1.0,
        )


class Trained(NamedTuple):
    """Networks after their training, with the range of powers that it covered."""

    networks: Networks
    scalings: list[Scaling]
    power_dbm: tuple[float, float]
    history: History

    def scheme(self, settings: dict[str, Any]) -> TrainedScheme:
        """What a sweep takes."""
        # The user gets copies, so that a change to those cannot reach the scheme.
        copy = nnx.clone(self.networks)
        copy.set_mode()
        return TrainedScheme(
            *trained_steps(self.scalings, self.networks),
            tuning="trained for {:g} to {:g} dBm".format(*self.power_dbm),
            transmitters=tuple(copy.transmitters),
            receiver=copy.receiver,
            power_dbm=self.power_dbm,
            history=self.history,
            settings=settings,
        )

    def example_outputs(self, link: Link, classes: int) -> np.ndarray:
        """A fingerprint of what the networks compute."""
        # In float64, as the features' units may need it. A TPU has none, nor do its features.
        with jax.enable_x64(jax.default_backend() != "tpu"):
            steps = trained_steps(self.scalings, self.networks)
            run = full_precision(lambda: example_outputs(steps, self.scalings, link, classes))
            return np.asarray(jax.jit(run)())


def identity(networks: Networks, data: Features, link: Link) -> str:
    """A digest of the first weights, and of what the networks compute in both modes."""
    standard, (graph, state) = scalings(data.train_features, data.dims), nnx.split(networks)

    def both_modes(state: nnx.State, key: Array) -> list[Array]:
        copy = nnx.merge(graph, state, copy=True)
        modes = trained_steps(standard, networks), training_steps(standard, copy, key)
        return [example_outputs(steps, standard, link, data.classes) for steps in modes]

    trace = Trace(both_modes, state, jax.random.key(0))
    return digest([trace_identity(trace), jax.tree.leaves(state)])


def power_range(link: TrainingLink, asked: Ends) -> tuple[float, float]:
    """The range, with the default for an end that is None. The link's own power is 0 dBm."""
    low, high = asked
    if low is not None and high is not None:
        if low > high:
            raise InputError(
                f"The range of powers must rise, not run from {low:g} to {high:g} dBm."
            )
        return low, high
    radios, drawn = link.link, link.channels(0, _CHECKED_DRAWS).for_design
    # In float64, since channels in physical units are tiny.
    budgets = np.repeat(np.asarray(radios.budgets, float), radios.tx)
    by_slot = (squared(np.asarray(drawn, complex)) @ budgets).sum(-1).reshape(len(drawn), -1)  # type: ignore[arg-type]
    energy = radios.slots * float(np.median(by_slot.mean(1))) / float(radios.noise)
    if not energy > 0:
        raise InputError("Most of these channels are 0, so they give no range of powers to serve.")
    first, last = (float(round(level - 10 * math.log10(energy))) for level in _ENERGIES_DB)
    # An end that was given holds, even if it lies beyond the other's default.
    if low is not None:
        return low, max(low, last)
    return (first, last) if high is None else (min(first, high), high)


def _stay_in_phase(link: Link) -> bool:
    """Whether devices keep half of their coherence. If not, aiming at one place only crowds it."""
    variance = np.radians(link.phase_offset_deg) ** 2 + np.radians(link.phase_noise_deg) ** 2
    return bool(np.exp(-variance) >= 0.5)


def train_networks(
    networks: Networks,
    data: Features,
    stats: Stats,
    link: TrainingLink,
    config: NeuralConfig,
    *,
    is_ours: bool,
    resume_folder: Path | None = None,
    title: str | None = None,
) -> Trained:
    """Train in place. The link's strongest device has 0 dBm, and gains stand for other powers."""
    trial.check_classes(data)
    networks.aligned = _stay_in_phase(link.link)
    kept, held = held_out_rows(data, config.validation, config.seed)
    low, high = power_range(link, config.power_dbm)
    standard = scalings(data.train_features, data.dims)
    perturbation = Perturbation.of(data, jitter=config.jitter, blended=_BLENDED)
    conditions = Conditions(stats, link.link, link.faults(data.dims), perturbation)

    def drawn(first: int, count: int) -> Channels:
        shares = ((np.arange(count) + 0.5) / count) ** _SKEW
        return link.channels(first, count, 10 ** ((low + shares * (high - low)) / 20))

    checked = drawn(0, _CHECKED_DRAWS)
    samples = trial.dealt_samples(data, held if len(held) else kept, _CHECKED_DRAWS)
    as_they_are = conditions._replace(perturbation=Perturbation.of(data, jitter=0, blended=0))
    score = trial.accuracies_and_losses if is_ours else trial.scoring_program()

    def validate(model: Any) -> dict[str, float]:
        arguments = trained_steps(standard, model), samples, as_they_are, checked
        return {SCORE: float(np.mean(score(jax.random.key(config.seed), *arguments)[0]))}

    history = train_through_link(
        Trainee(networks, Partial(training_steps, standard), is_ours), data, kept, conditions,
        lambda epoch: drawn((1 + epoch) * _DRAWS_AN_EPOCH, _DRAWS_AN_EPOCH), config.schedule(),
        seed=config.seed, validate=validate, resume_folder=resume_folder, title=title,
    )  # fmt: skip
    return Trained(networks, standard, (low, high), history)
