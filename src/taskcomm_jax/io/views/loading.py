"""`load_views`: from a name, a file or arrays in memory to the devices' views."""

import contextlib
import os
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from taskcomm_jax.data.labels import number_classes
from taskcomm_jax.data.masks import names_mask
from taskcomm_jax.data.rows import as_array
from taskcomm_jax.data.text import listing
from taskcomm_jax.errors import InputError, warn
from taskcomm_jax.io.containers import open_container
from taskcomm_jax.io.containers.numpy_files import PICKLED
from taskcomm_jax.io.images import load_images
from taskcomm_jax.io.images.source import Source, both_splits, check_choice
from taskcomm_jax.io.views.masking import masks_by_split
from taskcomm_jax.io.views.matrices import SplitMatrices, fingerprinted, read_splits
from taskcomm_jax.io.views.names import ViewKey, chosen_views, find_splits, holds_vectors
from taskcomm_jax.io.views.variables import Variable, file_variable, mapping_variables, squashed
from taskcomm_jax.learning.views import ViewSet

ViewSource = str | os.PathLike[str] | Mapping[str, Any]

_VECTOR_SUFFIXES = (".mat", ".h5", ".hdf5", ".safetensors")


class VectorSet(NamedTuple):
    """Views that are vectors, in one part or in a training and a test part, labelled or not.

    Attributes:
        chosen: the number or the name of each device's view.
        has_mask: whether a variable is named as a mask of the views, used or not.
    """

    parts: list[SplitMatrices]
    class_names: Any
    name: str
    chosen: list[ViewKey]
    has_mask: bool

    def labelled(self, seed: int) -> ViewSet:
        """Both splits, with their classes numbered. Every part must have labels."""
        given = [part.labels for part in self.parts if part.labels is not None]
        numbered, names = number_classes(given, self.class_names)
        names = names or tuple(map(str, range(numbered[0].max() + 1)))
        train, *test = fingerprinted(self.parts, numbered)
        train, tested = both_splits(
            Source(train, test[0] if test else None, names), self.name, seed
        )
        view_names = tuple(key for key in self.chosen if isinstance(key, str))
        return ViewSet(train, tested, names, self.name, view_names=view_names)


