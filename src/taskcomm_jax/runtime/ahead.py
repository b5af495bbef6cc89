"""Compiling later programs on idle cores, while an earlier one compiles or runs."""

import concurrent.futures
import contextlib
import contextvars
from collections.abc import Callable, Hashable, Iterator, Mapping

import jax

from taskcomm_jax.runtime.hardware import core_count

# Tracing holds the GIL, and takes a third as long as compiling, so more threads would only wait.
_MOST_THREADS = 3
# Programs are released when long unused, so one that is made too early would be made twice.
_MOST_AHEAD = 6


@contextlib.contextmanager
def done_ahead(jobs: Mapping[Hashable, Callable[[], object]]) -> Iterator[Callable[..., None]]:
    """Run jobs whose only effect is to fill caches, in order, on background threads.

    Yields `wait(key)`, which cancels that job if it has not started, and otherwise waits for it.
    The caller then does the same work itself, and finds it cached if the job ran. A job's error is
    dropped, since the caller will meet it too. No job runs on a single core, or with several
    processes, which must all work in the same order.
    """
    threads = min(core_count() - 1, _MOST_THREADS) if jax.process_count() == 1 else 0
    pool = concurrent.futures.ThreadPoolExecutor(max(threads, 1), "compile")
    waiting = dict(jobs) if threads else {}
    futures: dict[Hashable, concurrent.futures.Future[object]] = {}

    def submit_more() -> None:
        while waiting and len(futures) < _MOST_AHEAD:
            key = next(iter(waiting))
            # A new thread does not inherit context variables, such as whether to use the disk.
            futures[key] = pool.submit(contextvars.copy_context().run, waiting.pop(key))

    def wait(key: Hashable) -> None:
        waiting.pop(key, None)
        if (future := futures.pop(key, None)) and not future.cancel():
            future.exception()  # This waits as `result` does, but does not raise.
        submit_more()

    try:
        submit_more()
        yield wait
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
