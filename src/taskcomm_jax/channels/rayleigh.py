"""Rayleigh fading."""

from collections.abc import Sequence

from jaxtyping import PRNGKeyArray

from taskcomm_jax.channels.rician import rician
from taskcomm_jax.channels.shared import Channel
from taskcomm_jax.system.link import REFERENCE_DISTANCE_M, Link


def rayleigh(
    key: PRNGKeyArray,
    link: Link,
    *,
    scale: str = "unit-norm",
    rx_correlation: float = 0.0,
    tx_correlation: float = 0.0,
    per_slot: bool = False,
    distance_m: float | Sequence[float] = REFERENCE_DISTANCE_M,
    moved_wavelengths: float = 0.0,
) -> Channel:
    """Fading with no line of sight: `rician` with a factor of zero, and the same options."""
    return rician(
        key,
        link,
        factor=0.0,
        scale=scale,
        rx_correlation=rx_correlation,
        tx_correlation=tx_correlation,
        per_slot=per_slot,
        distance_m=distance_m,
        moved_wavelengths=moved_wavelengths,
    )
