"""Radiated power, groups, confusion, outage and merging, against plain calculations."""

import dataclasses
import functools

import jax.numpy as jnp
import numpy as np
import pytest
from sklearn.metrics import confusion_matrix
from sweep_cases import (
    DATA,
    LINK,
    choosy,
    diagonal,
    draws_of,
    fading,
    features,
    packed,
    small_sweep,
)

import taskcomm_jax as tc

# The first device's test features spread twice as wide as it trained for.
WIDER = dataclasses.replace(DATA, test_features=DATA.test_features * np.repeat([2, 1], 4))


def mirrored(*system):
    """A widely linear precoder."""
    matrix = diagonal(*system)
    return jnp.hstack([0.5 * matrix, 0.3j * matrix])


def test_radiated_power_is_that_of_the_test_set_and_equal_power_scales_each_device():
    channels = fading(48)
    matrix = tc.design(WIDER, LINK, channels[0], mirrored, progress=False).precoder[0]
    symbols = packed(WIDER.test_features - WIDER.train_features.mean(0))
    sent = np.hstack([symbols, symbols.conj()]) @ matrix.T
    shares = (abs(sent) ** 2).mean(0).reshape(2, 2).sum(1) / 10 ** (-5 / 10 - 3)
    options = {"data": WIDER, "channel": channels}
    assert small_sweep(mirrored, **options).table().radiated_power[0] == pytest.approx(
        shares.mean()
    )

    with pytest.warns(UserWarning, match="turns it up.*cap_power"):
        level = small_sweep(mirrored, equal_power=True, **options)
    # The same signals, under a budget so ample that it refuses nothing.
    scaled = matrix / np.sqrt(shares).repeat(2)[:, None]
    by_hand = small_sweep(lambda *_: scaled, power_dbm=10, **options)
    np.testing.assert_allclose(draws_of(level, "radiated_power"), 1, rtol=1e-5)
    for metric in ("accuracy", "nmse", "delta_r"):
        np.testing.assert_allclose(draws_of(level, metric), draws_of(by_hand, metric), rtol=1e-4)


def test_a_column_that_is_never_sent_radiates_nothing():
    train = DATA.train_features * (np.arange(8) != 1)
    powers = [
        small_sweep(data=dataclasses.replace(DATA, train_features=train, test_features=test))
        for test in (DATA.test_features, DATA.test_features + 9 * (np.arange(8) == 1))
    ]
    np.testing.assert_array_equal(*(draws_of(one, "radiated_power") for one in powers))


def test_unequal_power_is_pointed_out_and_a_silent_device_stays_silent():
    methods = {"both": diagonal, "one": lambda *s: diagonal(*s) * jnp.array([1.0, 1, 0, 0])[None]}
    with pytest.warns(RuntimeWarning, match="unequal power.*'both'.*'one'.*equal_power=True"):
        small_sweep(methods)
    with pytest.warns(RuntimeWarning, match="unequal power.*no rule turns a silent one up"):
        table = small_sweep(methods, equal_power=True).table()
    np.testing.assert_allclose(table.radiated_power, [1, 0.5], rtol=1e-5)


def test_intervals_are_taken_over_groups():
    placements = fading(8) * np.logspace(-0.5, 0.5, 8)[:, None, None]
    channels = np.tile(placements, (6, 1, 1)) * np.exp(1j * np.arange(48))[:, None, None]
    names = [f"street {number % 8}" for number in range(48)]
    grouped, loose = (small_sweep(channel=channels, groups=g).table() for g in (names, None))
    means = draws_of(small_sweep(channel=channels), "accuracy").reshape(6, 8).mean(0)
    width = 2 * 2.365 * means.std(ddof=1) / np.sqrt(8)
    assert (grouped.accuracy_high - grouped.accuracy_low)[0] == pytest.approx(width, rel=0.05)
    assert (loose.accuracy_high - loose.accuracy_low)[0] < width / 2
    assert (grouped.groups[0], loose.groups[0]) == (8, 48)


def test_margin_never_stops_within_a_stack_that_may_be_sorted():
    channels = fading(1000) * np.repeat([30, 0.01], 500)[:, None, None]
    with pytest.warns(UserWarning, match="`margin` stops no point within a stack"):
        assert small_sweep(channel=channels, draws=None, margin=0.02).table().draws[0] == 1000


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"channel": 1e-6 * fading(48)}, "mistake of units"),
        ({"channel": lambda *drawing: 1e-6 * tc.channels.rician(*drawing)}, "mistake of units"),
        ({"link": LINK.replace(noise_dbm=-130)}, "mistake of units"),
        ({"channel": np.tile(fading(48), (1, 2, 1))}, "first 4 of the 8 receive antennas"),
        ({"channel": fading(48), "groups": [7] * 48}, "no interval"),
    ],
)
def test_a_doubtful_channel_is_pointed_out(options, message):
    with pytest.warns(UserWarning, match=message):
        small_sweep(**options)


