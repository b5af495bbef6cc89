"""The LMMSE detector, which recovers the features and not the class (the appendix)."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Inexact

from taskcomm_jax.data.features import unpack
from taskcomm_jax.numerics.compile import pure
from taskcomm_jax.numerics.shapes import checked
from taskcomm_jax.numerics.sums import compute_once
from taskcomm_jax.receivers.machinery.observation import detector, observe, sufficient
from taskcomm_jax.system.link import Link
from taskcomm_jax.system.realform import real_vectors
from taskcomm_jax.system.stats import Stats
from taskcomm_jax.system.transmission import Channel, Precoder, Received


@pure
def lmmse_detector(
    received: Received, precoder: Precoder, stats: Stats, link: Link, channel: Channel
) -> Float[Array, "samples dim"]:
    """Estimate the features from the received signal.

    The estimate is ẑ = μ + CAᵀ(ACAᵀ + noise)⁻¹y (the paper's appendix).

    A is HV and C the features' covariance, both in real and imaginary parts, as in the authors'
    detector. So it uses the relation matrix too, and its error is at most `objectives.mse`.

    Args:
        received: y, (samples, T·rx), in √W, as `transmit` returns it.
        precoder: V, (T·Σtx, D/2), or the widely linear [V, V_conj], (T·Σtx, D), in √W.
        stats: the training features' statistics, from `fit_stats`.
        link: the antennas, the slots T, the budgets and the noise.
        channel: H as the server knows it: (rx, Σtx), held over the slots, or (T, rx, Σtx).

    Returns:
        ẑ, (samples, D). These are real features, in the layout that `transmit` takes.
    """
    signals, gain = sufficient(*observe(received, precoder, stats, link, channel))
    # The mean is one more row of the detector, so that both are unpacked to features together.
    affine = jnp.concatenate([detector(gain, stats), real_vectors(stats.mean, stats)[None]])
    if not stats.real:
        affine = unpack(jax.lax.complex(*jnp.split(affine, 2, axis=1)), stats.dims)
    # The transpose is stored, since a CPU's batched product is far quicker without one.
    return (compute_once(affine[:-1].T) @ signals + affine[-1][:, None]).T


@pure
def nmse(
    estimates: Inexact[ArrayLike, "*samples dim"], features: Inexact[ArrayLike, "*samples dim"]
) -> Float[Array, ""]:
    """The normalised mean squared error, Σ‖ẑ − z‖² / Σ‖z‖² over the samples.

    Args:
        estimates: ẑ, (samples, D), such as those of `lmmse_detector`.
        features: z, of the same shape. Both may be complex.

    Returns:
        The ratio, not in dB.

    Example:
        >>> import numpy as np, taskcomm_jax as tc
        >>> float(tc.receivers.nmse(np.ones((5, 2)), np.full((5, 2), 2.0)))
        0.25
    """
    features = checked("features", features, {"*samples": ...})
    names = ("samples", "dim") if features.ndim == 2 else map(str, range(features.ndim))
    axes = dict(zip(names, features.shape, strict=True))
    estimates = checked("estimates", estimates, axes, real=not jnp.iscomplexobj(features))
    return jnp.sum(jnp.abs(estimates - features) ** 2) / jnp.sum(jnp.abs(features) ** 2)
