"""How long analogue and capacity-achieving digital transmission take (Section VI-B)."""

import math
from numbers import Real

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Inexact

from taskcomm_jax.data.features import spans
from taskcomm_jax.errors import InputError
from taskcomm_jax.numerics.shapes import check_axes
from taskcomm_jax.system.link import Link
from taskcomm_jax.system.transmission import Channel

TABLE_I_BANDWIDTH_HZ = 1e4


def check_bandwidth(bandwidth_hz: float) -> None:
    """Refuse a bandwidth that is not a positive, finite number."""
    if not isinstance(bandwidth_hz, Real) or not 0 < float(bandwidth_hz) < math.inf:
        raise InputError(f"`bandwidth_hz` must be positive and finite, not {bandwidth_hz!r}.")


def analogue_latency_s(slots: int, pilots: int, per_slot: bool, bandwidth_hz: float) -> float:
    """Channel uses over B. Pilots are sent once, or in every slot if each has its own channel."""
    return (slots + pilots * (slots if per_slot else 1)) / bandwidth_hz


def fdma_latency_s(
    bits: ArrayLike, link: Link, channel: Channel, bandwidth_hz: float
) -> Float[Array, ""]:
    """max_k bits_k / C_k, where each device has 1/K of the band and so 1/K of the noise.

    `bits` is one count or one for each device. `link.noise` is N₀B, the noise in the whole band.
    """
    share = 1 / len(link.tx)
    rates = share * bandwidth_hz * spectral_efficiencies(link, channel, share * link.noise)
    return jnp.max(jnp.asarray(bits, rates.dtype) / rates)


def tdma_latency_s(
    bits: ArrayLike, link: Link, channel: Channel, bandwidth_hz: float
) -> Float[Array, ""]:
    """Σ_k bits_k / C_k, where the devices take turns on the whole band."""
    rates = bandwidth_hz * spectral_efficiencies(link, channel, link.noise)
    return jnp.sum(jnp.asarray(bits, rates.dtype) / rates)


def spectral_efficiencies(link: Link, channel: Channel, noise: Array) -> Float[Array, " devices"]:
    """max log₂ det(I + H_k Q H_kᴴ / noise) over tr Q ≤ P_k, in bits a channel use.

    A channel with a slot axis gives the mean over its slots. A real link carries half as much.
    """
    one_slot = {"rx": link.rx, "tx": sum(link.tx)}
    check_axes("channel", channel, one_slot, {"slots": None} | one_slot)

    def in_slot(matrix: Array) -> Array:
        amplitudes = jnp.sqrt(link.budgets / noise)
        blocks = (matrix[:, span] for span in spans(link.tx))
        snrs = [(amplitudes[k] * _singular_values(block)) ** 2 for k, block in enumerate(blocks)]
        return jnp.stack([_water_filled_bits(snr) for snr in snrs])

    return jax.vmap(in_slot)(channel.reshape(-1, *one_slot.values())).mean(0) / (
        2 if link.real else 1
    )


@jax.custom_batching.sequential_vmap
def _singular_values(matrix: Inexact[Array, "rx tx"]) -> Float[Array, " modes"]:
    """In descending order. `vmap` takes one matrix at a time, as batched LAPACK can deadlock."""
    return jnp.linalg.svd(matrix, compute_uv=False)


def _water_filled_bits(snrs: Float[Array, " modes"]) -> Float[Array, ""]:
    """Σ log₂(1 + p_i·snr_i) at the best shares p of a unit budget, for descending `snrs`."""
    # The floors 1/snr are measured from the lowest. On a weak channel they are so large that adding
    # the unit budget to them would be lost to rounding.
    floors = 1 / jnp.maximum(snrs, jnp.finfo(snrs.dtype).tiny)
    depths = jnp.minimum(floors - floors[0], 1)
    # Filling any other number of modes than the right one gives a higher water level.
    level = jnp.min((1 + jnp.cumsum(depths)) / jnp.arange(1, len(snrs) + 1, dtype=snrs.dtype))
    return jnp.sum(jnp.log1p(jnp.maximum(level - depths, 0) * snrs)) / jnp.log(2)
