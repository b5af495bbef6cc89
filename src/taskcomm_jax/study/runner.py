"""The loop over points and blocks, which carries on from earlier draws and may stop early."""

from collections.abc import Callable, Hashable, Iterator, Mapping
from typing import NamedTuple

import numpy as np

from taskcomm_jax.results.intervals import stopping_count
from taskcomm_jax.results.records import Records, Run
from taskcomm_jax.runtime.ahead import done_ahead
from taskcomm_jax.runtime.programs import MOST_PROGRAMS
from taskcomm_jax.runtime.progress import COMPILING, progress_bar
from taskcomm_jax.simulation.axes import Point
from taskcomm_jax.simulation.experiment import Experiment
from taskcomm_jax.simulation.metrics import empty_draws
from taskcomm_jax.study.fingerprinting import fit_digest

DEFAULT_DRAWS = 1000
# Those besides each method's own, which draw, estimate, reshape, check and score.
_PROGRAMS_A_SHAPE = 12


class Effort(NamedTuple):
    """How far each point goes: up to `draws`, or until its interval is ±`margin`."""

    draws: int | None
    margin: float | None

    def draws_on(self, stack: np.ndarray | None) -> int:
        """The most draws for a point. By default, a stack of channels is used once."""
        return self.draws or (DEFAULT_DRAWS if stack is None else len(stack))

    def enough(self, draws: np.ndarray, stack: np.ndarray | None, checked: int = 0) -> int | None:
        """The count at which these draws meet the margin, if they do.

        A stack may be sorted, say by distance, so no point stops before the end of one.
        """
        return stopping_count(draws, self.margin, checked, 0 if stack is None else len(stack))

    def lacking(self, run: Run | None, stack: np.ndarray | None) -> int:
        """The most draws that a point with this run still needs."""
        if run is None:
            return self.draws_on(stack)
        if self.enough(run.draws, stack):
            return 0
        return max(self.draws_on(stack) - len(run.draws), 0)


def run_points(
    experiments: Mapping[Point, Experiment],
    effort: Effort,
    records: Records,
    keep: Callable[[Point, Run], None],
    title: str | None,
) -> None:
    """Simulate what each point lacks in `records`, and give `keep` its run after each block."""
    stacks = {point: experiment.source.stack for point, experiment in experiments.items()}
    lacking = {p: effort.lacking(records.runs.get(p), stack) for p, stack in stacks.items()}
    total, listed = sum(map(effort.draws_on, stacks.values())), list(filter(lacking.get, stacks))
    points = _in_running_order({point: experiments[point] for point in listed})
    # The first solver is compiled as it is called, and the others meanwhile on idle cores.
    solvers = {experiments[p].solver_key: experiments[p].method.compile_solver for p in points}
    later = {key: job for key, job in list(solvers.items())[1:] if key is not None}
    compiled = set()
    bar = progress_bar(title, total, total - sum(lacking.values()))
    with bar as advance, done_ahead(later) as wait:
        for point in points:
            experiment = experiments[point]
            if (program := (point["method"], experiment.solver_key)) not in compiled:
                compiled.add(program)
                advance(0, COMPILING)
                wait(experiment.solver_key)
            run = records.runs.get(point) or _empty_run(experiment, records.extra_metrics)
            for longer, settled in _extend(run, experiment, effort, records.extra_metrics):
                keep(point, longer)
                advance(settled, "")
    if points != listed:  # Tables have their rows in the order of the records.
        records.runs.update({point: records.runs.pop(point) for point in experiments})


def _in_running_order(experiments: Mapping[Point, Experiment]) -> list[Point]:
    """The sweep's own order, unless that would release programs that are needed again.

    Then all the points of one shape run together.
    """
    by_shape: dict[Hashable, list[Point]] = {}
    for point, experiment in experiments.items():
        by_shape.setdefault(experiment.shape_key, []).append(point)
    methods = len({point["method"] for point in experiments})
    if len(by_shape) * (methods + _PROGRAMS_A_SHAPE) <= MOST_PROGRAMS:
        return list(experiments)
    return [point for points in by_shape.values() for point in points]


def _empty_run(experiment: Experiment, metrics: list[str]) -> Run:
    data = experiment.method.features.data
    return Run(
        draws=empty_draws(0, metrics),
        confusion=np.zeros((data.classes, data.classes), np.int64),
        fit=fit_digest(experiment),
        error_free_accuracy=experiment.error_free_accuracy(),
        correct=np.zeros(len(data.test_labels), np.uint32),
        robust_design=experiment.robust_design,
        tuning=experiment.tuning,
    )


def _extend(
    run: Run, experiment: Experiment, effort: Effort, metrics: list[str]
) -> Iterator[tuple[Run, int]]:
    """After each block: the run so far, and the draws that the block has done or made needless."""
    stack, labels = experiment.source.stack, experiment.method.features.data.test_labels
    # The folder may hold metrics that this sweep does not measure, which stay NaN in new draws.
    draws = empty_draws(effort.draws_on(stack), metrics)
    draws[: len(run.draws)] = run.draws
    for block in experiment.blocks(len(run.draws), len(draws)):
        done = len(run.draws)
        end = done + len(block.draws)
        draws[done:end][list(block.draws.dtype.names or ())] = block.draws
        enough = effort.enough(draws[:end], stack, checked=done)
        kept = draws[:enough].copy() if enough else draws[:end]
        run = run.extended(kept, block.decisions[: len(kept) - done], labels)
        yield run, (len(draws) if enough else end) - done
        if enough:
            return
