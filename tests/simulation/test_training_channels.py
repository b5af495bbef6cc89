"""Training meets the link that a sweep simulates, with pilots and ageing too."""

import jax
import numpy as np
import pytest
from scipy.special import j0
from sweep_cases import DATA, LINK, MIRRORED, diagonal, small_sweep

import taskcomm_jax as tc
from taskcomm_jax.study.adapt_config import AdaptConfig

TRAIN, TEST = (DATA.train_features, DATA.train_labels), (DATA.test_features, DATA.test_labels)


def channels_of(method=diagonal, **settings):
    return AdaptConfig(LINK, tc.channels.rayleigh, method, **settings).training_channels()


def test_validation_with_pilots_gives_a_sweeps_accuracy_at_each_power():
    # Each power stands for a gain on the channel here, which the pilots must meet as well.
    channels = channels_of(power_dbm=(-10, 10), pilots=4)
    options = {"channel": tc.channels.rayleigh, "equal_power": True, "draws": 256}
    swept = small_sweep(power_dbm=channels.powers_dbm, pilots=[4, 0], **options)
    draws = swept.per_draw().accuracy.squeeze()
    estimated, known = draws.sel(pilots=4), draws.sel(pilots=0)
    found = channels.accuracies(TRAIN, TEST, DATA.dims)
    errors = estimated.std("draw").to_numpy() / np.sqrt(16)  # Validation has 16 draws a power.
    assert (abs(found - estimated.mean("draw")) < 3.5 * errors).all()
    assert (known.mean("draw") - found).mean() > 4 * errors.mean() / np.sqrt(len(found))


def test_the_error_of_the_estimate_falls_with_each_draws_power_as_theory_says():
    drawn = channels_of(power_dbm=(-10, 20), pilots=8).round(TRAIN, DATA.dims, 0)
    perfect = channels_of(power_dbm=(-10, -10)).round(TRAIN, DATA.dims, 0)
    assert perfect.estimates is None
    gains = (abs(drawn.channels / perfect.channels) ** 2).mean((1, 2)) / 8
    noise = 10 ** (LINK.noise_dbm / 10) * 2 / (8 * 10 ** (-10 / 10))  # After matching the pilots.
    expected = gains * noise / (gains + noise)
    np.testing.assert_allclose(drawn.estimates.error_variance.mean(1), expected, rtol=0.05)
    measured = (abs(drawn.estimates.channel - drawn.channels) ** 2).mean((1, 2))
    assert (measured / expected).mean() == pytest.approx(1, abs=4 / np.sqrt(16 * 16))


def test_the_precoder_is_designed_on_the_aged_channel():
    def telling(key, stats, link, channel):  # Each device's block is its block of the channel.
        return 1e-3 * channel * np.kron(np.eye(2), np.ones((2, 2)))

    channels = channels_of(telling, power_dbm=0, age_s=3e-3, speed_mps=10, carrier_hz=2e9)
    rounds = [channels.round(TRAIN, DATA.dims, number) for number in range(8)]
    earlier, present = (
        np.stack([getattr(r, n) for r in rounds]) for n in ("precoders", "channels")
    )
    correlation = np.vdot(earlier, present).real / np.vdot(earlier, earlier).real * 1e-3
    assert correlation == pytest.approx(j0(2 * np.pi * 10 * 3e-3 * 2e9 / 299_792_458), abs=0.08)


@pytest.mark.slow
def test_adapters_that_train_with_pilots_gain_in_a_sweep_with_pilots():
    adapted = tc.adapt(MIRRORED, LINK, method="none", steps=60, pilots=8, progress=False)
    assert adapted.settings["pilots"] == 8 and "age_s" not in adapted.settings
    methods = {"adapted": tc.Method(tc.precoders.none, features=adapted.features), "none": "none"}
    results = small_sweep(methods, data=MIRRORED, pilots=8, equal_power=True)
    assert results.difference("adapted", "none").low[0] > 0.1
    assert all(np.isfinite(x).all() for x in jax.tree.leaves(adapted.accuracy))


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"pilots": 3}, "at least 4 orthogonal pilots"),
        ({"pilots": [4, 8]}, "whole numbers"),
        ({"csi_error": 1}, "below 1"),
        ({"pilots": 4, "csi_error": 0.1}, "both set"),
        ({"age_s": 1e-3}, "give `speed_mps`"),
        ({"speed_mps": 3}, "needs `age_s`"),
    ],
)
def test_what_the_server_cannot_know_is_refused(settings, cause):
    with pytest.raises(tc.InputError, match=cause):
        tc.adapt(DATA, LINK, **settings)
