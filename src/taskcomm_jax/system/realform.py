"""The system in real coordinates, where widely linear maps and relation matrices are ordinary.

A complex vector becomes all its real parts, then all its imaginary parts. A real-valued system
is already in this form.
"""

import math

import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact

from taskcomm_jax.errors import InputError
from taskcomm_jax.numerics.shapes import checked
from taskcomm_jax.system.stats import Stats

DEFAULT_LOADING = 0.05


def check_loading(loading: float) -> None:
    """Refuse a negative or non-finite diagonal loading. Under `jit`, `real_mixture` gives NaN."""
    if not 0 <= loading < math.inf:
        raise InputError(f"loading must be finite and at least 0, not {loading}.")


def real_vectors(vectors: Inexact[Array, "*batch size"], stats: Stats) -> Float[Array, "..."]:
    """Symbols or received signals in real coordinates."""
    return vectors if stats.real else jnp.concatenate([vectors.real, vectors.imag], axis=-1)


def real_map(matrix: Inexact[Array, "rows columns"], stats: Stats) -> Float[Array, "_ dim"]:
    """The real matrix of ż ↦ Gż or, if `matrix` is [G, G_conj], of ż ↦ Gż + G_conj·conj(ż)."""
    if stats.real:
        return matrix
    plus = minus = matrix
    if matrix.shape[-1] != sum(stats.widths):
        linear, conjugate = jnp.split(matrix, 2, axis=-1)
        plus, minus = linear + conjugate, linear - conjugate
    return jnp.block([[plus.real, -minus.imag], [plus.imag, minus.real]])


def column_variances(stats: Stats) -> Float[Array, " dim"]:
    """Each real coordinate's variance over all classes. That of a constant one is exactly 0."""
    within = jnp.diagonal(stats.class_covariances, axis1=1, axis2=2).real
    if not stats.real:
        # The real part has the variance (Σ + Re Γ)/2, and the imaginary part (Σ − Re Γ)/2.
        relation = jnp.diagonal(stats.class_relations, axis1=1, axis2=2).real
        within = jnp.concatenate([within + relation, within - relation], axis=1) / 2
    between = real_vectors(stats.class_means - stats.mean[None], stats) ** 2
    return (stats.priors[:, None] * (within + between)).sum(0)


def real_mixture(
    stats: Stats, loading: float | Array = 0.0
) -> tuple[Float[Array, "classes dim"], Float[Array, "classes dim dim"]]:
    """Class means less the overall mean, and class covariances with a loaded diagonal.

    Each diagonal entry gains `loading` times its own column's variance.
    """
    covariances = stats.class_covariances
    if not stats.real:
        plus = (covariances + stats.class_relations) / 2
        minus = (covariances - stats.class_relations) / 2
        covariances = jnp.block([[plus.real, -minus.imag], [plus.imag, minus.real]])
    loading = checked("loading", loading, {}, real=True)
    share = jnp.where((loading >= 0) & (loading < jnp.inf), loading, jnp.nan)
    floor = jnp.diag(share * column_variances(stats)).astype(covariances.dtype)
    return real_vectors(stats.class_means - stats.mean[None], stats), covariances + floor[None]


def real_covariance(stats: Stats) -> Float[Array, "dim dim"]:
    """The covariance over all classes."""
    offsets, covariances = real_mixture(stats)
    second_moments = covariances + offsets[:, :, None] * offsets[:, None, :]
    return (stats.priors[:, None, None] * second_moments).sum(0)


def symbol_covariances(stats: Stats, columns: int) -> Inexact[Array, "1+classes columns columns"]:
    """Σ, then each Σ_j, of what a precoder with these columns multiplies: ż or [ż; conj(ż)]."""
    if columns == sum(stats.widths):
        return jnp.concatenate([stats.covariance[None], stats.class_covariances])
    # The overall Σ is recomputed here with the overall Γ, rather than read from `stats`. The two
    # can nearly cancel, so both must come from the same rounded means.
    covariances, relations = stats.class_covariances, stats.class_relations
    within = jnp.block([[covariances, relations], [relations.conj(), covariances.conj()]])
    offsets = stats.class_means - stats.mean[None]
    offsets = jnp.concatenate([offsets, offsets.conj()], axis=1)
    second_moments = within + offsets[:, :, None] * offsets[:, None].conj()
    return jnp.concatenate([(stats.priors[:, None, None] * second_moments).sum(0)[None], within])
