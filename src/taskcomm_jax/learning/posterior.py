"""The loss of the whole link: precoder, channel, noise and MAP receiver."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from taskcomm_jax.numerics.compile import pure
from taskcomm_jax.numerics.linalg import column_basis, safe_rsqrt
from taskcomm_jax.receivers.map import _log_densities, _received_mixture
from taskcomm_jax.system.link import Link
from taskcomm_jax.system.noise import white_noise
from taskcomm_jax.system.realform import DEFAULT_LOADING, real_map
from taskcomm_jax.system.shapes import check_key, checked
from taskcomm_jax.system.stats import Stats
from taskcomm_jax.system.transmission import (
    Channel,
    Precoder,
    centred_features,
    check_precoder,
    device_rows,
    real_gain,
)


@pure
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
) -> Float[Array, ""]:
    """The mean of −log p(label | y) in nats, under the MAP classifier, after one transmission.

    Each device is first scaled to radiate just its budget on these `features`, so louder features
    gain nothing. The loss is differentiable in the features, the precoder, the statistics, the
    powers and the channel. A sample whose class has no prior is left out, as when a batch that
    gave the statistics lacked it. A label or an exponent out of range gives NaN.

    Args:
        key: draws the noise.
        features: real, with the devices side by side.
        precoder: V or [V, V_conj] for this one channel. Use `jax.vmap` for several.
        stats: what the receiver believes, such as `fit_stats` of the same features.
        loading: as in `receivers.map_classifier`.
        exponent: q, from 0 to 1. Above 0, (1 − p^q)/q takes the place of −log p (Zhang and
            Sabuncu, 2018), so that samples which no link could save count for less.
    """
    scores = log_posteriors(key, features, precoder, stats, link, channel, loading)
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
) -> Float[Array, "classes samples"]:
    """log p(j | y) for each sample, sent with every device at just its budget."""
    check_key(key)
    check_precoder(precoder, stats, link)
    centred = centred_features(features, stats)
    gain = real_gain(_at_budgets(precoder, centred, stats, link), stats, link, channel)
    if gain.shape[0] > gain.shape[1]:
        # The other directions hold only noise. Turning the basis changes no expected value.
        gain = column_basis(jax.lax.stop_gradient(gain)) @ gain
    signals = gain @ centred.T
    signals += white_noise(key, signals.shape, signals.dtype)
    present = stats.priors > 0
    log_priors = jnp.where(present, jnp.log(jnp.where(present, stats.priors, 1)), -jnp.inf)
    scores = _log_densities(signals, _received_mixture(gain, stats, loading))
    return jax.nn.log_softmax(scores + log_priors[:, None], axis=0)


def _at_budgets(precoder: Array, centred: Array, stats: Stats, link: Link) -> Array:
    matrix, spread = real_map(precoder, stats), centred.T @ centred / len(centred)
    energies = (matrix @ spread * matrix).sum(1).reshape(-1, len(precoder)).sum(0)
    powers = jnp.stack([energies[rows].sum() for rows in device_rows(link)]) / link.slots
    scales = safe_rsqrt(powers / link.budgets)
    owner = np.repeat(np.arange(len(link.tx)), link.slots * np.array(link.tx))
    return precoder * scales[owner, None].astype(precoder.dtype)
