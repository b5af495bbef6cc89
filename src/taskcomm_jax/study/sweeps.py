"""`sweep`: methods compared over random channels, on a grid of settings."""

import itertools
import os
import sys
import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import ArrayLike

from taskcomm_jax.channels import recorded, rician
from taskcomm_jax.channels.shared import ChannelModel
from taskcomm_jax.errors import InputError
from taskcomm_jax.io.provenance import versions
from taskcomm_jax.montecarlo.blocks import block_size, check_count
from taskcomm_jax.montecarlo.experiment import Experiment
from taskcomm_jax.montecarlo.keys import seed_word
from taskcomm_jax.montecarlo.methods import Methods, named_methods
from taskcomm_jax.montecarlo.records import AXES, Point, Records, describe_setting, failure_summary
from taskcomm_jax.montecarlo.runner import Effort, run_points
from taskcomm_jax.montecarlo.scaling import rescaled
from taskcomm_jax.runtime.hardware import all_agree, is_writer
from taskcomm_jax.study.folder import kept_in
from taskcomm_jax.study.results import Results
from taskcomm_jax.system.features import Features
from taskcomm_jax.system.link import Link

DEFAULT_DRAWS = 1000
_MOST_RECORDS = 200_000_000


def sweep(
    data: Features,
    link: Link,
    methods: Methods,
    *,
    power_dbm: float | Iterable[float] | None = None,
    slots: int | Iterable[int] | None = None,
    rx: int | Iterable[int] | None = None,
    csi_error: float | Iterable[float] = 0.0,
    csi_aware: bool = True,
    channel: ChannelModel | ArrayLike = rician,
    draws: int | None = None,
    margin: float | None = None,
    seed: int = 0,
    block: int | None = None,
    out: str | os.PathLike[str] | None = None,
    progress: bool = True,
) -> Results:
    """Measure each method's accuracy, NMSE and ΔR at every combination of the axes.

    In each draw, a method designs its precoder for one channel, and the whole test set is sent
    with fresh noise. A draw's channel and noise depend on `seed` and its index alone, so all
    methods meet the same ones. A failed draw is counted, and scores as if nothing was sent.

    Args:
        methods: names such as "mcr2", precoder functions or `Method`s, in a list or by name.
        power_dbm, slots, rx: a value or several, by default the link's. If the link's devices
            differ in power, `power_dbm` is the strongest's and the others keep their offsets.
        csi_error: the relative error variance of the channel estimate that precoders and
            receivers work from, in [0, 1): a value or several. See `channels.estimate`.
        csi_aware: whether receivers count that error as extra noise.
        channel: a model `f(key, link)`, or a stack of channels, of which draw i takes number i.
        draws: for each point; by default 1,000, or the number of channels in the stack.
        margin: stop a point once the 95% interval of its accuracy is within ±margin.
        block: the draws that each device takes at a time.
        out: a folder to save in every few seconds, and to resume from.

    In a notebook or an interactive shell, Ctrl-C returns the draws that are done.
    """
    seed_word(seed)
    stack = None if callable(channel) else recorded.as_stack(channel, link)
    source: Any = channel if stack is None else stack
    experiment = Experiment(
        rescaled(data)[0], link, named_methods(methods), source, seed, csi_aware
    )
    axes = _axes(link, power_dbm, slots, rx, csi_error)
    points = _points(experiment.methods, axes)
    effort = Effort(
        _draws(draws, stack, len(points)), _margin(margin), block_size(experiment.stats, block)
    )
    for point in {(point.slots, point.rx): point for point in points}.values():
        experiment.check(point, effort.block_size)
    settings = axes | experiment.settings()
    if not all_agree(repr((settings, effort, out is None)).encode()):
        raise InputError("The processes of a sweep must all have the same features and settings.")
    records = Records(data.name, versions(), settings, experiment.error_free_accuracy())
    title = "Sweeping" if progress and is_writer() else None
    try:
        with kept_in(None if out is None else Path(out), records) as save:
            _warn_of_surplus(records, effort.draws)
            run_points(experiment, points, effort, records, save, title)
    except KeyboardInterrupt:
        if not (records.draws and _is_interactive()):
            raise
        warnings.warn("The sweep was interrupted: these are the draws done so far.", stacklevel=2)
    _warn_of_failures(records)
    return Results(records)


def _axes(link: Link, power_dbm: Any, slots: Any, rx: Any, csi_error: Any) -> dict[str, list[Any]]:
    axes = {
        "power_dbm": _values("power_dbm", power_dbm, np.max(link.power_dbm), float),
        "slots": _values("slots", slots, link.slots, int),
        "rx": _values("rx", rx, link.rx, int),
        "csi_error": _values("csi_error", csi_error, 0.0, float),
    }
    if outside := [error for error in axes["csi_error"] if not 0 <= error < 1]:
        raise InputError(f"csi_error must be at least 0 and below 1, not {outside[0]}.")
    return axes


def _values(name: str, given: Any, default: Any, kind: type) -> list[Any]:
    given = default if given is None else given
    lone = isinstance(given, str) or not np.iterable(given)
    values = np.asarray([given] if lone else list(given))
    if (
        values.ndim != 1
        or not values.size
        or values.dtype.kind not in ("iu" + "f" * (kind is float))
    ):
        wanted = "numbers" if kind is float else "whole numbers"
        raise InputError(f"{name} must be one or more {wanted}, not {given!r}.")
    if not np.isfinite(values).all():
        raise InputError(f"{name} must be finite, not {', '.join(map(str, values))}.")
    if len(set(values.tolist())) < len(values):
        raise InputError(f"{name} lists a value twice: {', '.join(map(str, values))}.")
    return [kind(value) for value in values]


def _points(methods: Iterable[str], axes: dict[str, list[Any]]) -> list[Point]:
    """Methods alternate, so that a faulty one shows early."""
    return [
        Point(method, *setting)
        for setting in itertools.product(*(axes[axis] for axis in AXES))
        for method in methods
    ]


def _draws(draws: int | None, stack: np.ndarray | None, points: int) -> int:
    if draws is None:
        draws = DEFAULT_DRAWS if stack is None else len(stack)
    draws = check_count("draws", draws, _MOST_RECORDS // points)
    if stack is not None and draws != len(stack):
        use = "only the first are used" if draws < len(stack) else "they repeat with fresh noise"
        warnings.warn(f"There are {len(stack)} channels for {draws} draws: {use}.", stacklevel=3)
    return draws


def _margin(margin: float | None) -> float | None:
    if margin is not None and not 0 < margin < 1:
        raise InputError(f"margin is a fraction between 0 and 1, such as 0.002, not {margin}.")
    return margin


def _is_interactive() -> bool:
    """A script must stop at Ctrl-C, not go on with part of its results."""
    shell = sys.modules.get("IPython")
    return hasattr(sys, "ps1") or (shell is not None and shell.get_ipython() is not None)


def _warn_of_surplus(records: Records, draws: int) -> None:
    most = max(map(len, records.draws.values()), default=0)
    if most > draws:
        warnings.warn(
            f"The folder already holds {most} draws, more than the {draws} asked: all are kept.",
            stacklevel=3,
        )


def _warn_of_failures(records: Records) -> None:
    for point, draws in records.draws.items():
        if (failures := failure_summary(draws["status"])) and is_writer():
            setting = describe_setting(point._asdict(), AXES if point.csi_error else AXES[:-1])
            warnings.warn(
                f"{point.method!r} at {setting}: {failures}, and score as if nothing was sent.",
                stacklevel=3,
            )
