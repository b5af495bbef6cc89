"""Compiled programs: reused when nothing has changed, never otherwise, and released in time."""

import functools
import gc
import os
import subprocess
import sys
import weakref
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.compilation_cache import compilation_cache
from sweep_cases import DATA, LINK, compilations, draws_of, fading, small_sweep

import taskcomm_jax as tc
from taskcomm_jax import precoders
from taskcomm_jax.errors import InputError
from taskcomm_jax.runtime import identity, program_cache, programs
from taskcomm_jax.runtime.callables import Trace, by_name
from taskcomm_jax.runtime.program_cache import caching
from taskcomm_jax.runtime.programs import Program, release_programs
from taskcomm_jax.simulation.experiment import Experiment
from taskcomm_jax.study import runner


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """An empty default cache."""
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setattr(program_cache, "default_folder", lambda: tmp_path / "programs")
    return tmp_path / "programs"


@pytest.fixture
def users_cache(tmp_path):
    """JAX's own cache, as a user would set it up."""
    settings = {
        "jax_compilation_cache_dir": str(tmp_path / "theirs"),
        "jax_persistent_cache_min_compile_time_secs": 0,
    }
    before = {name: jax.config.values[name] for name in settings}

    def apply(values):
        for name, value in values.items():
            jax.config.update(name, value)
        compilation_cache.reset_cache()

    apply(settings)
    yield tmp_path / "theirs"
    apply(before)


def run(x=3.0, body=jnp.square, *more, wanted=True, **options):
    """Run a program as a new process would: its result, and whether it was traced and compiled."""
    traced = []

    def apply(x, *more):
        traced.append(True)
        return body(x, *more)

    with caching(wanted), compilations() as compiled:
        result = Program(apply, **options)(np.asarray(x), *more)
    return result.tolist(), bool(traced), any("apply" in name for name in compiled)


def test_an_entry_serves_new_values_only(folder, monkeypatch):
    assert run() == (9, True, True)
    assert run(4.0) == (16, False, False)
    assert run([4.0]) == ([16], True, True)
    with jax.enable_x64(True):
        assert run(0.1) == (0.1 * 0.1, True, True)
    monkeypatch.setattr(programs, "_build", lambda: "other sources, or another processor")
    assert run() == (9, True, True)


def test_a_loaded_programs_results_have_ordinary_types(folder):
    def halve(x):
        return x / 2

    with caching(True):
        compiled, loaded = (jax.typeof(Program(halve)(np.ones(71))) for _ in range(2))
    assert loaded == compiled and len(list(folder.iterdir())) == 1


def test_programs_of_one_module_have_entries_of_their_own(folder):
    def double(x):
        return 2 * x

    def triple(x):
        return 3 * x

    with caching(True):
        assert [Program(f)(np.ones(())).item() for f in (double, triple)] == [2, 3]


def test_a_function_that_reads_other_things_is_known_by_what_it_computes(folder):
    weights = np.arange(5000.0)

    def weigh(x):
        return (x * weights).max()

    assert run(2.0, weigh, self_contained=False) == (9998, True, True)
    assert run(1.0, weigh, self_contained=False) == (4999, True, False)
    weights = np.where(weights == 2500, 9000, weights)
    assert run(1.0, weigh, self_contained=False) == (9000, True, True)


def test_a_users_rule_for_vmap_counts_although_its_trace_does_not_show_it(folder):
    def traced_with(factor):
        mine = jax.custom_batching.custom_vmap(lambda x: x)
        mine.def_vmap(lambda _, batched, x: (factor * x, batched[0]))
        return Trace(mine, np.float32(0)).function

    def mapped(x, function):
        return jax.vmap(function)(x)

    assert [run([1.0], mapped, traced_with(factor))[0] for factor in (2, 3)] == [[2], [3]]


def test_a_callback_is_never_stored(folder):
    def through_python(x):
        return jax.pure_callback(np.negative, jax.ShapeDtypeStruct((), x.dtype), x)

    assert run(2.0, through_python, self_contained=False)[0] == -2
    assert not list(folder.iterdir())


