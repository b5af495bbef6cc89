"""Sweeps on impaired radios, against a NumPy twin of a whole draw and against each other."""

import functools

import impaired
import jax.numpy as jnp
import numpy as np
import plain
import pytest
import scipy.linalg
from impaired import EVERYTHING, assert_mean, standard_errors
from matplotlib import pyplot
from scheme_cases import FAMILIES
from scipy.stats import multivariate_normal
from sweep_cases import (
    DATA,
    LINK,
    TWIN,
    compilations,
    diagonal,
    draws_of,
    fading,
    features,
    packed,
    small_sweep,
    twin_of,
)
from systems import gaussian

import taskcomm_jax as tc
from taskcomm_jax.errors import InputError
from taskcomm_jax.schemes.named import method_names

slow = pytest.mark.slow
STATS = tc.fit_stats(DATA.train_features, DATA.train_labels, DATA.dims)
# The two devices arrive from nearly one direction, so the phase between them matters.
CHANNEL = np.tile(fading(1)[0, :, :2], 2) + fading(2)[1] / 4
DRAWS = 384
ROBUST = {"robust_precoding": True, "robust_receiver": True}
# A scheme has no precoder to feed back.
OF_SCHEMES = {name: value for name, value in EVERYTHING.items() if name != "feedback_bits"}
STRONG = [
    {"feedback_bits": 1},
    {"bad_views": 0.2},
    {"clip_db": -3.0},
    {"clip_db": 0.0, "rapp_smoothness": 0.7},
    {"phase_noise_deg": 40.0},
    {"phase_offset_deg": 180.0},
    {"dropout": 0.3},
    {"interference_db": 5.0},
    {"adc_bits": 1},
]


def dense(key, stats, link, channel):
    """A precoder that fills each device's block, and undoes the phase of its first gain.

    It spends four fifths of the budget. With no key, it stays in NumPy.
    """
    rng, xp = np.random.default_rng(4), np if key is None else jnp
    matrix = scipy.linalg.block_diag(*gaussian(rng, 2, 2 * link.slots, 2))
    powers = (abs(plain.sent(DATA.train_features, matrix, STATS)) ** 2).mean(0)
    matrix /= np.repeat(powers.reshape(2, -1).sum(1) / link.slots, 2 * link.slots)[:, None] ** 0.5
    # At this phase between the devices, their signals add up worst on `CHANNEL`.
    matrix[2 * link.slots :] *= np.exp(0.75j * np.pi)
    firsts = xp.repeat(channel.reshape(-1, 4)[0, ::2], 2 * link.slots)[:, None]
    return (0.8 * 10 ** (xp.max(link.power_dbm) / 10 - 3)) ** 0.5 * matrix * abs(firsts) / firsts


def plain_draw(rng, link, equal_power=False):
    """The accuracy, the NMSE and the radiated power of `dense` on `CHANNEL`, fault by fault."""
    train, test, owners = DATA.train_features, DATA.test_features, [0, 0, 1, 1]
    precoder = dense(None, STATS, link, CHANNEL)
    if link.feedback_bits:
        precoder = impaired.fed_back(precoder, train, STATS, link)
    sensed = test.copy()
    for sample, device in np.argwhere(rng.random((len(test), 2)) < link.bad_views):
        other = (sample + rng.integers(1, len(test))) % len(test)
        sensed[sample, 4 * device : 4 * device + 4] = test[other, 4 * device : 4 * device + 4]
    symbols = packed(sensed - train.mean(0))
    shares = (abs(symbols @ precoder.T) ** 2).reshape(len(test), 2, -1).sum(2).mean(0)
    shares /= link.slots * plain.watts(link.power_dbm)
    if equal_power:
        precoder, shares = precoder / np.repeat(shares**0.5, 2 * link.slots)[:, None], np.ones(2)
    signals = (symbols @ precoder.T).reshape(-1, 2, link.slots, 2).swapaxes(1, 2)
    signals = signals.reshape(-1, link.slots, 4)
    if link.clip_db is not None:
        signals = impaired.amplified(signals, link)
    jitter = np.radians(link.phase_noise_deg) * rng.normal(size=(len(test), 1, 2))
    offsets = np.radians(link.phase_offset_deg) * rng.normal(size=2)
    channel = CHANNEL * (np.exp(1j * offsets) * (rng.random(2) >= link.dropout))[owners]
    received = (signals * np.exp(1j * jitter)[..., owners]) @ channel.T
    noise = plain.watts(link.noise_dbm)
    received += np.sqrt(noise) * gaussian(rng, *received.shape)
    if link.interference_db is not None:
        interferer = np.sqrt(noise * 10 ** (link.interference_db / 10)) * gaussian(rng, link.rx)
        received += gaussian(rng, len(test), link.slots, 1) * interferer
    received = received.reshape(len(test), -1)
    if link.adc_bits:
        received = impaired.digitised(received, link)

    gain = plain.stacked(channel, link) @ precoder @ packed(np.eye(8)).T
    a, y = np.vstack([gain.real, gain.imag]), np.hstack([received.real, received.imag])
    floor, scores = noise / 2 * np.eye(len(a)), []
    for members in (train[DATA.train_labels == label] for label in range(3)):
        spread = np.cov(members.T, bias=True) + 0.05 * np.diag(train.var(0))
        law = multivariate_normal(a @ (members.mean(0) - train.mean(0)), a @ spread @ a.T + floor)
        scores.append(law.logpdf(y) + np.log(len(members)))
    cross = a @ np.cov(train.T, bias=True)
    recovered = train.mean(0) + y @ np.linalg.solve(cross @ a.T + floor, cross)
    accuracy = np.mean(np.argmax(scores, 0) == DATA.test_labels)
    return accuracy, ((recovered - test) ** 2).sum() / (test**2).sum(), shares.mean()


