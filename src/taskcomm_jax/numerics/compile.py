"""How the package's functions are traced and compiled.

`pure` wraps the public functions, which users may nest and transform. `jit` is for outermost
programs only, and adds tuned compiler options.
"""

import dataclasses
import functools
import sys
import types
from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager
from typing import Any, ParamSpec, TypeVar

import jax

P = ParamSpec("P")
R = TypeVar("R")

_trace_scope = jax.make_user_context()

# XLA uses at most 256-bit vectors by default. The next two options leave the speed of these
# programs as it is, and compile them about three times as fast. The last keeps a program in one
# piece: cutting it up for other cores costs a tenth more work, and those compile other programs.
_CPU_OPTIONS = {
    "xla_cpu_prefer_vector_width": 512,
    "xla_cpu_use_fusion_emitters": False,
    "xla_backend_optimization_level": 1,
    "xla_cpu_parallel_codegen_split_count": 1,
}


def full_precision(function: Callable[P, R]) -> Callable[P, R]:
    """Pin matrix products, which default to bfloat16 on TPUs and TF32 on recent GPUs."""

    @functools.wraps(function)
    def pinned(*args: P.args, **kwargs: P.kwargs) -> R:
        with jax.default_matmul_precision("highest"):
            return function(*args, **kwargs)

    return pinned


def anew(scope: object) -> AbstractContextManager[Any]:
    """A context in which JAX reuses only the traces that were made with an equal `scope`.

    JAX otherwise caches the trace of a jitted function, a loop's body or a branch by the function
    object, and so keeps whatever that read from outside when it was first traced. Pass `object()`
    to trace everything again.
    """
    return _trace_scope(scope)


def pure(function: Callable[P, R], *, static_argnames: Sequence[str] = ()) -> Callable[P, R]:
    """`jax.jit` at full precision, for a function that reads nothing but its arguments.

    Callers may transform it further. Its traces cannot go stale, so they are reused even inside
    `anew`.
    """
    return _Pure(function, static_argnames)


def is_pure(function: object) -> bool:
    """Whether `pure` made this very function, which then reads nothing but its arguments."""
    return isinstance(function, _Pure)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Choice:
    """A truth value that selects a program, where an array would only select a result."""

    value: bool


@jax.tree_util.register_static
class _Text(str):
    """A keyword's text, such as "auto", which `jit` then takes as a choice of program."""


def with_static_text(keywords: Mapping[str, Any]) -> dict[str, Any]:
    """The keywords, in a form that can pass into a compiled program."""
    return {name: _Text(x) if type(x) is str else x for name, x in keywords.items()}


class _Pure:
    """A jitted function that keeps the methods of `jax.jit` out of its `__dict__`.

    JAX's transformations copy `__dict__`, so `jit(vmap(f)).lower` would otherwise lower `f` alone.
    """

    __slots__ = ("__dict__", "__weakref__", "_arguments", "_jitted")
    __name__: str

    def __init__(self, function: Callable[..., Any], static_argnames: Sequence[str]) -> None:
        functools.update_wrapper(self, function)
        self._arguments = function, static_argnames
        self._jitted = jax.jit(full_precision(function), static_argnames=static_argnames)

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        with anew(None):
            return self._jitted(*args, **with_static_text(kwargs))

    def __getattr__(self, name: str) -> Any:
        if name not in ("lower", "trace", "eval_shape", "clear_cache"):
            raise AttributeError(name)
        return getattr(self._jitted, name)

    def __get__(self, owner: Any, _: Any = None) -> Any:
        """Bind as a function does, which also makes `help` show it as one."""
        return self if owner is None else types.MethodType(self, owner)

    def __reduce__(self) -> Any:
        """Pickle by name, as a function does, if the module has it under that name."""
        named = getattr(sys.modules[self.__module__], self.__name__, None) is self
        return self.__name__ if named else (_Pure, self._arguments)

    def __repr__(self) -> str:
        return f"<jitted function {self.__name__}>"


def jit(function: Callable[..., Any], **options: Any) -> Any:
    """`jax.jit` with tuned compiler options, which JAX allows on an outermost program only."""
    return functools.update_wrapper(_TunedJit(function, options), function, updated=())


class _TunedJit:
    """Chooses its options on first use, because asking for the platform starts the backend."""

    def __init__(self, function: Callable[..., Any], options: dict[str, Any]) -> None:
        self._function, self._options = function, options

    @functools.cached_property
    def _jitted(self) -> Any:
        return jax.jit(self._function, compiler_options=_compiler_options(), **self._options)

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        return self._jitted(*args, **kwargs)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__") or name == "_jitted":
            raise AttributeError(name)
        return getattr(self._jitted, name)


@functools.cache
def _compiler_options() -> dict[str, Any] | None:
    if jax.default_backend() != "cpu":
        return None
    if _accepts(_CPU_OPTIONS):
        return _CPU_OPTIONS
    return {name: value for name, value in _CPU_OPTIONS.items() if _accepts({name: value})}


def _accepts(options: dict[str, Any]) -> bool:
    """XLA drops options from one release to the next, and then refuses any set that has one."""
    try:
        jax.jit(lambda: (), compiler_options=options).lower().compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True
