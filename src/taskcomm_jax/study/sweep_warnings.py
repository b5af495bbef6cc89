"""What a sweep warns of, before it runs and after."""

from collections.abc import Collection, Iterator
from typing import NamedTuple

import numpy as np

from taskcomm_jax.channels import recorded
from taskcomm_jax.data.strays import stray_samples
from taskcomm_jax.errors import warn
from taskcomm_jax.precoders.machinery.checked import FIRST_FAILURE, NOT_FINITE, failure_warning
from taskcomm_jax.results.comparisons import FAIR_POWER_RATIO, unequal_power_warning
from taskcomm_jax.results.records import Records, Run
from taskcomm_jax.results.summaries import unmeasured
from taskcomm_jax.runtime.declarations import declaration_of
from taskcomm_jax.runtime.hardware import gather, is_writer
from taskcomm_jax.schemes.scheme import Scheme
from taskcomm_jax.simulation.axes import describe_setting
from taskcomm_jax.simulation.experiment import Experiment
from taskcomm_jax.study.fingerprinting import Experiments
from taskcomm_jax.study.runner import Effort

# What happens in at most this share of the draws hardly moves a mean.
_RARE = 0.1


def of_channels(experiments: Experiments, effort: Effort) -> None:
    """Warn of channels in other units than the noise, and of stacks that are used in part."""
    if _lacks_array_gain(experiments):
        warn(
            "The channel scale 'unit-norm' has no array gain: as in the paper, each device's "
            "channel has a mean energy of 1 at any number of antennas, so accuracy may fall as "
            "they are added. For a gain, choose the scale 'unit-entries' (`channel_scale`)."
        )
    for name in dict.fromkeys(point["channel"] for point in experiments):
        using = {point: one for point, one in experiments.items() if point["channel"] == name}
        loudest = using[max(using, key=lambda point: point["snr_db"])]
        if (stack := loudest.source.stack) is not None:
            recorded.warn_if_unsuited(stack, (one.link for one in using.values()))
            for text in _stack_warnings(stack, effort):
                warn(text)
            continue
        first_block = np.arange(loudest.method.block_size, dtype=np.uint32)
        drawn = next(gather([loudest.source.true_channels(first_block)]))
        if np.isfinite(drawn).all() and drawn.any():
            recorded.warn_if_unsuited(recorded.as_stack(drawn, loudest.link), [loudest.link])


def _lacks_array_gain(experiments: Experiments) -> bool:
    """Whether counts of antennas are compared, on channels that are all of the paper's scale."""
    scales = {point["channel_scale"] for point in experiments} - {None}
    links = {(p["data"], p["devices"], p["rx"], p["tx"]) for p in experiments if p["channel_scale"]}
    return scales == {"unit-norm"} and len(links) > len({link[:2] for link in links})


def of_test_samples(experiments: Experiments) -> None:
    """Warn of stray values, where the power is set by the test set."""
    scaled = (one for p, one in experiments.items() if p["equal_power"] or p["cap_power"])
    sent = {one.method.features: one.setup for one in scaled}
    found = {}
    for features, setup in sent.items():
        if stray := stray_samples(features.data, FAIR_POWER_RATIO):
            name = setup.method.name if setup.method.value.features else setup.data.name
            found[name] = stray
    for name, stray in found.items():
        others = f" With {stray.samples - 1} more such, it" if stray.samples > 1 else " It"
        warn(
            f"Test sample {stray.sample} of {name!r} has the value {stray.value:.4g} in column "
            f"{stray.column} (both counting from 0), far from any in training.{others} raises the "
            f"energy of device {stray.device} by a factor of {stray.factor:.3g}, so holding that "
            f"to its budget turns it down for all samples. Correct or remove the sample."
        )


def _stack_warnings(stack: recorded.Recorded, effort: Effort) -> Iterator[str]:
    if (draws := effort.draws_on(stack)) != len(stack):
        use = "only the first are used" if draws < len(stack) else "they repeat with fresh noise"
        yield f"There are {len(stack)} channels for {draws} draws: {use}."
    if effort.margin and draws <= len(stack):
        yield "`margin` stops no point within a stack of channels, which may be sorted."
    if min(draws, len(stack)) > 1 and not np.asarray(stack.groups)[:draws].any():
        yield "These channels are all of one group, such as one placement, so there is no interval."


def of_saved_draws(
    saved: Records, experiments: Experiments, effort: Effort, metrics: Collection[str]
) -> set[tuple[str, str]]:
    """Warn if the folder has more draws than were asked for, or other extra `metrics`.

    Returns:
        The methods and metrics that it has warned of as empty.
    """
    runs = {point: saved.runs[point] for point in experiments if point in saved.runs}
    for point, run in runs.items():
        if (held := len(run.draws)) > (draws := effort.draws_on(experiments[point].source.stack)):
            text = f"The folder already holds {held} draws, not {draws}: all are kept."
            warn(text)
            break
    empty: set[tuple[str, str]] = set()
    if not saved.extra_metrics:
        return empty
    growing = {p for p, e in experiments.items() if effort.lacking(runs.get(p), e.source.stack)}
    # The folder's tables pool the seeds, so a gap under any seed empties a point's mean.
    by_seed = saved.by_seed()
    pooled = {p: by_seed[same] for p in experiments if (same := p.but(seed=None)) in by_seed}
    for name in saved.extra_metrics:
        gaps = {p for p in pooled if any(unmeasured(r.draws, name) for r in pooled[p].values())}
        if name not in metrics and (growing & pooled.keys()) - gaps:
            warn(
                f"The folder holds {name}, which is not among this sweep's `metrics`. It will be "
                f"empty at the points that get more draws."
            )
        gaps = {point for point in gaps if _can_measure(experiments[point], saved, name)}
        if name in metrics and gaps:
            empty.update((point["method"], name) for point in gaps)
            warn(
                f"Saved draws at {len(gaps)} of these points have no {name}, so it is empty there. "
                f"To get it, sweep into another `out`. Merging the two then fills the gaps."
            )
    return empty