def plain_draws(link, **options):
    rng = np.random.default_rng(0)
    return np.array([plain_draw(rng, link, **options) for _ in range(DRAWS)])


def on_one_channel(methods=dense, link=LINK, draws=DRAWS, **options):
    stack = {"channel": np.tile(CHANNEL, (draws, 1, 1)), "groups": np.arange(draws)}
    return small_sweep(methods, link=link, draws=draws, **stack, **options)


def assert_like_the_twin(link, unlike, **options):
    """The sweep's draws are like the twin's on `link`, and can be told from those on `unlike`."""
    results = on_one_channel(link=link, **options)
    found = np.transpose([draws_of(results, x) for x in ("accuracy", "nmse", "radiated_power")])

    def gaps(expected):
        """Those of the values and of their squared deviations, as a fault may only spread them."""
        squares = [(x[:, :2] - x[:, :2].mean(0)) ** 2 for x in (found, expected)]
        # Where nothing random changes the power, it differs by rounding alone.
        values = np.where(abs(found - expected) < 1e-5, 0, found - expected)
        return np.hstack([values, squares[0] - squares[1]])

    assert_mean(gaps(plain_draws(link, **options)))
    assert standard_errors(gaps(plain_draws(unlike, **options))).max() > 6


@slow
@pytest.mark.parametrize("settings", STRONG, ids=str)
def test_each_impairment_costs_what_it_costs_the_twin(settings):
    link = LINK.replace(power_dbm=3.0)
    unlike = link.replace(clip_db=0.0) if "rapp_smoothness" in settings else link
    assert_like_the_twin(link.replace(**settings), unlike)


@pytest.mark.slow
def test_all_of_them_together_cost_what_they_cost_the_twin():
    assert_like_the_twin(LINK.replace(**EVERYTHING), LINK)


@slow
def test_scaling_for_equal_power_comes_after_bad_views_and_before_the_amplifier():
    link = LINK.replace(power_dbm=3.0, bad_views=0.05)
    assert_like_the_twin(link.replace(clip_db=-3.0), link, equal_power=True)


@slow
@pytest.mark.parametrize("subcarriers", [False, True])
def test_a_stacks_slots_are_times_unless_the_link_says_otherwise(subcarriers):
    link = LINK.replace(slots=3, power_dbm=3.0, subcarriers=subcarriers, clip_db=-3.0, adc_bits=1)
    assert_like_the_twin(link, link.replace(subcarriers=not subcarriers))


def assert_same_draws(results, metrics=("accuracy", "radiated_power", "csi_nmse")):
    for metric in metrics:
        draws = results.per_draw()[metric]
        scheme, method = draws.sel(scheme="scheme"), draws.sel(scheme="method")
        np.testing.assert_allclose(scheme, method, atol=1e-4, err_msg=metric)


