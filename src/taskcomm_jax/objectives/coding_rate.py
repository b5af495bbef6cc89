"""The coding rate reduction ΔR of the received signal, and its gradient (Sections III-C and IV)."""

import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact

from taskcomm_jax.numerics.compile import pure
from taskcomm_jax.numerics.host import namespace
from taskcomm_jax.numerics.linalg import (
    adjoint,
    column_basis,
    compressed,
    congruences,
    inverse_and_logdet,
    lifted,
    logdet_rounding,
    swamped,
)
from taskcomm_jax.system.link import Link
from taskcomm_jax.system.realform import symbol_covariances
from taskcomm_jax.system.stats import Stats
from taskcomm_jax.system.transmission import Channel, Precoder, by_device, effective_channel

# ΔR is NaN if its estimated rounding error exceeds this share of it, plus this many nats.
_RTOL, _ATOL_NATS = 0.02, 0.1


def signed_weights(priors: Float[Array, " classes"]) -> Float[Array, " 1+classes"]:
    """1, −p_1, …, −p_J: the weights of the log-determinants in ΔR."""
    xp = namespace(priors)
    return xp.concatenate([xp.ones(1, priors.dtype), -priors])


def rate_terms(
    gain: Inexact[Array, "rows columns"], covariances: Inexact[Array, "count columns columns"]
) -> tuple[Inexact[Array, "count rows rows"], Float[Array, " count"]]:
    """The inverse and log-determinant of I + G·Σ·Gᴴ for each Σ, with G in units of the noise.

    All are NaN if rounding error makes up much of the first matrix, that of all classes together.
    """
    return _terms_of(lifted(congruences(gain, covariances)))


def rate_of(spreads: Inexact[Array, "count n n"], weights: Float[Array, " count"]) -> Array:
    """Σ_j w_j·log det(I + M_j) for the `lifted` M_j, or NaN if rounding would move it too far."""
    inverses, logdets = _terms_of(spreads)
    rate, error = weights @ logdets, weights @ logdet_rounding(spreads, inverses)
    return jnp.where(abs(error) > _ATOL_NATS + _RTOL * rate, jnp.nan, rate)


def _terms_of(spreads: Inexact[Array, "count n n"]) -> tuple[Array, Array]:
    inverses, logdets = inverse_and_logdet(spreads, plus_identity=True)
    nan_if_swamped = jnp.where(swamped(spreads[0], inverses[0]), jnp.nan, 0).astype(logdets.dtype)
    return inverses + nan_if_swamped, logdets + nan_if_swamped


def _scaled_gain(precoder: Array, stats: Stats, link: Link, channel: Array) -> tuple[Array, Array]:
    """G = HV in units of the coding noise, and the covariances of what it multiplies."""
    gain = effective_channel(precoder, stats, link, channel) / jnp.sqrt(link.coding_noise)
    return gain, symbol_covariances(stats, gain.shape[1])


@pure
def delta_r(precoder: Precoder, stats: Stats, link: Link, channel: Channel) -> Float[Array, ""]:
    """The coding rate reduction of the received signal, which the paper's precoder maximises.

    Equation 20: ΔR = log det(γI + αHVΣVᴴHᴴ) − Σ_j p_j log det(γI + αHVΣ_jVᴴHᴴ).

    Only γ/α, `link.coding_noise`, matters, so ε may be 0. Real systems use the same formula.

    Args:
        precoder: V, (slots·Σtx, D/2) in √W for each unit of the features, or a widely linear [V,
            V_conj], (slots·Σtx, D).
        stats: the features' statistics, from `fit_stats`.
        link: the antennas, slots, power budgets and noise.
        channel: H, as amplitude gains: (rx, Σtx), held over the slots, or (slots, rx, Σtx).

    Returns:
        ΔR in nats, a scalar. It is NaN where rounding would move it by more than about 0.1 nat plus
        2%.

    Example:
        Each of two classes has a symbol to itself, and the noise is 1 W. So ΔR = 2 log 1.5 − log 2.

        >>> import numpy as np
        >>> import taskcomm_jax as tc
        >>> features = [[1, 0, 0, 0], [-1, 0, 0, 0], [0, 1, 0, 0], [0, -1, 0, 0]]
        >>> stats = tc.fit_stats(features, [0, 0, 1, 1], dims=[4])
        >>> link = tc.Link(tx=[2], rx=2, noise_dbm=30)
        >>> precoder = channel = np.eye(2, dtype=complex)
        >>> round(float(tc.delta_r(precoder, stats, link, channel)), 4)
        0.1178
    """
    gain, covariances = _scaled_gain(precoder, stats, link, channel)
    spreads = lifted(congruences(compressed(gain), covariances))
    return rate_of(spreads, signed_weights(stats.priors))


