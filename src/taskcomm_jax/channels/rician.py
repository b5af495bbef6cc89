"""Rician fading, the paper's channel."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Inexact, PRNGKeyArray

from taskcomm_jax.channels.ageing import has_moved, jakes
from taskcomm_jax.channels.shared import (
    Channel,
    amplitudes,
    antenna_indices,
    check_range,
    correlation_root,
    is_traced,
    owners,
    scattering,
)
from taskcomm_jax.numerics.gaussian import angles
from taskcomm_jax.numerics.shapes import check_key
from taskcomm_jax.numerics.sums import compute_once
from taskcomm_jax.runtime.declarations import declare
from taskcomm_jax.system.link import REFERENCE_DISTANCE_M, Link, check_link

# Up to this many antennas, a product with their correlation costs next to nothing.
_MOST_ALWAYS_CORRELATED = 64


@declare(revision=1, any_rx=True, axis_names={"factor": "rician_factor", "scale": "channel_scale"})
def rician(
    key: PRNGKeyArray,
    link: Link,
    *,
    factor: float = 1.0,
    scale: str = "unit-norm",
    rx_correlation: float = 0.0,
    tx_correlation: float = 0.0,
    per_slot: bool = False,
    distance_m: float | Sequence[float] = REFERENCE_DISTANCE_M,
    moved_wavelengths: float = 0.0,
) -> Channel:
    """Independent Rician fading for each device.

    The channel of device k is H_k ∝ √κ·a_r a_tᴴ + R_r^½ W R_t^½.

    The line of sight joins two half-wavelength steering vectors at uniform angles, and W is
    standard Gaussian. A real link gets √2·Re(e^{jφ}H_k) at a uniform phase φ, of the same power.

    Args:
        key: a `jax.random.key`, which decides the draw.
        link: gives the antennas and slots, and whether the channel is real.
        factor: κ, the power of the line of sight over that of the scattering (not in dB).
        scale: "unit-norm" makes E‖H_k‖²_F = 1, as in the paper's results. "unit-entries" gives each
            entry a mean power of 1, so that more antennas collect more power.
        rx_correlation: ρ in [0, 1]. The server's antennas i and j correlate by `ρ^|i−j|`.
        tx_correlation: the same for each device's antennas.
        per_slot: whether every slot has an independent channel, on a leading axis.
        distance_m: in metres: one distance, or one for each device. The gain is relative to 240 m,
            whose path loss the default noise already holds, and falls by 36.7 dB a decade.
        moved_wavelengths: x, for this key's channel once each device has gone that far. The
            scattering keeps the correlation J₀(2πx) with that at x = 0. The line of sight keeps its
            angles, and turns by the Doppler shift of a uniform heading.

    Returns:
        H, as amplitude gains with the devices side by side, (rx, Σtx), or (slots, rx, Σtx) if
        `per_slot`.

    Example:
        >>> import jax
        >>> import taskcomm_jax as tc
        >>> tc.channels.rician(jax.random.key(0), tc.Link(tx=(2, 4), rx=8)).shape
        (8, 6)
    """
    check_key(key)
    check_link(link)
    check_range("The Rician factor", factor, np.inf)
    check_range("rx_correlation", rx_correlation, 1)
    check_range("tx_correlation", tx_correlation, 1)
    levels = amplitudes(link, scale, distance_m)
    slots = link.slots if per_slot else 1
    scatter_key, angle_key = jax.random.split(key)

    scattered, doppler = scattering(scatter_key, link, slots), None
    if has_moved(moved_wavelengths):
        # These keys are derived apart, so that the draw at x = 0 is the one that ages.
        fresh_key, heading_key = jax.random.split(jax.random.fold_in(key, 2))
        correlation, innovation = (
            share.astype(scattered.dtype) for share in jakes(moved_wavelengths)
        )
        scattered = correlation * scattered + innovation * scattering(fresh_key, link, slots)
        headings = angles(heading_key, (1, 1, len(link.tx)))[..., owners(link.tx)]
        doppler = 2 * np.pi * moved_wavelengths * jnp.cos(headings)
    if _needs_product(rx_correlation, link.rx):
        root = correlation_root(rx_correlation, (link.rx,)).astype(scattered.dtype)
        scattered = jnp.einsum("ab,sbc->sac", root, scattered, precision="highest")
    if _needs_product(tx_correlation, sum(link.tx)):
        root = correlation_root(tx_correlation, link.tx).astype(scattered.dtype)
        scattered = jnp.einsum("sac,dc->sad", scattered, root, precision="highest")

    # The shares are written so that κ = ∞ gives the line of sight alone, as `tdl` needs.
    scattered_share = 1 / (1 + factor)
    direct = _line_of_sight(angle_key, link, slots, doppler)
    channel = (1 - scattered_share) ** 0.5 * direct + scattered_share**0.5 * scattered
    channel = channel * levels[None, None]
    return channel if per_slot else channel[0]


def _needs_product(correlation: float, antennas: int) -> bool:
    """Whether to multiply by the correlation's root, which is square in the antennas.

    A few antennas always do, so that a correlation of zero is the same program as any other.
    """
    return antennas <= _MOST_ALWAYS_CORRELATED or is_traced(correlation) or bool(correlation)


def _line_of_sight(
    key: PRNGKeyArray, link: Link, slots: int, doppler: Array | None
) -> Inexact[Array, "slots rx tx"]:
    """a_r a_tᴴ for each device and slot, with entries of mean power 1. `doppler` is in radians."""
    drawn = angles(key, (slots, 3, 1, len(link.tx)))
    arrival, departure, offset = jnp.unstack(drawn[..., owners(link.tx)], axis=1)
    rx_indices = jnp.arange(link.rx, dtype=float)[None, :, None]
    tx_indices = jnp.asarray(antenna_indices(link.tx), float)[None, None]
    tx_sines, rx_sines = compute_once(jnp.sin(jnp.stack([departure, arrival])))
    phase = np.pi * (tx_indices * tx_sines - rx_indices * rx_sines)
    phase = phase if doppler is None else phase + doppler
    if link.real:
        return 2**0.5 * jnp.cos(phase + offset)
    return jax.lax.complex(jnp.cos(phase), jnp.sin(phase))
