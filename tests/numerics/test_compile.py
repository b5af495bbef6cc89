"""How functions are compiled: the options of an outermost program, and the pure functions."""

import copy
import inspect
import pickle

import jax
import numpy as np
import pytest

import taskcomm_jax as tc
from taskcomm_jax.numerics import compile as compiling

on_a_cpu = pytest.mark.skipif(jax.default_backend() != "cpu", reason="the options are a CPU's")

KNOWN = {"xla_cpu_prefer_vector_width": 512, "xla_backend_optimization_level": 1}


@on_a_cpu
def test_an_unknown_option_is_dropped_alone(monkeypatch):
    monkeypatch.setattr(compiling, "_CPU_OPTIONS", {"xla_no_such_option": True} | KNOWN)
    monkeypatch.setattr(compiling, "_compiler_options", compiling._compiler_options.__wrapped__)
    assert compiling._compiler_options() == KNOWN
    assert compiling.jit(lambda x: x + 1)(1) == 2


@on_a_cpu
def test_known_options_take_one_probe(monkeypatch):
    probes, accepts = [], compiling._accepts
    monkeypatch.setattr(compiling, "_CPU_OPTIONS", KNOWN)
    monkeypatch.setattr(compiling, "_accepts", lambda tried: probes.append(tried) or accepts(tried))
    assert compiling._compiler_options.__wrapped__() == KNOWN
    assert probes == [KNOWN]


@pytest.mark.parametrize(("transform", "expected"), [(jax.grad, [[2, 4]]), (jax.vmap, [5])])
def test_a_transformed_function_lowers_as_transformed(transform, expected):
    energy, x = compiling.pure(lambda x: (x**2).sum()), np.array([[1, 2]], np.float32)
    assert energy.lower(x).compile()(x).tolist() == 5
    assert jax.jit(transform(energy)).lower(x).compile()(x).tolist() == expected


@pytest.mark.parametrize("function", [tc.delta_r, tc.precoders.mcr2, tc.precoders.min_error])
def test_a_pure_function_pickles_and_shows_as_a_function(function):
    assert pickle.loads(pickle.dumps(function)) is copy.deepcopy(function) is function
    assert inspect.isroutine(function)
    assert {"stats", "link", "channel"} <= inspect.signature(function).parameters.keys()
