"""Programs that other threads compile while a sweep runs."""

import threading

import jax
from sweep_cases import diagonal, small_sweep

from taskcomm_jax.runtime import ahead
from taskcomm_jax.runtime.declarations import declare
from taskcomm_jax.simulation.bound_method import BoundMethod


def test_a_job_is_awaited_or_withdrawn_and_its_error_is_left_to_the_caller(monkeypatch):
    monkeypatch.setattr(ahead, "core_count", lambda: 2)
    began, released, done = threading.Event(), threading.Event(), []

    def slow():
        began.set()
        done.append(released.wait(60))
        raise ValueError

    with ahead.done_ahead({"slow": slow, "queued": lambda: done.append("queued")}) as wait:
        assert began.wait(60)
        wait("queued")
        threading.Timer(0.05, released.set).start()
        wait("slow")
        assert done == [True]


def test_one_core_runs_no_job(monkeypatch):
    monkeypatch.setattr(ahead, "core_count", lambda: 1)
    threads = threading.active_count()
    with ahead.done_ahead({"job": lambda: None}):
        assert threading.active_count() <= threads


def test_a_later_method_is_compiled_once_and_on_another_thread(monkeypatch, caplog):
    monkeypatch.setattr(ahead, "core_count", lambda: 2)

    @declare(revision=1)  # It passes for a built-in solver, which no other test has compiled.
    def later(*arguments):
        return diagonal(*arguments)

    logged = jax.log_compiles()(BoundMethod.compile_solver)
    monkeypatch.setattr(BoundMethod, "compile_solver", logged)
    small_sweep()
    with jax.log_compiles():
        small_sweep([diagonal, later])
    threads = [line.threadName for line in caplog.records if "XLA compilation" in line.getMessage()]
    assert threads == ["compile_0"]
