"""The Gaussian-mixture statistics of the features (Section III-B)."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Inexact

from taskcomm_jax.data.features import part_columns
from taskcomm_jax.data.labels import check_numbered
from taskcomm_jax.data.precision import check_precision
from taskcomm_jax.errors import InputError


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Stats:
    """The Gaussian mixture of equation 16, which is all that precoders know of the features.

    `fit_stats` makes it. These are moments of the packed features ż, in the features' units,
    centred and divided by the number of samples. The axis `width` has D/2 complex entries, or D
    real ones if `real`.

    Attributes:
        mean: μ over all classes, (width,).
        covariance: Σ over all classes, (width, width).
        priors: p_j, each class's share of the samples, (classes,).
        class_means: μ_j, (classes, width).
        class_covariances: Σ_j = E[(ż − μ_j)(ż − μ_j)ᴴ], (classes, width, width).
        class_relations: Γ_j = E[(ż − μ_j)(ż − μ_j)ᵀ], (classes, width, width).
        dims: each device's real feature size D_k.
        real: whether the features stay real, as in Section VI-A.
    """

    mean: Inexact[Array, " width"]
    covariance: Inexact[Array, "width width"]
    priors: Float[Array, " classes"]
    class_means: Inexact[Array, "classes width"]
    class_covariances: Inexact[Array, "classes width width"]
    class_relations: Inexact[Array, "classes width width"]
    dims: tuple[int, ...] = field(metadata={"static": True})
    real: bool = field(default=False, metadata={"static": True})

    @property
    def widths(self) -> tuple[int, ...]:
        """Each device's number of symbols, which is its number of columns in a precoder."""
        return self.dims if self.real else tuple(size // 2 for size in self.dims)


class _RealMoments(NamedTuple):
    """Class statistics of the real features, before they are packed into complex symbols.

    The means are relative to `origin`, the first sample, so that a constant column has a variance
    of exactly zero. The arrays are NumPy's for concrete data, and JAX's for traced data.
    """

    origin: Any
    priors: Any
    means: Any
    covariances: Any


def fit_stats(
    features: ArrayLike,
    labels: ArrayLike,
    dims: Sequence[int],
    *,
    classes: int | None = None,
    real: bool = False,
) -> Stats:
    """Estimate the statistics that precoders and receivers need from training features.

    It can be jitted, and differentiated in `features`. A traced label out of range gives NaN.

    Args:
        features: real, (samples, sum(dims)), with the devices side by side, in any units.
        labels: integers from 0, (samples,).
        dims: each device's feature size D_k.
        classes: their number J, needed only when the labels are traced. A class with no sample
            gets prior 0.
        real: keep the features real, for a `Link(real=True)`.

    Returns:
        The `Stats` of the Gaussian mixture of equation 16.

    Example:
        >>> import taskcomm_jax as tc
        >>> stats = tc.fit_stats([[1.0, 0.0], [-1.0, 0.0]], [0, 1], dims=[2])
        >>> stats.priors.tolist(), stats.covariance.tolist()
        ([0.5, 0.5], [[(1+0j)]])
    """
    dims = tuple(int(size) for size in dims)
    if np.shape(features)[1:] != (sum(dims),) or np.shape(labels) != np.shape(features)[:1]:
        raise InputError(
            f"Features of shape {np.shape(features)} and labels of shape {np.shape(labels)} "
            f"are not (samples, {sum(dims)}) and (samples,), as dims {dims} ask."
        )
    if np.iscomplexobj(features):  # type: ignore[arg-type]
        raise InputError("fit_stats takes real features: call unpack on complex ones.")
    if not isinstance(labels, jax.core.Tracer):
        labels = np.asarray(labels)
        if not len(labels) or labels.dtype.kind not in "biuf" or not labels.min() >= 0:
            raise InputError("Labels must be integers from 0: Features numbers any others.")
        classes = int(min(labels.max(), 2**31)) + 1 if classes is None else classes
        check_numbered(labels, classes)
    elif classes is None:
        raise InputError("Pass classes= to fit_stats when the labels are traced.")
    traced = any(isinstance(array, jax.core.Tracer) for array in (features, labels))
    moments = _traced_moments if traced else functools.partial(_host_moments, dims=dims, real=real)
    origin, priors, means, covariances = moments(features, labels, classes)
    relations = covariances
    if not real:
        # For ż = a + jb, Σ = C_aa + C_bb + j(C_ba − C_ab) and Γ = C_aa − C_bb + j(C_ba + C_ab).
        re, im = part_columns(dims)
        rr, ri, ir, ii = (covariances[:, a][:, :, b] for a in (re, im) for b in (re, im))
        origin, means = (x[..., re] + 1j * x[..., im] for x in (origin, means))
        covariances, relations = rr + ii + 1j * (ir - ri), rr - ii + 1j * (ir + ri)
    # The overall covariance follows from the law of total covariance.
    mean = (priors[:, None] * means).sum(0)
    offsets = means - mean[None]
    second_moments = covariances + offsets[:, :, None] * offsets[:, None].conj()
    covariance = (priors[:, None, None] * second_moments).sum(0)
    mean, means = origin + mean, origin[None] + means
    stats = Stats(mean, covariance, priors, means, covariances, relations, dims, real)
    return jax.device_put(stats)


def _host_moments(
    features: Any, labels: Any, classes: int, dims: tuple[int, ...], real: bool
) -> _RealMoments:
    """Concrete data is checked, and summed in float64 with nothing to compile."""
    features, labels = np.asarray(features, np.float64), np.asarray(labels)
    if len(rows := np.flatnonzero(~np.isfinite(features).all(1))):
        raise InputError(f"Row {rows[0]} of the features holds NaN or infinity.")
    check_precision(features, dims, real)
    counts = np.bincount(labels.astype(int), minlength=classes)
    means = np.zeros((len(counts), features.shape[1]))
    covariances = np.zeros((*means.shape, features.shape[1]))
    for label in np.flatnonzero(counts):
        members = features[labels == label] - features[0]
        means[label] = members.mean(0)
        members -= means[label]
        covariances[label] = members.T @ members / len(members)
    return _RealMoments(features[0], counts / len(labels), means, covariances)


def _traced_moments(features: Any, labels: Any, classes: int) -> _RealMoments:
    """The moments in JAX, for `jit` and `grad`. They are NaN if a label is out of range."""
    features, labels = jnp.asarray(features), jnp.asarray(labels)
    origin, features = features[0], features - features[:1]

    def moments(label: Array) -> tuple[Array, Array, Array]:
        member = (labels == label).astype(features.dtype)[:, None]
        weights = member / jnp.maximum(member.sum(), 1)
        mean = (weights * features).sum(0)
        centred = features - mean[None]
        return member.mean(), mean, jnp.matmul((weights * centred).T, centred, precision="highest")

    nan_if_invalid = jnp.where(jnp.isin(labels, jnp.arange(classes)).all(), 1, jnp.nan)
    by_class = jax.lax.map(moments, jnp.arange(classes))
    return _RealMoments(origin, *(nan_if_invalid * moment for moment in by_class))
