"""The normalised coordinates that solvers work in.

Write V_k = √(T·P_k)·X_k·W_k, where W_k whitens device k's features. Device k's power budget is then
the unit ball ‖X_k‖ ≤ 1. With the channel in units of the noise, no physical scale is left in the
problem. Throughout the solvers, a "point" is X and a "precoder" is V.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Inexact, PRNGKeyArray

from taskcomm_jax.data.features import spans
from taskcomm_jax.numerics.gaussian import gaussian_in_any_precision
from taskcomm_jax.numerics.host import namespace
from taskcomm_jax.numerics.linalg import (
    adjoint,
    block_congruences,
    compressed,
    inverse_cholesky,
    lifted,
    safe_rsqrt,
    squared,
)
from taskcomm_jax.numerics.shapes import check_key
from taskcomm_jax.system.link import Link
from taskcomm_jax.system.stats import Stats
from taskcomm_jax.system.transmission import check_precoder, check_system, device_rows

Whitener = Inexact[Array, "width width"]


def owners(sizes: tuple[int, ...], repeats: int = 1) -> np.ndarray:
    """The device that each row or column belongs to."""
    return np.repeat(np.arange(len(sizes)), repeats * np.array(sizes))


def block_mask(stats: Stats, link: Link) -> np.ndarray:
    """True on the diagonal blocks of a precoder, where it may be other than zero."""
    return owners(link.tx, link.slots)[:, None] == owners(stats.widths)[None]


def pivot_floors(covariance: Inexact[Array, "n n"]) -> Float[Array, " n"]:
    """The Cholesky pivots at or below which an entry counts as dependent on the earlier ones.

    A pivot is the variance that an entry has left, given the earlier entries.
    """
    xp = namespace(covariance)
    variances = xp.diagonal(covariance).real
    variances = jax.lax.stop_gradient(variances) if xp is jnp else variances
    return 1e3 * jnp.finfo(variances.dtype).eps * variances


def whitener(
    covariance: Inexact[Array, "n n"], owner: np.ndarray, rounding: ArrayLike = 0.0
) -> Inexact[Array, "n n"]:
    """The block-diagonal W that whitens each device's entries, whose devices `owner` gives.

    An entry that is constant, or that depends on the earlier ones, gets a row of zeros. `rounding`
    is the error in each variance, where that is more than its own last digit.
    """
    xp, same_device = namespace(covariance), owner[:, None] == owner[None]
    floor = xp.maximum(pivot_floors(covariance), rounding)
    return inverse_cholesky(lifted(xp.where(same_device, covariance, 0)), floor)


def symbol_whitener(stats: Stats) -> Whitener:
    """W for the symbols that a linear precoder multiplies."""
    return whitener(stats.covariance, owners(stats.widths))


def whitened(
    white: Inexact[Array, "n n"], covariances: Inexact[Array, "count n n"], sizes: tuple[int, ...]
) -> Inexact[Array, "count n n"]:
    """W·C·Wᴴ for each covariance C, where W has a diagonal block of each of these sizes."""
    return block_congruences([white[own, own] for own in spans(sizes)], lifted(covariances))


def amplitudes(link: Link) -> Float[Array, " slots*tx"]:
    """√(T·P_k) for each row of a precoder."""
    return jnp.sqrt(link.slots * link.budgets)[owners(link.tx, link.slots)]


def precoder_of(point: Array, white: Array, link: Link) -> Array:
    """V for the point X."""
    return amplitudes(link)[:, None] * (point @ white)


def unit_channel(
    stats: Stats, link: Link, channel: Array, noise: Array, *, compress: bool = True
) -> Inexact[Array, "1_or_slots rows tx"]:
    """Each slot's channel as X sees it: times √(T·P_k), over the noise's standard deviation.

    With `compress`, more than Σtx receive antennas are reduced to Σtx rows with the same HᴴH.
    """
    check_system(stats, link, channel)
    gains = jnp.sqrt(link.slots * link.budgets)[owners(link.tx)] / jnp.sqrt(noise)
    scaled = channel.reshape(-1, link.rx, sum(link.tx)) * gains[None, None]
    scaled = scaled.astype(jnp.result_type(scaled, stats.covariance))
    return jax.vmap(compressed)(scaled) if compress else scaled


def at_full_power(precoder: Array, stats: Stats, link: Link) -> Array:
    """Scale each device's block of a precoder to spend its budget, unless it sends nothing."""
    energies = (precoder @ lifted(stats.covariance) * precoder.conj()).real.sum(1)
    return precoder * (amplitudes(link) * safe_rsqrt(_by_device(energies, link)))[:, None]


def _by_device(rows: Array, link: Link) -> Array:
    """Sum a value over each device's rows, and repeat that sum at each of them."""
    return jnp.concatenate([jnp.full_like(rows[own], rows[own].sum()) for own in device_rows(link)])


def _squared_norms(point: Array, link: Link) -> Float[Array, " slots*tx"]:
    """‖X_k‖², at each of device k's rows."""
    return _by_device(squared(point).sum(1), link)


def starting_point(
    key: PRNGKeyArray, init: Array | None, white: Whitener, stats: Stats, link: Link
) -> Array:
    """X for `init`, or else an isotropic random point at full power."""
    if init is not None:
        return point_of(init, white, stats, link)
    check_key(key)
    live = block_mask(stats, link) & (jnp.diagonal(white) != 0)[None]
    point = jnp.where(live, gaussian_in_any_precision(key, live.shape, white.dtype), 0)
    return point * safe_rsqrt(_squared_norms(point, link))[:, None]


def point_of(precoder: Array, white: Whitener, stats: Stats, link: Link) -> Array:
    """X for a user's V, less what lies outside the diagonal blocks or beyond the budgets."""
    check_precoder(precoder, stats, link, linear=True, name="init")
    own = block_mask(stats, link)
    precoder = precoder.astype(white.dtype)
    # WΣWᴴ = I on each device's block, so ΣWᴴ undoes W there.
    point = jnp.where(own, precoder, 0) @ lifted(stats.covariance) @ adjoint(white)
    point = jnp.where(own, point, 0) / amplitudes(link)[:, None]
    return point * jax.lax.rsqrt(jnp.maximum(_squared_norms(point, link), 1))[:, None]
