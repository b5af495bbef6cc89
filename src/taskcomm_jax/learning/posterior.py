"""The loss of the whole link: precoder, channel, noise and MAP receiver."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.tree_util import Partial
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from taskcomm_jax.impairments import quantised_feedback
from taskcomm_jax.impairments.interference import Interferer
from taskcomm_jax.impairments.linear_model import FrontEnd, front_end
from taskcomm_jax.impairments.medium import Medium, faults_key, met_channel
from taskcomm_jax.impairments.own import Impairment, OwnFaults, on_all_devices, own_functions
from taskcomm_jax.numerics.compile import Choice, pure
from taskcomm_jax.numerics.linalg import column_basis
from taskcomm_jax.numerics.shapes import check_key, checked
from taskcomm_jax.receivers.machinery.mixture import log_densities, received_mixture
from taskcomm_jax.receivers.machinery.observation import observe
from taskcomm_jax.receivers.robust import robust_log_likelihoods
from taskcomm_jax.system.link import Link, ideal
from taskcomm_jax.system.noise import white_noise
from taskcomm_jax.system.realform import DEFAULT_LOADING
from taskcomm_jax.system.stats import Stats
from taskcomm_jax.system.transmission import (
    Channel,
    Precoder,
    amplified,
    centred_features,
    check_precoder,
    noise_rise_db,
    radiated_power,
    real_gain,
    scales_to_budget,
    transmit_power,
)

# Under plain cross-entropy, outliers of the Gaussian model rule the gradient and cost accuracy. A
# large exponent gives up on hard samples, which a strong link could still save.
TRAINING_EXPONENT = 0.3


class Estimate(NamedTuple):
    """The server's estimate of a channel, and the variance of an entry of each device's error."""

    channel: Channel
    error_variance: Float[Array, " devices"]


class Faults(NamedTuple):
    """What a draw's impairments need besides the link and a key.

    Attributes:
        own: the functions of a user's impairment.
        robust: whether the receiver allows for the impairments.
        interferer, known_interferer: if the link has one: as it is, and as the server knows it.
    """

    own: OwnFaults
    robust: Choice
    interferer: Interferer | None = None
    known_interferer: Interferer | None = None


@functools.partial(pure, static_argnames="robust_receiver")
def link_loss(
    key: PRNGKeyArray,
    features: Float[ArrayLike, "samples dim"],
    labels: Int[ArrayLike, " samples"],
    precoder: Precoder,
    stats: Stats,
    link: Link,
    channel: Channel,
    *,
    loading: float = DEFAULT_LOADING,
    exponent: float = 0.0,
    impairment: Impairment | None = None,
    robust_receiver: bool = False,
) -> Float[Array, ""]:
    """The mean of −log p(label | y) in nats, under the MAP classifier, after one transmission.

    Each device is first scaled to radiate just its budget on these `features`, so louder features
    gain nothing. The loss is differentiable in the features, the precoder, the statistics, the
    powers and the channel. A sample whose class has no prior is left out, as when a batch that
    gave the statistics lacked it. A label or an exponent out of range gives NaN.

    All the link's impairments act, as in one draw of a sweep. The two quantisers pass their
    straight-through gradients, so with those the gradient is a surrogate.

    Args:
        key: draws the noise and the impairments.
        features: z, (samples, D), real, with the devices side by side.
        labels: their classes, (samples,), from 0.
        precoder: V, (T·Σtx, D/2), or [V, V_conj], (T·Σtx, D). Each device's scale is ignored.
        stats: what the receiver believes, such as `fit_stats` of the same features.
        link: the antennas, the slots T, the budgets, the noise and any impairments.
        channel: one H, (rx, Σtx) or (T, rx, Σtx). Use `jax.vmap` for several.
        loading: as in `receivers.map_classifier`.
        exponent: q, from 0 to 1. Above 0, (1 − p^q)/q takes the place of −log p (Zhang and
            Sabuncu, 2018), so that samples which no link could save count for less.
        impairment: a fault of your own.
        robust_receiver: whether the classifier allows for the link's impairments.

    Returns:
        The mean loss over the samples, a scalar.
    """
    check_key(key)
    check_precoder(precoder, stats, link)
    own = {
        role: Partial(on_all_devices(role, function, stats.dims))
        for role, function in own_functions(impairment).items()
    }
    interferer = None
    if link.impairments:
        precoder = quantised_feedback(precoder, stats, link)
        channel = met_channel(faults_key(key), link, channel)
        interferer = Medium.drawn(faults_key(key), link, own).interferer
    faults = Faults(own, Choice(bool(robust_receiver)), interferer, interferer)
    scores = log_posteriors(key, features, precoder, stats, link, channel, loading, None, faults)
    return posterior_loss(scores, labels, stats, exponent)


def posterior_loss(
    scores: Float[Array, "classes samples"], labels: ArrayLike, stats: Stats, exponent: float
) -> Float[Array, ""]:
    """`link_loss`, from the samples' `log_posteriors`."""
    labels = checked("labels", labels, {"samples": scores.shape[1]}, real=True)
    true = labels[None] == jnp.arange(len(scores), dtype=labels.dtype)[:, None]
    counted = true & (stats.priors > 0)[:, None]
    logs, q = jnp.where(counted, scores, 0).sum(0), checked("exponent", exponent, {}, real=True)
    losses = -jnp.where(q > 0, jnp.expm1(q * logs) / jnp.where(q > 0, q, 1), logs)
    sound = true.any(0).all() & (q >= 0) & (q <= 1)
    return losses.sum() / counted.sum(dtype=scores.dtype) * jnp.where(sound, 1, jnp.nan)


