"""`train_encoders` on a small set: what it learns, what it reports and what it leaves alone."""

import dataclasses

import jax
import numpy as np
import pytest
from flax import nnx
from training_cases import (
    IMAGES,
    TEST,
    TRAIN,
    compiling_once,
    halves,
    pictures,
    plain_rates,
    split_of,
    unoptimised_steps,
)

from taskcomm_jax.errors import InputError
from taskcomm_jax.learning import Recipe, Split, train_encoders
from taskcomm_jax.learning.encoders import build
from taskcomm_jax.learning.loop import Schedule, fit
from taskcomm_jax.learning.phases import embed_once
from taskcomm_jax.learning.recipe import complete
from taskcomm_jax.learning.training import run_digest

# A batch of two always misses one of the three classes.
RECIPE = Recipe(dims=(2, 4), epochs=4, batch_size=2, learning_rate=1e-3, validation=0.2)


@pytest.fixture(scope="module")
def training(tmp_path_factory):
    with compiling_once(tmp_path_factory.mktemp("programs")), unoptimised_steps():
        yield train_encoders(IMAGES, RECIPE, progress=False)


def test_batches_that_miss_a_class_stay_finite(training):
    assert np.isfinite([list(row.values()) for row in training.history]).all()
    assert np.isfinite(training.features.train_features).all()


def test_each_device_scales_its_own_feature(training):
    for part in np.split(training.features.test_features, [2], axis=1):
        np.testing.assert_allclose(np.sum(part**2, axis=1), 1 / 2, rtol=1e-5)


def test_a_device_encodes_its_own_view_alone(training):
    left, right = halves(TEST[0])
    changed = training.encoders.encode([left, right[::-1]])
    np.testing.assert_allclose(changed[:, :2], training.features.test_features[:, :2], atol=1e-6)
    np.testing.assert_allclose(changed[::-1, 2:], training.features.test_features[:, 2:], atol=1e-6)


def test_validation_rates_are_those_of_the_held_out_features(training):
    features, held = training.features, training.held_out
    assert np.bincount(features.train_labels[held]).tolist() == [4, 4, 4]
    expected = plain_rates(features.train_features[held], features.train_labels[held], 2.0)
    found = [training.history[-1][f"validation_{n}"] for n in ("rate", "class_rate", "delta_r")]
    np.testing.assert_allclose(found, expected, rtol=1e-4)


def test_the_seed_and_the_kept_images_alone_decide_the_features(training):
    images = TRAIN[0].copy()
    images[training.held_out] = 0
    others = dataclasses.replace(
        IMAGES, train=split_of(images, TRAIN[1]), test=split_of(TEST[0], TEST[1][::-1])
    )
    again = train_encoders(others, RECIPE, progress=False)
    np.testing.assert_array_equal(again.features.test_features, training.features.test_features)


def test_another_seed_starts_from_other_weights(training):
    first, second = (build(training.encoders.layout, seed).heads[0].output for seed in (0, 1))
    assert not np.allclose(first.kernel[...], second.kernel[...])


@pytest.mark.parametrize(
    ("views", "sentence"),
    [
        ([TEST[0]], "take views of"),
        ([half / 255 for half in halves(TEST[0])], "uint8"),
        ([TEST[0][:1], TEST[0][:2]], "same number of images"),
    ],
)
def test_unfit_images_are_refused(training, views, sentence):
    with pytest.raises(InputError, match=sentence):
        training.encoders.encode(views)


@pytest.mark.slow
def test_two_phases_share_a_backbone_that_the_second_can_leave_alone(monkeypatch):
    backbones = []

    def watched_fit(learner, *arguments, **options):
        encoders, history = learner.encoders, fit(learner, *arguments, **options)
        backbones.append(jax.device_get(jax.tree.leaves(nnx.state(encoders.backbones))))
        assert (len(encoders.backbones), encoders.layout.dims) == (1, dims.pop(0))
        return history

    dims = [(32,), (2, 4)]
    monkeypatch.setattr("taskcomm_jax.learning.phases.fit", watched_fit)
    recipe = dataclasses.replace(
        RECIPE, backbone="cnn", two_phase=True, freeze=True, joint_norm=True, batch_size=12
    )
    result = train_encoders(IMAGES, recipe, progress=False)
    assert [row["phase"] for row in result.history] == [1] * 4 + [2] * 4
    for first, last in (result.history[:4:3], result.history[4::3]):
        assert last["delta_r"] > first["delta_r"]
    assert all(map(np.array_equal, *backbones))
    untrained = jax.tree.leaves(nnx.state(build(result.encoders.layout, 0).backbones))
    assert not any(map(np.array_equal, backbones[0], untrained))
    # The features came from stored backbone outputs, and the whole network must agree.
    features = result.encoders.encode(halves(TEST[0]))
    np.testing.assert_allclose(features, result.features.test_features, atol=1e-5)
    np.testing.assert_allclose(np.sum(features**2, axis=1), 1, rtol=1e-5)
    assert np.ptp(np.sum(features[:, :2] ** 2, axis=1)) > 0.1


