"""Blocks on an accelerator are sized from its memory. Stand-ins take the accelerators' place."""

from types import SimpleNamespace

import jax
import numpy as np
import pytest
from systems import mixture

import taskcomm_jax as tc
from taskcomm_jax.numerics.batching import accelerator_memory
from taskcomm_jax.runtime import hardware
from taskcomm_jax.simulation.blocks import block_size

GIB = 2**30


@pytest.fixture
def accelerators(monkeypatch):
    def install(*limits):
        reports = [limit and {"bytes_limit": limit} for limit in limits]
        devices = [SimpleNamespace(memory_stats=lambda r=report: r) for report in reports]
        monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
        monkeypatch.setattr(jax, "local_devices", lambda: devices)

    return install


def test_a_large_problems_block_follows_the_smallest_memory(accelerators):
    stats, blocks = tc.fit_stats(*mixture((8,) * 12, 40), (8,) * 12), []
    for limits in [(5 * GIB,), (80 * GIB, 5 * GIB + 99), (40 * GIB,), (None,), (16 * GIB,)]:
        accelerators(*limits)
        blocks.append(block_size(stats) // jax.device_count())
    # A draw's 40 complex matrices of 96 × 96 take 2.9 MB, and a block a sixteenth of the memory.
    assert blocks == [64, 64, 512, 256, 256]


def test_hosts_plan_for_the_same_memory(accelerators, monkeypatch):
    accelerators(80 * GIB)
    monkeypatch.setattr(jax, "process_count", lambda: 2)
    monkeypatch.setattr(hardware, "_fetch", lambda own: np.append(own, [33]))
    with hardware.least_memory():
        assert accelerator_memory() == 8 * GIB
    assert accelerator_memory() == 16 * GIB
