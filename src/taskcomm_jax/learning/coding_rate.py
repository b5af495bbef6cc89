"""The MCR² objective on a batch of real features (Section III)."""

from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from taskcomm_jax.data.labels import check_numbered
from taskcomm_jax.data.rows import Rows, as_array, as_numbers
from taskcomm_jax.errors import InputError
from taskcomm_jax.numerics.linalg import inverse_and_logdet

# The rates come from second moments while the rounding error of D·S/ε² is this small beside the I
# that is added to it. Beyond that they come from a QR factorisation.
_ROUNDING_OF_MOMENTS = 1e-3
# The QR factorisation gives NaN if the rounding error of a pivot is more than this share of it.
_ROUNDING_OF_PIVOTS = 3e-2


class CodingRates(NamedTuple):
    """Coding rates in nats: R of all samples together, R_c class by class, and ΔR = R − R_c."""

    whole: Float[Array, ""]
    by_class: Float[Array, ""]
    reduction: Float[Array, ""]


def coding_rates(
    features: ArrayLike, labels: ArrayLike, classes: int, *, epsilon_squared: float = 0.5
) -> CodingRates:
    """The coding rates R, R_c and ΔR = R − R_c of a batch of features: equations 11 to 13.

    With S the second moment of a set of samples, its rate is ½ log det(I + D·S/ε²). R_c weighs the
    classes by their shares of the batch, so an absent class adds nothing. The cost is linear in the
    samples: no membership matrix is formed. Differentiable, and safe under `jit`.

    A label out of range is refused, and so are features too large for their precision to tell
    whether they span a direction. Under `jit` or `grad`, what is traced gives NaN instead.

    Args:
        features: real, (samples, D). They are neither centred nor scaled here.
        labels: integers from 0 and below `classes`, (samples,).
        classes: their number, J.
        epsilon_squared: the square of the coding precision ε, which is in the features' units.

    Returns:
        A named tuple of scalars in nats. R is `whole`, R_c is `by_class` and ΔR is `reduction`.

    Example:
        >>> import taskcomm_jax as tc
        >>> rates = tc.learning.coding_rates([[1, 0], [0, 1]], [0, 1], 2, epsilon_squared=1.0)
        >>> round(float(rates.reduction), 4)  # log 2 − ½ log 3
        0.1438
    """
    if not _traced(features):
        features = as_numbers(as_array(features, "features"), "features")
    if not _traced(labels):
        check_numbered(labels := as_array(labels, "labels"), classes)
    features, labels = jnp.asarray(features), jnp.asarray(labels)
    if jnp.iscomplexobj(features):
        raise InputError("coding_rates takes real features: call unpack on complex ones.")
    chex.assert_shape(
        [features, labels],
        [(labels.size, None), (None,)],
        custom_message="Features must be (samples, D), with one label a sample",
        exception_type=InputError,
    )
    rates = _rates(features, labels, classes, epsilon_squared)
    if not _traced(rates) and not jnp.isfinite(rates.reduction):
        Rows(as_array(features, "features"), "features").check_finite()
        if not epsilon_squared > 0:
            raise InputError(f"epsilon_squared must be positive, not {epsilon_squared}.")
        raise InputError(
            f"Features of size {abs(features).max():.1e} are too large beside ε for "
            f"{rates.whole.dtype}: rescale them, or raise epsilon_squared or the precision."
        )
    return rates


def unit_rates(features: Array, labels: Array, classes: int, epsilon_squared: float) -> CodingRates:
    """`coding_rates` of an encoder's normalised features. At any usual ε no QR is compiled."""
    quick = _moments_suffice(features, 1.0, epsilon_squared)
    return _rates(features, labels, classes, epsilon_squared, quick=quick)


def _moments_suffice(features: Array, energy: Any, epsilon_squared: float) -> Any:
    """Whether second moments are accurate enough, if no squared norm is above `energy`."""
    rounding = float(jnp.finfo(features.dtype).eps) * features.shape[1] * energy
    return rounding < _ROUNDING_OF_MOMENTS * epsilon_squared


