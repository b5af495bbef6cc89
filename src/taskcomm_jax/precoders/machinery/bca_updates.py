"""The three updates of Algorithm 1, in the paper's own terms (Section V-B). ν stands for γ/α."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Inexact

from taskcomm_jax.errors import InputError
from taskcomm_jax.numerics.ball import ball_minimiser
from taskcomm_jax.numerics.compile import pure
from taskcomm_jax.numerics.linalg import adjoint, inverse_and_logdet, lifted, square_roots
from taskcomm_jax.numerics.shapes import check_axes
from taskcomm_jax.numerics.split import SplitComplex
from taskcomm_jax.numerics.sums import compute_once, fused_sum
from taskcomm_jax.objectives import compressing_operators, expanding_operator
from taskcomm_jax.precoders.machinery import blockwise
from taskcomm_jax.precoders.machinery.layout import PrecoderLayout
from taskcomm_jax.precoders.machinery.whitening import (
    point_of,
    precoder_of,
    symbol_whitener,
    unit_channel,
    whitened,
)
from taskcomm_jax.system.link import Link
from taskcomm_jax.system.realform import symbol_covariances
from taskcomm_jax.system.stats import Stats
from taskcomm_jax.system.transmission import (
    Channel,
    Precoder,
    check_precoder,
    check_system,
    effective_channel,
)

Weights = tuple[Inexact[Array, "width width"], Inexact[Array, "classes slots*rx slots*rx"]]


def _root(stats: Stats) -> Inexact[Array, "width width"]:
    """Σ^½."""
    return square_roots(stats.covariance, jnp.zeros(len(stats.covariance)))[0]


def _signal_root(precoder: Array, stats: Stats, link: Link, channel: Array) -> Array:
    """HVΣ^½."""
    check_precoder(precoder, stats, link, linear=True)
    return effective_channel(precoder, stats, link, channel) @ _root(stats)


def _check_u(u: Array, stats: Stats, link: Link) -> None:
    axes = {"slots*rx": link.slots * link.rx, "width": sum(stats.widths)}
    check_axes("u", u, axes, real=stats.real or None)


@pure
def update_u(
    precoder: Precoder, stats: Stats, link: Link, channel: Channel
) -> Inexact[Array, "slots*rx width"]:
    """Update the receive filter U, the first step of Algorithm 1.

    Equation 40: U = (HVΣVᴴHᴴ + (γ/α)·I)⁻¹·HVΣ^½.

    Args:
        precoder: V, (slots·Σtx, D/2). It must be linear.
        stats: the features' statistics, from `fit_stats`.
        link: the antennas, slots, power budgets and noise.
        channel: H, as amplitude gains: (rx, Σtx), held over the slots, or (slots, rx, Σtx).

    Returns:
        U, (slots·rx, D/2), in 1/√W.
    """
    root = _signal_root(precoder, stats, link, channel)
    return expanding_operator(precoder, stats, link, channel) @ root / link.coding_noise


@pure
def update_w(
    u: Inexact[Array, "slots*rx width"],
    precoder: Precoder,
    stats: Stats,
    link: Link,
    channel: Channel,
) -> Weights:
    """Update the weights W, the second step of Algorithm 1.

    Equation 41: W_j = F_j⁻¹, with F of equations 38 and 39.

    Args:
        u: U, (slots·rx, D/2), from `update_u`.
        precoder: V, (slots·Σtx, D/2). It must be linear.
        stats: the features' statistics, from `fit_stats`.
        link: the antennas, slots, power budgets and noise.
        channel: H, as amplitude gains: (rx, Σtx), held over the slots, or (slots, rx, Σtx).

    Returns:
        A pair. W₀ is (D/2, D/2). Each αW_j = ((γ/α)·I + HVΣ_jVᴴHᴴ)⁻¹ is in an array (classes,
        slots·rx, slots·rx), in 1/W. The factor α keeps it defined at ε = 0.
    """
    root = _signal_root(precoder, stats, link, channel)
    _check_u(u, stats, link)
    residual = jnp.eye(u.shape[1], dtype=u.dtype) - adjoint(u) @ root
    error = residual @ adjoint(residual) + link.coding_noise * (adjoint(u) @ u)
    class_weights = compressing_operators(precoder, stats, link, channel) / link.coding_noise
    return inverse_and_logdet(lifted(error))[0], class_weights


@pure
def update_v(
    u: Inexact[Array, "slots*rx width"],
    w: Weights,
    precoder: Precoder,
    stats: Stats,
    link: Link,
    channel: Channel,
) -> Inexact[Array, "slots*tx width"]:
    """Update the precoder V, the third step of Algorithm 1.

    Equation 47 solves (P6) for each device in turn. A bisection on λ_k keeps the device's budget.

    Args:
        u: U, (slots·rx, D/2), from `update_u`.
        w: the pair that `update_w` returns.
        precoder: the present V, (slots·Σtx, D/2). It must be linear.
        stats: the features' statistics, from `fit_stats`.
        link: the antennas, slots, power budgets and noise.
        channel: H, as amplitude gains: (rx, Σtx), held over the slots, or (slots, rx, Σtx).

    Returns:
        The next V, (slots·Σtx, D/2).
    """
    check_system(stats, link, channel)
    check_precoder(precoder, stats, link, linear=True)
    _check_u(u, stats, link)
    if not isinstance(w, tuple | list) or len(w) != 2:
        raise InputError("w must be the pair (W₀, each W_j) that update_w returns.")
    (rows, width), real = u.shape, stats.real or None
    check_axes("w[0]", w[0], {"width": width, "width'": width}, real=real)
    check_axes(
        "w[1]", w[1], {"classes": len(stats.priors), "slots*rx": rows, "slots*rx'": rows}, real=real
    )
    layout, white, noise = PrecoderLayout.of(stats, link), symbol_whitener(stats), link.coding_noise
    # The terms of `update_devices`, in units of the noise: Y, then U·W₀·Uᴴ and each p_j·W_j.
    weighted = jnp.sqrt(noise) * u @ w[0]
    covariances = whitened(white, symbol_covariances(stats, len(white)), stats.widths)
    linear = weighted @ _root(stats) @ adjoint(white)
    first = jnp.sqrt(noise) * weighted @ adjoint(u)
    weights = jnp.concatenate([first[None], noise * stats.priors[:, None, None] * w[1]])
    normalised = unit_channel(stats, link, channel, noise, compress=False)
    # The kernels need a lane axis, so this one draw becomes a single lane.
    blocks, point, y, w_j, c_j = jax.tree.map(
        lambda part: part[..., None],
        (
            blockwise.channel_blocks(layout, normalised),
            blockwise.point_blocks(layout, point_of(precoder, white, stats, link)),
            blockwise.padded_symbols(layout, linear, axes=(-1,)),
            SplitComplex.of(weights),
            blockwise.padded_symbols(layout, covariances),
        ),
    )
    gain = blockwise.gain_of(blocks, point)
    point = blockwise.update_devices(blocks, gain, y, w_j, c_j, solve_device)
    return precoder_of(blockwise.point_matrix(layout, point[..., 0]), white, link)


def solve_device(
    quadratics: SplitComplex, covariances: SplitComplex, target: SplitComplex
) -> SplitComplex:
    """Solve (P6) for one device, as a problem in vec(X_k) with M̃_k = Σ_j Ψ_j ⊗ C_jᵀ."""
    left, right = quadratics[:, :, None, :, None], covariances.conj()[:, None, :, None]
    size, lanes = target.shape[0] * target.shape[1], target.shape[2]
    matrix = fused_sum(lambda j: left[j] * right[j], left.shape[0]).map(compute_once)
    matrix = matrix.reshape(size, size, lanes)
    return ball_minimiser(matrix, target.reshape(size, 1, lanes)).reshape(*target.shape)
