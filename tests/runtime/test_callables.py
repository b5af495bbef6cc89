"""A changed callable is never mistaken for the one that was compiled or saved."""

import functools

import jax
import numpy as np

from taskcomm_jax.channels import rician
from taskcomm_jax.runtime.callables import as_argument, describe


def cell(source, **names):
    """The function `f` of a notebook cell."""
    exec(source, names)
    return names["f"]


def test_running_a_cell_again_changes_nothing():
    assert describe(cell("def f(x): return 2 * x")) == describe(cell("\n\ndef f(x): return 2 * x"))


def test_code_defaults_globals_helpers_and_closures_all_count():
    def scaled(gain):
        return lambda x: gain * x

    functions = [
        *(cell(f"def f(x): return {body}") for body in ("2 * x", "3 * x", "2 + x")),
        *(cell(f"def f(x, gain={gain}): return gain * x") for gain in (1, 2)),
        *(cell("def f(x): return gain * x", gain=gain) for gain in (1, 2)),
        *(cell(f"def g(x): return {gain} * x\ndef f(x): return g(x)") for gain in (1, 2)),
        *(scaled(gain) for gain in (np.zeros(3), np.ones(3))),
        *(functools.partial(rician, factor=factor) for factor in (1, 2)),
    ]
    assert len({describe(function) for function in functions}) == len(functions)


def test_a_changed_global_is_compiled_anew():
    call, function = jax.jit(lambda f: f(1)), cell("def f(x): return gain * x", gain=2)
    assert call(as_argument(function)) == 2
    function.__globals__["gain"] = 3
    assert call(as_argument(function)) == 3


def test_equal_options_share_a_program():
    first, same, other = (
        jax.tree.structure(as_argument(functools.partial(rician, factor=factor)))
        for factor in (2.0, 2.0, 3.0)
    )
    assert first == same != other
