"""Checks of a user's loss and backbone, and the fingerprints that decide whether a run resumes.

Such code can read values that change between calls, such as globals, so each run traces it again.
"""

import uuid
from contextlib import AbstractContextManager
from typing import Any

import jax
import numpy as np
from flax import nnx
from jaxtyping import Array

from taskcomm_jax.errors import InputError, warn
from taskcomm_jax.learning.backbones.modes import foreign_influence
from taskcomm_jax.learning.backbones.own import Own, example_views
from taskcomm_jax.learning.encoders import Encoders, inference_batch
from taskcomm_jax.learning.losses import own_loss
from taskcomm_jax.learning.recipe import Recipe
from taskcomm_jax.numerics.compile import anew
from taskcomm_jax.runtime.callables import Trace
from taskcomm_jax.runtime.identity import digest


def fresh_traces(recipe: Recipe) -> AbstractContextManager[Any]:
    """A context in which JAX reuses no earlier trace, if the recipe holds a user's code."""
    return anew(object() if callable(recipe.loss) or callable(recipe.backbone) else None)


def loss_identity(recipe: Recipe, samples: int) -> str:
    """A loss's name, or a digest of what a user's loss and its gradient compute on a batch now."""
    if not callable(function := recipe.loss):
        return function
    batch = np.zeros((samples, np.sum(recipe.dims)), np.float32), np.zeros(samples, np.int32)
    with_gradient = jax.value_and_grad(lambda *arguments: own_loss(function, *arguments))
    trace = Trace(with_gradient, *batch, jax.random.key(0))
    if not trace.reads(0):
        raise InputError("The loss does not depend on the features, so it cannot train them.")
    return trace_identity(trace)


def backbone_identity(recipe: Recipe, shape: tuple[int, ...]) -> str | None:
    """A backbone's name, or a digest of a user's: its first weights, modes and gradient."""
    if not callable(recipe.backbone):
        return recipe.backbone
    graph, *state = nnx.split(Own(recipe.backbone, shape, nnx.Rngs(recipe.seed)), nnx.Param, ...)

    def total(weights: nnx.State, rest: nnx.State, views: Array) -> Array:
        backbone = nnx.merge(graph, weights, rest, copy=True)
        return (backbone(views, training=True) * backbone(views)).sum()

    trace = Trace(jax.value_and_grad(total), *state, example_views(shape))
    return digest([trace_identity(trace), jax.tree.leaves(state)])


def check_inference(encoders: Encoders) -> None:
    """Refuse a user's backbone that stays in training mode, judging by what it computes.

    Encoders that were saved before this was tested only get a warning, so that they still open.
    """
    layout = encoders.layout
    for shape, backbone in dict(zip(layout.view_shapes, encoders.backbones, strict=False)).items():
        own = isinstance(backbone, Own)
        if not (influence := own and foreign_influence(backbone, shape, inference_batch(layout))):
            continue
        problem = (
            f"Outside training, the backbone's output for a sample still depends {influence}, so "
            f"some dropout, noise or batch normalisation stays in training mode."
        )
        if layout.all_modes:
            raise InputError(
                f"{problem} Switch those layers by a parameter of __call__ named training."
            )
        warn(f"{problem} These encoders were saved so. Train them again.")
        return


def trace_identity(trace: Trace) -> str:
    """The trace's digest. A callback's code cannot be hashed, so it gets a new name every time."""
    return uuid.uuid4().hex if trace.calls_back else trace.identity
