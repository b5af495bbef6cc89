"""What a point of each other family costs, once it is tuned or trained, beside one of min-error."""

import jax
import pytest
from timing import timed

import taskcomm_jax as tc
from taskcomm_jax.schemes.named import as_method
from taskcomm_jax.simulation.channel_source import Csi
from taskcomm_jax.simulation.training_draws import TrainingDraws

DRAWS = 2048
FAMILIES = ("digital-vote", "digital-features", "aircomp", "aircomp-vote", "jscc")


def point(data, link, method):
    options = {"draws": DRAWS, "equal_power": True, "progress": False}
    return timed(lambda: tc.sweep(data, link, {"method": method}, **options), DRAWS, repeats=2)


def fitted(data, link, name):
    """The scheme that a sweep would fit. Fewer steps of training change no size."""
    stats = tc.fit_stats(data.train_features, data.train_labels, data.dims)
    draws = TrainingDraws(link, tc.channels.rician, 0, Csi())
    options = {"training_steps": 10} if name == "jscc" else {}
    return as_method(name).fit(jax.random.key(0), data, stats, link, draws, **options)


@pytest.mark.parametrize("name", FAMILIES)
def test_a_point_costs_at_most_five_of_min_error(data, report, name):
    link = tc.Link()
    theirs, ours = point(data, link, fitted(data, link, name)), point(data, link, "min-error")
    ratio = theirs.seconds / ours.seconds
    report(f"A point of {name}, over one of min-error", f"{ratio:.1f}×  ({theirs})", "at most 5×")
    assert ratio <= 5
