"""One draw, from the features to the decisions, and the program that runs a block of draws.

Every experiment has five steps: design, encode, the medium, decode and measure. A `Scheme` takes
them one by one (`_general_chain`). A `Method` arrives with its precoder designed, and fuses
encoding with the medium into one matrix product, unless an impairment needs the antennas' signals
(`_linear_chain`). From there on they share `_one_draw`, which also measures the extra metrics.
`BoundMethod._block` works out the standard ones from its `Outcome`.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from taskcomm_jax.channels.shared import Channels, owners
from taskcomm_jax.impairments.linear_model import FrontEnd, front_end
from taskcomm_jax.impairments.medium import Medium
from taskcomm_jax.impairments.waveform import waveform
from taskcomm_jax.numerics.compile import Choice
from taskcomm_jax.precoders.machinery.checked import FIRST_FAILURE, NOT_FINITE
from taskcomm_jax.receivers import lmmse_detector
from taskcomm_jax.receivers.machinery.decisions import best_class
from taskcomm_jax.runtime.hardware import sharded
from taskcomm_jax.runtime.mapping import largest_array, over_draws
from taskcomm_jax.simulation.blocks import draws_at_once
from taskcomm_jax.simulation.common_shape import Basis, with_projected_noise
from taskcomm_jax.simulation.keys import Stream, System
from taskcomm_jax.simulation.prepared_features import TestSet
from taskcomm_jax.system.transmission import (
    Precoder,
    Received,
    Signals,
    amplified,
    antenna_signals,
    as_received,
    centred_features,
    ideal_transmit,
    noise_rise_db,
    propagate,
    radiated_power,
    real_gain,
    scales_to_budget,
    signal_power,
    transmit_power,
)

# Raise it whenever a seed would give other noise, other estimates of the channel, or other faults
# or remedies for them. Folders then set their old draws aside. A seed's channels must never change.
NOISE_REVISION = 1


class Scoring(NamedTuple):
    """What all the draws of a point share.

    Attributes:
        functions: by role: a "receiver", or else "design", "encode" and "decode".
        faults: by role, the functions of a user's impairment.
        whitens: whether a `Method`'s receiver comes after the robust `front_end`.
        metrics: the functions of the extra metrics, listed under what they read.
        csi_aware: whether the server counts the error of its estimate as noise.
        turns_down, turns_up: whether a device that radiates more than its budget on the test set is
            scaled to it, and whether one that radiates less is. No `Scheme` is turned up.
        antennas: the server's. The system's link may be in the shape of `common_shape.py`.
        stop: draws from this index on only fill up the block, and their results may be anything.
    """

    system: System
    test: TestSet
    functions: dict[str, Partial]
    faults: dict[str, Partial]
    whitens: Choice
    metrics: dict[str, list[Partial]]
    csi_aware: Any
    turns_down: Any
    turns_up: Any
    antennas: Any
    stop: Any


class Draw(NamedTuple):
    """What differs from draw to draw. A `Scheme` has no precoder, and no solver's status.

    Attributes:
        basis: that of the channels, if they are in the common shape.
    """

    number: Array
    channels: Channels
    precoder: Precoder | None = None
    status: Array | None = None
    basis: Basis | None = None


class Outcome(NamedTuple):
    """What a draw came to. In one that failed, nothing was sent, and the server guessed.

    Attributes:
        decisions: a label for each sample. The number of classes stands for one out of range.
        shares: the power that each device radiated, over its budget.
        scales: the factor that was put on each device's amplitude.
        squared_error: the LMMSE detector's, over the test set. NaN for a `Scheme`.
        metrics: a value for each of `Scoring.metrics`.
        probabilities: whether a metric read scores that look like probabilities, not logarithms.
    """

    decisions: Int[Array, " samples"]
    status: Int[Array, ""]
    shares: Float[Array, " devices"]
    scales: Float[Array, " devices"]
    squared_error: Float[Array, ""]
    metrics: dict[str, list[Array]]
    probabilities: Bool[Array, ""]


class _Chain(NamedTuple):
    """Steps 1 to 4 of one draw, ready for the pieces of the test set.

    Attributes:
        send: from a key and a piece's number to the signal at the server's antennas.
        decode: from the received signal to labels or scores.
        recover: from the received signal to the features, if the scheme is linear.
        signals: gives the antennas' signals before any impairment of theirs. A `Method` may
            form them only if this is called.
    """

    powers: Float[Array, " devices"]
    scales: Float[Array, " devices"]
    finite: Bool[Array, ""]
    send: Callable[[PRNGKeyArray, Array], Received]
    decode: Callable[[Received], Array]
    recover: Callable[[Received], Array] | None
    signals: Callable[[], Signals]


@sharded
def score(point: Scoring, block: Draw) -> Outcome:
    """Send the test set once through each of a block's draws."""
    _, stats, link = point.system
    one_draw, held = functools.partial(_one_draw, point), 0
    if point.metrics or point.faults or link.impairments or block.precoder is None:
        # These hold arrays for a whole test set, such as a network's hidden layers.
        held = largest_array(one_draw, jax.tree.map(lambda array: array[0], block))
    most = draws_at_once(stats, link, point.test.piece_size, held)
    return over_draws(one_draw, (block,), most, wanted=block.number < point.stop)


