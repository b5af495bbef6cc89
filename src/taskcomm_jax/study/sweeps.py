"""`sweep`: methods compared over random channels, on a grid of settings."""

import os
import sys
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import islice
from numbers import Real
from pathlib import Path
from typing import Any

from taskcomm_jax.channels import rician
from taskcomm_jax.data.features import Features
from taskcomm_jax.data.precision import x64_requested
from taskcomm_jax.errors import InputError, warn
from taskcomm_jax.impairments.own import Impairment
from taskcomm_jax.io.study_files import command_run, save_study
from taskcomm_jax.results.records import Records
from taskcomm_jax.results.summaries import COLUMNS, check_metric_names
from taskcomm_jax.runtime.hardware import all_agree, is_writer, least_memory
from taskcomm_jax.runtime.program_cache import caching
from taskcomm_jax.runtime.progress import announce
from taskcomm_jax.schemes.named import Methods, named_methods
from taskcomm_jax.simulation.axes import IDEAL_RADIOS, Point
from taskcomm_jax.simulation.blocks import check_count, check_sizes
from taskcomm_jax.simulation.experiment import Experiment
from taskcomm_jax.simulation.grid import MOST_DRAWS, MOST_POINTS, claimed_names, grid
from taskcomm_jax.simulation.keys import seed_word
from taskcomm_jax.simulation.setups import Named, Setup
from taskcomm_jax.simulation.shared import Shared
from taskcomm_jax.store import resume
from taskcomm_jax.store.folder import Folder
from taskcomm_jax.store.merging import renamed, without_impairments, yielding
from taskcomm_jax.study import fingerprinting, sweep_warnings
from taskcomm_jax.study.forecast import forecast
from taskcomm_jax.study.former_sweeps import split_as_saved
from taskcomm_jax.study.inputs import (
    Metrics,
    extra_metrics,
    given_channels,
    named_channels,
    named_data,
    named_impairments,
)
from taskcomm_jax.study.python_studies import Description
from taskcomm_jax.study.results import Results
from taskcomm_jax.study.runner import Effort, run_points
from taskcomm_jax.system.link import Link


