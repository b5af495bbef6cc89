"""`adapt` and `train --through-channel`, through impairments."""

import json
from pathlib import Path

import jax
import numpy as np
import pytest
from sweep_cases import LINK, MIRRORED, small_sweep
from training_cases import write_images
from typer.testing import CliRunner

import taskcomm_jax as tc
from taskcomm_jax.cli.app import app
from taskcomm_jax.study.adapt_config import AdaptConfig

QUICK = {"method": "none", "steps": 60, "progress": False}
EVERY = {
    "feedback_bits": 4, "bad_views": 0.03, "clip_db": 6, "rapp_smoothness": 3,
    "phase_noise_deg": 5, "phase_offset_deg": 180, "dropout": 0.05, "interference_db": 0,
    "adc_bits": 3,
}  # fmt: skip
TRAIN = MIRRORED.train_features, MIRRORED.train_labels


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    jax.devices()  # With JAX running, a command leaves this process's settings alone.
    monkeypatch.chdir(tmp_path)


def taskcomm(words):
    return CliRunner().invoke(app, words.split(), catch_exceptions=False).output


def test_the_robust_options_are_on_just_where_the_link_is_impaired():
    ideal, impaired = AdaptConfig(LINK), AdaptConfig(LINK.replace(clip_db=3))
    assert not (ideal.robust_precoding or ideal.robust_receiver)
    assert not {"robust_precoding", "robust_receiver", "impairment"} & ideal.settings().keys()
    assert impaired.robust_precoding and impaired.robust_receiver
    assert impaired.settings()["link"]["clip_db"] == 3 and impaired.settings()["robust_receiver"]
    assert not AdaptConfig(impaired.link, robust_receiver=False).robust_receiver


def test_blending_gives_way_to_bad_views_that_the_receiver_expects():
    def blended(share, **options):
        return AdaptConfig(LINK.replace(bad_views=share), **options).blended

    assert [blended(share) for share in (0, 0.015, 0.03, 0.5)] == [0.5, 0.25, 0, 0]
    assert blended(0.03, robust_receiver=False) == 0.5


@pytest.mark.slow
@pytest.mark.parametrize("robust", [False, True])
def test_training_meets_the_faults_that_a_sweep_does(robust):
    link = LINK.replace(**EVERY)
    options = {"robust_precoding": False, "robust_receiver": robust}
    config = AdaptConfig(link, method="none", power_dbm=(10, 10 + 1e-3), **options)
    test = MIRRORED.test_features, MIRRORED.test_labels
    # Six all but equal powers give 96 draws.
    validated = config.training_channels().accuracies(TRAIN, test, MIRRORED.dims).mean()
    swept = small_sweep(
        "none", data=MIRRORED, power_dbm=10, draws=1024, equal_power=True, **EVERY, **options
    )
    draws = swept.per_draw()["accuracy"].values.ravel()
    ideal = small_sweep("none", data=MIRRORED, power_dbm=10, equal_power=True).table().accuracy[0]
    error = draws.std() * (1 / 96 + 1 / len(draws)) ** 0.5
    assert abs(validated - draws.mean()) < 3.5 * error < ideal - draws.mean()


@pytest.mark.slow
def test_adapters_gain_through_every_impairment_on_subcarriers_with_pilots():
    link, settings = LINK.replace(slots=2, **EVERY), {"channel": tc.channels.tdl, "pilots": 16}
    adapted = tc.adapt(MIRRORED, link, **settings, **QUICK)
    assert adapted.kept == "adapters"
    methods = {"ours": tc.Method("none", features=adapted.features), "none": "none"}
    results = tc.sweep(
        MIRRORED, link, methods, draws=64, equal_power=True, robust_receiver=True, progress=False,
        **settings,
    )  # fmt: skip
    assert results.difference("ours", "none").low[0] > 0.02


@pytest.mark.slow
def test_adapters_learn_to_avoid_a_fault_of_the_user_and_see_it_change():
    kept = np.ones(4, np.float32)

    def dead_columns(key, link, device, features):
        return features * kept[None]

    def adapted():
        return tc.adapt(MIRRORED, LINK, impairment=fault, **QUICK)

    fault = tc.Impairment(on_features=dead_columns)
    unharmed = adapted()
    kept[:3] = 0
    wary = adapted()
    assert wary.settings["impairment"] == "on_features=dead_columns"
    methods = {"wary": wary, "unharmed": unharmed}
    methods = {name: tc.Method("none", features=one.features) for name, one in methods.items()}
    with pytest.warns(UserWarning, match="far under its budget"):
        results = small_sweep(methods, data=MIRRORED, impairment=fault, equal_power=True)
    assert results.difference("wary", "unharmed").low[0] > 0.02


@pytest.mark.slow
def test_whole_encoders_train_through_impairments_from_the_command_line():
    write_images("images.npz")
    taskcomm(
        "train images.npz --backbone mlp --epochs 2 --dims 4 --through-channel --link-steps 20 "
        "--method none --tx 2 --rx 4 --adc-bits 2 --bad-views 0.1 --no-robust-precoding --out run"
    )
    record = json.loads(Path("run/adaptation.json").read_text())
    settings = record["settings"]
    assert (settings["link"]["adc_bits"], settings["link"]["bad_views"]) == (2, 0.1)
    assert settings["robust_receiver"] and "robust_precoding" not in settings
    assert {row["stage"] for row in record["history"]} == {"adapters", "end_to_end"}
    assert np.isfinite([row["loss"] for row in record["history"]]).all()


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--clip-db 3,6", "takes one --clip-db"),
        ("--bad-views 3", "--bad-views must be a probability"),
        ("--adc-bits 0", "--adc-bits must be a whole number of bits"),
    ],
)
def test_bad_flags_are_refused(flags, message):
    tc.save_features("z.npz", MIRRORED)
    with pytest.raises(tc.InputError, match=message):
        taskcomm(f"adapt z.npz --out adapted {flags}")
