"""Whatever a user hands over, as a NumPy array that remembers where it came from."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from taskcomm_jax.errors import InputError


def counted(noun: str, first: int = 0) -> Callable[[int], str]:
    """A function that words an index for a message, as in "row 3 (counting from 1)"."""
    return lambda index: f"{noun} {index + first} (counting from {first})"


@dataclasses.dataclass(frozen=True, eq=False)
class Rows:
    """Values with a sample in each row.

    Attributes:
        source, position: how a message refers to them, and to one row.
        names: the headings of the columns, or the categories of labels, if there are any.
    """

    values: np.ndarray
    source: str
    position: Callable[[int], str] = counted("row")  # noqa: RUF009
    names: tuple[str, ...] = ()

    def __len__(self) -> int:
        return len(self.values)

    def select(self, chosen: np.ndarray) -> "Rows":
        """The rows where `chosen` is true, still pointing at their places in the source."""
        rows = np.flatnonzero(chosen)
        return Rows(self.values[rows], self.source, lambda i: self.position(rows[i]), self.names)

    def check_finite(self) -> None:
        """Refuse NaN and infinity, naming the first row that holds one."""
        finite = np.isfinite(self.values)
        if not finite.all():
            first = np.unravel_index(finite.argmin(), finite.shape)
            what = "NaN" if np.isnan(self.values[first]) else "infinity"
            raise InputError(f"{self.source} holds {what} in {self.position(int(first[0]))}.")


def as_rows(values: Any, source: str) -> Rows:
    """`as_array`, keeping a data frame's headings or a categorical's categories."""
    if isinstance(values, Rows):
        return values
    categories = getattr(getattr(values, "dtype", None), "categories", ())
    names = tuple(map(str, getattr(values, "columns", categories)))
    if len(categories):  # They may be anything, such as the intervals of pandas.cut.
        values = [str(value) for value in values]
    return Rows(as_array(values, source), source, names=names)


def as_array(values: Any, source: str) -> np.ndarray:
    """Numbers in native byte order, or Unicode text. What is missing or masked becomes NaN.

    `values` may be lists, a data frame, a sparse matrix, or an array of NumPy, JAX or PyTorch.
    """
    # The first three take a PyTorch tensor to the host, and the last makes a sparse matrix dense.
    for method in ("detach", "cpu", "resolve_conj", "toarray"):
        if hasattr(type(values), method):
            values = getattr(values, method)()
    if "bfloat16" in str(getattr(values, "dtype", "")):
        values = values.float() if hasattr(values, "float") else values.astype(np.float32)
    if np.ma.isMaskedArray(values):
        values = np.ma.filled(values.astype(object), np.nan)
    try:
        array = np.asarray(values)
        if array.dtype.kind in "OT":
            cells = np.array([np.nan if _is_missing(cell) else cell for cell in array.flat])
            array = cells.reshape(array.shape + cells.shape[1:])
    except (TypeError, ValueError) as error:
        raise InputError(f"{source} is not an array of values, with rows of one length.") from error
    if array.dtype.kind == "S":
        array = np.strings.decode(array, "utf-8", "backslashreplace")
    if array.dtype.kind not in "biufcU":
        raise InputError(f"{source} holds {array.dtype}, which is neither numbers nor text.")
    return array.astype(array.dtype.newbyteorder("="), copy=False)


def as_numbers(array: np.ndarray, source: str) -> np.ndarray:
    """The array as floating-point numbers, real or complex."""
    if array.dtype.kind == "U":
        raise InputError(f"{source} holds text where numbers are needed.")
    if not array.size:
        raise InputError(f"{source} is empty: its shape is {array.shape}.")
    return array if array.dtype.kind in "fc" else array.astype(np.float64)


def _is_missing(cell: object) -> bool:
    return cell is None or type(cell).__name__ == "NAType"  # pandas.NA, without importing pandas
