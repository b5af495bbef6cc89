"""Labels in any form, as integers from 0 with a name for each."""

import difflib
import re
import unicodedata
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np

from taskcomm_jax.data.rows import Rows, as_array
from taskcomm_jax.data.text import (
    MISSING,
    NAMES_SHOWN,
    listing,
    looks_numeric,
    parse_integer,
    parse_number,
    printable,
    trimmed,
)
from taskcomm_jax.errors import InputError, warn

MOST_CLASSES = 10_000
ONLY_CLASSIFIES = "taskcomm-jax only classifies, so sort real-valued targets into classes first"

# Among fewer samples than this, classes of one are no surprise.
_TOY_SAMPLES = 20

_MISSING_LABELS = ("", "nan", "NaN", "#N/A", "<NA>")


def label_error(labels: Rows, bad: np.ndarray, fault: str) -> InputError:
    """The error for the first label where `bad` is true. `fault` ends its sentence."""
    row = int(bad.argmax())
    label = printable(str(labels.values[row]))
    return InputError(f"The label '{label}' in {labels.position(row)} of {labels.source} {fault}.")


def label_candidates(labels: Rows, train_shape: tuple[int, ...] = ()) -> list[Rows]:
    """The label vectors that an array may stand for, in order of preference.

    It may be a vector itself, or one-hot with a sample in each row or in each column. A permutation
    matrix is one-hot both ways. The order is reversed if the training labels, of `train_shape`, are
    wider than tall, so that test labels are read the same way round as those.
    """
    array, source = labels.values, labels.source
    if not array.size:
        raise InputError(f"{source} is empty.")
    candidates = [array.ravel()] if array.size == max(array.shape, default=1) else []
    if array.ndim == 2 and array.dtype.kind != "U" and ((array == 0) | (array == 1)).all():
        one_hot = [
            c for c in (array != 0, array.T != 0) if c.shape[1] > 1 and (c.sum(1) == 1).all()
        ]
        for code in one_hot:
            named = len(labels.names) == code.shape[1]
            candidates.append(np.take(labels.names, code.argmax(1)) if named else code.argmax(1))
    if candidates:
        if train_shape[:1] < train_shape[1:]:
            candidates.reverse()
        return [replace(labels, values=values) for values in candidates]
    detail = ""
    if array.ndim == 2 and array.dtype.kind != "U":
        code = array if len(array) >= array.shape[1] else array.T
        sample = (((code == 1).sum(1) != 1) | ((code != 0).sum(1) != 1)).argmax()
        detail = f" (sample {sample}, counting from 0, is not a single 1 among zeros)"
    raise InputError(
        f"{source} has shape {array.shape}, and is neither a label for each sample "
        f"nor one-hot{detail}. A sample has one class: {ONLY_CLASSIFIES}."
    )


def matching_labels(features: Rows, candidates: Sequence[Rows]) -> Rows:
    """The first candidate that has one label for each row of `features`."""
    for labels in candidates:
        if len(labels) == len(features):
            return labels
    raise InputError(
        f"{features.source} has shape {features.values.shape}, but {candidates[0].source} has "
        f"{len(candidates[0])} labels: there must be one for each sample."
    )


def check_numbered(labels: Any, classes: int) -> None:
    """Refuse all but the numbers 0 to `classes` − 1, for functions that renumber nothing."""
    values = as_array(labels, "labels").ravel()
    numbers = values if values.dtype.kind in "biuf" else np.full(len(values), -1)
    if (bad := ~((numbers >= 0) & (numbers < classes) & (numbers == np.floor(numbers)))).any():
        fault = f"does not fit {classes} classes, which are numbered from 0"
        if 0 < abs(np.modf(float(numbers[bad.argmax()]))[0]) < 1:
            fault += f": {ONLY_CLASSIFIES}"
        raise label_error(Rows(values, "labels"), bad, fault)


