"""Groups of samples, such as subjects: their checks, and holding out whole ones."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from taskcomm_jax.data.rows import as_rows
from taskcomm_jax.errors import InputError, warn


def checked_groups(groups: Any, samples: int, source: str) -> np.ndarray | None:
    """A number or a name for each sample, as a vector. None stays None."""
    if groups is None:
        return None
    rows = as_rows(groups, source)
    values = rows.values.ravel()
    if values.size != samples or samples not in rows.values.shape:
        raise InputError(
            f"{rows.source} has shape {rows.values.shape}, but must name the group of each of "
            f"{samples} samples."
        )
    if values.dtype.kind == "U":
        values = np.strings.strip(values)
    missing = np.isin(values, ("", "nan", "NaN")) if values.dtype.kind == "U" else values != values
    if missing.any():
        raise InputError(f"{rows.source} has no group in {rows.position(int(missing.argmax()))}.")
    return values


def found_groups(read: Callable[[], Any], samples: int, source: str) -> np.ndarray | None:
    """`checked_groups`, for a variable that only its name suggests, and that may be anything."""
    try:
        return checked_groups(read(), samples, source)
    except InputError as error:
        warn(f"{error} It is ignored.")
        return None


def hold_out_groups(
    labels: np.ndarray, groups: np.ndarray, fraction: float, seed: int
) -> np.ndarray:
    """Which samples to hold out: whole groups, and as near to `fraction` of each class as may be.

    The groups are taken in a random order, each if it brings the classes' counts nearer to their
    targets. At least one is held out, and no class loses its last sample.
    """
    members, held = members_of(groups), np.zeros(len(labels), bool)
    # RandomState's stream is frozen, so a later NumPy makes the same split.
    order = np.random.RandomState(seed).permutation(len(members))
    spare = take_nearer(held, labels, (members[n] for n in order), fraction * np.bincount(labels))
    if not held.any():
        if not spare:
            raise InputError(
                f"No group can be held out, since each of the {len(members)} has all the samples "
                f"of some class. Name finer groups, or none."
            )
        held[min(spare, key=len)] = True
    return held


def members_of(groups: np.ndarray) -> list[np.ndarray]:
    """Each group's sample numbers. Groups come as they first appear, however they are spelled."""
    _, firsts, numbers = np.unique(groups, return_index=True, return_inverse=True)
    numbers = np.argsort(np.argsort(firsts))[numbers]
    return np.split(np.argsort(numbers, kind="stable"), np.bincount(numbers).cumsum()[:-1])


def take_nearer(
    held: np.ndarray, labels: np.ndarray, groups: Iterable[np.ndarray], targets: np.ndarray
) -> list[np.ndarray]:
    """Mark in `held` each group that brings the classes' held-out counts nearer to `targets`.

    Returns:
        The other groups, less those that would have taken the last samples of a class.
    """
    totals = np.bincount(labels)
    taken, spare = np.bincount(labels[held], minlength=len(totals)), []
    for members in groups:
        classes, counts = np.unique(labels[members], return_counts=True)
        if (taken[classes] + counts >= totals[classes]).any():
            continue
        gaps = targets[classes] - taken[classes]
        if ((gaps - counts) ** 2).sum() < (gaps**2).sum():
            taken[classes] += counts
            held[members] = True
        else:
            spare.append(members)
    return spare


def fifth_held_out(groups: np.ndarray | None, moved_copies: bool) -> str:
    """How a test split was made for data that had none, in the words of a warning."""
    copies = ", with all copies of a sample on one side" if moved_copies else ""
    if groups is None:
        return f"a fifth of each class is held out{copies}"
    return f"whole groups, about a fifth, are held out{copies}"
