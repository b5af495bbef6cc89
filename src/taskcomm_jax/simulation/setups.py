"""Everything that decides what the draws of one point give."""

import dataclasses
import functools
import inspect
from collections.abc import Callable, Iterable, Mapping
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from taskcomm_jax.errors import InputError
from taskcomm_jax.impairments.own import own_functions
from taskcomm_jax.runtime.callables import keywords_of
from taskcomm_jax.runtime.declarations import declaration_of
from taskcomm_jax.schemes.linear import POSITIONAL, given_functions, receiver_named
from taskcomm_jax.simulation.channel_source import DEFAULT_CARRIER_HZ, Csi
from taskcomm_jax.system.link import Link
from taskcomm_jax.system.realform import AUTO, DEFAULT_LOADING, fixed_loading

# The keywords that ageing reads, as may a user's function, with their defaults.
MOTION = {"speed_mps": None, "carrier_hz": DEFAULT_CARRIER_HZ}
_PER_DEVICE = ("distance_m", "bearing_deg")


class Named(NamedTuple):
    """Features, a method, a channel or an impairment, with what tables and plots call it."""

    name: str
    value: Any


NO_IMPAIRMENT = Named("none", None)


@dataclasses.dataclass(frozen=True, eq=False)
class Setup:
    """One experiment. An axis is a way to change it.

    Attributes:
        channel: a model, or a stack of channels that the draws take in turn.
        link: for all the devices, though only the first `devices` send.
        feature_size: the principal components that each device keeps; None keeps the features.
        receiver: the name of the classifier that stands in wherever a method has the MAP one.
        x64: whether float64 was asked for. Features that need it get it anyway, but channels do
            not, since a seed gives other channels in float64.
        own_impairment: a user's `Impairment`, or None. The link has the built-in ones.
        keywords: for whichever of its functions take them.
    """

    data: Named
    method: Named
    channel: Named
    link: Link
    devices: int | None = None
    feature_size: int | None = None
    csi_error: float = 0.0
    csi_aware: bool = True
    pilots: int = 0
    age_s: float = 0.0
    robust_precoding: bool = False
    robust_receiver: bool = False
    own_impairment: Named = NO_IMPAIRMENT
    equal_power: bool = False
    cap_power: bool = False
    receiver: str = "map"
    x64: bool = False
    seed: int = 0
    keywords: Mapping[str, Any] = dataclasses.field(default_factory=dict)

    def __post_init__(self) -> None:
        receiver_named(self.receiver)

    def but(self, **changes: Any) -> "Setup":
        """A copy with some fields changed."""
        return dataclasses.replace(self, **changes)

    @property
    def dims(self) -> tuple[int, ...]:
        """The feature size that each sending device has in the data."""
        dims = self.data.value.dims
        if self.devices is not None and self.devices > len(dims):
            raise InputError(
                f"devices cannot be {self.devices}: {self.data.name!r} comes from {len(dims)}."
            )
        return dims[: self.devices]

    @property
    def sent_dims(self) -> tuple[int, ...]:
        """The same, once each device has kept its `feature_size` principal components."""
        return tuple(min(size, self.feature_size or size) for size in self.dims)

    @property
    def powers_dbm(self) -> np.ndarray:
        """The budget of each device of the link."""
        return np.broadcast_to(np.asarray(self.link.power_dbm, float), len(self.link.tx))

    @functools.cached_property
    def active_link(self) -> Link:
        """The link of the devices that send."""
        count = len(self.dims)
        link = self.link.replace(tx=self.link.tx[:count], power_dbm=self.powers_dbm[:count])
        return link_for_channel(link, self.channel.value)

    @functools.cached_property
    def functions(self) -> dict[str, Callable[..., Any]]:
        """The channel model, the method's functions and those of the impairment, by role."""
        model = {"channel": self.channel.value} if callable(self.channel.value) else {}
        return model | given_functions(self.method.value) | own_functions(self.own_impairment.value)

    @functools.cached_property
    def options(self) -> dict[str, dict[str, tuple[str, Any]]]:
        """For each setting that is a keyword: the functions that take it, as (keyword, value)."""
        found: dict[str, dict[str, tuple[str, Any]]] = {}
        for role, function in self.functions.items():
            for name, keyword in keywords_by_axis(function, role).items():
                value = self.keywords.get(name, keyword.default)
                if name == "loading" and self._is_auto:
                    value = loading_for(function, AUTO)
                found.setdefault(name, {})[role] = keyword.name, value
        return found

    @property
    def _is_auto(self) -> bool:
        """Whether the loading "auto" was asked for."""
        return self.keywords.get("loading") == AUTO

    def values_for(self, role: str) -> dict[str, Any]:
        """The keywords of one of `functions` that are plain numbers or names, bound or asked."""
        taken = (users[role] for users in self.options.values() if role in users)
        return {keyword: _plain(value) for keyword, value in taken if _plain(value) is not None}

    @functools.cached_property
    def keyword_settings(self) -> dict[str, Any]:
        """The value of each keyword. A method's, if the channel has another, is `method_NAME`."""
        settings = {}
        for name, users in self.options.items():
            values = {
                role: _setting(self.functions[role], name, v) for role, (_, v) in users.items()
            }
            channel, own = values.pop("channel", None), list(dict.fromkeys(values.values()))
            if name == "loading" and (self._is_auto or set(own) == {AUTO, DEFAULT_LOADING}):
                own = [AUTO]  # It means the default for a function that cannot choose.
            method = "/".join(map(str, own)) if len(own) > 1 else next(iter(own), None)
            settings[name] = method if channel is None else channel
            if method not in (None, settings[name]):
                settings[f"method_{name}"] = method
        return settings

    def motion(self, name: str) -> Any:
        """One of `MOTION`, or None if neither ageing nor a function reads it."""
        if name in self.options:
            return self.keyword_settings[name]
        return self.keywords.get(name, MOTION[name]) if self.age_s else None

    @property
    def csi(self) -> Csi:
        """What the server knows of the channel."""
        motion = {name: self.motion(name) for name in MOTION} if self.age_s else {}
        return Csi(
            self.csi_error,
            self.pilots,
            self.age_s,
            robust_precoding=self.robust_precoding,
            **motion,
        )

    def keywords_for(self, role: str) -> dict[str, Any]:
        """What the sweep passes to one of `functions`, beyond what that has bound itself."""
        taken = {name: users[role] for name, users in self.options.items() if role in users}
        passed = {keyword: value for n, (keyword, value) in taken.items() if n in self.keywords}
        for keyword, values in (taken[name] for name in _PER_DEVICE if name in taken):
            if len(self.dims) < len(self.link.tx) and np.shape(values) == (len(self.link.tx),):
                passed[keyword] = tuple(map(float, values[: len(self.dims)]))
        return passed


