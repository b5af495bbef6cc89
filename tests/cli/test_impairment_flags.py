"""The flags of the impairments give what the Python call gives, and their errors name them."""

import json
import re

import jax
import numpy as np
import pandas
import pytest
from impaired import EVERYTHING
from sweep_cases import BLOCK, DATA, LINK, fading, small_sweep
from typer.testing import CliRunner

import taskcomm_jax as tc
from taskcomm_jax.cli.app import app

DESIGN = "design z.npz h.npz --method lmmse --power-dbm=-5 --out v.npz"
SWEEP = f"sweep z.npz --out o --methods none --tx 2 --rx 4 --draws 48 --block {BLOCK}"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    jax.devices()  # With JAX running, a command leaves this process's settings alone.
    monkeypatch.chdir(tmp_path)
    tc.save_features("z.npz", DATA)
    np.savez("h.npz", H=fading(8))
    return tmp_path


def taskcomm(words):
    result = CliRunner().invoke(app, words.split(), catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result.stdout


@pytest.mark.slow
def test_every_flag_reaches_the_sweep():
    flags = " ".join(f"--{name.replace('_', '-')} {value}" for name, value in EVERYTHING.items())
    more = "--slots 2 --subcarriers --robust-receiver --power-dbm=-5 --formats svg"
    taskcomm(f"{SWEEP} {flags} {more}")
    link = LINK.replace(slots=2, subcarriers=True)
    expected = small_sweep("none", link=link, robust_receiver=True, **EVERYTHING)
    found = tc.load_results("o")
    pandas.testing.assert_frame_equal(found.table(), expected.table())
    assert found.settings["subcarriers"] and found.settings["robust_receiver"]
    assert found.table()[list(EVERYTHING)].iloc[0].to_dict() == EVERYTHING


@pytest.mark.slow
def test_several_values_are_an_axis_on_which_off_is_ideal_radios(folder):
    flags = "--adc-bits off,1,2 --vary dropout=0,0.3 --power-dbm=-5"
    printed = taskcomm(f"{SWEEP} {flags} --formats svg")
    expected = small_sweep("none", adc_bits=[None, 1, 2], dropout=[0, 0.3]).table()
    pandas.testing.assert_frame_equal(tc.load_results("o").table(), expected)
    assert expected.accuracy[0] == small_sweep("none").table().accuracy[0]
    assert all(f"{100 * accuracy:.1f}" in printed for accuracy in expected.accuracy)
    assert list((folder / "o").glob("*.svg"))


@pytest.mark.parametrize(
    ("flags", "shown"),
    [
        ("--bad-views 3", "--bad-views must be a probability from 0 to 1, where 3% is 0.03, not 3"),
        ("--dropout 0.1,-0.1", "--dropout must be a probability"),
        ("--adc-bits 0", "--adc-bits must be a whole number of bits from 1 to 32, not 0"),
        ("--feedback-bits 2.5", "--feedback-bits"),
        ("--clip-db loud", "--clip-db"),
        ("--rapp-smoothness 2", "so it needs --clip-db"),
        ("--phase-noise-deg 5 --real", "needs complex signals, so it takes no --real"),
        ("--subcarriers --real", "--subcarriers needs complex signals"),
        ("--dropout 0.1 --vary dropout=0.2", "twice"),
    ],
)
def test_a_bad_value_is_refused_under_its_flag(flags, shown, folder):
    with pytest.raises(tc.InputError, match=re.escape(shown)):
        taskcomm(f"{SWEEP} {flags}")
    assert not (folder / "o").exists()


@pytest.mark.slow
def test_design_writes_what_the_python_call_gives_and_records_the_impairments():
    taskcomm(f"{DESIGN} --feedback-bits 6 --phase-offset-deg 180 --robust-precoding")
    link = LINK.replace(feedback_bits=6, phase_offset_deg=180)
    robust, plain = (
        tc.design(DATA, link, fading(8), "lmmse", robust_precoding=x, progress=False).precoder
        for x in (True, False)
    )
    with np.load("v.npz") as found:
        np.testing.assert_allclose(found["V"], robust, atol=1e-6)
        settings = json.loads(found["settings"].item())
    assert abs(robust - plain).max() > 1e-3
    assert (settings["feedback_bits"], settings["phase_offset_deg"]) == (6, 180)
    assert settings["robust_precoding"]


@pytest.mark.parametrize(
    ("flags", "shown"),
    [
        ("--clip-db 3", "--clip-db acts after the design, so here it needs --robust-precoding"),
        ("--feedback-bits 2,4", "This command takes one --feedback-bits"),
        ("--feedback-bits 0", "--feedback-bits must be a whole number of bits"),
        ("--interference-db 3 --robust-precoding", "leave out --interference-db"),
    ],
)
def test_design_refuses_what_it_cannot_use(flags, shown, folder):
    with pytest.raises(tc.InputError, match=re.escape(shown)):
        taskcomm(f"{DESIGN} {flags}")
    assert not (folder / "v.npz").exists()