def log_posteriors(
    key: PRNGKeyArray,
    features: ArrayLike,
    precoder: Precoder,
    stats: Stats,
    link: Link,
    channel: Channel,
    loading: float = DEFAULT_LOADING,
    estimate: Estimate | None = None,
    faults: Faults | None = None,
) -> Float[Array, "classes samples"]:
    """log p(j | y) for each sample, sent with every device at just its budget.

    With an `estimate`, the receiver works from that, and counts its error as noise. The precoder
    and the channel are those that the signal meets, after any impairments of theirs.
    """
    faults = faults or Faults({}, Choice(False))
    medium = Medium(faults_key(key), link, faults.own, faults.interferer)
    if medium.changes_features:
        features = medium.sensed(features, stats)
    centred = centred_features(features, stats)
    powers = radiated_power(precoder, stats, link, centred.T @ centred / len(centred))
    precoder = amplified(precoder, scales_to_budget(powers, link), link)
    rise_db = None
    if estimate is not None:
        powers = transmit_power(precoder, stats, link)
        rise_db = noise_rise_db(estimate.error_variance, powers, link)
    known = channel if estimate is None else estimate.channel
    if medium.changes_features or medium.changes_signals or medium.changes_received:
        received = medium.carry(key, features, precoder, stats, channel)
        link = link if rise_db is None else link.replace(noise_dbm=link.noise_dbm + rise_db)
        front = FrontEnd(ideal(link), known)
        if faults.robust.value:
            front = front_end(precoder, stats, link, known, faults.known_interferer)
        observed = observe(front(received), precoder, stats, front.link, front.channel)
        scores = robust_log_likelihoods(*observed, stats, front.link, loading)
    else:
        gain = real_gain(precoder, stats, link, channel)
        believed = gain if estimate is None else real_gain(precoder, stats, link, known)
        signals, believed = _on_ideal_radios(key, centred, gain, believed, rise_db)
        scores = log_densities(signals, received_mixture(believed, stats, loading))
    present = stats.priors > 0
    log_priors = jnp.where(present, jnp.log(jnp.where(present, stats.priors, 1)), -jnp.inf)
    return jax.nn.log_softmax(scores + log_priors[:, None], axis=0)


def _on_ideal_radios(
    key: PRNGKeyArray, centred: Array, gain: Array, believed: Array, rise_db: Array | None
) -> tuple[Array, Array]:
    """The signal and the gain as the receiver takes them. Only the noise that it reads is drawn."""
    if gain.shape[0] > gain.shape[1]:
        # The receiver takes the other directions for noise, and ignores them. Turning the basis
        # changes no expected value.
        basis = column_basis(jax.lax.stop_gradient(believed))
        gain, believed = basis @ gain, basis @ believed
    signals = gain @ centred.T
    signals += white_noise(key, signals.shape, signals.dtype)
    if rise_db is None:
        return signals, believed
    whitening = 10 ** (-rise_db / 20)
    return signals * whitening, believed * whitening