@pure
def delta_r_gradient(
    precoder: Precoder, stats: Stats, link: Link, channel: Channel
) -> Inexact[Array, "slots*tx columns"]:
    """The direction in which a precoder's ΔR rises fastest.

    Equations 22 to 24: ∇ΔR = 2α·Hᴴ(D·HVΣ − Σ_j p_j D_j·HVΣ_j). This is the conjugate of
    `jax.grad(delta_r)`.

    Args:
        precoder: V, (slots·Σtx, D/2) in √W for each unit of the features, or a widely linear [V,
            V_conj], (slots·Σtx, D).
        stats: the features' statistics, from `fit_stats`.
        link: the antennas, slots, power budgets and noise.
        channel: H, as amplitude gains: (rx, Σtx), held over the slots, or (slots, rx, Σtx).

    Returns:
        The gradient, with the axes of `precoder`, in nats for each unit of V. It covers every
        entry: of several devices, device k's gradient is the k-th diagonal block.
    """
    gain, covariances = _scaled_gain(precoder, stats, link, channel)
    # As `compressed`, but the basis is kept, to take the result back to the receive antennas.
    basis = column_basis(gain) if gain.shape[0] > gain.shape[1] else None
    gain = gain if basis is None else basis @ gain
    weighted = signed_weights(stats.priors)[:, None, None] * rate_terms(gain, covariances)[0]
    gradient = jnp.einsum("jab,bc,jcd->ad", weighted, gain, covariances)
    gradient = (gradient if basis is None else adjoint(basis) @ gradient).reshape(
        link.slots, link.rx, -1
    )
    by_slot = jnp.broadcast_to(channel, (link.slots, link.rx, sum(link.tx)))
    return 2 * by_device(adjoint(by_slot / jnp.sqrt(link.coding_noise)) @ gradient, link)


@pure
def expanding_operator(
    precoder: Precoder, stats: Stats, link: Link, channel: Channel
) -> Inexact[Array, "slots*rx slots*rx"]:
    """The expanding operator in the gradient of ΔR.

    γD = (I + (α/γ)·HVΣVᴴHᴴ)⁻¹: nearly the projector away from all the received features.

    D is that of equation 23. In the basis P of the channel's left singular vectors this is γE, of
    equation 29. The factor γ keeps it defined at ε = 0.

    Args:
        precoder: V, (slots·Σtx, D/2) in √W for each unit of the features, or a widely linear [V,
            V_conj], (slots·Σtx, D).
        stats: the features' statistics, from `fit_stats`.
        link: the antennas, slots, power budgets and noise.
        channel: H, as amplitude gains: (rx, Σtx), held over the slots, or (slots, rx, Σtx).

    Returns:
        A Hermitian matrix, (slots·rx, slots·rx), with eigenvalues in (0, 1].
    """
    gain, covariances = _scaled_gain(precoder, stats, link, channel)
    return rate_terms(gain, covariances[:1])[0][0]


@pure
def compressing_operators(
    precoder: Precoder, stats: Stats, link: Link, channel: Channel
) -> Inexact[Array, "classes slots*rx slots*rx"]:
    """Each class's compressing operator in the gradient of ΔR.

    γD_j = (I + (α/γ)·HVΣ_jVᴴHᴴ)⁻¹: nearly the projector away from class j's subspace.

    D_j is that of equation 24. In the basis P of the channel's left singular vectors this is γC_j,
    of equation 30.

    Args:
        precoder: V, (slots·Σtx, D/2) in √W for each unit of the features, or a widely linear [V,
            V_conj], (slots·Σtx, D).
        stats: the features' statistics, from `fit_stats`.
        link: the antennas, slots, power budgets and noise.
        channel: H, as amplitude gains: (rx, Σtx), held over the slots, or (slots, rx, Σtx).

    Returns:
        A Hermitian matrix for each class, (classes, slots·rx, slots·rx), with eigenvalues in (0,
        1].
    """
    gain, covariances = _scaled_gain(precoder, stats, link, channel)
    return rate_terms(gain, covariances)[0][1:]
