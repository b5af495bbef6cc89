"""The digital link: messages as QAM codewords on beams, and their soft decoding.

A device turns its features into one of a few messages. The server never decides on a message. It
weighs each by its likelihood, and by how often the device sent it for each class in training.

Layout: in the decoder, samples lie last. The real coordinates of a slot are by device, then part,
then stream, and are scaled to unit variance.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.tree_util import Partial
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray

from taskcomm_jax.numerics.compile import pure
from taskcomm_jax.numerics.linalg import inverse_and_logdet, lifted, safe_rsqrt
from taskcomm_jax.schemes.machinery import beams
from taskcomm_jax.schemes.machinery.codes import Words
from taskcomm_jax.schemes.machinery.trial import Steps
from taskcomm_jax.system.link import Link
from taskcomm_jax.system.stats import Stats
from taskcomm_jax.system.transmission import Channel, Received, Signals

# A fourth eigenmode is too weak to help a message of a few bits.
MOST_STREAMS = 3
# The least share of a coordinate's variance that lies within the classes.
_LEAST_SPREAD = 0.01


class Decoder(NamedTuple):
    """What the server learns in training.

    Attributes:
        tables: log P(message | class), up to a constant for each device and class.
        noise_factor, distortion: the logarithms of the factor on the noise that it assumes, and of
            the share of the received power that it adds. They stand for the impairments.
        weights: those of the two likelihoods that the scores add up: `_by_device` and `_jointly`.
    """

    tables: Float[Array, "devices messages classes"]
    noise_factor: Float[Array, ""]
    distortion: Float[Array, ""]
    weights: Float[Array, " 2"]


class Code(NamedTuple):
    """Each message's word, for a block that is repeated to fill the slots, and its frequency.

    Attributes:
        aligned: whether it is sent on `aligned_beams`, and not on each device's `eigenbeams`.
    """

    words: Words
    frequencies: Float[Array, "devices messages"]
    aligned: Bool[ArrayLike, ""]


class Plan(NamedTuple):
    """What the server settles for one draw."""

    beams: beams.Beams
    priors: Float[Array, " classes"]
    link: Link


def digital_link(quantisers: Sequence[Partial], code: Code, decoder: Decoder) -> Steps:
    """`quantisers[k](features)` gives device k's message for each sample."""
    return Steps(
        Partial(_design, code),
        Partial(_encode, quantisers, code.words),
        Partial(_decode, code, decoder),
    )


@pure
def _design(code: Code, key: PRNGKeyArray, stats: Stats, link: Link, channel: Channel) -> Plan:
    blocks = beams.device_blocks(channel, link)
    # Both kinds are found, so that every candidate of a trial runs in the same program.
    aligned = beams.aligned_beams(blocks, link, MOST_STREAMS)
    exact = jnp.where(code.aligned, aligned, beams.eigenbeams(blocks, link, MOST_STREAMS))
    symbols = beams.as_symbols(_repeated(code.words, link), link)
    spreads = jnp.einsum("km,kmta,kmtb->tkab", code.frequencies, symbols, symbols.conj())
    return Plan(beams.at_powers(beams.fed_back(exact, link), spreads, 1.0), stats.priors, link)


def _encode(
    quantisers: Sequence[Partial],
    words: Words,
    key: PRNGKeyArray,
    plan: Plan,
    device: int,
    features: Float[Array, "samples dim"],
) -> Signals:
    own = _repeated(jnp.asarray(words), plan.link)[device]
    symbols = beams.as_symbols(own, plan.link)
    messages: Int[Array, " samples"] = quantisers[device](features)
    return beams.on_antennas(symbols[messages], plan.beams, plan.link, device)


def _repeated(words: Words, link: Link) -> Float[Array, "devices messages slots parts*streams"]:
    every = words[:, :, jnp.arange(link.slots) % words.shape[2]]
    return every.reshape(*every.shape[:3], -1)


