"""The training step lowers for accelerators. Nothing here runs on one."""

import re

import jax
import numpy as np
import pytest
from flax import nnx
from lowering import assert_fit_for_accelerators

from taskcomm_jax.learning.criterion import Criterion
from taskcomm_jax.learning.encoders import EncoderLayout, Encoders
from taskcomm_jax.learning.loop import Schedule, make_step
from taskcomm_jax.learning.losses import LOSSES
from taskcomm_jax.learning.phases import Learner, batch_loss, view_forward
from taskcomm_jax.learning.recipe import Recipe

pytestmark = pytest.mark.slow

SHAPE = (32, 16, 3)


def traced_step(backbone, pretrained, loss):
    layout = EncoderLayout(
        backbone=backbone, view_shapes=(SHAPE,), dims=(10,), pretrained=pretrained, dropout=0.1
    )
    recipe = Recipe(
        shift_pixels=2, flip=True, loss=loss, **{LOSSES[loss][0]: LOSSES[loss][1] or 0.5}
    )
    optimiser = Schedule(epochs=1, batch_size=16, learning_rate=1e-3).optimiser(100)

    def first_step(learner, batch, key, count):
        step, state = make_step(learner, batch_loss(view_forward(recipe)), optimiser)
        return step.function(state, batch, key, count)

    def learner():
        # No other test has seven classes, so none meets a trace made for another platform.
        criterion = Criterion(recipe, 10, (1 / 7,) * 7, nnx.Rngs(0))
        return Learner(Encoders(layout, nnx.Rngs(0)), criterion)

    batch = ((np.zeros((16, *SHAPE), np.uint8),), np.zeros(16, np.int32))
    return jax.jit(first_step).trace(nnx.eval_shape(learner), batch, jax.random.key(0), 0)


@pytest.mark.parametrize(
    "case",
    [
        ("mlp", False, "mcr2"),
        ("mlp", False, "contrastive"),
        ("cnn", False, "pairwise-map"),
        ("vgg11", False, "cross-entropy"),
        ("resnet18", True, "mcr2"),
    ],
    ids=str,
)
def test_it_lowers_in_32_bits_at_full_precision_with_no_callback(case, monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    text = traced_step(*case).lower(lowering_platforms=("cuda", "tpu")).as_text()
    assert_fit_for_accelerators(text)
    convolutions = re.findall(r"stablehlo\.convolution.*", text)
    assert all(line.count("HIGHEST") == 2 for line in convolutions)
