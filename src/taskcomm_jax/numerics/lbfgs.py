"""L-BFGS ascent over a product of unit balls, as a step for the driver.

Layout: (entries, balls, lanes). A point in a ball gets one more entry, its slack, which puts it on
a unit sphere. The constraint is then kept by normalising, and gradients are projected onto the
sphere's tangent space.

A step evaluates the function once. There is no line search, because every lane would have to wait
for the longest. A trial that is worse is rejected and the next step is shorter, but its curvature
pair is still stored.

A name that starts with `p_` is the preconditioned form of a gradient, or of a difference of two.
Both forms are stored, so the preconditioner too is applied only once a step.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from taskcomm_jax.numerics.driver import State, Step, select_lanes
from taskcomm_jax.numerics.linalg import safe_rsqrt
from taskcomm_jax.numerics.sums import compute_once, total

# Lengths of a move within one ball, whose radius is 1.
_FIRST_STEP = 0.7
_LONGEST_STEP = 1.0
# The initial inverse Hessian is this multiple of the textbook one.
_OVERSHOOT = 1.5
# A rejected trial multiplies the step size by this.
_BACKTRACK = 0.5
# The weight of the past in the moving average `progress`.
_PROGRESS_DECAY = 0.6
# A slack of exactly zero has no gradient, so a start on a ball's surface could never move inside.
_LEAST_SLACK = 0.01

Points = Float[Array, "entries balls lanes"]
# evaluate(problem, points) gives each lane's value and gradient.
Evaluate = Callable[[PyTree, Points], tuple[Float[Array, " lanes"], Points]]
# precondition(problem, gradient) is a positive definite linear map.
Precondition = Callable[[PyTree, Points], Points]


class _Pair(NamedTuple):
    """A curvature pair.

    Attributes:
        move: s, from the best point to a trial.
        fall: y, the gradient at the best point less that at the trial. It has this sign because
            the function is maximised.
        p_fall: y, preconditioned.
        weight: ρ = 1/(sᵀy), or 0 for a pair that is to be ignored.
    """

    move: Points
    fall: Points
    p_fall: Points
    weight: Float[Array, " lanes"]


class _Memory(NamedTuple):
    """What a step hands to the next.

    Attributes:
        gradient: the projected gradient at the best point.
        p_gradient: the same, preconditioned.
        pairs: the latest curvature pairs, newest first.
        scales: each ball's multiple of the preconditioner, which is the initial inverse Hessian.
        step_size: 0 at the start, 1 after an accepted trial, and halved by a rejected one.
        progress: an exponential moving average of how far the trials changed the value.
    """

    gradient: Points
    p_gradient: Points
    pairs: tuple[_Pair, ...]
    scales: Float[Array, "balls lanes"]
    step_size: Float[Array, " lanes"]
    progress: Float[Array, " lanes"]


def start(point: Float[Array, "entries balls"], pairs: int = 3) -> State:
    """The state before the first step, which does no more than evaluate `point`.

    `pairs` is the length of the memory. Where saddles and not conditioning hold the ascent back,
    one pair needs no more steps than eight.
    """
    slack = jnp.sqrt(jnp.maximum(1 - (point**2).sum(0, keepdims=True), _LEAST_SLACK**2))
    point = jnp.concatenate([point, slack])
    zeros, zero = jnp.zeros(point.shape, point.dtype), jnp.zeros((), point.dtype)
    history = (_Pair(zeros, zeros, zeros, zero),) * pairs
    return State(point, zero, _Memory(zeros, zeros, history, zeros[0], zero, zero))


def without_slack(point: Array) -> Array:
    """The point in the balls that a state's point on the spheres stands for."""
    return point[:-1]


