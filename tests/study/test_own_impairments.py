"""A user's `Impairment` in a sweep, and users' keywords that are named like an impairment."""

import shutil
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from impaired import assert_mean, standard_errors
from sweep_cases import DATA, LINK, TWIN, diagonal, draws_of, small_sweep

import taskcomm_jax as tc
from taskcomm_jax.errors import InputError

slow = pytest.mark.slow
UNEQUAL = pytest.mark.filterwarnings("ignore:The methods radiate unequal power")
BOTH = {"scheme": TWIN, "method": diagonal}


def shrunk_features(key, link, device, features, kept=0.5):
    mean = DATA.train_features.mean(0)[None, 4 * device : 4 * device + 4]
    return mean + kept * (features - mean)


def shrunk_signal(key, link, device, signal, kept=0.5):
    return kept * signal


def more_noise(key, link, received):
    return received + jnp.sqrt(3 * link.noise) * jax.random.normal(key, received.shape, complex)


SHRUNK = tc.Impairment(on_signal=shrunk_signal)


def test_a_keyword_is_an_axis_and_none_stands_for_ideal_radios():
    faults = {"ideal": None, "shrunk": SHRUNK}
    results = small_sweep(impairment=faults, vary={"kept": [1.0, 0.5]})
    table = results.table()
    assert table.own_impairment.tolist() == ["ideal", "shrunk", "shrunk"]
    assert table.kept.fillna(-1).tolist() == [-1, 1, 0.5]
    assert table.nmse[0] == small_sweep().table().nmse[0] == pytest.approx(table.nmse[1], rel=1e-5)
    assert table.nmse[2] > 1.1 * table.nmse[0]
    # The power is measured before the fault.
    np.testing.assert_allclose(table.radiated_power, table.radiated_power[0], rtol=1e-6)


@slow
def test_a_linear_fault_does_the_same_on_features_and_on_signals_of_methods_and_schemes():
    faults = {"features": tc.Impairment(on_features=shrunk_features), "signal": SHRUNK}
    draws = small_sweep(BOTH, impairment=faults).per_draw()
    accuracies = draws.accuracy.to_numpy().reshape(4, 48)
    np.testing.assert_allclose(accuracies, accuracies[[0] * 4], atol=1e-6)
    assert standard_errors(accuracies[0] - draws_of(small_sweep(), "accuracy")) > 4
    powers = (draws.radiated_power.sel(own_impairment=name) for name in faults)
    np.testing.assert_allclose(4 * next(powers), next(powers), rtol=1e-4)


@slow
def test_noise_that_is_added_to_the_received_signal_is_as_a_noisier_link_that_nobody_knows_of():
    def unaware(received, precoder, stats, link, channel):
        return tc.receivers.map_classifier(received, precoder, stats, LINK, channel)

    found = draws_of(
        small_sweep(BOTH, impairment=tc.Impairment(on_received=more_noise)), "accuracy"
    )
    np.testing.assert_allclose(*found, atol=1e-6)
    noisier = LINK.replace(noise_dbm=LINK.noise_dbm + 10 * np.log10(4))
    expected = draws_of(small_sweep(tc.Method(diagonal, unaware), link=noisier), "accuracy")
    assert_mean(found[0] - expected)
    assert standard_errors(found[0] - draws_of(small_sweep(), "accuracy")) > 8


@slow
def test_its_functions_act_before_the_amplifier_and_the_adc():
    def loud(key, link, device, signal):
        return 1e3 * signal

    def signs(key, link, received):
        return received + 1e3 * jnp.sqrt(link.noise) * jnp.sign(received.real)

    def largest(received, *_):
        """Class 1, the largest, if no antenna is far above the noise and the ADC has two levels."""
        sizes = abs(received.real)
        return jnp.full(len(received), (sizes.max(0) < 1.001 * sizes.min(0)).all().astype(int))

    limited = small_sweep(impairment=tc.Impairment(on_signal=loud), clip_db=0).table()
    assert limited.nmse[0] < 1
    reader, fault = tc.Method(diagonal, largest), tc.Impairment(on_received=signs)
    table = small_sweep(reader, impairment=fault, adc_bits=["off", 1]).table()
    assert table.accuracy.tolist() == [0.25, 0.5]


@slow
def test_each_device_and_each_draw_has_a_key_of_its_own_and_every_method_the_same():
    def flicker(key, link, device, features):
        assert type(device) is int and features.shape == (64, 4)
        return shrunk_features(key, link, device, features, jax.random.bernoulli(key))

    results = small_sweep(BOTH, impairment=tc.Impairment(on_features=flicker), draws=192)
    powers = draws_of(results, "radiated_power")
    np.testing.assert_allclose(*powers, atol=1e-5)
    sending = np.round(2 * powers[0])
    assert_mean(sending[:, None] == np.arange(3), [0.25, 0.5, 0.25])


