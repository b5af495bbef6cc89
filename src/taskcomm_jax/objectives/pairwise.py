"""The estimate of the error that Ahmadi, Zhang, Schaefer and Poor (2026) design precoders by."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from taskcomm_jax.numerics.compile import pure
from taskcomm_jax.objectives.separation import squared_distances
from taskcomm_jax.system.link import Link
from taskcomm_jax.system.realform import DEFAULT_LOADING, real_mixture
from taskcomm_jax.system.stats import Stats
from taskcomm_jax.system.transmission import Channel, Precoder, real_gain

# The constant in the exponential that stands for the Q function.
_DECAY = 0.35
# Keeps the quotient by a distance finite where two classes coincide.
_LEAST_DISTANCE = 1e-6


@pure
def pairwise_exponent(
    precoder: Precoder,
    stats: Stats,
    link: Link,
    channel: Channel,
    *,
    loading: float = DEFAULT_LOADING,
) -> Float[Array, ""]:
    """The objective of `pairwise_map`, from the error estimate of Ahmadi and colleagues.

    The estimate is P = Σ_{j≠k} p_j·e_jk, and P₀ is P with no signal. e_jk = exp(−0.35·(S + L)²/S)
    stands for 2Q((S + L)/√(2S)), with L = ln(p_j/p_k). S is the squared distance between the
    received means of classes j and k, with each antenna divided by its standard deviation within
    classes, noise and `loading` included.

    Where S + L < 0, e_jk is 2 − exp(…), since Q(−x) = 1 − Q(x). Without that, classes of unequal
    priors would seem never to be confused when nothing is sent.

    Args:
        precoder: V, (slots·Σtx, D/2) in √W for each unit of the features, or a widely linear [V,
            V_conj], (slots·Σtx, D).
        stats: the features' statistics, from `fit_stats`.
        link: the antennas, slots, power budgets and noise.
        channel: H, as amplitude gains: (rx, Σtx), held over the slots, or (slots, rx, Σtx).
        loading: the share of each real feature's variance that is added to every class's, as in
            `receivers.map_classifier`.

    Returns:
        log(P₀/P) in nats, a scalar. More is better.
    """
    gain = real_gain(precoder, stats, link, channel)
    means, covariances = real_mixture(stats, loading)
    variances = 1 + (gain @ jnp.tensordot(stats.priors, covariances, 1) * gain).sum(1)
    # An antenna's variance is that of both its parts. A real one counts twice, so that Q agrees.
    variances = 2 * variances if stats.real else jnp.tile(variances.reshape(2, -1).sum(0), 2)
    centres = means @ gain.T * jax.lax.rsqrt(variances)[None]
    distances = jnp.maximum(squared_distances(centres), 0)
    return _log_error(0 * distances, stats.priors) - _log_error(distances, stats.priors)


def _log_error(distances: Float[Array, "classes classes"], priors: Array) -> Float[Array, ""]:
    """log P of `pairwise_exponent`, over the pairs of different classes that both have samples."""
    distances += _LEAST_DISTANCE
    log_priors = jnp.log(jnp.where(priors > 0, priors, 1))
    margins = distances + log_priors[:, None] - log_priors[None]
    tails = -_DECAY * margins**2 / distances
    terms = log_priors[:, None] + jnp.where(margins < 0, jnp.log(2 - jnp.exp(tails)), tails)
    rivals = ~np.eye(len(priors), dtype=bool) & (jnp.outer(priors, priors) > 0)
    return jax.nn.logsumexp(jnp.where(rivals, terms, -1e30))
