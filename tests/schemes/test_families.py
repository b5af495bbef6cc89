"""The digital, over-the-air and neural methods, through `sweep` and the command line."""

import dataclasses
import functools
import re

import jax
import numpy as np
import pandas
import plain
import pytest
import scipy.io
from impaired import EVERYTHING
from latency_cases import SCORES
from scheme_cases import (
    FAMILIES,
    KEY,
    briefly,
    draws_for,
    fitted,
    own_log_posteriors,
    stats_of,
)
from scipy.special import softmax
from sweep_cases import BLOCK, DATA, LINK, draws_of, fading, records_of, small_sweep
from systems import gaussian, mixture_data
from typer.testing import CliRunner

import taskcomm_jax as tc
from taskcomm_jax.cli.app import app
from taskcomm_jax.errors import UnequalPowerWarning
from taskcomm_jax.learning.perturbation import Perturbation
from taskcomm_jax.learning.views import held_out_rows
from taskcomm_jax.plots.style import method_style, new_figure
from taskcomm_jax.schemes import jscc
from taskcomm_jax.schemes.machinery import trial

slow = pytest.mark.slow


def seen(data):
    """Budgets are met on the training samples, so only a test on those can check them closely."""
    return dataclasses.replace(
        data, test_features=data.train_features, test_labels=data.train_labels
    )


SEEN = seen(DATA)
swept = functools.partial(small_sweep, data=SEEN)


def assert_sound(results, least_accuracy):
    table = results.table()
    assert not table.failed.any() and table.tuning.all()
    assert (table.accuracy_low > least_accuracy).all()
    # A digital link meets its budget for the messages that it expects, which allow for doubt.
    assert table.radiated_power.between(0.3, 1.05).all()


@slow
@pytest.mark.parametrize("name", FAMILIES)
def test_each_gains_with_power_within_its_budget(name):
    results = swept(name, power_dbm=[-10, 10], vary=briefly(name))
    assert_sound(results, 0.5)  # Guessing the largest class gives one half.
    weak, strong = results.table().itertuples()
    assert weak.accuracy_high < strong.accuracy_low and strong.accuracy > 0.95


@slow
@pytest.mark.parametrize("name", FAMILIES)
def test_a_fit_never_reads_the_test_set(name):
    other = dataclasses.replace(
        DATA, test_features=9 - 5 * DATA.test_features[:7], test_labels=DATA.test_labels[3:10]
    )
    first, second = (fitted(name, data) for data in (DATA, other))
    assert first.tuning == second.tuning
    arrays = [jax.tree.leaves([one.design, one.encode, one.decode]) for one in (first, second)]
    assert arrays[0]
    for one, another in zip(*arrays, strict=True):
        np.testing.assert_array_equal(one, another)


@slow
def test_on_a_strong_link_the_vote_in_the_air_goes_to_the_largest_sum_of_probabilities():
    link, rng = LINK.replace(power_dbm=30.0), np.random.default_rng(0)
    scheme = fitted("aircomp-vote", link=link)
    # Each device sees a blend of two samples of its own, so they doubt and disagree.
    views = [
        DATA.test_features[rng.integers(64, size=(2, 2000)), own].mean(0)
        for own in plain.slices(DATA.dims)
    ]
    temperature, sums = float(re.search(r"temperature (\S+)", scheme.tuning)[1]), 0
    for view, own in zip(views, plain.slices(DATA.dims), strict=True):
        logs = own_log_posteriors(DATA.train_features[:, own], DATA.train_labels, view, 0.05)
        sums += softmax(logs / temperature, axis=1)

    @jax.jit
    def decided(stats, channel):
        plan = scheme.design(KEY, stats, link, channel)
        signals = [scheme.encode(KEY, plan, k, view)[:, 0] for k, view in enumerate(views)]
        return scheme.decode(plan, jax.numpy.hstack(signals) @ channel.T, channel).argmax(1)

    clear = np.diff(np.sort(sums))[:, -1] > 0.15  # The priors settle near ties.
    assert clear.mean() > 0.5
    for channel in fading(4):
        np.testing.assert_array_equal(decided(stats_of(), channel)[clear], sums.argmax(1)[clear])


