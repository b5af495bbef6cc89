"""The features, channels, impairments and metrics of a sweep: one, a list, or a dictionary."""

import dataclasses
import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from taskcomm_jax.channels import recorded
from taskcomm_jax.data.features import Features
from taskcomm_jax.errors import InputError
from taskcomm_jax.impairments.own import own_functions
from taskcomm_jax.runtime.callables import name_of
from taskcomm_jax.runtime.declarations import declaration_of
from taskcomm_jax.simulation.metrics import METRICS, STANDARD, Metric, own_metric
from taskcomm_jax.simulation.prepared_features import count_tests
from taskcomm_jax.simulation.setups import NO_IMPAIRMENT, Named
from taskcomm_jax.system.link import Link

MetricLike = str | Callable[..., Any]
Metrics = MetricLike | Iterable[MetricLike] | Mapping[str, MetricLike]


def named_data(data: Any, link: Link) -> list[Named]:
    """Feature sets by name. The link has the devices of the largest; others take the first."""
    if isinstance(data, Mapping):
        pairs = list(data.items())
    else:
        listed = data if isinstance(data, Sequence) and not isinstance(data, str) else [data]
        pairs = [(getattr(one, "name", "") or "features", one) for one in listed]
    if wrong := [one for _, one in pairs if not isinstance(one, Features)]:
        raise InputError(
            f"data must be Features, as load_features returns, not {type(wrong[0]).__name__}."
        )
    named = _distinct("feature set", pairs)
    if (devices := max(len(one.dims) for _, one in named)) != len(link.tx):
        raise InputError(f"The features come from {devices} devices, but tx lists {len(link.tx)}.")
    return named


def named_channels(channel: Any, link: Link, groups: Any) -> list[Named]:
    """Models and checked stacks by name. With several, `groups` is a dictionary too."""
    named = _distinct("channel", _channel_pairs(channel))
    if not isinstance(groups, Mapping):
        stacks = [name for name, one in named if not callable(one)] or [named[0].name]
        groups = dict.fromkeys(stacks, groups)
    if unknown := set(groups) - {name for name, _ in named}:
        raise InputError(f"groups names {unknown.pop()!r}, which is not one of the channels.")
    return [Named(name, checked_channel(one, link, groups.get(name))) for name, one in named]


def given_channels(channel: Any, groups: Any) -> list[Any]:
    """Each channel as the user gave it, or None for all if `groups` may have changed it."""
    return [one if groups is None else None for _, one in _channel_pairs(channel)]


def _channel_pairs(channel: Any) -> list[tuple[Any, Any]]:
    if isinstance(channel, Mapping):
        return list(channel.items())
    several = isinstance(channel, list | tuple) and any(map(callable, channel))
    return [(_name(one), one) for one in (channel if several else [channel])]


def checked_channel(channel: Any, link: Link, groups: Any) -> Any:
    """A model as it is, or a stack with its groups."""
    if isinstance(channel, str | os.PathLike):
        raise InputError(
            f"channel takes a model such as tc.channels.rayleigh, or what tc.load_channels "
            f"returns, not the name {str(channel)!r}."
        )
    if not callable(channel):
        return recorded.as_stack(channel, link, groups)
    if groups is not None:
        raise InputError("groups are for a stack of channels: a model's draws are independent.")
    return channel


def named_impairments(impairment: Any) -> list[Named]:
    """A user's impairments by name. One alone is named after its first function."""
    if isinstance(impairment, list | tuple):
        raise InputError(
            "impairment takes one tc.Impairment, or a dictionary of several to compare. To apply "
            "two faults together, give both to one Impairment."
        )
    if not isinstance(impairment, Mapping):
        name = name_of(next(iter(own_functions(impairment).values())))
        impairment = {"own" if name in ("<lambda>", NO_IMPAIRMENT.name) else name: impairment}
    named = _distinct("impairment", list(impairment.items()))
    for name, one in named:
        if own_functions(one) and name == NO_IMPAIRMENT.name:
            raise InputError(f"{name!r} stands for no impairment: give yours another name.")
    return named


def extra_metrics(metrics: Metrics | None) -> list[Metric]:
    """The metrics that were asked for, less the standard ones, which every sweep has."""
    pairs: list[tuple[Any, Any]]
    if isinstance(metrics, Mapping):
        pairs = list(metrics.items())
    else:
        several = isinstance(metrics, Iterable) and not isinstance(metrics, str)
        listed: Any = metrics if several else [] if metrics is None else [metrics]
        pairs = [(name_of(one) if callable(one) else one, one) for one in listed]
    extra = []
    for name, metric in _distinct("metric", pairs) if pairs else ():
        if name == "<lambda>":
            raise InputError('A lambda needs a name to be a metric, as in {"missed": lambda …}.')
        if callable(metric):
            extra.append(own_metric(name, metric))
        elif not isinstance(metric, str) or metric not in METRICS:
            raise InputError(
                f"Unknown metric {metric!r}: choose from {', '.join(METRICS)}, or give a function "
                f"f(scores, labels)."
            )
        elif metric not in STANDARD:
            extra.append(dataclasses.replace(METRICS[metric], name=name))
        elif name != metric:
            raise InputError(f"Every sweep measures {metric}, which cannot be called {name!r}.")
    return extra


def describe_data(data: Features) -> dict[str, Any]:
    """What tables and plots need to know of a feature set, as JSON values."""
    return {
        "title": data.name,
        "dims": [int(size) for size in data.dims],
        "class_names": list(data.class_names or map(str, range(data.classes))),
        "test_counts": count_tests(data).tolist(),
    } | _test_groups(data)


def _test_groups(data: Features) -> dict[str, list[int]]:
    if data.test_groups is None:
        return {}
    return {"test_groups": np.unique(data.test_groups, return_inverse=True)[1].tolist()}


def _name(channel: Any) -> str:
    if not callable(channel):
        return "recorded"
    name = name_of(channel)
    profile = declaration_of(channel) and getattr(channel, "keywords", {}).get("profile")
    return f"{name}-{profile}".lower() if profile else name


def _distinct(what: str, pairs: Sequence[tuple[Any, Any]]) -> list[Named]:
    names = [str(name) for name, _ in pairs]
    if not names:
        raise InputError(f"A sweep needs at least one {what}.")
    if twice := [name for name in names if names.count(name) > 1]:
        raise InputError(f"More than one {what} is called {twice[0]!r}: name them in a dictionary.")
    return [Named(name, value) for name, (_, value) in zip(names, pairs, strict=True)]
