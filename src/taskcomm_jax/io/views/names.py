"""Which of a file's variables, or of a mapping's arrays, are views, labels, groups and masks.

The usual names, such as `X` and `X1`, come first. Only data without any is searched for views that
are named for their contents.
"""

import contextlib
import re
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from taskcomm_jax.data.masks import names_mask
from taskcomm_jax.data.text import listing, printable
from taskcomm_jax.errors import InputError, warn
from taskcomm_jax.io.images.source import choose_views
from taskcomm_jax.io.views.named import by_split, in_container, reasons_against
from taskcomm_jax.io.views.variables import (
    LABELS,
    Variable,
    flattened,
    parse_free_name,
    parse_name,
    squashed,
)

# A view is known by its number if it has one of the usual names, and else by its name.
ViewKey = int | str

_VIEW = re.compile(r"(x|views?|data|fea|)([0-9]{1,9})?")
_SPLITS = ("train", "test", "validation", "")


class SplitVariables(NamedTuple):
    """One split's variables.

    Attributes:
        views: in the order of the devices, and of a mask's columns.
        masks: those whose names may be a mask's, or a part of one, by name without the split.
        others: variables that were not taken for views, by name.
        left_out: why not, for those that the user should hear of.
    """

    views: dict[ViewKey, Variable]
    labels: list[Variable]
    groups: Variable | None
    masks: dict[str, Variable]
    others: Mapping[ViewKey, Variable] = {}
    left_out: Mapping[str, str] = {}


def holds_vectors(variables: Sequence[Variable]) -> bool:
    """Whether an .npz is one of vectors, and not of images or of features."""
    axes = [v.axes for v in variables if _view_name(v) or parse_name(v.name)[1] == "images"]
    if axes and max(axes) > 2:
        return False
    if any(map(_view_name, variables)):
        return True
    # Flattened pictures under `images` are a view only beside another one.
    others = {parse_name(v.name)[1] for v in variables if v.axes == 2} - {"images"}
    return not _are_features(variables) and not all(map(LABELS.fullmatch, others))


def _are_features(variables: Sequence[Variable]) -> bool:
    """Whether these are a feature file's, whose one matrix holds all the devices side by side."""
    return any(v.name == "train_features" for v in variables)


def find_splits(
    variables: Sequence[Variable], place: Path | str, wanted: Collection[str] = ()
) -> dict[str, SplitVariables]:
    """The variables of "train" and then of "test". A lone split has the name "".

    `wanted` are the views that the user asks for by name.
    """
    flat = list(flattened(variables))
    usual = _usual_splits([v for v in variables if not v.fields], flat, place)
    if not usual and not any(v.fields and _view_name(v) for v in variables):
        usual = _usual_splits(flat, flat, place)
    has_all = all(_key(name, part.views) is not None for name in wanted for part in usual.values())
    parts = usual if usual and has_all else _named_splits(flat, place, wanted) or usual
    if parts is usual and not wanted:
        _warn_of_views_beside(usual, flat, place)
    holds = listing(v.name for v in flat if not v.name.startswith("__"))
    if not parts:
        raise InputError(
            f"{place} has no views: a cell array X, matrices X1, X2, ..., or matrices of any name "
            f"with a row for each sample. It holds {holds}."
        )
    if len(parts) == 1:
        return {"": parts.popitem()[1]}
    train, *others = (split for split in ("train", "", "test", "validation") if split in parts)
    if train == "test" or others == [""]:
        raise InputError(f"{place} needs both train and test views, or neither. It holds {holds}.")
    test = next(split for split in others if split)
    if unpaired := [
        key
        for one, other in ((parts[train], parts[test]), (parts[test], parts[train]))
        for key in one.views
        if key not in other.views and key not in other.others
    ]:
        raise InputError(f"View {unpaired[0]} of {place} is in only one of its two splits.")
    # The training split alone decides which variables are views, and in which order.
    tested = {**parts[test].others, **parts[test].views}
    views = {key: tested[key] for key in parts[train].views}
    return {"train": parts[train], "test": parts[test]._replace(views=views)}


