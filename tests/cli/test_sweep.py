"""`taskcomm sweep`, `design`, `run` and `info`, called within this process."""

import dataclasses
import json
from types import SimpleNamespace

import jax
import numpy as np
import pandas
import pytest
from sweep_cases import (
    BLOCK,
    DATA,
    LINK,
    draws_of,
    fading,
    features,
    packed,
    plain_delta_r,
    records_of,
    small_sweep,
)
from typer.testing import CliRunner

from taskcomm_jax import Results, load_results
from taskcomm_jax.channels import rayleigh
from taskcomm_jax.cli import run, runtime
from taskcomm_jax.cli.app import app
from taskcomm_jax.cli.axis_options import say_how_read
from taskcomm_jax.cli.flags import numbers
from taskcomm_jax.errors import InputError
from taskcomm_jax.io.features import save_features
from taskcomm_jax.plots import style
from taskcomm_jax.study import designs, sweeps

SMALL = f"--methods none --tx 2 --rx 4 --draws 48 --block {BLOCK}"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    jax.devices()  # With JAX running, a command leaves this process's settings alone.
    monkeypatch.chdir(tmp_path)
    save_features("z.npz", DATA)
    np.savez("h.npz", H=fading(8))
    return tmp_path


def taskcomm(words):
    result = CliRunner().invoke(app, words.split(), catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result.stdout


@pytest.mark.slow
def test_the_flags_of_channel_knowledge_give_what_the_python_call_gives():
    flags = "--pilots 4 --age-s 2e-3 --speed-mps 5 --carrier-hz 2e9 --robust-precoding"
    printed = taskcomm(f"sweep z.npz --out o {SMALL} --power-dbm=-5 {flags} --formats png")
    expected = small_sweep(
        "none", pilots=4, age_s=2e-3, speed_mps=5, carrier_hz=2e9, robust_precoding=True
    )
    pandas.testing.assert_frame_equal(load_results("o").table(), expected.table())
    assert load_results("o").settings["robust_precoding"]
    assert f"{expected.table().csi_nmse[0]:.3f} ±" in printed.partition("NMSE of the channel")[2]


@pytest.mark.filterwarnings("ignore:The grid of powers is too coarse")
def test_sweep_prints_and_saves_what_the_python_call_gives(folder):
    printed = taskcomm(
        f"sweep z.npz --out o {SMALL} --power-dbm=-10,10 --target-accuracy 0.8 --mat"
    )
    expected = small_sweep("none", power_dbm=[-10, 10])
    np.testing.assert_array_equal(draws_of(load_results("o")), draws_of(expected))
    assert f"{100 * expected.table().accuracy[0]:.1f} ±" in printed
    assert f" ~{expected.power_needed(0.8).power_dbm[0]:.1f} " in printed
    written = "accuracy.pdf accuracy.png draws.npz results.csv results.mat settings.json study.toml"
    assert sorted(path.name for path in folder.glob("o/[!.]*")) == written.split()


def test_the_channel_and_link_flags_reach_the_sweep(monkeypatch):
    def stop(data, link, methods, **options):
        raise InputError(link, options)

    monkeypatch.setattr(sweeps, "sweep", stop)
    flags = (
        "--rician-factor 3 --channel-scale unit-entries --rx-correlation 0.5 --tx-correlation 0.2 "
        "--per-slot --distance-m 100,300 --slots 1,2 --csi-error 0,0.1 --no-csi-aware --tx 1,3 "
        "--power-dbm 5 --backoff-db 0,3 --noise-dbm -7 --margin 0.01"
    )
    with pytest.raises(InputError) as stopped:
        taskcomm(f"sweep z.npz --out o {flags}")
    link, options = stopped.value.args
    assert (link.tx, link.power_dbm.tolist(), link.noise_dbm) == ((1, 3), [0, -3], -7)
    assert options["channel"]["rician"].keywords == {
        "factor": 3, "scale": "unit-entries", "rx_correlation": 0.5, "tx_correlation": 0.2,
        "per_slot": True, "distance_m": (100, 300),
    }  # fmt: skip
    assert options["vary"] == {"power_dbm": [5], "slots": [1, 2], "csi_error": [0, 0.1]}
    assert (options["csi_aware"], options["margin"]) == (False, 0.01)


def test_several_files_channels_and_settings_are_axes(folder, monkeypatch):
    monkeypatch.setattr(style, "save_figure", lambda *_: None)
    (folder / "b").mkdir()
    save_features("b/z.npz", features(1))
    flags = "--snr-db=0:4:4 --channel rician,rayleigh --vary rician-factor=0,8 --equal-power"
    taskcomm(f"sweep z.npz b/z.npz --out o {SMALL} {flags}")
    table = pandas.read_csv("o/results.csv").set_index(["data", "channel", "snr_db"])
    assert len(table) == 2 * 3 * 2
    assert set(table.index.levels[0]) == {f"{folder.name}/z", "b/z"}
    options = {"channel": rayleigh, "power_dbm": LINK.noise_dbm + 4, "equal_power": True}
    alone = small_sweep("none", data=features(1), **options).table()
    assert table.sort_index().nmse["b/z", "rayleigh", 4].item() == pytest.approx(alone.nmse[0])


def test_a_list_with_one_value_a_device_is_read_back(monkeypatch, capsys):
    say_how_read({"tx": "2,4", "distance_m": "100", "noise_dbm": 3.0}, 2)
    assert capsys.readouterr().err == (
        "--tx 2,4 is read as one value for each device. For an axis, use --vary tx=2,4.\n"
    )


@pytest.mark.parametrize(
    ("text", "values"),
    [("0:0.3:0.1", [0, 0.1, 0.2, 0.3]), ("5:-5:-5,20", [5, 0, -5, 20]), ("1:3", [1, 2, 3])],
)
def test_a_range_has_both_its_ends(text, values):
    assert numbers("--x", text) == values


def test_a_channel_file_sets_the_sizes_and_the_draws(monkeypatch):
    monkeypatch.setattr(style, "save_figure", lambda *_: None)
    taskcomm(f"sweep z.npz --out o --methods none --channel h.npz --power-dbm=-5 --block {BLOCK}")
    expected = small_sweep("none", channel=fading(8), draws=8)
    np.testing.assert_array_equal(draws_of(load_results("o")), draws_of(expected))


@pytest.mark.parametrize(
    "command", ["design z.npz h.csv --method none --out v.npz", f"sweep z.npz --out o {SMALL}"]
)
def test_a_channel_file_is_read_with_the_encoding_and_decimal_flags(folder, monkeypatch, command):
    def stop(data, link, *given, channel=None, **options):
        raise InputError(given[0] if channel is None else channel["h"])

    monkeypatch.setattr(sweeps, "sweep", stop)
    monkeypatch.setattr(designs, "design", stop)
    (folder / "h.csv").write_text("Канал\n" + "1,250;2,500;3,125;1,000\n" * 4, encoding="cp1251")
    command += " --channel h.csv" * command.startswith("sweep") + " --noise-dbm 30"
    for mark, first in [("comma", 1.25), ("point", 1250)]:
        with pytest.raises(InputError) as stopped:
            taskcomm(f"{command} --encoding cp1251 --decimal {mark}")
        assert stopped.value.args[0][0, 0, 0] == first


def test_design_writes_precoders_that_spend_each_budget():
    taskcomm("design z.npz h.npz --method none --power-dbm=-5,1 --out v.npz")
    with np.load("v.npz") as found:
        sent = (packed(DATA.train_features) - found["mean"]) @ found["V"][0].T
        powers = (abs(sent) ** 2).mean(0).reshape(2, 2).sum(1)
        np.testing.assert_allclose(10 * np.log10(powers) + 30, [-5, 1], atol=1e-3)
        rates = [plain_delta_r(gain) for gain in fading(8) @ found["V"]]
        np.testing.assert_allclose(found["delta_r"], rates, rtol=1e-3)
        assert json.loads(found["settings"].item())["tx"] == [2, 2]


@pytest.mark.slow
def test_run_trains_once_and_never_replaces_the_features_of_a_sweep(folder, monkeypatch):
    trained, real = [], sweeps.sweep

    def train(dataset, folder, data, seed, record):
        trained.append(dataset)
        save_features(folder.path / "features.npz", DATA)
        (folder.path / "run.json").write_text(json.dumps(record))

    def small(data, link, methods, **options):
        assert {"min-error", "mcr2", "lmmse"} <= set(methods)
        assert methods["adapted"].features.name == "adapted"
        return real(data, LINK, methods, **options | {"block": BLOCK})

    def adapt(data, link, *, seed, out):
        trained.append("adapters")
        save_features(out / "features.npz", dataclasses.replace(data, name="adapted"))
        (out / "adaptation.json").write_text('{"format": "adaptation", "format_version": 1}')
        return SimpleNamespace(table=str)

    monkeypatch.setattr(run, "_train", train)
    monkeypatch.setattr("taskcomm_jax.study.adaptation.adapt", adapt)
    monkeypatch.setattr(sweeps, "sweep", small)
    monkeypatch.setattr(style, "save_figure", lambda *_: None)
    assert "Power for 90% accuracy" in taskcomm("run --draws 16")
    taskcomm("run --draws 32")
    table = load_results("runs/digits").table()
    assert set(table.draws) == {32} and not table.failed.any()
    assert set(table.method) == {"adapted", "min-error", "mcr2", "lmmse"}
    assert set(table.power_dbm) >= set(range(-10, 16, 5))
    with pytest.raises(InputError, match="another --out"):
        taskcomm("run cifar10 --out runs/digits")
    assert trained == ["digits", "adapters"]


def test_run_adds_powers_only_where_they_are_too_far_apart_to_tell(folder, monkeypatch):
    curve = {}

    def steep(data, link, methods, *, power_dbm, out, progress, **options):
        new = {("mcr2", p): [0.1 + 0.88 / (1 + np.exp(-p))] * 2 for p in power_dbm}
        assert new.keys() > curve.keys()  # The last call must describe the whole folder.
        assert progress == (not curve)  # Or a fresh run would say that it resumes.
        curve.update(new)
        results = Results(records_of(curve, bound=0.98))
        results.save(out / "draws.npz")
        return results

    monkeypatch.setattr(run, "_features", lambda *_: DATA)
    monkeypatch.setattr(run, "_adapted", lambda *_: DATA)
    monkeypatch.setattr(sweeps, "sweep", steep)
    monkeypatch.setattr(style, "save_figure", lambda *_: None)
    assert "~" not in taskcomm("run --out o")
    found = load_results("o")
    added = set(found.table().power_dbm) - set(range(-10, 16, 5))
    assert added and added <= {1.25, 2.5}
    assert found.power_needed(0.9).power_dbm[0] == pytest.approx(np.log(10), abs=0.1)


def test_info_names_versions_and_devices():
    printed = taskcomm("info")
    assert jax.__version__ in printed
    assert f"JAX devices    {jax.device_count()} × {jax.devices()[0].device_kind}" in printed


def test_a_cluster_is_probed_for_only_on_request(monkeypatch):
    calls = []
    monkeypatch.setattr(jax.distributed, "initialize", lambda **options: calls.append(options))
    monkeypatch.setattr(jax.config, "update", lambda *_: None)
    for cluster in [(False,), (True,), (False, "127.0.0.1:1", 2, 1)]:
        runtime._join(runtime.Cluster(*cluster))
    detected, by_hand = calls
    assert detected == {}
    assert by_hand["cluster_detection_method"] == "deactivate"
    assert by_hand["coordinator_bind_address"] == "127.0.0.1:1"


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("sweep absent.npz --out o", "absent.npz"),
        ("sweep z.npz --out z.npz", "is a file"),
        ("sweep z.npz --out o --methods mcr3", "Unknown method 'mcr3'"),
        ("sweep z.npz --out o --power-dbm 0;5", "--power-dbm takes numbers"),
        ("sweep z.npz --out o --tx 1,2,3", "2 devices, but --tx lists 3"),
        ("sweep z.npz --out o --distance-m 1,2,3", "use --vary distance-m=1,2,3"),
        ("sweep z.npz --out o --vary rice=1", "knows no 'rice': choose from .*rician-factor"),
        ("sweep z.npz --out o --vary tx", "NAME=VALUES"),
        ("sweep z.npz --out o --vary tx=1.5", "--vary tx takes whole numbers"),
        ("sweep z.npz --out o --vary tx=1,2 --tx 2", "given twice"),
        ("sweep z.npz --out o --snr-db 0:2:20", "the step passes the last"),
        ("sweep z.npz --out o --snr-db 0:20:0", "FIRST:LAST:STEP"),
        ("sweep z.npz --out o --snr-db 0:1e9:1", "1,000,000,001 values"),
        ("sweep z.npz --out o --snr-db 0:999 --vary distance-m=1:999", "3,996,000 points"),
        ("sweep z.npz --out o --snr-db 0 --power-dbm 0", "both set the power"),
        ("sweep z.npz ./z.npz --out o", "listed twice"),
        ("sweep z.npz --out o --backoff-db 1,2", "--backoff-db"),
        ("sweep z.npz --out o --baseline none", "--baseline"),
        ("sweep z.npz --out o --target-accuracy 90", "fraction"),
        ("sweep z.npz --out o --channel rice", "cdl-a to cdl-e, or a file"),
        ("sweep z.npz --out o --channel cdl-a --rx-correlation 0.5", "needs --channel rician or"),
        ("sweep z.npz --out o --delay-spread-s 1e-7", "needs --channel tdl-… or cdl-…"),
        ("sweep z.npz --out o --channel TDL-A --vary delay-spread-s=1e-7,30", "wrong unit"),
        ("sweep z.npz --out o --channel rayleigh --rician-factor 2", "needs --channel rician"),
        ("sweep z.npz --out o --channel h.npz --per-slot", "--per-slot sets a model"),
        ("sweep z.npz --out o --rx-correlation 2", "rx_correlation"),
        ("sweep z.npz --out o --processes 2", "go together"),
        ("design z.npz h.npz --out v.txt", ".npz or .mat"),
        ("design z.npz h.npz --out h.npz", "overwrite the input"),
        ("design z.npz h.npz --out v.npz --tx 3", "--tx adds up to 6"),
        ("design z.npz h.npz --out v.npz --method none --rtol 0", "takes no --rtol"),
    ],
)
def test_bad_flags_get_one_sentence_and_write_nothing(folder, words, message):
    with pytest.raises(InputError, match=message) as refusal:
        taskcomm(words)
    assert "\n" not in str(refusal.value)
    assert sorted(path.name for path in folder.iterdir()) == ["h.npz", "z.npz"]
