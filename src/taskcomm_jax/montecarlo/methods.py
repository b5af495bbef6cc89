"""What a sweep compares: a precoder and the receiver that goes with it."""

from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any, NoReturn

from taskcomm_jax import precoders
from taskcomm_jax.errors import InputError
from taskcomm_jax.receivers import map_classifier
from taskcomm_jax.runtime.callables import library_name
from taskcomm_jax.system.features import Features

NOISE_AWARE = "lmmse-nac"
_RATE_REPORTERS = ("mcr2", "mcr2_bca", "random", "none")


def _left_to_fit(*_: Any) -> NoReturn:
    raise InputError(
        "This method has a precoder only within a sweep, which fits one to each point: "
        "sweep it, or design with another method."
    )


@dataclass(frozen=True)
class Method:
    """A precoder with a receiver of its own.

    Attributes:
        precoder: `f(key, stats, link, channel)`, returning a `Solution` or a bare matrix.
        receiver: `f(received, precoder, stats, link, channel)`, returning a label for each row.
        fit: `f(key, data, stats, link, channel_model)`, which runs once for each point and
            returns the receiver to use there. If `precoder` is left out, it returns a `Method`,
            which has both.
    """

    precoder: Callable[..., Any] = _left_to_fit
    receiver: Callable[..., Any] = map_classifier
    _: KW_ONLY
    fit: Callable[..., Any] | None = None

    def __post_init__(self) -> None:
        if self.precoder is _left_to_fit and self.fit is None:
            raise InputError("A Method needs a precoder, or a fit that gives it one.")


@dataclass(frozen=True, kw_only=True)
class Reference(Method):
    """No method that could be built: its devices send `sends(data)` in place of their features."""

    sends: Callable[[Features], Features]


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


def method_names() -> list[str]:
    """The methods that can be asked for by name."""
    return [*precoders.METHODS, NOISE_AWARE]


def as_method(method: MethodLike) -> Method:
    """A method from its name, or from a precoder alone."""
    if isinstance(method, Method):
        return method
    if callable(method):
        return Method(method)
    if method == NOISE_AWARE:
        from taskcomm_jax.learning.noise_aware import fit_noise_aware

        return Method(precoders.lmmse, fit=fit_noise_aware)
    if not isinstance(method, str) or method not in precoders.METHODS:
        raise InputError(f"Unknown method {method!r}: choose from {', '.join(method_names())}.")
    return Method(precoders.METHODS[method])


def reports_rate(precoder: Callable[..., Any]) -> bool:
    """Whether a solver's objective is ΔR, which then need not be worked out again."""
    return library_name(precoder) in _RATE_REPORTERS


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
