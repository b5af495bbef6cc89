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

from taskcomm_jax.data.features import part_columns
from taskcomm_jax.numerics import lbfgs
from taskcomm_jax.numerics.driver import State
from taskcomm_jax.numerics.linalg import lifted, safe_rsqrt
from taskcomm_jax.numerics.shapes import check_key
from taskcomm_jax.precoders.machinery.iterative import SolverInputs
from taskcomm_jax.precoders.machinery.layout import PrecoderLayout
from taskcomm_jax.precoders.machinery.whitening import (
    amplitudes,
    owners,
    point_of,
    whiten,
    whitener,
)
from taskcomm_jax.system.realform import real_covariance, real_map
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
        whitener: the real matrix from the features to what the point's columns multiply. If those
            are complex symbols, it gives all their real parts and then all their imaginary parts.
            These are called the two copies of a column. Otherwise a column has one copy.
    """

    start: Float[Array, "entries devices"]
    precoder: Callable[[Array], Array]
    layout: PrecoderLayout
    whitener: Float[Array, "dim dim"]

    def read(self, state: State) -> tuple[Array, Array]:
        """The precoder and the value that a state of `lbfgs` has reached."""
        return self.precoder(lbfgs.without_slack(state.point)), state.value

    def padded(self, matrix: Float[Array, "dim n"]) -> Float[Array, "device symbol copy n"]:
        """Group by device the rows of a matrix that has those of `whitener`, and pad with zeros."""
        *_, symbols, devices = self.layout.shape
        places = np.arange(symbols * devices).reshape(symbols, devices).T.ravel()
        placing = (places[:, None] == self.layout.symbols[None]).astype(matrix.dtype)
        rows = placing[None] @ matrix.reshape(-1, placing.shape[1], matrix.shape[1])
        return rows.swapaxes(0, 1).reshape(devices, symbols, len(rows), -1)


def _random_start(key: Array, layout: PrecoderLayout, live: Array) -> Array:
    """A random point, the same in any precision. Columns that are not `live` are zero."""
    check_key(key)
    mask = layout.blocks(jnp.broadcast_to(live[None], (layout.slots * sum(layout.tx), len(live))))
    entries = jax.random.uniform(key, (math.prod(layout.shape),), jnp.float32, minval=-1)
    point = jnp.where(mask[None], entries.reshape(layout.shape), 0).reshape(-1, len(layout.tx))
    return point * (_START_RADIUS * safe_rsqrt((point**2).sum(0)))[None]


def linear(inputs: SolverInputs) -> Coordinates:
    """Coordinates for V, whose columns multiply the whitened symbols."""
    key, stats, link, _, init = inputs
    layout, white = PrecoderLayout.of(stats, link), whiten(stats, link)
    if init is None:
        start = _random_start(key, layout, jnp.diagonal(white.whitener) != 0)
    else:
        start = layout.flatten(point_of(init, white, stats, link))
    start = start.astype(stats.priors.dtype)

    def precoder(point: Array) -> Array:
        return white.precoder(layout.matrix(point))

    return Coordinates(start, precoder, layout, real_map(white.whitener, stats))


def widely_linear(inputs: SolverInputs) -> Coordinates:
    """Coordinates for [V, V_conj]: a complex matrix that multiplies the whitened real features."""
    key, stats, link, _, init = inputs
    layout = PrecoderLayout(link.slots, link.tx, stats.dims, 2)
    real, imaginary = part_columns(stats.dims)
    order = np.argsort(np.concatenate([real, imaginary]))
    covariance = real_covariance(stats)[order][:, order]
    # The variance of a real or imaginary part is known only to the last digits of its symbol's.
    rounding = 4 * jnp.finfo(covariance.dtype).eps * jnp.diagonal(stats.covariance).real
    white = whitener(covariance, owners(stats.dims), jnp.tile(rounding, 2)[order])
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
        # A linear `init` has V_conj = 0. As in `point_of`, it is cut to the blocks and the budgets.
        v, v_conj = jnp.split(jnp.pad(init, [(0, 0), (0, len(order) - init.shape[1])]), 2, axis=1)
        matrix = jnp.concatenate([v + v_conj, 1j * (v - v_conj)], axis=1)[:, order]
        own = layout.matrix(layout.flatten(matrix))
        start = layout.flatten(own @ lifted(covariance) @ white.T / scales)
        start *= jax.lax.rsqrt(jnp.maximum((start**2).sum(0), 1))[None]
    on_parts = white[:, np.concatenate([real, imaginary])]
    return Coordinates(start.astype(stats.priors.dtype), precoder, layout, on_parts)
