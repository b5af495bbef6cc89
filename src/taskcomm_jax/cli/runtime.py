"""How a command starts JAX: every core, a cache of compiled programs, and several hosts."""

import atexit
import contextlib
import gc
import os
import re
import socket
import sys
import threading
import warnings
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any, NamedTuple

from typer import Option

from taskcomm_jax.errors import InputError

_OBJECTS_BETWEEN_COLLECTIONS = 50_000
_UNREADABLE = "Error reading persistent compilation cache entry for '"
_LOOPBACK = ("localhost", "127.0.0.1", "[::1]")
_JOIN_S = 290  # At 300 s, JAX aborts the process with a C++ stack trace.

X64 = Annotated[bool, Option("--x64", help="Compute in float64, not float32. A TPU cannot.")]


class Cluster(NamedTuple):
    """The flags that tell a process how to find the others. By default it is alone."""

    distributed: Annotated[
        bool, Option("--distributed", help="Join the processes of a Slurm, Open MPI or TPU job.")
    ] = False
    coordinator: Annotated[
        str | None, Option(metavar="HOST:PORT", help="The address of process 0, to join by hand.")
    ] = None
    processes: Annotated[int | None, Option(help="The number of processes, for --coordinator.")] = (
        None
    )
    process_id: Annotated[int | None, Option(help="This process's index, from 0.")] = None


@contextlib.contextmanager
def started(*, x64: bool = False, cluster: Cluster | None = None) -> Iterator[None]:
    """Set JAX up for a command. Inside a program where it already runs, only `x64` applies."""
    import jax

    from taskcomm_jax.data.precision import x64_requested
    from taskcomm_jax.runtime.hardware import claim_cores
    from taskcomm_jax.runtime.program_cache import caching

    if claim_cores():
        _use_cache()
        _collect_garbage_rarely()
    joined = cluster is not None and _join(cluster)
    if joined and jax.process_count() > 1 and jax.default_backend() == "cpu":
        # Process 0 alone would find its programs there, and in JAX 0.12 its stored all-reduce
        # deadlocks against the others' fresh one.
        jax.config.update("jax_enable_compilation_cache", False)
    try:
        with caching(True), jax.enable_x64(x64 or jax.config.values["jax_enable_x64"]):
            if x64:
                x64_requested()  # A TPU refuses at once, before any file is read or written.
            yield
    except (OSError, KeyboardInterrupt) as error:
        if not joined:
            raise
        _leave(str(error) or "interrupted")


def _collect_garbage_rarely() -> None:
    """Imports and tracing make many objects that last, which Python would scan over and over."""
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    atexit.register(gc.freeze)


def _use_cache() -> None:
    """Turn on JAX's own cache too, for what is not a `Program`, as in training."""
    import jax

    from taskcomm_jax.runtime.program_cache import default_folder, is_writable, trim

    if not jax.config.values["jax_enable_compilation_cache"]:
        return
    if not jax.config.values["jax_compilation_cache_dir"]:
        if not is_writable(folder := default_folder()):
            return
        trim(folder)  # JAX's own limit stops working after a kill in the middle of a write.
        jax.config.update("jax_compilation_cache_dir", str(folder))
        _drop_unreadable_entries(folder)
    if "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS" not in os.environ:
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    warnings.filterwarnings("ignore", "Error writing persistent compilation cache")


def _drop_unreadable_entries(folder: Path) -> None:
    """A kill or a full disk can cut an entry short, and JAX would warn of it ever after."""
    show = warnings.showwarning

    def show_or_repair(message: Warning | str, *where: Any) -> None:
        if not str(message).startswith(_UNREADABLE):
            return show(message, *where)
        program = str(message).split("'")[1]
        with contextlib.suppress(OSError):
            for entry in folder.glob(f"{program}-*-cache"):
                entry.unlink()

    warnings.showwarning = show_or_repair  # type: ignore[assignment]


