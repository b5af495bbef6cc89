"""How long a sweep will take, from its sizes alone, so that it can say so before it starts.

The constants were measured on one core of a server's CPU, and are good to a factor of about three.
"""

import contextlib
import os
from collections import defaultdict
from collections.abc import Mapping
from pathlib import Path

import jax

from taskcomm_jax.data.text import count_of
from taskcomm_jax.errors import InputError
from taskcomm_jax.results.records import Run
from taskcomm_jax.runtime.declarations import declaration_of
from taskcomm_jax.simulation.axes import Point
from taskcomm_jax.simulation.common_shape import common_link
from taskcomm_jax.simulation.setups import Setup
from taskcomm_jax.store.files import load_records
from taskcomm_jax.study.runner import Effort

_LONG_S = 60
_MULTIPLICATIONS_A_SECOND = 5e9
# Compiling a method for one shape, and the checks and the scoring that methods share.
_METHOD_S, _SHAPE_S = 3.5, 3.5
# In multiplications: what one in a large matrix product counts for, and a noise sample.
_IN_A_PRODUCT, _NOISE_SAMPLE = 0.2, 20
# A size is named as a cause from these values on, which are about four times the paper's.
_NOTABLE = {"classes": 40, "features": 100, "slots": 4, "antennas": 80, "test samples": 4000}
_COMPILING = "compiling"


def forecast(
    setups: Mapping[Point, Setup], effort: Effort, out: str | os.PathLike[str] | None
) -> str | None:
    """A sentence with the time and its main cause, or None for a sweep that will not take long."""
    text = _forecast(setups, effort, {})
    if text and out is not None:
        with contextlib.suppress(InputError, OSError):  # The folder is judged when it is opened.
            text = _forecast(setups, effort, load_records(Path(out)).runs)
    return text


def _forecast(
    setups: Mapping[Point, Setup], effort: Effort, done: Mapping[Point, Run]
) -> str | None:
    seconds: dict[str, float] = defaultdict(float)
    draws: dict[str, int] = defaultdict(int)
    heaviest: dict[str, tuple[float, Setup]] = {}
    programs, unknown = set(), set()
    # Nothing is known of an accelerator's speed, so there only the compiling counts.
    speed = _MULTIPLICATIONS_A_SECOND * jax.device_count() if jax.default_backend() == "cpu" else 0
    for point, setup in setups.items():
        stack = None if callable(setup.channel.value) else setup.channel.value
        if not (lacking := effort.lacking(done.get(point), stack)):
            continue
        link = common_link(setup.active_link)
        programs.add(
            (setup.method.name, (setup.data.name, setup.sent_dims, jax.tree.structure(link)))
        )
        work = {"scoring": _scoring_work(setup)}
        declared = declaration_of(setup.functions.get("precoder"))
        if declared and declared.work:
            sizes = setup.data.value.classes, sum(setup.sent_dims), link
            work[f"solving {setup.method.name!r}"] = declared.work(*sizes)
        if not (declared and declared.work) or "fit" in setup.functions:
            unknown.add(setup.method.name)
        for task, each in work.items() if speed else ():
            seconds[task] += lacking * each / speed
            draws[task] += lacking
            if each > heaviest.get(task, (-1,))[0]:
                heaviest[task] = each, setup
    shapes = len({shape for _, shape in programs})
    seconds[_COMPILING] = _METHOD_S * len(programs) + _SHAPE_S * shapes
    if (total := sum(seconds.values())) < _LONG_S:
        return None

    task = max(seconds, key=seconds.__getitem__)
    if task == _COMPILING:
        methods = len({method for method, _ in programs})
        what = f"{count_of(methods, 'method')} for {count_of(shapes, 'shape')}"
        cause = f"compiling {what}, unless cached"
    else:
        cause = f"{task} in {count_of(draws[task], 'draw')}{_notable_sizes(heaviest[task][1])}"
    text = f"This sweep will take roughly {_duration(total)}, mostly {cause}."
    if unknown:
        text += f" That leaves out the work of {', '.join(map(repr, sorted(unknown)))}."
    return text + (" Points that reach the margin stop sooner." if effort.margin else "")


def _scoring_work(setup: Setup) -> float:
    """The multiplications to send the test set through one draw, and classify it."""
    data, dim, link = setup.data.value, sum(setup.sent_dims), setup.active_link
    rows = 2 * link.slots * common_link(link).rx
    size = min(rows, dim)
    a_sample = _IN_A_PRODUCT * (data.classes * size**2 / 2 + dim * rows)
    a_sample += _NOISE_SAMPLE * 2 * link.slots * link.rx
    a_class = _IN_A_PRODUCT * dim**2 * size + 2 * size**3
    return len(data.test_labels) * a_sample + data.classes * a_class


def _notable_sizes(setup: Setup) -> str:
    data, link = setup.data.value, setup.active_link
    sizes = (
        data.classes,
        sum(setup.sent_dims),
        link.slots,
        link.rx + sum(link.tx),
        len(data.test_labels),
    )
    named = zip(_NOTABLE.items(), sizes, strict=True)
    notable = [f"{size:,} {name}" for (name, least), size in named if size >= least]
    return f", with {' and '.join(notable)}" if notable else ""


def _duration(seconds: float) -> str:
    for unit, length in (("day", 86_400), ("hour", 3600)):
        if seconds >= 2 * length:
            return count_of(round(seconds / length), unit)
    return count_of(round(seconds / 60), "minute")
