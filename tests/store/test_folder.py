"""A sweep's folder: extending, resuming, and refusing to mix."""

import errno
import functools
import os
import shutil
import sys
from pathlib import Path

import filelock
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from sweep_cases import DATA, LINK, choosy, diagonal, draws_of, fading, features, small_sweep

from taskcomm_jax import Method, load_results, merge_results
from taskcomm_jax.channels import rayleigh, rician
from taskcomm_jax.errors import InputError
from taskcomm_jax.simulation.experiment import Experiment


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
            Counter.done += len(block.draws)
            yield block

    monkeypatch.setattr(Experiment, "blocks", counted)
    return Counter


def contents(folder):
    files = filter(Path.is_file, folder.rglob("[!.]*"))
    return {str(path.relative_to(folder)): path.read_bytes() for path in files}


def test_more_draws_extend_a_sweep_and_compute_only_what_is_new(tmp_path, blocks):
    small_sweep(draws=21, out=tmp_path)
    extended = small_sweep(draws=90, out=tmp_path)
    small_sweep(draws=90, out=tmp_path)
    assert blocks.done == 90
    np.testing.assert_array_equal(draws_of(extended), draws_of(small_sweep(draws=90)))
    with pytest.warns(UserWarning, match="already holds 90 draws"):
        assert small_sweep(draws=10, out=tmp_path).table().draws[0] == 90


def test_early_stopping_ends_alike_after_an_interruption(tmp_path, blocks):
    options = {"power_dbm": [20, -5], "draws": 4000, "margin": 0.005}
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

    monkeypatch.setattr("taskcomm_jax.store.folder._SAVE_INTERVAL_S", 0)
    monkeypatch.setattr(os, "fsync", no_space)
    with pytest.raises(OSError, match="No space"):
        small_sweep(draws=999, out=tmp_path)
    assert contents(tmp_path) == before
    assert not list(tmp_path.glob(".partial*"))


@pytest.mark.parametrize(
    "change",
    [
        {"power_dbm": [-5, 0]},
        {"methods": {"diagonal": diagonal, "again": diagonal}},
        {"data": {"blobs": DATA, "others": features(1)}},
        {"vary": {"rician_factor": [1, 2]}},
        {"channel": [rician, rayleigh]},
        {"vary": {"noise_dbm": [0, LINK.noise_dbm]}},
        {"vary": {"backoff_db": [0, 1]}},
        {"vary": {"csi_aware": [False, True]}},
        {"loading": [0.05, 0.5]},
    ],
    ids=lambda change: next(iter(change.get("vary", change))),
)
def test_a_folder_grows_by_what_is_missing_and_ends_as_a_fresh_one(tmp_path, blocks, change):
    small_sweep(out=tmp_path)
    grown = small_sweep(out=tmp_path, **change)
    assert blocks.done == 2 * 48
    fresh = small_sweep(**change)
    assert grown.table().equals(fresh.table())
    assert grown.confusion().identical(fresh.confusion())
    kept = load_results(tmp_path).per_draw()
    assert kept.reindex_like(fresh.per_draw()).identical(fresh.per_draw())


def test_points_that_are_not_asked_for_again_are_kept(tmp_path):
    small_sweep(out=tmp_path, channel=functools.partial(rician, factor=3))
    assert len(small_sweep({"other": diagonal}, power_dbm=3, out=tmp_path).table()) == 1
    table = load_results(tmp_path).table()
    assert table[["method", "rician_factor", "power_dbm"]].values.tolist() == [
        ["diagonal", 3, -5],
        ["other", 1, 3],
    ]


def test_the_same_features_under_another_name_are_not_swept_again(tmp_path, blocks):
    other = features(1)
    for data in [{"z": DATA}, {"a/z": DATA, "b/z": other}, {"z": other}, {"mine": DATA}]:
        assert small_sweep(data=data, out=tmp_path).settings["data"] in (list(data), *data)
    assert blocks.done == 2 * 48
    assert load_results(tmp_path).table().data.tolist() == ["a/z", "b/z"]


def test_another_seed_adds_draws_to_the_folder_and_says_so(tmp_path):
    first = small_sweep(out=tmp_path)
    with pytest.warns(UserWarning, match="another seed"):
        second = small_sweep(out=tmp_path, seed=1)
    assert second.table().equals(small_sweep(seed=1).table())
    both = np.concatenate([draws_of(first), draws_of(second)])
    np.testing.assert_array_equal(draws_of(load_results(tmp_path)), both)


def quiet(key, stats, link, channel, gain=0.5):
    return gain * jnp.eye(link.slots * sum(link.tx), 4) * jnp.array([1.0, 1, 0, 0])[None] / 100


def guessing(label, received, *_):
    return jnp.full(len(received), label)


def fitting(label):
    return Method(quiet, fit=lambda *_: functools.partial(guessing, label))


def faded(gain):
    return {"h": lambda key, link: gain * rician(key, link)}


