"""The functions of a `Method` or a `Scheme` by their roles, so that a sweep treats both alike."""

from collections.abc import Callable
from typing import Any

from taskcomm_jax.errors import InputError
from taskcomm_jax.schemes.linear import Method, left_to_fit
from taskcomm_jax.schemes.scheme import ARGUMENTS, Scheme

Functions = dict[str, Callable[..., Any]]

# How many arguments a function of each role takes. Any further ones are keywords, and can be axes.
POSITIONAL = {"precoder": 4, "receiver": 5, "fit": 5, "channel": 2} | {
    role: len(names) for role, names in ARGUMENTS.items()
}


def given_functions(method: Method | Scheme) -> Functions:
    """Its functions by role, with "fit" in place of those that the fit supplies."""
    functions = {role: getattr(method, role) for role in _roles(method)}
    if method.fit is None:
        return functions
    if functions[_roles(method)[0]] in (None, left_to_fit):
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
        return given_functions(fitted)
    else:
        wanted = f"a {kind.__name__} with no fit, since its own {kind.__name__} has no {first}"
    raise InputError(f"This fit must return {wanted}, not this {type(fitted).__name__}.")


def _roles(method: Method | Scheme) -> tuple[str, ...]:
    return tuple(ARGUMENTS) if isinstance(method, Scheme) else ("precoder", "receiver")
