"""A step on a wide band, taken in the few directions that it can reach.

The gain G = HX has one column a symbol, however many slots there are. A step that sees the received
signal only within the span P of those columns moves X_k within the span Q_k of H_kᴴP. So it is the
same step on the small channel PᴴH_kQ_k, from the point Q_kᴴX_k.

Layout: that of `blockwise`, but a channel stays as its slots, (slot, row, antenna, device).
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from taskcomm_jax.numerics.driver import State, Step
from taskcomm_jax.numerics.linalg import adjoint, column_basis, squared
from taskcomm_jax.numerics.split import Split


def narrowed(step: Step) -> Step:
    """`step`, at a cost linear in the slots. Its problem starts with the channel."""

    def wide_step(problem: PyTree, state: State) -> tuple[State, Array]:
        slots, *rest = problem
        point = jax.lax.complex(state.memory.real, state.memory.imag)
        slots = jnp.broadcast_to(slots, (*slots.shape[:-1], point.shape[-1]))
        bases, *small = jax.vmap(_narrow, -1, (0, -1, -1))(slots.astype(point.dtype), point)
        channel, start = map(Split.of, small)
        reached, change = step((channel, *rest), state._replace(memory=start))
        moved = jax.lax.complex(reached.memory.real, reached.memory.imag)
        following = jax.vmap(_widen, (0, -1), -1)(bases, moved)
        return State(state.memory, reached.value, Split.of(following)), change

    return wide_step


def _narrow(channel: Array, point: Array) -> tuple[Array, Array, Array]:
    """Each Q_kᴴ, the small channel and the small point."""
    slots, rows, antennas, devices = channel.shape
    gain = jnp.einsum("trnk,ktns->trks", channel, point.reshape(devices, slots, antennas, -1))
    basis = _basis(gain.reshape(slots * rows, -1)).reshape(-1, slots, rows)
    seen = jnp.einsum("ptr,trnk->kptn", basis, channel).reshape(devices, len(basis), -1)
    bases = jax.vmap(_basis)(adjoint(seen))
    return bases, seen @ adjoint(bases), bases @ point


def _basis(matrix: Array) -> Array:
    rows, columns = matrix.shape
    return column_basis(matrix) if rows > columns else jnp.eye(rows, dtype=matrix.dtype)


def _widen(bases: Array, point: Array) -> Array:
    """Q_k·X_k. Rounding in Q_k must not carry it beyond the budget."""
    point = adjoint(bases) @ point
    return point * jax.lax.rsqrt(jnp.maximum(squared(point).sum((1, 2), keepdims=True), 1))