@pytest.mark.parametrize("damage", ["cut short", "one bit", "empty", "another program's"])
def test_a_damaged_entry_is_replaced(damage, folder):
    run([1.0, 2.0])
    (other,) = folder.iterdir()
    run()
    (path,) = set(folder.iterdir()) - {other}
    content = bytearray(path.read_bytes())
    content[len(content) // 2] ^= 1
    spoilt = {"cut short": path.read_bytes()[:-9], "one bit": content, "empty": b""}
    path.write_bytes(spoilt.get(damage, other.read_bytes()))
    assert [run(), run()] == [(9, True, True), (9, False, False)]


def test_a_full_disk_costs_only_time(folder, monkeypatch):
    def half_written(path, content, write=Path.write_bytes):
        write(path, content[:100])
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(Path, "write_bytes", half_written)
    assert [run(), run()] == [(9, True, True)] * 2
    assert not list(folder.iterdir())


def test_a_read_only_cache_is_read_and_left_alone(folder, monkeypatch):
    run()
    monkeypatch.setattr(os, "access", lambda *_: False)  # Permissions do not bind the superuser.
    assert [run(), run([2.0])] == [(9, False, False), ([4], True, True)]
    assert len(list(folder.iterdir())) == 1


def test_a_file_in_the_place_of_the_folder_costs_only_time(folder):
    folder.write_text("mine")
    assert run() == (9, True, True)
    assert folder.read_text() == "mine"


def test_the_folder_keeps_what_was_used_last(folder, monkeypatch):
    for size in (1, 2, 3):
        run([1.0] * size)
    for entry in folder.iterdir():
        os.utime(entry, (0, 0))
    run([1.0])
    largest = max(entry.stat().st_size for entry in folder.iterdir())
    monkeypatch.setattr(program_cache, "_MOST_BYTES", 2.5 * largest)
    run([1.0] * 4)
    assert len(list(folder.iterdir())) == 2
    assert not run([1.0])[2] and not run([1.0] * 4)[2]


def test_a_refusal_passes_through_and_keeps_nothing(folder):
    def refuse(x):
        raise InputError("No.")

    with pytest.raises(InputError, match="No"):
        run(1.0, refuse)
    assert not list(folder.iterdir())


def test_a_users_own_cache_takes_the_entries(folder, users_cache):
    assert [run(), run()] == [(9, True, True), (9, False, False)]
    (entry,) = users_cache.iterdir()
    assert not folder.exists()
    # Had JAX's cache served the program this time, the new entry would be one that cannot run.
    entry.unlink()
    assert [run(), run()] == [(9, True, True), (9, False, False)]


def test_code_that_was_imported_before_its_files_changed_keeps_nothing(folder, monkeypatch):
    monkeypatch.setattr(identity, "IMPORTED_AT", Path(identity.__file__).stat().st_mtime - 1)
    assert run() == (9, True, True)
    assert not folder.exists()


def test_a_cache_in_the_cloud_is_left_to_jax(monkeypatch):
    monkeypatch.setattr(program_cache, "cache_location", lambda: "gs://bucket/programs")
    with caching(True):
        assert program_cache.active_folder() is None


def test_the_cache_can_be_turned_off(folder):
    assert run(wanted=False) == (9, True, True)
    with caching(False):
        run()
    jax.config.update("jax_enable_compilation_cache", False)
    try:
        run()
    finally:
        jax.config.update("jax_enable_compilation_cache", True)
    assert not folder.exists()
    with pytest.raises(InputError, match="XDG_CACHE_HOME"):
        small_sweep(cache="my/folder")


@pytest.mark.slow
@pytest.mark.parametrize("cache", [True, False])
def test_sweep_and_design_keep_their_programs_if_they_may(cache, folder):
    settings, options = dict(jax.config.values), {} if cache else {"cache": False}

    def both():
        release_programs()
        with compilations() as compiled:
            swept = draws_of(small_sweep("none", draws=16, **options))
            designed = tc.design(DATA, LINK, fading(3), "none", progress=False, **options)
        return swept, designed.precoder, compiled

    if cache:
        first, again = both(), both()
        np.testing.assert_equal(again[:2], first[:2])
        assert first[2] and not again[2]
    else:
        assert both()[2] and not folder.exists()
    assert jax.config.values == settings


def test_programs_that_are_long_unused_are_released(monkeypatch):
    monkeypatch.setattr(programs, "MOST_PROGRAMS", 3)
    monkeypatch.setattr(programs, "_held", type(programs._held)())
    program, client = Program(jnp.cumsum), jax.devices()[0].client
    gc.collect()
    before = len(client.live_executables())
    program(np.ones(1))
    (oldest,) = map(weakref.ref, programs._held.values())
    for size in range(2, 12):
        program(np.ones(size))
        program(np.ones(2))
    gc.collect()
    assert oldest() is None and len(client.live_executables()) <= before + 3
    with compilations() as compiled:
        program(np.ones(2))
    assert not compiled


def test_a_sweep_of_more_shapes_than_fit_runs_shape_by_shape(tmp_path, monkeypatch):
    options, order = {"power_dbm": [0, 5], "vary": {"devices": [1, 2]}, "draws": 16}, []
    small_sweep("none", out=tmp_path / "usual", **options)

    def blocks(experiment, *draws, blocks=Experiment.blocks):
        order.append(len(experiment.link.tx))
        return blocks(experiment, *draws)

    monkeypatch.setattr(Experiment, "blocks", blocks)
    monkeypatch.setattr(runner, "MOST_PROGRAMS", 1)
    small_sweep("none", out=tmp_path / "by shape", **options)
    assert order == [1, 1, 2, 2]
    usual, by_shape = (
        (tmp_path / name / "results.csv").read_bytes() for name in ("usual", "by shape")
    )
    assert by_shape == usual


def test_no_two_methods_could_share_an_entry():
    methods = [by_name(functools.partial(method)) for method in precoders.METHODS.values()]
    assert len({str(jax.tree.structure(method)) for method in methods}) == len(methods)


@pytest.mark.slow
def test_a_new_process_adapts_and_calls_lapack_from_the_cache(tmp_path):
    """JAX binds LAPACK only as it lowers a call, which a program from the cache has skipped."""
    script = """
import warnings, jax, numpy as np, taskcomm_jax as tc
from sweep_cases import LINK, MIRRORED, compilations
from taskcomm_jax.runtime.program_cache import caching
from taskcomm_jax.runtime.programs import Program

with caching(True), compilations() as compiled, warnings.catch_warnings(action="ignore"):
    print(Program(jax.numpy.linalg.cholesky)(4 * np.eye(2))[0, 0])
    adapted = tc.adapt(MIRRORED, LINK, method="none", steps=20, progress=False)
print(adapted.features.test_features.sum())
print(sorted({"jit(cholesky)", "jit(solve)", "jit(step)"} & set(compiled)))
"""
    variables = os.environ | {
        "XDG_CACHE_HOME": str(tmp_path),
        "PYTHONPATH": os.pathsep.join(sys.path),
    }
    first, again = (
        subprocess.check_output([sys.executable, "-c", script], env=variables, text=True).split(
            "\n"
        )
        for _ in range(2)
    )
    assert first[0] == "2.0" and again[:2] == first[:2]
    assert first[2].count("jit") == 3 and again[2] == "[]"