def by_sign(received, *_):
    return (received[:, 0].real > 0) + 2 * (received[:, 1].real > 0)


@pytest.mark.filterwarnings("ignore:.*labels are above 2")  # `by_sign` gives some on purpose.
def test_confusion_and_accuracy_per_class_count_every_decision():
    data = dataclasses.replace(DATA, class_names=("ant", "bee", "cat"))
    options = {"data": data, "channel": np.eye(4), "power_dbm": 55, "draws": 1}
    results = small_sweep(tc.Method(diagonal, by_sign), **options)
    decided = by_sign(packed(DATA.test_features - DATA.train_features.mean(0)))
    expected = confusion_matrix(DATA.test_labels, decided, labels=range(4), normalize="true")
    found = results.confusion().squeeze()
    np.testing.assert_allclose(found, expected[:3, :3])
    assert found.decided.values.tolist() == ["ant", "bee", "cat"]
    np.testing.assert_allclose(results.per_class().accuracy, expected.diagonal()[:3])


def test_classes_add_up_to_the_accuracy_with_failures_and_early_stopping():
    with pytest.warns(UserWarning, match="failed"):
        results = small_sweep(choosy, draws=4000, margin=0.019)
    classes, row = results.per_class(), results.table().iloc[0]
    assert row.draws < 4000
    assert np.average(classes.accuracy, weights=classes.samples) == pytest.approx(row.accuracy)
    np.testing.assert_allclose(results.confusion().sum("decided"), 1)


def test_outage_is_the_share_of_draws_below_the_target():
    results = small_sweep(power_dbm=[-5, 20])
    table = results.outage(52 / 64)
    np.testing.assert_allclose(table.outage, (draws_of(results, "accuracy") < 52 / 64).mean(1))
    assert table.outage[1] == 0 < table.outage_high[1] < table.outage[0]


@pytest.mark.filterwarnings("ignore:.*labels are above 2")  # `by_sign` gives some on purpose.
def test_merged_runs_equal_one_sweep_and_stay_paired(tmp_path):
    methods = {"a": diagonal, "b": tc.Method(diagonal, by_sign)}
    whole = small_sweep(methods, power_dbm=[-5, 0])
    small_sweep({"a": diagonal}, power_dbm=[-5, 0], draws=20, out=tmp_path / "short")
    whole.select(method="a").save(tmp_path / "a.npz")
    other = small_sweep({"b": methods["b"]}, power_dbm=[-5, 0])
    merged = tc.merge_results(tmp_path / "short", tmp_path / "a.npz", other)
    assert merged.per_draw().identical(whole.per_draw())
    assert merged.difference("a", "b").equals(whole.difference("a", "b"))
    assert merged.difference("a", "b").paired.all()


def test_runs_on_other_channels_are_never_compared_as_if_they_were_one():
    model = functools.partial(tc.channels.rician, factor=8)
    merged = tc.merge_results(
        small_sweep({"a": diagonal}), small_sweep({"b": diagonal}, channel=model)
    )
    assert merged.table().rician_factor.tolist() == [1, 8]
    with pytest.raises(tc.InputError, match="no setting in common"):
        merged.difference("a", "b")


def test_merged_functions_are_compared_where_they_can_be_and_else_there_is_a_warning():
    def scaled(base):
        return {"m": lambda key, stats, link, h, x=1.0: base * x * diagonal(key, stats, link, h)}

    first = small_sweep(scaled(1.0))
    with pytest.raises(tc.InputError, match="another method"):
        tc.merge_results(first, small_sweep(scaled(0.5), vary={"x": [1.0, 0.5]}, seed=1))
    with pytest.warns(UserWarning, match="nothing shows that it is the same function"):
        tc.merge_results(first, small_sweep(scaled(0.5), vary={"x": [0.5]}))


def test_one_name_for_two_things_is_refused_until_one_is_renamed():
    first, second = small_sweep(), small_sweep(data=features(1))
    with pytest.raises(tc.InputError, match="Result 2 holds other features under the name 'blobs'"):
        tc.merge_results(first, second)
    merged = tc.merge_results(first, second.rename("data", {"blobs": "others"}))
    assert merged.table().data.tolist() == ["blobs", "others"]