@pytest.mark.parametrize(
    "options",
    [
        {},
        pytest.param({"pilots": 4, "age_s": 3e-3, "speed_mps": 10, "csi_aware": False}, marks=slow),
        pytest.param({"slots": 3, "channel": tc.channels.tdl}, marks=slow),
    ],
    ids=["known", "pilots and ageing", "TDL"],
)
def test_a_scheme_meets_the_faults_of_the_method_that_it_spells_out(options):
    results = small_sweep({"scheme": twin_of(dense), "method": dense}, **OF_SCHEMES, **options)
    assert_same_draws(results)
    assert not results.table().failed.any()


@slow
def test_faults_and_gain_control_span_the_pieces_of_a_long_test_set(monkeypatch):
    monkeypatch.setattr("taskcomm_jax.simulation.prepared_features._MOST_SAMPLES_A_PIECE", 64)
    # With next to no noise, which alone depends on the pieces, the draws must not change.
    options = {"link": LINK.replace(noise_dbm=-40.0), **OF_SCHEMES | {"interference_db": 20.0}}
    both = {"scheme": TWIN, "method": diagonal}
    pieces = small_sweep(both, data=features(test_samples=101), **options)
    assert_same_draws(pieces)
    monkeypatch.undo()
    whole = small_sweep(data=features(test_samples=101), **options)
    assert_mean(draws_of(pieces, "accuracy")[1] - draws_of(whole, "accuracy"))
    np.testing.assert_allclose(
        draws_of(pieces, "radiated_power")[1], draws_of(whole, "radiated_power"), rtol=1e-5
    )


@slow
def test_a_row_equals_that_point_alone_and_a_row_that_is_off_equals_ideal_radios():
    grid = small_sweep(dense, clip_db=[None, -3, 0], dropout=[0, 0.3], adc_bits=["off", 2])
    assert len(grid.table()) == 12
    assert grid.table().nmse.nunique() == 12
    rows = [
        ({"clip_db": "off", "dropout": 0, "adc_bits": "off"}, {}),
        ({"clip_db": "off", "dropout": 0.3, "adc_bits": "off"}, {"dropout": 0.3}),
        ({"clip_db": 0, "dropout": 0, "adc_bits": 2}, {"clip_db": 0, "adc_bits": 2}),
    ]
    for row, settings in rows:
        by_argument = small_sweep(dense, **settings)
        by_link = small_sweep(dense, link=LINK.replace(**settings))
        for metric in ("accuracy", "nmse", "delta_r"):
            for alone in (by_argument, by_link):
                found = draws_of(grid.select(**row), metric)
                np.testing.assert_array_equal(found, draws_of(alone, metric))


@slow
def test_an_axis_turns_off_what_the_link_has_and_a_smoothness_needs_a_limit():
    link = LINK.replace(clip_db=0.0, rapp_smoothness=2.0)
    results = small_sweep(link=link, clip_db=["off", 0], rapp_smoothness=["off", 1, 2])
    table = results.table()
    assert table.clip_db.astype(str).tolist() == ["off", "0", "0", "0"]
    assert table.rapp_smoothness.astype(str).tolist() == ["off", "off", "1", "2"]
    assert table.nmse[0] == small_sweep().table().nmse[0]
    assert table.nmse[3] == small_sweep(link=link).table().nmse[0]


@slow
def test_a_draws_faults_depend_on_its_index_alone(tmp_path):
    whole = small_sweep(dense, **EVERYTHING)
    small_sweep(dense, draws=20, block=4, out=tmp_path, **EVERYTHING)
    grown = small_sweep(dense, out=tmp_path, **EVERYTHING)
    np.testing.assert_allclose(draws_of(grown), draws_of(whole), rtol=1e-4)
    settings = tc.load_results(tmp_path).settings
    assert {name: np.ravel(settings[name]).item() for name in EVERYTHING} == EVERYTHING
    assert not np.allclose(draws_of(small_sweep(dense, seed=1, **EVERYTHING)), draws_of(whole))


@pytest.mark.parametrize(
    "options", [{}, pytest.param({"pilots": 4, **ROBUST}, marks=slow)], ids=["plain", "robust"]
)
def test_a_new_value_of_an_impairment_compiles_nothing(options):
    method = "mcr2" if options else dense
    first = on_one_channel(method, draws=48, cache=False, **EVERYTHING, **options)
    others = {name: value + (1 if value >= 1 else 0.1) for name, value in EVERYTHING.items()}
    with compilations() as compiled:
        second = on_one_channel(method, draws=48, cache=False, **others, **options)
    assert not compiled
    assert first.table().nmse[0] != second.table().nmse[0]


