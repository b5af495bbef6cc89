"""Minimising a convex quadratic over the unit ball: the trust-region subproblem.

The minimiser is X = (M + λI)⁻¹T, so the work is to find the Lagrange multiplier λ. In general that
is a bisection, after one Householder reduction to a real tridiagonal matrix has made each trial λ
cost O(n). For a small matrix and a good guess, a few Newton steps, each with a Cholesky factor,
cost less than that.

Layout: `SplitComplex` arrays of (rows, columns, lanes). A loop runs until every lane has finished,
and leaves λ as it is in the lanes that finish early. Below, `norm` is always the square, ‖X‖².
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from taskcomm_jax.numerics.linalg import safe_rsqrt
from taskcomm_jax.numerics.split import SplitComplex, shifted_inverse
from taskcomm_jax.numerics.sums import compute_once, fused_sum, total

# The rows of a tridiagonal solve that each pass of its loops takes.
_UNROLLED_ROWS = 4
_LARGEST_FOR_NEWTON, _NEWTON_STEPS = 8, 24


class _Minimiser(NamedTuple):
    """X, ‖X‖², λ, and whether the constraint binds."""

    point: SplitComplex
    norm: Array
    multiplier: Array
    binds: Array


class _NewtonState(NamedTuple):
    """The next λ to try, a lower bound on λ, and X and ‖X‖² at the last λ that was tried."""

    steps: int | Array
    multiplier: Array
    least: Array
    moving: Array
    point: SplitComplex
    norm: Array


class _Bracket(NamedTuple):
    """Bounds on λ, and the excess 1 − 1/‖X‖ at each, which is positive outside the ball."""

    low: Array
    high: Array
    low_excess: Array
    high_excess: Array


class _Tridiagonal(NamedTuple):
    """R's diagonal and subdiagonal, and Q as Householder vectors and then a diagonal of phases."""

    diagonal: Array
    below: Array
    reflectors: SplitComplex
    phases: SplitComplex


@jax.custom_jvp
def ball_minimiser(
    matrix: SplitComplex, target: SplitComplex, guess: SplitComplex | None = None
) -> SplitComplex:
    """X = (M + λI)⁻¹T with the least λ ≥ 0 that keeps ‖X‖ ≤ 1, for semidefinite M.

    It minimises tr(XᴴMX) − 2·Re tr(TᴴX) over the ball. M is (n, n, lanes), T (n, columns, lanes).
    A `guess` of X only saves time.
    """
    return _solve(matrix, target, guess)[0]


@ball_minimiser.defjvp
def _ball_minimiser_jvp(primals: tuple, tangents: tuple) -> tuple:
    """Implicit differentiation of (M + λI)X = T, and of ‖X‖ = 1 where that binds."""
    point, multiplier, binds = _solve(*primals)
    inverse = shifted_inverse(primals[0][None], multiplier)[0][0]
    free = jax.jvp(lambda m, t: inverse @ (t - m @ point), primals[:2], tangents[:2])[1]
    inward = inverse @ point
    slope = jnp.where(binds, 1 / jnp.where(binds, _inner(point, inward), 1), 0)
    return point, free - inward * (slope * _inner(point, free))[None, None]


def _inner(a: SplitComplex, b: SplitComplex) -> Float[Array, " lanes"]:
    """Re tr(AᴴB)."""
    return total((a.real * b.real + a.imag * b.imag).reshape(-1, a.shape[-1]))


def _solve(
    matrix: SplitComplex, target: SplitComplex, guess: SplitComplex | None
) -> tuple[SplitComplex, Array, Array]:
    """The minimiser, λ, and whether the constraint binds."""
    eps = jnp.finfo(matrix.real.dtype).eps
    trace = fused_sum(lambda i: matrix.real[i, i], matrix.shape[0])
    # Scaling M and T alike leaves X as it is, and keeps their squares within the type's range.
    scale = trace + total((abs(target.real) + abs(target.imag)).reshape(-1, len(trace)))
    scale = jnp.where(scale < jnp.finfo(scale.dtype).tiny, 1, scale)
    matrix, target = matrix * (1 / scale)[None, None], target * (1 / scale)[None, None]
    # Below this floor, rounding in M would decide the answer. A λ left there counts as 0.
    floor = eps * (4 * trace / scale + eps)
    if guess is not None and matrix.shape[0] <= _LARGEST_FOR_NEWTON:
        point, norm, multiplier, binds = _by_newton(matrix, target, trace / scale, floor, guess)
    else:
        point, norm, multiplier, binds = _by_bisection(matrix, target, floor)
    return point * jnp.where(binds, safe_rsqrt(norm), 1)[None, None], multiplier * scale, binds


