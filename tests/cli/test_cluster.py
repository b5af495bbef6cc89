"""Joining other processes. JAX's own detection is never called, and sockets stay on loopback."""

import inspect
import os
import socket
import subprocess
import sys

import jax
import pytest

from taskcomm_jax.cli import runtime
from taskcomm_jax.errors import InputError

# What the mpirun of Open MPI 5.0.11 gives the second of two processes, with the host renamed.
MPIRUN = {
    "OMPI_COMM_WORLD_SIZE": "2",
    "OMPI_COMM_WORLD_RANK": "1",
    "OMPI_COMM_WORLD_LOCAL_SIZE": "2",
    "OMPI_COMM_WORLD_LOCAL_RANK": "1",
    "PMIX_HOSTNAME": "node-07",
    "PMIX_NAMESPACE": "prterun-node-07-9157@1",
}
TWO_HOSTS = MPIRUN | {"OMPI_COMM_WORLD_LOCAL_SIZE": "1", "OMPI_COMM_WORLD_LOCAL_RANK": "0"}
FIRST = {"OMPI_COMM_WORLD_RANK": "0"}


@pytest.fixture
def join(monkeypatch):
    """Runs --distributed in an environment, and returns what JAX was told."""

    def run(environment, coordinator=None, failure=None):
        told = {}

        def initialize(**options):
            if failure:
                raise failure
            told.update(options)

        with monkeypatch.context() as patch:
            patch.setattr(os, "environ", environment)
            patch.setattr(jax.distributed, "initialize", initialize)
            patch.setattr(runtime, "_check_free", lambda _: None)
            patch.setattr(jax.config, "update", lambda *_: None)
            assert runtime._join(runtime.Cluster(True, coordinator))
        return told

    return run


def test_open_mpi_5_on_one_host_meets_on_loopback(join):
    told = join(MPIRUN)
    assert (told["num_processes"], told["process_id"], told["local_device_ids"]) == (2, 1, [1])
    assert told["cluster_detection_method"] == "deactivate"
    address = told["coordinator_address"]
    assert address.startswith("127.0.0.1:") and told["coordinator_bind_address"] == address
    assert join(MPIRUN | FIRST)["coordinator_address"] == address
    assert join(MPIRUN | {"PMIX_NAMESPACE": "prterun-a-1@1"})["coordinator_address"] != address


@pytest.mark.parametrize(
    ("more", "flag", "address"),
    [
        ({"PMIX_HOSTNAME": "node-08"}, None, "node-07:5000"),
        (FIRST | {"PMIX_HOSTNAME": "node-07.example"}, None, "node-07:5000"),
        (FIRST | {"PMIX_HOSTNAME": "node-08"}, "node-08:1", "node-08:1"),
        ({"JAX_COORDINATOR_ADDRESS": "node-09:2"}, None, "node-09:2"),
    ],
)
def test_open_mpi_5_on_two_hosts_meets_at_mpirun_unless_told(join, more, flag, address):
    told = join(TWO_HOSTS | {"JAX_COORDINATOR_PORT": "5000"} | more, flag)
    assert told["coordinator_address"] == address


def test_other_launchers_are_left_to_jax(join):
    assert join(MPIRUN | {"OMPI_MCA_orte_hnp_uri": "4096.0;tcp://127.0.0.1:1"}) == {}
    told = join({"SLURM_JOB_ID": "1"}, "node-07:5000")
    assert (told["coordinator_address"], told["cluster_detection_method"]) == ("node-07:5000", None)


@pytest.mark.parametrize(
    ("environment", "failure", "cause"),
    [
        ({}, ValueError("coordinator_address should be defined."), "found no Slurm"),
        ({}, RuntimeError("Could not parse an address.\nMore"), "meet: Could not parse an address"),
        (TWO_HOSTS | FIRST | {"PMIX_HOSTNAME": "node-08"}, None, "add --coordinator"),
        (TWO_HOSTS | {"PMIX_NAMESPACE": "17"}, None, "add --coordinator"),
        ({"OMPI_COMM_WORLD_SIZE": "2"}, None, "OMPI_COMM_WORLD_RANK must be a number"),
    ],
)
def test_a_failure_to_join_is_one_sentence(join, environment, failure, cause):
    with pytest.raises(InputError, match=cause) as refusal:
        join(environment, failure=failure)
    assert "\n" not in str(refusal.value)


@pytest.mark.parametrize(("taken", "cause"), [(True, "a free port"), (False, "did not all meet")])
@pytest.mark.slow
def test_a_real_failure_ends_in_that_sentence(taken, cause):
    timeout = inspect.signature(jax.distributed.initialize).parameters["initialization_timeout"]
    assert timeout.default > runtime._JOIN_S
    program = """
import sys
from taskcomm_jax.cli import app, runtime
runtime._JOIN_S = 1
app.app = lambda: runtime._join(runtime.Cluster(False, sys.argv[1], 2, 0))
app.main()
"""
    with socket.create_server(("127.0.0.1", 0)) as holder:
        command = [sys.executable, "-c", program, f"127.0.0.1:{holder.getsockname()[1]}"]
        if not taken:
            holder.close()
        ended = subprocess.run(command, capture_output=True, text=True, timeout=120)
    assert ended.returncode == 1
    assert "Traceback" not in ended.stderr and "stack trace" not in ended.stderr
    assert cause in ended.stderr.splitlines()[-1]
