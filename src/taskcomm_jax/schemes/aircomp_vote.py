"""`aircomp-vote`: the devices' class probabilities add up in the air, and the largest sum wins.

It is the belief averaging of Yilmaz, Hasırcıoğlu and Gündüz (2022), without their privacy noise.
"""

import functools

import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Float, PRNGKeyArray

from taskcomm_jax.data.features import Features, spans
from taskcomm_jax.data.text import count_of
from taskcomm_jax.numerics.compile import pure
from taskcomm_jax.numerics.linalg import adjoint, inverse_and_logdet, lifted
from taskcomm_jax.runtime.declarations import declare
from taskcomm_jax.schemes.machinery import beams, codes
from taskcomm_jax.schemes.machinery import over_the_air as air
from taskcomm_jax.schemes.machinery.own_view import OwnClassifier, own_classifiers
from taskcomm_jax.schemes.machinery.trial import Steps, TrainingLink, Trial
from taskcomm_jax.schemes.scheme import Scheme, TunedScheme
from taskcomm_jax.system.link import Link
from taskcomm_jax.system.realform import AUTO, DEFAULT_LOADING
from taskcomm_jax.system.stats import Stats
from taskcomm_jax.system.transmission import Channel, Received, Signals

Points = Float[Array, "classes block parts*streams"]

# The share of a device's signal that the server puts down to disagreement about the class.
_DISAGREEMENT = 0.2
# A sum of overconfident probabilities is a mere count of votes, so they are also tried softened.
_TEMPERATURES = (1, 2, 4)
# A grid this fine leaves the points where the search put them.
_FINE_BITS = 12.0


@declare(revision=1, meets_faults=True)
def fit_aircomp_vote(
    key: PRNGKeyArray,
    data: Features,
    stats: Stats,
    link: Link,
    training_link: TrainingLink,
    *,
    streams: int | str = AUTO,
    loading: float = DEFAULT_LOADING,
) -> Scheme:
    """The scheme for one point.

    Each class has a point, and a device sends their mean under its probabilities. If the slots
    carry J − 1 real entries, the points form a regular simplex, and the one nearest to what arrives
    is that of the largest sum. With fewer, they are spread as far apart as there is room.

    Args:
        streams: the sums that one slot carries side by side, from 1 to 4. "auto" chooses on
            validation samples.
        loading: that of each device's Gaussian classifier.
    """
    trial, entries = Trial(key, data, stats, training_link, loading), data.classes - 1
    counts, block = air.stream_counts(link, entries, streams), air.block_slots(link, entries)
    snr = beams.typical_snrs(trial.channels.for_design, link, 1).together.sum()
    equal = np.full(data.classes, 1 / data.classes)
    # The points are those of one device that is never wrong, so no two classes overlap.
    apart = np.full((1, data.classes, data.classes), 1e-30)

    @functools.cache
    def points_for(streams: int) -> np.ndarray:
        used = np.tile(np.arange(counts[0]) < streams, (1, block, beams.parts(link), 1))
        snrs, shares = np.full((1, counts[0]), snr), np.full(block, 1 / block)
        space = codes.CodeSpace(snrs, used, shares, np.array(_FINE_BITS), shared=np.array(False))
        words = codes.class_words(key, equal, apart, space, np.float32(link.slots))
        points = np.asarray(words).reshape(data.classes, block, -1)
        return points - np.tensordot(stats.priors, points, 1)  # The mean would waste power.

    def built(rows: np.ndarray, layout: tuple[int, int], temperature: float) -> Steps:
        streams, rounds = layout
        features, points = data.train_features[rows], points_for(streams)
        classifiers = own_classifiers(features, data.train_labels[rows], data.dims, loading)
        classifiers = [one.softened(temperature) for one in classifiers]
        pairs = zip(classifiers, spans(data.dims), strict=True)
        beliefs = np.stack([classifier(features[:, columns]) for classifier, columns in pairs])
        spreads = air.spreads_of(np.tensordot(beliefs, points, 1), link)
        return Steps(
            Partial(air.design, spreads, np.int32(rounds)),
            Partial(_encode, classifiers, points),
            Partial(_decode, spreads, points),
        )

    best = trial.best(
        functools.partial(built, trial.kept), layout=air.layouts(counts), temperature=_TEMPERATURES
    )
    tuning = f"{count_of(best['layout'][0], 'stream')}, temperature {best['temperature']}"
    everything = np.arange(len(data.train_labels))
    return TunedScheme(*built(everything, **best), tuning=tuning)


def _encode(
    classifiers: list[OwnClassifier],
    points: Points,
    key: PRNGKeyArray,
    plan: air.Plan,
    device: int,
    features: Float[Array, "samples dim"],
) -> Signals:
    entries = jnp.tensordot(classifiers[device](features), air.repeated(points, plan.link, 1), 1)
    return beams.on_antennas(beams.as_symbols(entries, plan.link), plan.filters, plan.link, device)


@pure
def _decode(
    spreads: air.Spreads, points: Points, plan: air.Plan, received: Received, channel: Channel
) -> Float[Array, "samples classes"]:
    """How near the combiner's output is to what each class would give, if all voted for it."""
    _, stats, link = plan
    gains = beams.device_blocks(channel, link) @ plan.filters
    combine = adjoint(air.combiner(gains, spreads.mean(0, keepdims=True)))
    sums = beams.real_matrices(combine) @ beams.real_received(received, link)
    # Each is the identity for a device that could afford to invert its channel.
    responses = combine[:, None] @ gains
    sent = air.repeated(points, link, 1).transpose(1, 2, 0)
    unanimous = beams.real_matrices(responses.sum(1)) @ sent
    level = jnp.diagonal(spreads, axis1=2, axis2=3).real.mean(0).max()
    dissent = _DISAGREEMENT * level * (responses @ adjoint(responses)).sum(1)
    error = combine @ adjoint(combine) + dissent
    # A stream that carries nothing has no error either, and must not make the inverse infinite.
    floor = jnp.eye(error.shape[-1])[None] * (1e-6 * jnp.abs(error).max() + 1e-30)
    inverse = inverse_and_logdet(lifted(error) + floor)[0]
    precision = beams.parts(link) * beams.real_matrices(inverse)
    weights = (precision @ unanimous).reshape(-1, len(points))
    offsets = jnp.log(stats.priors) - (weights * unanimous.reshape(weights.shape)).sum(0) / 2
    return (weights.T @ sums.reshape(len(weights), -1) + offsets[:, None]).T
