"""Real processes: a sweep that is killed and resumed, and one shared by two hosts on loopback."""

import os
import signal
import socket
import subprocess
import sys

import jax
import numpy as np
import pytest
from sweep_cases import BLOCK, DATA, TWIN, small_sweep

from taskcomm_jax import load_results
from taskcomm_jax.io.features import save_features
from taskcomm_jax.simulation.metrics import draw_dtype

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(sys.platform != "linux", reason="uses Linux signals and limits"),
]

# The command itself, saving after every block, after a line that arranges a mishap.
PROGRAM = """
import itertools, os, resource, signal, sys
from taskcomm_jax.cli.app import main
from taskcomm_jax.store import folder

folder._SAVE_INTERVAL_S = folder._WORK_PER_SAVE = 0
signal.signal(signal.SIGINT, signal.default_int_handler)

def during_third_save(number):
    saves, save = itertools.count(1), folder.Folder._save_draws

    def counted(*arguments):
        is_third = next(saves) == 3
        os.fsync = lambda _: is_third and signal.raise_signal(number)
        save(*arguments)

    folder.Folder._save_draws = counted

{mishap}
main()
"""
DISTANCES = "--vary distance-m=200,300"
AXES = {"snr_db": 5, "vary": {"distance_m": [200, 300]}}
SECOND_SWEEP = """
import jax
from taskcomm_jax.cli import sweep
from taskcomm_jax.errors import InputError
from sweep_cases import TWIN, small_sweep

def then_disagree(*arguments, report=sweep.report_sweep):
    report(*arguments)
    vary = {"devices": [1, 2], "distance_m": [200, 300]}
    small_sweep("none", snr_db=5, vary=vary, draws=100, block=6, out="unbroken")
    small_sweep(TWIN, metrics="ece", draws=30, block=6, out="scheme")
    try:
        small_sweep(seed=jax.process_index())
    except InputError as error:
        print(jax.device_count(), "devices:", error, file=sys.stderr)

sweep.report_sweep = then_disagree
"""


@pytest.fixture
def start(tmp_path):
    save_features(tmp_path / "z.npz", DATA)
    processes = []

    def launch(flags, mishap="", devices=1):
        words = f"sweep z.npz --methods none --tx 2 --rx 4 --snr-db=5 {flags}".split()
        environment = {k: v for k, v in os.environ.items() if not k.startswith(("JAX_", "XLA_"))}
        environment |= {
            "JAX_PLATFORMS": "cpu",
            "JAX_NUM_CPU_DEVICES": str(devices),
            "XDG_CACHE_HOME": str(tmp_path / "cache"),
            "PYTHONPATH": os.pathsep.join(sys.path),
        }
        command = [sys.executable, "-c", PROGRAM.format(mishap=mishap), *words]
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
        processes.append(subprocess.Popen(command, cwd=tmp_path, env=environment, **pipes))
        return processes[-1]

    yield launch
    for process in processes:
        with process:
            process.kill()


def finish(process):
    printed, complaints = process.communicate(timeout=300)
    return process.returncode, printed, complaints


def test_a_sweep_survives_a_kill_ctrl_c_and_a_full_disk(start, tmp_path):
    draws = 10 * BLOCK * jax.device_count()
    flags, out = f"--out o --draws {draws} --block {BLOCK} {DISTANCES}", tmp_path / "o"

    def attempt(mishap):
        status, _, complaints = finish(start(flags, mishap, jax.device_count()))
        assert "Traceback" not in complaints
        return status, complaints, load_results(out).table().draws.sum() * 10 // draws

    status, _, saved = attempt("during_third_save(signal.SIGKILL)")
    assert (status, saved) == (-signal.SIGKILL, 2)
    assert (out / "study.toml").exists()

    # A kill can also cut a compiled program short.
    (entry,) = tmp_path.glob("cache/taskcomm-jax/programs/draw_channels-*")
    entry.write_bytes(entry.read_bytes()[:100])
    status, complaints, saved = attempt("during_third_save(signal.SIGINT)")
    assert (status, saved) == (130, 5)
    assert "same command carries on" in complaints
    assert "cache" not in complaints

    room = (out / "draws.npz").stat().st_size + (draw_dtype().itemsize + 1) * draws // 10
    status, complaints, saved = attempt(f"resource.setrlimit(resource.RLIMIT_FSIZE, ({room},) * 2)")
    assert (status, saved) == (1, 6)
    assert complaints.splitlines()[-1] == "Error: File too large: o/draws.npz."

    status, _, saved = attempt("")
    assert (status, saved) == (0, 20)
    unbroken = small_sweep("none", data={"z": DATA}, draws=draws, out=tmp_path / "unbroken", **AXES)
    assert load_results(out).per_draw().identical(unbroken.per_draw())
    assert load_results(out).confusion().identical(unbroken.confusion())
    assert (out / "results.csv").read_bytes() == (tmp_path / "unbroken/results.csv").read_bytes()


def test_two_processes_of_two_cores_extend_a_sweep_and_survive_a_kill(start, tmp_path):
    if not socket.gethostbyname(socket.gethostname()).startswith("127."):
        pytest.skip("JAX's CPU processes meet at the host's own address, which is not loopback")

    def together(mishap):
        with socket.socket() as probe:
            probe.bind(("127.0.0.1", 0))
            cluster = f"--coordinator 127.0.0.1:{probe.getsockname()[1]} --processes 2"
        flags = f"--draws 100 --block 6 --vary devices=1,2 {DISTANCES} {cluster}"
        return [start(f"{flags} --process-id {n} --out host{n}", mishap, devices=2) for n in (0, 1)]

    writer, other = together("during_third_save(signal.SIGKILL)")
    assert finish(writer)[0] == -signal.SIGKILL
    other.kill()
    assert load_results(tmp_path / "host0").table().draws.tolist() == [48]

    outcomes = [finish(host) for host in together(SECOND_SWEEP)]
    for status, _, complaints in outcomes:
        assert status == 0, complaints
        assert "4 devices: The processes of a sweep must all have the same" in complaints
    assert ["Accuracy" in printed for _, printed, _ in outcomes] == [True, False]
    assert not (tmp_path / "host1").exists()
    assert not list(tmp_path.glob("cache/taskcomm-jax/programs/*"))

    resumed, unbroken = (load_results(tmp_path / name) for name in ("host0", "unbroken"))
    assert resumed.per_draw().identical(unbroken.per_draw())
    assert resumed.confusion().identical(unbroken.confusion())
    shared = resumed.select(devices=2).per_draw().squeeze()
    alone = small_sweep("none", draws=100, **AXES).per_draw().squeeze()
    for metric in ("nmse", "delta_r"):
        np.testing.assert_allclose(shared[metric], alone[metric], rtol=1e-4)
    assert (shared.accuracy.values == alone.accuracy.values).mean() > 0.99
    shared, alone = load_results(tmp_path / "scheme"), small_sweep(TWIN, metrics="ece", draws=30)
    np.testing.assert_allclose(shared.per_draw().ece, alone.per_draw().ece, atol=1e-4)
    assert shared.per_sample().identical(alone.per_sample())
