"""A function is known by what it computes now, and its numbers are arguments."""

import functools
import subprocess
import sys
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import taskcomm_jax as tc
from taskcomm_jax.numerics.compile import anew
from taskcomm_jax.runtime.callables import Trace
from taskcomm_jax.runtime.declarations import declaration_of

X = np.ones(2000, np.float32)


def traced(function):
    with anew(object()):
        return Trace(function, X)


def reader_of(box, kind):
    """A function that reads `box.weights`, in one of the places where JAX keeps a trace."""

    def scaled(x):
        return x * box.weights

    def body(_, x):
        return scaled(x)

    jitted, remat = jax.jit(scaled), jax.checkpoint(scaled)
    return {
        "plain": scaled,
        "jitted": jitted,
        "inner jit": lambda x: jitted(x) + 0,
        "loop": lambda x: jax.lax.fori_loop(0, 1, body, x),
        "branch": lambda x: jax.lax.cond(x[0] > 0, scaled, jnp.sin, x),
        "checkpoint": remat,
    }[kind]


@pytest.mark.parametrize("kind", ["plain", "jitted", "inner jit", "loop", "branch", "checkpoint"])
def test_one_weight_changed_in_place_is_seen(kind):
    box = types.SimpleNamespace(weights=np.ones(2000, np.float32))
    function, call = reader_of(box, kind), jax.jit(lambda f, x: f(x))
    before = traced(function)
    assert call(before.function, X).sum() == 2000
    assert traced(function).identity == before.identity
    box.weights[1000] = 3
    after = traced(function)
    assert after.identity != before.identity
    assert call(after.function, X).sum() == 2002


def test_other_numbers_are_the_same_program_and_other_operations_are_not():
    def program(function):
        return jax.tree.structure(traced(function).function)

    assert program(lambda x: 2 * x + X) == program(lambda y: 3 * y + 2 * X)
    others = [lambda x: 2 * x, lambda x: 2 + x, lambda x: x**2, lambda x: x**3, lambda x: x[:2]]
    assert len({program(function) for function in others}) == len(others)


def test_a_callback_is_never_shared_and_is_marked():
    def calling(gain):
        return traced(lambda x: jax.pure_callback(lambda x: gain * x, x, x))

    call, traces = jax.jit(lambda f, x: f(x)), [calling(2), calling(3)]
    assert [call(trace.function, X)[0] for trace in traces] == [2, 3]
    assert traces[0].calls_back
    assert not traced(lambda x: (jax.debug.print("{}", x), x)[1]).calls_back


def test_an_argument_is_read_only_if_the_result_depends_on_it():
    first = jax.jit(lambda a, b: (a, b))
    trace = Trace(lambda a, b: first(a, jnp.sin(b))[0], X, X)
    assert [trace.reads(0), trace.reads(1)] == [True, False]


def test_only_our_own_functions_go_by_name():
    names = [declaration_of(method).name for method in tc.precoders.METHODS.values()]
    assert names == [name.replace("-", "_") for name in tc.precoders.METHODS]
    assert declaration_of(functools.partial(tc.channels.rician, factor=2)).name == "rician"
    wrapper = functools.wraps(tc.precoders.mcr2)(lambda *system: tc.precoders.mcr2(*system))
    started = functools.partial(tc.precoders.mcr2, init=np.eye(4))
    others = [wrapper, started, tc.precoders.maximise(tc.delta_r)]
    assert [declaration_of(function) for function in others] == [None] * 3


def test_an_identity_is_the_same_in_another_process():
    program = """
import jax, numpy as np
from taskcomm_jax.runtime.callables import Trace
key = jax.random.key(3)
function = lambda x: jax.nn.relu(jax.numpy.linalg.solve(x, x) + jax.random.normal(key) + np.ones(2))
identity = Trace(function, np.eye(2)).identity
"""
    here = {}
    exec(program, here)
    command = [sys.executable, "-c", program + "print(identity)"]
    assert subprocess.check_output(command, text=True).strip() == here["identity"]