@slow
def test_a_trial_scores_a_scheme_as_a_sweep_does_under_pilots_and_impairments():
    link, draws = LINK.replace(power_dbm=0.0, **EVERYTHING), 1024
    scheme = fitted("aircomp", streams=1)
    results = swept({"it": scheme}, link=link, pilots=4, draws=draws, metrics="log_loss")
    source = draws_for(link, pilots=4)
    doubt = Perturbation.of(DATA, jitter=0, blended=0)
    setting = trial.Conditions(stats_of(), link, source.faults(DATA.dims), doubt)
    steps = trial.Steps(scheme.design, scheme.encode, scheme.decode)
    each = jax.jit(jax.vmap(trial.log_posteriors, (0, None, None, None, 0)))
    keys, channels = jax.random.split(KEY, draws), source.channels(0, draws)
    logs = plain.wide(each(keys, steps, SEEN.test_features, setting, channels))
    found = {
        "accuracy": (logs.argmax(1) == SEEN.test_labels).mean(1),
        "log_loss": -logs[:, SEEN.test_labels, np.arange(400)].mean(1),
    }
    for name, values in found.items():
        expected = draws_of(results, name)
        error = np.sqrt((values.var() + expected.var()) / draws)
        assert abs(values.mean() - expected.mean()) < 4 * error
    assert 0.55 < found["accuracy"].mean() < 0.9  # The impairments matter.


@slow
def test_one_training_serves_every_power_and_a_row_equals_its_point_alone(monkeypatch):
    trainings = []

    def counted(*arguments, real=jscc.train_networks, **options):
        trainings.append(arguments)
        return real(*arguments, **options)

    monkeypatch.setattr(jscc, "train_networks", counted)
    both = swept("jscc", power_dbm=[-12.3, 4.1], vary=briefly("jscc"))
    assert len(trainings) == 1 and both.table().tuning.nunique() == 1
    alone = swept("jscc", power_dbm=-12.3, vary=briefly("jscc"))
    np.testing.assert_array_equal(
        draws_of(both.select(power_dbm=-12.3), "accuracy"), draws_of(alone, "accuracy")
    )


@slow
@pytest.mark.parametrize(
    ("name", "settings", "tuning"),
    [
        ("aircomp-vote", {"streams": 1}, "1 stream, temperature"),
        ("aircomp", {"streams": 2}, "2 streams"),
        ("jscc", {"min_power_dbm": -7.5, "max_power_dbm": 2}, "trained for -7.5 to 2 dBm"),
        (
            "digital-vote",
            {"constellation": 256, "streams": 2, "access": "aligned"},
            "256-QAM, 2 streams, aligned",
        ),
    ],
)
def test_settings_that_are_pinned_are_reported(name, settings, tuning):
    row = swept(name, vary=settings | briefly(name)).table().iloc[0]
    assert row.tuning.startswith(tuning) and row.accuracy_low > 0.5


@slow
def test_accesses_are_compared_once_their_decoders_are_trained(outside_data):
    """At this power the untrained decoders favour "at-once", by mistake."""
    data = tc.load_features(outside_data("modelnet10"))
    train, held = (
        (data.train_features[rows], data.train_labels[rows]) for rows in held_out_rows(data, 0.2, 0)
    )
    results = tc.sweep(
        tc.Features(*train, *held, data.dims), tc.Link(power_dbm=-2), "digital-vote", draws=128,
        vary={"access": ["auto", "at-once"]}, equal_power=True, seed=1, progress=False,
    )  # fmt: skip
    chosen, apart = (results.select(access=one).table().iloc[0] for one in ("auto", "at-once"))
    assert chosen.tuning.endswith("aligned") and chosen.accuracy_low > apart.accuracy_high


@slow
def test_a_scheme_that_needs_less_than_its_budget_is_not_told_to_scale_up():
    link = LINK.replace(power_dbm=(50.0, 20.0))  # The louder device need only match the other.
    with pytest.warns(UnequalPowerWarning, match="'aircomp' spends only what its design needs"):
        swept(["aircomp", "none"], link=link, draws=16, equal_power=True)


