"""Methods whose precoder is made for each point of a sweep."""

import numpy as np
import pytest
from sweep_cases import DATA, LINK, diagonal, draws_of, fading, small_sweep

import taskcomm_jax as tc
from taskcomm_jax.errors import InputError


def backing_off(gain):
    """A method that radiates `gain`² of −5 dBm, whatever its budget."""

    def fit(key, data, stats, link, model):
        scale = gain * 10 ** ((-5 - link.power_dbm.max()) / 20)
        return tc.Method(lambda *system: scale * diagonal(*system))

    return tc.Method(fit=fit)


def test_a_fit_gives_each_point_its_precoder():
    results = small_sweep(backing_off(1), power_dbm=[-5, 5])
    np.testing.assert_allclose(draws_of(results), [draws_of(small_sweep())] * 2, rtol=1e-4)
    assert set(results.table().method) == {"fit"}


def test_a_folder_knows_a_fit_by_its_precoder_too(tmp_path):
    for _ in range(2):
        small_sweep(backing_off(1), out=tmp_path)
    with pytest.raises(InputError, match="another method"):
        small_sweep(backing_off(0.5), out=tmp_path)


@pytest.mark.parametrize(
    ("attempt", "cause"),
    [
        (tc.Method, "needs a precoder"),
        (lambda: small_sweep(tc.Method(fit=lambda *_: diagonal)), "must return a Method"),
        (lambda: small_sweep(tc.Method(fit=lambda *_: backing_off(1))), "with no fit"),
        (lambda: small_sweep(tc.Method(diagonal, fit=backing_off(1).fit)), "return a receiver"),
        (lambda: tc.design(DATA, LINK, fading(2), backing_off(1)), "only within a sweep"),
    ],
)
def test_a_fit_that_leaves_the_precoder_in_doubt_is_refused(attempt, cause):
    with pytest.raises(InputError, match=cause):
        attempt()