def _one_draw(point: Scoring, draw: Draw) -> Outcome:
    test, classes = point.test, len(point.system.stats.priors)
    fault_key = point.system.key(Stream.IMPAIRMENT, draw.number)
    noise_key = point.system.key(Stream.NOISE, draw.number)
    medium = Medium(fault_key, point.system.link, point.faults, draw.channels.interferer)
    chain = (_general_chain if draw.precoder is None else _linear_chain)(point, draw, medium)
    pieces, sampled = jnp.arange(len(test.features)), None

    def send(piece: Array) -> Received:
        return chain.send(jax.random.fold_in(noise_key, piece), piece)

    if medium.changes_received:  # An ADC's gain control must have seen the whole draw.
        sampled = test.split(medium.sampled(test.joined(jax.lax.map(send, pieces))))

    def run_piece(piece: Array) -> tuple[Array, Array | None, Array]:
        received = send(piece) if sampled is None else sampled[piece]
        decisions, scores = _decide(chain.decode(received), classes)
        squared_error = jnp.asarray(jnp.nan, test.features.dtype)
        if chain.recover:
            errors = chain.recover(received).T - test.features[piece]
            squared_error = jnp.where(test.is_sample(piece)[None], errors**2, 0).sum()
        return decisions, scores if "scores" in point.metrics else None, squared_error

    decisions, scores, squared_errors = jax.lax.map(run_piece, pieces)
    decisions, scores = jax.tree.map(test.joined, (decisions, scores))

    finite = chain.finite & (decisions >= 0).all() & jnp.isfinite(chain.powers).all()
    for channel in (draw.channels.true, draw.channels.estimate):
        finite &= jnp.isfinite(channel).all()
    status = jnp.zeros((), jnp.int32) if draw.status is None else draw.status
    status = jnp.where(finite | (status >= FIRST_FAILURE), status, NOT_FINITE)
    failed = status >= FIRST_FAILURE
    priors = point.system.stats.priors
    decisions = jnp.where(failed, priors.argmax().astype(decisions.dtype), decisions)

    def read(what: str) -> Array | None:
        if what == "decisions":
            return decisions[:, None] == jnp.arange(classes, dtype=decisions.dtype)[None]
        if what == "signals":
            return jnp.where(failed, 0, waveform(chain.signals(), point.system.link))
        if scores is None:
            return None
        return jax.nn.log_softmax(jnp.where(failed, jnp.log(priors)[None], scores), axis=1)

    metrics = {
        what: _measure(each, read(what), test.labels) for what, each in point.metrics.items()
    }
    shares = jnp.where(failed, 0, chain.powers / point.system.link.budgets)
    # The narrowest integers that hold a label, since a block brings many of them to the host.
    decisions = decisions.astype(np.min_scalar_type(classes))
    probabilities = jnp.asarray(False)
    if scores is not None:
        probabilities = (scores >= 0).all() & (jnp.abs(scores.sum(1) - 1) < 1e-3).all()
    squared_error = squared_errors.sum()
    return Outcome(decisions, status, shares, chain.scales, squared_error, metrics, probabilities)


