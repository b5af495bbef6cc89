"""Checks of the arguments of pure functions. They read no values, so `jit` compiles them away."""

import contextlib
from typing import Any

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from taskcomm_jax.errors import InputError


def check_type(name: str, value: Any, wanted: type) -> None:
    """Refuse an argument of another class, which is most often one that is out of place."""
    if not isinstance(value, wanted):
        raise InputError(f"{name} must be a {wanted.__name__}, not {describe(value)}.")


def check_axes(name: str, array: Any, *forms: dict[str, Any], real: bool | None = None) -> None:
    """Refuse all but an array of numbers in one of the `forms`, and real or complex as asked.

    A form gives each axis's size by its name. None is any size, and `...` any number of axes.

    >>> check_axes("channel", jnp.ones((12, 8)), {"rx": 8, "tx": 12})
    Traceback (most recent call last):
    taskcomm_jax.errors.InputError: channel must have the axes (rx, tx) = (8, 12), not (12, 8).
    """
    wanted = "the axes " + " or ".join(map(_format_axes, forms)) if any(forms) else "no axes"
    if not hasattr(array, "shape") or _is_key(array):
        raise InputError(f"{name} must be an array with {wanted}, not {describe(array)}.")
    if not any(_fits(array, form) for form in forms):
        batch = len(array.shape) > max(map(len, forms)) and ... not in forms[0].values()
        advice = "; use jax.vmap for a batch" if batch else ""
        raise InputError(f"{name} must have {wanted}, not {array.shape}{advice}.")
    if real is not None and real == jnp.issubdtype(array.dtype, jnp.complexfloating):
        kind = "real" if real else "complex"
        raise InputError(f"{name} must be {kind}, with {wanted}, not {array.dtype}.")


def checked(name: str, value: Any, *forms: dict[str, Any], real: bool | None = None) -> Array:
    """Convert a list or a number to an array, apply `check_axes`, and return the array."""
    with contextlib.suppress(TypeError, ValueError):
        value = jnp.asarray(value)
    check_axes(name, value, *forms, real=real)
    return value


def check_key(key: Any) -> None:
    """Refuse all but one random key, of JAX's typed kind or its older raw one."""
    raw = getattr(key, "dtype", None) == jnp.uint32
    if not (_fits(key, {"words": None}) if raw else _is_key(key) and _fits(key, {})):
        raise InputError(f"key must be one jax.random.key, not {describe(key)}.")


def is_array(value: Any, shape: tuple[int, ...], kind: Any) -> bool:
    """Whether what a user's function returned is an array of this shape and kind of number."""
    if not isinstance(value, jax.Array | np.ndarray | np.generic):
        return False
    return value.shape == shape and jax.dtypes.issubdtype(value.dtype, kind)


def _fits(array: Any, form: dict[str, Any]) -> bool:
    try:
        chex.assert_shape(array, tuple(form.values()))
    except AssertionError:
        return False
    return True


def _is_key(value: Any) -> bool:
    return isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key)


def _format_axes(form: dict[str, Any]) -> str:
    sizes = [{None: "any", ...: "..."}.get(size, str(size)) for size in form.values()]
    return f"({', '.join(form)}) = ({', '.join(sizes)})" if form else "()"


def describe(value: Any) -> str:
    """What a value is, for the message that refuses it."""
    if isinstance(value, jax.Array | np.ndarray | np.generic):
        return f"{value.dtype} of shape {value.shape}"
    if value is None or isinstance(value, str):
        return repr(value)
    return f"a {type(value).__name__}"
