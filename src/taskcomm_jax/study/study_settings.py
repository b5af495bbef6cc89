"""The settings of a sweep or of an adaptation under the names of the flags, defaults included."""

import dataclasses
from collections.abc import Callable, Collection, Iterable
from typing import Any

import numpy as np

from taskcomm_jax import channels
from taskcomm_jax.channels.ageing import MOVED
from taskcomm_jax.io.study_files import Settings
from taskcomm_jax.simulation.axes import IDEAL_RADIOS
from taskcomm_jax.simulation.setups import MOTION, Setup, alike, keywords_by_axis
from taskcomm_jax.study.runner import Effort
from taskcomm_jax.system.link import IMPAIRMENTS, OFF, Link
from taskcomm_jax.system.realform import AUTO

MODELS = (channels.rician, channels.rayleigh, channels.tdl, channels.cdl)
_CSI = {name: getattr(Setup, name) for name in ("csi_error", "pilots", "age_s")}
# Two ways to say one thing. A file holds one of each pair, and a flag replaces the other too.
ALTERNATIVES = (
    ("power_dbm", "snr_db"), ("csi_error", "pilots"), ("equal_power", "cap_power"),
    ("pretrained", "weights"), ("devices", "views"),
)  # fmt: skip


def fading_defaults(models: Iterable[Callable[..., Any]] = MODELS) -> Settings:
    """The options of these built-in channel models, whatever is bound to them."""
    bare = (getattr(model, "func", model) for model in models)
    keywords = (pair for model in bare for pair in keywords_by_axis(model, "channel").items())
    return {name: one.default for name, one in keywords if name not in ("profile", MOVED)}


def neutral_settings() -> Settings:
    """The values that mean the same as no value. In a study file they make no axis."""
    ideal = {name: IDEAL_RADIOS[name] for name in IMPAIRMENTS}
    others = {"loading": AUTO, "receiver": Setup.receiver, "carrier_hz": MOTION["carrier_hz"]}
    return fading_defaults() | _CSI | ideal | others


def link_settings(link: Link) -> Settings:
    """All but the power of its strongest device."""
    powers = np.broadcast_to(np.asarray(link.power_dbm, float), len(link.tx))
    backoffs = np.round(powers.max() - powers, 9)
    settings = {"tx": alike(link.tx), "rx": link.rx, "slots": link.slots}
    settings |= {name: float(getattr(link, name)) for name in ("noise_dbm", "epsilon")}
    settings |= {"backoff_db": backoffs.tolist() if backoffs.any() else 0.0}
    settings |= {"real": bool(link.real), "subcarriers": bool(link.subcarriers)}
    for name, limits in IMPAIRMENTS.items():
        value = getattr(link, name)
        settings[name] = OFF if value is None else int(value) if limits.whole else float(value)
    return settings


def sweep_defaults(link: Link, sources: Collection[Any], effort: Effort) -> Settings:
    """What a sweep over these channel models and stacks takes for each setting with no axis."""
    settings = link_settings(link) | fading_defaults(one for one in sources if is_model(one))
    settings |= _CSI | {"carrier_hz": MOTION["carrier_hz"]}
    settings |= {"loading": AUTO, "receiver": Setup.receiver}
    # Stacks of different lengths have no one default.
    draws = {effort.draws_on(None if callable(one) else one) for one in sources}
    return settings | ({"draws": draws.pop()} if len(draws) == 1 else {})


def adapt_settings(config: Any) -> Settings:
    """Those of an `AdaptConfig`, but for its channel, its method and a user's impairment."""
    apart = ("link", "channel", "method", "impairment", "dims")
    names = [field.name for field in dataclasses.fields(config) if field.name not in apart]
    settings = {name: np.asarray(getattr(config, name)).tolist() for name in names}
    settings["output_dims"] = None if config.dims is None else alike(np.ravel(config.dims))
    if not config.link.impairments:
        # Their default follows the impairments, also when a flag adds one to the file.
        settings |= {
            name: settings[name] or None for name in ("robust_precoding", "robust_receiver")
        }
    settings |= link_settings(config.link)
    settings |= fading_defaults([config.channel] if is_model(config.channel) else [])
    return {name: value for name, value in settings.items() if value is not None}


def is_model(channel: Any) -> bool:
    """Whether it is a built-in channel model, with or without bound options."""
    return any(getattr(channel, "func", channel) is model for model in MODELS)


def unreplaced(defaults: Settings, chosen: Settings) -> Settings:
    """The defaults for which nothing was chosen: no value, no axis, and no alternative."""
    taken = {*chosen, *(name.replace("-", "_") for name in chosen.get("vary", ()))}
    taken |= {name for pair in ALTERNATIVES if taken & set(pair) for name in pair}
    if "age_s" not in taken:
        taken |= MOTION.keys()
    return {name: value for name, value in defaults.items() if name not in taken}
