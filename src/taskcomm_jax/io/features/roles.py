"""Which variable of a file plays which part."""

import re
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

from taskcomm_jax.errors import InputError
from taskcomm_jax.io.containers.stored import Stored, find_variable, listing, printable

SPLIT_WORDS = {
    **dict.fromkeys(("train", "training"), "train"),
    **dict.fromkeys(("test", "testing"), "test"),
    **dict.fromkeys(("val", "valid", "validation"), "validation"),
}
ROLES = (
    *("train_features", "train_labels", "test_features", "test_labels"),
    *("features", "labels", "split", "dims", "class_names"),
    *("train_groups", "test_groups", "groups"),
)
# Without a split in its name, each of these is the training split's.
_BY_SPLIT = ("features", "labels", "groups")

# Names in lower case, without punctuation. An exact name wins over a loose one.
_EXACT_NAMES = {
    "features": "features|feature|featurecplx",
    "labels": "labels|label",
    "groups": "groups",
    "split": "split",
    "dims": "dims",
    "class_names": "classnames",
}
_LOOSE_NAMES = {"features": "x|z|feats?|embeddings?", "labels": "y|targets?"}
# The longest words come first, so that "training" is not matched as "train".
SPLIT_PATTERN = "|".join(sorted(SPLIT_WORDS, key=len, reverse=True))


class Roles(NamedTuple):
    """Where the features, labels and so on are to be found.

    Attributes:
        variables: the variable for each role that has one.
        columns: for a role whose name in the user's `variables` is no variable or file, that name.
            It is looked up among the columns of the feature table.
    """

    variables: dict[str, Stored]
    columns: dict[str, str]


class _ParsedName(NamedTuple):
    """What a variable's name suggests.

    Attributes:
        split: "train", "test", "validation", or empty.
        part: a key of `_EXACT_NAMES`, or empty.
        rank: 0 for an exact name, 1 for a loose one, 2 for a bare matrix and 3 for no match.
    """

    split: str
    part: str
    rank: int


def assign_roles(
    contents: Sequence[Stored],
    names: Mapping[str, str],
    path: Path,
    open_beside: Callable[[str], Sequence[Stored]],
) -> Roles:
    """Match variables to roles: first by the user's `names`, then by the usual ones.

    Data with no split of its own takes the roles `train_features` and `train_labels`.
    `open_beside` lists the file that a name stands for, if there is one.
    """
    roles = Roles({}, {})
    for role, name in names.items():
        if role not in ROLES:
            raise InputError(
                f"`variables` has no role '{printable(role)}': the roles are {', '.join(ROLES)}."
            )
        full_role = f"train_{role}" if role in _BY_SPLIT else role
        stored = find_variable(contents, name, "variables")
        if stored := stored or _variable_of_file(open_beside(name), full_role):
            roles.variables[full_role] = stored
        elif role in (*_BY_SPLIT, "train_labels", "train_groups", "split"):
            roles.columns[role.removeprefix("train_")] = name
        else:
            raise no_such_variable(name, contents, path)
    unassigned = {
        v: _parse_name(v, alone=len(contents) == 1)
        for v in contents
        if v not in roles.variables.values()
    }
    # Naming plain `features` says that the file has no split of its own.
    unsplit = "features" in names and "features" not in roles.columns
    for role in ROLES:
        guessable = role not in _BY_SPLIT and not (unsplit and "test_" in role)
        part = role.rpartition("_")[2]
        # Naming the columns of the features still leaves their table to be found.
        settled = role in roles.variables or (part in roles.columns and part != "features")
        if guessable and not settled and (stored := _find_by_name(role, unassigned, path)):
            roles.variables[role] = stored
    _check_complete(roles, contents, {} if unsplit else unassigned, path)
    return roles


def no_such_variable(name: str, contents: Sequence[Stored], path: Path) -> InputError:
    """The refusal of a name in `variables`."""
    return InputError(
        f"{path} has no variable '{printable(name)}' (`variables`): "
        f"it holds {listing(v.full_name for v in contents)}."
    )


