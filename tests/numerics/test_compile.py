"""The compiler options that an outermost program gets."""

import jax
import pytest

from taskcomm_jax.numerics import compile as compiling

pytestmark = pytest.mark.skipif(jax.default_backend() != "cpu", reason="the options are a CPU's")

KNOWN = {"xla_cpu_prefer_vector_width": 512, "xla_backend_optimization_level": 1}


def test_an_unknown_option_is_dropped_alone(monkeypatch):
    monkeypatch.setattr(compiling, "_CPU_OPTIONS", {"xla_no_such_option": True} | KNOWN)
    monkeypatch.setattr(compiling, "_compiler_options", compiling._compiler_options.__wrapped__)
    assert compiling._compiler_options() == KNOWN
    assert compiling.jit(lambda x: x + 1)(1) == 2


def test_known_options_take_one_probe(monkeypatch):
    probes, accepts = [], compiling._accepts
    monkeypatch.setattr(compiling, "_CPU_OPTIONS", KNOWN)
    monkeypatch.setattr(compiling, "_accepts", lambda tried: probes.append(tried) or accepts(tried))
    assert compiling._compiler_options.__wrapped__() == KNOWN
    assert probes == [KNOWN]
