"""Iterative water-filling (Yu et al., 2004), which maximises the sum rate and ignores the task.

While every stream keeps to one slot, no slot's interference reaches another, so each device's
eigenmodes keep to one slot too. Slots then share only the water level.

Layout: that of `machinery/blockwise.py` for one slot, with an axis of slots before the lanes. A
step merges those two axes, so the matrix kernels treat each slot as one more lane. The state's
memory is the next point, and each device's eigenmodes.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from taskcomm_jax.data.features import spans
from taskcomm_jax.numerics.compile import pure
from taskcomm_jax.numerics.driver import State
from taskcomm_jax.numerics.host import namespace
from taskcomm_jax.numerics.jacobi import refine_eigenvectors
from taskcomm_jax.numerics.linalg import block_diagonal, safe_rsqrt, square_roots
from taskcomm_jax.numerics.split import SplitComplex, shifted_inverse
from taskcomm_jax.numerics.sums import total
from taskcomm_jax.precoders.machinery import blockwise
from taskcomm_jax.precoders.machinery.iterative import Plan, Solver, SolverInputs
from taskcomm_jax.precoders.machinery.layout import PrecoderLayout
from taskcomm_jax.precoders.machinery.solution import Solution
from taskcomm_jax.precoders.machinery.whitening import at_full_power, pivot_floors, unit_channel
from taskcomm_jax.runtime.declarations import declare
from taskcomm_jax.system.link import Link
from taskcomm_jax.system.stats import Stats
from taskcomm_jax.system.transmission import Channel

# A few cycles are enough: each step starts from the last one's eigenvectors, so they converge along
# with the water-filling.
_JACOBI_CYCLES = 2


def _water_fill(gains: Float[Array, "modes lanes"], streams: Array, symbols: int) -> Array:
    """Water-fill a unit of power over the strongest `streams` of the modes with these gains.

    Returns amplitudes, (symbol, mode, lanes). Symbol s is sent on the mode of rank s alone.
    """
    index = jnp.arange(len(gains), dtype=gains.dtype)[:, None]

    def take_best(remaining: Array, _: None) -> tuple[Array, tuple[Array, Array]]:
        best = remaining.max(0)
        chosen = index == jnp.where(remaining == best[None], index, len(remaining)).min(0)[None]
        return jnp.where(chosen, 0, remaining), (chosen, total(jnp.where(chosen, remaining, 0)))

    chosen, gains = jax.lax.scan(take_best, gains, length=symbols)[1]
    ranks, best = jnp.arange(symbols, dtype=gains.dtype)[:, None], gains[:1]
    usable = (ranks < streams[None]) & (gains > jnp.finfo(gains.dtype).eps * best)
    # Each floor 1/gain is measured from the lowest, so that a low SNR loses no digits.
    gains, best = jnp.where(usable, gains, 1), jnp.where(usable, best, 1)
    floors = (1 - gains / best) / gains
    # Sharing the power among the best m modes gives a level for each m. The true one is the least.
    level = jnp.where(usable, (1 + floors.cumsum(0)) / (ranks + 1), jnp.inf).min(0, keepdims=True)
    powers = jnp.where(usable, jnp.maximum(level - floors, 0), 0)
    return jnp.where(chosen, (powers * safe_rsqrt(powers))[:, None], 0)


def _step(problem: tuple[SplitComplex, Array], state: State) -> tuple[State, Array]:
    """Each device in turn water-fills against the noise and the other devices' interference."""
    devices, antennas, symbols, slots, lanes = state.memory[0].shape
    channel, point, modes = jax.tree.map(
        lambda x: jnp.broadcast_to(x, (*x.shape[:-1], lanes)).reshape(*x.shape[:-2], -1),
        (problem[0], *state.memory),
    )

    def inverse_and_rate(gain: SplitComplex) -> tuple[SplitComplex, Array]:
        return shifted_inverse((gain @ gain.adjoint())[None])

    def update(
        gain: SplitComplex, device: tuple
    ) -> tuple[SplitComplex, tuple[SplitComplex, SplitComplex]]:
        k, own, own_modes = device
        others = blockwise.with_device(gain, k, devices)
        quadratic = own.adjoint() @ (inverse_and_rate(others)[0][0] @ own)
        gains, own_modes = refine_eigenvectors(quadratic, own_modes, _JACOBI_CYCLES)
        amplitudes = _water_fill(gains.reshape(-1, lanes), problem[1][k], symbols)
        amplitudes = amplitudes.reshape(symbols, antennas, -1).swapaxes(0, 1)
        block = own_modes @ SplitComplex.of(amplitudes)
        return blockwise.with_device(gain, k, devices, own @ block), (block, own_modes)

    gain = blockwise.gain_of(channel, point)
    value = total(inverse_and_rate(gain)[1].reshape(slots, lanes))
    following = jax.lax.scan(update, gain, (jnp.arange(devices), channel, modes))[1]
    following = jax.tree.map(lambda x: x.reshape(*x.shape[:-1], slots, lanes), following)
    return State(state.memory[0], value, following), abs(value - state.value)


