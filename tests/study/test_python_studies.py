"""A sweep from Python writes a study file, from which the command repeats its built-in part."""

import dataclasses
import functools
from pathlib import Path

import jax
import numpy as np
import pandas
import pytest
from study_cases import CUBED, study, taskcomm
from sweep_cases import BLOCK, DATA, LINK, diagonal
from training_cases import unoptimised_steps

import taskcomm_jax as tc
from taskcomm_jax.store import files
from taskcomm_jax.store import folder as folder_module
from taskcomm_jax.study import study_inputs

STACK = np.random.default_rng(0).normal(size=(16, 4, 4)) + 0.1j


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    jax.devices()  # With JAX running, a command leaves this process's settings alone.
    monkeypatch.chdir(tmp_path)


def swept(data=DATA, link=LINK, methods="none", out="o", **options):
    return tc.sweep(data, link, methods, out=out, draws=16, block=BLOCK, progress=False, **options)


def rerun(flags=""):
    Path("o").rename("moved")
    taskcomm(f"sweep --config moved/study.toml --formats png {flags} --out again")
    return tc.load_results("again")


def assert_same(first, second):
    columns = ["method", "accuracy", "nmse", "accuracy_low", "radiated_power"]
    pandas.testing.assert_frame_equal(first.table()[columns], second.table()[columns], rtol=0)


