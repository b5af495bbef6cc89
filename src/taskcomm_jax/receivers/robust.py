"""The MAP classifier for bad views and phase noise, which no filter can turn into white noise.

Bad views make each class a mixture over which devices are bad. Phase noise spreads each class along
the circles on which the devices' signals turn. Both change only the moments of what is sent, so the
plain classifier's machinery scores the result.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from taskcomm_jax.channels.shared import owners
from taskcomm_jax.numerics.compile import pure
from taskcomm_jax.numerics.linalg import column_basis, outer
from taskcomm_jax.numerics.shapes import checked
from taskcomm_jax.receivers.machinery.decisions import best_class
from taskcomm_jax.receivers.machinery.mixture import (
    COMPONENTS,
    mixture_through,
    relative_log_densities,
)
from taskcomm_jax.receivers.machinery.observation import observe
from taskcomm_jax.runtime.declarations import declare
from taskcomm_jax.system.link import Link
from taskcomm_jax.system.realform import (
    DEFAULT_LOADING,
    column_variances,
    real_covariance,
    real_mixture,
)
from taskcomm_jax.system.stats import Stats
from taskcomm_jax.system.transmission import Channel, Precoder, Received

MODELLED = ("bad_views", "phase_noise_deg")


class _Components(NamedTuple):
    """The Gaussians of each class, in real coordinates. All classes share the weights."""

    log_weights: Float[Array, " components"]
    means: Float[Array, "components classes dim"]
    covariances: Float[Array, "components classes dim dim"]


def robust_log_likelihoods(
    signals: Float[Array, "size samples"],
    gain: Float[Array, "size dim"],
    stats: Stats,
    link: Link,
    loading: float | Array,
    tails: str = "map",
) -> Float[Array, "classes samples"]:
    """log p(y | j), less terms that all classes share, for the y and the gain of `observe`."""
    weights, loadings = zip(*COMPONENTS[tails], strict=True)
    loaded = [real_mixture(stats, loading + more) for more in loadings]
    components = _Components(
        jnp.asarray(weights, gain.dtype), *map(jnp.stack, zip(*loaded, strict=True))
    )
    if "bad_views" in link.impairments:
        components = _with_bad_views(components, stats, link, loading)
    if "phase_noise_deg" in link.impairments:
        components = _with_phase_noise(components, stats, link)
        real, imaginary = jnp.split(gain, 2)
        gain = jnp.concatenate([gain, jnp.concatenate([-imaginary, real])], axis=1)
    if gain.shape[0] > gain.shape[1]:
        # As in `sufficient`. Turning the basis changes no expected value, so it needs no gradient.
        basis = column_basis(jax.lax.stop_gradient(gain))
        signals, gain = basis @ signals, basis @ gain
    log_weights, *moments = components
    mixture = mixture_through(gain, *(x.reshape(-1, *x.shape[2:]) for x in moments))
    logs = relative_log_densities(signals, mixture).reshape(len(log_weights), -1, signals.shape[1])
    return jax.nn.logsumexp(logs + log_weights[:, None, None], axis=0)


def _column_owners(stats: Stats) -> np.ndarray:
    """The device of each real coordinate."""
    return np.tile(owners(stats.widths), 1 if stats.real else 2)


def _with_bad_views(
    clean: _Components, stats: Stats, link: Link, loading: float | Array
) -> _Components:
    """The clean components, one for each device being the only bad one, and one for the rest.

    A bad device's features have the overall mean and covariance, and are independent of the others.
    All the sets of two or more bad devices share one Gaussian, with their moments. So there are
    K + 1 further components, and not 2^K − 1.
    """
    devices, p = len(stats.dims), jnp.asarray(link.bad_views, clean.means.dtype)
    log_weights = [jax.scipy.special.xlogy(devices - 1, 1 - p) + jnp.log(p)] * devices
    # For each further component, the probability that devices k and l are both good.
    good = 1 - np.eye(devices)
    pairs = jnp.asarray(good[:, :, None] * good[:, None], p.dtype)
    if devices > 1:
        weight, both_good = _several_bad(devices, p)
        log_weights, pairs = [*log_weights, weight], jnp.concatenate([pairs, both_good[None]])
    owner = _column_owners(stats)
    pairs = pairs[:, owner][:, :, owner][:, None]
    kept = jnp.diagonal(pairs, axis1=2, axis2=3)
    overall = real_covariance(stats) + jnp.diag(loading * column_variances(stats))
    overall = jnp.where(owner[:, None] == owner[None], overall, 0)
    means, covariances = clean.means[:1], clean.covariances[:1]
    spread = (pairs - outer(kept)) * outer(means) + (1 - kept)[..., None] * overall[None, None]
    # The weight stays finite, so that p = 1 leaves no NaN in a gradient.
    none_bad = jnp.maximum(devices * jnp.log1p(-p), -1e4)
    return _Components(
        jnp.concatenate([clean.log_weights + none_bad, jnp.stack(log_weights)]),
        jnp.concatenate([clean.means, kept * means]),
        jnp.concatenate([clean.covariances, pairs * covariances + spread]),
    )


def _several_bad(devices: int, p: Array) -> tuple[Array, Float[Array, "devices devices"]]:
    """The log-probability of two or more bad devices, and then that of k and l both being good."""
    bad = np.arange(2, devices + 1)
    logs = jax.scipy.stats.binom.logpmf(bad.astype(p.dtype), devices, p)
    shares, good = jax.nn.softmax(jnp.maximum(logs, -1e4)), (devices - bad).astype(p.dtype)
    one, two = shares @ good / devices, shares @ (good * (good - 1)) / (devices * (devices - 1))
    return jax.nn.logsumexp(logs), jnp.where(np.eye(devices, dtype=bool), one, two)


def _with_phase_noise(clean: _Components, stats: Stats, link: Link) -> _Components:
    """The moments of [cos θ·z; sin θ·z], which arrive through the gains A and jA.

    Each device has an angle θ of its own. The two halves are uncorrelated, since θ is symmetric.
    """
    variance = jnp.radians(link.phase_noise_deg).astype(clean.means.dtype) ** 2
    owner = _column_owners(stats)
    own = (owner[:, None] == owner[None])[None, None]
    second = jnp.where(own, clean.covariances + outer(clean.means), 0)
    in_phase = jnp.exp(-variance) * clean.covariances + jnp.expm1(-variance) ** 2 / 2 * second
    quadrature, zeros = -jnp.expm1(-2 * variance) / 2 * second, jnp.zeros_like(second)
    return clean._replace(
        means=jnp.concatenate([jnp.exp(-variance / 2) * clean.means, 0 * clean.means], axis=2),
        covariances=jnp.block([[in_phase, zeros], [zeros, quadrature]]),
    )


@declare(revision=1)
@pure
def robust_scores(
    received: Received,
    precoder: Precoder,
    stats: Stats,
    link: Link,
    channel: Channel,
    *,
    loading: float = DEFAULT_LOADING,
    tails: str = "map",
) -> Float[Array, "samples classes"]:
    """What `robust_classifier` decides by: log p(j | y), up to a constant for each sample."""
    loading_array = checked("loading", loading, {}, real=True)
    observed = observe(received, precoder, stats, link, channel)
    logs = robust_log_likelihoods(*observed, stats, link, loading_array, tails)
    return (logs + jnp.log(stats.priors)[:, None]).T


@declare(revision=1, scores=robust_scores)
@pure
def robust_classifier(
    received: Received,
    precoder: Precoder,
    stats: Stats,
    link: Link,
    channel: Channel,
    *,
    loading: float = DEFAULT_LOADING,
    tails: str = "map",
) -> Int[Array, " samples"]:
    """The classifier that `tails` names, which also allows for bad views and phase noise."""
    scores = robust_scores(received, precoder, stats, link, channel, loading=loading, tails=tails)
    return best_class(scores.T)
