"""Linear and widely linear precoders as points for `lbfgs`, in one unit ball for each device.

The features are whitened as in `whitening.py`, so that each power budget becomes a unit ball.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from taskcomm_jax.data.features import part_columns, spans
from taskcomm_jax.numerics import lbfgs
from taskcomm_jax.numerics.driver import State
from taskcomm_jax.numerics.host import namespace
from taskcomm_jax.numerics.linalg import lifted, safe_rsqrt
from taskcomm_jax.numerics.shapes import check_key
from taskcomm_jax.precoders.machinery.iterative import SolverInputs
from taskcomm_jax.precoders.machinery.layout import PrecoderLayout
from taskcomm_jax.precoders.machinery.whitening import (
    amplitudes,
    owners,
    point_of,
    precoder_of,
    symbol_whitener,
    whitener,
)
from taskcomm_jax.system.realform import real_covariance, real_map
from taskcomm_jax.system.stats import Stats
from taskcomm_jax.system.transmission import check_precoder

# A random start leaves a little power unspent, so that a device whose signal only does harm can
# reduce its power: on a ball's surface, `lbfgs` has almost no gradient inwards.
_START_RADIUS = 0.995


class Coordinates(NamedTuple):
    """A parametrisation of the precoder for one solve.

    Attributes:
        start: the point to start from.
        precoder: the function from a point to its precoder.
        layout: how a point is laid out.
    """

    start: Float[Array, "entries devices"]
    precoder: Callable[[Array], Array]
    layout: PrecoderLayout

    def read(self, state: State) -> tuple[Array, Array]:
        """The precoder and the value that a state of `lbfgs` has reached."""
        return self.precoder(lbfgs.without_slack(state.point)), state.value


def column_whitener(stats: Stats, widely: bool) -> Array:
    """The matrix from the features to what a point's columns multiply.

    For a linear precoder both are symbols. For a widely linear one they are real features, in the
    order in which they are stored.
    """
    if not widely:
        return symbol_whitener(stats)
    xp, order = namespace(stats.priors), stored_order(stats)
    covariance = real_covariance(stats)[order][:, order]
    # The variance of a real or imaginary part is known only to the last digits of its symbol's.
    rounding = 4 * jnp.finfo(covariance.dtype).eps * xp.diagonal(stats.covariance).real
    return whitener(covariance, owners(stats.dims), xp.tile(rounding, 2)[order])


def real_whitener(white: Array, stats: Stats, widely: bool) -> list[Float[Array, "_ dim"]]:
    """Each device's rows of `column_whitener`, as a real matrix on the real form of the features.

    If a point's columns multiply complex symbols, a device has rows for all their real parts and
    then for all their imaginary parts. These are called the two copies of a column. Otherwise a
    column has one copy.
    """
    if widely:
        on_parts = white[:, np.concatenate(part_columns(stats.dims))]
        return [on_parts[own] for own in spans(stats.dims)]
    return [real_map(white[own], stats) for own in spans(stats.widths)]


def padded_rows(
    own: list[Float[Array, "_ n"]], copies: int
) -> Float[Array, "device copy symbol n"]:
    """Matrices with the rows of `real_whitener`, padded with zeros to one size."""
    xp, symbols = namespace(*own), max(map(len, own)) // copies
    by_copy = (rows.reshape(copies, -1, rows.shape[1]) for rows in own)
    return xp.stack([xp.pad(x, [(0, 0), (0, symbols - x.shape[1]), (0, 0)]) for x in by_copy])


def copies_of(stats: Stats, widely: bool) -> int:
    """The copies of a column: see `real_whitener`."""
    return 1 if widely or stats.real else 2


def coordinates_for(inputs: SolverInputs, white: Array, widely: bool) -> Coordinates:
    """Those of a linear or a widely linear precoder, given its `column_whitener`."""
    return (_widely_linear if widely else _linear)(inputs, white)


def stored_order(stats: Stats) -> np.ndarray:
    """Where each stored column lies in the real form."""
    if stats.real:
        return np.arange(sum(stats.dims))
    return np.argsort(np.concatenate(part_columns(stats.dims)))


def _random_start(key: Array, layout: PrecoderLayout, live: Array) -> Array:
    """A random point, the same in any precision. Columns that are not `live` are zero."""
    check_key(key)
    mask = layout.blocks(jnp.broadcast_to(live[None], (layout.slots * sum(layout.tx), len(live))))
    entries = jax.random.uniform(key, (math.prod(layout.shape),), jnp.float32, minval=-1)
    point = jnp.where(mask[None], entries.reshape(layout.shape), 0).reshape(-1, len(layout.tx))
    return point * (_START_RADIUS * safe_rsqrt((point**2).sum(0)))[None]


def _linear(inputs: SolverInputs, white: Array) -> Coordinates:
    """Coordinates for V, whose columns multiply the whitened symbols."""
    key, stats, link, _, init = inputs
    layout = PrecoderLayout.of(stats, link)
    if init is None:
        start = _random_start(key, layout, jnp.diagonal(white) != 0)
    else:
        start = layout.flatten(point_of(init, white, stats, link))
    start = start.astype(stats.priors.dtype)

    def precoder(point: Array) -> Array:
        return precoder_of(layout.matrix(point), white, link)

    return Coordinates(start, precoder, layout)


def _widely_linear(inputs: SolverInputs, white: Array) -> Coordinates:
    """Coordinates for [V, V_conj]: a complex matrix that multiplies the whitened real features."""
    key, stats, link, _, init = inputs
    layout = PrecoderLayout(link.slots, link.tx, stats.dims, 2)
    real, imaginary = part_columns(stats.dims)
    scales = amplitudes(link)[:, None]

    # Re ż = (ż + conj ż)/2 and Im ż = −i(ż − conj ż)/2, which gives the whitener of [ż; conj ż].
    on_real, on_imaginary = white[:, real], 1j * white[:, imaginary]
    on_symbols = jnp.concatenate([on_real - on_imaginary, on_real + on_imaginary], axis=1) / 2

    def precoder(point: Array) -> Array:
        return scales * (layout.matrix(point) @ on_symbols)

    if init is None:
        start = _random_start(key, layout, jnp.diagonal(white) != 0)
    else:
        check_precoder(init, stats, link, name="init")
        order = stored_order(stats)
        covariance = real_covariance(stats)[order][:, order]
        # A linear `init` has V_conj = 0. As in `point_of`, it is cut to the blocks and the budgets.
        v, v_conj = jnp.split(jnp.pad(init, [(0, 0), (0, len(order) - init.shape[1])]), 2, axis=1)
        matrix = jnp.concatenate([v + v_conj, 1j * (v - v_conj)], axis=1)[:, order]
        own = layout.matrix(layout.flatten(matrix))
        start = layout.flatten(own @ lifted(covariance) @ white.T / scales)
        start *= jax.lax.rsqrt(jnp.maximum((start**2).sum(0), 1))[None]
    return Coordinates(start.astype(stats.priors.dtype), precoder, layout)
