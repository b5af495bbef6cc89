"""A user's keyword is never taken for the impairment of the same name."""

import numpy as np
import pytest
from sweep_cases import diagonal, draws_of, small_sweep

from taskcomm_jax.errors import InputError, UnequalPowerWarning


def regularised(key, stats, link, channel, dropout=0.5):
    return diagonal(key, stats, link, channel) / (1 + dropout)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*not passed to your keyword")
def test_the_draws_of_a_keyword_are_not_returned_for_the_impairment(tmp_path):
    small_sweep(regularised, vary={"dropout": [0.3]}, out=tmp_path)
    try:
        resumed = small_sweep(regularised, dropout=0.3, out=tmp_path)
    except InputError as refusal:
        assert "dropout" in str(refusal)
    else:
        alone = small_sweep(regularised, dropout=0.3)
        np.testing.assert_array_equal(draws_of(resumed), draws_of(alone))


@pytest.mark.parametrize("vary", [None, {"dropout": [0.5, 3.0]}])
def test_a_method_with_such_a_keyword_is_compared_with_one_that_lacks_it(vary):
    with pytest.warns(UnequalPowerWarning):
        results = small_sweep({"theirs": regularised, "plain": diagonal}, vary=vary)
    differences = results.difference("theirs", "plain")
    assert len(differences) == (2 if vary else 1)
    assert differences.paired.all() and (differences.high < 0).all()