def sweep(
    data: Features | Sequence[Features] | Mapping[str, Features],
    link: Link,
    methods: Methods,
    *,
    power_dbm: float | Iterable[float] | None = None,
    snr_db: float | Iterable[float] | None = None,
    slots: int | Iterable[int] | None = None,
    rx: int | Iterable[int] | None = None,
    csi_error: float | Iterable[float] | None = None,
    pilots: int | Iterable[int] | None = None,
    age_s: float | Iterable[float] | None = None,
    speed_mps: float | Iterable[float] | None = None,
    carrier_hz: float | Iterable[float] | None = None,
    feedback_bits: int | Iterable[int | None] | None = None,
    bad_views: float | Iterable[float] | None = None,
    clip_db: float | Iterable[float | None] | None = None,
    rapp_smoothness: float | Iterable[float | None] | None = None,
    phase_noise_deg: float | Iterable[float] | None = None,
    phase_offset_deg: float | Iterable[float] | None = None,
    dropout: float | Iterable[float] | None = None,
    interference_db: float | Iterable[float | None] | None = None,
    adc_bits: int | Iterable[int | None] | None = None,
    loading: float | str | Iterable[float | str] | None = None,
    receiver: str | Iterable[str] | None = None,
    vary: Mapping[str, Any] | None = None,
    impairment: Impairment | Mapping[str, Impairment | None] | None = None,
    metrics: Metrics | None = None,
    csi_aware: bool = True,
    robust_precoding: bool = False,
    robust_receiver: bool = False,
    equal_power: bool = False,
    cap_power: bool = False,
    channel: Any = rician,
    groups: Any = None,
    draws: int | None = None,
    margin: float | None = None,
    seed: int = 0,
    block: int | None = None,
    out: str | os.PathLike[str] | None = None,
    cache: bool = True,
    progress: bool = True,
) -> Results:
    """Measure each method's accuracy, NMSE, ΔR and radiated power at every combination of the axes.

    In each draw, a method is designed for one channel, and the whole test set is sent
    with fresh noise. A draw's channel and noise depend on `seed` and its index alone, so all
    methods meet the same ones. A failed draw is counted, and scores as if nothing was sent.

    Args:
        data: features. Several, in a list or by name, are the axis `data`.
        link: for all the devices; with several feature sets, for those of the largest.
        methods: names such as "mcr2", precoder functions, or `Method` and `Scheme` objects.
            Several come in a list, or in a dictionary that names them.
        power_dbm: each device's budget, by default the link's. If the link's devices differ in
            power, this is the strongest's and the others keep their offsets. It and each argument
            down to `receiver` take one value, or several, which make an axis.
        snr_db: in place of `power_dbm`, how far the power is above the link's noise.
        slots: the channel uses T for each sample, by default the link's.
        rx: the server's antennas, by default the link's.
        csi_error: the relative error variance of the channel estimate that precoders and
            receivers work from, in [0, 1); by default 0. See `channels.estimate`.
        pilots: in place of `csi_error`: the server estimates the channel from this many orthogonal
            pilots, at least Σtx, at the link's power and noise. By default 0: it is given it.
        age_s: the precoder is designed on the channel of so many seconds ago, while receivers
            know or estimate the present one; by default 0.
        speed_mps: how fast the devices move, in metres a second. `age_s` needs it.
        carrier_hz: the carrier frequency, which sets how fast the channel ages; by default 3.5e9.
        feedback_bits: the bits of each real number of a precoder. It and the next eight are the
            impairments, which `Link` defines, and are by default the link's. In a list, None or
            "off" leaves out one that 0 would not.
        bad_views: the probability that a device has another test sample's features.
        clip_db: the peak power of each antenna's amplifier, in dB above its share of the budget.
        rapp_smoothness: with `clip_db`, p of Rapp's amplifier, in place of the hard clip.
        phase_noise_deg: the standard deviation of a device's phase from sample to sample.
        phase_offset_deg: that of a phase which holds for a draw, and comes after the design.
        dropout: the probability that a device falls silent for a draw, after the design.
        interference_db: one interferer's mean power at an antenna, in dB above the noise.
        adc_bits: the resolution of the server's ADCs.
        loading: the share of each feature's variance that the MAP classifier adds to every
            class's, and that precoders design for. By default "auto": 0.05, but for "min-error",
            which designs for more on a strong link.
        receiver: "map", the default, or "heavy-tailed", which is better on test data that differ
            from the training data. It replaces the MAP classifier in every method that has that.
        vary: further axes, as {name: values}: a setting such as "tx", "devices", "feature_size",
            "rician_factor" or "max_steps", or a keyword of your own functions.
        impairment: a fault of your own. Several by name, with None for none, are the axis
            `own_impairment`.
        metrics: what to measure besides the five of every `Results`: "top5_accuracy", "macro_f1",
            "balanced_accuracy", "log_loss", "ece" or "papr_db"; or a function `f(scores, labels)`.
            That gets a draw's log-probabilities, (samples, classes), and returns a value for each
            sample or one for all. Several come in a list, or in a dictionary that names them.
        csi_aware: whether receivers count the estimate's error as extra noise.
        robust_precoding: whether precoders do too, and allow for the impairments.
        robust_receiver: whether the receiver of each `Method` allows for the impairments.
        equal_power: scale each device to radiate just its budget on the test set. By default
            budgets are met on the training features, as in the paper. A `Scheme` is only ever
            turned down.
        cap_power: in place of `equal_power`, turn a device down if it would radiate more than its
            budget on the test set, and turn none up.
        channel: a model `f(key, link)`, or a stack of channels, of which draw i takes number i.
            Several, by name or as a list of models, are the axis `channel`.
        groups: a label for each channel of a stack. Those of one label, such as the subcarriers
            of one placement, count as one draw in intervals. By default, the file's own.
        draws: for each point; by default 1,000, or the number of channels in the stack.
        margin: stop a point once the 95% interval of its accuracy is within ±margin.
        seed: decides every channel, noise sample and random start.
        block: the draws that each JAX device takes at a time.
        out: a folder to save in every few seconds. Only what it lacks is computed. Its study.toml
            lets `taskcomm sweep --config` remake all that uses no function of your own.
        cache: whether to keep compiled programs on disk, for the next process.
        progress: whether to show a progress bar, and to say first if the sweep will take long.

    Returns:
        The points that were asked for; `load_results(out)` has all that the folder holds. In a
        notebook or an interactive shell, Ctrl-C returns the draws that are done.

    Example:
        >>> import numpy as np, taskcomm_jax as tc
        >>> labels = np.arange(200) % 2
        >>> z = labels[:, None] + np.random.default_rng(0).normal(size=(200, 4)) / 8
        >>> data = tc.Features(z[:100], labels[:100], z[100:], labels[100:], dims=(2, 2))
        >>> link = tc.Link(tx=(1, 1), rx=2)
        >>> results = tc.sweep(data, link, "none", power_dbm=[0, 10], draws=16, progress=False)
        >>> results.table().power_dbm.tolist()
        [0.0, 10.0]
    """
    effort = _effort(draws, margin)
    faults = {
        "feedback_bits": feedback_bits, "bad_views": bad_views, "clip_db": clip_db,
        "rapp_smoothness": rapp_smoothness, "phase_noise_deg": phase_noise_deg,
        "phase_offset_deg": phase_offset_deg, "dropout": dropout,
        "interference_db": interference_db, "adc_bits": adc_bits,
    }  # fmt: skip
    asked = _axes(
        vary, power_dbm=power_dbm, snr_db=snr_db, slots=slots, rx=rx, csi_error=csi_error,
        pilots=pilots, age_s=age_s, speed_mps=speed_mps, carrier_hz=carrier_hz, loading=loading,
        receiver=receiver, **faults,
    )  # fmt: skip
    named = {
        "data": named_data(data, link),
        "method": [Named(*pair) for pair in named_methods(methods).items()],
        "channel": named_channels(channel, link, groups),
    }
    named = split_as_saved(named, out)
    if impairment is not None:
        named["own_impairment"] = named_impairments(impairment)
    base = Setup(
        named["data"][0], named["method"][0], named["channel"][0], link,
        csi_aware=bool(csi_aware), equal_power=bool(equal_power), seed=int(seed_word(seed)),
        robust_precoding=bool(robust_precoding), x64=x64_requested(),
        cap_power=bool(cap_power), robust_receiver=bool(robust_receiver),
    )  # fmt: skip
    most = max(effort.draws_on(None if callable(one) else one) for _, one in named["channel"])
    by_name = [*named, *(name for name, values in faults.items() if values is not None)]
    claimed = claimed_names(base, asked | named, by_name)
    setups = grid(base, asked | named, most, COLUMNS, claimed)
    shared = Shared(extra_metrics(metrics), block)
    held = {n for p in setups for n in p if n in asked or p[n] != IDEAL_RADIOS.get(n)}
    check_metric_names((metric.name for metric in shared.metrics), held)
    for setup in setups.values():
        check_sizes(setup.sent_dims, setup.data.value.classes, setup.active_link)
    title = "Sweeping" if progress and is_writer() else None
    if title:
        announce(forecast(setups, effort, out))
    with caching(cache):
        with least_memory():
            experiments = {point: Experiment(setup, shared) for point, setup in setups.items()}
        new = fingerprinting.empty_records(experiments, shared, list(asked))
        new.claimed = claimed
        facts = list(setups), new.fingerprints, effort, block, out is None
        if not all_agree(repr(facts).encode()):
            raise InputError(
                "The processes of a sweep must all have the same features and settings."
            )
        sweep_warnings.of_channels(experiments, effort)
        sweep_warnings.of_test_samples(experiments)

    with caching(cache), Folder(None if out is None else Path(out)) as folder:
        records, places = _resumed(folder, new, experiments, shared)
        placed = {places[point]: experiment for point, experiment in experiments.items()}
        gaps = sweep_warnings.of_saved_draws(records, placed, effort, new.extra_metrics)
        holds_more = _holds_more(records, placed, effort, new.extra_metrics)

        def write_study() -> None:
            assert folder.path
            run = command_run() or Description(folder.path).of_sweep(
                base, asked | named, claimed, given_channels(channel, groups), shared.metrics,
                effort, block,
            )  # fmt: skip
            save_study(folder.path, run, holds_more=holds_more)

        try:
            with least_memory(), folder.keeping(records, write_study) as keep:
                # `keep` puts each point's growing run into `records`, and the folder saves them.
                run_points(placed, effort, records, keep, title)
        except KeyboardInterrupt:
            if not (records.runs.keys() & placed.keys() and _is_interactive()):
                raise
            warn("The sweep was interrupted: these are the draws done so far.")
    records = resume.asked_for(records, new, places)
    sweep_warnings.of_outcomes(records, experiments, gaps)
    return Results(records)


