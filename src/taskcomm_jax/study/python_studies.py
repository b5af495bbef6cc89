"""A call of `sweep` or `adapt` from Python, put as the command that would repeat it.

A study file holds names, numbers and paths, and never code. So a user's functions are left out,
and named. Where nothing would be left of a setting, it is an empty list, which makes the command
ask for that flag in place of taking its default.
"""

import dataclasses
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from taskcomm_jax import precoders
from taskcomm_jax.channels.ageing import MOVED
from taskcomm_jax.data.features import Features
from taskcomm_jax.data.precision import x64_requested
from taskcomm_jax.impairments.own import own_functions
from taskcomm_jax.io.study_files import Input, Settings, StudyRun
from taskcomm_jax.runtime.callables import name_of
from taskcomm_jax.runtime.declarations import declaration_of
from taskcomm_jax.schemes.linear import given_functions
from taskcomm_jax.schemes.named import as_method, method_names
from taskcomm_jax.simulation.axes import AXES, axis_named, own_axis
from taskcomm_jax.simulation.grid import checked_values
from taskcomm_jax.simulation.metrics import METRICS, Metric
from taskcomm_jax.simulation.setups import MOTION, Named, Setup, keywords_by_axis
from taskcomm_jax.study import study_settings
from taskcomm_jax.study.runner import Effort
from taskcomm_jax.study.study_inputs import Source, feature_sources, stack_source
from taskcomm_jax.system.link import IMPAIRMENTS, Link

_OF_SETUP = (
    "equal_power", "cap_power", "csi_aware", "robust_precoding", "robust_receiver", "x64", "seed",
)  # fmt: skip
# The axes that have flags of their own. The others go under `vary`, which takes any.
_AXIS_FLAGS = (
    "power_dbm", "snr_db", "slots", "rx", "csi_error", "pilots", "age_s", *MOTION, *IMPAIRMENTS,
    "loading", "receiver",
)  # fmt: skip
_TOO_LARGE = "which came from memory and are too large to copy"


