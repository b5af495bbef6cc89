"""`design`: blocks, padding, options and failures."""

import dataclasses

import jax
import numpy as np
import pytest
from sweep_cases import DATA, LINK, choosy, diagonal, fading, packed, plain_delta_r

from taskcomm_jax import Method, design
from taskcomm_jax.errors import InputError
from taskcomm_jax.precoders import Solution


def tagged(key, stats, link, channel, *, init=None, max_steps=1):
    """Turns its start by the phase of the channel's first entry."""
    start = diagonal(key, stats, link, channel) if init is None else init
    return Solution(start * channel[0, 0] / abs(channel[0, 0]), 0.0, max_steps, 0)


def test_each_channel_gets_its_own_precoder_and_more_channels_compile_nothing(caplog):
    channels = fading(1100)
    design(DATA, LINK, channels[:256], tagged, progress=False)
    with jax.log_compiles():
        found = design(DATA, LINK, channels, tagged, progress=False)
    assert "Compiling" not in caplog.text
    assert not found.failed.any()
    phases = np.angle(found.precoder[:, 0, 0] / channels[:, 0, 0])
    np.testing.assert_allclose(phases, 0, atol=1e-5)
    rates = [plain_delta_r(gain) for gain in (channels @ found.precoder)[::50]]
    np.testing.assert_allclose(found.delta_r[::50], rates, rtol=1e-3)


def test_starts_and_limits_reach_the_solver_in_the_features_own_units():
    large = dataclasses.replace(DATA, train_features=DATA.train_features * 1e30)
    starts = np.arange(1, 4)[:, None, None] * np.eye(4) * 1e-34
    found = design(large, LINK, abs(fading(3)), tagged, init=starts, max_steps=7, progress=False)
    np.testing.assert_allclose(found.precoder, starts, rtol=1e-6)
    np.testing.assert_allclose(found.mean, packed(large.train_features).mean(0), rtol=1e-5)
    assert found.steps.tolist() == [7, 7, 7]


def test_failed_solves_are_marked_and_zero():
    channels = fading(8)
    with pytest.warns(UserWarning, match="of 8 draws failed"):
        found = design(DATA, LINK, channels, choosy, progress=False)
    np.testing.assert_array_equal(found.failed, channels[:, 0, 0].real < 0)
    np.testing.assert_array_equal(found.precoder.any((1, 2)), ~found.failed)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"channels": fading(3)[:, :2]}, "do not fit `rx` 4"),
        ({"channels": fading(6).reshape(3, 2, 4, 4)}, "`slots` 1"),
        ({"init": np.zeros((2, 4, 4))}, "one precoder or 3"),
        ({"init": np.full((4, 4), np.inf)}, "NaN or infinity"),
        ({"max_steps": 0}, "max_steps"),
        ({"rtol": 0}, "takes no `rtol`"),
    ],
)
def test_bad_input_is_refused(options, message):
    with pytest.raises(InputError, match=message):
        design(DATA, LINK, **{"channels": fading(3), "method": tagged} | options)


def test_a_method_with_features_of_its_own_is_designed_for_those():
    louder = dataclasses.replace(DATA, train_features=2 * DATA.train_features + 1)
    found = design(DATA, LINK, fading(3), Method(diagonal, features=louder), progress=False)
    expected = design(louder, LINK, fading(3), diagonal, progress=False)
    jax.tree.map(np.testing.assert_array_equal, found, expected)
    assert not np.allclose(found.mean, design(DATA, LINK, fading(3), diagonal, progress=False).mean)