@slow
def test_a_scheme_reads_the_settings_from_its_link():
    def design(key, stats, link, channel):
        assert link.impairments == tuple(EVERYTHING)
        wrong = sum(abs(getattr(link, x) - EVERYTHING[x]) for x in EVERYTHING if x != "adc_bits")
        return jnp.where(wrong < 1e-6, link.adc_bits - 3, 2).astype(int)

    scheme = tc.Scheme(
        design,
        lambda key, plan, device, z: jnp.zeros((len(z), 1, 2), complex),
        lambda plan, received, channel: jnp.full(len(received), plan),
    )
    results = small_sweep({"reader": scheme}, **EVERYTHING | {"adc_bits": [3, 4]})
    decided = results.confusion().sum("true").squeeze()
    assert decided.to_numpy().argmax(1).tolist() == [0, 1]


@slow
def test_feedback_bits_leave_a_scheme_alone():
    both = {"scheme": TWIN, "method": diagonal}
    coarse, exact = (draws_of(small_sweep(both, feedback_bits=b), "accuracy") for b in (1, None))
    np.testing.assert_array_equal(coarse[0], exact[0])
    assert (coarse[1] != exact[1]).mean() > 0.5


def test_with_no_impairment_the_robust_options_change_nothing():
    plain_sweep, robust = small_sweep("none"), small_sweep("none", **ROBUST)
    assert robust.table().equals(plain_sweep.table())
    assert robust.per_sample().equals(plain_sweep.per_sample())


@slow
def test_nor_do_they_for_solvers_and_schemes_or_in_the_row_that_is_off():
    methods = {"mcr2": "mcr2", "min-error": "min-error", "scheme": TWIN}
    plain_sweep, robust = small_sweep(methods), small_sweep(methods, **ROBUST)
    assert robust.table().equals(plain_sweep.table())
    row = small_sweep("mcr2", phase_offset_deg=[0, 90], **ROBUST).select(phase_offset_deg=0)
    np.testing.assert_array_equal(draws_of(row), draws_of(plain_sweep)[0])


@slow
@pytest.mark.parametrize(
    "settings",
    [
        {"bad_views": 0.3},
        {"phase_noise_deg": 50.0},
        {"interference_db": 15.0, "pilots": 32},
        {"clip_db": -10.0},
    ],
    ids=str,
)
def test_the_robust_receiver_does_better_under_what_it_is_told_of(settings):
    options = {"power_dbm": 10, "vary": {"robust_receiver": [False, True]}}
    results = on_one_channel(metrics="log_loss", **options, **settings)
    unaware, robust = draws_of(results, "log_loss")
    assert robust.mean() < unaware.mean() and standard_errors(robust - unaware) > 4
    unaware, robust = draws_of(results, "accuracy")
    assert robust.mean() > unaware.mean() or standard_errors(robust - unaware) < 2


# `FAMILIES` meet all of them, and on a wideband link, in `tests/schemes/test_families.py`.
@slow
@pytest.mark.parametrize("name", [name for name in method_names() if name not in FAMILIES])
def test_every_method_runs_under_all_of_them_with_both_robust_options(name):
    mild = EVERYTHING | {"dropout": 0.1, "power_dbm": 5}
    row = small_sweep(name, draws=16, **mild, **ROBUST).table().iloc[0]
    assert row.failed == 0
    # Guessing the largest class gives one half.
    assert row.accuracy_low > 0.5 and np.isfinite([row.nmse, row.delta_r]).all()


@slow
def test_a_real_link_takes_all_that_need_no_phase():
    settings = {name: value for name, value in EVERYTHING.items() if "phase" not in name}
    link = LINK.replace(real=True, power_dbm=5.0, **settings)
    row = small_sweep("none", link=link, pilots=8, **ROBUST).table().iloc[0]
    assert row.failed == 0 and row.accuracy_low > 0.5