def _by_newton(
    matrix: SplitComplex, target: SplitComplex, trace: Array, floor: Array, guess: SplitComplex
) -> _Minimiser:
    """Moré and Sorensen's iteration. 1/‖X‖ is concave in λ, so it overshoots at most once."""
    size, _, lanes = matrix.shape
    tolerance = jnp.finfo(floor.dtype).eps ** 0.5
    identity = jnp.broadcast_to(jnp.eye(size, dtype=floor.dtype)[:, :, None], matrix.shape)
    rows = matrix.map(lambda *parts: jnp.concatenate(parts, 1), SplitComplex.of(identity), target)
    index = jnp.arange(size)[:, None]

    def improve(state: _NewtonState) -> _NewtonState:
        multiplier, least = state.multiplier, state.least

        def eliminate(rows: SplitComplex, k: Array) -> tuple[SplitComplex, SplitComplex]:
            scale = jax.lax.rsqrt(jnp.maximum(rows.real[k, k], 0) + multiplier)
            row = rows[k] * scale[None]
            below = row[:size].conj().map(lambda part: jnp.where(index > k, part, 0))
            return rows - below[:, None] * row[None], row[size:]

        # With M + λI = LLᴴ, these are L⁻¹ and L⁻¹T.
        solved = jax.lax.scan(eliminate, rows, index[:, 0])[1]
        point = solved[:, :size].adjoint() @ solved[:, size:]
        image = solved[:, :size] @ point
        norm = _inner(point, point)
        excess = jnp.sqrt(norm) - 1
        slope = _inner(image, image)
        # Where rounding has made M indefinite, too small a λ overflows.
        finite = jnp.isfinite(slope)
        least = jnp.where(finite, least, 16 * multiplier)
        moves = ~finite | (excess > tolerance) | ((excess < -tolerance) & (multiplier > least))
        following = multiplier + excess * (norm * safe_rsqrt(slope) ** 2)
        following = jnp.where(finite & (norm > 0), jnp.maximum(following, least), least)
        steps = state.steps + 1
        return _NewtonState(
            steps, jnp.where(moves, following, multiplier), least, moves, point, norm
        )

    # Where the constraint binds, T − MX = λX and ‖X‖ = 1. So λ ≥ ‖T‖ − tr M, and the guess of X
    # gives a first λ = Re tr(Xᴴ(T − MX)).
    least = jnp.maximum(jnp.sqrt(_inner(target, target)) - trace, floor)
    first = jnp.maximum(_inner(guess, target - matrix @ guess), least)
    start = _NewtonState(0, first, least, jnp.ones(lanes, bool), target, first)
    end = jax.lax.while_loop(lambda s: s.moving.any() & (s.steps < _NEWTON_STEPS), improve, start)
    binds = (end.multiplier > floor) | (end.norm > 1)
    return _Minimiser(end.point, end.norm, end.multiplier, binds)


def _by_bisection(matrix: SplitComplex, target: SplitComplex, floor: Array) -> _Minimiser:
    """Bisection on log λ, since the bracket may span many orders of magnitude."""
    (diagonal, below, reflectors, phases), target = _tridiagonal(matrix, target)
    # R is real, so the real and imaginary parts of T are just more right-hand sides.
    rhs = jnp.concatenate([target.real, target.imag], axis=1)

    def solved(multiplier: Array) -> tuple[Array, Array]:
        solution = _tridiagonal_solve(diagonal, below, multiplier, rhs)
        return solution, total((solution**2).reshape(-1, len(multiplier)))

    ceiling = 2 * jnp.maximum(jnp.sqrt(_inner(target, target)), floor)
    tolerance = 1 + jnp.finfo(floor.dtype).eps ** 0.22

    def wide(bracket: _Bracket) -> Array:
        return bracket.high > bracket.low * tolerance

    def halve(bracket: _Bracket) -> _Bracket:
        low, high, low_excess, high_excess = bracket
        middle = jnp.sqrt(low * high)
        excess = 1 - jax.lax.rsqrt(solved(middle)[1])
        up, down = wide(bracket) & (excess > 0), wide(bracket) & ~(excess > 0)
        return _Bracket(
            jnp.where(up, middle, low),
            jnp.where(down, middle, high),
            jnp.where(up, excess, low_excess),
            jnp.where(down, excess, high_excess),
        )

    bracket = _Bracket(floor, ceiling, jnp.zeros_like(floor), -jnp.ones_like(floor))
    low, high, above, under = jax.lax.while_loop(lambda b: wide(b).any(), halve, bracket)
    # 1/‖X‖ is nearly linear in λ, so a secant step in the last bracket doubles the digits.
    multiplier = low + (high - low) * jnp.where(above > 0, above / (above - under), 0)
    solution, norm = solved(multiplier)
    binds = (above > 0) | (norm > 1)
    point = SplitComplex(*jnp.split(solution, 2, axis=1)) * phases[:, None]
    point = jax.lax.scan(lambda x, v: (_reflect(v, x), None), point, reflectors, reverse=True)[0]
    return _Minimiser(point, norm, multiplier, binds)


