"""Rayleigh fading."""

from collections.abc import Sequence

from jaxtyping import PRNGKeyArray

from taskcomm_jax.channels.rician import rician
from taskcomm_jax.channels.shared import Channel
from taskcomm_jax.runtime.declarations import declare
from taskcomm_jax.system.link import REFERENCE_DISTANCE_M, Link


@declare(revision=1, any_rx=True, axis_names={"scale": "channel_scale"})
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
    """Fading with no line of sight: `rician` with a factor of zero.

    Args:
        key: a `jax.random.key`, which decides the draw.
        link: gives the antennas and slots, and whether the channel is real.
        scale: "unit-norm" makes E‖H_k‖²_F = 1, as in the paper's results. "unit-entries" gives each
            entry a mean power of 1, so that more antennas collect more power.
        rx_correlation: ρ in [0, 1]. The server's antennas i and j correlate by `ρ^|i−j|`.
        tx_correlation: the same for each device's antennas.
        per_slot: whether every slot has an independent channel, on a leading axis.
        distance_m: in metres: one distance, or one for each device. The gain is relative to 240 m,
            whose path loss the default noise already holds, and falls by 36.7 dB a decade.
        moved_wavelengths: x, for this key's channel once each device has gone that far. It keeps
            the correlation J₀(2πx) with the channel at x = 0.

    Returns:
        H, as amplitude gains with the devices side by side, (rx, Σtx), or (slots, rx, Σtx) if
        `per_slot`.
    """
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
