"""Choosing a digital link's code for one point, and training its decoder through that link."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from jax.tree_util import Partial
from jaxtyping import Array, Float, PRNGKeyArray

from taskcomm_jax.data.features import Features, spans
from taskcomm_jax.data.text import count_of
from taskcomm_jax.errors import InputError
from taskcomm_jax.learning.loop import Schedule
from taskcomm_jax.learning.perturbation import Perturbation
from taskcomm_jax.numerics.compile import full_precision
from taskcomm_jax.runtime.programs import Program
from taskcomm_jax.schemes.machinery import beams
from taskcomm_jax.schemes.machinery.codes import CodeSpace, Words, class_words, on_grid
from taskcomm_jax.schemes.machinery.digital import MOST_STREAMS, Code, Decoder, digital_link
from taskcomm_jax.schemes.machinery.training import Trainee, train_through_link
from taskcomm_jax.schemes.machinery.trial import Steps, Trial, allowed
from taskcomm_jax.schemes.scheme import TunedScheme
from taskcomm_jax.system.link import Link

# quantisers(training rows, **options) -> (a quantiser for each device, the number of messages)
Quantisers = Callable[..., tuple[list[Partial], int]]

AT_ONCE, ALIGNED, IN_TURN = "at-once", "aligned", "in-turn"
# A block has whole rounds of turns, and at least this many slots if the link has them.
_FEWEST_BLOCK_SLOTS = 4
# From 256-QAM down to QPSK. The first is used only on request.
_BITS_A_PART = (4, 3, 2, 1)
_COUNTED_SAMPLES = 8192
# The least probability that a device's message has nothing to do with the class.
_LEAST_SMOOTHING = 0.02
_FIRST_DISTORTION = 0.01
_SCHEDULE = Schedule(epochs=1, steps=60, batch_size=1024, learning_rate=0.1, weight_decay=0)


def tuned_digital_link(
    key: PRNGKeyArray,
    data: Features,
    trial: Trial,
    quantisers: Quantisers,
    options: dict[str, Sequence[Any]],
    *,
    constellation: int | str,
    access: str,
    streams: int | str,
) -> TunedScheme:
    """The link with the best of these settings, and of the quantisers' own `options`."""
    link, priors = trial.conditions.link, trial.conditions.stats.priors
    parts, counts = beams.parts(link), range(1, beams.mode_counts(link, MOST_STREAMS).max() + 1)
    sizes = {2 ** (parts * bits): bits for bits in _BITS_A_PART}
    several = len(link.tx) > 1
    if access == IN_TURN and several and link.slots == 1:
        raise InputError(
            f"Sending in turn needs at least 2 slots, and {len(link.tx)} for each device to have "
            f"one of its own: raise `slots`, or choose another `access`."
        )
    tried = [AT_ONCE, ALIGNED] if several else [AT_ONCE]
    if several and link.slots > 1:
        tried.append(IN_TURN)
    accesses = allowed("access", access, tried, [AT_ONCE, ALIGNED, IN_TURN])
    choices: dict[str, Sequence[Any]] = {
        "streams": allowed("streams", streams, counts, counts),
        "constellation": allowed("constellation", constellation, [*sizes][1:], sorted(sizes)),
    }
    apart, together = beams.typical_snrs(trial.channels.for_design, link, MOST_STREAMS)
    rows = {False: trial.kept, True: np.arange(len(data.train_labels))}

    @functools.cache
    def messages(on_all: bool, **own: Any) -> tuple[list[Partial], np.ndarray]:
        made, count = quantisers(rows[on_all], **own)
        return made, _tables(key, made, count, data, rows[on_all], trial)

    @functools.cache
    def code_for(access: str, streams: int, constellation: int) -> tuple[CodeSpace, Words]:
        space = _space(
            link, together if access == ALIGNED else apart, streams, access, sizes[constellation]
        )
        roots = np.sqrt(messages(False, **{name: own[0] for name, own in options.items()})[1])
        return space, class_words(key, priors, roots.mT @ roots, space, np.float32(link.slots))

    def built(on_all: bool, access: str, **chosen: Any) -> tuple[list[Partial], Code, Decoder]:
        made, tables = messages(on_all, **{name: chosen[name] for name in options})
        space, words = code_for(access, *(chosen[name] for name in choices))
        code = _message_code(tables, priors, space, words)
        return made, code, _first_decoder(tables, access == ALIGNED)

    def untrained(access: str, **chosen: Any) -> Steps:
        return digital_link(*built(False, access, **chosen))

    def trained(on_all: bool, access: str) -> Steps:
        return _trained(*built(on_all, access, **finalists[access]), data, rows[on_all], trial)

    # Training a decoder gains more under one access than under another. So each access has a search
    # of its own, and their winners are compared once they are trained.
    finalists = {
        one: trial.best(functools.partial(untrained, one), **choices, **options) for one in accesses
    }
    access = trial.best(functools.partial(trained, False), access=accesses)["access"]
    tuning = _described(link, access, **finalists[access])
    return TunedScheme(*trained(True, access), tuning=tuning)


