"""`jscc`: deep joint source-channel coding, with a network on each device and one at the server.

Its networks are written as a user's would be for `train_scheme`, and are trained the same way.
So they send on beams that arrive in phase, or on each device's eigenmodes under large phase errors.
Checkpoints hold their weights, so what they compute must not change.
"""

from collections.abc import Sequence
from numbers import Real
from typing import Any

import jax.numpy as jnp
import numpy as np
from flax import nnx
from jaxtyping import Array, Float, Inexact, PRNGKeyArray

from taskcomm_jax.data.features import Features
from taskcomm_jax.errors import InputError
from taskcomm_jax.learning.backbones.layers import initialised
from taskcomm_jax.learning.perceptron import Perceptron
from taskcomm_jax.numerics.linalg import inverse_and_logdet, lifted, squared
from taskcomm_jax.runtime.declarations import declare
from taskcomm_jax.schemes.machinery import beams
from taskcomm_jax.schemes.machinery.neural import Networks, check_streams, checked_networks, widths
from taskcomm_jax.schemes.machinery.neural_training import NeuralConfig, train_networks
from taskcomm_jax.schemes.machinery.trial import TrainingLink, seed_of
from taskcomm_jax.schemes.scheme import Scheme
from taskcomm_jax.system.link import Link
from taskcomm_jax.system.realform import AUTO
from taskcomm_jax.system.stats import Stats

STREAMS = 3
_TRANSMITTER_WIDTH, _RECEIVER_WIDTH = 64, 128
# The equaliser counts on no higher SNR at an antenna than this, which also allows for distortion.
_MOST_SNR = 100
_MOST_STEPS = 10**6


class Transmitter(nnx.Module):
    """From a device's features, and the SNRs of its beams, to the symbols on those."""

    def __init__(self, dim: int, symbols: int, parts: int, rngs: nnx.Rngs) -> None:
        self.network = Perceptron(dim + symbols, _TRANSMITTER_WIDTH, parts * symbols, rngs)

    def __call__(
        self, features: Float[Array, "samples dim"], channel: Inexact[Array, "slots rx streams"]
    ) -> Float[Array, "samples parts*slots*streams"]:
        snrs = squared(channel).sum(1).reshape(1, -1) * len(channel)
        # These levels saturate at ±2, so that a power above those of training changes nothing.
        levels = (4 * snrs / (snrs + 4) - 2) / len(channel) ** 0.5
        return self.network(jnp.concatenate([features, levels.repeat(len(features), 0)], axis=1))


class Receiver(nnx.Module):
    """From the LMMSE estimates of all the symbols, and their error variances, to logits."""

    def __init__(self, symbols: int, parts: int, classes: int, rngs: nnx.Rngs) -> None:
        self.network = Perceptron(2 * parts * symbols, _RECEIVER_WIDTH, classes, rngs)
        self.words = nnx.Linear(parts * symbols, classes, use_bias=False, rngs=rngs)

    def __call__(
        self, received: Inexact[Array, "samples slots rx"], channel: Inexact[Array, "slots rx n"]
    ) -> Float[Array, "samples classes"]:
        gains, signals = beams.real_matrices(channel), beams.real_rows(received.transpose(1, 2, 0))
        noise = 1 + squared(channel).sum(2).mean() / _MOST_SNR
        gram = gains.mT @ gains / noise
        errors = inverse_and_logdet(lifted(gram), plus_identity=True)[0]
        estimates = (errors @ gains.mT / noise @ signals).reshape(-1, len(received)).T
        variances = jnp.diagonal(errors, axis1=1, axis2=2).reshape(1, -1).repeat(len(received), 0)
        logits = self.network(jnp.concatenate([2 * estimates, 2 * variances - 1], axis=1))
        # The perceptron does not see the crosstalk. This Gaussian log-likelihood of a learned word
        # for each class does, and so it knows how the devices add up in this draw.
        words = self.words.kernel[...]
        heard = (errors @ gram @ words.reshape(len(gram), -1, words.shape[1])).reshape(words.shape)
        return logits + 4 * (estimates @ words - (words * heard).sum(0)[None] / 2)


def given_or_default_networks(
    transmitters: Any,
    receiver: Any,
    streams: int | None,
    dims: Sequence[int],
    classes: int,
    link: Link,
    seed: int,
) -> Networks:
    """A copy of a user's networks or, if there are none, untrained ones of `jscc`."""
    check_streams(streams)
    if transmitters is not None or receiver is not None:
        return checked_networks(transmitters, receiver, streams, len(dims))
    symbols, parts = [link.slots * width for width in widths(link, streams)], beams.parts(link)

    def make(rngs: nnx.Rngs) -> Networks:
        each = [Transmitter(*sizes, parts, rngs) for sizes in zip(dims, symbols, strict=True)]
        return Networks(each, Receiver(sum(symbols), parts, classes, rngs), streams)

    return initialised(make, seed)


@declare(revision=1, meets_faults=True, any_power=True)
def fit_jscc(
    key: PRNGKeyArray,
    data: Features,
    stats: Stats,
    link: Link,
    training_link: TrainingLink,
    *,
    min_power_dbm: float | str = AUTO,
    max_power_dbm: float | str = AUTO,
    training_steps: int = NeuralConfig().steps,
) -> Scheme:
    """One training, which serves every power of a sweep.

    Args:
        min_power_dbm, max_power_dbm: the range that it is trained for. "auto" follows from the
            channels' gain and the noise, and never from the powers that are swept.
        training_steps: those of AdamW.
    """
    if not isinstance(training_steps, Real) or training_steps not in range(1, _MOST_STEPS + 1):
        raise InputError(
            f"`training_steps` must be a whole number from 1 to {_MOST_STEPS:,}, not "
            f"{training_steps!r}."
        )
    ends = _end("min_power_dbm", min_power_dbm), _end("max_power_dbm", max_power_dbm)
    config = NeuralConfig(ends, int(training_steps), seed=seed_of(key))
    sizes = data.dims, data.classes, link
    networks = given_or_default_networks(None, None, STREAMS, *sizes, config.seed)
    return train_networks(networks, data, stats, training_link, config, is_ours=True).scheme({})


def _end(name: str, value: float | str) -> float | None:
    if value != AUTO and (isinstance(value, str) or not np.isfinite(value)):
        raise InputError(f"`{name}` must be a number of dBm or {AUTO!r}, not {value!r}.")
    return None if value == AUTO else float(value)