def _inverse_root(stats: Stats, link: Link) -> Array:
    """Each device's (Σ^(kk))^−½: the Hermitian root, and not the solvers' Cholesky whitener."""
    xp, symbols = namespace(stats.covariance), max(stats.widths)
    own = (stats.covariance[span, span] for span in spans(stats.widths))
    padded = xp.stack([xp.pad(block, (0, symbols - len(block))) for block in own])

    def root(block: Array) -> Array:
        return square_roots(block, pivot_floors(block))[1]

    roots = jax.vmap(root)(padded) if xp is jnp else map(root, padded)
    return block_diagonal([x[:size, :size] for x, size in zip(roots, stats.widths, strict=True)])


def _plan(inputs: SolverInputs, inverse_root: Array) -> Plan:
    _, stats, link, channel, _ = inputs
    layout = PrecoderLayout.of(stats, link)
    slots = layout.by_slot(unit_channel(stats, link, channel, link.noise)).transpose(3, 1, 2, 0)
    devices, _, antennas, _ = slots.shape
    # Jacobi rotations pair the columns, so an odd number of antennas is padded.
    even, symbols, dtype = antennas + antennas % 2, max(stats.widths), slots.real.dtype
    blocks = SplitComplex.of(jnp.pad(slots, [(0, 0), (0, 0), (0, even - antennas), (0, 0)]))
    zeros = SplitComplex.of(jnp.zeros((devices, even, symbols, link.slots), dtype))
    identity = jnp.eye(even, dtype=dtype)[None, :, :, None]
    modes = SplitComplex.of(jnp.tile(identity, (devices, 1, 1, link.slots)))

    def read(state: State) -> tuple[Array, Array]:
        point = state.point[:, :antennas].map(lambda part: jnp.moveaxis(part, -1, 1))
        shape = blockwise.point_matrix(layout, point.reshape(devices, -1, symbols))
        return at_full_power(shape @ inverse_root, stats, link), state.value

    start = State(zeros, jnp.zeros((), dtype), (zeros, modes))
    return Plan(_step, (blocks, jnp.array(stats.widths, dtype)), start, read)


def _working_entries(stats: Stats, link: Link) -> int:
    return 2 * link.slots * max(sum(link.tx), sum(stats.widths)) ** 2


def _work(classes: int, dim: int, link: Link) -> int:
    """About 5 steps, in which each device inverts its interference and finds its eigenmodes."""
    rows = min(link.rx, sum(link.tx))
    return 5 * len(link.tx) * link.slots * 8 * (rows**2 * (rows + dim // 2) + 4 * max(link.tx) ** 3)


# A change of basis would turn the phases of the eigenmodes, which ΔR and accuracy depend on.
_SOLVER = Solver(_inverse_root, _plan, _working_entries, in_row_space=False)


@declare(revision=1, work=_work, stages=_SOLVER)
@pure
def iwf(
    key: PRNGKeyArray,
    stats: Stats,
    link: Link,
    channel: Channel,
    *,
    max_steps: int = 200,
    rtol: float = 1e-5,
) -> Solution:
    """Maximise the sum rate by iterative water-filling, and ignore the task.

    V_k = Q_k^½·(Σ^(kk))^−½ for the covariances Q_k, of rank at most D_k/2, that water-fill.
    Q_k^½ has the eigenmodes as its columns, strongest first.

    Args:
        key: unused. Every precoder takes one.
        stats: the training features' statistics, from `fit_stats`.
        link: the antennas, the slots T, the budgets and the noise.
        channel: H, (rx, Σtx), held over the slots, or (T, rx, Σtx).
        max_steps: the most iterations.
        rtol: it stops when a step changes the sum rate by at most this share of it.

    Returns:
        A `Solution` with V, (T·Σtx, D/2), whose objective is the sum rate,
        log det(I + Σ_k H_kQ_kH_kᴴ/δ₀²), in nats.
    """
    return _SOLVER.solve(SolverInputs(key, stats, link, channel, None), max_steps, rtol)