def _resumed(
    folder: Folder, new: Records, experiments: Mapping[Point, Experiment], shared: Shared
) -> tuple[Records, dict[Point, Point]]:
    """The records to add to, and each point's key there: its features may have another name."""
    saved, names = resume.align_names(folder.saved or Records(), new)
    places = {p: p.but(data=names.get(p["data"], p["data"])) for p in experiments}
    new = renamed(new, "data", names)
    if not saved.runs:
        return new, places
    saved = yielding(saved, new.claimed)
    theirs = [name for name in saved.claimed if name not in new.claimed]
    places = {p: without_impairments(place, theirs) for p, place in places.items()}
    new = yielding(new, theirs)
    new = fingerprinting.traced_as_before(new, saved, experiments, shared)
    fits = {
        place: fingerprinting.fit_digest(experiments[point])
        for point, place in places.items()
        if place in saved.runs and saved.runs[place].fit
    }
    return resume.join(folder, saved, new, set(places.values()), fits), places


def _holds_more(
    saved: Records, experiments: Mapping[Point, Experiment], effort: Effort, metrics: Iterable[str]
) -> bool:
    """Whether the folder has points, draws or metrics that this sweep alone might not make."""
    return bool(set(saved.extra_metrics) - set(metrics)) or any(
        point not in experiments
        or len(run.draws) > effort.draws_on(stack := experiments[point].source.stack)
        or (effort.enough(run.draws, stack) or len(run.draws)) < len(run.draws)
        for point, run in saved.runs.items()
    )


