"""Block-diagonal precoders as dense real arrays, in which every device's block has the same size.

Layout: (part, slot, antenna, symbol, device), where `part` is real then imaginary. A device with
fewer antennas or symbols than the others is padded with zeros. Flattened to (entries, devices),
this is a point of `lbfgs`, with one ball for each device.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact

from taskcomm_jax.data.features import spans
from taskcomm_jax.numerics.linalg import block_diagonal
from taskcomm_jax.system.link import Link
from taskcomm_jax.system.stats import Stats


class PrecoderLayout(NamedTuple):
    """The static sizes of a block-diagonal precoder, and conversions to and from its padded form.

    Attributes:
        slots: T.
        tx: each device's antennas.
        widths: each device's columns.
        parts: 2 if the entries are complex, and 1 if they are real.
    """

    slots: int
    tx: tuple[int, ...]
    widths: tuple[int, ...]
    parts: int

    @staticmethod
    def of(stats: Stats, link: Link) -> "PrecoderLayout":
        """The layout of a system's linear precoders."""
        return PrecoderLayout(link.slots, link.tx, stats.widths, 1 if stats.real else 2)

    @property
    def shape(self) -> tuple[int, ...]:
        """The padded array's shape."""
        return self.parts, self.slots, max(self.tx), max(self.widths), len(self.tx)

    @property
    def symbols(self) -> np.ndarray:
        """Where each column of the matrix lies among the padded (symbol, device) pairs."""
        return np.concatenate([np.arange(w) * len(self.tx) + k for k, w in enumerate(self.widths)])

    def pad_antennas(self, channel: Inexact[Array, "*rows tx"]) -> Array:
        """A channel's columns as the padded (antenna, device) pairs."""
        whole = [(0, 0)] * (channel.ndim - 1)
        blocks = [channel[..., span] for span in spans(self.tx)]
        return jnp.stack(
            [jnp.pad(x, [*whole, (0, max(self.tx) - x.shape[-1])]) for x in blocks], -1
        )

    def by_slot(self, channel: Inexact[Array, "1_or_slots rows tx"]) -> Array:
        """Each slot's channel, as (slot, row, antenna, device)."""
        return self.pad_antennas(jnp.broadcast_to(channel, (self.slots, *channel.shape[1:])))

    def blocks(self, matrix: Inexact[Array, "slots*tx width"]) -> Array:
        """The diagonal blocks, as (slot, antenna, symbol, device)."""
        blocks = []
        rows = spans([self.slots * antennas for antennas in self.tx])
        for own_rows, columns, antennas in zip(rows, spans(self.widths), self.tx, strict=True):
            block = matrix[own_rows, columns].reshape(self.slots, antennas, -1)
            padding = np.subtract(self.shape[1:4], block.shape)
            blocks.append(jnp.pad(block, [(0, int(size)) for size in padding]))
        return jnp.stack(blocks, axis=-1)

    def flatten(self, matrix: Inexact[Array, "slots*tx width"]) -> Float[Array, "entries devices"]:
        """Each device's block as one real column."""
        blocks = self.blocks(matrix)
        return jnp.stack([blocks.real, blocks.imag][: self.parts]).reshape(-1, len(self.tx))

    def matrix(self, point: Float[Array, "entries devices"]) -> Inexact[Array, "slots*tx width"]:
        """The inverse of `flatten`."""
        parts = point.reshape(self.shape)
        stacked = jax.lax.complex(*parts) if self.parts == 2 else parts[0]
        sizes = enumerate(zip(self.tx, self.widths, strict=True))
        return block_diagonal([stacked[:, :n, :w, k].reshape(-1, w) for k, (n, w) in sizes])