def _join(cluster: Cluster) -> bool:
    import jax

    if cluster == Cluster():
        return False
    if jax.distributed.is_initialized():  # A study file can hold several sweeps.
        return True
    options = _join_options(cluster)
    # That service swallows SIGTERM, with which a scheduler asks a job to end.
    jax.config.update("jax_enable_preemption_service", False)
    place = f" at {options['coordinator_address']}" if options else ""
    late = f"The processes did not all meet{place} in {_JOIN_S} s: check that each has started"
    watch = threading.Timer(_JOIN_S, _leave, [f"{late} and can reach process 0"])
    watch.start()
    try:
        jax.distributed.initialize(**options)
    except Exception as error:  # Each launcher's detection fails in ways of its own.
        cause = str(error).partition("\n")[0].rstrip(".")
        if cause.endswith("be defined"):
            raise InputError(
                "--distributed found no Slurm, Open MPI or TPU job: "
                "give --coordinator, --processes and --process-id."
            ) from None
        raise InputError(f"The processes could not meet{place}: {cause}.") from None
    finally:
        watch.cancel()
    return True


def _leave(reason: str) -> None:
    """End at once. An orderly exit would wait for the other processes, while they wait for this."""
    print(f"Error: {reason}.", file=sys.stderr, flush=True)
    os._exit(1)


def _join_options(cluster: Cluster) -> dict[str, Any]:
    """What to tell `jax.distributed.initialize`. It detects the rest."""
    detect, address, processes, process_id = cluster
    options: dict[str, Any] = {}
    if not detect or processes is not None or process_id is not None:
        if address is None or processes is None or process_id is None:
            raise InputError("--coordinator, --processes and --process-id go together.")
        if not 0 <= process_id < processes:
            raise InputError(
                f"--process-id must be from 0 to --processes less 1, not {process_id}."
            )
    elif "OMPI_COMM_WORLD_SIZE" in os.environ and "OMPI_MCA_orte_hnp_uri" not in os.environ:
        # Open MPI 5, which JAX 0.10 does not detect and JAX 0.12 detects only through mpi4py.
        processes, process_id = _from_mpirun("SIZE"), _from_mpirun("RANK")
        address = address or os.environ.get("JAX_COORDINATOR_ADDRESS") or _mpirun_address()
        if "JAX_LOCAL_DEVICE_IDS" not in os.environ:
            options["local_device_ids"] = [_from_mpirun("LOCAL_RANK")]
    if address is None:
        return options
    host, _, port = address.rpartition(":")
    if not host or not port.isdecimal() or not 0 < int(port) < 2**16:
        raise InputError(f"--coordinator takes HOST:PORT, not {address!r}.")
    if process_id == 0:
        _check_free(int(port))
    return options | {
        "coordinator_address": address,
        "num_processes": processes,
        "process_id": process_id,
        "cluster_detection_method": None if processes is None else "deactivate",
        "coordinator_bind_address": address if host in _LOOPBACK else None,
    }


def _check_free(port: int) -> None:
    """JAX 0.10 can crash when it finds its port taken."""
    with socket.socket() as probe:
        probe.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        try:
            probe.bind(("127.0.0.1", port))
        except OSError:
            raise InputError(
                f"Process 0 cannot listen on port {port}: give --coordinator a free port."
            ) from None


def _from_mpirun(name: str) -> int:
    if not (value := os.environ.get(f"OMPI_COMM_WORLD_{name}", "")).isdecimal():
        raise InputError(f"Open MPI's OMPI_COMM_WORLD_{name} must be a number, not {value!r}.")
    return int(value)


def _mpirun_address() -> str:
    """Open MPI 5 does not say where process 0 runs, but a job's name holds mpirun's host."""
    job = os.environ.get("PMIX_NAMESPACE", "")
    port = os.environ.get("JAX_COORDINATOR_PORT") or 2**16 - 1 - zlib.crc32(job.encode()) % 2**12
    if os.environ.get("OMPI_COMM_WORLD_LOCAL_SIZE") == os.environ["OMPI_COMM_WORLD_SIZE"]:
        return f"127.0.0.1:{port}"
    named = re.fullmatch(r"[a-z]+-(.+)-\d+@\d+", job)
    here = os.environ.get("PMIX_HOSTNAME", "").partition(".")[0]
    if not named or (_from_mpirun("RANK") == 0 and named[1].partition(".")[0] != here):
        raise InputError(
            "Open MPI does not tell the others where process 0 runs: add --coordinator HOST:PORT."
        )
    return f"{named[1]}:{port}"