def _warn_of_views_beside(
    usual: Mapping[str, SplitVariables], flat: Sequence[Variable], place: Path | str
) -> None:
    """A lone matrix with a usual name, such as `data`, may be just one of several named views."""
    if not usual or len(taken := next(iter(usual.values())).views) != 1:
        return
    with contextlib.suppress(InputError):
        named = next(iter(_named_splits(flat, place, ()).values()), None)
        (name,) = (view.name for view in taken.values())
        if named and len(named.views) > 1:
            warn(
                f"{place} gives one view, {name}, because of that name. `views` picks "
                f"any of {listing(map(str, named.views))} by name."
            )


def _usual_splits(
    variables: Sequence[Variable], flat: Sequence[Variable], place: Path | str
) -> dict[str, SplitVariables]:
    parts: dict[str, SplitVariables] = {}
    for split in _SPLITS:
        in_split = [v for v in variables if parse_name(v.name)[0] == split]
        if views := _views(in_split, place):
            parts[split] = SplitVariables(views, *_labels_and_groups(in_split), _masks(flat, split))
        elif (labels := _labels_and_groups(in_split)[0]) and split == "test" and "train" in parts:
            raise InputError(f"{labels[0].source} has no test views beside it.")
    return parts


def _named_splits(
    variables: Sequence[Variable], place: Path | str, wanted: Collection[str]
) -> dict[str, SplitVariables]:
    if _are_features(variables) and not wanted:
        raise InputError(f"{place} holds features, not views.")
    labelled = {_split_of(v) for v in variables if _is_label(v)}
    parts: dict[str, SplitVariables] = {}
    named = by_split(variables, has_splits=bool(labelled - {""}))
    for split in (split for split in _SPLITS if split in named):
        # Beside splits that have labels, what names no split describes the whole set.
        if not split and "train" in parts and "test" in labelled:
            continue
        part = _named_split(variables, split, named[split], wanted)
        is_paired = "train" in parts and part.others.keys() >= parts["train"].views.keys()
        if part.views or is_paired:
            parts[split] = part
        elif part.labels and split == "test" and "train" in parts:
            raise InputError(f"{part.labels[0].source} has no test views beside it.")
    return parts


def _named_split(
    variables: Sequence[Variable],
    split: str,
    named: Mapping[str, Variable],
    wanted: Collection[str],
) -> SplitVariables:
    in_split = [v for v in variables if _split_of(v) == split]
    labels = [v for v in in_split if _is_label(v)]
    # A view within X may be called y, as an axis of an accelerometer is.
    contained = {v.name for name, v in named.items() if in_container(name)}
    labels = [v for v in labels if v.name not in contained] or labels
    groups, masks = _labels_and_groups(in_split)[1], _masks(variables, split)
    used = {v.name for v in (*labels, groups) if v}
    rest = {name: v for name, v in named.items() if v.name not in used}
    reasons = reasons_against(rest, labels)
    known: dict[ViewKey, Variable] = {_short(name): v for name, v in rest.items()}
    # What the user asks for by name is a view, whatever it looks like.
    refused = set(map(_short, reasons)) - {_key(name, known) for name in wanted}
    return SplitVariables(
        {key: v for key, v in known.items() if key not in refused}, labels, groups, masks,
        {key: v for key, v in known.items() if key in refused},
        {_short(name): why for name, why in reasons.items() if squashed(name) != "classnames"},
    )  # fmt: skip


def _is_label(variable: Variable) -> bool:
    """Whether a name is that of labels, as `Ytest` and `labels/test` are."""
    steps = parse_free_name(variable.name, has_splits=False)[1]
    words = parse_name(variable.name)[1], "".join(steps[-1]) if steps else ""
    return any(map(LABELS.fullmatch, words))


def _split_of(variable: Variable) -> str:
    """The split of labels or groups, such as `Ytest` and `test_set/y`."""
    return parse_name(variable.name)[0] or parse_free_name(variable.name, has_splits=False)[0]


def _short(name: str) -> str:
    """`text` for `x/text`, so that a view has one name however a file nests it."""
    return name.partition("/")[2] if in_container(name) else name


def _labels_and_groups(variables: Sequence[Variable]) -> tuple[list[Variable], Variable | None]:
    labels = [v for v in variables if LABELS.fullmatch(parse_name(v.name)[1])]
    return labels, next((v for v in variables if parse_name(v.name)[1] == "groups"), None)


