"""How a command starts JAX: every core, a cache of compiled programs, and several hosts."""

import atexit
import contextlib
import gc
import os
import sys
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any, NamedTuple

from typer import Option

from taskcomm_jax.errors import InputError

_CACHE_BYTES = 2**30
_OBJECTS_BETWEEN_COLLECTIONS = 50_000
_UNREADABLE = "Error reading persistent compilation cache entry for '"
_LOOPBACK = ("localhost", "127.0.0.1", "[::1]")

X64 = Annotated[bool, Option("--x64", help="Compute in float64, not float32.")]


class Cluster(NamedTuple):
    """The flags that tell a process how to find the others. By default it is alone."""

    distributed: Annotated[
        bool, Option("--distributed", help="Join the processes of a Slurm, Open MPI or TPU job.")
    ] = False
    coordinator: Annotated[
        str | None, Option(metavar="HOST:PORT", help="Or join by hand: the address of process 0.")
    ] = None
    processes: Annotated[int | None, Option(help="With --coordinator: how many there are.")] = None
    process_id: Annotated[int | None, Option(help="With --coordinator: this one, from 0.")] = None


@contextlib.contextmanager
def started(*, x64: bool = False, cluster: Cluster | None = None) -> Iterator[None]:
    """Set JAX up for a command. Inside a program where it already runs, only `x64` applies."""
    import jax

    from taskcomm_jax.io.provenance import versions
    from taskcomm_jax.runtime.hardware import claim_cores
    from taskcomm_jax.runtime.traces import traces_kept_in

    folder = None
    if claim_cores():
        folder = _use_cache()
        _collect_garbage_rarely()
    traces = traces_kept_in(folder, str(versions())) if folder else contextlib.nullcontext()
    joined = cluster is not None and _join(cluster)
    try:
        with traces, jax.enable_x64(x64 or jax.config.values["jax_enable_x64"]):
            yield
    except (OSError, KeyboardInterrupt) as error:
        if not joined:
            raise
        # An orderly exit would wait for the other processes, while they wait for this one.
        print(f"Error: {str(error) or 'interrupted'}.", file=sys.stderr, flush=True)
        os._exit(1)


def cache_folder() -> Path | None:
    """Where compiled programs are kept. JAX's own environment variables come first."""
    import jax
    import platformdirs

    if not jax.config.values["jax_enable_compilation_cache"]:
        return None
    chosen = jax.config.values["jax_compilation_cache_dir"]
    return Path(chosen) if chosen else platformdirs.user_cache_path("taskcomm-jax") / "programs"


def _collect_garbage_rarely() -> None:
    """Imports and tracing make many objects that last, which Python would scan over and over."""
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    atexit.register(gc.freeze)


def _use_cache() -> Path | None:
    import jax

    folder = cache_folder()
    if folder is None:
        return None
    if not jax.config.values["jax_compilation_cache_dir"]:
        try:
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            _trim(folder)
        except OSError:
            return None
        jax.config.update("jax_compilation_cache_dir", str(folder))
        _drop_unreadable_entries(folder)
    if "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS" not in os.environ:
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    warnings.filterwarnings("ignore", "Error writing persistent compilation cache")
    return folder


def _trim(folder: Path) -> None:
    """Keep the newest programs that fit. JAX's own limit stops working after a kill mid-write."""
    entries = [(entry.stat(), entry) for entry in folder.glob("*-*")]
    total = 0
    for status, entry in sorted(entries, key=lambda pair: -pair[0].st_mtime):
        total += status.st_size
        if total > _CACHE_BYTES:
            entry.unlink(missing_ok=True)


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

    options = _by_hand(cluster)
    if not options and not cluster.distributed:
        return False
    # That service swallows SIGTERM, with which a scheduler asks a job to end.
    jax.config.update("jax_enable_preemption_service", False)
    try:
        jax.distributed.initialize(**options)
    except ValueError:
        raise InputError(
            "--distributed found no Slurm, Open MPI or TPU job: "
            "give --coordinator, --processes and --process-id."
        ) from None
    return True


def _by_hand(cluster: Cluster) -> dict[str, Any]:
    _, address, processes, process_id = cluster
    if address is None and processes is None and process_id is None:
        return {}
    if address is None or processes is None or process_id is None:
        raise InputError("--coordinator, --processes and --process-id go together.")
    host, _, port = address.rpartition(":")
    if not host or not port.isdecimal() or not 0 < int(port) < 2**16:
        raise InputError(f"--coordinator takes HOST:PORT, not {address!r}.")
    if not 0 <= process_id < processes:
        raise InputError(f"--process-id must be from 0 to --processes less 1, not {process_id}.")
    return {
        "coordinator_address": address,
        "num_processes": processes,
        "process_id": process_id,
        "cluster_detection_method": "deactivate",
        "coordinator_bind_address": address if host in _LOOPBACK else None,
    }