class Description:
    """Gathers the settings of one call, for the study file of `folder`."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._chosen: Settings = {"features": []}
        self._left_out: list[str] = []
        self._also_read: list[Input] = []

    def of_sweep(
        self, base: Setup, asked: Mapping[str, Any], claimed: Collection[str],
        originals: Sequence[Any], metrics: Sequence[Metric], effort: Effort, block: int | None,
    ) -> StudyRun:  # fmt: skip
        """The sweep around `base`.

        Args:
            asked: the values of each axis, the `Named` ones too.
            claimed: the names of impairments that mean a user's keywords here.
            originals: its channels as the user gave them, before they were checked.
        """
        methods = self._set_features_and_methods(asked["data"], asked["method"])
        sources = self._set_channels(asked["channel"], originals)
        self._name_impairments(asked.get("own_impairment", ()))
        functions = [("channel", one) for one in sources if callable(one)]
        functions += [pair for method in methods for pair in given_functions(method).items()]
        taken = {name for role, one in functions for name in keywords_by_axis(one, role)}
        axes = {n: own_axis(n) if n in claimed else axis_named(n) for n in asked}
        self._set_axes({
            name: checked_values(axis, asked[name])
            for name, axis in axes.items()
            if axis.kind is not Named and (name in taken or not axis.keyword)
        })  # fmt: skip
        if not {"power_dbm", "snr_db"} & asked.keys():
            self._chosen["power_dbm"] = AXES["power_dbm"].read(base)
        self._set_metrics(metrics)
        counts = {"draws": effort.draws, "block": block}
        self._chosen |= {name: int(count) for name, count in counts.items() if count}
        self._chosen |= {"margin": float(effort.margin)} if effort.margin else {}

        settings = study_settings.sweep_defaults(base.link, sources, effort)
        settings |= {name: getattr(base, name) for name in _OF_SETUP}
        if "tx" in asked and not all(map(callable, sources)):
            self._chosen["tx"] = settings["tx"]  # It says which of a stack's antennas are whose.
        usual = study_settings.sweep_defaults(Link(), study_settings.MODELS, Effort(None, None))
        return self._run("sweep", settings, usual | {n: getattr(Setup, n) for n in _OF_SETUP})

    def of_adaptation(self, data: Any, config: Any) -> StudyRun:
        """The adaptation of features or views by this `AdaptConfig`."""
        if isinstance(data, Features):
            (source,) = self._sources([Named(data.name or "features", data)])
            self._chosen["features"] = source or []
        else:
            self._left_out.append(f"the views {data.name!r}, and the recipe of their encoders")
        self._chosen["method"] = self._built_in("of the precoder", as_method(config.method)) or []
        channel, _ = config.channel_and_csi()
        name = name_of(channel) if callable(channel) else "recorded"
        self._set_channels([Named(name, channel)], [config.channel])
        self._name_impairments([Named("own", config.impairment)])
        usual = study_settings.adapt_settings(type(config)(Link())) | {"x64": False}
        settings = study_settings.adapt_settings(config) | {"x64": x64_requested()}
        return self._run("adapt", settings, usual | study_settings.fading_defaults())

    def _run(self, command: str, settings: Settings, usual: Settings) -> StudyRun:
        """Of the remaining `settings`, those that are not the `usual` ones count as chosen."""
        varied = {name.replace("-", "_") for name in self._chosen.get("vary", ())}
        for name, value in settings.items():
            if name not in varied and value != usual.get(name):
                self._chosen.setdefault(name, value)
        defaults = study_settings.unreplaced(settings, self._chosen)
        return StudyRun(command, self._chosen, defaults, self._left_out, self._also_read)

    def _sources(self, sets: Sequence[Named]) -> list[Source]:
        sources, options, self._also_read = feature_sources(sets, self._folder)
        self._chosen |= options
        for (name, _), source in zip(sets, sources, strict=True):
            if source is None:
                self._left_out.append(f"the features of {name!r}, {_TOO_LARGE}")
        return sources

    def _set_features_and_methods(self, data: Sequence[Named], named: Sequence[Named]) -> list[Any]:
        """Return the methods that the file holds."""
        listed: Settings = {name: self._built_in(repr(name), method) for name, method in named}
        senders = [Named(n, one.features) for n, one in named if listed[n] and _sends_own(one)]
        self._chosen["methods"] = []  # This keeps its place near the top of the file.
        sources = self._sources([*data, *senders])
        self._chosen["features"] = _listing(
            dict(zip((name for name, _ in data), sources, strict=False))
        )
        for (name, _), source in zip(senders, sources[len(data) :], strict=True):
            prefix = f"{listed[name]}@"
            if isinstance(source, Input):
                listed[name] = dataclasses.replace(source, prefix=prefix)
            else:
                listed[name] = None if source is None else prefix + source
        listed = {name: value for name, value in listed.items() if value}
        self._chosen["methods"] = list(listed) if list(listed) == list(listed.values()) else listed
        return [method for name, method in named if name in listed]

    def _built_in(self, title: str, method: Any) -> str | None:
        """The name of the built-in method that this is, whatever features it sends."""
        # The methods with a fit may load Flax, so they are tried only for a fit that is ours.
        for name in method_names() if declaration_of(method.fit) else precoders.METHODS:
            known = as_method(name)
            fields = vars(known).keys() - ({"features"} if _sends_own(method) else set())
            is_alike = type(known) is type(method)
            if is_alike and all(vars(known)[field] is vars(method)[field] for field in fields):
                return name
        functions = given_functions(method).values()
        own = [one for one in functions if hasattr(one, "func") or not declaration_of(one)]
        self._left_out.append(f"the method {title} ({_names(own or functions)})")
        return None

    def _set_channels(self, named: Sequence[Named], originals: Sequence[Any]) -> list[Any]:
        """Return the models and stacks that the file holds."""
        held: dict[str, Any] = {}
        sources: dict[str, Source] = {}
        options: Settings = {}
        for (name, channel), original in zip(named, originals, strict=True):
            if callable(channel):
                source, own = _model(channel)
                problem = f"the channel {name!r} ({_names([channel])})"
            else:
                source, own = stack_source(name, channel, original, self._folder)
                problem = f"the channels {name!r}, {_TOO_LARGE}"
            if source is None:
                self._left_out.append(problem)
            # Each option is one flag, which serves every channel that takes it.
            elif source in sources.values() or any(options.get(k, own[k]) != own[k] for k in own):
                self._left_out.append(f"the channel {name!r}, since all share one set of options")
            else:
                held[name], sources[name] = channel, source
                options |= own
        self._chosen["channel"] = _listing(sources)
        neutral = {"pick_transmitters": False} | study_settings.neutral_settings()
        self._chosen |= {key: value for key, value in options.items() if value != neutral.get(key)}
        return list(held.values())

    def _name_impairments(self, named: Iterable[Named]) -> None:
        for name, impairment in named:
            if functions := own_functions(impairment):
                self._left_out.append(f"the impairment {name!r} ({_names(functions.values())})")

    def _set_axes(self, axes: Mapping[str, list[Any]]) -> None:
        neutral, vary = study_settings.neutral_settings(), {}
        for name, values in axes.items():
            self._chosen.pop(name, None)  # An axis overrides what is bound to a channel model.
            if any(isinstance(value, tuple) for value in values):
                self._left_out.append(f"the axis {name}, whose values differ by device")
                values = []
            # Under its own key, a neutral value would be read as no axis at all.
            if name in _AXIS_FLAGS and values != [neutral.get(name)]:
                self._chosen[name] = _one_or_list(values)
            else:
                vary[name.replace("_", "-")] = _one_or_list(values)
        if vary:
            self._chosen["vary"] = vary

    def _set_metrics(self, metrics: Sequence[Metric]) -> None:
        names = []
        for metric in metrics:
            assert metric.function is not None
            if built_in := [name for name in METRICS if METRICS[name].function is metric.function]:
                names += built_in
            else:
                self._left_out.append(f"the metric {metric.name!r} ({_names([metric.function])})")
        if names:
            self._chosen["metric"] = ["accuracy", *names]


def _model(channel: Any) -> tuple[Source, Settings]:
    """A built-in model's name and all its options. Any other function has no name here."""
    if not study_settings.is_model(channel) or declaration_of(channel) is None:
        return None, {}
    keywords = keywords_by_axis(channel, "channel")
    options = {name: np.asarray(keyword.default).tolist() for name, keyword in keywords.items()}
    profile = options.pop("profile", None)
    name = f"{name_of(channel)}-{profile}".lower() if profile else name_of(channel)
    return None if options.pop(MOVED) else name, options


def _sends_own(method: Any) -> bool:
    return isinstance(method.features, Features)


def _names(functions: Iterable[Callable[..., Any]]) -> str:
    """The names of functions, each with the keywords that are bound to it."""
    names = (
        f"{name_of(one)} with {' and '.join(bound)}" if bound else name_of(one)
        for one, bound in ((one, getattr(one, "keywords", None)) for one in functions)
    )
    return ", ".join(dict.fromkeys(names))


def _listing(sources: Mapping[str, Source]) -> Any:
    """The sources that a file holds: as a table, unless the command would give the same names."""
    held = {name: source for name, source in sources.items() if source}
    if all(name == _own_name(source) for name, source in held.items()):
        return _one_or_list(list(held.values()))
    return held


def _own_name(source: Input | str) -> str:
    if isinstance(source, str):
        return source
    return source.path.name if source.path.is_dir() else source.path.stem


def _one_or_list(values: list[Any]) -> Any:
    return values[0] if len(values) == 1 else values
