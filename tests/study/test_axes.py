"""Any setting is an axis, and each row equals a sweep of that point alone."""

import dataclasses
import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from sweep_cases import DATA, LINK, diagonal, fading, features, small_sweep

import taskcomm_jax as tc
from taskcomm_jax.channels import rayleigh, rician

METRICS = ["accuracy", "nmse", "delta_r", "radiated_power"]


def columns(picked, dims):
    train, test = DATA.train_features[:, picked], DATA.test_features[:, picked]
    return dataclasses.replace(DATA, train_features=train, test_features=test, dims=dims)


def model(**options):
    return functools.partial(rician, **options)


def dimmed(key, stats, link, channel, *, gain=1.0):
    return gain * diagonal(key, stats, link, channel)


def shadowed(key, link, loss_db=0.0):
    return 10 ** (-loss_db / 20) * rician(key, link)


def loaded(share):
    return tc.Method(diagonal, functools.partial(tc.receivers.map_classifier, loading=share))


FIRST = {"data": columns(slice(4), (4,)), "link": LINK.replace(tx=(2,))}
# An axis, a value, and the same point said without it.
CASES = [
    ("rician_factor", 8, {"channel": model(factor=8)}),
    ("distance_m", 100, {"channel": model(distance_m=100)}),
    ("distance_m", (100, 300), {"channel": model(distance_m=(100, 300))}),
    ("rx_correlation", 0.9, {"channel": model(rx_correlation=0.9)}),
    ("channel_scale", "unit-entries", {"channel": model(scale="unit-entries")}),
    ("noise_dbm", -3, {"link": LINK.replace(noise_dbm=-3)}),
    ("epsilon", 0.1, {"link": LINK.replace(epsilon=0.1)}),
    ("backoff_db", 6, {"link": LINK.replace(power_dbm=(-5, -11))}),
    ("snr_db", 2, {"link": LINK.replace(power_dbm=LINK.noise_dbm + 2)}),
    ("loading", 2, {"methods": loaded(2)}),
    ("equal_power", True, {"equal_power": True}),
    ("devices", 1, FIRST),
    ("gain", 0.5, {"methods": functools.partial(dimmed, gain=0.5)}),
    ("loss_db", 6, {"channel": functools.partial(shadowed, loss_db=6)}),
]
OTHER = {"channel_scale": "unit-norm", "equal_power": False, "devices": 2, "distance_m": 240}


@pytest.mark.parametrize(("name", "value", "alone"), CASES, ids=[case[0] for case in CASES])
def test_a_row_equals_that_point_alone(name, value, alone):
    using = {"gain": {"methods": dimmed}, "loss_db": {"channel": shadowed}}.get(name, {})
    using |= {"methods": "none"} if name == "devices" else {}
    results = small_sweep(vary={name: [OTHER.get(name, 0), value]}, **using)
    other, row = results.table()[METRICS].to_numpy()
    expected = small_sweep(**using | alone).table()[METRICS].to_numpy()[0]
    np.testing.assert_allclose(row, expected, rtol=1e-5)
    assert not np.allclose(row, other)
    assert results.select(**{name: [value]}).table()[METRICS].to_numpy().tolist() == [list(row)]
    assert results.to_xarray().sizes[name] == 2


def test_only_an_axis_that_changes_a_shape_compiles(caplog):
    options = {"methods": dimmed, "channel": {"a": rician, "b": shadowed}, "draws": 16}
    small_sweep(**options, vary={"loading": 0.1}, equal_power=True)
    axes = {"gain": [0.3, 0.9], "loss_db": [1.0, 2.0], "loading": [0.1, 0.2], "snr_db": [0, 3]}
    axes |= {"rician_factor": [0, 8], "rx_correlation": [0, 0.5], "distance_m": [100, 200]}
    with jax.log_compiles():
        for name, values in axes.items():
            small_sweep(**options, vary={"loading": 0.3} | {name: values})
    assert "Compiling" not in caplog.text


def test_a_setting_that_does_not_apply_makes_one_point_which_is_compared_at_every_value():
    results = small_sweep(
        {"a": dimmed, "b": diagonal}, channel=[rician, rayleigh], equal_power=False,
        vary={"gain": [0.99, 1.0], "rician_factor": [0, 8]},
    )  # fmt: skip
    table = results.table()
    assert len(table) == 3 * 3
    assert table.rician_factor.isna().tolist() == (table.channel == "rayleigh").tolist()
    gaps = results.difference("a", "b", metric="nmse")
    assert (gaps.difference == 0).tolist() == (gaps.gain == 1).tolist()
    assert len(gaps) == 6
    accuracy = results.to_xarray().accuracy
    assert not accuracy.isnull().any()
    flat = accuracy.sel(channel="rayleigh", rician_factor=8)
    np.testing.assert_array_equal(flat, accuracy.sel(channel="rician", rician_factor=0))


def test_a_keyword_that_a_channel_has_too_leaves_methods_paired():
    def aware(key, stats, link, channel, *, rician_factor=2.0, distance_m=100.0):
        return diagonal(key, stats, link, channel)

    gaps = small_sweep([aware, diagonal], channel=[rician, rayleigh]).difference(
        "aware", "diagonal"
    )
    assert gaps[["channel", "difference"]].values.tolist() == [["rician", 0], ["rayleigh", 0]]


def test_a_keyword_that_the_sweep_will_not_pass_is_pointed_out():
    def robust(key, stats, link, channel, *, epsilon=1.0, low=0):
        return diagonal(key, stats, link, channel)

    with pytest.warns(UserWarning, match="epsilon is a setting of the sweep"):
        small_sweep(robust, vary={"epsilon": [0.1]})
    with pytest.raises(tc.InputError, match="'low' is a column"):
        small_sweep(robust, vary={"low": [1]})


