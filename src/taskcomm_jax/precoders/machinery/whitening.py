"""The coordinates that solvers work in.

With V_k = √(T·P_k)·X_k·W_k, where W_k whitens device k's features, each budget is the unit ball
‖X_k‖ ≤ 1. With the channel in units of the noise, no physical scale is left in the problem.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Inexact, PRNGKeyArray

from taskcomm_jax.numerics.gaussian import gaussian_in_any_precision
from taskcomm_jax.numerics.linalg import (
    adjoint,
    compressed,
    congruences,
    inverse_cholesky,
    lifted,
    safe_rsqrt,
    squared,
)
from taskcomm_jax.numerics.shapes import check_key
from taskcomm_jax.system.link import Link
from taskcomm_jax.system.realform import symbol_covariances
from taskcomm_jax.system.stats import Stats
from taskcomm_jax.system.transmission import check_precoder, check_system, device_rows


def owners(sizes: tuple[int, ...], repeats: int = 1) -> np.ndarray:
    """The device that each row or column belongs to."""
    return np.repeat(np.arange(len(sizes)), repeats * np.array(sizes))


def block_mask(stats: Stats, link: Link) -> np.ndarray:
    """Where a block-diagonal precoder may be other than zero."""
    return owners(link.tx, link.slots)[:, None] == owners(stats.widths)[None]


def pivot_floors(covariance: Inexact[Array, "n n"]) -> Float[Array, " n"]:
    """An entry that keeps no more variance than this, given the earlier ones, depends on them."""
    variances = jax.lax.stop_gradient(jnp.diagonal(covariance).real)
    return 1e3 * jnp.finfo(variances.dtype).eps * variances


def whitener(
    covariance: Inexact[Array, "n n"], owner: np.ndarray, rounding: ArrayLike = 0.0
) -> Inexact[Array, "n n"]:
    """W, which whitens each device's entries apart, and drops dead and dependent ones.

    `rounding` is the error in each variance, where that is more than its own last digit.
    """
    same_device = owner[:, None] == owner[None]
    floor = jnp.maximum(pivot_floors(covariance), rounding)
    return inverse_cholesky(lifted(jnp.where(same_device, covariance, 0)), floor)


class Whitened(NamedTuple):
    """The features' part of the problem, which no channel draw changes."""

    whitener: Inexact[Array, "width width"]
    covariances: Inexact[Array, "1+classes width width"]
    amplitudes: Float[Array, " slots*tx"]

    def precoder(self, point: Array) -> Array:
        """V for the point X."""
        return self.amplitudes[:, None] * (point @ self.whitener)


def amplitudes(link: Link) -> Float[Array, " slots*tx"]:
    """√(T·P_k) for each row of a precoder."""
    return jnp.sqrt(link.slots * link.budgets)[owners(link.tx, link.slots)]


def whiten(stats: Stats, link: Link) -> Whitened:
    """Whiten each device's features."""
    matrix = whitener(stats.covariance, owners(stats.widths))
    covariances = lifted(symbol_covariances(stats, len(matrix)))
    return Whitened(matrix, congruences(matrix, covariances), amplitudes(link))


def unit_channel(
    stats: Stats, link: Link, channel: Array, noise: Array, *, compress: bool = True
) -> Inexact[Array, "1_or_slots rows tx"]:
    """Each slot's channel at full power, in units of the noise, on at most Σtx antennas."""
    check_system(stats, link, channel)
    gains = jnp.sqrt(link.slots * link.budgets)[owners(link.tx)] / jnp.sqrt(noise)
    scaled = channel.reshape(-1, link.rx, sum(link.tx)) * gains[None, None]
    scaled = scaled.astype(jnp.result_type(scaled, stats.covariance))
    return jax.vmap(compressed)(scaled) if compress else scaled


def at_full_power(shape: Array, stats: Stats, link: Link) -> Array:
    """Scale each device's block of a precoder to spend its budget, unless it sends nothing."""
    energies = (shape @ lifted(stats.covariance) * shape.conj()).real.sum(1)
    return shape * (amplitudes(link) * safe_rsqrt(_by_device(energies, link)))[:, None]


def _by_device(rows: Array, link: Link) -> Array:
    """Each device's sum, at each of its rows."""
    return jnp.concatenate([jnp.full_like(rows[own], rows[own].sum()) for own in device_rows(link)])


def device_norms(point: Array, link: Link) -> Float[Array, " slots*tx"]:
    """‖X_k‖², at each of device k's rows."""
    return _by_device(squared(point).sum(1), link)


def on_spheres(point: Array, link: Link) -> Array:
    """Scale each device's block to spend its whole budget, unless it is zero."""
    return point * safe_rsqrt(device_norms(point, link))[:, None]


def random_point(key: PRNGKeyArray, white: Whitened, stats: Stats, link: Link) -> Array:
    """A point at full power that favours no direction."""
    check_key(key)
    live = block_mask(stats, link) & (jnp.diagonal(white.whitener) != 0)[None]
    entries = gaussian_in_any_precision(key, live.shape, white.whitener.dtype)
    return on_spheres(jnp.where(live, entries, 0), link)


def starting_point(
    key: PRNGKeyArray, init: Array | None, white: Whitened, stats: Stats, link: Link
) -> Array:
    """X for `init`, or else a random one."""
    if init is None:
        return random_point(key, white, stats, link)
    return point_of(init, white, stats, link)


def point_of(precoder: Array, white: Whitened, stats: Stats, link: Link) -> Array:
    """X for a user's V, less what lies outside the diagonal blocks or beyond the budgets."""
    check_precoder(precoder, stats, link, linear=True, name="init")
    own = block_mask(stats, link)
    precoder = precoder.astype(white.whitener.dtype)
    point = jnp.where(own, precoder, 0) @ lifted(stats.covariance) @ adjoint(white.whitener)
    point = jnp.where(own, point, 0) / white.amplitudes[:, None]
    return point * jax.lax.rsqrt(jnp.maximum(device_norms(point, link), 1))[:, None]
