"""The methods that --methods lists, each with its name in tables and the features that it sends."""

import dataclasses
from collections import Counter
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, NamedTuple

from taskcomm_jax.errors import InputError


class MethodSpec(NamedTuple):
    """A built-in `method` that tables call `name`. It sends the sweep's data, or `features`."""

    name: str
    method: str
    features: Path | None

    def built(self, read: Callable[[Path], Any]) -> Any:
        """As `sweep` takes it."""
        from taskcomm_jax.schemes.named import as_method

        if self.features is None:
            return self.method
        return dataclasses.replace(as_method(self.method), features=read(self.features))


class MethodList(str):
    """The value of --methods from a study file, where a name need not be the method's own."""

    specs: list[MethodSpec]

    def __new__(cls, specs: Iterable[MethodSpec]) -> "MethodList":
        specs = list(specs)
        listed = super().__new__(cls, ",".join(spec.name for spec in specs))
        listed.specs = specs
        return listed


def method_specs(methods: str) -> list[MethodSpec]:
    """The methods in the flag's value. Each is NAME or NAME@PATH."""
    if isinstance(methods, MethodList):
        specs = methods.specs
    else:
        texts = ((text, *text.partition("@")) for text in map(str.strip, methods.split(",")))
        specs = [
            MethodSpec(text, name, Path(path) if at else None) for text, name, at, path in texts
        ]
    if twice := [name for name, count in Counter(s.name for s in specs).items() if count > 1]:
        raise InputError(f"The method {twice[0]!r} is listed twice: each needs a name of its own.")
    return specs
