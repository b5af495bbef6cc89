"""Telling users' callables apart, for compiled programs and for saved sweeps."""

import functools
import hashlib
import inspect
from collections.abc import Callable, Mapping
from numbers import Number
from types import CodeType, FunctionType, MethodType
from typing import Any

import jax
import numpy as np
from jax.tree_util import Partial

_MAX_DEPTH = 8


def as_argument(function: Callable[..., Any]) -> Partial:
    """A callable as a pytree that a compiled program can take.

    The arguments of a `jax.tree_util.Partial` stay traced. Anything else is compiled in, and
    compiled again if something that it reads has changed.
    """
    if isinstance(function, Partial):
        return function
    return Partial(_Fixed(function))


class _Fixed:
    def __init__(self, function: Callable[..., Any]) -> None:
        self.function, self.description = function, describe(function)
        # Plain options show in full in the description, so equal partials can share a program.
        plain = type(function) is functools.partial and all(
            isinstance(leaf, Number | str)
            for leaf in jax.tree.leaves((function.args, function.keywords))
        )
        self.identity = function.func if plain else function  # type: ignore[attr-defined]

    def __call__(self, *arguments: Any, **options: Any) -> Any:
        result = self.function(*arguments, **options)
        # What a function changes by itself, such as a log of its calls, is no reason to compile.
        self.description = describe(self.function)
        return result

    def __repr__(self) -> str:
        return self.description

    def __hash__(self) -> int:
        return id(self.identity)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, _Fixed):
            return False
        return other.identity is self.identity and other.description == self.description


def describe(value: Any, depth: int = 0) -> str:
    """Text that is the same in every process, and changes with a callable's code or options.

    It follows closures, defaults and the globals of the function's own module. It does not
    follow calls into other modules.
    """
    if value is None or isinstance(value, Number | str | bytes | np.generic):
        return repr(value.item() if isinstance(value, np.generic) else value)
    if isinstance(value, np.ndarray | jax.Array):
        return _describe_array(value)
    if depth > _MAX_DEPTH:
        return type(value).__name__
    inner = functools.partial(describe, depth=depth + 1)
    if isinstance(value, Mapping):
        return ", ".join(sorted(f"{key}={inner(item)}" for key, item in value.items()))
    if isinstance(value, tuple | list):
        return f"[{', '.join(map(inner, value))}]"
    if isinstance(value, set | frozenset):
        return inner(sorted(map(inner, value)))
    if isinstance(value, functools.partial):
        arguments = filter(None, [*map(inner, value.args), inner(value.keywords)])
        return f"{inner(value.func)}({', '.join(arguments)})"
    if isinstance(value, MethodType):
        return inner([value.__func__, value.__self__])
    if isinstance(value, CodeType):
        return inner([value.co_code, value.co_names, value.co_consts])
    if inspect.ismodule(value) or inspect.isclass(value):
        return value.__name__
    if isinstance(value, FunctionType):
        return _describe_function(value, inner)
    if hasattr(value, "__wrapped__"):
        return inner(value.__wrapped__)
    state = [getattr(value, "__dict__", {}), type(value).__call__ if callable(value) else None]
    return f"{type(value).__name__}#{_digest(inner(state))}"


def _describe_function(function: FunctionType, inner: Callable[[Any], str]) -> str:
    """Library functions go by name and closure, since the version number covers their code."""
    scope = function.__globals__
    captured = [cell.cell_contents for cell in function.__closure__ or ()]
    library = scope.get("__name__", "").split(".")[0]
    if library == "taskcomm_jax" and function.__module__.startswith("taskcomm_jax"):
        if "<locals>" not in function.__qualname__:
            return function.__name__
    elif library not in ("taskcomm_jax", "jax"):
        read = {name: scope[name] for name in _names(function.__code__) if name in scope}
        for name, value in read.items():
            if isinstance(value, FunctionType) and value.__globals__ is not scope:
                read[name] = value if value.__closure__ else value.__qualname__
        captured += [function.__code__, function.__defaults__, function.__kwdefaults__, read]
    return f"{function.__name__}#{_digest(inner(captured))}"


def _names(code: CodeType) -> set[str]:
    nested = [_names(constant) for constant in code.co_consts if isinstance(constant, CodeType)]
    return set(code.co_names).union(*nested)


def _describe_array(array: Any) -> str:
    if jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key):
        array = jax.random.key_data(array)
    array = np.ascontiguousarray(array)
    content = (
        repr(array.tolist()).encode() if array.dtype == object else array.reshape(-1).view("B")
    )
    return f"{array.dtype}{list(array.shape)}#{hashlib.sha256(content).hexdigest()[:16]}"


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:16]