@pytest.mark.parametrize(
    "options",
    [
        {"snr_db": (db for db in (0, 7)), "vary": {"rician_factor": np.arange(2)}, "seed": 3},
        {"margin": 0.5, "receiver": ["map"], "csi_aware": False},
        {"link": LINK.replace(power_dbm=(1, -2.5), noise_dbm=-7.3), "cap_power": True},
        {"channel": functools.partial(tc.channels.rician, factor=8, distance_m=(200, 300))},
        {"methods": {"a, b": tc.precoders.none, "cubed": tc.Method("none", features=CUBED)}},
        {"channel": STACK, "groups": np.arange(16) // 2},
        pytest.param(
            {"link": LINK.replace(clip_db=3), "phase_offset_deg": [0, 90], "adc_bits": [None]},
            marks=pytest.mark.slow,
        ),
        pytest.param(
            {
                "link": LINK.replace(slots=2),
                "channel": functools.partial(tc.channels.tdl, profile="C", delay_spread_s=3e-7),
                "age_s": 1e-3,
                "speed_mps": 3,
            },
            marks=pytest.mark.slow,
        ),
    ],
    ids=["axes", "margin", "link", "model", "named", "stack", "impaired", "wideband"],
)
def test_the_command_repeats_it(options):
    results = swept(**options, equal_power="cap_power" not in options)
    assert "left-out" not in study("o")["record"]
    assert_same(results, rerun())


@pytest.mark.slow
def test_files_are_named_with_the_options_that_read_them():
    np.savez(
        "z.npz",
        A=DATA.train_features,
        b=DATA.train_labels,
        X_test=DATA.test_features,
        y_test=DATA.test_labels,
    )
    np.savez("h.npz", G=STACK.transpose(1, 2, 0), other=STACK)
    names = {"train_features": "A", "train_labels": "b"}
    data = tc.load_features("z.npz", dims=(4, 4), variables=names)
    results = swept(data, channel=tc.load_channels("h.npz", variable="G", layout="draws-last"))
    held = study("o")
    assert (held["features"], held["dims"], held["variables"]) == ("../z.npz", [4, 4], names)
    assert (held["channel"], held["layout"]) == ({"recorded": "../h.npz"}, "draws-last")
    assert not Path("o/inputs").exists()
    assert_same(results, rerun())


@pytest.mark.parametrize("changed", ["arrays", "file"])
def test_features_that_no_longer_match_their_file_are_copied(changed):
    tc.save_features("z.npz", DATA)
    data = tc.load_features("z.npz")
    if changed == "arrays":
        data.test_features[:] *= 0.5
    else:
        tc.save_features("z.npz", dataclasses.replace(CUBED, name="of another length"))
    results = swept(data)
    assert study("o")["features"].startswith("inputs/")
    assert_same(results, rerun())


def test_a_users_functions_are_named_and_the_rest_is_run():
    def scaled(key, stats, link, channel, gain=1.0):
        return gain * diagonal(key, stats, link, channel)

    def missed(scores, labels):
        return scores.argmax(1) != labels

    results = swept(
        methods={"mine": scaled, "plain": "none"}, vary={"gain": [0.9, 1]}, equal_power=True,
        metrics=[missed, "log_loss"],
    )  # fmt: skip
    left_out = ["the method 'mine' (scaled)", "the metric 'missed' (missed)"]
    assert study("o")["record"]["left-out"] == left_out
    with pytest.warns(UserWarning, match="does not hold the method 'mine'"):
        again = rerun()
    assert_same(results.select(method="plain"), again)
    assert again.table().log_loss.item() == results.select(method="plain").table().log_loss.item()


@pytest.mark.slow
def test_a_call_with_only_the_users_methods_does_not_stop_the_others():
    results = swept()
    swept(methods=diagonal)
    with pytest.warns(UserWarning, match="does not hold the method 'diagonal'"):
        assert_same(results, rerun())


def test_the_study_is_there_from_the_first_save_of_the_draws(monkeypatch):
    seen, save = [], files.save_summaries
    monkeypatch.setattr(folder_module, "_SAVE_INTERVAL_S", -1)
    # The summaries are written only at the end, which a killed sweep never reaches.
    monkeypatch.setattr(files, "save_summaries", lambda *a: (seen.append(study("o")), save(*a)))
    swept()
    assert seen == [study("o")]


@pytest.mark.slow
def test_names_from_dictionaries_are_kept():
    for name, data in (("A", DATA), ("B", CUBED)):
        tc.save_features(f"{name}/features.npz", data)
        swept({name: tc.load_features(name + "/features.npz")}, channel={name: tc.channels.rician})
    first = Path("o/results.csv").read_text()
    rerun()
    assert Path("again/results.csv").read_text() == first


@pytest.mark.slow
def test_a_file_of_labels_is_an_input_too():
    tested = {"X_test": DATA.test_features, "y_test": DATA.test_labels}
    np.savez("x.npz", X_train=DATA.train_features, **tested)
    np.save("labels.npy", DATA.train_labels)
    swept(tc.load_features("x.npz", dims=(4, 4), variables={"train_labels": "labels.npy"}))
    np.save("labels.npy", DATA.train_labels[::-1])
    with pytest.warns(UserWarning, match=r"labels\.npy has changed"):
        rerun()


def test_loaded_features_have_only_their_fields():
    tc.save_features("z.npz", DATA)
    assert tc.Features(**vars(tc.load_features("z.npz"))).dims == DATA.dims


def blocked(key, link):
    return 0.1 * tc.channels.rician(key, link)


@pytest.mark.parametrize(
    ("options", "key", "named"),
    [
        ({"channel": blocked}, "channel", r"the channel 'blocked' \(blocked\)"),
        ({"methods": diagonal}, "methods", "the method 'diagonal'"),
        ({"vary": {"distance_m": [(200, 300)]}}, "vary.distance-m", "values differ by device"),
        ({"data": CUBED}, "features", "too large to copy"),
    ],
)
def test_no_default_stands_in_for_what_a_file_cannot_hold(options, key, named, monkeypatch):
    if key == "features":
        monkeypatch.setattr(study_inputs, "MOST_BYTES_COPIED", 100)
    swept(**options)
    with pytest.raises(tc.InputError, match=f"{key} is empty.*{named}"):
        rerun()


def test_a_built_in_method_with_bound_options_is_not_taken_for_the_plain_one():
    unloaded = tc.Method("none", functools.partial(tc.receivers.map_classifier, loading=0.0))
    swept(methods={"unloaded": unloaded, "none": "none"})
    assert study("o")["methods"] == ["none"]
    assert "map_classifier with loading" in study("o")["record"]["left-out"][0]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*(did not help|does not help)")
def test_the_command_repeats_an_adaptation():
    options = {"method": "iwf", "steps": 10, "power_dbm": 0, "dims": 2, "seed": 2, "out": "o"}
    with unoptimised_steps():
        adapted = tc.adapt(DATA, LINK.replace(dropout=0.1), **options, progress=False)
        taskcomm("adapt --config o/study.toml --out again")
    again = tc.load_features("again")
    np.testing.assert_array_equal(again.test_features, adapted.features.test_features)
