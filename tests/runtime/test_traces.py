"""Traces kept on disk: reused when nothing has changed, and never otherwise."""

import functools

import jax
import numpy as np
import pytest

from taskcomm_jax import precoders
from taskcomm_jax.errors import InputError
from taskcomm_jax.runtime.callables import Trace, by_name
from taskcomm_jax.runtime.traces import Program, traces_kept_in


def power(x, exponent=2):
    return x**exponent


@pytest.fixture
def run(tmp_path):
    """Runs a program as a new process would, and returns its result and whether it was traced."""

    def call(x=3.0, function=power, versions="1"):
        traced = []

        def apply(function, x):
            traced.append(True)
            return function(x)

        with traces_kept_in(tmp_path, versions):
            result = Program(apply)(Trace(function, np.asarray(x)).function, np.asarray(x))
        return result.tolist(), bool(traced)

    return call


def test_a_trace_serves_new_values_only(run):
    assert run() == (9, True)
    assert run(4.0) == (16, False)
    assert run([4.0]) == ([16], True)
    assert run(function=functools.partial(power, exponent=3)) == (27, True)
    assert run(versions="2") == (9, True)
    with jax.enable_x64(True):
        assert run(0.1) == (0.1 * 0.1, True)


def test_a_trace_that_was_cut_short_is_replaced(run, tmp_path):
    run()
    (path,) = tmp_path.iterdir()
    path.write_bytes(path.read_bytes()[:-9])
    assert [run(), run()] == [(9, True), (9, False)]


def test_a_refusal_passes_through_and_keeps_nothing(tmp_path):
    def refuse(x):
        raise InputError("No.")

    with pytest.raises(InputError, match="No"), traces_kept_in(tmp_path, "1"):
        Program(refuse)(np.ones(1))
    assert not list(tmp_path.iterdir())


def test_no_two_methods_could_share_a_trace():
    structures = {str(jax.tree.structure(by_name(method))) for method in precoders.METHODS.values()}
    assert len(structures) == len(precoders.METHODS)
