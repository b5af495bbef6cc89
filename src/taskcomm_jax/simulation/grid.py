"""From the values that a user asks for to the points of a sweep."""

import itertools
import math
from collections.abc import Callable, Collection, Mapping, Sequence, Sized
from numbers import Integral, Real
from typing import Any

import numpy as np

from taskcomm_jax.errors import InputError, warn
from taskcomm_jax.simulation.axes import (
    AXES,
    IDEAL_RADIOS,
    Axis,
    Point,
    as_text,
    axis_named,
    own_axis,
    settings_to_vary,
)
from taskcomm_jax.simulation.setups import MOTION, Named, Setup
from taskcomm_jax.system.link import OFF

MOST_POINTS = 100_000
MOST_DRAWS = 200_000_000
_WORDS = {float: "numbers", int: "whole numbers", bool: "truth values", str: "names"}


def claimed_names(base: Setup, asked: Mapping[str, Any], by_name: Collection[str]) -> list[str]:
    """The names of impairments that mean keywords of a user's functions in this sweep.

    Such a keyword, as `dropout` may be, keeps its name unless the impairment itself is set: in
    `base`, or by being among the axes that were asked for `by_name` and not under `vary`.
    """
    keywords = _keywords(base, asked)
    return [
        name
        for name, ideal in IDEAL_RADIOS.items()
        if name in keywords and name not in by_name and AXES[name].read(base) in (ideal, None)
    ]


def grid(
    base: Setup,
    asked: Mapping[str, Any],
    draws: int,
    columns: Collection[str],
    claimed: Collection[str] = (),
) -> dict[Point, Setup]:
    """The experiment at every combination of the asked values, which include the `Named` ones.

    A setting that does not apply to a method or a channel makes no further points for it.
    `columns` are the names that the results keep for themselves, which no axis may have.
    `claimed` are the `claimed_names`.
    """
    keywords = _keywords(base, asked)

    def axis_of(name: str) -> Axis:
        return own_axis(name) if name in claimed else axis_named(name)

    own = [name for name in keywords if name not in (*AXES, *columns, "init")]
    known = settings_to_vary() + own
    for name in asked:
        axis = axis_of(name)
        if name in keywords and name in columns:
            raise InputError(
                f"{name!r} is a column of the results: rename your keyword to vary it."
            )
        if name in keywords and not (axis.keyword or axis.kind is Named or name in MOTION):
            warn(
                f"{name} is a setting of the sweep, and is not passed to your keyword of that "
                f"name: rename the keyword to vary it."
            )
        if axis.kind is not Named and name not in known:
            raise InputError(
                f"There is no setting {name!r} to vary: choose from {', '.join(known)}."
            )
        if axis.keyword and name not in keywords:
            raise InputError(f"None of these methods and channels takes {name}.")
    axes = sorted(map(axis_of, asked), key=_place)
    values = {axis: checked_values(axis, asked[axis.name]) for axis in axes}
    _check_size({axis.name: len(listed) for axis, listed in values.items()}, draws)

    setups = [base]
    for axis, listed in values.items():
        setups = [axis.write(s, value) for s in setups for value in listed if axis.write]
    _check_effects(
        setups, {a.name: listed for a, listed in values.items() if a.name not in claimed}
    )
    return {_point(setup, columns, axis_of): setup for setup in setups}


def _check_effects(setups: Sequence[Setup], asked: Mapping[str, Any]) -> None:
    """Refuse settings that contradict each other, or that would change no point."""
    if any(setup.equal_power and setup.cap_power for setup in setups):
        raise InputError("`equal_power` turns devices up and `cap_power` never does: choose one.")
    for name in MOTION:
        if name in asked and all(setup.motion(name) is None for setup in setups):
            raise InputError(
                f"`{name}` tells how fast the channel ages, so it needs `age_s` above 0."
            )
    is_smooth = any(value != OFF for value in asked.get("rapp_smoothness", ()))
    if is_smooth and all(setup.link.clip_db is None for setup in setups):
        raise InputError("`rapp_smoothness` shapes the amplifier's limit, so it needs `clip_db`.")
    aged = [setup for setup in setups if setup.robust_precoding and setup.age_s]
    if aged and not any(s.csi.is_estimated or s.link.impairments for s in setups):
        warn(
            "`robust_precoding` changes nothing here. It allows for impairments and for the error "
            "of `pilots` or `csi_error`, but not for ageing."
        )


