"""What a sweep warns of, before it runs and after."""

import warnings
from collections.abc import Iterator, Mapping

import numpy as np

from taskcomm_jax.channels import recorded
from taskcomm_jax.results.comparisons import unequal_power_warning
from taskcomm_jax.results.records import Records
from taskcomm_jax.runtime.hardware import is_writer
from taskcomm_jax.schemes.statuses import failure_warning
from taskcomm_jax.simulation.axes import Point, describe_setting
from taskcomm_jax.simulation.experiment import Experiment
from taskcomm_jax.study.runner import Effort


def of_channels(planned: Mapping[Point, Experiment], effort: Effort) -> None:
    """Warn of channels in other units than the noise, and of stacks that are used in part."""
    for name in dict.fromkeys(point["channel"] for point in planned):
        using = {point: one for point, one in planned.items() if point["channel"] == name}
        loudest = using[max(using, key=lambda point: point["snr_db"])]
        if loudest.stack is not None:
            recorded.warn_if_unsuited(loudest.stack, (one.link for one in using.values()))
            for text in _doubts(loudest.stack, effort):
                warnings.warn(text, stacklevel=3)
            continue
        with loudest.material.precision():
            drawn = loudest.some_channels()
        if np.isfinite(drawn).all() and drawn.any():
            recorded.warn_if_unsuited(recorded.as_stack(drawn, loudest.link), [loudest.link])


def _doubts(stack: recorded.Recorded, effort: Effort) -> Iterator[str]:
    if (draws := effort.draws_on(stack)) != len(stack):
        use = "only the first are used" if draws < len(stack) else "they repeat with fresh noise"
        yield f"There are {len(stack)} channels for {draws} draws: {use}."
    if effort.margin and draws <= len(stack):
        yield "margin stops no point within a stack of channels, which may be sorted."
    if min(draws, len(stack)) > 1 and not np.asarray(stack.groups)[:draws].any():
        yield "These channels are all of one group, such as one placement, so there is no interval."


def of_surplus(records: Records, placed: Mapping[Point, Experiment], effort: Effort) -> None:
    """Warn if the folder has more draws than were asked for."""
    for point in placed.keys() & records.runs.keys():
        held, draws = len(records.runs[point].draws), effort.draws_on(placed[point].stack)
        if held > draws:
            warnings.warn(
                f"The folder already holds {held} draws, not {draws}: all are kept.",
                stacklevel=3,
            )
            return


def of_outcomes(records: Records, planned: Mapping[Point, Experiment]) -> None:
    """Warn of failed draws, and of methods that radiate unequal power."""
    if not is_writer():
        return
    columns = [name for name in records.columns() if name != "method"]
    for point, run in records.runs.items():
        experiment = planned[point]
        ours, x64 = experiment.identities["method"]["precoder"] != "own", experiment.material.x64
        outcome = "score as if nothing was sent"
        if failures := failure_warning(run.draws["status"], outcome, x64=x64, ours=ours):
            # A power that follows from an SNR has many digits.
            setting = describe_setting(point.but(power_dbm=round(point["power_dbm"], 2)), columns)
            warnings.warn(f"{point['method']!r} at {setting}: {failures}", stacklevel=3)
    if unequal := unequal_power_warning(records):
        warnings.warn(unequal, stacklevel=3)
