"""A classifier that expects some samples to lie far from their class, as other people's data do."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from taskcomm_jax.numerics.compile import pure
from taskcomm_jax.numerics.shapes import checked
from taskcomm_jax.receivers.machinery.decisions import best_class
from taskcomm_jax.receivers.machinery.mixture import (
    COMPONENTS,
    received_mixture,
    relative_log_densities,
)
from taskcomm_jax.receivers.machinery.observation import observe, sufficient
from taskcomm_jax.runtime.declarations import declare
from taskcomm_jax.system.link import Link
from taskcomm_jax.system.realform import DEFAULT_LOADING
from taskcomm_jax.system.stats import Stats
from taskcomm_jax.system.transmission import Channel, Precoder, Received


def _scores(
    received: Received, precoder: Precoder, stats: Stats, link: Link, channel: Array, loading: float
) -> Float[Array, "classes samples"]:
    signals, gain = sufficient(*observe(received, precoder, stats, link, channel))
    least = checked("loading", loading, {}, real=True)
    (core_weight, tail_weight), added = zip(*COMPONENTS["heavy-tailed"], strict=True)
    mixtures = [received_mixture(gain, stats, least + more) for more in added]
    # Both are scored in one call, which then leaves the same terms out of both.
    stacked = jax.tree.map(lambda *parts: jnp.concatenate(parts), *mixtures)
    core, tail = jnp.split(relative_log_densities(signals, stacked), 2)
    logs = jnp.logaddexp(core + core_weight, tail + tail_weight)
    return logs + jnp.log(stats.priors)[:, None]


@declare(revision=1)
@pure
def heavy_tailed_scores(
    received: Received,
    precoder: Precoder,
    stats: Stats,
    link: Link,
    channel: Channel,
    *,
    loading: float = DEFAULT_LOADING,
) -> Float[Array, "samples classes"]:
    """What `heavy_tailed_classifier` decides by: log p(j | y), up to a constant for each sample."""
    return _scores(received, precoder, stats, link, channel, loading).T


@declare(revision=1, scores=heavy_tailed_scores)
@pure
def heavy_tailed_classifier(
    received: Received,
    precoder: Precoder,
    stats: Stats,
    link: Link,
    channel: Channel,
    *,
    loading: float = DEFAULT_LOADING,
) -> Int[Array, " samples"]:
    """`map_classifier` for classes with heavy tails. It is not in the paper.

    A class is 0.8·N(μ_j, C_j + λD) + 0.2·N(μ_j, C_j + (λ + 0.6)D), where D holds each real column's
    variance over all classes, and λ is the loading. A sample that fits no class well is then judged
    by the wide Gaussians, and so mostly by its distance from the means.

    The form and its constants were chosen on validation samples, with whole people held out of the
    wearables data. A plain loading of 0.6 did as well there with no channel. Over a link it lost up
    to 1.5 percentage points, where this mixture lost at most 0.4. Student's t gained less, and
    several Gaussians for each class gained nothing.

    Args:
        received: y, (samples, T·rx), in √W, as `transmit` returns it.
        precoder: V, (T·Σtx, D/2), or the widely linear [V, V_conj], (T·Σtx, D), in √W.
        stats: the training features' statistics, from `fit_stats`.
        link: the antennas, the slots T, the budgets and the noise.
        channel: H as the server knows it: (rx, Σtx), held over the slots, or (T, rx, Σtx).
        loading: λ, the share of each real column's variance that is added to it in every class.

    Returns:
        The labels, (samples,), or −1 wherever `map_classifier` gives that.

    Example:
        >>> import taskcomm_jax as tc
        >>> method = tc.Method("mcr2", tc.receivers.heavy_tailed_classifier)
    """
    return best_class(_scores(received, precoder, stats, link, channel, loading))