def _masks(variables: Sequence[Variable], split: str) -> dict[str, Variable]:
    """The variables with a step or a word that names a mask: `mask`, `mask/text`, `text_mask`."""
    masks = {}
    for variable in variables:
        own, steps = parse_free_name(variable.name, has_splits=bool(split))
        parts = [*map("".join, steps), *(word for step in steps for word in step)]
        if own == split and any(names_mask(part.rstrip("0123456789")) for part in parts):
            masks["/".join(map("_".join, steps))] = variable
    return masks


def _view_name(variable: Variable) -> re.Match[str] | None:
    match = _VIEW.fullmatch(parse_name(variable.name)[1])
    return match if match and match[0] else None


def _views(variables: Sequence[Variable], place: Path | str) -> dict[ViewKey, Variable]:
    """A cell array's entries, else the numbered matrices, else a lone matrix."""
    named = [(match, v) for v in variables if (match := _view_name(v)) and not _lists_views(v)]
    cells = [v for match, v in named if v.cells and not match[2]]
    numbered = [(match, v) for match, v in named if match[2]]
    if numbered and not cells:
        views = {int(match[2]): v for match, v in numbered}
        if len(views) == len(numbered) and len({match[1] for match, _ in numbered}) == 1:
            return {number: views[number] for number in sorted(views)}
    if len(found := cells or [v for _, v in named]) > 1:
        names = listing(v.name for v in found)
        raise InputError(f"In {place}, the views could be any of {names}: keep one set of them.")
    if not found:
        return {}
    return dict(enumerate(found[0].cells() if found[0].cells else found, found[0].first))


def _lists_views(variable: Variable) -> bool:
    """Whether this is a variable `views` with their names or their count, and not their values."""
    if squashed(variable.name) != "views" or variable.axes > 2:
        return False
    if variable.cells:
        return all(cell.axes < 2 and np.size(cell.read()) == 1 for cell in variable.cells())
    if isinstance(values := variable.read(), list | tuple):
        return all(isinstance(value, str) for value in values)
    is_text = isinstance(values, np.ndarray) and values.dtype.kind in "UO"
    return is_text or getattr(values, "shape", ()) in ((), (1, 1))


def _key(name: str, views: Mapping[ViewKey, Variable]) -> ViewKey | None:
    """The view that the user means by this name, in any case, and with or without its struct."""
    names = {k: k if isinstance(k, str) else parse_name(v.name)[1] for k, v in views.items()}
    wanted = squashed(name)
    for found in (
        [key for key, own in names.items() if own == name],
        [key for key, own in names.items() if wanted in map(squashed, (own, views[key].name))],
        [key for key, own in names.items() if wanted == squashed(own.rpartition("/")[2])],
        [key for key, own in names.items() if own == name.rpartition("/")[2]],
    ):
        if len(found) == 1:
            return found[0]
    return None


def chosen_views(
    parts: Sequence[SplitVariables],
    views: Sequence[ViewKey] | None,
    devices: int | None,
    place: Path | str,
) -> list[ViewKey]:
    """The view of each device. Named views also have numbers, which count from 0."""
    keys = list(parts[0].views)
    numbered = {key if isinstance(key, int) else n: key for n, key in enumerate(keys)}
    if views is None:
        chosen = [numbered[n] for n in choose_views(list(numbered), None, devices, len(keys))]
        if isinstance(keys[0], str):
            reasons = parts[0].left_out
            others = listing(f"{name} ({reason})" for name, reason in reasons.items())
            left_out = f" Not taken as views: {others}." if reasons else ""
            warn(
                f"{place} has named views, which the devices get in this order: "
                f"{listing(map(str, chosen))}.{left_out} `views` picks views by name."
            )
        return chosen
    if devices not in (None, len(views)):
        raise InputError(f"`views` names {len(views)} views, but `devices` is {devices}.")
    asked = [view for view in views if not isinstance(view, str)]
    numbers = iter(choose_views(list(numbered), asked, None, 0) if asked else ())
    return [
        _named(v, parts, place) if isinstance(v, str) else numbered[next(numbers)] for v in views
    ]


def _named(name: str, parts: Sequence[SplitVariables], place: Path | str) -> ViewKey:
    if (key := _key(name, parts[0].views)) is None:
        names = (k if isinstance(k, str) else v.name for k, v in parts[0].views.items())
        raise InputError(
            f"{place} has no view '{printable(name)}': its views are {listing(names)}."
        )
    return key