def number_classes(
    splits: Sequence[Rows], class_names: Any = ()
) -> tuple[list[np.ndarray], tuple[str, ...]]:
    """Each split's labels from 0, and the class names. The first split defines the classes.

    Numbers keep their order. Names take the order of `class_names` or of their categories, else
    the natural one: 9 before 10.
    """
    names = _as_name_list(class_names)
    categories = [_canonical_text(name) for name in splits[0].names]
    distinct = [np.unique(labels.values, return_inverse=True) for labels in splits]
    if len(distinct[0][0]) > MOST_CLASSES:
        raise InputError(
            f"{splits[0].source} has {len(distinct[0][0]):,} different labels, "
            f"past the limit of {MOST_CLASSES:,} classes: {ONLY_CLASSIFIES}."
        )
    label_texts = [[_canonical_text(value) for value in values.tolist()] for values, _ in distinct]
    numeric = all(not text or looks_numeric(text) for text in label_texts[0])
    for labels, texts, (_, inverse) in zip(splits, label_texts, distinct, strict=True):
        _check_label_texts(labels, texts, inverse, numeric=numeric)
    classes = sorted(set(label_texts[0]), key=int if numeric else _natural_sort_key)
    if not numeric:
        given_order = {
            _canonical_text(name): index for index, name in enumerate([*categories, *names])
        }
        classes.sort(key=lambda name: given_order.get(name, np.inf))
        _warn_of_likely_typos(classes, splits[0].source)
    if len(classes) < 2:
        raise InputError(f"{splits[0].source} has one class only, and at least two are needed.")
    final_names = (
        _names_of_numbered_classes(classes, names, splits[0].source) if numeric else tuple(classes)
    )
    # Class names that have nothing in common with the categories rename them, in order.
    if classes == categories and len(names) == len(classes) and not set(classes) & set(names):
        final_names = tuple(names)
    # Test labels may be the names of classes that training has as numbers.
    numbers = {
        _canonical_text(name): i for i, name in enumerate(final_names) if not looks_numeric(name)
    }
    numbers |= {name: index for index, name in enumerate(classes)}
    numbered = []
    for labels, texts, (_, inverse) in zip(splits, label_texts, distinct, strict=True):
        numbered.append(np.array([numbers.get(text, -1) for text in texts], np.int64)[inverse])
        if (unseen := numbered[-1] < 0).any():
            fault = f"never occurs in training, which has {listing(classes)}"
            raise label_error(labels, unseen, fault + regression_hint(np.bincount(numbered[0])))
    return numbered, final_names


def regression_hint(counts: np.ndarray) -> str:
    """More for a message, if classes of these sizes look like the values of a measurement."""
    if (counts <= 1).sum() < max(5, len(counts) / 10):
        return ""
    return f". So many rare labels suggest a measurement, but {ONLY_CLASSIFIES}"


def check_labels_repeat(labels: np.ndarray, source: str) -> None:
    """Refuse to make a test split of numbered labels that are nearly all different.

    Data with a split of its own may have one training sample a class, and is not checked.
    """
    alone = int((np.bincount(labels) == 1).sum())
    if len(labels) >= _TOY_SAMPLES and alone > 2 / 3 * len(labels):
        raise InputError(
            f"{alone} of the {len(labels)} labels of {source} occur only once, which leaves too "
            f"few samples a class to test on: {ONLY_CLASSIFIES}."
        )


def warn_of_lone_samples(train: np.ndarray, test: np.ndarray, class_names: Sequence[str]) -> None:
    """Warn of classes with one training sample among larger ones, given the numbered labels."""
    counts = np.bincount(train)
    # One sample on each side is how a class of two is split, for testing or for validation.
    is_lone = (counts == 1) & (np.bincount(test, minlength=len(counts)) != 1)
    if not is_lone.any() or counts.max() == 1 or len(train) < _TOY_SAMPLES:
        return
    names = np.array(class_names or range(len(counts)), str)
    larger = {name.casefold(): name for name in names[counts > 1] if not looks_numeric(name)}

    def described(name: str) -> str:
        close = difflib.get_close_matches(name.casefold(), larger, n=1)
        return f"'{name}' (is it '{larger[close[0]]}'?)" if close else f"'{name}'"

    lone = names[is_lone].tolist()
    # Only the names that a message has room for are looked up.
    shown = listing([*map(described, lone[:NAMES_SHOWN]), *lone[NAMES_SHOWN:]])
    subject = f"The class {shown} has" if len(lone) == 1 else f"The classes {shown} each have"
    # Features are rebuilt at several stages of one call, but Python shows a warning once a line.
    warn(
        f"{subject} only one training sample, which is too few to learn from and is often a "
        f"typing error{regression_hint(counts)}."
    )


