"""Masks of incomplete multi-view data: which views each sample lacks, and what a 1 means."""

import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from taskcomm_jax.data.rows import as_array
from taskcomm_jax.data.text import listing
from taskcomm_jax.errors import InputError, warn

# Names in lower case and without punctuation, with what a 1 may mean under each. Public code uses
# `missing_matrix` and the like in both senses, so there the data must tell.
_MEANINGS = {
    r"(views?)?(masks?(matrix)?|(is)?(present|observed|available)(views?|mask)?|presence"
    r"|availability)": ("present",),
    r"(views?)?(is)?(missing|absent)(views?)?": ("missing",),
    r"miss(ing)?(views?)?(mask|mat|matrix|status|ind|index|indicator)": ("missing", "present"),
}
# Public code has masks under these names too, but so it has much else.
_POSSIBLE = re.compile(r"sn|we?|m|ind(ex|icator)?(matrix)?|(ind)?folds?|omega")


class Mask(NamedTuple):
    """A mask that is not read yet.

    Attributes:
        name: in lower case, without punctuation or a split. It tells what a 1 means.
        source: how a message refers to it.
        asked: whether the user passed it. A variable that only its name suggests may be anything,
            so it is ignored if it does not fit.
    """

    name: str
    source: str
    read: Callable[[], Any]
    asked: bool = False


def names_mask(name: str, *, surely: bool = False) -> bool:
    """Whether a variable of this name, as a `Mask` spells it, may be a mask, or `surely` is one."""
    return bool(_meanings(name) or (not surely and _POSSIBLE.fullmatch(name)))


def _meanings(name: str) -> tuple[str, ...]:
    return next((ones for pattern, ones in _MEANINGS.items() if re.fullmatch(pattern, name)), ())


def missing_views(
    masks: Sequence[Mask],
    samples: int,
    views: Sequence[str],
    blank: Callable[[], Mapping[int, np.ndarray]],
) -> np.ndarray | None:
    """Which views each sample lacks, (samples, views), or None if no mask fits.

    Args:
        masks: one split's. If several fit, they must agree.
        views: the names of all the views that the data holds, chosen or not, in order.
        blank: gives, for some of the views by their place, which samples are all zero or NaN.
    """
    found = []
    certain = [mask for mask in masks if mask.asked or _meanings(mask.name)]
    for mask in certain or masks:
        try:
            ones = _table(mask, samples, views)
        except InputError as error:
            if mask.asked:
                raise
            if certain or "fold" in mask.name:
                warn(f"{error} It is ignored.")
            continue
        if certain:
            found.append((mask, _missing(mask, ones, views, blank())))
        # A single 1 in each row is a one-hot code, and a row without any is no sample.
        elif ones.any(1).all() and ones.sum() > samples and not ones.all():
            found.append((mask, _missing(mask, ones, views, blank())))
            warn(
                f"{mask.source} is taken as the mask of the views, in which 0 marks a missing one. "
                f"If it is something else, rename it."
            )
    for other, missing in found[1:]:
        if not np.array_equal(missing, found[0][1]):
            raise InputError(f"{found[0][0].source} and {other.source} differ: keep one of them.")
    return found[0][1] if found else None


def _table(mask: Mask, samples: int, views: Sequence[str]) -> np.ndarray:
    """The mask's ones, (samples, views). A square mask has its samples in rows."""
    values, shape = mask.read(), (samples, len(views))
    # The shape is checked first, since W may be a sparse graph that is too large to make dense.
    values = values if hasattr(values, "toarray") else as_array(values, mask.source)
    if (*values.shape, 1)[: max(values.ndim, 2)] not in (shape, shape[::-1]):
        raise InputError(
            f"{mask.source} has shape {values.shape}, but a mask of views is (samples, views), "
            f"which is {shape} for {listing(views)}, or its transpose."
        )
    table = as_array(values, mask.source).reshape(values.shape[0], -1)
    if table.dtype.kind == "U" or not np.isin(table, (0, 1)).all():
        raise InputError(f"{mask.source} must hold only 0 and 1 to be a mask of views.")
    return np.asarray((table if table.shape == shape else table.T) != 0)


def _missing(
    mask: Mask, ones: np.ndarray, views: Sequence[str], blank: Mapping[int, np.ndarray]
) -> np.ndarray:
    """The missing views, by the meaning of the mask's name that the data do not contradict."""
    meanings = _meanings(mask.name) or ("present",)
    readings = {one: ones if one == "missing" else ~ones for one in meanings}
    faults = {one: _contradiction(missing, blank) for one, missing in readings.items()}
    if len(possible := [one for one in meanings if not faults[one]]) == 1:
        _check_order(mask, readings[possible[0]], views, blank)
        return readings[possible[0]]
    if len(meanings) > 1:
        raise InputError(
            f"A 1 in {mask.source} could mean present or missing: name it present or missing."
        )
    other = "missing" if meanings[0] == "present" else "present"
    advice = "invert it" if mask.asked else f"invert it or name it {other}"
    raise InputError(
        f"A 1 in {mask.source} marks a view as {meanings[0]}, but then {faults[meanings[0]]}. "
        f"If 1 means {other}, {advice}."
    )


def _contradiction(missing: np.ndarray, blank: Mapping[int, np.ndarray]) -> str:
    """Why these cannot be the missing views, as the end of a sentence. Empty if they can."""
    # The wrong reading turns each complete sample into one with no view.
    empty, complete = int(missing.all(1).sum()), int((~missing).all(1).sum())
    if 2 * empty > len(missing) or (empty and not complete and missing.mean() > 0.5):
        return f"{empty} of the {len(missing)} samples would have no view at all"
    if blank:
        gone, is_blank = missing[:, list(blank)], np.column_stack(list(blank.values()))
        if gone.any() and not gone.all() and np.array_equal(is_blank, ~gone):
            return "just the views that are all zero or NaN would be present"
    return ""


def _check_order(
    mask: Mask, missing: np.ndarray, views: Sequence[str], blank: Mapping[int, np.ndarray]
) -> None:
    """Refuse a mask whose column for one view marks exactly the blank samples of another."""
    for place, is_blank in blank.items():
        matches = (missing == is_blank[:, None]).all(0)
        # One or two blank samples could match by chance.
        if is_blank.sum() > 2 and matches.any() and not missing[is_blank, place].all():
            raise InputError(
                f"The samples in which {views[place]} is all zero or NaN are those that "
                f"{mask.source} marks for {views[matches.argmax()]}. Its columns must be in the "
                f"order {listing(views)}."
            )


def warn_of_empty_samples(missing: np.ndarray, source: str) -> None:
    """Warn of samples that lack every view in use. `missing` is (samples, those views)."""
    if count := int(missing.all(1).sum()):
        warn(
            f"{count} of the {len(missing)} samples of {source} lack every view that is used, so "
            f"their class can only be guessed. They are kept."
        )