@jax.jit(static_argnames=("classes", "quick"))
def _rates(
    features: Array, labels: Array, classes: int, epsilon_squared: float, quick: bool = False
) -> CodingRates:
    dtype = features.dtype if features.dtype == jnp.float64 else jnp.float32
    features, (samples, dim) = features.astype(dtype), features.shape
    members = labels.astype(dtype)[None] == jnp.arange(classes, dtype=dtype)[:, None]
    valid = members.any(axis=0).all() & (epsilon_squared > 0)
    # The first set is the whole batch, and the others are the classes.
    members = jnp.concatenate([jnp.ones_like(members[:1]), members]).astype(dtype)
    counts = members.sum(axis=1)
    scales = dim / (epsilon_squared * jnp.maximum(counts, 1))
    if quick:
        rates = _by_moments(features, members, scales)
    else:
        moments_suffice = _moments_suffice(
            features, (features**2).sum(axis=1).max(), epsilon_squared
        )
        rates = jax.lax.cond(moments_suffice, _by_moments, _by_qr, features, members, scales)
    rates *= jnp.where(valid, 1, jnp.nan)  # a product, so that the gradient is NaN too
    by_class = jnp.sum(counts[1:] / samples * rates[1:])
    return CodingRates(rates[0], by_class, rates[0] - by_class)


def _by_moments(features: Array, members: Array, scales: Array) -> Float[Array, " sets"]:
    """½ log det(I + scale·ZᵀZ) for each set of samples Z."""
    sums = jnp.einsum("jm,md,me->jde", members, features, features, precision="highest")
    identity = jnp.eye(features.shape[1], dtype=features.dtype)[None]
    return inverse_and_logdet(identity + scales[:, None, None] * sums)[1] / 2


@jax.checkpoint
def _by_qr(features: Array, members: Array, scales: Array) -> Float[Array, " sets"]:
    """The same without forming ZᵀZ, whose rounding would swamp the I."""
    weights = jnp.sqrt(scales)[:, None] * members
    return jax.lax.map(lambda weight: _qr_rate(weight[:, None] * features), weights)


@jax.custom_jvp
def _qr_rate(rows: Array) -> Array:
    return _rate_and_gradient(rows)[0]


@_qr_rate.defjvp
def _qr_rate_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    rate, gradient = _rate_and_gradient(*primals)
    return rate, jnp.sum(gradient * tangents[0])


def _rate_and_gradient(rows: Float[Array, "samples dim"]) -> tuple[Array, Array]:
    """½ log det(I + AᵀA) and its gradient, from the QR factors of [A; I]. NaN if inaccurate."""
    (samples, dim), sizes = rows.shape, abs(rows)
    # With its large rows and columns first, QR keeps the accuracy of the small ones.
    row_order, column_order = jnp.argsort(-sizes.max(axis=1)), jnp.argsort(-sizes.max(axis=0))
    q, r = jnp.linalg.qr(
        jnp.vstack([rows[row_order][:, column_order], jnp.eye(dim, dtype=rows.dtype)])
    )
    pivots, count = abs(jnp.diagonal(r)), rows.any(axis=1).sum(dtype=rows.dtype)
    rounding = jnp.finfo(rows.dtype).eps * jnp.sqrt(count) * sizes.max(axis=0)[column_order]
    # Once each sample has had its pivot, what is left comes from I and is not rounded away.
    exempt = jnp.arange(dim, dtype=rows.dtype) >= count
    resolved = jnp.where((exempt | (rounding < _ROUNDING_OF_PIVOTS * pivots)).all(), 1, jnp.nan)
    gradient = jnp.matmul(q[:samples], q[samples:].T, precision="highest")
    gradient = gradient[row_order.argsort()][:, column_order.argsort()]
    return resolved * jnp.log(pivots).sum(), resolved * gradient


def _traced(values: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(values))