def _as_name_list(names: Any) -> list[str]:
    """Class names from any collection, or from a mapping between numbers and names."""
    if isinstance(names, Mapping):
        numbered = all(isinstance(key, Integral) for key in names)
        names = (
            [names[key] for key in sorted(names)]
            if numbered
            else sorted(names, key=names.__getitem__)
        )
    if isinstance(names, str) or hasattr(names, "__array__"):
        names = as_array(names, "class_names").ravel().tolist()
    return [str(name) for name in names or ()]


def _canonical_text(value: object) -> str:
    """One text for 3, 3.0, "3" and 3+0i, for both ways to write an accent, and for any space."""
    text = unicodedata.normalize("NFC", str(int(value) if isinstance(value, bool) else value))
    text = "".join(" " if unicodedata.category(c) == "Zs" else c for c in trimmed(text))
    return text if (number := parse_integer(text)) is None else str(number)


def _check_label_texts(
    labels: Rows, texts: list[str], inverse: np.ndarray, *, numeric: bool
) -> None:
    """Refuse missing labels, and fractions among numeric ones.

    `texts` are the distinct labels, and `inverse` gives each sample's index into them.
    """

    def missing(text: str) -> bool:
        value = parse_number(text, ".")
        infinite = value is not None and not np.isfinite(value)
        return text in _MISSING_LABELS or (numeric and (infinite or text.lower() in MISSING))

    if (bad := np.array([missing(text) for text in texts])).any():
        raise label_error(labels, bad[inverse], "is missing, NaN or infinite")
    if numeric:
        bad = np.array([looks_numeric(text) and parse_integer(text) is None for text in texts])
        if bad.any():
            raise label_error(labels, bad[inverse], f"is not a whole number: {ONLY_CLASSIFIES}")


def _natural_sort_key(name: str) -> tuple[list[str | int], str]:
    """Orders runs of digits by their value, so that class9 comes before class10."""
    pieces = re.split(r"([0-9]{1,18})", name.casefold())
    return [int(piece) if index % 2 else piece for index, piece in enumerate(pieces)], name


def _warn_of_likely_typos(classes: list[str], source: str) -> None:
    """Warn of classes that are spelled almost alike, of words among numbers, and of "NA"."""
    folded = {name: unicodedata.normalize("NFKC", name).casefold().rstrip(".") for name in classes}
    counts = Counter(folded.values())
    if near_duplicates := [name for name in classes if counts[folded[name]] > 1]:
        warn(
            f"The labels {listing(near_duplicates)} of {source} differ only in case, width or a "
            f"final stop, and count as different classes."
        )
    words = [name for name in classes if parse_integer(name) is None]
    among_numbers = 2 * len(words) < len(classes)
    if suspects := [word for word in words if among_numbers or word in ("NA", "N/A", "NULL")]:
        warn(f"The label {listing(suspects)} of {source} may be a slip, but counts as a class.")


def _names_of_numbered_classes(
    classes: list[str], names: Sequence[str], source: str
) -> tuple[str, ...]:
    """The names of numbered classes: those of the file, else the numbers where they tell more."""
    numbers = [int(text) for text in classes]
    if not names:
        return () if numbers == list(range(len(numbers))) else tuple(classes)
    if len(names) == len(numbers):
        return tuple(names)
    # Some named classes may have no samples, so the labels index the names, from 0 or from 1.
    if numbers[0] == 0 and numbers[-1] < len(names):
        return tuple(names[number] for number in numbers)
    if numbers[0] > 0 and numbers[-1] == len(names):
        return tuple(names[number - 1] for number in numbers)
    if numbers[0] > 0 and numbers[-1] < len(names):
        warn(
            f"The labels of {source} could count class_names from 0 or from 1, "
            f"so their numbers name the classes."
        )
        return tuple(classes)
    raise InputError(f"There are {len(names)} class_names for {len(numbers)} classes in {source}.")