def _linear_chain(point: Scoring, draw: Draw, medium: Medium) -> _Chain:
    """The signal passes through the true channel, while the receiver sees the estimate."""
    (_, stats, link), test, channels = point.system, point.test, draw.channels
    assert draw.precoder is not None
    pieces, second_moment = test.features.mT, test.second_moment
    if medium.changes_features:
        sensed = medium.sensed(test.joined(pieces), stats)
        centred = centred_features(sensed, stats)
        pieces, second_moment = test.split(sensed), centred.T @ centred / len(centred)
    powers = radiated_power(draw.precoder, stats, link, second_moment)
    scales = scales_to_budget(powers, link)
    scales = jnp.where(jnp.where(scales > 1, point.turns_up, point.turns_down), scales, 1)
    precoder = amplified(draw.precoder, scales, link)
    rise_db = _rise_db(point, channels, transmit_power(precoder, stats, link))
    front = FrontEnd(link.replace(noise_dbm=link.noise_dbm + rise_db), channels.estimate)
    if point.whitens.value:
        front = front_end(precoder, stats, front.link, front.channel, channels.known_interferer)
    known = precoder, stats, front.link, front.channel

    def signals() -> Signals:
        return antenna_signals(test.joined(pieces), precoder, stats, link)

    radiated = test.split(medium.radiated(signals())) if medium.changes_signals else None

    def send(key: PRNGKeyArray, piece: Array) -> Received:
        if radiated is not None:
            return propagate(key, radiated[piece], link, channels.true)
        features = pieces[piece] if medium.changes_features else test.features[piece].T
        if draw.basis is None:
            return ideal_transmit(key, features, precoder, stats, link, channels.true)
        gain = real_gain(precoder, stats, link, channels.true)
        signal = gain @ centred_features(features, stats).T
        noisy = with_projected_noise(key, signal, draw.basis, point.antennas, link)
        return as_received(noisy, link)

    return _Chain(
        powers=powers * scales**2,
        scales=scales,
        finite=jnp.asarray(True),  # The precoder was checked when it was designed.
        send=send,
        decode=lambda received: point.functions["receiver"](front(received), *known),
        recover=lambda received: lmmse_detector(front(received), *known),
        signals=signals,
    )


def _general_chain(point: Scoring, draw: Draw, medium: Medium) -> _Chain:
    """The whole test set is encoded at once, since its power must be known before it is sent."""
    system, test, channels, functions = point.system, point.test, draw.channels, point.functions
    _, stats, link = system
    design_key, encode_key = (system.key(s, draw.number) for s in (Stream.DESIGN, Stream.ENCODE))
    # These are the user's functions as `tracing.py` wraps them: "encode" runs every device, and
    # "decode" first raises the noise of the links in the plan.
    plan = functions["design"](design_key, stats, link, channels.for_design)
    sensed = medium.sensed(test.joined(test.features.mT), stats)
    signals = functions["encode"](encode_key, plan, sensed)

    powers = signal_power(signals, link)
    scales = jnp.where(point.turns_down, jnp.minimum(scales_to_budget(powers, link), 1), 1)
    powers, by_antenna = powers * scales**2, scales[owners(link.tx)].astype(signals.dtype)
    signals *= by_antenna[None, None]
    estimate = channels.estimate * jnp.broadcast_to(by_antenna, channels.estimate.shape)
    rise_db, pieces = _rise_db(point, channels, powers), test.split(medium.radiated(signals))

    return _Chain(
        powers=powers,
        scales=scales,
        finite=jnp.array([*map(_is_usable, jax.tree.leaves(plan))], bool).all(),
        send=lambda key, piece: propagate(key, pieces[piece], link, channels.true),
        decode=lambda received: functions["decode"](plan, rise_db, received, estimate),
        recover=None,
        signals=lambda: signals,
    )


def _rise_db(point: Scoring, channels: Channels, powers: Array) -> Float[Array, ""]:
    rise_db = noise_rise_db(channels.error_variance, powers, point.system.link)
    return jnp.where(point.csi_aware, rise_db, 0)


def _is_usable(leaf: Array) -> Any:
    """Whether an array of a plan is finite, but for −∞, which is the logarithm of 0."""
    if not jnp.issubdtype(leaf.dtype, jnp.inexact):
        return True
    return (jnp.isfinite(leaf) | (leaf == -jnp.inf)).all()


def _decide(decoded: Array, classes: int) -> tuple[Int[Array, " samples"], Array | None]:
    """The decisions, and the scores if there are any. A negative decision fails the draw."""
    if decoded.ndim == 1:
        return jnp.clip(decoded.astype(int), -1, classes), None
    scores = decoded.astype(float)
    return jnp.where(jnp.isfinite(scores.max(1)), best_class(scores.T), -1), scores


def _measure(functions: list[Partial], values: Array | None, labels: Array) -> list[Array]:
    """Each metric's mean over the samples. Without what it reads, it is NaN."""
    if values is None:
        return [jnp.asarray(jnp.nan)] * len(functions)
    return [function(values, labels).astype(float).mean() for function in functions]
