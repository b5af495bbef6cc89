"""The compiled programs that draw, impair and estimate a block of channels.

They are programs of their own, so that every method shares their compilation. `ChannelSource`
decides which of them a point needs.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax.tree_util import Partial
from jaxtyping import Array

from taskcomm_jax.channels.estimation import Prior, device_gains, estimate, estimate_from_pilots
from taskcomm_jax.channels.shared import owners
from taskcomm_jax.impairments.interference import draw_interferer, estimate_interferer
from taskcomm_jax.impairments.medium import met_channel
from taskcomm_jax.impairments.pilots import as_pilots_meet
from taskcomm_jax.numerics.compile import full_precision
from taskcomm_jax.numerics.linalg import squared
from taskcomm_jax.runtime.hardware import sharded
from taskcomm_jax.runtime.mapping import over_draws
from taskcomm_jax.runtime.programs import Program
from taskcomm_jax.simulation.keys import Stream, draw_key
from taskcomm_jax.system.link import Link

_CPU_CHANNELS_AT_ONCE = 8


def _draws_of_model(stream: Stream, shared: tuple[Array, Link, Partial], indices: Array) -> Array:
    seed, link, model = shared

    def one(index: Array) -> Array:
        return model(draw_key(seed, stream, index), link).astype(float if link.real else complex)

    on_cpu = jax.default_backend() == "cpu"
    return over_draws(one, (indices,), _CPU_CHANNELS_AT_ONCE if on_cpu else None)


@sharded
def draw_channels(shared: tuple[Array, Link, Partial], indices: Array) -> Array:
    """Each draw's true channel."""
    return _draws_of_model(Stream.CHANNEL, shared, indices)


@Program
@full_precision
def sample_channels(shared: tuple[Array, Link, Partial], indices: Array) -> Array:
    """Other channels of the same model, on one JAX device, for the server to learn it from."""
    return _draws_of_model(Stream.PRIOR, shared, indices)


@sharded
def amplify_channels(_: None, draws: tuple[Array, Array]) -> Array:
    """Each channel times its gain."""
    return jax.vmap(lambda channel, gain: channel * gain.astype(channel.dtype))(*draws)


@sharded
def impair_channels(shared: tuple[Array, Link], draws: tuple[Array, Array]) -> Array:
    """Each channel after its draw's phase offsets and dropouts."""
    seed, link = shared

    def one(index: Array, channel: Array) -> Array:
        key = draw_key(seed, Stream.IMPAIRMENT, index)
        return met_channel(key, link, channel).astype(channel.dtype)

    return jax.vmap(one)(*draws)


@sharded
def draw_interferers(
    shared: tuple[Array, Link, Array | None], indices: Array
) -> tuple[Array, Array]:
    """Each draw's interferer, and the same as the server is told it or hears it in `snapshots`."""
    seed, link, snapshots = shared

    def one(index: Array) -> tuple[Array, Array]:
        key = draw_key(seed, Stream.IMPAIRMENT, index)
        true = draw_interferer(key, link)
        return true, true if snapshots is None else estimate_interferer(key, link, true, snapshots)

    return jax.vmap(one)(indices)


@sharded
def estimate_channels(shared: tuple[Array, Link, Array, Prior | None], draws: Any) -> Any:
    """Each draw's estimate, the variance of each device's error, and the NMSE that it came to.

    With a prior, `size` is the number of pilots. With none, it is the relative error variance.
    What the server knows of the gains in advance comes from the channel as it was `drawn`, so it
    learns of a dropout only from the pilots.
    """
    seed, link, size, prior = shared

    def one(
        stream: Array,
        index: Array,
        channel: Array,
        drawn: Array,
        gain: Array | None,
        interferer: Array | None,
    ) -> tuple[Array, ...]:
        key = draw_key(seed, stream, index)
        if prior is None or prior.gains is None:
            gains = device_gains(link, channel if prior is None else drawn)
        else:
            gains = prior.gains if gain is None else prior.gains * gain**2
        if prior is None:
            known, variance = estimate(key, link, channel, error=size), size * gains
        else:
            sounded = as_pilots_meet(key, link, channel, interferer, size)
            known, variance = estimate_from_pilots(key, *sounded, prior._replace(gains=gains), size)
        mean_gain = gains[owners(link.tx)].mean()
        error = squared(known - channel).mean()
        return known, variance, error / jnp.where(mean_gain > 0, mean_gain, 1)

    return jax.vmap(one)(*draws)


@sharded
def discount_channels(link: Link, draws: tuple[Array, Array]) -> Array:
    """Each estimate, scaled down to the SNR that it has once its error counts as noise."""

    def one(known: Array, error_variance: Array) -> Array:
        leak = jnp.sum(error_variance * link.budgets)
        return known * jax.lax.rsqrt(1 + leak / link.noise).astype(known.dtype)

    return jax.vmap(one)(*draws)
