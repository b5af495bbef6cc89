"""A TPU has no float64. These run on the CPU, whose back end is made to report a TPU's name."""

import dataclasses
import sys

import jax
import numpy as np
import pytest
from sweep_cases import DATA, LINK, diagonal, fading, small_sweep

import taskcomm_jax as tc
from taskcomm_jax.cli.app import main
from taskcomm_jax.precoders.machinery.checked import BREAKDOWN, failure_warning
from taskcomm_jax.simulation.prepared_features import PreparedFeatures
from taskcomm_jax.simulation.training_channels import TrainingChannels

pytestmark = pytest.mark.slow


@pytest.fixture(autouse=True)
def tpu(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "tpu")


def changed(change):
    train, test = change(DATA.train_features), change(DATA.test_features)
    return dataclasses.replace(DATA, train_features=train, test_features=test)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda z: z + 1e7, "Column 0 .* cannot resolve"),
        (lambda z: z + 1e4, "Column 0 .* barely resolves"),
        (lambda z: z * [1e4, 1, 1, 1, 1, 1, 1, 1], "Columns 0 and 2 .* cannot resolve"),
        (lambda z: z * [1e2, 1, 1, 1, 1, 1, 1, 1], "Columns 0 and 2 .* barely resolves"),
    ],
)
def test_features_that_get_float64_elsewhere_stay_in_float32_with_one_warning(
    change, cause, monkeypatch
):
    with pytest.warns(UserWarning, match=f"{cause}.*TPUs have no float64") as caught:
        prepared = PreparedFeatures(changed(change), real=False)
    assert len(caught) == 1 and "x64" not in str(caught[0].message)
    assert prepared.stats.covariance.dtype == np.complex64
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    assert PreparedFeatures(changed(change), real=False).stats.covariance.dtype == np.complex128


@pytest.mark.parametrize(
    "change", [lambda z: z * 1e20, lambda z: z * 1e-20, lambda z: np.where(np.arange(8), z, 1e300)]
)
def test_features_that_float32_cannot_hold_are_refused(change):
    with pytest.raises(tc.InputError, match="beyond float32: rescale them, or run on a CPU"):
        small_sweep(data=changed(change))


def test_a_design_runs_in_float32():
    with pytest.warns(UserWarning, match="TPUs have no float64"):
        found = tc.design(changed(lambda z: z + 1e4), LINK, fading(2), diagonal, progress=False)
    assert found.precoder.dtype == np.complex64 and not found.failed.any()


@pytest.mark.parametrize(
    "study",
    [
        small_sweep,
        lambda: tc.design(DATA, LINK, fading(2)),
        lambda: tc.adapt(DATA, LINK),
        lambda: tc.latency_tradeoff(DATA, LINK),
    ],
)
def test_a_request_for_float64_is_refused(study, x64):
    with pytest.raises(tc.InputError, match="TPUs have neither float64 nor complex128"):
        study()


@pytest.mark.parametrize("command", ["sweep", "adapt"])
def test_the_flag_is_refused_by_name(command, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    tc.save_features("features.npz", DATA)
    monkeypatch.setattr(sys, "argv", ["taskcomm", command, "features.npz", "--out", "out", "--x64"])
    with pytest.raises(SystemExit, match=r"Error: TPUs have neither .* Leave out --x64"):
        main()
    assert not (tmp_path / "out").exists()


def test_a_failed_solve_does_not_advise_float64():
    said = failure_warning(np.array([BREAKDOWN]), "sent nothing", x64=False, built_in=True)
    assert "float32 can be the cause" in said and "run on a CPU" in said and "x64" not in said


def test_adapting_scores_the_given_features_in_float32(monkeypatch):
    class Reached(Exception): ...

    def first_round(*_):
        raise Reached(jax.config.values["jax_enable_x64"])

    monkeypatch.setattr(TrainingChannels, "round", first_round)
    with pytest.warns(UserWarning, match="TPUs have no"), pytest.raises(Reached, match="False"):
        tc.adapt(changed(lambda z: z + 1e4), LINK, progress=False)
