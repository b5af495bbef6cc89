"""The LMMSE detector, which recovers the features and not the class (the appendix)."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Inexact

from taskcomm_jax.numerics.compile import pure
from taskcomm_jax.receivers.machinery.observation import detector, observe, sufficient
from taskcomm_jax.system.features import unpack
from taskcomm_jax.system.link import Link
from taskcomm_jax.system.realform import real_vectors
from taskcomm_jax.system.shapes import checked
from taskcomm_jax.system.stats import Stats
from taskcomm_jax.system.transmission import Channel, Precoder, Received


@pure
def lmmse_detector(
    received: Received, precoder: Precoder, stats: Stats, link: Link, channel: Channel
) -> Float[Array, "samples dim"]:
    """ẑ = μ + CAᵀ(ACAᵀ + noise)⁻¹y, as real features in the layout that `transmit` takes.

    Like the authors' detector it works on real and imaginary parts, so it uses the relation
    matrix too, and its error is at most `objectives.mse`.
    """
    signals, gain = sufficient(*observe(received, precoder, stats, link, channel))
    affine = jnp.concatenate([detector(gain, stats), real_vectors(stats.mean, stats)[None]])
    if not stats.real:
        affine = unpack(jax.lax.complex(*jnp.split(affine, 2, axis=1)), stats.dims)
    return (affine[:-1].T @ signals + affine[-1][:, None]).T


@pure
def nmse(
    estimates: Inexact[ArrayLike, "*samples dim"], features: Inexact[ArrayLike, "*samples dim"]
) -> Float[Array, ""]:
    """Σ‖ẑ − z‖² / Σ‖z‖² over the samples."""
    features = checked("features", features, {"*samples": ...})
    names = ("samples", "dim") if features.ndim == 2 else map(str, range(features.ndim))
    axes = dict(zip(names, features.shape, strict=True))
    estimates = checked("estimates", estimates, axes, real=not jnp.iscomplexobj(features))
    return jnp.sum(jnp.abs(estimates - features) ** 2) / jnp.sum(jnp.abs(features) ** 2)