def test_backbone_outputs_are_computed_again_only_for_changed_images(tmp_path):
    images, seen = pictures(300, seed=3)[0], []

    def embed(views):
        seen.append(len(views[0]))
        return [view.sum(axis=(1, 3)) for view in views]

    for expected in (300, 44):
        seen.clear()
        split = split_of(images, np.zeros(300, int))
        outputs = embed_once(embed, split, batch_size=4, resume_folder=tmp_path)
        assert sum(seen) == expected
        np.testing.assert_array_equal(outputs, embed(halves(images)))
        images[-1] = 7


def test_snapshots_of_other_images_weights_or_settings_are_never_taken_up():
    relabelled = dataclasses.replace(IMAGES, train=split_of(TRAIN[0], TRAIN[1][::-1]))
    repainted = dataclasses.replace(IMAGES, train=split_of(TRAIN[0] // 2, TRAIN[1]))
    runs = [(data, RECIPE, None) for data in (IMAGES, relabelled, repainted)]
    runs += [(IMAGES, dataclasses.replace(RECIPE, seed=1), None)]
    runs += [(IMAGES, RECIPE, {"w": np.full(2, value)}) for value in (0.0, 1.0)]
    assert len({run_digest(*run) for run in runs}) == len(runs)


@pytest.mark.parametrize(
    ("samples", "epochs", "expected"),
    [(60_000, None, (8, 0)), (60_000, 30, (30, 1)), (640, None, (20, 1))],
)
def test_the_cnn_shifts_by_default_only_images_that_it_could_memorise(samples, epochs, expected):
    blank = Split(np.arange(samples) % 3, lambda rows: (np.zeros((len(rows), 28, 14, 1), "u1"),))
    recipe = complete(
        Recipe(epochs=epochs), dataclasses.replace(IMAGES, train=blank), pretrained=False
    )
    assert (recipe.backbone, recipe.epochs, recipe.shift_pixels) == ("cnn", *expected)


class Scalar(nnx.Module):
    def __init__(self):
        self.value = nnx.Param(np.float32(0))


def position(model, _batch, _key):
    return model.value[...], {}


def test_the_rate_warms_up_and_then_falls_as_a_cosine():
    schedule = Schedule(epochs=20, batch_size=2, learning_rate=0.1)
    history = fit(Scalar(), position, np.asarray, np.arange(2), schedule, seed=0)
    # Under a constant gradient, a step of Adam is as long as the rate.
    expected = np.r_[0, 0.05, 0.05 * (1 + np.cos(np.pi * np.arange(17) / 18))]
    np.testing.assert_allclose(-np.diff([row["loss"] for row in history]), expected, atol=1e-5)


@pytest.mark.parametrize(
    ("scores", "best"),
    [
        ([-3.0, -1.0, -2.0], 1),
        ([1.0, 1.0, 0.0], 1),
        ([np.nan, -1.0, -2.0], 1),
        ([-1.0, np.nan, -2.0], 0),
        ([-np.inf, np.nan, np.nan], 0),
        ([np.nan, np.nan, np.nan], 2),
    ],
)
def test_the_best_validated_epoch_wins_whatever_the_sign_of_its_score(scores, best):
    model, validated = Scalar(), []

    def validate(model):
        validated.append(float(model.value[...]))
        return {"score": scores[len(validated) - 1]}

    schedule = Schedule(epochs=6, batch_size=2, learning_rate=0.1, epochs_between_checks=2)
    loss = jax.tree_util.Partial(position)
    fit(model, loss, np.asarray, np.arange(2), schedule, seed=0, validate=validate, best_by="score")
    assert len({0.0, *validated}) == 4
    assert float(model.value[...]) == validated[best]