def test_a_users_model_takes_a_distance_for_each_device_as_an_axis():
    def placed(key, link, distance_m=240.0):
        return rician(key, link, distance_m=distance_m)

    vary = {"distance_m": [(100, 300), (300, 100)]}
    theirs, ours = (small_sweep(channel=one, vary=vary).table() for one in (placed, rician))
    assert theirs.distance_m.tolist() == ["100,300", "300,100"]
    np.testing.assert_allclose(theirs.nmse, ours.nmse, rtol=1e-5)


def test_values_are_kept_as_they_were_asked():
    thirds = np.linspace(0, 1, 4)
    assert small_sweep(power_dbm=thirds).to_xarray().power_dbm.values.tolist() == list(thirds)
    assert len(small_sweep(snr_db=thirds).select(snr_db=thirds[1:3]).table()) == 2


def test_snr_and_noise_make_a_grid_and_the_power_follows():
    results = small_sweep(snr_db=[0, 5], vary={"noise_dbm": [-10, -20]})
    means = results.to_xarray()
    assert {"snr_db", "noise_dbm"} <= set(means.dims) and "power_dbm" not in means.dims
    assert results.table().power_dbm.tolist() == [-10, -5, -20, -15]
    np.testing.assert_allclose(*means.nmse.transpose("noise_dbm", ...), rtol=1e-4)


def test_feature_sets_may_differ_in_their_devices():
    results = small_sweep("none", data={"two": DATA, "one": FIRST["data"]})
    table = results.table()
    assert table.data.tolist() == ["two", "one"]
    assert table.nmse[1] == small_sweep("none", **FIRST).table().nmse[0]
    assert table.error_free_accuracy[0] > table.error_free_accuracy[1]
    with pytest.raises(tc.InputError, match="differ in their error-free accuracy"):
        results.error_free_accuracy  # noqa: B018


def test_a_smaller_feature_size_keeps_each_devices_principal_components():
    from sklearn.decomposition import PCA

    fits = [(PCA(2).fit(DATA.train_features[:, s]), s) for s in (slice(4), slice(4, 8))]
    train, test = (
        np.hstack([z[:, s] @ pca.components_.T for pca, s in fits])
        for z in (DATA.train_features, DATA.test_features)
    )
    small = dataclasses.replace(DATA, train_features=train, test_features=test, dims=(2, 2))
    table = small_sweep("none", vary={"feature_size": [2, 4]}).table()
    expected = [small_sweep("none", data=data).table().nmse[0] for data in (small, DATA)]
    np.testing.assert_allclose(table.nmse, expected, rtol=1e-4)


def test_fewer_devices_and_antennas_take_the_first_of_a_stack():
    channels = fading(48)
    table = small_sweep("none", channel=channels, vary={"devices": [1, 2]}).table()
    assert table.nmse[0] == small_sweep("none", channel=channels[..., :2], **FIRST).table().nmse[0]


def test_a_solvers_setting_is_an_axis_and_reaches_an_objective_too():
    def aligned(precoder, stats, link, channel, *, sign=1.0):
        return sign * jnp.sum(abs(channel @ precoder) ** 2) / link.noise

    vary = {"sign": [-1.0, 1.0], "max_steps": [1, 50]}
    table = small_sweep(tc.precoders.maximise(aligned), vary=vary, draws=16).table()
    powers = table.set_index(["sign", "max_steps"]).radiated_power
    assert powers[-1, 50] < 1e-4
    assert min(powers[-1, 1], powers[1, 1], powers[1, 50]) > 0.8


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"vary": {"rice": [1]}}, "no setting 'rice'.*rician_factor.*csi_error"),
        ({"vary": {"rice": [1]}, "methods": dimmed}, "choose from .*gain"),
        ({"vary": {"max_steps": [1]}}, "None of these methods and channels takes max_steps"),
        ({"vary": {"devices": [1, 3]}}, "devices cannot be 3"),
        ({"vary": {"feature_size": [6]}}, "only 4 features"),
        ({"vary": {"feature_size": [3]}}, "even"),
        ({"vary": {"tx": [(1, 2, 3)]}}, "3 entries"),
        ({"vary": {"rician_factor": [1, -1]}}, "Rician factor"),
        ({"vary": {"rx": [2]}, "rx": 4}, "given twice"),
        ({"vary": {"rx": []}}, "one or more"),
        ({"vary": ["rx"]}, "dictionary"),
        ({"loading": -1}, "at least 0"),
        ({"snr_db": 0, "power_dbm": 0}, "both set the power"),
        ({"power_dbm": range(10**12)}, "too large to finish: 1,000,000,000,000 points"),
        ({"power_dbm": itertools.count()}, "too large to finish"),
        ({"power_dbm": range(999), "rx": range(1, 999)}, r"997,002 points \(999 power_dbm × 998"),
        ({"data": [DATA, features(1)]}, "called 'blobs'"),
        ({"channel": "rayleigh"}, "tc.channels.rayleigh"),
        ({"channel": lambda *_: None}, "must return an array"),
        ({"margin": "a"}, "fraction"),
        ({"data": "z.npz"}, "must be Features"),
        ({"groups": [0] * 48}, "stack of channels"),
    ],
)
def test_bad_axes_are_refused_and_leave_no_folder(options, message, tmp_path):
    with pytest.raises(tc.InputError, match=message):
        small_sweep(out=tmp_path / "o", **options)
    assert not list(tmp_path.iterdir())
