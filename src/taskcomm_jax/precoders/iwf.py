"""Iterative water-filling (Yu et al., 2004), which maximises the sum rate and ignores the task."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from taskcomm_jax.numerics.compile import pure
from taskcomm_jax.numerics.driver import State
from taskcomm_jax.numerics.jacobi import refine_eigenvectors
from taskcomm_jax.numerics.linalg import block_diagonal, square_roots
from taskcomm_jax.numerics.split import Split, shifted_inverse
from taskcomm_jax.numerics.sums import total
from taskcomm_jax.precoders.machinery import blockwise
from taskcomm_jax.precoders.machinery.iterative import Inputs, Plan, solve
from taskcomm_jax.precoders.machinery.layout import Layout
from taskcomm_jax.precoders.machinery.solution import Solution
from taskcomm_jax.precoders.machinery.whitening import at_full_power, least_pivots, unit_channel
from taskcomm_jax.system.features import spans
from taskcomm_jax.system.link import Link
from taskcomm_jax.system.stats import Stats
from taskcomm_jax.system.transmission import Channel, check_system

# Each step starts from the last one's eigenvectors, so that they converge together.
_JACOBI_CYCLES = 2


def _pour(gains: Float[Array, "modes lanes"], streams: Array, symbols: int) -> Array:
    """Water-fill the best `streams` modes: the amplitude of (mode, symbol), best mode first."""
    index = jnp.arange(len(gains))[:, None]
    tied = (gains[:, None] == gains[None]) & (index[:, None] < index[None])
    ahead = ((gains[:, None] > gains[None]) | tied).astype(gains.dtype)
    ranks, best = total(ahead), gains.max(0, keepdims=True)
    usable = (ranks < streams[None]) & (gains > jnp.finfo(gains.dtype).eps * best)
    # Floors are measured from the lowest, so that a low SNR loses no digits.
    floors = jnp.where(usable, (1 - gains / best) / gains, 0)
    levels = (1 + floors + total(ahead * floors[:, None])) / (ranks + 1)
    level = jnp.where(usable, levels, jnp.inf).min(0, keepdims=True)
    amplitudes = jnp.sqrt(jnp.where(usable, jnp.maximum(level - floors, 0), 0))
    symbol = jnp.arange(symbols, dtype=gains.dtype)[None, :, None]
    return jnp.where(ranks[:, None] == symbol, amplitudes[:, None], 0)


def _step(problem: tuple[Split, Array], state: State) -> tuple[State, Array]:
    channel, streams = problem
    point, modes = state.memory
    devices, _, symbols, _ = point.shape

    def inverse_and_rate(gain: Split) -> tuple[Split, Array]:
        return shifted_inverse((gain @ gain.adjoint())[None])

    def update(gain: Split, device: tuple) -> tuple[Split, tuple[Split, Split]]:
        k, own, own_modes = device
        others = blockwise.with_device(gain, k, devices)
        quadratic = own.adjoint() @ (inverse_and_rate(others)[0][0] @ own)
        gains, own_modes = refine_eigenvectors(quadratic, own_modes, _JACOBI_CYCLES)
        block = own_modes @ Split.of(_pour(gains, streams[k], symbols))
        return blockwise.with_device(gain, k, devices, own @ block), (block, own_modes)

    gain = blockwise.gain_of(channel, point)
    value = inverse_and_rate(gain)[1][0]
    following = jax.lax.scan(update, gain, (jnp.arange(devices), channel, modes))[1]
    return State(point, value, following), abs(value - state.value)


@jax.custom_batching.sequential_vmap
def _inverse_root(covariance: Array) -> Array:
    """Under `vmap` the matrices go one by one, because batched LAPACK can deadlock."""
    return square_roots(covariance, least_pivots(covariance))[1]


def _plan(inputs: Inputs) -> Plan:
    _, stats, link, channel, _ = inputs
    layout = Layout.of(stats, link)
    blocks = blockwise.channel_blocks(layout, unit_channel(stats, link, channel, link.noise))
    devices, _, size = blocks.shape
    even, dtype = size + size % 2, blocks.real.dtype
    blocks = blocks.map(lambda part: jnp.pad(part, [(0, 0), (0, 0), (0, even - size)]))
    silence = Split.of(jnp.zeros((devices, even, max(stats.widths)), dtype))
    modes = Split.of(jnp.asarray(np.tile(np.eye(even), (devices, 1, 1)), dtype))

    def read(state: State) -> tuple[Array, Array]:
        roots = [_inverse_root(stats.covariance[own, own]) for own in spans(stats.widths)]
        shape = blockwise.point_matrix(layout, state.point[:, :size]) @ block_diagonal(roots)
        return at_full_power(shape, stats, link), state.value

    start = State(silence, jnp.zeros((), dtype), (silence, modes))
    return Plan(_step, (blocks, jnp.array(stats.widths, dtype)), start, read)


@pure
def iwf(
    key: PRNGKeyArray,
    stats: Stats,
    link: Link,
    channel: Channel,
    *,
    max_steps: int = 200,
    rtol: float = 1e-5,
) -> Solution:
    """V_k = Q_k^½·(Σ^(kk))^−½ for the covariances Q_k, of rank at most D_k/2, that water-fill.

    Q_k^½ has the eigenmodes as its columns, strongest first. The objective is the sum rate,
    log det(I + Σ_k H_kQ_kH_kᴴ/δ₀²), in nats. It stops when a step changes that by at most `rtol`
    of it. `key` is unused.
    """
    check_system(stats, link, channel)
    entries = 2 * max(link.slots * sum(link.tx), sum(stats.widths)) ** 2
    return solve(_plan, Inputs(key, stats, link, channel, None), max_steps, rtol, entries)
