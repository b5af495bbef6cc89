"""What the impairments share: random keys, the uniform quantiser and the checks of signals."""

from enum import IntEnum

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Inexact, PRNGKeyArray

from taskcomm_jax.channels.shared import owners
from taskcomm_jax.numerics.phasors import phasor
from taskcomm_jax.numerics.shapes import check_key, checked
from taskcomm_jax.system.link import Link, check_link
from taskcomm_jax.system.noise import white_noise
from taskcomm_jax.system.transmission import Received, Signals


class Fault(IntEnum):
    """Each impairment's share of a draw's key. Saved sweeps rely on these numbers.

    So one key serves all the impairments, and each meets the same faults whatever else is set.
    """

    BAD_VIEWS = 0
    PHASE_NOISE = 1
    PHASE_OFFSETS = 2
    DROPOUT = 3
    INTERFERER = 4
    INTERFERENCE = 5
    IN_PILOTS = 6
    LISTENING = 7
    OWN_FEATURES = 8
    OWN_SIGNAL = 9
    OWN_RECEIVED = 10

    def key(self, key: PRNGKeyArray) -> PRNGKeyArray:
        """The key of this fault."""
        check_key(key)
        return jax.random.fold_in(key, int(self))


def antenna_budgets(link: Link) -> Float[Array, " tx"]:
    """Each antenna's equal share of its device's budget, P_k/N_t,k, in watts."""
    return (link.budgets / jnp.asarray(link.tx, float))[owners(link.tx)]


def chances(key: PRNGKeyArray, probability: ArrayLike, shape: tuple[int, ...]) -> Array:
    """Independent events. Those of a higher probability include these, in any precision."""
    return jax.random.uniform(key, shape, jnp.float32) < jnp.asarray(probability, jnp.float32)


def gaussian_phasors(key: PRNGKeyArray, deviation_deg: ArrayLike, shape: tuple[int, ...]) -> Array:
    """exp(jθ), for independent Gaussian angles θ."""
    turns = jnp.asarray(deviation_deg, float) / 360
    return phasor(turns * white_noise(key, shape, turns.dtype))


def unit_symbols(key: PRNGKeyArray, shape: tuple[int, ...], link: Link) -> Array:
    """Gaussian entries of unit power, which are circular unless the link is real."""
    parts = white_noise(key, (1 if link.real else 2, *shape), jnp.result_type(float))
    return parts[0] if link.real else jax.lax.complex(*parts) * 0.5**0.5


def mid_rise(values: Inexact[Array, "*shape"], step: Float[Array, "..."], bits: ArrayLike) -> Array:
    """Round each real part to the nearest of 2^bits levels, at ±step/2, ±3·step/2 and so on.

    Rounding has no useful derivative. So it is differentiated as the limiter that it would be with
    no steps, which is the straight-through estimator. A step of 0 gives zeros.
    """
    step = jax.lax.stop_gradient(step)
    # The power is rounded because it is not exact on every platform.
    levels = jax.lax.stop_gradient(jnp.round(2 ** (jnp.asarray(bits, step.dtype) - 1)))

    def part(real: Array) -> Array:
        cells = jnp.floor(real / jnp.where(step > 0, step, 1))
        rounded = (jnp.clip(cells, -levels, levels - 1) + 0.5) * step
        limited = jnp.where(jnp.abs(real) <= levels * step, real, 0)
        return jax.lax.stop_gradient(rounded) + (limited - jax.lax.stop_gradient(limited))

    if jnp.iscomplexobj(values):
        return jax.lax.complex(part(values.real), part(values.imag))
    return part(values)


def checked_signals(signals: ArrayLike, link: Link) -> Signals:
    """The signals of all the transmit antennas, as the link's kind of number."""
    check_link(link)
    axes = {"samples": None, "slots": link.slots, "tx": sum(link.tx)}
    signals = checked("signals", signals, axes, real=link.real or None)
    return signals.astype(float if link.real else complex)


def checked_received(received: ArrayLike, link: Link) -> Received:
    """A received signal, as the link's kind of number."""
    check_link(link)
    axes = {"samples": None, "slots*rx": link.slots * link.rx}
    received = checked("received", received, axes, real=link.real or None)
    return received.astype(float if link.real else complex)
