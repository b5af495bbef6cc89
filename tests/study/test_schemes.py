"""A `Scheme` in a sweep, against the `Method` that it spells out and against closed forms."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import norm
from sweep_cases import DATA, LINK, TWIN, diagonal, draws_of, fading, features, small_sweep, twin_of

import taskcomm_jax as tc
from taskcomm_jax.errors import InputError

BOTH = {"scheme": TWIN, "method": diagonal}


def changed(**functions):
    return dataclasses.replace(TWIN, **functions)


def louder(gain):
    return changed(design=functools.partial(TWIN.design, gain=gain))


def assert_same_draws(results):
    for metric, tolerance in {"accuracy": 1e-6, "radiated_power": 1e-4, "csi_nmse": 0}.items():
        draws = results.per_draw()[metric]
        scheme, method = draws.sel(scheme="scheme"), draws.sel(scheme="method")
        np.testing.assert_allclose(scheme, method, atol=tolerance)


@pytest.mark.parametrize(
    "options",
    [
        {"power_dbm": [-10, 0]},
        {"channel": fading(48)},
        {"pilots": 4, "age_s": 3e-3, "speed_mps": 10, "csi_aware": False},
    ],
)
def test_it_meets_the_channels_and_the_noise_of_a_method(options):
    assert_same_draws(small_sweep(BOTH, **options))


@pytest.mark.slow
def test_slots_and_pieces_of_the_test_set_get_a_methods_noise_too(monkeypatch):
    def repeated(key, stats, link, channel):
        once = diagonal(key, stats, link, channel).reshape(2, 1, 2, 4)
        return (once * jnp.array([1, 1j])[None, :, None, None]).reshape(8, 4)

    monkeypatch.setattr("taskcomm_jax.simulation.prepared_features._MOST_SAMPLES_A_PIECE", 64)
    channel = functools.partial(tc.channels.rayleigh, per_slot=True)
    options = {"slots": 2, "channel": channel, "data": features(test_samples=101)}
    both = {"scheme": twin_of(repeated), "method": repeated}
    results = small_sweep(both, metrics="papr_db", **options)
    assert_same_draws(results)
    np.testing.assert_allclose(*draws_of(results, "papr_db"), rtol=1e-4)


def test_the_link_in_its_plan_counts_the_estimates_error_as_noise():
    def noise_seen(plan, received, channel):
        return jnp.full(len(received), (plan[2].noise_dbm > LINK.noise_dbm + 0.1).astype(int))

    scheme = changed(decode=noise_seen)
    table = small_sweep(scheme, csi_error=0.3, vary={"csi_aware": [False, True]}).table()
    assert table.accuracy.tolist() == [0.25, 0.5]  # The shares of the classes 0 and 1.


def test_one_bit_by_bpsk_has_the_error_rate_of_the_textbook():
    labels = np.arange(400) % 2
    z = (2.0 * labels - 1)[:, None] + np.random.default_rng(0).normal(size=(400, 1)) / 10
    scheme = tc.Scheme(
        lambda key, stats, link, channel: {"amplitude": jnp.sqrt(link.budgets), "column": 0},
        lambda key, plan, device, z: (
            plan["amplitude"][0] * jnp.sign(z[:, plan["column"], None, None])
        ),
        lambda plan, received, channel: (received[:, 0] > 0).astype(int),
    )
    link = tc.Link(tx=(1,), rx=1, real=True, noise_dbm=0, power_dbm=3)
    data = tc.Features(z, labels, z, labels, dims=(1,))
    unfaded = {"channel": np.ones((48, 1, 1)), "groups": np.arange(48)}
    results = small_sweep({"bpsk": scheme}, data=data, link=link, **unfaded)
    row = results.table().iloc[0]
    expected = norm.cdf(10 ** (3 / 20))
    assert row.accuracy == pytest.approx(
        expected, abs=4 * np.sqrt(expected * (1 - expected) / 19200)
    )
    assert row.radiated_power == pytest.approx(1)
    assert np.isnan([row.nmse, row.delta_r, row.nmse_low]).all()


def test_each_device_encodes_its_own_columns_as_stored_with_a_key_of_its_own():
    def encode(key, plan, device, own):
        assert type(device) is int
        stored = DATA.test_features[:, 4 * device : 4 * device + 4]
        wrong = jnp.abs(own - stored).max() > 1e-6
        return jnp.where(wrong, jnp.nan, 0.01 * jax.random.uniform(key)) * jnp.ones(
            (len(own), 1, 2)
        )

    def decode(plan, received, channel):
        return jnp.full(len(received), (abs(received[0, 0] - received[0, 2]) > 1e-6).astype(int))

    options = {"link": LINK.replace(noise_dbm=-120), "channel": np.tile(np.eye(4), (48, 1, 1))}
    with pytest.warns(UserWarning, match="mistake of units"):
        results = small_sweep(
            changed(encode=encode, decode=decode), groups=np.arange(48), **options
        )
    assert (results.table().failed[0], results.table().accuracy[0]) == (0, 0.5)
    assert len(np.unique(draws_of(results, "radiated_power"))) == 48


def test_a_loud_device_is_warned_of_and_turned_down_but_a_quiet_one_is_not_turned_up():
    plain = small_sweep(TWIN).table().radiated_power[0]
    with pytest.warns(UserWarning, match=r"radiates 4\.?\d* times its budget"):
        table = small_sweep(TWIN, vary={"gain": [0.5, 2.0]}).table()
    np.testing.assert_allclose(table.radiated_power, [plain / 4, plain * 4], rtol=1e-5)
    both = {"scheme": louder(2.0), "method": diagonal}
    assert_same_draws(small_sweep(both, equal_power=True))
    quiet = small_sweep(louder(0.5), equal_power=True).table()
    assert quiet.radiated_power[0] == pytest.approx(plain / 4)


def test_the_warning_is_of_the_loudest_point():
    with pytest.warns(UserWarning, match=r"gain 3.*: .* 9\.?\d* times .* worst of 2 such points"):
        small_sweep(TWIN, vary={"gain": [1.0, 2.0, 3.0]})


def test_equal_power_does_not_pass_a_quiet_scheme_for_a_fair_rival():
    with pytest.warns(RuntimeWarning, match="scale the signals of 'scheme' up"):
        small_sweep({"scheme": louder(0.5), "method": diagonal}, equal_power=True)


def test_one_loud_device_is_not_hidden_by_a_silent_one():
    def encode(key, plan, device, own):
        return (1.2, 0.0)[device] * TWIN.encode(key, plan, device, own)

    with pytest.warns(UserWarning, match="times its budget"):
        assert small_sweep(changed(encode=encode)).table().radiated_power[0] < 1


def spoiled(value, channel, by=jnp.nan):
    return jnp.where(channel[0, 0].real < 0, by, value)


@pytest.mark.parametrize(
    "functions",
    [
        {"design": lambda *a: (*TWIN.design(*a)[:2], a[2].replace(epsilon=spoiled(0.0, a[3])))},
        {"design": lambda *a: (spoiled(TWIN.design(*a)[0], a[3], -jnp.inf), *a[1:3])},
        {"decode": lambda *a: TWIN.decode(*a).at[5, 1].add(spoiled(0, a[2], jnp.inf))},
        {"decode": lambda *a: spoiled(TWIN.decode(*a).argmax(1), a[2], -1)},
    ],
)
def test_a_value_that_is_not_finite_fails_its_draw_alone(functions):
    stack = fading(48)
    with pytest.warns(UserWarning, match="draws failed .not finite"):
        results = small_sweep({"spoiled": changed(**functions)}, channel=stack)
    failed = stack[:, 0, 0].real < 0
    np.testing.assert_array_equal(draws_of(results, "status"), 4 * failed)
    sound = draws_of(small_sweep(TWIN, channel=stack), "accuracy")
    np.testing.assert_array_equal(draws_of(results, "accuracy"), np.where(failed, 0.5, sound))
    assert not draws_of(results, "radiated_power")[failed].any()


def test_a_class_that_is_ruled_out_fails_nothing():
    scheme = changed(decode=lambda *a: TWIN.decode(*a).at[:, 0].set(-jnp.inf))
    results = small_sweep({"no zeros": scheme})
    assert results.table().failed[0] == 0 and not results.confusion().sel(decided="0").any()


@pytest.mark.parametrize(
    ("functions", "cause"),
    [
        ({"design": lambda *_: object()}, "design function .* pytree of arrays.* a object"),
        ({"design": lambda *_: np.array(["a"])}, "design function .* pytree of arrays"),
        ({"design": lambda *a: np.abs(a[3]).max().item()}, "design function .* NumPy"),
        (
            {"encode": lambda *a: a[3][:, :2]},
            r"encode .* \(samples, slots, antennas\) = \(64, 1, 2",
        ),
        ({"encode": lambda *a: jnp.ones((64, 1, 2), int)}, "encode .* floats.* not int32"),
        ({"encode": lambda *a: None}, "encode .* device 0, not None"),
        ({"decode": lambda *a: TWIN.decode(*a).T}, r"decode .* \(samples, classes\) = \(64, 3\)"),
        ({"decode": lambda *a: a[1][:, :3]}, "decode .* real .* not complex64"),
        ({"decode": lambda *a: a[1][:, 0].real}, "decode .* integer label.* not float32"),
        (
            {"decode": lambda plan, received: 0},
            r"decode must be a function of \(plan, received, ch",
        ),
        ({"encode": "qam"}, "encode must be a function"),
        ({"decode": None}, "needs design, encode and decode"),
        ({"fit": print}, "A fit can take the place"),
        ({"features": DATA.test_features}, "must be Features"),
    ],
)
def test_a_wrong_function_is_named_before_any_draw(functions, cause, tmp_path):
    with pytest.raises(InputError, match=cause):
        small_sweep({"first": diagonal, "wrong": changed(**functions)}, out=tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_a_real_link_refuses_a_complex_signal():
    scheme = changed(design=lambda *_: (), encode=lambda *_: jnp.ones((64, 1, 2), complex))
    with pytest.raises(InputError, match="as the link is real"):
        small_sweep(scheme, link=LINK.replace(real=True))


def test_what_needs_a_precoder_refuses_it():
    with pytest.raises(InputError, match="no precoder"):
        tc.design(DATA, LINK, fading(2), TWIN)
    with pytest.raises(InputError, match="no precoder"):
        tc.adapt(DATA, LINK, method=TWIN)


def test_a_fit_gives_each_point_its_scheme_or_its_decode():
    def whole(key, data, stats, link, model, gain=1.0):
        return louder(gain * 10 ** ((-5 - link.power_dbm.max()) / 20))

    results = small_sweep(tc.Scheme(fit=whole), power_dbm=[-5, 5], vary={"gain": [1.0]})
    plain = draws_of(small_sweep(TWIN), "accuracy")
    np.testing.assert_allclose(draws_of(results, "accuracy"), [plain] * 2)
    decoding = tc.Scheme(TWIN.design, TWIN.encode, fit=lambda *_: TWIN.decode)
    np.testing.assert_array_equal(draws_of(small_sweep(decoding), "accuracy"), plain)
    with pytest.raises(InputError, match="must return a Scheme"):
        small_sweep(tc.Scheme(fit=lambda *_: tc.Method(diagonal)))
    other = changed(features=features(1))
    np.testing.assert_array_equal(
        draws_of(small_sweep(tc.Scheme(fit=lambda *_: other)), "accuracy"),
        draws_of(small_sweep(other), "accuracy"),
    )


def test_a_folder_resumes_it_and_notices_a_change_in_any_function(tmp_path):
    small_sweep({"mine": TWIN}, draws=20, vary={"gain": [0.5]}, out=tmp_path)
    grown = small_sweep({"mine": TWIN}, vary={"gain": [0.5]}, out=tmp_path)
    whole = small_sweep({"mine": TWIN}, vary={"gain": [0.5]})
    assert grown.table().equals(whole.table())
    assert grown.per_sample().equals(whole.per_sample())
    for other in (
        changed(design=lambda *a, gain=1.0: TWIN.design(*a, gain=gain / 2)),
        changed(encode=lambda *a: TWIN.encode(*a).conj()),
        changed(decode=lambda *a: TWIN.decode(*a) ** 3),
        diagonal,
    ):
        # The folder has never seen these sizes, so the functions are traced on those that it has.
        with pytest.raises(InputError, match="another method under the name 'mine'"):
            small_sweep({"mine": other}, rx=3, out=tmp_path)
