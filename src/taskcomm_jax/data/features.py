"""Labelled feature sets, and the packing of real features into complex symbols."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import accumulate
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float

from taskcomm_jax.data.feature_matrices import (
    MOST_BYTES,
    align_columns,
    check_matrix,
    check_width,
    device_sizes,
    warn_if_reindexed,
)
from taskcomm_jax.data.groups import checked_groups
from taskcomm_jax.data.labels import (
    label_candidates,
    matching_labels,
    number_classes,
    warn_of_lone_samples,
)
from taskcomm_jax.data.rows import Rows, as_numbers, as_rows, counted
from taskcomm_jax.errors import InputError
from taskcomm_jax.numerics.shapes import check_axes, checked


@dataclass(frozen=True, eq=False, repr=False)
class Features:
    """Labelled training and test features.

    Each sample is a row, with the devices side by side. The class converts and checks what it is
    given, from a file or from memory alike. Features may be any array, list or data frame, real or
    complex. Labels may be whole numbers from any start, text, categories or one-hot. Data frames
    are matched by their headings.

    Attributes:
        train_features: (samples, sum(dims)), as float64 in the units given. Within a device the
            first half of the columns become real parts and the second half imaginary.
        train_labels: (samples,), as integers from 0. Every class must be present.
        test_features: (test samples, sum(dims)), in the same units. Sweeps send and score these.
        test_labels: (test samples,), numbered as in training.
        dims: each device's real feature size D_k.
        class_names: a name for each label. Empty if none were given and labels counted from 0.
        name: what tables and plots call this data.
        train_groups: a number or a name for each training sample, such as its subject; or None.
            Validation then holds out whole groups.
        test_groups: the same for the test samples. Total intervals then count each group as one.

    Notes:
        **Features** may also be sparse matrices, JAX arrays or PyTorch tensors. A square matrix has
        its samples in rows. A C-ordered float64 array is not copied.

        **Headings.** The test split's columns are put in the order of the training split's. If only
        some headings agree, columns are matched by position, with a warning. Headings such as `z1,
        z10, z2` are sorted by their numbers, with a warning.

        **Labels** are matched to rows by position, not by a pandas index. Numbered classes are
        renumbered in ascending order, so 0 to J − 1 keep their numbers. Text follows `class_names`
        or the order of its categories, or else natural order (`c9` before `c10`). `class_names` may
        also be a mapping between numbers and names. Spaces and invisible marks around a label are
        ignored. `Cat` and `cat` are two classes, with a warning. A class with one training sample
        gets a warning too, since it may be a typing error.

        **Only the new numbers are stored**, and no headings. So give `dataclasses.replace` those
        numbers, or the labels of both splits, and columns in the stored order. `fit_stats` and
        `learning.coding_rates` renumber nothing: they refuse a label out of range, or give NaN for
        it under `jit`.

        **Regression targets are refused.** These are labels that are not whole, and several columns
        that are not one-hot. If a loader has to make a test split, it also refuses numbers of which
        over two thirds occur only once. Whole numbers that often repeat, such as ages, count as
        classes.

    Example:
        >>> import taskcomm_jax as tc
        >>> data = tc.Features([[1, 0], [0, 1]], ["dog", "cat"], [[1, 1]], ["dog"], dims=[2])
        >>> data.train_labels.tolist(), data.class_names
        ([1, 0], ('cat', 'dog'))
    """

    train_features: np.ndarray
    train_labels: np.ndarray
    test_features: np.ndarray
    test_labels: np.ndarray
    dims: tuple[int, ...]
    class_names: tuple[str, ...] = ()
    name: str = ""
    train_groups: np.ndarray | None = None
    test_groups: np.ndarray | None = None

    def __init__(
        self,
        train_features: Any,
        train_labels: Any,
        test_features: Any,
        test_labels: Any,
        dims: Any,
        class_names: Any = (),
        name: str = "",
        *,
        train_groups: Any = None,
        test_groups: Any = None,
    ) -> None:
        dims = device_sizes(dims, "dims")
        warn_if_reindexed(train_features, train_labels, "train")
        warn_if_reindexed(test_features, test_labels, "test")
        train_label_rows = as_rows(train_labels, "train_labels")
        test_label_rows = as_rows(test_labels, "test_labels")
        train_shape = train_label_rows.values.shape
        train, train_label_rows = _orient_samples(
            as_rows(train_features, "train_features"), label_candidates(train_label_rows), dims
        )
        test, test_label_rows = _orient_samples(
            as_rows(test_features, "test_features"),
            label_candidates(test_label_rows, train_shape),
            dims,
        )
        labels, class_names = number_classes([train_label_rows, test_label_rows], class_names)
        train, test = (_as_real(split, dims) for split in align_columns(train, test))
        _check_usable(train, int(labels[0].max()) + 1)
        warn_of_lone_samples(labels[0], labels[1], class_names)
        groups = (
            checked_groups(train_groups, len(train), "train_groups"),
            checked_groups(test_groups, len(test), "test_groups"),
        )
        values = train.values, labels[0], test.values, labels[1], dims, class_names, name, *groups
        # The dataclass is frozen, so its fields cannot be assigned in the usual way.
        vars(self).update(zip(self.__dataclass_fields__, values, strict=True))

    def __repr__(self) -> str:
        counts = f"{len(self.train_labels):,} training and {len(self.test_labels):,} test samples"
        name = f" {self.name!r}" if self.name else ""
        return f"<Features{name}: {counts}, {self.classes} classes, dims={self.dims}>"

    @property
    def classes(self) -> int:
        """The number of classes, J."""
        return int(self.train_labels.max()) + 1


def _orient_samples(
    features: Rows, labels: Sequence[Rows], dims: Sequence[int]
) -> tuple[Rows, Rows]:
    """The features with a row for each sample, and the candidate labels of that length.

    The matrix is transposed if only its columns match the number of labels.
    """
    check_matrix(features.values.shape, features.source)
    values = as_numbers(features.values, features.source)
    features = replace(features, values=values.reshape(len(values), -1))
    counts = [len(candidate) for candidate in labels]
    if len(features) not in counts and features.values.shape[1] in counts:
        features = Rows(features.values.T, features.source, counted("column"))
    matching = matching_labels(features, labels)
    check_width(features, dims)
    return features, matching


def _as_real(features: Rows, dims: Sequence[int]) -> Rows:
    """Finite features in float64. Complex ones are unpacked: the inverse of equation 1."""
    values = features.values
    if np.iscomplexobj(values):
        values = np.hstack([values.real, values.imag])[:, _unpacking_order(dims)]
    features = replace(features, values=np.ascontiguousarray(values, np.float64))
    features.check_finite()
    return features


def real_features(features: Rows, dims: Sequence[int]) -> np.ndarray:
    """Samples with no labels, through the checks and conversions of `Features`."""
    check_matrix(features.values.shape, features.source)
    features = replace(features, values=as_numbers(features.values, features.source))
    check_width(features, dims)
    return _as_real(features, dims).values


def _check_usable(train: Rows, classes: int) -> None:
    """Refuse training features that never vary, or whose class covariances would be too large."""
    size = train.values.shape[1]
    if 8 * classes * size**2 > MOST_BYTES:
        raise InputError(
            f"The covariances of {classes} classes of {size} features in {train.source} are "
            f"past the limit of {MOST_BYTES // 10**9} GB for one array."
        )
    if (train.values == train.values[0]).all():
        same = "the same for every sample" if train.values[0].any() else "all zero"
        raise InputError(f"The training features ({train.source}) are {same}.")


def spans(sizes: Sequence[int]) -> list[slice]:
    """The slice that each block takes when blocks of these sizes lie side by side."""
    return [slice(end - size, end) for size, end in zip(sizes, accumulate(sizes), strict=True)]


def part_columns(dims: Sequence[int]) -> tuple[np.ndarray, np.ndarray]:
    """The columns of a real feature that become real parts, and those that become imaginary."""
    check_axes("dims", np.asarray(dims), {"devices": None}, real=True)
    if any(size < 2 or size % 2 for size in dims):
        raise InputError(
            f"Each feature size D_k must be even and positive to pack into complex symbols, "
            f"but dims is {','.join(map(str, dims))}. Give a device of odd size a column of zeros."
        )
    halves = [np.arange(span.start, span.stop).reshape(2, -1) for span in spans(dims)]
    real, imaginary = np.hstack(halves)
    return real, imaginary


def _unpacking_order(dims: Sequence[int]) -> np.ndarray:
    """Where each real column lies among all the real parts, then all the imaginary ones."""
    return np.argsort(np.concatenate(part_columns(dims)))


def pack(features: ArrayLike, dims: Sequence[int]) -> Complex[Array, "*samples width"]:
    """Real features as complex symbols, by equation 1.

    Each device's first half becomes real parts, and its second half imaginary parts.

    Args:
        features: z, real, (…, sum(dims)), with the devices side by side.
        dims: each device's real feature size D_k, which must be even.

    Returns:
        ż, complex, (…, sum(dims)/2), in the same units.

    Example:
        >>> import taskcomm_jax as tc
        >>> tc.pack([0.0, 1.0, 2.0, 3.0], dims=[4]).tolist()
        [2j, (1+3j)]
    """
    real, imaginary = part_columns(dims)
    features = checked("features", features, {"*samples": ..., "dim": sum(dims)}, real=True)
    return features[..., real] + 1j * features[..., imaginary]


def unpack(symbols: ArrayLike, dims: Sequence[int]) -> Float[Array, "*samples dim"]:
    """Complex symbols as real features: the inverse of `pack`, and of equation 1.

    Args:
        symbols: ż, complex, (…, sum(dims)/2), with the devices side by side.
        dims: each device's real feature size D_k.

    Returns:
        z, real, (…, sum(dims)), in the same units.
    """
    order = _unpacking_order(dims)
    symbols = checked("symbols", symbols, {"*samples": ..., "width": sum(dims) // 2}, real=False)
    return jnp.concatenate([symbols.real, symbols.imag], axis=-1)[..., order]
