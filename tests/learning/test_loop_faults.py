"""The training loop's care for running averages, and its messages when a step fails."""

import jax.numpy as jnp
import numpy as np
import pytest
from flax import linen, nnx
from training_cases import IMAGES, plain_rates, unoptimised_steps

from taskcomm_jax.errors import InputError
from taskcomm_jax.learning import Recipe, snapshots, train_encoders
from taskcomm_jax.learning.backbones.own import Own
from taskcomm_jax.learning.loop import Schedule, fit

ROWS = (5 + np.random.default_rng(0).normal(size=(16, 3)) * [1, 30, 0]).astype(np.float32)


@pytest.fixture(autouse=True)
def quickly():
    with unoptimised_steps():
        yield


class Normalised(nnx.Module):
    """A trained layer, a frozen normalisation and a counter around the normalisation under test."""

    def __init__(self, momentum):
        rngs = nnx.Rngs(0)
        self.gain, self.steps = nnx.Param(np.ones(3, np.float32)), nnx.Variable(np.float32(0))
        self.frozen = nnx.BatchNorm(3, use_scale=False, use_bias=False, epsilon=0, rngs=rngs)
        self.norm = nnx.BatchNorm(3, momentum=momentum, use_fast_variance=False, rngs=rngs)

    def __call__(self, x):
        self.steps[...] += 1
        x = self.frozen(x, use_running_average=True) * self.gain[None]
        return self.norm(x, use_running_average=False).mean() + self.gain[...].sum()


def fitted(model, epochs, loss=lambda model, batch, _: (model(batch), {}), **options):
    schedule = Schedule(epochs=epochs, batch_size=16, learning_rate=0.01)
    fit(model, loss, ROWS.__getitem__, np.arange(16), schedule, seed=0, **options)
    return model


@pytest.mark.parametrize("momentum", [0.9, 0.99, 0.9997])
def test_lagging_averages_become_the_moments_at_the_final_weights(momentum):
    seen = []
    model = fitted(
        Normalised(momentum), 20, validate=lambda m: seen.append(m.norm.mean[2] / m.gain[2]) or {}
    )
    inputs = ROWS * np.asarray(model.gain[...])
    np.testing.assert_allclose(model.norm.mean[...], inputs.mean(0), rtol=1e-3)
    np.testing.assert_allclose(model.norm.var[...], inputs.var(0), rtol=1e-3, atol=1e-10)
    np.testing.assert_allclose(seen, 5, rtol=1e-3)
    assert model.steps[...] == 20 and (model.frozen.var[...] == 1).all()


def test_averages_that_have_settled_are_left_as_they_are():
    model = fitted(Normalised(0.9), 70, trainable=nnx.PathContains("bias"))
    np.testing.assert_allclose(model.norm.mean[...], ROWS.mean(0) * (1 - 0.9**70), rtol=1e-5)


def test_linen_averages_are_recomputed_beside_a_spectral_norm():
    class Net(linen.Module):
        @linen.compact
        def __call__(self, x, train):
            x = linen.BatchNorm(use_running_average=not train, use_fast_variance=False)(x)
            x = linen.SpectralNorm(linen.Dense(4))(x, update_stats=train)
            return linen.BatchNorm(use_running_average=not train)(x)

    model = Own(Net(), (3,), nnx.Rngs(0))
    fitted(model, 10, lambda model, batch, _: (model(batch, training=True)[0].sum(), {}))
    np.testing.assert_allclose(model(ROWS), model(ROWS, training=True), atol=0.02)


def test_a_resumed_run_recomputes_the_same_averages(tmp_path, monkeypatch):
    monkeypatch.setattr(snapshots, "SNAPSHOT_INTERVAL_S", 0)
    checks = iter([{}])
    with pytest.raises(StopIteration):
        fitted(Normalised(0.99), 3, resume_folder=tmp_path, validate=lambda _: next(checks))
    resumed = fitted(Normalised(0.99), 3, resume_folder=tmp_path)
    np.testing.assert_array_equal(resumed.norm.var[...], fitted(Normalised(0.99), 3).norm.var[...])


@pytest.mark.slow
def test_saved_features_have_the_coding_rate_of_a_short_training():
    def make(shape, rngs):
        return nnx.Sequential(
            nnx.Conv(shape[-1], 8, (3, 3), rngs=rngs), nnx.BatchNorm(8, rngs=rngs), nnx.relu
        )

    recipe = Recipe(backbone=make, dims=4, epochs=8, batch_size=30, validation=0)
    training = train_encoders(IMAGES, recipe, progress=False)
    saved = plain_rates(training.features.train_features, IMAGES.train.labels, 2.0)[2]
    assert saved == pytest.approx(training.history[-1]["delta_r"], rel=0.1)


class Scalar(nnx.Module):
    def __init__(self):
        self.value = nnx.Param(np.float32(0))


@pytest.mark.parametrize(
    ("loss", "rate", "sentence", "blames_rate"),
    [
        (jnp.sqrt, 0.1, "step 1 the loss is finite, but its gradient is not", False),
        (jnp.reciprocal, 0.1, "step 1 the loss is not finite", False),
        # The square root is on the branch that is not taken, and fails in the run's last step.
        (lambda x: jnp.where(x > 9, jnp.sqrt(x + 0.17), x), 0.1, "step 3 .*its gradient", False),
        (lambda x: x + x**8, 1e6, "step 2 the loss is not finite.*diverged", True),
    ],
)
def test_a_failed_step_names_what_failed_first(loss, rate, sentence, blames_rate):
    schedule = Schedule(epochs=3, batch_size=2, learning_rate=rate)
    with pytest.raises(InputError, match=sentence) as caught:
        fit(
            Scalar(),
            lambda m, *_: (loss(m.value[...]), {}),
            np.asarray,
            np.arange(2),
            schedule,
            seed=0,
        )
    assert ("`learning_rate`" in str(caught.value)) == blames_rate


def test_a_loss_with_no_gradient_gets_a_warning():
    with pytest.warns(UserWarning, match="gradient of the loss is 0") as said:
        fitted(Scalar(), 2, lambda model, *_: (jnp.round(model.value[...]), {}))
    assert len(said) == 1
