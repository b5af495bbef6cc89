"""Block coordinate descent over the devices, as `mcr2_bca`, `lmmse` and `iwf` share it.

Layout: `SplitComplex` arrays with lanes last, in the coordinates of `whitening.py`, with every
device padded to one size. A point X is (device, slot·antenna, symbol), a channel H is
(device, slot·row, slot·antenna), and the gain G = HX is (slot·row, device·symbol).

A step finds the value of a point while it computes the next one. So a state's `point` is the one
whose `value` is known, and its `memory` holds the next point, which the next step evaluates.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Inexact

from taskcomm_jax.data.features import spans
from taskcomm_jax.numerics.driver import State
from taskcomm_jax.numerics.split import SplitComplex
from taskcomm_jax.numerics.sums import fused_sum
from taskcomm_jax.precoders.machinery.layout import PrecoderLayout
from taskcomm_jax.precoders.machinery.whitening import owners


def channel_blocks(
    layout: PrecoderLayout, channel: Inexact[Array, "1_or_slots rows tx"]
) -> SplitComplex:
    """Each device's H_k, as a matrix that is block diagonal over the slots."""
    padded = layout.pad_antennas(channel).transpose(3, 0, 1, 2)[:, :, :, None]
    blocks = jnp.where(np.eye(layout.slots, dtype=bool)[None, :, None, :, None], padded, 0)
    return SplitComplex.of(blocks.reshape(len(blocks), layout.slots * channel.shape[1], -1))


def padded_symbols(
    layout: PrecoderLayout, matrix: Array, axes: tuple[int, ...] = (-2, -1)
) -> SplitComplex:
    """Pad the `axes` that run over the symbols with zeros, so that all devices have as many."""
    used = (np.arange(max(layout.widths))[None] < np.array(layout.widths)[:, None]).ravel()
    source = np.where(used, used.cumsum() - 1, used.size)
    for axis in () if used.all() else axes:
        matrix = jnp.take(matrix, source, axis, mode="fill", fill_value=0)
    return SplitComplex.of(matrix)


def point_blocks(layout: PrecoderLayout, point: Inexact[Array, "slots*tx width"]) -> SplitComplex:
    """The diagonal blocks of X."""
    return SplitComplex.of(layout.blocks(point).reshape(-1, *layout.shape[3:]).transpose(2, 0, 1))


def point_matrix(layout: PrecoderLayout, blocks: SplitComplex) -> Inexact[Array, "slots*tx width"]:
    """The inverse of `point_blocks`."""
    parts = jnp.stack([blocks.real, blocks.imag][: layout.parts])
    return layout.matrix(parts.transpose(0, 2, 3, 1))


def initial_state(point: SplitComplex) -> State:
    """The state before the first step, which evaluates `point`."""
    return State(point, jnp.zeros((), point.real.dtype), point)


def gain_of(channel: SplitComplex, point: SplitComplex) -> SplitComplex:
    """G = HX."""
    gain = (channel @ point).map(lambda part: part.swapaxes(0, 1))
    return gain.reshape(gain.shape[0], -1, gain.shape[-1])


def with_device(
    gain: SplitComplex, k: Array, devices: int, block: SplitComplex | None = None
) -> SplitComplex:
    """G with device k's columns replaced by `block`, or by zeros."""
    symbols = gain.shape[1] // devices
    if block is None:
        block = gain[:, :symbols].map(jnp.zeros_like)
    return gain.map(
        lambda old, new: jax.lax.dynamic_update_slice_in_dim(old, new, k * symbols, axis=1), block
    )


def update_devices(
    channel: SplitComplex,
    gain: SplitComplex,
    linear: SplitComplex,
    weights: SplitComplex,
    covariances: SplitComplex,
    minimise: Callable[..., SplitComplex],
    *hints: SplitComplex,
) -> SplitComplex:
    """One pass of block coordinate descent on Σ_j tr(W_j·G·C_j·Gᴴ) − 2·Re tr(Yᴴ·G). Returns X.

    `linear` is Y, `weights` holds each W_j, and `covariances` each C_j. With the other devices
    fixed, device k's problem (P4) is to minimise Σ_j tr(X_kᴴΨ_jX_kC_j,kk) − 2·Re tr(T_kᴴX_k) in the
    unit ball, where Ψ_j = H_kᴴW_jH_k. `minimise(Ψ, C_kk, T_k)` solves that. It is also passed
    device k's part of each of the `hints`.
    """
    devices = channel.shape[0]
    count, size, _, _ = covariances.shape
    symbols = size // devices

    def by_device(matrix: SplitComplex) -> SplitComplex:
        split = matrix.reshape(*matrix.shape[:-2], devices, symbols, matrix.shape[-1])
        return split.map(lambda part: jnp.moveaxis(part, -3, 0))

    def update(gain: SplitComplex, device: tuple) -> tuple[SplitComplex, SplitComplex]:
        k, own, own_linear, columns, block, *own_hints = device
        # T_k is the linear term, less the cross terms with the other devices' signals.
        weighted = own.adjoint()[None] @ weights
        crossed = weighted @ (gain[None] @ columns)
        target = own.adjoint() @ own_linear - fused_sum(lambda j: crossed[j], count)
        point = minimise(weighted @ own[None], block, target, *own_hints)
        return with_device(gain, k, devices, own @ point), point

    # Without a device's own block of C_j, its own columns of G drop out of the cross terms.
    widths = (symbols,) * devices
    owner = owners(widths)
    between = covariances * (owner[:, None] != owner).astype(gain.real.dtype)[None, :, :, None]
    within = covariances.map(lambda part: jnp.stack([part[:, own, own] for own in spans(widths)]))
    each = jnp.arange(devices), channel, by_device(linear), by_device(between), within, *hints
    return jax.lax.scan(update, gain, each)[1]
