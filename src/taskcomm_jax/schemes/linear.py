"""`Method`, the linear scheme, and the roles by which a sweep treats it and a `Scheme` alike."""

import functools
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, NoReturn

from taskcomm_jax.data.features import Features
from taskcomm_jax.errors import InputError
from taskcomm_jax.impairments import own
from taskcomm_jax.numerics.shapes import describe
from taskcomm_jax.precoders import METHODS
from taskcomm_jax.receivers import RECEIVERS, map_classifier, robust
from taskcomm_jax.schemes.scheme import ARGUMENTS, Scheme, check_features
from taskcomm_jax.system.link import Link, has_any

Functions = dict[str, Callable[..., Any]]

# How many arguments a function of each role takes. Any further ones are keywords, and can be axes.
POSITIONAL = {"precoder": 4, "receiver": 5, "fit": 5, "channel": 2} | {
    role: len(names) for role, names in (ARGUMENTS | own.ARGUMENTS).items()
}


def _left_to_fit(*_: Any) -> NoReturn:
    """Stands for the precoder of a `Method` whose `fit` supplies one."""
    raise InputError(
        "This method has a precoder only within a sweep, which fits one to each point: "
        "sweep it, or design with another method."
    )


@dataclass(frozen=True)
class Method:
    """A precoder with a receiver of its own, for `sweep` to compare with others.

    It is the linear case of a `Scheme`, and runs faster, since H and V are multiplied only once.

    Attributes:
        precoder: a method's name, such as "mcr2"; or `f(key, stats, link, channel)`, returning a
            `Solution` or a bare matrix V, (slots·Σtx, D/2).
        receiver: "map" or "heavy-tailed"; or `f(received, precoder, stats, link, channel)`, where
            `received` is (samples, slots·rx). That returns a label for each sample, or scores,
            (samples, classes). By default the MAP classifier.
        fit: `f(key, data, stats, link, channel_model)`, which runs once for each combination of the
            sweep's settings and returns the receiver to use there. If `precoder` is left out, it
            returns a `Method`, which has both and may have `features`. If it learns from a stack of
            channels, it runs twice: on each half, to be scored on the other.
        features: what its devices send in place of the sweep's data: other features of the same
            samples, such as those of `adapt`. So encoders are compared as methods are.

    Example:
        >>> import functools
        >>> import taskcomm_jax as tc
        >>> unloaded = functools.partial(tc.receivers.map_classifier, loading=0.0)
        >>> methods = {"paper": "mcr2", "unloaded": tc.Method("mcr2", unloaded)}
    """

    precoder: Any = _left_to_fit
    receiver: Any = map_classifier
    _: KW_ONLY
    fit: Callable[..., Any] | None = None
    features: Features | None = None

    def __post_init__(self) -> None:
        if self.precoder is _left_to_fit and self.fit is None:
            raise InputError("A Method needs a precoder, or a fit that gives it one.")
        check_features(self.features)
        # The name of a method that is more than a precoder is left for `named.as_method`.
        if isinstance(self.precoder, str):
            vars(self)["precoder"] = METHODS.get(self.precoder, self.precoder)
        elif not callable(self.precoder):
            raise InputError(f"A precoder is a name or a function, not {describe(self.precoder)}.")
        if not callable(self.receiver):
            vars(self)["receiver"] = receiver_named(self.receiver)
        if not (self.fit is None or callable(self.fit)):
            raise InputError(f"A fit is a function, not {describe(self.fit)}.")
        if self.fit and self.precoder is _left_to_fit and self.receiver is not map_classifier:
            vars(self).update(fit=_keeping(self.receiver, self.fit), receiver=map_classifier)


def receiver_named(name: Any) -> Callable[..., Any]:
    """One of the built-in classifiers."""
    if not isinstance(name, str) or name not in RECEIVERS:
        raise InputError(f"The receiver must be {' or '.join(RECEIVERS)}, not {describe(name)}.")
    return RECEIVERS[name]


def _keeping(receiver: Callable[..., Any], fit: Callable[..., Any]) -> Callable[..., Any]:
    """`fit`, with this receiver in the `Method` that it returns."""

    @functools.wraps(fit)
    def with_receiver(*arguments: Any, **keywords: Any) -> Any:
        fitted = fit(*arguments, **keywords)
        return replace(fitted, receiver=receiver) if isinstance(fitted, Method) else fitted

    return with_receiver


def with_classifier(functions: Functions, name: str) -> Functions:
    """The functions with the named classifier in place of the MAP classifier, if they have that."""
    receiver, keywords = _unbound(functions.get("receiver"))
    if receiver is not map_classifier or name == "map":
        return functions
    chosen = receiver_named(name)
    return functions | {"receiver": functools.partial(chosen, **keywords) if keywords else chosen}


def with_robust_classifier(functions: Functions, link: Link) -> Functions:
    """The functions with a built-in classifier made robust, if this link gives it cause."""
    receiver, keywords = _unbound(functions.get("receiver"))
    names = [name for name, classifier in RECEIVERS.items() if classifier is receiver]
    if not names or not has_any(link, robust.MODELLED):
        return functions
    chosen = functools.partial(robust.robust_classifier, **keywords, tails=names[0])
    return functions | {"receiver": chosen}


def _unbound(function: Any) -> tuple[Any, dict[str, Any]]:
    """The function under any keywords that are bound to it, and those."""
    if isinstance(function, functools.partial) and not function.args:
        return function.func, function.keywords
    return function, {}


def given_functions(method: Method | Scheme) -> Functions:
    """Its functions by role, with "fit" in place of those that the fit supplies."""
    functions = {role: getattr(method, role) for role in _roles(method)}
    if method.fit is None:
        return functions
    if functions[_roles(method)[0]] in (None, _left_to_fit):
        return {"fit": method.fit}
    functions.popitem()
    return functions | {"fit": method.fit}


def fitted_functions(method: Method | Scheme, fitted: Any) -> Functions:
    """The rest of its functions, from what its `fit` returned."""
    kind = Scheme if isinstance(method, Scheme) else Method
    first, *_, last = _roles(method)
    if first in given_functions(method):
        if callable(fitted):
            return {last: fitted}
        wanted = f"a {last} function, since its {kind.__name__} has a {first}"
    elif isinstance(fitted, kind) and fitted.fit is None:
        if isinstance(name := getattr(fitted, "precoder", None), str):
            raise InputError(f"A fit may name one of {', '.join(METHODS)}, but not {name!r}.")
        return given_functions(fitted)
    else:
        wanted = f"a {kind.__name__} with no fit, since its own {kind.__name__} has no {first}"
    raise InputError(f"This fit must return {wanted}, not this {type(fitted).__name__}.")


def _roles(method: Method | Scheme) -> tuple[str, ...]:
    return tuple(ARGUMENTS) if isinstance(method, Scheme) else ("precoder", "receiver")
