"""Digests of traced programs, of arrays and of our sources, which are the same in every process."""

import functools
import hashlib
import re
import weakref
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal

from taskcomm_jax.runtime import IMPORTED_AT

_ADDRESS = re.compile(r" at 0x[0-9a-fA-F]+")
_known: weakref.WeakKeyDictionary[Any, str] = weakref.WeakKeyDictionary()


@functools.cache
def source_digest() -> str:
    """A digest of this package's source files."""
    return hashlib.sha256(b"".join(source.read_bytes() for source in _sources())).hexdigest()


def sources_changed() -> bool:
    """Whether the files may no longer be the code that runs, as after an upgrade in a notebook."""
    try:
        statuses = [source.stat() for source in _sources()]
    except OSError:
        return True
    # An installer may set a file's modification time, but not the time of its last change.
    return any(max(status.st_mtime, status.st_ctime) > IMPORTED_AT for status in statuses)


def _sources() -> list[Path]:
    return sorted(Path(__file__).parents[1].rglob("*.py"))


def digest(value: Any) -> str:
    """Text that changes with any operation, size or number in a program, an array or a list."""
    return hashlib.sha256(_described(value).encode()).hexdigest()[:32]


def _described(value: Any) -> str:
    if isinstance(value, ClosedJaxpr | Jaxpr):
        if value not in _known:
            _known[value] = digest("\n".join(_lines(value)))
        return _known[value]
    if isinstance(value, Mapping):
        return _described(sorted(value.items(), key=lambda item: str(item[0])))
    if isinstance(value, tuple | list):
        return f"[{', '.join(map(_described, value))}]"
    if isinstance(value, np.generic):
        return repr(value.item())
    if hasattr(value, "shape") and hasattr(value, "__array__"):
        return _described_array(value)
    if callable(value) or hasattr(value, "call_wrapped"):
        return type(value).__name__  # A rule for derivatives or batches, not part of the result.
    return value if isinstance(value, str) else _ADDRESS.sub("", repr(value))


def _described_array(array: Any) -> str:
    if jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key):
        array = jax.random.key_data(array)
    content = np.ascontiguousarray(array).reshape(-1).view("B")
    return f"{array.dtype}{list(array.shape)}#{hashlib.sha256(content.data).hexdigest()}"


def _lines(program: Any) -> Iterator[str]:
    """A printed program will not do: it leaves out the values of inner programs' constants."""
    jaxpr, numbers = getattr(program, "jaxpr", program), dict[Any, int]()

    def atoms(atoms: Sequence[Any]) -> list[str]:
        return [
            atom.aval.str_short()
            + (
                _described(np.asarray(atom.val) if np.isscalar(atom.val) else atom.val)
                if isinstance(atom, Literal)
                else str(numbers.setdefault(atom, len(numbers)))
            )
            for atom in atoms
        ]

    yield _described([getattr(program, "consts", ()), atoms([*jaxpr.constvars, *jaxpr.invars])])
    for step in jaxpr.eqns:
        options = {name: option for name, option in step.params.items() if name != "name"}
        yield _described([step.primitive.name, options, atoms(step.invars), atoms(step.outvars)])
    yield _described(atoms(jaxpr.outvars))


def equations(held: Any) -> Iterator[JaxprEqn]:
    """Every equation of a program, with those of its loops, branches and calls."""
    if isinstance(held, ClosedJaxpr | Jaxpr):
        for equation in held.eqns:
            yield equation
            yield from equations(tuple(equation.params.values()))
    elif isinstance(held, tuple | list):
        for part in held:
            yield from equations(part)


def inputs_read(jaxpr: Any, wanted: Sequence[bool] | None = None) -> list[bool]:
    """For each input of a program, whether the wanted outputs, by default all, depend on it."""
    wanted = wanted or [True] * len(jaxpr.outvars)
    live = {id(atom) for atom, used in zip(jaxpr.outvars, wanted, strict=True) if used}
    for step in reversed(jaxpr.eqns):
        if any(outputs := [id(atom) in live for atom in step.outvars]):
            read = [True] * len(step.invars)
            if step.primitive.name == "jit":
                read = inputs_read(step.params["jaxpr"].jaxpr, outputs)
            live |= {id(atom) for atom, used in zip(step.invars, read, strict=True) if used}
    return [id(atom) in live for atom in jaxpr.invars]
