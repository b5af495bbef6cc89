"""VDDIB's losses against NumPy. The command's tests train it."""

import dataclasses
import functools

import jax
import numpy as np
import pytest
from flax import nnx
from latency_cases import TEST_LABELS, views
from scipy import stats
from scipy.special import log_softmax

from taskcomm_jax.data.features import Features
from taskcomm_jax.errors import InputError
from taskcomm_jax.learning import Recipe, Split, ViewSet, train_vddib
from taskcomm_jax.learning.backbones.layers import initialised
from taskcomm_jax.learning.vddib.inputs import from_features
from taskcomm_jax.learning.vddib.networks import (
    Coders,
    Latent,
    binarise,
    coder_loss,
    extractor_loss,
)

RANDOM = np.random.default_rng(0)
LATENT = Latent(*RANDOM.normal(size=(2, 12, 3, 16)).astype(np.float32))
LABELS = np.arange(12) % 5
FEATURES = Features(LATENT.mean[:, 0], LABELS, LATENT.mean[:, 1], LABELS, dims=(6, 10))


PIXELS = Split(TEST_LABELS, lambda rows: tuple(views(TEST_LABELS)[rows, ..., None].swapaxes(0, 1)))
IMAGES = ViewSet(PIXELS, PIXELS, tuple("0123456789abcdef"))


def nats(logits):
    return -log_softmax(logits, axis=1)[np.arange(12), LABELS].mean()


def test_bits_are_exactly_signs_and_pass_the_gradient_of_tanh():
    values = np.array([-30, -0.3, 0, 1e-9, 2], np.float32)
    bits, slopes = jax.jit(jax.vmap(jax.value_and_grad(binarise)))(values)
    assert bits.tolist() == [-1, -1, -1, 1, 1]
    np.testing.assert_allclose(slopes, np.cosh(values) ** -2.0, atol=1e-6)


def test_the_divergence_is_cross_entropy_less_entropy():
    gaussians = stats.norm(LATENT.mean, np.exp(LATENT.log_deviation))
    each = np.log(2 * np.pi) / 2 + gaussians.moment(2) / 2 - gaussians.entropy()
    assert jax.jit(Latent.divergence)(LATENT) == pytest.approx(each.sum(2).mean(), rel=1e-5)


def test_each_device_codes_its_own_latent_and_the_loss_weighs_them_a_tenth():
    coders = initialised(functools.partial(Coders, 3, 4, 5), seed=0)

    @jax.jit
    def run(coders, latent):
        codes = coders.encode(latent)
        return codes, coders.decide(codes), coder_loss(coders, latent, LABELS, None)

    codes, logits, loss = map(np.asarray, run(coders, LATENT))
    kernels = np.asarray(coders.classifiers.kernel[...])
    every = [logits, *(codes[:, device] @ kernels[device] for device in range(3))]
    joint, *own = map(nats, every)
    assert loss == pytest.approx(joint + 0.1 * np.mean(own), rel=1e-5)
    changed = run(coders, LATENT._replace(mean=LATENT.mean * np.float32([[1], [-1], [1]])))[0]
    assert (np.asarray(changed) != codes).any(axis=(0, 2)).tolist() == [False, True, False]


def test_the_first_loss_is_each_device_s_own_and_the_latent_is_bounded():
    inputs = from_features(FEATURES, Recipe(), None)
    parts, key = inputs.train.batch(range(12)), jax.random.key(0)

    @jax.jit
    def run(extractors, parts):
        far = extractors([1e4 * part for part in parts])
        network_key, noise_key = jax.random.split(key)
        latent = nnx.clone(extractors)(parts, network_key)
        loss = extractor_loss(nnx.clone(extractors), parts, LABELS, key)
        return far, latent.sample(noise_key), latent.divergence(), loss

    far, sampled, divergence, loss = jax.device_get(run(inputs.extractors, parts))
    assert np.abs(far.mean).max() == pytest.approx(10) and far.log_deviation.max() <= 0
    kernels = np.asarray(inputs.extractors.classifiers.kernel[...])
    own = [nats(sampled[:, device] @ kernels[device]) for device in range(2)]
    assert loss == pytest.approx(np.mean(own) + 1e-4 * divergence, rel=1e-5)


def test_features_of_any_offsets_and_units_give_the_same_inputs():
    units = np.logspace(-30, 30, 16)
    tiny = dataclasses.replace(
        FEATURES,
        train_features=(FEATURES.train_features + 3) * units,
        test_features=(FEATURES.test_features + 3) * units,
    )
    ours, theirs = (from_features(d, Recipe(), None).test.batch([3]) for d in (tiny, FEATURES))
    assert [part.shape for part in ours] == [(1, 6), (1, 10)]
    np.testing.assert_allclose(np.hstack(ours), np.hstack(theirs), rtol=1e-6)


@pytest.mark.parametrize(
    ("data", "recipe", "bits", "message"),
    [
        (FEATURES, {}, [4, 0], "`bits` must be whole numbers from 1"),
        (FEATURES, {}, [2.5], "`bits`"),
        (FEATURES, {}, [], "`bits`"),
        (FEATURES, {"backbone": "cnn"}, 4, "need images"),
        (IMAGES, {"freeze": True}, 4, r"`load_weights\(\)` or `load_weights\(path\)`"),
        (IMAGES, {"two_phase": True}, 4, "own three stages"),
    ],
)
def test_bad_settings_are_named(data, recipe, bits, message):
    with pytest.raises(InputError, match=message):
        train_vddib(data, Recipe(**recipe), bits=bits)


def test_features_that_are_not_finite_are_refused():
    with pytest.raises(InputError, match="test_features holds NaN"):
        train_vddib(dataclasses.replace(FEATURES, test_features=np.full((12, 16), np.nan)))
