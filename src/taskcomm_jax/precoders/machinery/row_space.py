"""Solving for devices that have more antennas than the server.

What a device sends outside the row space of its channel never arrives, and costs power. So its best
precoder is V_k = Q_k·U_k, where Q_k is an orthonormal basis of that space in each slot. U_k is the
best precoder for the channel H_k·Q_k, which has only as many columns as the server has antennas.

`mcr2`, `min_error`, `min_error_linear` and `lmmse` solve there, and project any `init` into it.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Inexact

from taskcomm_jax.data.features import spans
from taskcomm_jax.numerics.linalg import adjoint, column_basis
from taskcomm_jax.system.link import Link
from taskcomm_jax.system.stats import Stats
from taskcomm_jax.system.transmission import (
    Channel,
    Precoder,
    amplified,
    device_rows,
    transmit_power,
)

# Up to this many antennas a device, finding the bases saves less time than it takes to compile.
_FEW_ANTENNAS = 8


def narrowed(link: Link) -> Link:
    """The link on which to solve. It is `link` itself unless some device has many antennas."""
    if max(link.tx) <= max(link.rx, _FEW_ANTENNAS):
        return link
    return link.replace(tx=tuple(min(antennas, link.rx) for antennas in link.tx))


class RowSpaces:
    """The bases for one channel, and the maps to and from the narrowed link.

    Attributes:
        channel: each H_k·Q_k, side by side.
    """

    def __init__(self, link: Link, channel: Channel) -> None:
        self._link, self._narrow = link, narrowed(link)
        slots = channel.reshape(-1, link.rx, sum(link.tx))
        own = [slots[..., columns] for columns in spans(link.tx)]
        # The devices are padded to one size, so that they share one Cholesky loop.
        padding = [[(0, 0), (0, 0), (0, max(link.tx) - antennas)] for antennas in link.tx]
        tall = adjoint(jnp.stack([jnp.pad(*pair) for pair in zip(own, padding, strict=True)]))
        self._bases: list[Inexact[Array, "1_or_slots tx_k narrow_k"]] = [
            adjoint(basis[..., :n]) if n > link.rx else jnp.eye(n, dtype=basis.dtype)[None]
            for basis, n in zip(jax.vmap(jax.vmap(column_basis))(tall), link.tx, strict=True)
        ]
        narrow = [block @ basis for block, basis in zip(own, self._bases, strict=True)]
        self.channel = jnp.concatenate(narrow, axis=-1).reshape(*channel.shape[:-1], -1)

    def project(self, precoder: Precoder) -> Precoder:
        """U = QᴴV."""
        blocks = zip(self._bases, _blocks(precoder, self._link), strict=True)
        return _joined([adjoint(basis) @ block for basis, block in blocks])

    def expand(self, precoder: Precoder, stats: Stats) -> Precoder:
        """V = QU, with no more power than U has, whatever the rounding in Q."""
        blocks = zip(self._bases, _blocks(precoder, self._narrow), strict=True)
        expanded = _joined([basis @ block for basis, block in blocks])
        allowed = transmit_power(precoder, stats, self._narrow)
        spent = transmit_power(expanded, stats, self._link)
        over = spent > allowed
        ratios = jnp.where(over, allowed, 1) / jnp.where(over, spent, 1)
        return amplified(expanded, jnp.sqrt(ratios), self._link)


def _blocks(precoder: Precoder, link: Link) -> list[Inexact[Array, "slots tx_k columns"]]:
    return [precoder[rows].reshape(link.slots, -1, precoder.shape[1]) for rows in device_rows(link)]


def _joined(blocks: list[Inexact[Array, "slots tx_k columns"]]) -> Precoder:
    return jnp.concatenate([block.reshape(-1, block.shape[-1]) for block in blocks])