def _place(axis: Axis) -> int:
    """Users' keywords come beside ours."""
    return list(AXES).index(axis.name if axis.name in AXES else "rtol")


def _keywords(base: Setup, asked: Mapping[str, Any]) -> list[str]:
    faults = asked.get("own_impairment", [base.own_impairment])
    setups = (
        base.but(method=method, channel=channel, own_impairment=fault)
        for method, channel, fault in itertools.product(asked["method"], asked["channel"], faults)
    )
    return list({name: 0 for setup in setups for name in setup.options})


def _point(setup: Setup, columns: Collection[str], axis_of: Callable[[str], Axis]) -> Point:
    names = [*AXES, *(name for name in setup.keyword_settings if name not in columns)]
    return Point().but(**{name: axis_of(name).read(setup) for name in names})


def _check_size(counts: Mapping[str, int], draws: int) -> None:
    points = math.prod(counts.values())
    if points > MOST_POINTS or points * draws > MOST_DRAWS:
        sizes = " × ".join(f"{count:,} {name}" for name, count in counts.items() if count > 1)
        raise InputError(
            f"This grid is too large to finish: {points:,} points{f' ({sizes})' * bool(sizes)} of "
            f"{draws:,} draws. The points must be at most {MOST_POINTS:,}, and the draws must be "
            f"at most {MOST_DRAWS:,} in all."
        )


def checked_values(axis: Axis, given: Any) -> list[Any]:
    """One or several values of an axis, as a list of plain ones."""
    if axis.kind is Named:
        return list(given)
    if isinstance(given, str) or not np.iterable(given):
        given = [given]
    if isinstance(given, Sized):
        _check_size({axis.name: len(given)}, 1)
    values = [checked_value(axis, value) for value in itertools.islice(given, MOST_POINTS + 1)]
    if not values:
        raise InputError(f"{axis.name} must be one or more values, not none.")
    if len(set(values)) < len(values):
        raise InputError(f"{axis.name} lists a value twice: {', '.join(map(as_text, values))}.")
    return values


def checked_value(axis: Axis, value: Any) -> Any:
    """One value of an axis as a plain number, name or tuple, or a refusal."""
    if axis.per_device and np.ndim(value) == 1:
        return tuple(checked_value(axis, entry) for entry in value)
    if hasattr(value, "item") and not np.ndim(value):
        value = value.item()
    value = OFF if value is None and OFF in axis.words else value
    if isinstance(value, str) and value in axis.words:
        return value
    accepted: Any = {float: Real, int: Integral, object: Real | str}.get(axis.kind, axis.kind)
    if not isinstance(value, accepted):
        wanted = " or ".join([_WORDS.get(axis.kind, "numbers or names"), *map(repr, axis.words)])
        raise InputError(f"{axis.name} must be one or more {wanted}, not {value!r}.")
    if isinstance(value, Real):
        least, limit = axis.bounds
        # Pure line of sight is an infinite factor, so keywords are left to their functions.
        if math.isnan(value) or (math.isinf(value) and not axis.keyword):
            raise InputError(f"{axis.name} must be finite, not {value}.")
        if value < least or (float(value) >= limit and axis.bounds[0] > -math.inf):
            below = f" and below {limit:,}" if limit < math.inf else ", and finite"
            raise InputError(f"{axis.name} must be at least {least}{below}, not {value}.")
    return value if axis.kind is object else axis.kind(value)