@slow
def test_a_folder_resumes_it_and_refuses_another_function_under_its_name(tmp_path):
    small_sweep(draws=20, out=tmp_path)
    small_sweep(impairment={"mine": SHRUNK}, draws=20, out=tmp_path)
    grown = small_sweep(impairment={"mine": tc.Impairment(on_signal=shrunk_signal)}, out=tmp_path)
    np.testing.assert_array_equal(draws_of(grown), draws_of(small_sweep(impairment=SHRUNK)))
    table = tc.load_results(tmp_path).table()
    assert dict(zip(table.own_impairment, table.draws, strict=True)) == {"none": 20, "mine": 48}
    for other in (
        tc.Impairment(on_signal=lambda key, link, device, signal, kept=0.5: kept * signal.conj()),
        tc.Impairment(on_features=shrunk_features),
        tc.Impairment(on_signal=shrunk_signal, on_received=more_noise),
        None,
    ):
        with pytest.raises(InputError, match=r"another .*impairment under the name 'mine'"):
            small_sweep(impairment={"mine": other}, out=tmp_path)


@pytest.mark.parametrize(
    ("functions", "cause"),
    [
        ({}, "needs at least one of on_features, on_signal, on_received"),
        ({"on_signal": more_noise}, r"on_signal must be a function of \(key, link, device, signal"),
        ({"on_received": shrunk_signal}, r"on_received must be a function of \(key, link, rec"),
        ({"on_features": 0.1}, "on_features must be a function"),
        ({"on_features": lambda *a: a[3][:, :2]}, r"on_features .* like its features, .*\(64, 4\)"),
        ({"on_features": lambda *a: 1j * a[3]}, "on_features .* not complex64"),
        ({"on_signal": lambda *a: a[3][:, 0]}, r"on_signal .* like its signal, .*\(64, 1, 2\)"),
        ({"on_signal": lambda *a: None}, "on_signal .* not None"),
        ({"on_received": lambda *a: a[2].real > 0}, r"on_received .*\(64, 1, 4\).* not bool"),
        ({"on_received": lambda *a: np.asarray(a[2])}, "on_received function .* NumPy"),
    ],
)
def test_a_wrong_function_is_named_before_any_draw(functions, cause, tmp_path):
    with pytest.raises(InputError, match=cause):
        small_sweep(impairment=tc.Impairment(**functions), out=tmp_path / "out")
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"impairment": shrunk_signal}, "must be a tc.Impairment"),
        ({"impairment": [SHRUNK, SHRUNK]}, "one tc.Impairment, or a dictionary"),
        ({"impairment": {"none": SHRUNK}}, "'none' stands for no impairment"),
        ({"impairment": {}}, "at least one"),
        ({"vary": {"own_impairment": [SHRUNK]}}, "no setting to vary"),
    ],
)
def test_what_is_no_impairment_is_refused(options, cause):
    with pytest.raises(InputError, match=cause):
        small_sweep(**options)


def regularised(key, stats, link, channel, dropout=0.5, clip_db=-1.0):
    """A user's precoder, whose keywords have nothing to do with the radios."""
    assert not link.impairments
    return 10 ** (clip_db / 20) / (1 + dropout) * diagonal(key, stats, link, channel)


def test_a_users_keyword_that_is_named_like_an_impairment_stays_theirs():
    # A dropout of 3 is no probability, so the link would refuse it.
    table = small_sweep(regularised, vary={"dropout": [0.0, 3.0], "clip_db": [0.0, -10.0]}).table()
    assert len(table) == 4
    expected = 10 ** (table.clip_db / 10) / (1 + table.dropout) ** 2
    ideal = small_sweep().table().radiated_power[0]
    np.testing.assert_allclose(table.radiated_power, ideal * expected, rtol=1e-5)


@slow
@UNEQUAL
def test_a_folder_with_such_a_keyword_resumes_beside_a_method_that_lacks_it(tmp_path):
    methods, options = {"theirs": regularised, "none": "none"}, {"vary": {"dropout": [0.0, 3.0]}}
    small_sweep(methods, draws=20, out=tmp_path, **options)
    grown = small_sweep(methods, out=tmp_path, **options)
    assert grown.table().equals(small_sweep(methods, **options).table())
    assert tc.load_results(tmp_path).table().draws.tolist() == [48] * 3


@slow
@UNEQUAL
@pytest.mark.filterwarnings("ignore:.*other (library versions|versions of the libraries)")
def test_a_folder_from_before_the_impairments_keeps_such_a_keyword_and_resumes(tmp_path):
    sample = Path(__file__).parents[1] / "samples" / "results-v3-keyword"
    saved = tc.load_results(sample)
    assert saved.table().dropout.fillna(-1).tolist() == [0, -1, 3]
    options = {"vary": {"dropout": [0.0, 3.0]}, "out": shutil.copytree(sample, tmp_path / "out")}
    again = small_sweep({"t": regularised, "none": "none"}, draws=16, vary=options["vary"])
    small_sweep({"t": regularised, "none": "none"}, draws=32, **options)
    np.testing.assert_allclose(again.table().nmse, saved.table().nmse, rtol=1e-4)
    assert tc.load_results(options["out"]).table().draws.tolist() == [32] * 3


@slow
def test_the_argument_of_that_name_is_the_impairment_and_leaves_the_keyword_at_its_default():
    def theirs(key, stats, link, channel, dropout=1.0):
        return diagonal(key, stats, link, channel) * dropout

    expected = draws_of(small_sweep(dropout=0.3))
    with pytest.warns(UserWarning, match="not passed to your keyword of that name"):
        by_argument = small_sweep(theirs, dropout=0.3)
    for results in (by_argument, small_sweep(theirs, link=LINK.replace(dropout=0.3))):
        np.testing.assert_allclose(draws_of(results), expected, rtol=1e-5)