def link_for_channel(link: Link, channel: Any) -> Link:
    """The link, told that its slots are subcarriers if the channel model declares so."""
    declared = declaration_of(getattr(channel, "func", channel))
    # A real link is left for the model to refuse.
    is_wideband = declared and declared.subcarriers and not link.real
    return link.replace(subcarriers=True) if is_wideband else link


def keywords_by_axis(function: Callable[..., Any], role: str) -> dict[str, inspect.Parameter]:
    """The keywords of a function in this role, under the names that they have as axes."""
    declared = declaration_of(function)
    renamed = declared.axis_names if declared else {}
    return {renamed.get(n, n): p for n, p in keywords_of(function, POSITIONAL[role]).items()}


def loading_for(function: Callable[..., Any], loading: float | str) -> Any:
    """The loading to pass. Only a function whose own default is "auto" gets that word."""
    keyword = keywords_of(getattr(function, "func", function), 0).get("loading")
    chooses = keyword is not None and isinstance(keyword.default, str) and keyword.default == AUTO
    return loading if chooses else fixed_loading(loading)


def alike(values: Iterable[Any]) -> Any:
    """One number if all devices have the same, or else a tuple."""
    listed = tuple(np.ravel(list(values)).tolist())
    return listed[0] if len(set(listed)) == 1 else listed


def _plain(value: Any) -> Any:
    """A Python number or text, or None for anything else."""
    if getattr(value, "shape", None) == () and getattr(value.dtype, "kind", "") in tuple("biuf"):
        value = value.item()
    return value if isinstance(value, int | float | str) and value == value else None


def _setting(function: Callable[..., Any], name: str, value: Any) -> Any:
    """What a point records of a keyword. All else about a user's function is in its digest."""
    if (plain := _plain(value)) is not None:
        return plain
    listed = isinstance(value, tuple) and all(isinstance(entry, Real) for entry in value)
    if listed or declaration_of(function):
        return None if value is None else alike(np.ravel(np.asarray(value, float)))
    return None if name == "init" else "default"
