"""The latency study on channels whose capacity is known, with given VDDIB accuracies."""

import csv
import dataclasses
from pathlib import Path

import numpy as np
import pytest
from latency_cases import CHANNELS, FEATURES, LINK, NOISE_DBM, SCORES
from scipy import special

from taskcomm_jax import latency_tradeoff, load_tradeoff, sweep
from taskcomm_jax.channels import rayleigh
from taskcomm_jax.errors import InputError
from taskcomm_jax.plots.style import new_figure
from taskcomm_jax.results.intervals import mean_and_interval
from taskcomm_jax.study.latency import uses_per_bit

SAMPLES = Path(__file__).parents[1] / "samples"
OPTIONS = {"power_dbm": [0, 10], "slots": 1, "channel": CHANNELS, "progress": False}


@pytest.fixture(scope="module")
def tradeoff():
    return latency_tradeoff(FEATURES, LINK, "none", vddib=SCORES, bandwidth_hz=500, **OPTIONS)


def test_digital_latency_is_bits_over_shannon_capacity(tradeoff):
    table = tradeoff.table().set_index(["scheme", "power_dbm", "bits"])
    for power in (0, 10):
        snrs = np.sum(np.abs(CHANNELS) ** 2, axis=1) * 10 ** ((power - NOISE_DBM) / 10)
        fdma = (8 / (250 * np.log2(1 + 2 * snrs))).max(axis=1)
        tdma = (8 / (500 * np.log2(1 + snrs))).sum(axis=1)
        for scheme, seconds in (("vddib-fdma", fdma), ("vddib-tdma", tdma)):
            row = table.loc[scheme, power, 8]
            margin = 2.0395 * seconds.std(ddof=1) / 32**0.5
            assert row.latency_s == pytest.approx(seconds.mean(), rel=1e-5)
            assert row.latency_median_s == pytest.approx(np.median(seconds), rel=1e-5)
            assert row.latency_s - row.latency_low_s == pytest.approx(margin, rel=1e-3)
            assert row.latency_high_s == pytest.approx(mean_and_interval(seconds)[2], rel=1e-4)
            assert (row.error_rate, row.source, row.draws) == (0.125, "images (cnn)", 32)


def test_analogue_rows_are_the_sweep_s_and_take_t_over_b(tradeoff):
    rows = tradeoff.table().query("scheme == 'none'")
    swept = sweep(FEATURES, LINK, "none", **OPTIONS).table()
    assert rows.latency_s.tolist() == [1 / 500] * 2 and rows.bits.isna().all()
    np.testing.assert_allclose(1 - rows.error_rate, swept.accuracy)
    np.testing.assert_allclose(1 - rows.error_rate_low, swept.accuracy_high)


def test_a_model_s_draws_have_rayleigh_fading_s_ergodic_capacity():
    link = LINK.replace(tx=(1,), rx=1, power_dbm=NOISE_DBM)
    capacities = 1 / uses_per_bit(link, rayleigh, 2000, seed=0)[1]
    ergodic = np.e * special.exp1(1) / np.log(2)
    assert abs(capacities.mean() - ergodic) < 3 * capacities.std() / 2000**0.5
    assert len(np.unique(capacities)) > 1990


def test_a_dead_channel_makes_the_mean_infinite_and_says_so():
    dead = CHANNELS * (np.arange(32) > 0)[:, None, None]
    with pytest.warns(UserWarning, match="in 1 of 32 draws a device has no capacity"):
        found = latency_tradeoff(
            FEATURES, LINK, "none", vddib=SCORES, **OPTIONS | {"channel": dead}
        )
    rows = found.table().dropna(subset="bits")
    assert np.isinf(rows.latency_s).all() and np.isfinite(rows.latency_median_s).all()
    labels = found.plot(ax=new_figure().add_subplot()).get_legend_handles_labels()[1]
    assert labels == ["none, 10 dBm", "none, 0 dBm", "error-free"]


def test_the_plot_shows_milliseconds_percent_and_vddib_s_source(tradeoff):
    ax = tradeoff.plot("tdma", ax=new_figure().add_subplot())
    curves = {line.get_label(): line.get_xydata() for line in ax.lines}
    rows = tradeoff.table().query("scheme == 'vddib-tdma' and power_dbm == 10")
    expected = np.stack([1e3 * rows.latency_s, [50, 12.5]], axis=1)
    np.testing.assert_allclose(curves["vddib-tdma, 10 dBm"], expected)
    assert not any("fdma" in label for label in curves)
    assert ax.get_title().endswith("VDDIB from images (cnn)")


def test_saved_studies_read_back_as_does_the_first_format(tradeoff, tmp_path):
    tradeoff.save(tmp_path / "latency.npz")
    tradeoff.save(tmp_path / "latency.csv")
    assert load_tradeoff(tmp_path).table().equals(tradeoff.table())
    first = load_tradeoff(SAMPLES / "latency-v1.npz")
    assert first.vddib == SCORES and "vddib-fdma" in repr(first)
    np.testing.assert_allclose(first.table().latency_s, tradeoff.table().latency_s, rtol=1e-5)
    old, new = (
        list(csv.DictReader(path.read_text().splitlines()))
        for path in (SAMPLES / "latency-v1.csv", tmp_path / "latency.csv")
    )
    assert set(old[0]) <= set(new[0])
    assert [row["bits"] for row in old] == [row["bits"] for row in new] == [""] * 2 + ["2", "8"] * 4


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bandwidth_hz": 0}, "`bandwidth_hz` must be positive"),
        ({"bandwidth_hz": np.nan}, "`bandwidth_hz` must be positive"),
        ({"vddib": {8: 0.9}}, "what train_vddib returns"),
        ({"vddib": dataclasses.replace(SCORES, devices=3)}, "VDDIB has 3 devices"),
        ({"slots": 0, "vddib": lambda: pytest.fail("Training began.")}, "slots must be"),
    ],
)
def test_bad_settings_are_named_before_training(options, message):
    with pytest.raises(InputError, match=message):
        latency_tradeoff(FEATURES, LINK, "none", **OPTIONS | options)


def test_another_test_split_draws_a_warning():
    other = dataclasses.replace(SCORES, test_counts=(7,) * 16)
    with pytest.warns(UserWarning, match=r"test split \(112 samples\) is not"):
        latency_tradeoff(FEATURES, LINK, "none", vddib=other, **OPTIONS)


@pytest.mark.slow
def test_pilots_count_once_or_in_every_slot_that_has_its_own_channel():
    options = OPTIONS | {"vddib": SCORES, "bandwidth_hz": 500, "pilots": 6, "slots": 2}
    for channel, uses in ((CHANNELS, 2 + 6), (np.stack([CHANNELS] * 2, 1), 2 * (1 + 6))):
        found = latency_tradeoff(FEATURES, LINK, "none", **options | {"channel": channel})
        assert found.table().latency_s.tolist()[:2] == [uses / 500] * 2
        assert found.settings["pilots"] == [6]
