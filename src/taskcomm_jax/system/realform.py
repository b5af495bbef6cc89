"""The system in real coordinates, where widely linear maps and relation matrices are ordinary.

A complex vector becomes all its real parts, then all its imaginary parts. A real-valued system
is already in this form. Given NumPy's arrays, these functions stay in NumPy.
"""

import dataclasses
import math

import jax
import numpy as np
from jaxtyping import Array, Float, Inexact

from taskcomm_jax.errors import InputError
from taskcomm_jax.numerics.host import namespace
from taskcomm_jax.numerics.shapes import checked
from taskcomm_jax.system.stats import Stats

DEFAULT_LOADING = 0.05
# In place of a number: `min_error` chooses its own for each draw, and all else uses the default.
AUTO = "auto"


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class RealFormStats(Stats):
    """`Stats` with what the functions below make of them, which a program then need not compute."""

    real_variances: Float[Array, " dim"]
    real_class_covariances: Float[Array, "classes dim dim"]
    real_covariance: Float[Array, "dim dim"]


def with_real_form(stats: Stats) -> RealFormStats:
    """Add the real form. It takes no compiling if the statistics are NumPy's arrays."""
    offsets, covariances = real_mixture(stats)
    return RealFormStats(
        **vars(stats),
        real_variances=column_variances(stats),
        real_class_covariances=covariances,
        real_covariance=_total_covariance(stats.priors, offsets, covariances),
    )


def check_loading(loading: float) -> None:
    """Refuse a negative or non-finite diagonal loading. Under `jit`, `real_mixture` gives NaN."""
    if not 0 <= loading < math.inf:
        raise InputError(f"loading must be finite and at least 0, not {loading}.")


def fixed_loading(loading: float | str) -> float:
    """The loading of a function that cannot choose its own, such as a classifier."""
    if not isinstance(loading, str):
        return loading
    if loading != AUTO:
        raise InputError(f"loading must be a number or {AUTO!r}, not {loading!r}.")
    return DEFAULT_LOADING


def real_vectors(vectors: Inexact[Array, "*batch size"], stats: Stats) -> Float[Array, "..."]:
    """Symbols or received signals in real coordinates."""
    if stats.real:
        return vectors
    return namespace(vectors).concatenate([vectors.real, vectors.imag], axis=-1)


def real_map(matrix: Inexact[Array, "rows columns"], stats: Stats) -> Float[Array, "_ dim"]:
    """The real matrix of ż ↦ Gż or, if `matrix` is [G, G_conj], of ż ↦ Gż + G_conj·conj(ż)."""
    if stats.real:
        return matrix
    xp, plus, minus = namespace(matrix), matrix, matrix
    if matrix.shape[-1] != sum(stats.widths):
        linear, conjugate = xp.split(matrix, 2, axis=-1)
        plus, minus = linear + conjugate, linear - conjugate
    return xp.block([[plus.real, -minus.imag], [plus.imag, minus.real]])


def column_variances(stats: Stats) -> Float[Array, " dim"]:
    """Each real coordinate's variance over all classes. That of a constant one is exactly 0."""
    if isinstance(stats, RealFormStats):
        return stats.real_variances
    xp = namespace(stats.priors)
    within = xp.diagonal(stats.class_covariances, axis1=1, axis2=2).real
    if not stats.real:
        # The real part has the variance (Σ + Re Γ)/2, and the imaginary part (Σ − Re Γ)/2.
        relation = xp.diagonal(stats.class_relations, axis1=1, axis2=2).real
        within = xp.concatenate([within + relation, within - relation], axis=1) / 2
    between = real_vectors(stats.class_means - stats.mean[None], stats) ** 2
    return (stats.priors[:, None] * (within + between)).sum(0)


def real_mixture(
    stats: Stats, loading: float | Array = 0.0
) -> tuple[Float[Array, "classes dim"], Float[Array, "classes dim dim"]]:
    """Class means less the overall mean, and class covariances with a loaded diagonal.

    Each diagonal entry gains `loading` times its own column's variance.
    """
    xp, covariances = namespace(stats.priors, loading), stats.class_covariances
    if isinstance(stats, RealFormStats):
        covariances = stats.real_class_covariances
    elif not stats.real:
        plus = (covariances + stats.class_relations) / 2
        minus = (covariances - stats.class_relations) / 2
        covariances = xp.block([[plus.real, -minus.imag], [plus.imag, minus.real]])
    if xp is not np:
        loading = checked("loading", loading, {}, real=True)
    share = xp.where((loading >= 0) & (loading < xp.inf), loading, xp.nan)
    floor = xp.diag(share * column_variances(stats)).astype(covariances.dtype)
    return real_vectors(stats.class_means - stats.mean[None], stats), covariances + floor[None]


def real_covariance(stats: Stats) -> Float[Array, "dim dim"]:
    """The covariance over all classes."""
    if isinstance(stats, RealFormStats):
        return stats.real_covariance
    offsets, covariances = real_mixture(stats)
    return _total_covariance(stats.priors, offsets, covariances)


def _total_covariance(priors: Array, offsets: Array, covariances: Array) -> Array:
    """The law of total covariance, as products: XLA takes seconds to sum a wide stack directly."""
    xp, weights = namespace(priors, covariances), priors.astype(covariances.dtype)
    between = (offsets.T * weights[None]) @ offsets.conj()
    return xp.tensordot(weights, covariances, 1) + between


def symbol_covariances(stats: Stats, columns: int) -> Inexact[Array, "1+classes columns columns"]:
    """Σ, then each Σ_j, of what a precoder with these columns multiplies: ż or [ż; conj(ż)]."""
    xp = namespace(stats.priors)
    if columns == sum(stats.widths):
        return xp.concatenate([stats.covariance[None], stats.class_covariances])
    # The overall Σ is recomputed here with the overall Γ, rather than read from `stats`. The two
    # can nearly cancel, so both must come from the same rounded means.
    covariances, relations = stats.class_covariances, stats.class_relations
    within = xp.block([[covariances, relations], [relations.conj(), covariances.conj()]])
    offsets = stats.class_means - stats.mean[None]
    offsets = xp.concatenate([offsets, offsets.conj()], axis=1)
    return xp.concatenate([_total_covariance(stats.priors, offsets, within)[None], within])
