"""The loss of the whole link, against quadrature and finite differences."""

import jax
import numpy as np
import pytest
from lowering import assert_fit_for_accelerators
from systems import mixture, one_draw, small

import taskcomm_jax as tc

KEY = jax.random.key(0)


@pytest.mark.parametrize("q", [0.0, 0.7])
def test_antipodal_signals_give_the_equivocation_of_a_gaussian_channel(q):
    labels = np.arange(40_000) % 2
    features = 7.0 * labels[:, None] + 3
    stats = tc.fit_stats(features, labels, (1,), real=True)
    link = tc.Link(tx=(1,), rx=3, power_dbm=-2.0, noise_dbm=0.0, real=True)
    channel = np.array([[1.0], [0.5], [-0.5]])
    # Neither the precoder's scale nor the features' counts: only the budget does.
    found = tc.learning.link_loss(
        KEY, features, labels, np.array([[123.0]]), stats, link, channel, loading=0.0, exponent=q
    )
    snr, (points, weights) = 1.5 * 10**-0.2, np.polynomial.hermite_e.hermegauss(60)
    losses = np.logaddexp(0, -2 * snr - 2 * snr**0.5 * points)
    losses = (1 - np.exp(-q * losses)) / q if q else losses
    mean, square = (weights @ losses**n / weights.sum() for n in (1, 2))
    assert abs(found - mean) < 4 * np.sqrt((square - mean**2) / len(labels))


def through_everything(features, labels, precoder, link, channel):
    stats = tc.fit_stats(features, labels, (4, 2), classes=3)
    return tc.learning.link_loss(KEY, features, labels, precoder, stats, link, channel)


def test_its_gradient_passes_through_statistics_precoder_power_and_channel(x64):
    stats, link = small(rx=2)
    features, labels = mixture((4, 2), 3, 60)
    point = features, *one_draw(stats, link, conjugate=True), link.power_dbm
    rng = np.random.default_rng(0)

    @jax.jit
    @jax.value_and_grad
    def along(steps):
        moved = [x * (1 + step * move) for x, step, move in zip(point, steps, moves, strict=True)]
        z, precoder, channel, power = moved
        return through_everything(z, labels, precoder, link.replace(power_dbm=power), channel)

    moves = [rng.normal(size=x.shape) for x in point]
    slopes = [(along(1e-6 * unit)[0] - along(-1e-6 * unit)[0]) / 2e-6 for unit in np.eye(4)]
    assert np.abs(slopes).min() > 1e-4
    np.testing.assert_allclose(along(np.zeros(4))[1], slopes, rtol=1e-5)


def test_a_class_with_no_prior_is_left_out_and_an_unknown_label_gives_nan():
    _, link = small()
    features, labels = mixture((4, 2), 3, 60)
    stats = tc.fit_stats(features, labels, (4, 2), classes=4)
    precoder, channel = one_draw(stats, link)

    def loss(first):
        changed = np.r_[first, labels[1:]]
        return tc.learning.link_loss(KEY, features, changed, precoder, stats, link, channel)

    shares = 60 * np.array([loss(label) for label in range(3)]) - 59 * loss(3)
    assert np.exp(-shares).sum() == pytest.approx(1, abs=1e-3)  # The first sample's posteriors.
    assert np.isnan(loss(4))


def test_its_gradient_lowers_for_accelerators(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    stats, link = small(rx=7)
    precoder, channel = one_draw(stats, link)
    arguments = *mixture((4, 2), 3, 50), precoder, link, channel
    traced = jax.jit(jax.grad(through_everything)).trace(*arguments)
    assert_fit_for_accelerators(traced.lower(lowering_platforms=("cuda", "tpu")).as_text())