def of_outcomes(records: Records, experiments: Experiments, warned: set[tuple[str, str]]) -> None:
    """Warn of failed draws, of empty metrics beyond those `warned` of, and of unfair powers."""
    if not is_writer():
        return
    axes = [name for name in records.columns() if name != "method"]
    findings: dict[tuple[str, str], list[tuple[float, str]]] = {}
    for point, run in records.runs.items():
        experiment, method = experiments[point], point["method"]
        # A power that follows from an SNR has many digits.
        setting = describe_setting(point.but(power_dbm=round(point["power_dbm"], 2)), axes)
        if failures := _failures(run.draws, experiment):
            warn(f"{method!r} at {setting}: {failures}")
        for topic, size, text in _findings(records, run, experiment):
            if (method, topic) not in warned:
                found = findings.setdefault((method, topic), [])
                found.append((size, f"{method!r} at {setting}: {text}"))
    for found in findings.values():
        more = f" This is the worst of {len(found)} such points." if len(found) > 1 else ""
        warn(max(found, key=lambda finding: finding[0])[1] + more)
    if unequal := unequal_power_warning(records):
        warn(unequal)


def _failures(draws: np.ndarray, experiment: Experiment) -> str:
    functions = experiment.setup.functions
    built_in = bool(declaration_of(functions.get("precoder", functions.get("fit"))))
    consequence, x64 = "score as if nothing was sent", experiment.latest.features.x64
    linear = not isinstance(experiment.setup.method.value, Scheme)
    text = failure_warning(draws["status"], consequence, x64=x64, built_in=built_in, linear=linear)
    if NOT_FINITE in draws["status"] and (own := experiment.setup.own_impairment).value:
        text += f" Look also for NaN or infinity in what your impairment {own.name!r} returns."
    return text


class _Finding(NamedTuple):
    """Something amiss at a point. Of a method's findings on one topic, the largest is told."""

    topic: str
    size: float
    text: str


def _findings(records: Records, run: Run, experiment: Experiment) -> Iterator[_Finding]:
    draws, is_scheme = run.draws, isinstance(experiment.setup.method.value, Scheme)
    # A `Method` is held to its budget on the training features instead, and fails if it is over.
    loudest = draws["loudest"][draws["status"] < FIRST_FAILURE]
    if is_scheme and len(loudest) and (share := loudest.mean()) > FAIR_POWER_RATIO:
        cure = "Scale its signal to link.budgets, in watts a slot, or use"
        if declaration_of(experiment.setup.functions.get("fit")):
            cure = "Its power was set on training samples. Use"
        text = (
            f"a device radiates {share:.3g} times its budget on the test set. {cure} "
            f"`equal_power=True` to turn it down."
        )
        yield _Finding("loudest", share, text)
    data = experiment.method.features.data
    if (strays := 1 - np.asarray(run.confusion).sum() / (len(draws) * len(data.test_labels))) > 0:
        text = (
            f"{100 * strays:.3g}% of its labels are above {data.classes - 1}, and count as wrong. "
            f"Classes are numbered from 0."
        )
        yield _Finding("stray labels", strays, text)
    if len(boosts := experiment.boosts) > _RARE * experiment.drawn:
        boost_db = 20 * np.log10(np.median(boosts))
        text = (
            f"a device is far under its budget in {len(boosts)} of {experiment.drawn} draws, and "
            f"`equal_power` turns it up, typically by {boost_db:.0f} dB. If it is meant to be "
            f"quiet, use `cap_power` instead, which only turns devices down."
        )
        yield _Finding("turned up", boost_db, text)
    if experiment.is_scored_on_its_training_channels:
        text = (
            "it was fitted on the very channels that score it, which flatters it. With two or more "
            "groups of channels, it is fitted on each half and scored on the other."
        )
        yield _Finding("training channels", 0, text)
    if experiment.gave_probabilities:
        text = (
            "its scores look like probabilities, but metrics read them as log-probabilities. "
            "Return their logarithms, or the logits."
        )
        yield _Finding("probabilities", 0, text)
    for name in records.extra_metrics if is_scheme else ["nmse", "delta_r", *records.extra_metrics]:
        if not _can_measure(experiment, records, name):
            text = (
                f"{name} is empty, as it needs scores and the receiver returns labels. Return "
                f"scores, (samples, classes), such as log-probabilities."
            )
            yield _Finding(name, 0, text)
        elif count := unmeasured(draws, name):
            text = f"{name} is NaN in {count} of {len(draws)} draws, so its mean is empty."
            yield _Finding(name, count, text)
        elif count := int(np.isinf(draws[name]).sum()):
            text = f"{name} is infinite in {count} of {len(draws)} draws, and so cannot be plotted."
            yield _Finding(name, count, text)


def _can_measure(experiment: Experiment, records: Records, name: str) -> bool:
    needs_scores = name in records.extra_metrics and records.metrics()[name].reads == "scores"
    return not needs_scores or experiment.latest.gives_scores is not False
