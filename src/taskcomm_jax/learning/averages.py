"""Recomputes running averages, such as batch normalisation's, that lag behind the weights.

A step moves an average to m·old + (1 − m)·statistic. With Flax's default momentum m = 0.99, a run
of some hundred steps ends with averages that describe earlier weights, or still their first
values, and the network then infers other features than it was trained to give.

A user's layer can keep its momentum anywhere, so it is measured from what a step does.
"""

from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

# One training step at fixed weights, from the other variables to their new values and the loss.
Update = Callable[[PyTree], tuple[PyTree, Array]]

# Averages have settled if the last steps of the run, at most `_RECENT_STEPS`, leave all that came
# before a weight below `_SETTLED`. A momentum of 0.9 needs 66 steps for that.
_RECENT_STEPS, _SETTLED = 100, 1e-3
# A probe scales each variable by this, so that the step's response stands far above its rounding.
_PROBE_GAIN = 1024.0
_TOLERANCE = 1e-3


def lagging_rates(update: Update, variables: PyTree, steps: int) -> dict[int, float]:
    """1 − m for each leaf that is a running average, by its number. Empty if none would lag.

    Args:
        steps: the length of the whole run.
    """
    old, tree = jax.tree.flatten(variables)
    real = [i for i, leaf in enumerate(old) if jnp.issubdtype(leaf.dtype, jnp.floating)]
    if not real:
        return {}
    new, loss = _updated(update, tree, old)
    # The averages of a frozen layer do not move. They take part in the loss, so are left alone.
    moving = [i for i in real if not np.array_equal(old[i], new[i])]
    probes = {i: _PROBE_GAIN * np.where(np.asarray(old[i]) == 0, 1, old[i]) for i in moving}
    if not probes:
        return {}
    probed, probed_loss = _updated(update, tree, _replaced(old, probes))
    if not np.isclose(probed_loss, loss, rtol=_TOLERANCE, atol=_TOLERANCE):
        return {}  # Training itself reads these variables, so they are not ours to replace.
    rates = {}
    for i in moving:
        cause = probes[i] - np.asarray(old[i], float)
        effect = np.asarray(probed[i], float) - np.asarray(new[i], float)
        momentum = np.vdot(effect, cause) / np.vdot(cause, cause)
        linear = np.linalg.norm(effect - momentum * cause) < _TOLERANCE * np.linalg.norm(effect)
        if linear and _TOLERANCE < momentum < 1 - _TOLERANCE**2:
            # Rounded, so that a resumed run, which measures it at other weights, finds the same.
            rates[i] = float(f"{1 - momentum:.3g}")
    remains = ((1 - rate) ** min(steps, _RECENT_STEPS) for rate in rates.values())
    return rates if max(remains, default=0) > _SETTLED else {}


def recomputed(updates: Iterable[Update], variables: PyTree, rates: dict[int, float]) -> PyTree:
    """The variables, with each average replaced by the plain mean of its statistic on batches."""
    old, tree = jax.tree.flatten(variables)
    # From 0, a step leaves (1 − m)·statistic.
    cleared = _replaced(old, {i: np.zeros(old[i].shape) for i in rates})
    totals, count = dict.fromkeys(rates, 0.0), 0
    for update in updates:
        new, count = _updated(update, tree, cleared)[0], count + 1
        totals = {i: total + np.asarray(new[i], float) for i, total in totals.items()}
    means = {i: totals[i] / (count * rates[i]) for i in rates}
    return jax.tree.unflatten(tree, _replaced(old, means))


def _updated(update: Update, tree: Any, leaves: list[Array]) -> tuple[list[Array], Array]:
    variables, loss = update(tree.unflatten(leaves))
    return jax.tree.leaves(variables), loss


def _replaced(leaves: list[Array], values: dict[int, Any]) -> list[Array]:
    """New values for some leaves, in their types and places, so that the step is not recompiled."""
    return [
        jax.device_put(np.asarray(values[i], leaf.dtype), leaf.sharding) if i in values else leaf
        for i, leaf in enumerate(leaves)
    ]