@pure
def _decode(
    code: Code, decoder: Decoder, plan: Plan, received: Received, channel: Channel
) -> Float[Array, "samples classes"]:
    """It brings words and noise to unit variance, and then adds up the two likelihoods."""
    link, frequencies = plan.link, code.frequencies
    words = _repeated(code.words, link)
    gains = beams.real_matrices(beams.device_blocks(channel, link) @ plan.beams).swapaxes(1, 2)
    gains = jnp.broadcast_to(gains, (link.slots, *gains.shape[1:]))
    means = jnp.einsum("km,kmtp->ktp", frequencies, words)
    offset = jnp.einsum("trkp,ktp->tr", gains, means)
    signals = beams.real_received(received, link) - offset[..., None]

    words -= means[:, None]
    variances = jnp.einsum("km,kmtp->tkp", frequencies, words**2)
    words *= safe_rsqrt(variances).swapaxes(0, 1)[:, None]
    gains = (gains * jnp.sqrt(variances)[:, None]).reshape(*gains.shape[:2], -1)
    noise = jnp.exp(decoder.noise_factor) / beams.parts(link)
    noise += jnp.exp(decoder.distortion) * (gains**2).sum(2).mean()
    gains *= jax.lax.rsqrt(noise)
    gram, matched = gains.mT @ gains, gains.mT @ signals * jax.lax.rsqrt(noise)

    tables = jax.nn.softmax(decoder.tables, axis=1)
    by_device = _by_device(gram, matched, words, tables, frequencies, plan.priors)
    jointly = _jointly(gram, matched, words, tables, plan.priors)
    scores = decoder.weights[0] * by_device + decoder.weights[1] * jointly
    return (scores + jnp.log(plan.priors)[:, None]).T


def _by_device(
    gram: Array, matched: Array, words: Array, tables: Array, frequencies: Array, priors: Array
) -> Float[Array, "classes samples"]:
    """The classes' log-likelihoods, from each device's messages.

    An LMMSE equaliser separates the streams. A second pass takes off what is left of the other
    streams, as far as the first has made them known.
    """
    devices, _, slots, size = words.shape
    inverse = inverse_and_logdet(lifted(gram), plus_identity=True)[0]
    # The equaliser gives `estimates` = `response`·symbols + noise of the variances `left`.
    estimates, response = inverse @ matched, inverse @ gram
    left = (response * inverse).sum(2)[..., None]
    own = jnp.diagonal(response, axis1=1, axis2=2)[..., None]
    crosstalk = response - own * jnp.eye(devices * size, dtype=own.dtype)[None]
    moments = jnp.stack([words, words**2], axis=2).reshape(devices, -1, 2 * slots * size)

    def likelihoods(cleaned: Array, disturbance: Array) -> Float[Array, "devices messages samples"]:
        weights = own * safe_rsqrt(disturbance) ** 2
        terms = jnp.stack(jnp.broadcast_arrays(weights * cleaned, -weights * own / 2))
        terms = terms.reshape(2 * slots, devices, size, -1).swapaxes(0, 1)
        logs = moments @ terms.reshape(devices, 2 * slots * size, -1)
        logs = jnp.where((frequencies > 0)[..., None], logs, -jnp.inf)
        return jnp.exp(logs - jax.lax.stop_gradient(logs.max(1, keepdims=True)))

    first = likelihoods(estimates, left + (crosstalk**2).sum(2, keepdims=True))
    evidence = tables.mT @ first
    classes = jax.nn.softmax(jnp.log(priors)[:, None] + jnp.log(evidence).sum(0), axis=0)
    posteriors = first * (tables @ (classes[None] / evidence))
    soft = (moments.mT @ posteriors).reshape(devices, 2 * slots, size, -1).swapaxes(0, 1)
    mean, square = soft.reshape(2, slots, devices * size, -1)
    unknown = crosstalk**2 @ jnp.maximum(square - mean**2, 0)
    return jnp.log(tables.mT @ likelihoods(estimates - crosstalk @ mean, left + unknown)).sum(0)


def _jointly(
    gram: Array, matched: Array, words: Array, tables: Array, priors: Array
) -> Float[Array, "classes samples"]:
    """The same from all devices at once, with each class's words as one Gaussian.

    That is crude where messages can be told apart. But it is right about devices that add up
    coherently, which counts where noise hides the messages anyway.
    """
    means = jnp.einsum("kmj,kmtp->tkpj", tables, words).reshape(*gram.shape[:2], -1)
    spreads = jnp.sqrt(jnp.maximum(1 - means**2 @ priors, _LEAST_SPREAD))[..., None]
    scaled, means = gram * spreads * spreads.mT, means / spreads
    weights = inverse_and_logdet(lifted(scaled), plus_identity=True)[0] @ means
    energies = (weights * (scaled @ means)).sum((0, 1))
    return jnp.einsum("taj,tan->jn", weights * spreads, matched) - energies[:, None] / 2
