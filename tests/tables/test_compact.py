"""What results print, in a terminal and in Jupyter."""

import itertools
import math
import re
import warnings
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest
from scipy import stats
from sweep_cases import records_of
from typer.testing import CliRunner

from taskcomm_jax import Results, load_results, load_tradeoff, pool_results
from taskcomm_jax.cli import report_files
from taskcomm_jax.cli.app import app
from taskcomm_jax.results.fingerprints import Fingerprint

DRAWS = np.array([0.49, 0.51] * 8)
SAMPLES = Path(__file__).parents[1] / "samples"


def printed(results):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        return str(results), results._repr_html_()


def words_of(html):
    return " ".join(ElementTree.fromstring(html.replace("<br>", "<br/>")).itertext()).split()


def grid(methods, powers, slots=(1,)):
    points = dict.fromkeys(itertools.product(methods, powers, slots), DRAWS)
    return records_of(points, ("method", "power_dbm", "slots"))


def test_methods_are_rows_and_powers_are_columns_with_students_margin():
    points = {("mcr2", 5): DRAWS + 0.1, ("mcr2", -5): DRAWS, ("iwf", 5): DRAWS}
    margin = math.ceil(1000 * stats.sem(DRAWS) * stats.t.ppf(0.975, 15)) / 10
    assert repr(Results(records_of(points, bound=0.95))).splitlines() == [
        "Accuracy in %, with 95% intervals over 16 draws",
        "         -5 dBm      5 dBm",
        f"mcr2  50.0 ±{margin}  60.0 ±{margin}",
        f"iwf              50.0 ±{margin}",
        "Error-free accuracy: 95.0%",
    ]


@pytest.mark.filterwarnings("ignore::taskcomm_jax.errors.UnequalPowerWarning")
@pytest.mark.parametrize("name", sorted(path.name for path in SAMPLES.glob("results-*")))
def test_every_format_prints_as_the_command_does_in_jupyter_too(name, tmp_path, monkeypatch):
    monkeypatch.setattr(report_files, "writers", lambda *_: {})  # Drawing takes long.
    results = load_results(SAMPLES / name)
    metrics = ",".join(["accuracy", *results._records.extra_metrics])
    command = ["report", str(SAMPLES / name), "--out", str(tmp_path), "--metric", metrics]
    output = CliRunner().invoke(app, command, catch_exceptions=False).stdout
    text, html = printed(results)
    assert output.partition("\n\nWrote")[0] == text
    assert words_of(html) == text.split()


def test_one_draw_at_one_point_names_its_settings():
    text, _ = printed(Results(records_of({("mcr2", 0): [0.5]})))
    assert "no interval from one draw" in text and "0 dBm, 1 slot, 8 rx antennas" in text
    assert text.splitlines()[2].split() == ["mcr2", "50.0"]


def test_names_are_text():
    name = "<script>&$x$\x1b"
    text, html = printed(Results(grid([name], [0, 5])))
    assert "\x1b" not in text + html and "<script>" not in html
    assert r"<script>&$x$\x1b" in words_of(html)


def test_pooled_trainings_print_total_intervals():
    trainings = [records_of({("mcr2", 0): DRAWS + lead}) for lead in (0, 0.1, 0.2)]
    for number, records in enumerate(trainings):
        records.fingerprints["data"]["blobs"] = Fingerprint({}, contents=str(number))
    text, _ = printed(pool_results(*map(Results, trainings)))
    assert "total 95% intervals" in text and "3 trainings" in text and " 60.0 " in text


def test_a_metric_with_no_value_does_not_stop_the_rest():
    own = load_results(SAMPLES / "results-v3")._records
    for run in own.runs.values():
        run.draws["missed"] = np.nan
    text, _ = printed(Results(own))
    assert "hold no missed" in text and "Expected calibration error" in text


@pytest.mark.parametrize("sizes", [(2, 300, 1), (100, 3, 1), (3, 20, 19)])
def test_a_large_sweep_prints_a_part_and_counts_the_rest(sizes):
    methods, powers, slots = sizes
    records = grid([f"m{n}" for n in range(methods)], range(powers), range(1, slots + 1))
    for run in records.runs.values():
        run.draws["status"][0] = 100
    text, html = printed(Results(records))
    shown, total = text.count("*50.0"), math.prod(sizes)
    assert len(text.splitlines()) < 90 and html.count("*50.0") == shown
    assert f"Only {shown} of {total:,} points" in text
    assert f"* {shown} draws failed" in text and f"where {total - shown:,} draws failed" in text
    assert re.search(r" 0 dBm", text) and f" {powers - 1} dBm" in text


def test_a_latency_study_prints_milliseconds_and_percentages():
    study = load_tradeoff(SAMPLES / "latency-v1.npz")
    text, html = printed(study)
    last = study.table().iloc[-1]
    row = rf"{last.scheme} +10 +8 bits +{1e3 * last.latency_s:.4f} ±\S+ +{100 * last.error_rate}\n"
    assert re.search(row, text) and words_of(html) == text.split()
