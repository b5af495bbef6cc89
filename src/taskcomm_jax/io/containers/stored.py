"""An array in a file that is not read yet, and the limits that it must keep."""

import contextlib
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from taskcomm_jax.data.feature_matrices import MOST_BYTES
from taskcomm_jax.data.rows import Rows, as_array, as_numbers, counted
from taskcomm_jax.data.text import listing, printable
from taskcomm_jax.errors import InputError
from taskcomm_jax.io.containers.table import Table

MOST_VARIABLES = 10_000
# These variables may also be stored as HDF5 attributes or as safetensors metadata.
METADATA_NAMES = ("dims", "class_names", "format_version")


@dataclass(frozen=True, eq=False)
class Stored:
    """One variable of a file.

    Attributes:
        name: with `/` between groups or struct fields.
        shape: as the program that wrote it shows it.
        read: gives the array, unchecked. Call `load` instead.
        matlab: whether MATLAB's conventions apply: counting from 1, and no trailing unit axes.
        refusal: why it cannot be read, as the end of a sentence about it.
        table: the cells that it comes from, if it is a CSV file.
        folder: whether its file was opened as one of a folder's.
        sparse: gives it as SciPy's sparse array, if it is one. Call `load_sparse` instead.
        cells: gives its entries, if it is a cell array. Call `load_cells` instead.
    """

    name: str
    path: Path
    shape: tuple[int, ...]
    read: Callable[[], np.ndarray]
    itemsize: int = 8
    matlab: bool = False
    refusal: str = ""
    table: Table | None = None
    folder: bool = False
    sparse: Callable[[], Any] | None = None
    cells: Callable[[], list["Stored"]] | None = None

    def __str__(self) -> str:
        return str(self.path) if self.is_file else f"{printable(self.name)} in {self.path}"

    @property
    def is_file(self) -> bool:
        """Whether it is a file's one array, which has no name but the file's."""
        only_one = self.table is not None or self.path.suffix.lower() == ".npy"
        return only_one and self.name == self.path.stem

    @property
    def full_name(self) -> str:
        """The name, after its file's if a folder was opened."""
        return f"{self.path.stem}/{self.name}" if self.folder and not self.is_file else self.name

    def check(self) -> None:
        """Refuse, from the header alone, what cannot be read or is too large."""
        if math.prod(self.shape) * max(self.itemsize, 8) > MOST_BYTES:
            raise InputError(
                f"{self} has shape {self.shape}, past the limit of {MOST_BYTES // 10**9} GB "
                f"for one array."
            )
        if self.refusal:
            raise InputError(f"{self} {self.refusal}.")

    def load(self) -> np.ndarray:
        """Numbers in native byte order, or Unicode text."""
        self.check()
        with reading(self.path):
            return as_array(self.read(), str(self))

    def load_sparse(self) -> Any:
        """A sparse matrix as it is stored, whatever size it would have if it were dense."""
        assert self.sparse
        with reading(self.path):
            (matrix := self.sparse().tocsc()).check_format(full_check=True)
        return matrix

    def load_cells(self) -> list["Stored"]:
        """The entries of a cell array, in MATLAB's order."""
        assert self.cells
        self.check()
        with reading(self.path):
            return self.cells()

    def numbers(self) -> np.ndarray:
        """The array as floating-point numbers, real or complex."""
        return as_numbers(self.table.numbers() if self.table else self.load(), str(self))

    def rows(self, array: np.ndarray, noun: str) -> Rows:
        """`array` with its first axis called a `noun`, and counted as the file's program does."""
        return Rows(array, str(self), counted(noun, int(self.matlab or self.table is not None)))

    def check_finite(self, array: np.ndarray, noun: str) -> None:
        """Refuse NaN and infinity, naming the place on the first axis, which is a `noun`."""
        self.rows(array, noun).check_finite()


def find_variable(
    variables: Sequence[Stored], name: str, argument: str | None = None
) -> Stored | None:
    """The one variable that a user means by `name`, with or without its groups and its case.

    `argument` is the one through which the user can choose among several, if there is any.
    """
    wanted = "/" + name.strip("/")
    # An exact match is tried first, then one in any case, then one with dots for slashes.
    for spelling in (str, str.casefold, lambda text: text.casefold().replace(".", "/")):
        ends = [v for v in variables if spelling(f"/{v.full_name}").endswith(spelling(wanted))]
        found = [v for v in ends if len(v.full_name) == len(wanted) - 1] or ends
        if len(found) > 1:
            advice = f"give `{argument}` one of these" if argument else "keep one of them"
            raise InputError(
                f"'{printable(name)}' could be {listing(v.full_name for v in found)}: {advice}."
            )
        if found:
            return found[0]
    return None


def in_memory(name: str, path: Path, array: np.ndarray, *, matlab: bool = False) -> Stored:
    """A variable that is read already."""
    return Stored(name, path, array.shape, lambda: array, array.itemsize, matlab)


def unreadable(name: str, path: Path, refusal: str) -> Stored:
    """A variable that is listed, and raises an error only if it is loaded."""
    return Stored(name, path, (), lambda: np.empty(0), refusal=refusal)


def check_count(count: int, path: Path) -> None:
    """Refuse a file or folder with more variables than any real one has."""
    if count > MOST_VARIABLES:
        raise InputError(f"{path} is past the limit of {MOST_VARIABLES:,} variables.")


def damaged(path: Path) -> InputError:
    """The refusal of a file that ends early or makes no sense."""
    return InputError(f"{path} is truncated or damaged: copy or save it again.")


@contextlib.contextmanager
def reading(path: Path) -> Iterator[None]:
    """Turn a library's failure on `path` into one sentence. Each raises many types of its own."""
    try:
        yield
    except (InputError, ImportError):
        raise
    except MemoryError as error:
        raise InputError(f"{path} does not fit in this machine's memory.") from error
    except PermissionError as error:
        raise InputError(f"{path} cannot be read: permission denied.") from error
    except Exception as error:
        raise damaged(path) from error
