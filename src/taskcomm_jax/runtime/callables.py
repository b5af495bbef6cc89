"""Functions as arguments of compiled programs.

A user's function can read anything, so it is traced anew, and known by the program that results.
Its constants become arguments: other weights or options are the same program, and compile nothing.
"""

import functools
import inspect
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Literal, Var, jaxpr_as_fun
from jax.tree_util import Partial

from taskcomm_jax.errors import InputError
from taskcomm_jax.numerics.compile import full_precision, with_static_text
from taskcomm_jax.runtime.identity import digest, equations, inputs_read

# It marks the key of a function that was traced because it may read anything.
OWN_CODE = "own code "


def keywords_of(function: Callable[..., Any], positional: int) -> dict[str, inspect.Parameter]:
    """The parameters that can be given by name after the first `positional` arguments."""
    try:
        parameters = list(inspect.signature(function).parameters.values())
    except (TypeError, ValueError):
        return {}
    return {
        p.name: p.replace(kind=p.KEYWORD_ONLY)
        for place, p in enumerate(parameters)
        if p.kind == p.KEYWORD_ONLY or (p.kind == p.POSITIONAL_OR_KEYWORD and place >= positional)
    }


def name_of(function: Callable[..., Any]) -> str:
    """A function's name, through any `partial`. A callable object has that of its class."""
    inner = getattr(function, "func", function)
    return getattr(inner, "__name__", type(inner).__name__)


class Code:
    """A function whose key says what it computes: equal keys share compiled programs."""

    def __init__(self, key: str, run: Callable[..., Any]) -> None:
        self._key, self._run = key, run

    def __call__(self, *arguments: Any, **options: Any) -> Any:
        return self._run(*arguments, **options)

    def __repr__(self) -> str:
        return self._key

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Code) and other._key == self._key


def by_name(function: Any) -> Partial:
    """One of the package's own jitted functions, which reads only its arguments."""
    options = with_static_text(getattr(function, "keywords", {}))
    function = getattr(function, "func", function)
    return Partial(Code(f"{function.__module__}.{function.__name__}", function), **options)


class Trace:
    """What `function(*examples, **named)` computes right now, at full precision.

    Wrap the call in `numerics.compile.anew`, or JAX may reuse what it saw of inner functions.

    Attributes:
        function: the same computation, as a pytree whose leaves are its constants.
        output: the shapes that it returns.
        calls_back: whether part of it runs as Python, which no digest can see into.
    """

    def __init__(self, function: Callable[..., Any], *examples: Any, **named: Any) -> None:
        pinned = full_precision(lambda examples, named: function(*examples, **named))
        closed, self.output = jax.make_jaxpr(pinned, return_shape=True)(examples, named)
        jaxpr, self._constants = _opened(closed)
        self._closed, tree = closed, jax.tree.structure(self.output)

        def run(constants: list[Any], *arguments: Any, **named: Any) -> Any:
            leaves = jax.tree.leaves((constants, arguments, named))
            return jax.tree.unflatten(tree, jaxpr_as_fun(jaxpr)(*leaves))

        callbacks = {e.primitive.name for e in equations(closed) if "callback" in e.params}
        self.calls_back = bool(callbacks - {"debug_callback"})
        self._program = digest([jaxpr, tree])
        # The address keeps a program with callbacks from being mistaken for any other.
        self._key = f"{self._program} at {id(run):#x}" if callbacks else self._program
        self._run = run
        self.function = Partial(Code(OWN_CODE + self._key, run), self._constants)

    @property
    def built_in_function(self) -> Partial:
        """`function`, for the trace of one of ours. A program on disk can be known by its key."""
        return Partial(Code(self._key, self._run), self._constants)

    @functools.cached_property
    def identity(self) -> str:
        """A digest of the program and the values of its constants."""
        return digest([self._program, self._constants])

    def reads(self, leaf: int) -> bool:
        """Whether the result depends on this leaf of the arguments."""
        return self._inputs_read[leaf]

    @functools.cached_property
    def _inputs_read(self) -> Any:
        return inputs_read(self._closed.jaxpr)


def _opened(closed: Any) -> tuple[ClosedJaxpr, list[Any]]:
    """The program with its constants and literal numbers as first inputs, and their values."""
    jaxpr, values = closed.jaxpr, list(closed.consts)
    variables: list[Any] = list(jaxpr.constvars)

    def lifted(atom: Any) -> Any:
        if not isinstance(atom, Literal) or getattr(atom.aval, "dtype", 0) == jax.dtypes.float0:
            return atom
        variables.append(Var(atom.aval))
        values.append(atom.val)
        return variables[-1]

    steps = [step.replace(invars=[*map(lifted, step.invars)]) for step in jaxpr.eqns]
    outputs = [*map(lifted, jaxpr.outvars)]
    inputs = [*variables, *jaxpr.invars]
    opened = jaxpr.replace(constvars=[], invars=inputs, eqns=steps, outvars=outputs)
    if any(isinstance(value, jax.Ref) for value in values):
        raise InputError("A function may not read a jax.Ref: give it the array, as ref[...].")
    # NumPy's arrays are copied, since their owner may change them in place.
    values = [
        value if isinstance(value, jax.Array) else np.array(value, variable.aval.dtype)
        for variable, value in zip(variables, values, strict=True)
    ]
    return ClosedJaxpr(opened, []), values