def _space(link: Link, snrs: np.ndarray, streams: int, access: str, bits: int) -> CodeSpace:
    """In turn, each device has slots of its own. If there are too few, some share one."""
    devices = len(link.tx)
    block = min(link.slots, devices * -(-_FEWEST_BLOCK_SLOTS // devices))
    turns = min(block, devices) if access == IN_TURN else 1
    in_slot = np.arange(devices)[:, None] % turns == np.arange(block)[None] % turns
    on_stream = np.arange(snrs.shape[1])[None] < beams.mode_counts(link, streams)[:, None]
    used = in_slot[:, :, None, None] & on_stream[:, None, None].repeat(beams.parts(link), 2)
    shares = np.bincount(np.arange(link.slots) % block) / link.slots
    shared = np.asarray(access == ALIGNED)
    return CodeSpace(snrs, used, shares, bits=np.asarray(bits, float), shared=shared)


def _tables(
    key: PRNGKeyArray,
    quantisers: list[Partial],
    messages: int,
    data: Features,
    rows: np.ndarray,
    trial: Trial,
) -> Float[np.ndarray, "devices messages classes"]:
    """P(message | class), counted on these training samples, which are perturbed first."""
    rows = np.resize(rows, max(_COUNTED_SAMPLES, len(data.train_labels)))
    sent = _sent(key, quantisers, trial.conditions.perturbation, data.train_features[rows])
    cells = np.asarray(sent) * data.classes + data.train_labels[rows][None]
    counts = np.stack([np.bincount(own, minlength=messages * data.classes) for own in cells])
    counts = counts.reshape(-1, messages, data.classes)
    # A bad view gives the message of any sample at all.
    smoothing = _LEAST_SMOOTHING + (1 - _LEAST_SMOOTHING) * float(trial.conditions.link.bad_views)
    given_class = counts / np.maximum(counts.sum(1, keepdims=True), 1)
    return (1 - smoothing) * given_class + smoothing * counts.sum(2, keepdims=True) / len(rows)


@Program
@full_precision
def _sent(
    key: PRNGKeyArray, quantisers: list[Partial], perturbation: Perturbation, features: Array
) -> Array:
    perturbed = perturbation(key, features)
    pairs = zip(quantisers, spans(perturbation.dims), strict=True)
    return jnp.stack([quantiser(perturbed[:, columns]) for quantiser, columns in pairs])


@Program
@full_precision
def _message_code(tables: Array, priors: Array, space: CodeSpace, of_classes: Words) -> Code:
    """Each message's word is the grid point nearest to the mean word of the classes that send it.

    So noise turns a message into one that says much the same, which Gray's code does for numbers.
    """
    joint = tables * priors[None, None]
    frequencies = joint.sum(2)
    # Squaring favours the likeliest class, so that a clear message gets just that class's word.
    weights = joint**2 / jnp.maximum((joint**2).sum(2, keepdims=True), jnp.finfo(joint.dtype).tiny)
    words = jnp.einsum("kmj,kjtps->kmtps", weights, of_classes)
    return Code(on_grid(words, frequencies, space), frequencies, space.shared)


def _first_decoder(tables: np.ndarray, aligned: bool) -> Decoder:
    """Devices that send in phase cannot be told apart, so their decoder starts as a joint one."""
    logs, weights = np.log(np.maximum(tables, 1e-30)), np.eye(2)[int(aligned)]
    arrays: Any = logs, np.zeros(()), np.log(np.asarray(_FIRST_DISTORTION)), weights
    return Decoder(*arrays)


class _DecoderWeights(nnx.Module):
    """A `Decoder` as weights, for the training loop."""

    def __init__(self, decoder: Decoder) -> None:
        self.weights = nnx.List(nnx.Param(jax.device_put(array)) for array in decoder)


def _trained(
    quantisers: list[Partial],
    code: Code,
    decoder: Decoder,
    data: Features,
    rows: np.ndarray,
    trial: Trial,
) -> Steps:
    """The link, once its decoder has been trained through the trial's channels on these samples."""
    model = _DecoderWeights(decoder)
    trainee = Trainee(model, Partial(_with_trained, quantisers, code))
    train_through_link(
        trainee, data, rows, trial.conditions, lambda _: trial.channels, _SCHEDULE, seed=trial.seed
    )
    return _with_trained(quantisers, code, model)


def _with_trained(
    quantisers: list[Partial], code: Code, model: _DecoderWeights, _: Any = None
) -> Steps:
    return digital_link(quantisers, code, Decoder(*(weight[...] for weight in model.weights)))


def _described(link: Link, access: str, streams: int, constellation: int, **own: int) -> str:
    words = [count_of(value, name.removesuffix("s")) for name, value in own.items()]
    words.append(f"{constellation}-{'PAM' if link.real else 'QAM'}")
    return ", ".join([*words, count_of(streams, "stream"), access.replace("-", " ")])