def _effort(draws: int | None, margin: float | None) -> Effort:
    if margin is not None and not (isinstance(margin, Real) and 0 < float(margin) < 1):
        raise InputError(f"margin is a fraction between 0 and 1, such as 0.002, not {margin}.")
    return Effort(None if draws is None else check_count("draws", draws, MOST_DRAWS), margin)


def _axes(vary: Mapping[str, Any] | None, **arguments: Any) -> dict[str, Any]:
    if not isinstance(vary, Mapping | None):
        raise InputError(f'vary takes a dictionary, such as {{"tx": [2, 4]}}, not {vary!r}.')
    asked = {name: values for name, values in arguments.items() if values is not None}
    for name, values in (vary or {}).items():
        if (name := str(name).replace("-", "_")) in asked:
            raise InputError(f"{name} is given twice: by itself, and as an axis to vary.")
        if name in ("data", "method", "channel", "own_impairment"):
            raise InputError(f"{name} is no setting to vary: list several, and they are an axis.")
        asked[name] = values
    if {"power_dbm", "snr_db"} <= asked.keys():
        raise InputError("`power_dbm` and `snr_db` both set the power.")
    # The study file reads the values a second time, which an iterator would not allow.
    return {
        name: list(islice(values, MOST_POINTS + 1)) if isinstance(values, Iterator) else values
        for name, values in asked.items()
    }


def _is_interactive() -> bool:
    """A script must stop at Ctrl-C, not go on with part of its results."""
    shell = sys.modules.get("IPython")
    return hasattr(sys, "ps1") or (shell is not None and shell.get_ipython() is not None)
