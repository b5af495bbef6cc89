"""`Method`, the linear scheme, and the roles by which a sweep treats it and a `Scheme` alike."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from typing import Any, NoReturn

from taskcomm_jax.data.features import Features
from taskcomm_jax.errors import InputError
from taskcomm_jax.receivers import map_classifier
from taskcomm_jax.schemes.scheme import ARGUMENTS, Scheme, check_features

Functions = dict[str, Callable[..., Any]]

# How many arguments a function of each role takes. Any further ones are keywords, and can be axes.
POSITIONAL = {"precoder": 4, "receiver": 5, "fit": 5, "channel": 2} | {
    role: len(names) for role, names in ARGUMENTS.items()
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
        precoder: `f(key, stats, link, channel)`, returning a `Solution` or a bare matrix V,
            (slots·Σtx, D/2).
        receiver: `f(received, precoder, stats, link, channel)`, where `received` is (samples,
            slots·rx). It returns a label for each sample, or scores, (samples, classes). By default
            the MAP classifier.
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
        check_features(self.features)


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
        if fitted.features not in (None, method.features):
            raise InputError(
                f"A fit cannot change the features, whose statistics it was given: pass `features` "
                f"to the {kind.__name__} that has the fit, or transform them in a Scheme's encode."
            )
        return given_functions(fitted)
    else:
        wanted = f"a {kind.__name__} with no fit, since its own {kind.__name__} has no {first}"
    raise InputError(f"This fit must return {wanted}, not this {type(fitted).__name__}.")


def _roles(method: Method | Scheme) -> tuple[str, ...]:
    return tuple(ARGUMENTS) if isinstance(method, Scheme) else ("precoder", "receiver")
