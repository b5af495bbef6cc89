"""Objectives of the received classes, for features that are far wider than the received signal.

The kernels of `mcr2` and `min_error` work on matrices of the features' size, at a cost that grows
as its cube. Here the only large operation is C_j·Xᴴ, for each whitened covariance C_j. It is taken
device by device, since X is block diagonal, and serves both the value and the gradient. The rest
has the size of the received signal, and is left to autodiff.

Layout: that of one draw. `ascent.on_each_lane` maps it over the lanes.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact

from taskcomm_jax.data.features import spans
from taskcomm_jax.numerics.linalg import adjoint, block_diagonal, lifted
from taskcomm_jax.precoders.machinery.layout import PrecoderLayout
from taskcomm_jax.system.link import Link
from taskcomm_jax.system.transmission import by_slot, device_rows


class WideClasses(NamedTuple):
    """The whitened classes, with the coordinates in the order of the devices.

    Attributes:
        columns: each device's columns of all the covariances, which are stacked as rows.
    """

    means: Inexact[Array, "count width"]
    columns: list[Inexact[Array, "count*width _"]]


def wide_classes(means: Array, covariances: Array, sizes: Sequence[int]) -> WideClasses:
    """Cut the covariances up once, so that no step has to copy them."""
    stacked = covariances.reshape(-1, covariances.shape[-1])
    return WideClasses(means, [stacked[:, own].copy() for own in spans(sizes)])


def stacked_channel(link: Link, channel: Inexact[Array, "1_or_slots rows tx"]) -> Array:
    """The paper's H over all slots, whose columns run as the rows of a precoder."""
    selection = by_slot(jnp.eye(link.slots * sum(link.tx), dtype=channel.dtype), link)
    return (channel @ selection).reshape(link.slots * channel.shape[1], -1)


def device_blocks(layout: PrecoderLayout, link: Link, point: Array) -> list[Array]:
    """Each device's X_k."""
    matrix, own = layout.matrix(point), zip(device_rows(link), spans(layout.widths), strict=True)
    return [matrix[rows, columns] for rows, columns in own]


def real_channel(link: Link, stacked: Inexact[Array, "rows slots*tx"]) -> Float[Array, "_ _"]:
    """`stacked_channel` in real coordinates: each device's real parts, then its imaginary ones."""
    if not np.iscomplexobj(stacked):
        return stacked
    own = [stacked[:, rows] for rows in device_rows(link)]
    return jnp.concatenate([jnp.block([[h.real, -h.imag], [h.imag, h.real]]) for h in own], axis=1)


def value_and_gradient(
    objective: Callable[[Array, Array], Array],
    blocks_of: Callable[[Array], list[Array]],
    classes: WideClasses,
    channel: Array,
    point: Array,
) -> tuple[Array, Array]:
    """`objective(centres, spreads)` and its gradient in the point, whose blocks are X_k.

    With the gain G = HX, the centres are each Gμ_j, and the spreads each G·C_j·Gᴴ.
    """
    pairs = zip(classes.columns, blocks_of(point), strict=True)
    products = jnp.concatenate([columns @ adjoint(block) for columns, block in pairs], axis=1)
    crosses = (products @ adjoint(channel)).reshape(*classes.means.shape, -1)

    def moments(point: Array) -> tuple[Array, Array]:
        gain = channel @ block_diagonal(blocks_of(point))
        half = gain[None] @ crosses
        return classes.means @ gain.T, half + adjoint(half)

    # `moments` holds C_j·Gᴴ fixed. Its sum is then twice the spread, and has just its derivative.
    (centres, doubled), pull_back = jax.vjp(moments, point)
    value, slopes = jax.value_and_grad(lambda a, b: objective(a, lifted(b)), (0, 1))(
        centres, doubled / 2
    )
    return value, pull_back(slopes)[0]