def _variable_of_file(contents: Sequence[Stored], role: str) -> Stored | None:
    """The variable for `role` in a file that was named for it."""
    if len(contents) <= 1:
        return next(iter(contents), None)
    guesses = {stored: _parse_name(stored, alone=False) for stored in contents}
    path = contents[0].path
    for wanted in (role, role.replace("test", "train")):
        if found := _find_by_name(wanted, guesses, path):
            return found
    raise InputError(f"{path} holds {listing(v.name for v in contents)}, and none is named {role}.")


def _parse_name(stored: Stored, *, alone: bool) -> _ParsedName:
    """Read `X_train`, `train/features` and `train.csv` alike."""
    steps = [step for step in stored.full_name.split("/") if step != "arr_0"] or [""]
    split = ""
    for step in steps:
        words = re.findall(r"[a-z]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", step).lower())
        if len(mentioned := {SPLIT_WORDS[word] for word in words if word in SPLIT_WORDS}) == 1:
            split = mentioned.pop()
    squashed = [re.sub(r"[^a-z0-9]", "", step.lower()) for step in steps]
    word = squashed[-2] if squashed[-1] in SPLIT_WORDS and len(steps) > 1 else squashed[-1]
    for rank, table in enumerate((_EXACT_NAMES, _LOOSE_NAMES)):
        for part, pattern in table.items():
            match = re.fullmatch(f"({SPLIT_PATTERN})?(?:{pattern})({SPLIT_PATTERN})?", word)
            if match and not alone:
                return _ParsedName(SPLIT_WORDS.get(match[1] or match[2], split), part, rank)
    if alone or (stored.is_file and _is_matrix(stored)):
        return _ParsedName("" if alone else split, "features", 2)
    return _ParsedName(split, "", 3)


def _is_matrix(stored: Stored) -> bool:
    return len(stored.shape) == 2 and min(stored.shape) > 1


def _find_by_name(role: str, guesses: Mapping[Stored, _ParsedName], path: Path) -> Stored | None:
    """The variable whose name best suggests `role`, if any does. A tie is refused."""
    split, part = role.split("_") if role.startswith(("train_", "test_")) else ("", role)
    splits = {"train": ["train", ""], "test": ["test"], "": ["", "train"]}[split]
    ranks = {
        stored: (splits.index(guess.split), guess.rank)
        for stored, guess in guesses.items()
        if guess.part == part and guess.split in splits
    }
    best = [stored for stored, rank in ranks.items() if rank == min(ranks.values())]
    if len(best) > 1:
        raise InputError(
            f"In {path}, {role} could be {listing(v.full_name for v in best)}: "
            f"choose with `variables={{'{role}': NAME}}`."
        )
    return best[0] if best else None


def _check_complete(
    roles: Roles, contents: Sequence[Stored], unassigned: Mapping[Stored, _ParsedName], path: Path
) -> None:
    """Refuse a file with no features, or with what looks like test data that would go unused."""
    found = roles.variables
    holds = listing(stored.full_name for stored in contents)
    if "train_features" not in found:
        # With no matrix in sight, the features may be in a pickle, a table or an array of structs.
        # Loading each variable raises the error that says so.
        if not any(map(_is_matrix, contents)):
            for stored in contents:
                stored.load()
        if "features" in roles.columns:
            raise no_such_variable(roles.columns["features"], contents, path)
        raise InputError(
            f"{path} has no train_features or features, but holds {holds}: name them with "
            f"`variables={{'train_features': NAME, 'train_labels': NAME}}` (and test_...)."
        )
    if "test_features" in found:
        return
    if "test_labels" in found:
        raise InputError(
            f"{path} has test labels but no test_features, among {holds}: "
            f"name them with `variables={{'test_features': NAME}}`."
        )
    for stored, guess in unassigned.items():
        data = guess.part in ("features", "labels") or stored.refusal or len(stored.shape) > 1
        unused = stored not in found.values() and "split" not in found
        if unused and data and guess.split in ("test", "validation"):
            raise InputError(
                f"{stored} may be test data: use it with "
                f"`variables={{'test_features': NAME, 'test_labels': NAME}}`, "
                f"or split the rest afresh with `variables={{'features': NAME}}`."
            )
