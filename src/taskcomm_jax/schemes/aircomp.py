"""`aircomp`: the devices invert their channels, so that their features add up in the air."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Float, PRNGKeyArray

from taskcomm_jax.channels.shared import owners
from taskcomm_jax.data.features import Features, part_columns, spans
from taskcomm_jax.data.text import count_of
from taskcomm_jax.numerics.compile import full_precision, pure
from taskcomm_jax.numerics.linalg import column_basis, inverse_and_logdet, safe_rsqrt
from taskcomm_jax.receivers.machinery.mixture import received_mixture, relative_log_densities
from taskcomm_jax.receivers.machinery.observation import sufficient
from taskcomm_jax.runtime.declarations import declare
from taskcomm_jax.runtime.programs import Program
from taskcomm_jax.schemes.machinery import beams, codes
from taskcomm_jax.schemes.machinery import over_the_air as air
from taskcomm_jax.schemes.machinery.own_view import scalings
from taskcomm_jax.schemes.machinery.trial import Steps, TrainingLink, Trial
from taskcomm_jax.schemes.scheme import Scheme, TunedScheme
from taskcomm_jax.system.link import Link
from taskcomm_jax.system.noise import white_noise
from taskcomm_jax.system.realform import AUTO, DEFAULT_LOADING
from taskcomm_jax.system.stats import Stats
from taskcomm_jax.system.transmission import Channel, Received, Signals

# The projection is designed for one of these shares of the noise that separate beams would meet.
# Sums that arrive in phase meet less, by a factor that the trial finds.
_NOISE_SHARES = (0.3, 1, 0.1, 0.03)

Projection = Float[Array, "dim block parts*streams"]


@declare(revision=1, meets_faults=True)
def fit_aircomp(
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

    Each device first projects its features onto as many entries as the slots carry. The
    projections also bring the devices into one space, without which their sum would mean little.

    Args:
        streams: the sums that one slot carries side by side, from 1 to 4. "auto" chooses on
            validation samples.
        loading: that of the server's MAP classifier.
    """
    trial, entries = Trial(key, data, stats, training_link, loading), max(data.dims)
    counts, block = air.stream_counts(link, entries, streams), air.block_slots(link, entries)
    snrs = beams.typical_snrs(trial.channels.for_design, link, counts[0]).apart
    scaling = scalings(data.train_features, (sum(data.dims),))[0]
    owned = np.repeat(np.eye(len(data.dims)), data.dims, axis=1)

    def built(rows: np.ndarray, layout: tuple[int, int], share: float) -> Steps:
        streams, rounds = layout
        standard, labels = np.asarray(scaling(data.train_features[rows])), data.train_labels[rows]
        means = np.stack([standard[labels == label].mean(0) for label in range(data.classes)])
        within = np.cov((standard - means[labels]).T, bias=True) + loading * np.eye(len(means.T))
        used = np.tile(np.arange(counts[0]) < streams, (block, beams.parts(link)))
        # A combiner that faces every device also collects the noise of each one's direction.
        snr = min(snrs[:, :streams].mean() * link.slots * beams.parts(link), codes.MOST_DESIGN_SNR)
        noise = np.asarray(share * len(data.dims) / max(snr, 1e-3))
        found = np.asarray(_projection(key, stats.priors, means, within, owned, used, noise))
        sent = np.einsum("nd,kd,dtp->kntp", standard, owned, found, optimize=True)
        spreads, projection = air.spreads_of(sent, link), found * scaling.scale[0, :, None, None]
        return Steps(
            Partial(air.design, spreads, np.int32(rounds)),
            Partial(_encode, scaling.centre, projection),
            Partial(_decode, spreads, projection, np.asarray(loading, float)),
        )

    best = trial.best(
        functools.partial(built, trial.kept), layout=air.layouts(counts), share=_NOISE_SHARES
    )
    everything = np.arange(len(data.train_labels))
    return TunedScheme(*built(everything, **best), tuning=count_of(best["layout"][0], "stream"))


def _encode(
    centre: Float[Array, "1 dim"],
    projection: Projection,
    key: PRNGKeyArray,
    plan: air.Plan,
    device: int,
    features: Float[Array, "samples dim"],
) -> Signals:
    own = spans(plan.stats.dims)[device]
    matrix = air.repeated(projection[own], plan.link, 1)
    entries = jnp.tensordot(features - centre[:, own], matrix, 1)
    return beams.on_antennas(beams.as_symbols(entries, plan.link), plan.filters, plan.link, device)


@pure
def _decode(
    spreads: air.Spreads,
    projection: Projection,
    loading: Array,
    plan: air.Plan,
    received: Received,
    channel: Channel,
) -> Float[Array, "samples classes"]:
    """The MAP classifier on the combiner's output. It knows how far each inversion fell short."""
    _, stats, link = plan
    gains = beams.device_blocks(channel, link) @ plan.filters
    # An orthonormal basis of the combiner's columns gives the same estimate, with white noise.
    basis = jax.vmap(column_basis)(air.combiner(gains, spreads.mean(0, keepdims=True)))
    combined = beams.real_matrices(basis) @ beams.real_received(received, link)
    # The gain from each feature to the combiner's output, in the order of the statistics.
    by_column = beams.real_matrices(basis[:, None] @ gains)[:, owners(stats.dims)]
    sent = air.repeated(projection, link, 1).swapaxes(0, 1)
    gain = (by_column * sent[:, :, None]).sum(3).mT.reshape(-1, len(projection))
    gain = gain if link.real else gain[:, np.concatenate(part_columns(stats.dims))]
    unit = beams.parts(link) ** 0.5  # The mixture takes each real part's noise as standard.
    signals, gain = sufficient(unit * combined.reshape(len(gain), -1), unit * gain)
    logs = relative_log_densities(signals, received_mixture(gain, stats, loading))
    return (logs + jnp.log(stats.priors)[:, None]).T


@Program
@full_precision
def _projection(
    key: PRNGKeyArray,
    priors: Float[Array, " classes"],
    means: Float[Array, "classes dim"],
    within: Float[Array, "dim dim"],
    owned: Float[Array, "devices dim"],
    used: Array,
    noise: Float[Array, ""],
) -> Projection:
    """The projections whose sum keeps the classes furthest apart, each at unit energy."""
    total = (within + means.T * priors[None] @ means) * (owned.T @ owned)

    def scaled(free: Array) -> Array:
        free = jnp.where(used.reshape(1, -1), free, 0)
        return free * (safe_rsqrt(owned @ (total @ free * free).sum(1)) @ owned)[:, None]

    def cost(free: Array, _: Array) -> tuple[Array, Array]:
        matrix = scaled(free)
        precision = inverse_and_logdet(matrix.T @ within @ matrix / noise, plus_identity=True)[0]
        products = means @ matrix @ precision @ (means @ matrix).T / noise
        distances = jnp.diag(products)[:, None] + jnp.diag(products)[None] - 2 * products
        return (codes.log_union_bound(-distances / 8, priors),) * 2

    # All devices start with the same random target for each class, so that they add up.
    targets = white_noise(key, (len(priors), used.size), priors.dtype)
    start = means.T @ targets * len(priors) ** -0.5
    return scaled(codes.minimise(cost, start)).reshape(-1, *used.shape)
