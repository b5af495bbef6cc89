"""Short codes for labels: a codeword for each class, of QAM symbols or of any points.

A block has only a few symbols, so no algebraic code fits, and the code is found by search.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Bool, Float, PRNGKeyArray, PyTree

from taskcomm_jax.impairments.shared import mid_rise
from taskcomm_jax.numerics.compile import full_precision
from taskcomm_jax.numerics.linalg import safe_rsqrt
from taskcomm_jax.runtime.programs import Program
from taskcomm_jax.system.noise import white_noise

Words = Float[Array, "devices words slots parts streams"]

_STEPS, _RATE = 240, 0.15
# A search at a higher SNR would see only the closest pair, and would get no further.
MOST_DESIGN_SNR = 300.0


class CodeSpace(NamedTuple):
    """Where the codewords may lie.

    Attributes:
        snrs: that of each device's streams, if one took all of a slot's budget.
        used: the coordinates that a device may send on.
        shares: how much of the time each slot of the block is sent. They add up to 1.
        bits: of each real part, so that 2 is 16-QAM.
        shared: whether all devices have the same words.
    """

    snrs: Float[Array | np.ndarray, "devices streams"]
    used: Bool[Array | np.ndarray, "devices slots parts streams"]
    shares: Float[Array | np.ndarray, " slots"]
    bits: Float[Array | np.ndarray, ""]
    shared: Bool[Array | np.ndarray, ""]


def on_grid(words: Words, frequencies: Float[Array, "devices words"], space: CodeSpace) -> Words:
    """The nearest QAM words, at a mean power of 1 for messages of these frequencies.

    The grid of each stream just spans that stream's words, so streams may differ in power.
    """
    used = space.used[:, None]
    words = jnp.where(used & (frequencies > 0)[..., None, None, None], words, 0)
    steps = jnp.abs(words).max((1, 2, 3), keepdims=True) * 2 / (2**space.bits - 0.5)
    return unit_power(jnp.where(used, mid_rise(words, steps, space.bits), 0), frequencies, space)


def unit_power(words: Words, frequencies: Array, space: CodeSpace) -> Words:
    """Each device's words, scaled to a mean power of 1 a slot."""
    powers = jnp.einsum("kmtps,km,t->k", words**2, frequencies, space.shares)
    return words * safe_rsqrt(powers)[:, None, None, None, None]


def squared_distances(points: Float[Array, "*batch n size"]) -> Float[Array, "*batch n n"]:
    """Those between all pairs."""
    norms = (points**2).sum(-1)
    return norms[..., :, None] + norms[..., None, :] - 2 * points @ points.mT


def log_union_bound(log_overlaps: Float[Array, "classes classes"], priors: Array) -> Array:
    """The logarithm of Σ √(p_j·p_l)·ρ_jl over j ≠ l, for the Bhattacharyya coefficients ρ."""
    halves = jnp.log(priors) / 2
    terms = log_overlaps + halves[:, None] + halves[None]
    return jax.nn.logsumexp(terms, where=~jnp.eye(len(priors), dtype=bool))


def minimise(cost: Callable[[PyTree, Array], tuple[Array, Array]], start: PyTree) -> PyTree:
    """The best point on a short run of Adam. `cost(x, progress)` gives what to descend and a score.

    The two differ where the score is that of rounded words, which has no useful gradient.
    """
    optimiser = optax.adam(optax.cosine_decay_schedule(_RATE, _STEPS, 0.05))

    def step(carry: PyTree, progress: Array) -> tuple[PyTree, None]:
        point, state, best, lowest = carry
        gradient, score = jax.grad(cost, has_aux=True)(point, progress)
        best = jax.tree.map(lambda new, old: jnp.where(score < lowest, new, old), point, best)
        updates, state = optimiser.update(gradient, state)
        return (optax.apply_updates(point, updates), state, best, jnp.fmin(score, lowest)), None

    first = start, optimiser.init(start), start, jnp.asarray(jnp.inf, float)
    return jax.lax.scan(step, first, jnp.linspace(0, 1, _STEPS))[0][2]


@Program
@full_precision
def class_words(
    key: PRNGKeyArray,
    priors: Float[Array, " classes"],
    overlaps: Float[Array, "devices classes classes"],
    space: CodeSpace,
    slots: Float[Array, ""],
) -> Words:
    """The words that keep the classes furthest apart, by a union bound over all the devices.

    Devices get different words, so that classes which are neighbours at one are far apart at the
    next. `overlaps` are the Bhattacharyya coefficients of what a device says of two classes. No
    distance takes a device below that, so none is left to tell two classes apart alone.
    """
    devices, *block = space.used.shape
    frequencies = jnp.broadcast_to(priors, (devices, len(priors)))
    # Each real part has half of the noise, unless the link is real.
    snrs = space.snrs * slots * block[1]
    snrs *= jnp.minimum(1, MOST_DESIGN_SNR * safe_rsqrt(snrs.max(1, keepdims=True)) ** 2)
    amplitudes = jnp.sqrt(snrs[:, None, None, None] * space.shares[None, None, :, None, None])
    floors, rests = jnp.log(overlaps), jnp.log1p(-jnp.minimum(overlaps, 0.999))

    def bound(words: Words) -> Array:
        distances = squared_distances((words * amplitudes).reshape(devices, len(priors), -1))
        return log_union_bound(jnp.logaddexp(floors, rests - distances / 8).sum(0), priors)

    def tied(free: Words) -> Words:
        return jnp.where(space.shared, free[:1], free)

    def cost(free: Words, progress: Array) -> tuple[Array, Array]:
        free = tied(free)
        smooth = bound(unit_power(jnp.where(space.used[:, None], free, 0), frequencies, space))
        rough = bound(on_grid(free, frequencies, space))
        # The words first find their places freely, and then settle on the grid.
        return jnp.where(progress < 0.6, smooth, rough), rough

    start = white_noise(key, (devices, len(priors), *block), priors.dtype)
    return on_grid(tied(minimise(cost, start)), frequencies, space)
