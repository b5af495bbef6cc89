"""However a user's backbone names its mode, it is switched, or else refused for what it does."""

import dataclasses
import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from flax import linen, nnx
from training_cases import IMAGES, TEST, halves

from taskcomm_jax.errors import InputError
from taskcomm_jax.io.encoders import load_encoders, save_encoders
from taskcomm_jax.learning import Recipe, train_encoders, train_vddib
from taskcomm_jax.learning.backbones.modes import foreign_influence
from taskcomm_jax.learning.backbones.own import Own
from taskcomm_jax.learning.encoders import EncoderLayout, build

ROWS = np.random.default_rng(0).normal(size=(64, 3)).astype(np.float32)


def layers(x, training):
    x = linen.BatchNorm(use_running_average=not training)(linen.Dense(4)(x))
    return linen.Dropout(0.5, deterministic=not training)(x)


class ByParameter(linen.Module):
    @linen.compact
    def __call__(self, x, is_training=True):
        return layers(x, is_training)


class ByOpposite(linen.Module):
    @linen.compact
    def __call__(self, x, *, inference=True):
        return layers(x, not inference)


class ByField(linen.Module):
    train: bool = True

    @linen.compact
    def __call__(self, x):
        return layers(x, self.train)


class ByEmptyField(linen.Module):
    widths: list
    deterministic: bool | None = None

    @linen.compact
    def __call__(self, x):
        return layers(linen.Dense(self.widths[0])(x), not self.deterministic)


class ByAttribute(nnx.Module):
    def __init__(self, shape, rngs):
        self.dropout, self.is_train = nnx.Dropout(0.5, rngs=rngs), True

    def __call__(self, x):
        return self.dropout(x, deterministic=not self.is_train)


class Unswitched(linen.Module):
    dropout: float = 0.0

    @linen.compact
    def __call__(self, x, phase="fit"):
        x = linen.Dense(4)(x)
        if self.dropout:
            return linen.Dropout(self.dropout, deterministic=phase != "fit")(x)
        return linen.BatchNorm(use_running_average=phase != "fit")(x)


@pytest.mark.parametrize(
    "module",
    [
        ByParameter(),
        ByOpposite(),
        ByField(),
        ByField(train=False),
        ByEmptyField([4]),
        linen.Sequential([linen.Dense(4), linen.Dropout(0.5)]),
        ByAttribute,
        lambda shape, rngs: nnx.Sequential(ByAttribute(shape, rngs)),
        linen.Sequential([linen.Dense(4), linen.Dropout(0.5, deterministic=False)]),
    ],
)
def test_dropout_is_on_in_training_alone(module):
    backbone = Own(module, (3,), nnx.Rngs(0))
    both = nnx.jit(lambda one: [one(ROWS), one(ROWS[:1]), one(ROWS, training=True)])
    together, alone, trained = map(np.asarray, both(backbone))
    assert together.all() and 0.35 < np.mean(trained == 0) < 0.65
    np.testing.assert_allclose(alone, together[:1], atol=1e-6)


@pytest.mark.parametrize("train", [False, True])
def test_a_switched_module_that_is_used_twice_keeps_one_set_of_weights(train):
    block = ByField(train=train)
    backbone = Own(linen.Sequential([block, block]), (4,), nnx.Rngs(0))
    assert list(backbone.module.params) == ["layers_0"]


def sequential(*steps):
    return lambda shape, rngs: nnx.Sequential(*steps)


@pytest.mark.parametrize(
    ("module", "found"),
    [
        (Unswitched(), "other samples"),
        (Unswitched(dropout=0.02), "random key"),
        (sequential(lambda x: x / abs(x).max()), "other samples"),
        (sequential(lambda x: x * jax.random.bernoulli(jax.random.key(0), 0.9, x.shape)), "other"),
        (sequential(lambda x: 1e-8 * (x - x.mean(0))), "other samples"),
        (sequential(lambda x: 1e4 + jnp.tanh(x)), None),
        (lambda shape, rngs: nnx.Linear(3, 40, dtype=jnp.bfloat16, rngs=rngs), None),
        (linen.LayerNorm(), None),
    ],
)
def test_what_an_output_depends_on_is_found_from_behaviour(module, found):
    influence = foreign_influence(Own(module, (3,), nnx.Rngs(0)), (3,), 128)
    assert found in influence if found else influence is None


@pytest.mark.parametrize("train", [train_encoders, train_vddib])
def test_a_backbone_that_cannot_be_switched_is_refused_before_training(train):
    with pytest.raises(InputError, match=r"other samples in its batch.*named training"):
        train(IMAGES, Recipe(backbone=Unswitched(), epochs=10**6), progress=False)


@pytest.mark.slow
def test_a_checkpoint_from_before_modes_were_tested_encodes_as_it_did(tmp_path):
    layout = EncoderLayout(backbone="own", view_shapes=IMAGES.view_shapes, dims=(2, 2))
    old, views = build(layout, 0, ByParameter()), halves(TEST[0])
    save_encoders(tmp_path / "old", old)
    description = json.loads((path := tmp_path / "old/encoders.json").read_text())
    del description["layout"]["all_modes"], description["layout"]["limits"]
    path.write_text(json.dumps(description))
    with pytest.warns(UserWarning, match="random key.*Train them again"):
        restored = load_encoders(tmp_path / "old", backbone=ByParameter())
    np.testing.assert_array_equal(restored.encode(views), old.encode(views))
    new = build(dataclasses.replace(layout, all_modes=True), 0, ByParameter())
    assert not np.allclose(new.encode(views), old.encode(views), atol=0.1)
