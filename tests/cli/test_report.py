"""`taskcomm report` and `merge`, and the flags that they share with `sweep`."""

import json
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import filelock
import jax
import numpy as np
import pandas
import pytest
from sweep_cases import BLOCK, DATA, records_of
from typer.testing import CliRunner

from taskcomm_jax import load_results, save_features
from taskcomm_jax.cli.app import app
from taskcomm_jax.errors import InputError
from taskcomm_jax.plots import style
from taskcomm_jax.store.files import save_records

DRAWS = np.array([0.49, 0.51] * 8)
NAMES = ("method", "power_dbm", "seed")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    """Two sweeps. A figure is saved as its words, since drawing it takes long."""

    def words(figure, path):
        texts = figure.findobj(lambda artist: hasattr(artist, "get_text"))
        path.write_text("\n".join(text.get_text() for text in texts), "utf-8")

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(style, "save_figure", words)
    save("a", sweep_of("mcr2", 0.1))
    save("b", sweep_of("iwf", 0))
    return tmp_path


def sweep_of(method, lead, seed=0):
    return records_of({(method, p, seed): DRAWS + lead + p / 50 for p in (0.0, 10.0)}, NAMES)


def save(name, records):
    save_records(Path(name, "draws.npz"), records)


def taskcomm(words):
    result = CliRunner().invoke(app, shlex.split(words), catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return " ".join(result.stdout.split())


def contents(folder):
    return {path: path.read_bytes() for path in Path(folder).rglob("[!.]*") if path.is_file()}


def names(folder):
    return sorted(path.name for path in contents(folder))


def test_report_redraws_in_place_without_starting_jax():
    program = """
import jax
from taskcomm_jax.cli.app import app
for words in ("report a", "merge a b --out c"):
    app(words.split(), standalone_mode=False)
jax.config.update("jax_num_cpu_devices", 3)  # Refused once the backend has started.
"""
    draws = Path("a/draws.npz").read_bytes()
    subprocess.run([sys.executable, "-c", program], check=True, capture_output=True)
    assert names("a") == [
        "accuracy.pdf",
        "accuracy.png",
        "draws.npz",
        "results.csv",
        "settings.json",
    ]
    assert Path("a/draws.npz").read_bytes() == draws


def test_a_version_1_folder_keeps_its_files():
    shutil.copytree(Path(__file__).parents[1] / "samples" / "results-v1", "old")
    before = contents("old")
    assert "radiated" not in taskcomm("report old --latex --metric accuracy,nmse")
    assert contents("old").items() > before.items()
    for words in (
        "report old --confusion",
        "report old --metric radiated_power",
        "merge old --out c",
    ):
        with pytest.raises(InputError, match="version 1"):
            taskcomm(words)


def test_several_sweeps_are_reported_as_one_and_say_whether_they_are_paired():
    printed = taskcomm("report a b/draws.npz --out c --baseline iwf")
    assert "with paired total 95% intervals over the draws and 2 test samples" in printed
    assert names("c") == ["accuracy.pdf", "accuracy.png", "report.json", "results.csv"]
    save("b", sweep_of("iwf", 0, seed=1))
    assert "with unpaired total 95%" in taskcomm("report a b --out c --baseline iwf")


def test_draws_with_no_counts_by_sample_show_intervals_over_draws_and_say_why():
    save("b", sweep_of("iwf", 0, seed=1))
    older = records_of({("iwf", 0.0, 0): DRAWS}, NAMES)
    older.runs = {point: run._replace(correct=None) for point, run in older.runs.items()}
    save("d", older)
    printed = taskcomm("report a b d --out c --baseline iwf")
    assert "over the draws alone 0 dBm 10 dBm mcr2 +10.0 ±0.1 ^+10.0 ±0.8 ^ Unpaired" in printed
    assert "kept no counts by test sample, so they have no total interval" in printed


def test_merge_joins_what_the_folder_holds_and_waits_for_no_sweep():
    taskcomm("merge a --out b")
    assert load_results("b").table().method.tolist() == ["iwf", "iwf", "mcr2", "mcr2"]
    assert len(pandas.read_csv("b/results.csv")) == 4
    with filelock.FileLock("b/.sweep.lock"), pytest.raises(InputError, match="Another sweep"):
        taskcomm("merge a --out b")


def test_a_sweep_carries_a_merged_folder_on():
    jax.devices()  # With JAX running, a command leaves this process's settings alone.
    save_features("z.npz", DATA)
    sweep = f"sweep z.npz --methods none --tx 2 --rx 4 --block {BLOCK} --label z=Mine --draws"
    taskcomm(f"{sweep} 16 --power-dbm 0 --out low")
    taskcomm(f"{sweep} 16 --power-dbm 5 --out high")
    taskcomm("merge low high --out both")
    for out in ("both", "fresh"):
        taskcomm(f"{sweep} 32 --power-dbm 0,5 --out {out}")
    assert load_results("both").table().equals(load_results("fresh").table())


def test_the_flags_choose_the_files_and_their_numbers():
    printed = taskcomm(
        "report a --metric nmse --outage 0.6 --per-class --confusion --distribution --latex "
        "--formats eps --only power-dbm=0 --label 'mcr2=A=$b$' --math --style mcr2=c=0.5,lw=2"
    )
    assert "Draws below 60% accuracy, in %" in printed and "mcr2 50.0 ±25.4" in printed
    stems = {"eps": "confusion distribution nmse outage", "tex": "nmse outage"}
    for suffix, wanted in stems.items():
        assert sorted(path.stem for path in Path("a").glob(f"*.{suffix}")) == wanted.split()
    assert "A=$b$" in Path("a/outage.eps").read_text("utf-8")
    assert "A=$b$ &" in Path("a/outage.tex").read_text()
    assert pandas.read_csv("a/outage.csv").outage.tolist() == [0.5]
    np.testing.assert_allclose(pandas.read_csv("a/per_class.csv").accuracy, [0.6, 0.6])
    np.testing.assert_allclose(
        pandas.read_csv("a/confusion.csv").share_of_class, [0.6, 0.4, 0.4, 0.6]
    )
    steps = pandas.read_csv("a/distribution.csv")[["accuracy", "share_of_draws"]]
    np.testing.assert_allclose(steps, [[0.59, 0.5], [0.61, 1]])
    assert len(pandas.read_csv("a/results.csv")) == 2


def test_files_of_earlier_reports_are_redrawn_as_they_were_made():
    taskcomm("report a --latex --formats svg --label mcr2=Ours --per-class --mat")
    Path("a/per_class.csv").unlink()
    assert "results.mat" in taskcomm("merge b --out a")
    for name in ("accuracy.tex", "accuracy.svg"):
        text = Path("a", name).read_text("utf-8")
        assert "Ours" in text and "iwf" in text
    assert "Ours" not in Path("a/accuracy.png").read_text("utf-8")
    assert sorted(json.loads(Path("a/report.json").read_text())["files"]) == [
        "accuracy.svg",
        "accuracy.tex",
    ]
    assert not Path("a/per_class.csv").exists()


def test_a_file_that_cannot_be_redrawn_is_named():
    taskcomm("report a b --out c --only method=iwf --formats svg")
    with pytest.warns(UserWarning, match="accuracy.svg in c: out of date"):
        taskcomm("report a --out c")


def test_the_tables_tell_of_groups_bounds_radiated_power_and_coarse_grids():
    points = {(m, k, p): DRAWS + p / 50 for m in ("mcr2", "iwf") for k in (1, 2) for p in (0, 10)}
    records = records_of(points, ("method", "devices", "power_dbm"))
    for point, run in records.runs.items():
        run.draws["group"] = np.arange(16) // 2
        run.draws["radiated_power"] = 1.3 if point["method"] == "mcr2" else 0.9
        records.runs[point] = run._replace(error_free_accuracy=0.8 + point["devices"] / 20)
    save("c", records)
    with (
        pytest.warns(UserWarning, match="too coarse"),
        pytest.warns(RuntimeWarning, match="unequal"),
    ):
        printed = taskcomm("report c --x devices --target-accuracy 0.6")
    assert "over 8 groups (16 draws) 0 dBm 1 device 2 devices" in printed
    assert "error-free 85.0 90.0" in printed and "mcr2 1.30 1.30" in printed
    assert "iwf, 2 devices ~" in printed
    assert "radiated" not in taskcomm("report a")


def test_a_power_that_rounds_to_zero_has_no_minus_sign():
    # Accuracy rises by 2 points a dB, so these reach 50% at -0.03 and -0.01 dBm.
    leads = {"mcr2": 0.0006, "iwf": 0.0002}
    points = {(m, p): DRAWS + leads[m] + p / 50 for m in leads for p in (-2, -1, 0, 1, 2)}
    save("c", records_of(points, ("method", "power_dbm")))
    printed = taskcomm("report c --baseline mcr2 --target-accuracy 0.5")
    assert "dB saved on mcr2 mcr2 0.0 [?, ?] +0.0 iwf 0.0 [?, ?] +0.0 [?, ?]" in printed


def test_a_keyword_of_any_name_is_printed_along_its_values():
    save("c", records_of({("mine", clip): DRAWS for clip in ("default", 1)}, ("method", "clip{x}")))
    assert "clip{x} default clip{x} 1 mine 50.0 ±0.6 50.0 ±0.6" in taskcomm("report c")


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("report absent", "absent does not exist"),
        ("report a b", "give --out"),
        ("report a --out b", "draws.npz of another sweep"),
        ("report a b --out a", "draws.npz of another sweep"),
        ("report a --out theirs", "results.csv would be replaced"),
        ("merge a --out theirs", "results.csv would be replaced"),
        ("report a --out z.npz", "is a file"),
        ("report a --x rtol", "--x must be one of"),
        ("report a --label slots:2=Two", "nothing of that name"),
        ("merge a b --out c --baseline lmmse", "--baseline"),
        *(
            (f"sweep z.npz --out c {flags}", message)
            for flags, message in [
                ("--metric speed", "metric must be"),
                ("--metric outage", "--outage 0.8"),
                ("--outage 80", "fraction"),
                ("--x snr", "--x must be"),
                ("--x slots --lines slots", "only one of"),
                ("--only power-dbm=7", "no power_dbm '7'"),
                ("--only power-dbm=0 --target-accuracy 0.9", "two or more values of --power-dbm"),
                ("--label Ours", "takes the form"),
                ("--label mcr3=Ours", "nothing of that name"),
                ("--label 'mcr2=$a^$' --math", "cannot draw"),
                ("--math", "needs a --label"),
                ("--style mcr2=color=reddish", "reddish"),
                ("--style mcr2=mfc=reddish", "reddish"),
                ("--style mcr2=lw=thick", "is a number"),
                ("--formats jpg", "--formats"),
                ("--width-in 89", "inches"),
            ]
        ),
    ],
)
def test_bad_flags_get_one_sentence_and_change_nothing(folder, words, message):
    save_features("z.npz", DATA)
    Path("theirs").mkdir()
    Path("theirs/results.csv").write_text("mine\n")
    before = contents(folder)
    with pytest.raises(InputError, match=message) as refusal:
        taskcomm(words)
    assert "\n" not in str(refusal.value)
    assert contents(folder) == before and not Path("c").exists()
