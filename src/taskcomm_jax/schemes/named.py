"""The methods that can be asked for by name, and the names of users' own."""

import dataclasses
import functools
import importlib
from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np
from jaxtyping import PRNGKeyArray

from taskcomm_jax import precoders
from taskcomm_jax.channels.shared import ChannelModel
from taskcomm_jax.data.features import Features
from taskcomm_jax.errors import InputError
from taskcomm_jax.precoders.min_error import for_labels
from taskcomm_jax.receivers import map_classifier
from taskcomm_jax.runtime.callables import keywords_of, name_of
from taskcomm_jax.runtime.declarations import declare
from taskcomm_jax.schemes.blind import blind_precoder
from taskcomm_jax.schemes.linear import POSITIONAL, Method, given_functions
from taskcomm_jax.schemes.scheme import Scheme
from taskcomm_jax.schemes.trained import TrainedScheme
from taskcomm_jax.system.link import Link
from taskcomm_jax.system.realform import DEFAULT_LOADING
from taskcomm_jax.system.stats import Stats

MethodLike = str | Method | Scheme | Callable[..., Any]
Methods = MethodLike | Iterable[MethodLike] | Mapping[str, MethodLike]


def _noise_aware() -> Method:
    from taskcomm_jax.learning.noise_aware import fit_noise_aware

    return Method(precoders.lmmse, fit=fit_noise_aware)


@declare(revision=2, uses=(map_classifier,))
def fit_unfolded(
    key: PRNGKeyArray,
    data: Features,
    stats: Stats,
    link: Link,
    channel_model: ChannelModel,
    *,
    layers: int = 16,
    loading: float = DEFAULT_LOADING,
) -> Method:
    """A precoder of so many learned steps, and the MAP classifier that it was trained for."""
    from taskcomm_jax.learning.unfolded.training import train_unfolded

    network = train_unfolded(key, data, stats, link, channel_model, layers, loading)
    return Method(network, functools.partial(map_classifier, loading=loading))


@declare(revision=2, uses=(map_classifier,))
def fit_blind(
    key: PRNGKeyArray,
    data: Features,
    stats: Stats,
    link: Link,
    channel_model: ChannelModel,
    *,
    loading: float = DEFAULT_LOADING,
) -> Method:
    """One precoder for all draws. The MAP classifier still works from each draw's channel."""
    precoder = blind_precoder(key, stats, link, channel_model, loading)
    return Method(precoder, functools.partial(map_classifier, loading=loading))


@declare(revision=1)
def one_hot_labels(data: Features) -> Features:
    """Every device's feature is the label, in an even number of columns."""
    size, devices = data.classes + data.classes % 2, len(data.dims)
    codes = np.tile(np.eye(size), devices)
    train, test = data.train_labels, data.test_labels
    return Features(codes[train], train, codes[test], test, (size,) * devices)


@declare(revision=1, uses=(for_labels, map_classifier), reads_channels=False)
def fit_labels(*_: Any) -> Method:
    """Labels spread no wider in testing than in training, so neither end loads its covariances."""
    return Method(for_labels, functools.partial(map_classifier, loading=0.0))


def _family(module: str) -> Scheme:
    """The scheme whose fit is in this file of `schemes`."""
    return Scheme(fit=getattr(importlib.import_module(f"{__package__}.{module}"), f"fit_{module}"))


_FAMILIES = ("digital-vote", "digital-features", "aircomp", "aircomp-vote", "jscc")
# The methods that are more than a precoder. They are made on demand, since some load Flax.
_FITTED: dict[str, Callable[[], Method | Scheme]] = {
    "lmmse-nac": _noise_aware,
    "unfolded": lambda: Method(fit=fit_unfolded),
    "blind": lambda: Method(fit=fit_blind),
    "label-reference": lambda: Method(fit=fit_labels, features=one_hot_labels),  # type: ignore[arg-type]
    **{name: functools.partial(_family, name.replace("-", "_")) for name in _FAMILIES},
}


def method_names() -> list[str]:
    """The methods that can be asked for by name."""
    return [*precoders.METHODS, *_FITTED]


def method_keywords() -> list[str]:
    """The settings that the built-in fits take, which can be axes. Finding them loads Flax."""
    fits = (as_method(name).fit for name in _FITTED)
    return list({name: 0 for fit in fits if fit for name in keywords_of(fit, POSITIONAL["fit"])})


def as_method(method: MethodLike) -> Method | Scheme:
    """A method from its name, or from a precoder alone."""
    if isinstance(method, Method) and isinstance(method.precoder, str):
        return _completed(method.precoder, method)
    if isinstance(method, Method | Scheme):
        return method
    if callable(method):
        return Method(method)
    if not isinstance(method, str) or method not in method_names():
        raise InputError(f"Unknown method {method!r}: choose from {', '.join(method_names())}.")
    return _FITTED[method]() if method in _FITTED else Method(precoders.METHODS[method])


def _completed(name: str, given: Method) -> Method | Scheme:
    """The method of this name, which is more than a precoder, with what else was `given`."""
    method = as_method(name)
    keeps_receiver = given.receiver is map_classifier
    if isinstance(method, Scheme):
        if given.fit or not keeps_receiver:
            raise InputError(f"{name!r} is a whole Scheme, so it takes no other receiver or fit.")
        return dataclasses.replace(method, features=given.features)
    if given.fit or not (keeps_receiver or "precoder" not in given_functions(method)):
        raise InputError(f"{name!r} has a fit of its own, which this Method would replace.")
    features = given.features or method.features
    return dataclasses.replace(method, receiver=given.receiver, features=features)


def named_methods(methods: Methods) -> dict[str, Method | Scheme]:
    """Methods by name. One that has none is named after its precoder, its encode or its fit."""
    if isinstance(methods, Mapping):
        pairs = [(str(name), method) for name, method in methods.items()]
    else:
        single = isinstance(methods, str) or not isinstance(methods, Iterable)
        listed: Any = [methods] if single else methods
        pairs = [(_name(method), method) for method in listed]
    if not pairs:
        raise InputError("A sweep needs at least one method.")
    name, count = Counter(name for name, _ in pairs).most_common(1)[0]
    if count > 1:
        raise InputError(f"The method {name!r} is listed twice: each needs a name of its own.")
    return {name: as_method(method) for name, method in pairs}


def _name(method: MethodLike) -> str:
    if isinstance(method, str):
        return method
    if isinstance(name := getattr(method, "precoder", None), str):
        return name
    if isinstance(method, TrainedScheme):
        return "neural-link"
    functions = given_functions(as_method(method))
    function = next(functions[role] for role in ("precoder", "encode", "fit") if role in functions)
    function = getattr(function, "func", function)
    built_in = (name for name, precoder in precoders.METHODS.items() if precoder is function)
    return next(built_in, name_of(function))
