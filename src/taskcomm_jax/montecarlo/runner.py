"""The loop over points and blocks, which stops early, saves as it goes and carries on."""

import time
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from taskcomm_jax.montecarlo.experiment import Experiment
from taskcomm_jax.montecarlo.intervals import stopping_count
from taskcomm_jax.montecarlo.records import RECORD, Point, Records
from taskcomm_jax.runtime.progress import progress_bar

_SAVE_INTERVAL_S = 2.0
_WORK_PER_SAVE = 10


class Effort(NamedTuple):
    """How far each point goes: up to `draws`, in blocks, or until its interval is ±`margin`."""

    draws: int
    margin: float | None
    block_size: int


def run_points(
    experiment: Experiment,
    points: Sequence[Point],
    effort: Effort,
    records: Records,
    save: Callable[[], None],
    title: str | None,
) -> None:
    """Add to `records` whatever each point still lacks, calling `save` every few seconds.

    `records` is consistent at every moment, so the caller can keep it after an interruption.
    """
    wanted = {point: _wanted(records.draws.get(point), effort) for point in points}
    next_save = time.monotonic() + _SAVE_INTERVAL_S
    total = effort.draws * len(points)
    with progress_bar(title, total, total - sum(wanted.values())) as advance:
        for point in filter(wanted.get, points):
            for progress in _extend(experiment, point, effort, records):
                advance(progress, "")
                if (started := time.monotonic()) > next_save:
                    save()
                    spent = time.monotonic() - started
                    next_save = started + max(_SAVE_INTERVAL_S, _WORK_PER_SAVE * spent)


def _wanted(saved: np.ndarray | None, effort: Effort) -> int:
    if saved is None:
        return effort.draws
    if stopping_count(saved["accuracy"], effort.margin):
        return 0
    return max(effort.draws - len(saved), 0)


def _extend(
    experiment: Experiment, point: Point, effort: Effort, records: Records
) -> Iterator[int]:
    """Run one point to its end, and yield the number of draws that each block settles."""
    saved = records.draws.get(point, np.empty(0, RECORD))
    draws, done = np.zeros(effort.draws, RECORD), len(saved)
    draws[:done] = saved
    for block in experiment.blocks(point, done, effort.draws, effort.block_size):
        end = done + len(block)
        draws[done:end] = block
        if enough := stopping_count(draws["accuracy"][:end], effort.margin, checked=done):
            records.draws[point] = draws[:enough].copy()
            yield effort.draws - done
            return
        records.draws[point], done = draws[:end], end
        yield len(block)
