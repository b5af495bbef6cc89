"""What the methods that update one device at a time share: their arrays, and the V update.

Layout: that of `Split`, in whitened coordinates, with every device padded to one size.
A point X is (device, slot·antenna, symbol), a channel H (device, slot·row, slot·antenna), and the
gain G = HX (slot·row, device·symbol).
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Inexact

from taskcomm_jax.numerics.driver import State
from taskcomm_jax.numerics.split import Split
from taskcomm_jax.numerics.sums import fused_sum
from taskcomm_jax.precoders.machinery.layout import PrecoderLayout


def channel_blocks(layout: PrecoderLayout, channel: Inexact[Array, "1_or_slots rows tx"]) -> Split:
    """Each device's H_k over all slots."""
    padded = layout.pad_antennas(channel).transpose(3, 0, 1, 2)[:, :, :, None]
    blocks = jnp.where(np.eye(layout.slots, dtype=bool)[None, :, None, :, None], padded, 0)
    return Split.of(blocks.reshape(len(blocks), layout.slots * channel.shape[1], -1))


def padded_symbols(
    layout: PrecoderLayout, matrix: Array, axes: tuple[int, ...] = (-2, -1)
) -> Split:
    """A matrix whose `axes` run over the symbols, with zeros for the symbols that devices lack."""
    used = (np.arange(max(layout.widths))[None] < np.array(layout.widths)[:, None]).ravel()
    source = np.where(used, used.cumsum() - 1, used.size)
    for axis in () if used.all() else axes:
        matrix = jnp.take(matrix, source, axis, mode="fill", fill_value=0)
    return Split.of(matrix)


def point_blocks(layout: PrecoderLayout, point: Inexact[Array, "slots*tx width"]) -> Split:
    """The diagonal blocks of X."""
    return Split.of(layout.blocks(point).reshape(-1, *layout.shape[3:]).transpose(2, 0, 1))


def point_matrix(layout: PrecoderLayout, blocks: Split) -> Inexact[Array, "slots*tx width"]:
    """The inverse of `point_blocks`."""
    parts = jnp.stack([blocks.real, blocks.imag][: layout.parts])
    return layout.matrix(parts.transpose(0, 2, 3, 1))


def initial_state(point: Split) -> State:
    """The state before the first step. Its memory is the point that the next step takes."""
    return State(point, jnp.zeros((), point.real.dtype), point)


def gain_of(channel: Split, point: Split) -> Split:
    """G = HX."""
    gain = (channel @ point).map(lambda part: part.swapaxes(0, 1))
    return gain.reshape(gain.shape[0], -1, gain.shape[-1])


def with_device(gain: Split, k: Array, devices: int, block: Split | None = None) -> Split:
    """G with device k's columns replaced by `block`, or by zeros."""
    is_own = (jnp.arange(gain.shape[1]) * devices // gain.shape[1] == k)[None, :, None]
    if block is None:
        return gain.map(lambda old: jnp.where(is_own, 0, old))
    return gain.map(lambda old, new: jnp.where(is_own, jnp.tile(new, (1, devices, 1)), old), block)


def update_devices(
    channel: Split,
    gain: Split,
    linear: Split,
    weights: Split,
    covariances: Split,
    minimise: Callable[..., Split],
    *hints: Split,
) -> Split:
    """Lower Σ_j tr(W_j·G·C_j·Gᴴ) − 2·Re tr(Yᴴ·G), for `pull` Y, one device after another.

    `minimise(Ψ, C, T)` solves one device's problem (P4), from each Ψ_j = H_kᴴW_jH_k, each
    diagonal block of C_j, and T_k. It also gets that device's part of any `hints`.
    """
    devices = channel.shape[0]
    count, size, _, _ = covariances.shape
    symbols = size // devices

    def by_device(matrix: Split) -> Split:
        split = matrix.reshape(*matrix.shape[:-2], devices, symbols, matrix.shape[-1])
        return split.map(lambda part: jnp.moveaxis(part, -3, 0))

    def update(gain: Split, device: tuple) -> tuple[Split, Split]:
        k, own, own_linear, columns, *own_hints = device
        others = with_device(gain, k, devices)
        weighted = own.adjoint()[None] @ weights
        crossed = weighted @ (others[None] @ columns)
        target = own.adjoint() @ own_linear - fused_sum(lambda j: crossed[j], count)
        block = columns.reshape(count, devices, symbols, symbols, -1)[:, k]
        point = minimise(weighted @ own[None], block, target, *own_hints)
        return with_device(gain, k, devices, own @ point), point

    each = jnp.arange(devices), channel, by_device(linear), by_device(covariances), *hints
    return jax.lax.scan(update, gain, each)[1]
