"""One program for every count of receive antennas, with the numbers of the link's own shape."""

import functools

import jax
import numpy as np
import plain
import pytest
from sweep_cases import DATA, LINK, compilations, diagonal, draws_of, small_sweep
from systems import gaussian, mixture_data

import taskcomm_jax as tc
from taskcomm_jax.runtime.programs import release_programs
from taskcomm_jax.simulation.channel_source import ChannelSource
from taskcomm_jax.simulation.common_shape import common_link
from taskcomm_jax.simulation.keys import Stream, draw_key
from taskcomm_jax.simulation.tracing import Tracer

pytestmark = pytest.mark.slow


def own_shape(received, precoder, stats, link, channel):
    """The MAP classifier as a user's receiver, which gets the link's own antennas."""
    assert channel.shape[-2] == link.rx == received.shape[1] // link.slots
    return tc.receivers.map_classifier(received, precoder, stats, link, channel)


def test_the_common_shape_is_never_much_larger_than_the_links_own():
    rows = [common_link(tc.Link(tx=(16,) * 3, rx=rx)).rx for rx in (1, 12, 13, 17, 32, 33, 500)]
    assert rows == [12, 12, 16, 24, 32, 48, 48]
    assert {common_link(tc.Link(rx=rx)).rx for rx in range(1, 200)} == {12}
    assert common_link(tc.Link(rx=2, slots=64)).rx == 2
    assert common_link(large := tc.Link(tx=(64,) * 3, rx=49)) is large


def test_solvers_and_scoring_compile_once_and_each_row_is_its_point_alone():
    release_programs()
    with compilations() as compiled:
        together = small_sweep(["mcr2", "none"], rx=[1, 3, 4, 9, 64], draws=16, cache=False)
    counts = {name: compiled.count(f"jit({name})") for name in ("solve", "judge", "score")}
    assert counts == {"solve": 2, "judge": 1, "score": 1}
    assert compiled.count("jit(draw_channels)") == 2
    for rx in (1, 9):
        alone = small_sweep("mcr2", link=LINK.replace(rx=rx), draws=16)
        for metric in ("accuracy", "nmse", "delta_r"):
            row = together.select(method="mcr2", rx=rx)
            np.testing.assert_array_equal(draws_of(row, metric), draws_of(alone, metric))


@pytest.mark.parametrize(
    ("link", "options"),
    [
        (LINK.replace(rx=3), {}),
        (LINK.replace(rx=19), {"csi_error": 0.2}),
        (LINK.replace(rx=9, slots=2, real=True), {"vary": {"per_slot": True}}),
    ],
    ids=["padded", "projected on an estimate", "real, with a channel a slot"],
)
def test_a_draw_meets_the_same_noise_in_either_shape(link, options):
    methods = {"common": "none", "own": tc.Method(tc.precoders.none, own_shape)}
    results = small_sweep(methods, link=link.replace(power_dbm=-10), **options)
    common, own = (results.select(method=name) for name in methods)
    # Other noise would change each draw's accuracy by several samples of the 64.
    assert abs(draws_of(common, "accuracy") - draws_of(own, "accuracy")).sum() <= 1 / 64
    assert 0.5 < draws_of(own, "accuracy").mean() < 0.9
    np.testing.assert_allclose(draws_of(common), draws_of(own), rtol=1e-4)


@pytest.mark.parametrize("rx", [8, 9])
def test_skipping_the_padding_changes_no_score(rx):
    """Twelve rows are enough for the classifier to skip the last four, if they are empty."""
    data, link = mixture_data((8, 8, 8), 7, train=400, test=64), tc.Link(rx=rx)
    stats, rng = (
        tc.fit_stats(data.train_features, data.train_labels, data.dims),
        np.random.default_rng(0),
    )
    channel = np.pad(gaussian(rng, rx, 12), [(0, 12 - rx), (0, 0)])
    received = np.pad(gaussian(rng, 64, rx), [(0, 0), (0, 12 - rx)]) / 100
    system = np.eye(12, dtype=complex) / 50, stats, link.replace(rx=12), channel
    scores = np.asarray(tc.receivers.map.map_scores(received, *system))
    exact = np.asarray(tc.receivers.log_likelihoods(received, *system)) + np.log(stats.priors)
    np.testing.assert_allclose(scores - scores[:, :1], exact - exact[:, :1], atol=1e-3)


@pytest.mark.parametrize("rx", [2, 11])
def test_delta_r_keeps_the_coding_noise_of_the_links_own_antennas(rx):
    link, stats = (
        LINK.replace(rx=rx, epsilon=0.05),
        tc.fit_stats(DATA.train_features, DATA.train_labels, DATA.dims),
    )
    channels = gaussian(np.random.default_rng(0), 3, rx, 4) / 2
    for method in ("none", diagonal):
        found = tc.design(DATA, link, channels, method, progress=False)
        exact = [
            plain.delta_r(v, stats, link, h) for v, h in zip(found.precoder, channels, strict=True)
        ]
        np.testing.assert_allclose(found.delta_r, exact, rtol=1e-4)


def test_a_users_precoder_gets_the_links_own_shape():
    shapes = set()

    def mine(key, stats, link, channel):
        shapes.add((link.rx, channel.shape))
        return diagonal(key, stats, link, channel)

    small_sweep(mine, rx=[2, 7], draws=16)
    assert shapes == {(2, (2, 4)), (7, (7, 4))}


@pytest.mark.parametrize(
    ("model", "link"),
    [
        (tc.channels.rician, LINK.replace(rx=5)),
        (functools.partial(tc.channels.rayleigh, per_slot=True), tc.Link((1, 2), 3, 2, real=True)),
        (
            functools.partial(
                tc.channels.rician, per_slot=True, rx_correlation=0.6, moved_wavelengths=0.3
            ),
            tc.Link((1, 2), 13, 3),
        ),
    ],
)
def test_a_model_that_draws_for_any_rx_gives_the_channels_of_each(model, link):
    link = link.replace(power_dbm=np.zeros(2))
    drawn = ChannelSource(model, link, 7, Tracer()).true_channels(np.arange(16, dtype=np.uint32))
    expected = jax.jit(model)(draw_key(np.uint32(7), Stream.CHANNEL, 5), link)
    np.testing.assert_allclose(drawn[5], expected, atol=1e-5)
