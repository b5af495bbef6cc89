"""What each built-in precoder, receiver, fit and channel model declares about itself.

A sweep handles built-in functions and users' functions alike, but for what is declared here. A
declared function promises to read nothing but its arguments. It is therefore known by its name
and revision, where any other has to be traced to learn what it computes.
"""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from numbers import Number
from typing import Any, TypeVar

import jax
import numpy as np
from jax.tree_util import Partial

F = TypeVar("F", bound=Callable[..., Any])


@dataclasses.dataclass(frozen=True)
class Declaration:
    """The facts about one built-in function.

    Attributes:
        name: what stored results call it.
        revision: raise it whenever a seed would give other numbers, as after a change of solver
            or of a default. Draws of different revisions are never mixed or paired.
        objective: the metric that a solver's objective equals, so that it is not computed twice.
        check_size: `f(stats, link)`, which refuses a problem that is too large for it.
        work: `f(classes, dim, link)`, the rough count of multiplications in one draw's design.
        stages: for a solver, its `iterative.Solver`, whose first stage a sweep runs in NumPy.
        any_rx: for a channel model, whether it takes a `PaddedLink`.
        subcarriers: for a channel model, whether its slots are subcarriers.
        scores: for a receiver that returns labels, its twin that returns the scores behind them.
        axis_names: the sweep's names for those of its keywords that it calls otherwise.
        uses: for a fit, the built-in functions in what it returns, whose revisions count too.
        reads_channels: for a fit, whether it learns from the channel model.
        meets_faults: for a fit, whether it learns through the point's impairments and CSI. It then
            gets `TrainingDraws` in place of the channel model.
        any_power: for such a fit, whether one run serves every power. Its link is then at 0 dBm.
    """

    name: str
    revision: int
    objective: str | None = None
    check_size: Callable[..., object] | None = None
    work: Callable[..., float] | None = None
    stages: Any = None
    any_rx: bool = False
    subcarriers: bool = False
    scores: Callable[..., Any] | None = None
    axis_names: Mapping[str, str] = dataclasses.field(default_factory=dict)
    uses: tuple[Callable[..., Any], ...] = ()
    reads_channels: bool = True
    meets_faults: bool = False
    any_power: bool = False


# Keyed by identity. An attribute would not do: `functools.wraps` copies attributes onto a user's
# wrapper, which may compute anything. Each function is kept, so that its id is never reused.
_DECLARED: dict[int, tuple[Callable[..., Any], Declaration]] = {}


def declare(*, revision: int, **facts: Any) -> Callable[[F], F]:
    """A decorator that records a `Declaration`, and returns the function unchanged."""

    def record(function: F) -> F:
        _DECLARED[id(function)] = function, Declaration(function.__name__, revision, **facts)
        return function

    return record


def declaration_of(function: Any) -> Declaration | None:
    """That of a built-in function, bare or with plain options bound to it. None for any other."""
    if type(function) in (functools.partial, Partial) and not function.args:
        plain = all(option is None or _is_plain(option) for option in function.keywords.values())
        return declaration_of(function.func) if plain else None
    return _DECLARED[id(function)][1] if id(function) in _DECLARED else None


def _is_plain(option: Any) -> bool:
    """Whether it is text, a number or a list of numbers, which a table of results can show."""
    numbers = all(isinstance(x, Number | np.ndarray | jax.Array) for x in jax.tree.leaves(option))
    return isinstance(option, str) or (numbers and np.ndim(option) < 2)
