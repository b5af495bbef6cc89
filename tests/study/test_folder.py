"""A sweep's folder: extending, resuming, and refusing to mix."""

import errno
import functools
import os
import sys

import filelock
import numpy as np
import pytest
from sweep_cases import LINK, choosy, diagonal, draws_of, features, small_sweep

from taskcomm_jax.channels import rician
from taskcomm_jax.errors import InputError
from taskcomm_jax.montecarlo import runner
from taskcomm_jax.montecarlo.experiment import Experiment
from taskcomm_jax.study import load_results


@pytest.fixture
def blocks(monkeypatch):
    """Counts the draws that are computed, and raises `error` after `limit` of them."""
    real = Experiment.blocks

    class Counter:
        done, limit, error = 0, np.inf, KeyboardInterrupt

    def counted(*arguments):
        for block in real(*arguments):
            if Counter.done >= Counter.limit:
                Counter.limit = np.inf
                raise Counter.error
            Counter.done += len(block)
            yield block

    monkeypatch.setattr(Experiment, "blocks", counted)
    return Counter


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.glob("[!.]*")}


def test_more_draws_extend_a_sweep_and_compute_only_what_is_new(tmp_path, blocks):
    small_sweep(draws=21, out=tmp_path)
    extended = small_sweep(draws=90, out=tmp_path)
    small_sweep(draws=90, out=tmp_path)
    assert blocks.done == 90
    np.testing.assert_array_equal(draws_of(extended), draws_of(small_sweep(draws=90)))
    with pytest.warns(UserWarning, match="already holds 90 draws"):
        assert small_sweep(draws=10, out=tmp_path).table().draws[0] == 90


def test_early_stopping_ends_alike_after_an_interruption(tmp_path, blocks):
    options = {"power_dbm": [20, -5], "draws": 4000, "margin": 0.008}
    blocks.limit = 270
    with pytest.raises(KeyboardInterrupt):
        small_sweep(out=tmp_path / "broken", **options)
    small_sweep(out=tmp_path / "broken", **options)
    small_sweep(out=tmp_path / "whole", **options)
    assert (
        contents(tmp_path / "broken")["results.csv"] == contents(tmp_path / "whole")["results.csv"]
    )


def test_ctrl_c_in_a_notebook_returns_what_is_done(blocks, monkeypatch):
    monkeypatch.setattr(sys, "ps1", ">>> ", raising=False)
    blocks.limit = 1
    with pytest.warns(UserWarning, match="interrupted"):
        kept = draws_of(small_sweep(draws=999))
    assert len(kept) == blocks.done < 999
    np.testing.assert_array_equal(kept, draws_of(small_sweep(draws=len(kept))))


def test_a_full_disk_keeps_the_last_save(tmp_path, monkeypatch):
    small_sweep(out=tmp_path)
    before = contents(tmp_path)

    def no_space(_descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(runner, "_SAVE_INTERVAL_S", 0)
    monkeypatch.setattr(os, "fsync", no_space)
    with pytest.raises(OSError, match="No space"):
        small_sweep(draws=999, out=tmp_path)
    assert contents(tmp_path) == before
    assert not list(tmp_path.glob(".partial*"))


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ({"seed": 1}, "seed"),
        ({"power_dbm": 0}, "power_dbm"),
        ({"data": features(1)}, "features"),
        ({"methods": {"diagonal": choosy}}, "methods"),
        ({"methods": [diagonal, "none"]}, "methods"),
        ({"channel": functools.partial(rician, factor=2)}, "channel"),
        ({"link": LINK.replace(noise_dbm=0)}, "noise_dbm"),
        ({"link": LINK.replace(power_dbm=(-5, -6))}, "backoff_db"),
        ({"csi_aware": False}, "csi_aware"),
    ],
)
def test_another_sweep_in_the_same_folder_is_refused(tmp_path, change, named):
    small_sweep(out=tmp_path)
    before = contents(tmp_path)
    with pytest.raises(InputError, match=f"differs in its {named}"):
        small_sweep(out=tmp_path, **change)
    assert contents(tmp_path) == before


def test_a_method_that_never_ran_may_be_mended(tmp_path):
    with pytest.raises(ZeroDivisionError):
        small_sweep({"good": diagonal, "new": lambda *_: 1 / 0}, out=tmp_path)
    assert load_results(tmp_path).table().method.tolist() == ["good"]
    assert len(small_sweep({"good": diagonal, "new": diagonal}, out=tmp_path).table()) == 2


def test_a_second_writer_is_refused(tmp_path):
    with filelock.FileLock(tmp_path / ".sweep.lock"), pytest.raises(InputError, match="Another"):
        small_sweep(out=tmp_path)


@pytest.mark.parametrize("name", ["results.csv", "draws.npz"])
def test_a_file_that_is_not_a_sweeps_is_never_overwritten(tmp_path, name):
    (tmp_path / name).write_text("mine")
    with pytest.raises(InputError, match=name):
        small_sweep(out=tmp_path)
    assert contents(tmp_path) == {name: b"mine"}
