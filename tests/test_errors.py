"""A warning points to the user's line, however deep in the package it arises."""

import sys
import threading
import warnings

import jax
import numpy as np
import pytest
from sweep_cases import DATA, LINK

import taskcomm_jax as tc
from taskcomm_jax.errors import UnequalPowerWarning, warn


def places(call):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        call()
    return {(one.filename, one.lineno) for one in caught}


def line_of(call):
    return {(__file__, call.__code__.co_firstlineno)}


LONE = np.eye(41, 2), [0, 1] * 20 + [2], np.eye(2), [0, 1], [2]
KEY, NARROW = jax.random.key(0), {"subcarrier_spacing_hz": 30.0}
WIDE = tc.Link(tx=(1, 1), rx=2, slots=2)
CALLS = {
    "a constructor": lambda: tc.Features(*LONE),
    "a reader": lambda: tc.load_features("unsplit.npz", dims=(2,)),
    "a sweep": lambda: tc.sweep(DATA, LINK, "none", channel=np.ones((4, 9, 4)), progress=False),
    "under jit": lambda: jax.eval_shape(lambda key: tc.channels.tdl(key, WIDE, **NARROW), KEY),
}


@pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)
def test_a_warning_names_the_line_of_the_call(call, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.savez("unsplit.npz", X=np.random.default_rng(0).normal(size=(40, 2)), y=np.arange(40) % 2)
    assert places(call) == line_of(call)


def test_a_worker_thread_warns_at_the_line_that_waits_for_it():
    worker = threading.Thread(target=warn, args=["from a thread"])
    call = lambda: (worker.start(), worker.join())  # noqa: E731
    assert places(call) == line_of(call)


def test_filters_by_category_and_module_apply_and_a_line_warns_once():
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("default")
        warnings.filterwarnings("ignore", category=UnequalPowerWarning, module=__name__)
        warn("hidden", UnequalPowerWarning)
        for _ in range(3):
            warn("shown")
    assert [(str(one.message), one.lineno) for one in caught] == [
        ("shown", sys._getframe().f_lineno - 2)
    ]