@slow
@pytest.mark.parametrize("options", [{}, {"pilots": 4}, ROBUST], ids=str)
def test_if_every_device_is_silent_the_server_guesses_and_no_draw_fails(options):
    link = LINK.replace(power_dbm=-20.0)
    row = small_sweep("none", link=link, dropout=1, **options).table().iloc[0]
    assert (row.failed, row.delta_r) == (0, 0)
    assert row.accuracy == pytest.approx(0.5, abs=0.01)


def papr_db(link):
    signals = packed(DATA.test_features - DATA.train_features.mean(0))
    signals = signals @ dense(None, STATS, link, CHANNEL).T
    signals = signals.reshape(-1, 2, link.slots, 2).swapaxes(1, 2).reshape(-1, link.slots, 4)
    powers = abs(impaired.tones(link) @ signals) ** 2
    return 10 * np.log10((powers.max((0, 1)) / powers.mean((0, 1))).max())


@slow
def test_papr_is_that_of_the_waveform_before_the_amplifier():
    times, tones = (LINK.replace(slots=3, subcarriers=x) for x in (False, True))
    assert abs(papr_db(times) - papr_db(tones)) > 0.1
    options = {"metrics": "papr_db", "draws": 16}
    for link, results in [
        (times, on_one_channel(link=times, **options)),
        (tones, on_one_channel(link=tones, **options)),
        (tones, small_sweep(dense, link=times, channel=tc.channels.tdl, clip_db=0, **options)),
        (tones, small_sweep(dense, link=times, channel=tc.channels.cdl, **options)),
    ]:
        np.testing.assert_allclose(draws_of(results, "papr_db"), papr_db(link), atol=1e-3)


@slow
def test_on_tdl_the_amplifier_acts_on_the_waveform_unasked():
    def hidden(key, link):
        return tdl(key, link)

    tdl, link = functools.partial(tc.channels.tdl, profile="C"), LINK.replace(slots=3, clip_db=-3)
    built_in = draws_of(small_sweep(dense, link=link, channel=tdl))
    told, untold = (
        draws_of(small_sweep(dense, link=link.replace(subcarriers=x), channel=hidden))
        for x in (True, False)
    )
    np.testing.assert_allclose(built_in, told, rtol=1e-4)
    assert np.median(abs(built_in / untold - 1)) > 0.01


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bad_views": [0.1, 3]}, "`bad_views` must be a probability from 0 to 1.* not 3"),
        ({"dropout": -0.5}, "`dropout` must be a probability"),
        ({"dropout": [None, 0.1]}, "dropout.* numbers"),
        ({"adc_bits": 0}, "`adc_bits` must be a whole number of bits from 1"),
        ({"adc_bits": 2.5}, "adc_bits.* whole numbers"),
        ({"vary": {"feedback_bits": [0, 4]}}, "`feedback_bits` must be a whole number of bits"),
        ({"clip_db": "none"}, "clip_db.*off"),
        ({"rapp_smoothness": 2}, "needs `clip_db`"),
        ({"rapp_smoothness": 2, "clip_db": ["off"]}, "needs `clip_db`"),
        ({"phase_noise_deg": 5, "link": LINK.replace(real=True)}, "needs complex signals"),
        ({"phase_offset_deg": [0, 5], "link": LINK.replace(real=True)}, "needs complex signals"),
        ({"dropout": 0.1, "vary": {"dropout": [0.2]}}, "dropout is given twice"),
    ],
)
def test_a_bad_value_is_refused_before_any_draw(options, message, tmp_path):
    with pytest.raises(InputError, match=message):
        small_sweep(out=tmp_path / "out", **options)
    assert not (tmp_path / "out").exists()


@pytest.mark.slow
def test_off_can_be_chosen_and_is_plotted_where_the_impairment_is_mildest():
    results = small_sweep(clip_db=[None, 6, 0], link=LINK.replace(adc_bits="off"))
    assert results.select(clip_db=[None, 6]).table().clip_db.tolist() == ["off", "6"]
    axes = results.plot()
    assert [label.get_text() for label in axes.get_xticklabels()] == ["0", "6", "off"]
    pyplot.close(axes.figure)


@pytest.mark.slow
def test_saying_that_the_slots_of_tdl_are_subcarriers_makes_no_other_point(tmp_path):
    for said in (False, True):
        link = LINK.replace(slots=2, subcarriers=said)
        small_sweep("none", link=link, channel=tc.channels.tdl, out=tmp_path)
    assert len(tc.load_results(tmp_path).table()) == 1