def ascent(evaluate: Evaluate, precondition: Precondition | None = None) -> Step:
    """The step that maximises `evaluate`. It reports `progress` as the change in the value."""

    def step(problem: PyTree, state: State) -> tuple[State, Array]:
        point, value, memory = state
        first = memory.step_size == 0
        direction = compute_once(_direction(memory))
        length = _LONGEST_STEP * safe_rsqrt(total(direction**2).max(0) + 1e-12)
        stride = compute_once(memory.step_size * jnp.minimum(length, 1))
        trial = point + direction * stride[None, None]
        trial *= compute_once(safe_rsqrt(total(trial**2)))[None]
        trial_value, gradient = evaluate(problem, without_slack(trial))
        # The function does not depend on the slack, but the projection gives that a gradient.
        gradient = jnp.pad(gradient, [(0, 1), (0, 0), (0, 0)])
        p_gradient = gradient = gradient - trial * total(gradient * trial)[None]
        if precondition is not None:
            p_gradient = jnp.concatenate(
                [precondition(problem, without_slack(gradient)), gradient[-1:]]
            )

        steepness = _dot(gradient, p_gradient)
        finite = jnp.isfinite(trial_value) & jnp.isfinite(steepness)
        accepted = first | (finite & (trial_value >= value))
        # A trial that is not finite keeps the old gradients, so no NaN enters the memory.
        before = memory.gradient, memory.p_gradient
        gradients = select_lanes(finite, (gradient, p_gradient), before)
        fall, p_fall = map(jnp.subtract, before, gradients)
        memory = _update_memory(memory, trial - point, fall, p_fall, first)
        gain = jnp.where(finite, jnp.abs(trial_value - value), memory.progress)
        # The first trial may by chance tie with the start, which would look like convergence. So
        # the average starts from the gain that the gradient predicts for that trial.
        gain = jnp.where(first, _FIRST_STEP * steepness * safe_rsqrt(steepness), gain)
        progress = _PROGRESS_DECAY * memory.progress + (1 - _PROGRESS_DECAY) * gain
        point, gradient, p_gradient = select_lanes(accepted, (trial, *gradients), (point, *before))
        step_size = jnp.where(accepted, 1, memory.step_size * _BACKTRACK)
        memory = memory._replace(
            gradient=gradient, p_gradient=p_gradient, step_size=step_size, progress=progress
        )
        # Only the start can be accepted without being finite. Its NaN tells the driver to stop.
        value = jnp.where(accepted, jnp.where(finite, trial_value, jnp.nan), value)
        return State(point, value, memory), progress

    return step


def _dot(a: Points, b: Points) -> Float[Array, " lanes"]:
    return total((a * b).reshape(-1, a.shape[-1]))


def _direction(memory: _Memory) -> Points:
    """The search direction, by the two-loop recursion."""
    rest, direction, alphas = memory.gradient, memory.p_gradient, []
    for pair in memory.pairs:
        alphas.append(pair.weight * _dot(pair.move, rest))
        rest -= alphas[-1][None, None] * pair.fall
        direction -= alphas[-1][None, None] * pair.p_fall
    direction *= memory.scales[None]
    for pair, alpha in zip(memory.pairs[::-1], alphas[::-1], strict=True):
        direction += (alpha - pair.weight * _dot(pair.fall, direction))[None, None] * pair.move
    return direction


def _update_memory(
    memory: _Memory, move: Points, fall: Points, p_fall: Points, first: Array
) -> _Memory:
    """Replace the oldest curvature pair, and update each ball's scale.

    The first step sets a ball's scale from the length of its own gradient. After that all scales
    change by one factor, which follows the usual sᵀy/(yᵀH₀y). A pair along which the function is
    not concave would make the inverse Hessian indefinite. It is ignored, and the scales double.
    """
    fall_sizes = jnp.abs(total(fall * p_fall))
    curvature, scaled = _dot(move, fall), (memory.scales * fall_sizes).sum(0)
    moved = _dot(move, move) > jnp.finfo(move.dtype).eps
    concave = ~first & moved & (curvature > 1e-6 * scaled) & (scaled > 0)
    curvature, scaled = jnp.where(concave, curvature, 1), jnp.where(concave, scaled, 1)
    initial_scales = _FIRST_STEP * safe_rsqrt(fall_sizes + 1e-4 * fall_sizes.max(0)[None])
    rescale = jnp.where(concave, _OVERSHOOT * curvature / scaled, jnp.where(moved, 2, 1))
    newest = _Pair(move, fall, p_fall, jnp.where(concave, 1 / curvature, 0))
    return memory._replace(
        pairs=(newest, *memory.pairs[:-1]),
        scales=jnp.where(first[None], initial_scales, memory.scales * rescale[None]),
    )
