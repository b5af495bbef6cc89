"""The training objective against closed forms and the paper's own matrices."""

import re

import jax
import numpy as np
import pytest
from training_cases import plain_rates

from taskcomm_jax import InputError
from taskcomm_jax.learning import coding_rates
from taskcomm_jax.learning.coding_rate import unit_rates

SAMPLES, DIM, CLASSES = 24, 6, 3
FEATURES = np.random.default_rng(0).normal(size=(SAMPLES, DIM)).astype(np.float32) / DIM**0.5
BALANCED = np.arange(SAMPLES) % CLASSES
LABELS = {
    "balanced": BALANCED,
    "a class of one": np.r_[2, np.arange(SAMPLES - 1) % 2],
    "a missing class": np.arange(SAMPLES) % 2 * 2,
    "one class alone": np.ones(SAMPLES, int),
}


@jax.jit
def rates_and_gradient(features, labels, epsilon_squared):
    def reduction(features):
        rates = coding_rates(features, labels, CLASSES, epsilon_squared=epsilon_squared)
        return rates.reduction, rates

    return jax.grad(reduction, has_aux=True)(features)[::-1]


@pytest.mark.parametrize("epsilon_squared", [0.01, 0.5, 2.0])
@pytest.mark.parametrize("case", LABELS)
def test_rates_match_the_membership_matrices(case, epsilon_squared):
    rates, _ = rates_and_gradient(FEATURES, LABELS[case], epsilon_squared)
    expected = plain_rates(FEATURES, LABELS[case], epsilon_squared)
    np.testing.assert_allclose(rates, expected, rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize("case", LABELS)
def test_the_gradient_matches_finite_differences(case):
    def slope(nudge):
        up, down = (plain_rates(FEATURES + sign * nudge, LABELS[case], 0.5)[2] for sign in (1, -1))
        return (up - down) / 2e-5

    expected = [slope(nudge) for nudge in 1e-5 * np.eye(FEATURES.size).reshape(-1, SAMPLES, DIM)]
    _, gradient = rates_and_gradient(FEATURES, LABELS[case], 0.5)
    np.testing.assert_allclose(np.ravel(gradient), expected, atol=1e-5)


def test_classes_in_orthogonal_planes_give_the_closed_form():
    axes = np.eye(DIM, dtype=np.float32)[np.arange(SAMPLES) % DIM]
    rates, _ = rates_and_gradient(axes, BALANCED, 0.5)
    # All samples have second moment I/6, and each class has I/2 on a plane of its own.
    np.testing.assert_allclose(rates, [3 * np.log(3), np.log(7), np.log(27 / 7)], rtol=1e-5)


@pytest.mark.parametrize("length", [0, 1])
def test_collapsed_features_reduce_nothing_and_keep_a_finite_gradient(length):
    collapsed = np.full((SAMPLES, DIM), length / DIM**0.5, np.float32)
    rates, gradient = rates_and_gradient(collapsed, BALANCED, 0.5)
    rate = np.log(1 + length * DIM / 0.5) / 2
    np.testing.assert_allclose(rates, [rate, rate, 0], atol=1e-5)
    np.testing.assert_allclose(gradient, 0, atol=1e-5)


def test_no_array_has_the_samples_on_two_axes():
    shapes = jax.ShapeDtypeStruct((1001, DIM), np.float32), jax.ShapeDtypeStruct((1001,), np.int32)
    tensors = re.findall(r"tensor<[^>]*>", rates_and_gradient.lower(*shapes, 0.5).as_text())
    assert max(tensor.count("1001x") for tensor in tensors) == 1


def rates_by_singular_values(features, labels):
    """R, R_c and the gradient of ΔR in float64, with no matrix squared."""

    def rate(z):
        left, values, right = np.linalg.svd(z, full_matrices=False)
        scale = z.shape[1] / 0.5 / len(z)
        slopes = scale * values / (1 + scale * values**2)
        return np.log1p(scale * values**2).sum() / 2, left * slopes @ right

    (whole, gradient), by_class = rate(features.astype(float)), 0
    for member in labels == np.arange(CLASSES)[:, None]:
        part, slope = rate(features[member].astype(float))
        by_class += member.mean() * part
        gradient[member] -= member.mean() * slope
    return [whole, by_class, whole - by_class], gradient


@pytest.mark.parametrize("scale", [1e3, 1e6, 2.0**70])
@pytest.mark.parametrize("samples", [40, 120])
def test_large_features_with_fewer_samples_a_class_than_dimensions(samples, scale):
    features = (scale * np.random.default_rng(0).normal(size=(samples, 64))).astype(np.float32)
    labels = np.arange(samples) % CLASSES
    rates, gradient = rates_and_gradient(features, labels, 0.5)
    expected, slopes = rates_by_singular_values(features, labels)
    np.testing.assert_allclose(rates, expected, rtol=1e-5)
    np.testing.assert_allclose(gradient, slopes, atol=1e-4 * abs(slopes).max())


def test_large_features_with_dead_columns_and_as_integers():
    features = np.random.default_rng(0).integers(-(10**6), 10**6, (SAMPLES, 16))
    features[:, ::4] = 0
    expected, _ = rates_by_singular_values(features, BALANCED)
    np.testing.assert_allclose(coding_rates(features, BALANCED, CLASSES), expected, rtol=1e-5)


@pytest.mark.parametrize(
    ("features", "labels", "epsilon_squared", "cause"),
    [
        (FEATURES, BALANCED + 1, 0.5, "'3' in row 2 .* does not fit 3 classes"),
        (FEATURES, BALANCED - 1, 0.5, "'-1' in row 0"),
        (FEATURES, BALANCED / 2, 0.5, "'0.5' in row 1"),
        (FEATURES * np.float32(np.nan), BALANCED, 0.5, "NaN in row 0"),
        (FEATURES, BALANCED, -100.0, "must be positive"),
        (1e8 * FEATURES[[0, 1] * 12], BALANCED, 0.5, "too large beside ε for float32"),
    ],
)
def test_what_has_no_answer_is_refused_or_under_jit_is_nan(
    features, labels, epsilon_squared, cause
):
    with pytest.raises(InputError, match=cause):
        coding_rates(features, labels, CLASSES, epsilon_squared=epsilon_squared)
    rates, gradient = rates_and_gradient(features, labels, epsilon_squared)
    assert np.isnan(rates).all() and np.isnan(gradient).all()


@pytest.mark.parametrize(("epsilon_squared", "roots"), [(0.5, False), (1e-8, True)])
def test_training_compiles_the_slow_way_only_where_it_is_needed(epsilon_squared, roots):
    rates, labels = jax.jit(unit_rates, static_argnums=(2, 3)), BALANCED[:9]
    arguments = FEATURES[:9], labels, CLASSES, epsilon_squared
    assert ("qr" in str(rates.trace(*arguments).jaxpr).replace("sqrt", "")) == roots
    expected = plain_rates(FEATURES[:9], labels, epsilon_squared)
    np.testing.assert_allclose(rates(*arguments), expected, rtol=1e-4)
