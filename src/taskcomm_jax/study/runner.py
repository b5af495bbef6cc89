"""The loop over points and blocks, which stops early, saves as it goes and carries on."""

import time
from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple

import numpy as np

from taskcomm_jax.results.intervals import stopping_count
from taskcomm_jax.results.records import RECORD, Records, Run
from taskcomm_jax.runtime.ahead import done_ahead
from taskcomm_jax.runtime.progress import COMPILING, progress_bar
from taskcomm_jax.simulation.axes import Point
from taskcomm_jax.simulation.experiment import Experiment

DEFAULT_DRAWS = 1000
_SAVE_INTERVAL_S = 2.0
_WORK_PER_SAVE = 10


class Effort(NamedTuple):
    """How far each point goes: up to `draws`, or until its interval is ±`margin`."""

    draws: int | None
    margin: float | None

    def draws_on(self, stack: np.ndarray | None) -> int:
        """By default, a stack of channels is used once."""
        return self.draws or (DEFAULT_DRAWS if stack is None else len(stack))

    def enough(self, draws: np.ndarray, stack: np.ndarray | None, checked: int = 0) -> int | None:
        """A stack may be in any order, say by distance, so no point stops before its end."""
        return stopping_count(draws, self.margin, checked, 0 if stack is None else len(stack))


def run_points(
    experiments: Mapping[Point, Experiment],
    effort: Effort,
    records: Records,
    save: Callable[[], None],
    title: str | None,
) -> None:
    """Add to `records` whatever each point still lacks, calling `save` every few seconds.

    `records` is consistent at every moment, so the caller can keep it after an interruption.
    """
    wanted = {p: _wanted(records.runs.get(p), effort, e.stack) for p, e in experiments.items()}
    next_save = time.monotonic() + _SAVE_INTERVAL_S
    total = sum(effort.draws_on(experiment.stack) for experiment in experiments.values())
    points = list(filter(wanted.get, experiments))
    solvers = {experiments[p].solver_key: experiments[p].compile_solver for p in points}
    later = {key: job for key, job in list(solvers.items())[1:] if key is not None}
    compiled = set()
    bar = progress_bar(title, total, total - sum(wanted.values()))
    with bar as advance, done_ahead(later) as wait:
        for point in points:
            if (program := (point["method"], experiments[point].solver_key)) not in compiled:
                compiled.add(program)
                advance(0, COMPILING)
                wait(experiments[point].solver_key)
            with experiments[point].material.precision():
                for progress in _extend(experiments[point], point, effort, records):
                    advance(progress, "")
                    if (started := time.monotonic()) > next_save:
                        save()
                        spent = time.monotonic() - started
                        next_save = started + max(_SAVE_INTERVAL_S, _WORK_PER_SAVE * spent)


def _wanted(saved: Run | None, effort: Effort, stack: np.ndarray | None) -> int:
    if saved is None:
        return effort.draws_on(stack)
    if effort.enough(saved.draws, stack):
        return 0
    return max(effort.draws_on(stack) - len(saved.draws), 0)


def _extend(
    experiment: Experiment, point: Point, effort: Effort, records: Records
) -> Iterator[int]:
    """Run one point to its end, and yield the number of draws that each block settles."""
    if probe := experiment.fit_probe(point):
        records.identities["method"][point["method"]][probe] = experiment.fit_identity()
    draws = np.zeros(effort.draws_on(experiment.stack), RECORD)
    nothing = np.zeros((experiment.material.data.classes,) * 2, np.int64)
    run = records.runs.get(point) or Run(draws[:0], nothing, experiment.error_free_accuracy())
    draws[: len(run.draws)] = run.draws
    for block in experiment.blocks(len(run.draws), len(draws)):
        done = len(run.draws)
        end = done + len(block.draws)
        draws[done:end] = block.draws
        enough = effort.enough(draws[:end], experiment.stack, checked=done)
        kept = draws[:enough].copy() if enough else draws[:end]
        confusion = run.confusion + block.confusions[: len(kept) - done].sum(0, np.int64)
        records.runs[point] = run = run._replace(draws=kept, confusion=confusion)
        yield (len(draws) if enough else end) - done
        if enough:
            return
