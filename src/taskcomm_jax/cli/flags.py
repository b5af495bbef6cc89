"""Groups of flags, and the values that flags take.

A group is a NamedTuple. Its fields carry Typer's annotations and the defaults, or are groups
themselves. A command names a group as one parameter, and `expanded` shows Typer the flags in it.
"""

import functools
import inspect
from collections.abc import Callable, Iterable, Iterator, Sequence
from decimal import Decimal
from typing import Annotated, Any

from typer import Option, echo

from taskcomm_jax.errors import InputError

_LONGEST_RANGE = 100_000

Seed = Annotated[int, Option(help="The random seed.")]


def expanded(command: Callable[..., None]) -> Callable[..., None]:
    """`command`, with flags in place of its groups."""

    @functools.wraps(command)
    def with_flags(**values: Any) -> None:
        called(command, values)

    return with_signature(with_flags, list(flags_of(command).values()))


def with_signature(function: Any, parameters: Sequence[inspect.Parameter]) -> Callable[..., None]:
    """`function`, which Typer then sees as taking these parameters."""
    function.__signature__ = inspect.Signature(parameters)
    function.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return function


def flags_of(taker: Callable[..., Any]) -> dict[str, inspect.Parameter]:
    """The flags of a command or a group, by name. One that two groups hold appears once."""
    flags: dict[str, inspect.Parameter] = {}
    for flag in _flags(taker):
        if flags.setdefault(flag.name, flag) != flag:
            raise TypeError(f"{taker.__name__} declares {flag.name} in two ways.")
    return flags


def _flags(taker: Callable[..., Any]) -> Iterator[inspect.Parameter]:
    for field in inspect.signature(taker).parameters.values():
        if hasattr(field.annotation, "_fields"):
            yield from _flags(field.annotation)
        else:
            yield field.replace(kind=field.KEYWORD_ONLY)


def called(taker: Callable[..., Any], values: dict[str, Any]) -> Any:
    """Call a command, or build a group, from the values of all the flags."""
    kinds = {name: field.annotation for name, field in inspect.signature(taker).parameters.items()}
    built = {name: called(kind, values) for name, kind in kinds.items() if hasattr(kind, "_fields")}
    return taker(**{name: built[name] if name in built else values[name] for name in kinds})


def given(group: Any) -> dict[str, Any]:
    """The fields of a group, and of the groups in it, that differ from their defaults."""
    found: dict[str, Any] = {}
    for name, value in group._asdict().items():
        if hasattr(value, "_fields"):
            found |= given(value)
        elif value != group._field_defaults[name]:
            found[name] = value
    return found


def refuse(names: Iterable[str], message: str) -> None:
    """Refuse flags that would have no effect. The first takes the place of {} in the message."""
    for name in names:
        raise InputError(message.format(f"--{name.replace('_', '-')}"))


def numbers(flag: str, text: str, kind: type = float, words: Sequence[str] = ()) -> list[Any]:
    """A flag's comma-separated values, among which these `words` may stand.

    FIRST:LAST:STEP stands for a range, with both its ends.
    """
    try:
        parts = [part.strip() for part in text.replace("−", "-").split(",")]
        values = [x for part in parts for x in (_range(flag, part) if ":" in part else [part])]
        return [x.lower() if x.lower() in words else kind(x) for x in values]
    except InputError:
        raise
    except (ValueError, ArithmeticError):
        wanted = " or ".join(["whole numbers" if kind is int else "numbers", *words])
        raise InputError(
            f"{flag} takes {wanted} with commas between, or FIRST:LAST:STEP, not {text!r}."
        ) from None


def _range(flag: str, text: str) -> list[str]:
    """In decimal arithmetic, so that 0:0.3:0.1 ends at the very number that 0.3 gives."""
    first, last, step = map(Decimal, (text + ":1" * (text.count(":") == 1)).split(":"))
    count = int((last - first) / step) + 1
    if count < 2 and first != last:
        raise InputError(f"{flag} takes FIRST:LAST:STEP, and in {text} the step passes the last.")
    if count > _LONGEST_RANGE:
        raise InputError(f"{flag} {text} has {count:,} values: that grid is too large to finish.")
    values = [format((first + number * step).normalize(), "f") for number in range(count)]
    if 0 < last < step:  # MATLAB would take the step from the middle.
        echo(f"{flag} {text} is read as FIRST:LAST:STEP, which is {','.join(values)}.", err=True)
    return values