@pytest.mark.parametrize(
    ("first", "second", "named"),
    [
        ({}, {"data": features(1)}, "other features under the name 'blobs'"),
        ({}, {"methods": {"diagonal": choosy}}, "another method under the name 'diagonal'"),
        ({}, {"methods": {"diagonal": "none"}}, "another method"),
        ({"methods": {"a": "none"}}, {"methods": {"a": "random"}}, "another method"),
        ({"methods": quiet}, {"methods": functools.partial(quiet, gain=1)}, "another method"),
        ({"methods": quiet}, {"methods": {"quiet": diagonal}, "rx": 3}, "another method"),
        ({"methods": quiet}, {"methods": fitting(0)}, "another method"),
        ({"methods": fitting(0)}, {"methods": fitting(1)}, "another method"),
        ({"channel": faded(1)}, {"channel": faded(2), "rx": 3}, "another channel"),
        ({"channel": fading(48)}, {"channel": fading(48, 1)}, "another channel"),
    ],
)
def test_a_name_that_changed_its_meaning_is_refused(tmp_path, first, second, named):
    small_sweep(out=tmp_path, **first)
    small_sweep(out=tmp_path, **first)
    before = contents(tmp_path)
    with pytest.raises(InputError, match=named):
        small_sweep(out=tmp_path, **second)
    assert contents(tmp_path) == before


def test_a_users_keyword_and_other_sizes_grow_a_folder(tmp_path, blocks):
    small_sweep(quiet, out=tmp_path)
    small_sweep(quiet, out=tmp_path, rx=3)
    small_sweep(quiet, out=tmp_path, vary={"gain": [0.5, 1.0]})
    assert blocks.done == 3 * 48
    assert load_results(tmp_path).table().gain.tolist() == [0.5, 0.5, 1]


@pytest.mark.parametrize("kind", [np.int32, np.float16, jnp.array])
def test_an_option_of_ours_makes_its_own_point_whatever_its_type(tmp_path, kind):
    for factor in (0, 100):
        found = small_sweep(channel=functools.partial(rician, factor=kind(factor)), out=tmp_path)
    expected = small_sweep(vary={"rician_factor": 100})
    np.testing.assert_allclose(draws_of(found), draws_of(expected), rtol=2e-3)
    assert load_results(tmp_path).table().rician_factor.tolist() == [0, 100]


def test_a_bound_keyword_can_become_an_axis(tmp_path, blocks):
    small_sweep(functools.partial(quiet, gain=0.2), out=tmp_path)
    small_sweep(quiet, out=tmp_path, vary={"gain": [0.2, 1.0]})
    assert blocks.done == 2 * 48


def test_a_default_of_none_is_a_value_of_its_own(tmp_path):
    def optional(key, stats, link, channel, gain=None):
        return (gain or 1.0) * diagonal(key, stats, link, channel)

    varied = small_sweep(optional, vary={"gain": [0.1, 0.3]}, out=tmp_path).table().nmse
    plain = small_sweep(optional, out=tmp_path).table().nmse
    means = load_results(tmp_path).to_xarray()
    assert means.gain.values.tolist() == ["0.1", "0.3", "default"]
    np.testing.assert_array_equal(means.nmse.squeeze(), [*varied, *plain])


def test_a_fit_that_changed_at_any_saved_point_is_refused(tmp_path):
    labels = {-5: 0, 0: 0}

    def fit(key, data, stats, link, model):
        return functools.partial(guessing, labels[link.power_dbm.max()])

    small_sweep(Method(quiet, fit=fit), power_dbm=[-5, 0], out=tmp_path)
    labels[0] = 1
    with pytest.raises(InputError, match="another method"):
        small_sweep(Method(quiet, fit=fit), power_dbm=[-5, 0], out=tmp_path)


def test_code_that_no_trace_can_see_resumes_with_a_warning(tmp_path):
    def calling(key, link):
        return jax.pure_callback(np.conj, h := rician(key, link), h, vmap_method="expand_dims")

    small_sweep(channel=calling, out=tmp_path)
    with pytest.warns(UserWarning, match="'calling' runs Python code that cannot be compared"):
        small_sweep(channel=calling, out=tmp_path)


def test_a_method_that_never_ran_may_be_mended(tmp_path):
    with pytest.raises(ZeroDivisionError):
        small_sweep({"good": diagonal, "new": Method(choosy, fit=lambda *_: 1 / 0)}, out=tmp_path)
    assert load_results(tmp_path).table().method.tolist() == ["good"]
    assert len(small_sweep({"good": diagonal, "new": diagonal}, out=tmp_path).table()) == 2


def test_draws_of_version_1_are_set_aside_whole_and_never_mixed_in(tmp_path):
    folder = shutil.copytree(Path(__file__).parents[1] / "samples" / "results-v1", tmp_path / "o")
    old = (folder / "draws.npz").read_bytes()
    with pytest.warns(UserWarning, match="format version 1.*draws-v1.npz"):
        new = small_sweep(out=folder)
    small_sweep(out=folder)
    assert [path.read_bytes() for path in folder.glob("draws-v1*")] == [old]
    assert load_results(folder).table().equals(new.table())
    with pytest.raises(InputError, match="version 1 cannot join"):
        merge_results(folder, folder / "draws-v1.npz")


def test_a_second_writer_is_refused(tmp_path):
    with filelock.FileLock(tmp_path / ".sweep.lock"), pytest.raises(InputError, match="Another"):
        small_sweep(out=tmp_path)


@pytest.mark.parametrize("name", ["results.csv", "draws.npz"])
def test_a_file_that_is_not_a_sweeps_is_never_overwritten(tmp_path, name):
    (tmp_path / name).write_text("mine")
    with pytest.raises(InputError, match=name):
        small_sweep(out=tmp_path)
    assert contents(tmp_path) == {name: b"mine"}