@slow
def test_a_device_with_one_bit_on_one_stream_of_qpsk_radiates_just_that():
    scheme = fitted("digital-features", bits=1, constellation=4, streams=1, access="at-once")
    assert scheme.tuning == "1 bit, 4-QAM, 1 stream, at once"

    @jax.jit
    def radiated(stats, channel):
        plan = scheme.design(KEY, stats, LINK, channel)
        return scheme.encode(KEY, plan, 0, DATA.train_features[:, :4])[:, 0]

    words = np.unique(plain.wide(radiated(stats_of(), fading(1)[0])), axis=0)
    strongest = np.linalg.svd(fading(1)[0, :, :2])[2][0]
    symbols = words @ strongest / plain.watts(LINK.power_dbm) ** 0.5
    assert len(symbols) == 2
    np.testing.assert_allclose([*abs(symbols), (symbols[0] / symbols[1]) ** 4], 1, atol=1e-3)


@pytest.mark.parametrize(
    ("name", "settings", "sentence"),
    [
        ("digital-vote", {"constellation": 8}, "`constellation` must be .* 4, 16, 64, 256 here"),
        ("digital-vote", {"access": "tdma"}, "`access` must be .*'in-turn' here, not 'tdma'"),
        ("digital-vote", {"access": "in-turn"}, "needs at least 2 slots"),
        ("digital-vote", {"streams": 3}, "`streams` must be 'auto' or one of 1, 2 here"),
        ("digital-features", {"bits": 0}, "`bits` must be"),
        ("digital-features", {"bits": 2.5}, "`bits` must be"),
        ("aircomp", {"streams": 3}, "`streams` must be 'auto' or one of 1, 2 here"),
        ("aircomp", {"loading": -1.0}, "loading"),
        ("aircomp-vote", {"streams": "all"}, "`streams` must be"),
        ("jscc", {"training_steps": 0}, "`training_steps` must be a whole number"),
        ("jscc", {"training_steps": 2.5}, "`training_steps` must be a whole number"),
        ("jscc", {"min_power_dbm": "low"}, "`min_power_dbm` must be a number"),
        ("jscc", {"max_power_dbm": np.inf}, "max_power_dbm"),
        ("jscc", {"min_power_dbm": 5, "max_power_dbm": 0}, "must rise"),
    ],
    ids=str,
)
def test_a_setting_that_cannot_be_served_is_refused_with_its_cause(name, settings, sentence):
    with pytest.raises(tc.InputError, match=sentence):
        swept(name, vary=settings)


TUNED = {"methods": ["aircomp", "none"], "vary": {"streams": [1, 2]}}


@pytest.fixture(scope="module")
def tuned():
    return swept(**TUNED, draws=16)


def tunings(results):
    return sorted(results.table().tuning)


@slow
def test_only_a_method_that_tunes_itself_has_a_tuning(tuned):
    table = tuned.table()
    assert table.query("method == 'aircomp'").tuning.tolist() == ["1 stream", "2 streams"]
    assert set(table.query("method == 'none'").tuning) == {""}
    assert "tuning" not in tuned.select(method="none").table()


@slow
def test_the_tuning_is_in_every_kind_of_file(tuned, tmp_path):
    for suffix in ("npz", "csv", "mat"):
        tuned.save(tmp_path / f"results.{suffix}")
    expected = tuned.table().tuning.tolist()
    assert tc.load_results(tmp_path / "results.npz").table().tuning.tolist() == expected
    assert pandas.read_csv(tmp_path / "results.csv").tuning.fillna("").tolist() == expected
    stored = scipy.io.loadmat(tmp_path / "results.mat", squeeze_me=True)["table_tuning"]
    assert ["".join(one).strip() for one in stored] == expected


@slow
def test_the_tuning_survives_growth_merging_and_pooling(tuned, tmp_path):
    swept(**TUNED, draws=16, out=tmp_path)
    grown, whole = swept(**TUNED, out=tmp_path), swept(**TUNED)
    np.testing.assert_array_equal(draws_of(grown, "accuracy"), draws_of(whole, "accuracy"))
    merged = tc.merge_results(tuned, swept(**TUNED, draws=16, seed=1))
    retrained = seen(dataclasses.replace(DATA, train_features=DATA.train_features + 0.01))
    pooled = tc.pool_results(tuned, swept(**TUNED, draws=16, data=retrained))
    for results in (grown, tc.load_results(tmp_path), merged, pooled):
        assert tunings(results) == tunings(tuned)


