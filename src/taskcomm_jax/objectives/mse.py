"""The mean square error that the paper's LMMSE precoder minimises (the appendix)."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from taskcomm_jax.numerics.compile import pure
from taskcomm_jax.numerics.linalg import compressed
from taskcomm_jax.objectives.coding_rate import rate_terms
from taskcomm_jax.system.link import Link
from taskcomm_jax.system.realform import symbol_covariances
from taskcomm_jax.system.stats import Stats
from taskcomm_jax.system.transmission import Channel, Precoder, effective_channel


@pure
def mse(precoder: Precoder, stats: Stats, link: Link, channel: Channel) -> Float[Array, ""]:
    """E‖ż − ẑ‖² = tr(Σ − ΣVᴴHᴴ(HVΣVᴴHᴴ + δ₀²I)⁻¹HVΣ), for the best strictly linear estimate."""
    gain = compressed(effective_channel(precoder, stats, link, channel) / jnp.sqrt(link.noise))
    covariance = symbol_covariances(stats, gain.shape[1])[0]
    cross = gain @ covariance[:, : sum(stats.widths)]
    detector = rate_terms(gain, covariance[None])[0][0] @ cross
    return (jnp.trace(stats.covariance) - jnp.vdot(cross, detector)).real