def load_views(
    source: ViewSource,
    *,
    data: str | os.PathLike[str] | None = None,
    devices: int | None = None,
    views: Sequence[int | str] | None = None,
    mask: Any = None,
    size: int | None = None,
    samples_in: str | None = None,
    seed: int = 0,
) -> ViewSet:
    """Open and check anything that `taskcomm train` takes: views that are vectors, or images.

    Args:
        source: a .mat, .npz or HDF5 file with a cell array `X` or matrices `X1`, `X2`, ..., and
            labels `Y`, `y` or `gt`; a mapping with the same names, where `X` is a list; or images,
            as `load_images` names them. Names may add `train` and `test`. A variable `groups`
            gives each sample's group, such as its subject, and whole groups are then held out.
            Vector views may also have names of their own, such as `text` and `audio`, beside the
            labels or in a mapping `X`. They come in their stored order, which a warning lists.
        data: for a named set of images, where its files are.
        devices: how many evenly spaced views to take; by default all. A single image is cut into
            that many vertical strips; by default two.
        views: the number or the name of the view that each device sees.
        mask: for vectors, 1 where a sample has a view and 0 where it lacks it: (samples, views) or
            its transpose, over all the data's views. With two splits, a pair of these. By default
            a variable such as `mask` or `missing` is used, which False ignores. A missing view is
            a row of NaN in each batch, and such a row in the data marks one too.
        size: for images, scale each to size × size pixels.
        samples_in: "rows" or "columns", for a square view.
        seed: picks the test fifth of each class, where no test split is set apart. Exact
            copies of a sample stay on one side.

    Returns:
        A `ViewSet`, for `learning.train_encoders` or `adapt`.

    Notes:
        **Names** match in any letter case. For two splits, add `train` and `test` (or else `val`)
        before or after a name, as in `x1_train`, `X_test` or `train/text`. A variable `class_names`
        is optional.

        **Labels** are whole numbers from any start, text, or one-hot rows.

        **Vectors.**

        - `X` may also be called `data`, `fea` or `views`. A plain matrix is one view. `X1` may also
          be `view_1`, `data1` or `fea1`.
        - Labels may also be called `gnd`, `labels`, `truth` or `truelabel`. If there are several
          copies, they must agree.
        - `views` takes the numbers in the names. A MATLAB cell array counts from 1, and a Python
          list from 0. If `views` includes 0 and no view has that number, it counts from the first
          view, with a warning.
        - Samples lie in rows or in columns, whichever matches the labels. A square view lies as it
          does in the other split, or as the other views do, or else needs `samples_in`.
        - Infinity, and NaN that does not fill its row, are refused. Views stay in memory. A sparse
          one is made dense only a batch at a time.

        **Named views** are looked for if there is no `X` or `X1`, or if `views` asks for them. They
        are numbered from 0 in their stored order. In HDF5 and -v7.3 files that order is
        alphabetical. A variable that `views` names is always a view. Otherwise these are not:

        - a name that starts or ends like bookkeeping, such as `sample_ids`, `y_onehot` or
          `subject`;
        - anything but a real matrix with a row or a column for each sample;
        - a single value for each sample, such as a weight;
        - sample numbers, a code of the labels, a symmetric graph of the samples, or a 0 or 1 for
          each view;
        - anything outside a mapping or struct called `X`, `data`, `views` or `features`, if there
          is one.

        **Masks.** A variable's name tells what its 1 means. The values under a mask may be
        anything.

        - In `mask`, `view_mask`, `present`, `observed` and `available`, 1 means present.
        - In `missing`, `is_missing` and `absent`, 1 means missing.
        - Public code uses `missing_mask`, `missing_matrix` and `MissingStatus` both ways. The
          meaning that the data do not contradict is taken. If both fit, you are asked to rename the
          variable.
        - In `Sn`, `W`, `We`, `M`, `index`, `indicator`, `Omega`, and `folds` with one entry, 1
          means present, with a warning. These count as masks only if every sample has a view, and
          some have several.
        - Two splits have `mask_train` and `mask_test`. A split without a mask is complete.
        - Vector views may each have a mask of their own, as in `text_mask` or `mask={"text": ...}`.
        - A mask is refused if it seems inverted, or if its columns match the blank rows of other
          views. A variable that does not fit the data is ignored, with a warning. Samples that lack
          every chosen view are kept, with a warning.

        **Folders of images.**

        - An object may have any number of views, as long as it has the chosen ones. MVCNN's folders
          usually count from 1, and there `views=(0, 4, 8)` means the same as `(1, 5, 9)`.
        - Splits may also be called `Training`, `testing` or, above the classes, `seg_train` and the
          like. A `val` folder is the test split if there is no labelled `test`, and is otherwise
          unused.
        - Classes are numbered alphabetically, or by value if their names are numbers. Hidden files
          are ignored, and other files that are no images are skipped with a warning.
        - Pixels become 8-bit RGB, or grey if every image is grey. 16-bit images are scaled from
          65,535, and floating-point ones from 1. Transparent parts lie on mid-grey. A camera's
          orientation tag is obeyed.

        **Images in an .npz.**

        - `images` may also be called `x`, and `labels` `y`. `view_0`, `view_1` and so on may differ
          in shape.
        - Up to four channels may come last or, as in PyTorch, before the height.
        - Pixels run from 0 to 255 or from 0 to 1. Any other range is mapped to 8 bits by the
          training split's extremes, with a warning. Missing views become black images.
        - Arrays are streamed, except that one in Fortran order is loaded whole.

        **tensorflow-datasets.**

        - `data` may be the library's root, or the folder of a data set, a config or a version.
          Where that leaves a choice, the default config and the newest version are read. A version
          in the name may hold wildcards, as `3.*.*` does.
        - The test split is the first of `test` and `validation` in which most samples have labels,
          or else the first with any. Samples labelled −1 are left out, with a warning. Classes that
          never occur are dropped.
        - 16-bit pixels are scaled from 65,535, and float32 ones as in an .npz. The last of two or
          four channels is read as transparency, with a warning.
        - Records are counted and checked against their checksums. A damaged or missing description,
          shard or list of labels is refused, except that classes are numbered if their list is
          missing.

    Example:
        >>> import numpy as np
        >>> import taskcomm_jax as tc
        >>> x, y = [np.ones((4, 3)), np.ones((4, 5))], [0, 1, 0, 1]
        >>> tc.load_views({"X_train": x, "y_train": y, "X_test": x, "y_test": y}).view_shapes
        ((3,), (5,))
    """
    if (vectors := read_vectors(source, devices, views, samples_in, mask=mask)) is None:
        if samples_in is not None:
            raise InputError("`samples_in` is for views that are vectors, not for images.")
        if mask is not None:
            raise InputError("`mask` is for vectors. An .npz of images takes an array named mask.")
        numbers = None if views is None else [view for view in views if not isinstance(view, str)]
        if views is not None and any(isinstance(view, str) for view in views):
            raise InputError("Views of images have no names, so `views` takes whole numbers.")
        assert not isinstance(source, Mapping)
        return load_images(source, data=data, devices=devices, views=numbers, size=size, seed=seed)
    if data is not None or size is not None:
        raise InputError(f"The views of {vectors.name} are vectors, so take no `data` or `size`.")
    for key, missing in zip(vectors.chosen, vectors.parts[0].missing.T, strict=True):
        if missing.all():
            raise InputError(
                f"View {key} of {vectors.name} is missing from every training sample: "
                f"choose the others with `views`."
            )
    return vectors.labelled(seed)


