"""What a sweep compares: a precoder and the receiver that goes with it."""

import functools
from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any, NoReturn

import numpy as np
from jaxtyping import PRNGKeyArray

from taskcomm_jax import precoders
from taskcomm_jax.channels.shared import ChannelModel
from taskcomm_jax.data.features import Features
from taskcomm_jax.errors import InputError
from taskcomm_jax.precoders.min_error import for_labels
from taskcomm_jax.receivers import map_classifier
from taskcomm_jax.runtime.declarations import declaration_of, declare
from taskcomm_jax.schemes.blind import blind_precoder
from taskcomm_jax.system.link import Link
from taskcomm_jax.system.realform import DEFAULT_LOADING
from taskcomm_jax.system.stats import Stats


def _left_to_fit(*_: Any) -> NoReturn:
    raise InputError(
        "This method has a precoder only within a sweep, which fits one to each point: "
        "sweep it, or design with another method."
    )


@dataclass(frozen=True)
class Method:
    """A precoder with a receiver of its own, for `sweep` to compare with others.

    Attributes:
        precoder: `f(key, stats, link, channel)`, returning a `Solution` or a bare matrix V,
            (slots·Σtx, D/2).
        receiver: `f(received, precoder, stats, link, channel)`, returning a label for each row of
            `received`, (samples, slots·rx). By default the MAP classifier.
        fit: `f(key, data, stats, link, channel_model)`, which runs once for each combination of the
            sweep's settings and returns the receiver to use there. If `precoder` is left out, it
            returns a `Method`, which has both.
        features: what its devices send in place of the sweep's data: other features of the same
            samples, such as those of `adapt`. So encoders are compared as methods are.

    Example:
        >>> import functools
        >>> import taskcomm_jax as tc
        >>> unloaded = functools.partial(tc.receivers.map_classifier, loading=0.0)
        >>> methods = {"paper": "mcr2", "unloaded": tc.Method(tc.precoders.mcr2, unloaded)}
    """

    precoder: Callable[..., Any] = _left_to_fit
    receiver: Callable[..., Any] = map_classifier
    _: KW_ONLY
    fit: Callable[..., Any] | None = None
    features: Features | None = None

    def __post_init__(self) -> None:
        if self.precoder is _left_to_fit and self.fit is None:
            raise InputError("A Method needs a precoder, or a fit that gives it one.")
        if not isinstance(self.features, Features | None):
            raise InputError(f"features must be Features, not {type(self.features).__name__}.")


@dataclass(frozen=True, kw_only=True)
class Reference(Method):
    """No method that could be built: its devices send `sends(data)` in place of their features."""

    sends: Callable[[Features], Features]


def own_features(name: str, method: Method, data: Features) -> Features:
    """The method's `features`, or a refusal if they are not of the samples of `data`."""
    own = method.features
    assert own is not None
    labels = [(one.train_labels.tolist(), one.test_labels.tolist()) for one in (own, data)]
    if labels[0] != labels[1] or len(own.dims) != len(data.dims):
        raise InputError(
            f"The features of the method {name!r} must have the devices, samples and order of "
            f"the sweep's. To compare other data, list both as data."
        )
    return own


def given_functions(method: Method) -> dict[str, Callable[..., Any]]:
    """The precoder and the receiver, with "fit" in place of what that supplies."""
    if method.fit is None:
        return {"precoder": method.precoder, "receiver": method.receiver}
    precoding = {} if method.precoder is _left_to_fit else {"precoder": method.precoder}
    return precoding | {"fit": method.fit}


def fitted_functions(method: Method, found: Any) -> dict[str, Callable[..., Any]]:
    """The rest of them, from what the method's `fit` returned."""
    if method.precoder is not _left_to_fit:
        if callable(found):
            return {"receiver": found}
        wanted = "a receiver, since its Method has a precoder"
    elif isinstance(found, Method) and found.fit is None:
        return given_functions(found)
    else:
        wanted = "a Method with no fit, since its own Method has no precoder"
    raise InputError(f"This fit must return {wanted}, not this {type(found).__name__}.")


MethodLike = str | Method | Callable[..., Any]
Methods = MethodLike | Iterable[MethodLike] | Mapping[str, MethodLike]


def _noise_aware() -> Method:
    from taskcomm_jax.learning.noise_aware import fit_noise_aware

    return Method(precoders.lmmse, fit=fit_noise_aware)


@declare(revision=1)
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


@declare(revision=1)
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


def _one_hot(data: Features) -> Features:
    """Every device's feature is the label, in an even number of columns."""
    size, devices = data.classes + data.classes % 2, len(data.dims)
    codes = np.tile(np.eye(size), devices)
    train, test = data.train_labels, data.test_labels
    return Features(codes[train], train, codes[test], test, (size,) * devices)


@declare(revision=1)
def fit_labels(*_: Any) -> Method:
    """Labels spread no wider in testing than in training, so neither end loads its covariances."""
    return Method(for_labels, functools.partial(map_classifier, loading=0.0))


# The methods that are more than a precoder. They are made on demand, since some load Flax.
_FITTED: dict[str, Callable[[], Method]] = {
    "lmmse-nac": _noise_aware,
    "unfolded": lambda: Method(fit=fit_unfolded),
    "blind": lambda: Method(fit=fit_blind),
    "label-reference": lambda: Reference(fit=fit_labels, sends=_one_hot),
}


def method_names() -> list[str]:
    """The methods that can be asked for by name."""
    return [*precoders.METHODS, *_FITTED]


def as_method(method: MethodLike) -> Method:
    """A method from its name, or from a precoder alone."""
    if isinstance(method, Method):
        return method
    if callable(method):
        return Method(method)
    if not isinstance(method, str) or method not in method_names():
        raise InputError(f"Unknown method {method!r}: choose from {', '.join(method_names())}.")
    return _FITTED[method]() if method in _FITTED else Method(precoders.METHODS[method])


def reports_rate(precoder: Callable[..., Any]) -> bool:
    """Whether a solver's objective is ΔR, which then need not be worked out again."""
    declared = declaration_of(precoder)
    return declared is not None and declared.objective == "delta_r"


def named_methods(methods: Methods) -> dict[str, Method]:
    """Methods by name. Those that come without one are named after their precoder or fit."""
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
    precoder = next(iter(given_functions(as_method(method)).values()))
    precoder = getattr(precoder, "func", precoder)
    ours = (name for name, known in precoders.METHODS.items() if known is precoder)
    return next(ours, getattr(precoder, "__name__", type(precoder).__name__))