def test_a_row_lists_each_tuning_of_its_seeds_once():
    runs = {("it", 0): "a; b", ("it", 1): "b", ("it", 2): "c", ("plain", 0): ""}
    records = records_of(dict.fromkeys(runs, np.ones(4)), ("method", "seed"))
    for point, run in records.runs.items():
        records.runs[point] = run._replace(tuning=runs[point["method"], point["seed"]])
    assert tc.Results(records).table().tuning.tolist() == ["a; b; c", ""]


@slow
def test_the_command_line_pins_a_setting(tmp_path, monkeypatch):
    jax.devices()  # With JAX running, a command leaves this process's settings alone.
    monkeypatch.chdir(tmp_path)
    tc.save_features("z.npz", DATA)
    words = f"sweep z.npz --methods aircomp --vary streams=1,auto --tx 2 --rx 4 --block {BLOCK}"
    words += " --power-dbm=-5 --draws 16 --cap-power --out o"
    assert CliRunner().invoke(app, words.split(), catch_exceptions=False).exit_code == 0
    row = tc.load_results("o").select(streams=1).table().iloc[0]
    expected = small_sweep("aircomp", vary={"streams": 1}, draws=16, cap_power=True).table()
    assert (row.tuning, row.accuracy) == ("1 stream", expected.accuracy[0])


@slow
def test_the_latency_figure_shows_one_beside_vddib():
    scores = dataclasses.replace(SCORES, test_counts=(100, 200, 100))
    options = {"power_dbm": -5, "slots": 1, "draws": 16, "progress": False}
    found = tc.latency_tradeoff(
        SEEN, LINK, "aircomp-vote", vddib=scores, bandwidth_hz=500, **options
    )
    error = 1 - swept("aircomp-vote", draws=16).table().accuracy[0]
    curves = {x.get_label(): x for x in found.plot(ax=new_figure().add_subplot()).lines}
    np.testing.assert_allclose(curves["aircomp-vote, −5 dBm"].get_xydata(), [[2, 100 * error]])
    assert curves["aircomp-vote, −5 dBm"].get_color() == method_style("aircomp-vote")["color"]
    assert "vddib-tdma, −5 dBm" in curves


def awkward_data():
    """Devices of odd and unequal sizes, with a large offset and a constant column."""
    data = mixture_data((1, 4, 2), 4, train=400, test=8)
    train = np.where(np.arange(7) == 2, 3.0, data.train_features + 1e4 * (np.arange(7) > 3))
    return seen(dataclasses.replace(data, train_features=train))


def attenuated(key, link, received, loss_db=0.0):
    return received * 10 ** (-loss_db / 20)


# The two digital methods share all but their quantisers, so each takes one of the next two systems.
@slow
@pytest.mark.parametrize("name", [name for name in FAMILIES if name != "digital-vote"])
def test_each_serves_unequal_devices_on_a_recorded_real_link_with_a_users_impairment(name):
    link = tc.Link(tx=(1, 3, 2), rx=2, slots=2, power_dbm=(10.0, 4.0, 7.0), real=True)
    results = swept(
        name, data=awkward_data(), link=link, draws=16,
        channel=gaussian(np.random.default_rng(0), 16, 2, 6, real=True) / 2,
        impairment=tc.Impairment(on_received=attenuated),
        vary={"loss_db": [0.0, 200.0]} | briefly(name),
    )  # fmt: skip
    assert_sound(results.select(loss_db=0.0), 0.6)
    lost = results.select(loss_db=200.0).table()
    assert not lost.failed.any() and lost.accuracy[0] < 0.45


@slow
@pytest.mark.parametrize("name", [name for name in FAMILIES if name != "digital-features"])
def test_each_serves_a_wideband_link_with_pilots_every_impairment_and_the_robust_options(name):
    results = swept(
        name, slots=3, channel=tc.channels.tdl, pilots=4, power_dbm=5, draws=16, vary=briefly(name),
        robust_precoding=True, robust_receiver=True, **EVERYTHING | {"dropout": 0.1},
    )  # fmt: skip
    assert_sound(results, 0.55)