def read_vectors(
    source: ViewSource,
    devices: int | None,
    views: Sequence[ViewKey] | None,
    samples_in: str | None,
    widths: Sequence[int] = (),
    mask: Any = None,
) -> VectorSet | None:
    """The views, or None if the source is not one of vectors.

    Labels tell which way the samples lie, so they are needed unless the views' `widths` are known.
    """
    check_choice(devices, views)
    with _opened(source) as (variables, place):
        if variables is None:
            return None
        wanted = [] if views is None else [view for view in views if isinstance(view, str)]
        parts = list(find_splits(variables, place, wanted).values())
        if not widths and not all(part.labels for part in parts):
            labels = "Y, y or gt" if len(parts) == 1 else "such as y_train and y_test"
            raise InputError(f"{place} needs labels for all its samples: {labels}.")
        chosen, masks = chosen_views(parts, views, devices, place), masks_by_split(parts, mask)
        if mask is None and len(parts) == 2 and not any(masks):
            _warn_of_unsplit_masks(variables)
        named = (v for v in variables if v.name.lower().replace("_", "") == "classnames")
        names = next((as_array(v.read(), v.source) for v in named), ())
        title = place.stem if isinstance(place, Path) else "arrays"
        has_mask = any(names_mask(squashed(n), surely=True) for part in parts for n in part.masks)
        matrices = read_splits(parts, chosen, masks, samples_in, widths)
        # HDF5, and so MATLAB's -v7.3, forgets the order in which the views were written.
        keys = [key for key in parts[0].views if isinstance(key, str)]
        is_sorted = isinstance(place, Path) and len(keys) > 1 and keys == sorted(keys)
        if is_sorted and views is not None and any(masks) and matrices[0].missing.any():
            warn(
                f"{place} lists its views as {listing(keys)}, so the columns of a mask are taken "
                f"in that order."
            )
        return VectorSet(matrices, names, title, chosen, has_mask)


def _warn_of_unsplit_masks(variables: Sequence[Variable]) -> None:
    for variable in variables:
        if names_mask(squashed(variable.name), surely=True):
            warn(
                f"{variable.source} names no split, so it is ignored. A mask of views needs a part "
                f"for each, such as {variable.name}_train and {variable.name}_test."
            )


@contextlib.contextmanager
def _opened(source: ViewSource) -> Iterator[tuple[list[Variable] | None, Path | str]]:
    """The source's variables, or None if it is not one of vectors, and its name for messages."""
    if isinstance(source, Mapping):
        yield mapping_variables(source), "This mapping"
        return
    if not isinstance(source, str | os.PathLike):
        raise InputError('Give a name, a path, or a mapping such as {"X": [x1, x2], "y": labels}.')
    path = Path(source).expanduser()
    suffix = path.suffix.lower()
    if path.is_dir() or not (suffix in _VECTOR_SUFFIXES or (suffix == ".npz" and path.exists())):
        yield None, path
        return
    with open_container(path) as contents:
        variables = [*map(file_variable, contents)]
        if any(stored.name.lower() == "x" and stored.refusal == PICKLED for stored in contents):
            raise InputError(f"X in {path} {PICKLED}, one for each view, as X1, X2, ...")
        yield variables if suffix != ".npz" or holds_vectors(variables) else None, path
