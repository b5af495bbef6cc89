"""The LMMSE detector, which recovers the features and not the class (the appendix)."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from taskcomm_jax.errors import InputError
from taskcomm_jax.numerics.compile import pure
from taskcomm_jax.numerics.linalg import inverse_and_logdet, lifted
from taskcomm_jax.receivers.machinery.observation import observe, sufficient
from taskcomm_jax.system.features import unpack
from taskcomm_jax.system.link import Link
from taskcomm_jax.system.realform import real_covariance, real_vectors
from taskcomm_jax.system.stats import Stats


@pure
def lmmse_detector(
    received: Array, precoder: Array, stats: Stats, link: Link, channel: Array
) -> Float[Array, "samples dim"]:
    """ẑ = μ + CAᵀ(ACAᵀ + noise)⁻¹y, as real features in the layout that `transmit` takes.

    Like the authors' detector it works on real and imaginary parts, so it uses the relation
    matrix too, and its error is at most `objectives.mse`.
    """
    signals, gain = sufficient(*observe(received, precoder, stats, link, channel))
    cross = gain @ real_covariance(stats)
    detector = inverse_and_logdet(lifted(cross @ gain.T), plus_identity=True)[0] @ cross
    affine = jnp.concatenate([detector, real_vectors(stats.mean, stats)[None]])
    if not stats.real:
        affine = unpack(jax.lax.complex(*jnp.split(affine, 2, axis=1)), stats.dims)
    return (affine[:-1].T @ signals + affine[-1][:, None]).T


@pure
def nmse(estimates: ArrayLike, features: ArrayLike) -> Float[Array, ""]:
    """Σ‖ẑ − z‖² / Σ‖z‖² over the samples."""
    estimates, features = jnp.asarray(estimates), jnp.asarray(features)
    if estimates.shape != features.shape:
        raise InputError(f"Estimates of shape {estimates.shape} do not match {features.shape}.")
    return jnp.sum(jnp.abs(estimates - features) ** 2) / jnp.sum(jnp.abs(features) ** 2)
