"""The headline table of waiting: whole processes on one core, from launch to exit.

Each starts as a new user's does, with the default cache of compiled programs in an empty cache
directory. Unless a row says otherwise, there are three devices of 4 transmit antennas, and 8
receive antennas.
"""

import csv

import pytest
from launching import COMMAND, launch, needs_linux

pytestmark = [needs_linux, pytest.mark.launches]

FOUR_METHODS, TWO_METHODS = "--methods=min-error,mcr2,lmmse,iwf", "--methods=mcr2,min-error"
POINT = "--power-dbm=0", "--draws=256"
POWERS_DBM, FIGURE_DRAWS = (-10, -5, 0, 5, 10, 15), 1000
NOTEBOOK = """
import taskcomm_jax as tc
data = tc.load_features(sys.argv[1])
tc.sweep(data, tc.Link(), ["min-error", "mcr2", "lmmse"], draws=256, progress=False)
"""
# A thousand classes need more samples, so that each has a covariance and appears in the test set.
USUAL = {"dims": (8,) * 3, "classes": 10, "train": 600, "test": 200}
LARGE = {
    "512 features a device": USUAL | {"dims": (512,) * 3},
    "1,000 classes": USUAL | {"classes": 1000, "train": 18_000, "test": 6000},
}


@pytest.fixture(scope="module")
def sweep(tmp_path_factory):
    """Runs `taskcomm sweep`, by default in an empty cache. Returns its seconds and its rows."""

    def run(features, *flags, cache=None):
        folder = tmp_path_factory.mktemp("sweep")
        words = ["sweep", features, *flags, f"--out={folder / 'out'}"]
        seconds = launch(COMMAND, words, cache or folder / "cache", cores=1).seconds
        with (folder / "out" / "results.csv").open(encoding="utf-8-sig") as file:
            rows = list(csv.DictReader(file))
        assert {row["failed"] for row in rows} == {"0"}
        return seconds, rows

    return run


def ratio(first, second):
    return f"{first / second:.2f}×  ({first:.1f} and {second:.1f} s)"


def test_six_counts_of_receive_antennas(features_file, sweep, report):
    one, _ = sweep(features_file, FOUR_METHODS, *POINT, "--rx=8")
    six, rows = sweep(features_file, FOUR_METHODS, *POINT, "--rx=2,4,6,8,10,12")
    name = "Six counts of receive antennas over one, four methods, nothing cached"
    report(name, ratio(six, one), "at most 1.4×, aim 1.1×")
    assert len(rows) == 6 * 4
    assert six <= 1.4 * one


def test_a_restart(features_file, tmp_path, report):
    first, again = (launch(NOTEBOOK, [features_file], tmp_path, cores=1).seconds for _ in range(2))
    name = "tc.sweep in a second Python process over the first, three methods"
    report(name, ratio(again, first), "at most 0.3×, aim 0.15×")
    assert again <= 0.3 * first


def test_the_first_figure(table_1, features_file, sweep, tmp_path, report):
    flags = FOUR_METHODS, f"--power-dbm={','.join(map(str, POWERS_DBM))}", f"--draws={FIGURE_DRAWS}"
    cold, warm = (sweep(features_file, *flags, cache=tmp_path)[0] for _ in range(2))
    theirs = len(POWERS_DBM) * FIGURE_DRAWS * table_1["seconds"]["scipy"]
    name = "SciPy on (P1) alone over a first figure of four methods, nothing cached"
    report(name, ratio(theirs, cold), "at least 1.2×, aim 3×")
    report("  with its programs cached", ratio(theirs, warm))
    assert theirs >= 1.2 * cold


@pytest.fixture(scope="module")
def first_point(sweep, synthetic):
    """So few draws that the wait is for what comes before them: seconds, and each accuracy."""

    def run(sizes):
        seconds, rows = sweep(synthetic(**sizes), TWO_METHODS, "--power-dbm=10", "--draws=8")
        return seconds, {row["method"]: float(row["accuracy"]) for row in rows}

    return run


@pytest.fixture(scope="module")
def usual_seconds(first_point):
    return first_point(USUAL)[0]


@pytest.mark.parametrize("size", LARGE)
def test_a_first_point_at_a_large_size(size, first_point, usual_seconds, report):
    seconds, accuracy = first_point(LARGE[size])
    name = f"A first point with {size} over one with 8 features and 10 classes"
    report(name, ratio(seconds, usual_seconds), "at most 8×, aim 3×")
    lead = 100 * (accuracy["min-error"] - accuracy["mcr2"])
    report("  min-error's lead on mcr2 in accuracy", f"{lead:+.1f} points", "at least −1")
    assert seconds <= 8 * usual_seconds and lead >= -1


@pytest.fixture(scope="module")
def default_seconds(features_file, sweep):
    return sweep(features_file, TWO_METHODS, *POINT)[0]


@pytest.mark.parametrize(
    ("axis", "values", "name"),
    [
        ("tx", "1,2,4,8", "1, 2, 4 and 8 transmit antennas a device over 4 alone"),
        ("devices", "1,2,3", "1, 2 and 3 devices over 3 alone"),
        ("slots", "1,2,3,4", "1 to 4 slots of a held channel over 1 alone"),
    ],
    ids=["tx", "devices", "slots"],
)
def test_several_shapes(axis, values, name, features_file, sweep, default_seconds, report):
    seconds, rows = sweep(features_file, TWO_METHODS, *POINT, f"--vary={axis}={values}")
    report(f"{name}, two methods, nothing cached", ratio(seconds, default_seconds))
    assert {row[axis] for row in rows} == set(values.split(","))