def _reflect(vector: SplitComplex, columns: SplitComplex) -> SplitComplex:
    """(I − vvᴴ)·columns."""
    return columns - vector[:, None] * (vector[:, None].conj() * columns).map(total)[None]


def _tridiagonal(matrix: SplitComplex, target: SplitComplex) -> tuple[_Tridiagonal, SplitComplex]:
    """Householder reduction M = QRQᴴ, with R real and tridiagonal, and QᴴT.

    Each step masks the rows that are done, and does not slice them off, so all steps have one shape
    and can share a loop.
    """
    size, _, lanes = matrix.shape
    index = jnp.arange(size)[:, None]

    def reduce(
        carry: tuple[SplitComplex, SplitComplex, SplitComplex], k: Array
    ) -> tuple[tuple, _Tridiagonal]:
        matrix, target, phase = carry
        row = matrix[k].conj()
        column = row.map(lambda part: jnp.where(index > k, part, 0))
        lead, length = column[jnp.minimum(k + 1, size - 1)], jnp.sqrt(total(column.squared))
        sign = lead * safe_rsqrt(lead.squared)
        sign = SplitComplex(jnp.where(sign.squared == 0, 1, sign.real), sign.imag)
        vector = column + sign[None] * jnp.where(index == k + 1, length[None], 0)
        vector *= safe_rsqrt(length * (length + jnp.sqrt(lead.squared)))[None]
        vector = vector.map(compute_once)
        image = fused_sum(lambda j: matrix[:, j] * vector[j][None], size).map(compute_once)
        image = (image - vector * (_inner(vector, image) / 2)[None]).map(compute_once)
        matrix -= vector[:, None] * image.conj()[None] + image[:, None] * vector.conj()[None]
        carry = matrix, _reflect(vector, target), phase * sign
        return carry, _Tridiagonal(row.real[k], -length, vector, phase)

    one = SplitComplex.of(jnp.ones(lanes, matrix.real.dtype))
    (_, target, _), reduced = jax.lax.scan(reduce, (matrix, target, one), jnp.arange(size))
    return reduced, target * reduced.phases.conj()[:, None]


def _tridiagonal_solve(diagonal: Array, below: Array, shift: Array, rhs: Array) -> Array:
    """Solve (R + shift·I)X = rhs by Thomas's algorithm.

    R is semidefinite, so no pivot is truly below `shift`. Pivots are clamped there against
    rounding.
    """

    def forward(carry: tuple[Array, Array], row: tuple[Array, ...]) -> tuple[tuple, tuple]:
        entry, coupling, rhs_row = row
        pivot = jnp.maximum(entry - carry[0], 0) + shift
        ratio, partial = coupling / pivot, (rhs_row - carry[1]) / pivot[None]
        return (coupling * ratio, coupling[None] * partial), (ratio, partial)

    def backward(later: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        entry = row[1] - row[0][None] * later
        return entry, entry

    zeros = jnp.zeros_like(rhs[0])
    start, rows = (zeros[0], zeros), (diagonal, below, rhs)
    _, eliminated = jax.lax.scan(forward, start, rows, unroll=_UNROLLED_ROWS)
    return jax.lax.scan(backward, zeros, eliminated, reverse=True, unroll=_UNROLLED_ROWS)[1]
