"""Folders of pictures: one image a sample, or MVCNN's several numbered views an object."""

import os
import re
from collections.abc import Iterable, Sequence
from pathlib import Path

from taskcomm_jax.errors import InputError, warn
from taskcomm_jax.io.images.pictures import SUFFIXES, Picture, common_shape, spool_pictures
from taskcomm_jax.io.images.source import Source, choose_views, spooled
from taskcomm_jax.learning.views import Split

MODELNET10 = (
    "bathtub", "bed", "chair", "desk", "dresser",
    "monitor", "night_stand", "sofa", "table", "toilet",
)  # fmt: skip
# The words that mark a split's folder, as in "Training", "test_set" or "seg_train".
_TRAIN_WORDS = {"train", "training", "trainset"}
_TEST_WORDS = ({"test", "testing", "testset"}, {"val", "valid", "validation"})
_NUMBERED = re.compile(r"(.+?)[_.-]?(\d+)")
_MARKED_VIEW = re.compile(r".+[_.-]v(?:iew)?_?(\d+)", re.IGNORECASE)

# A sample's label, and one file for each device.
Sample = tuple[int, list[Path]]


def read_folders(
    root: Path, devices: int | None, views: Sequence[int] | None, size: int | None, modelnet: bool
) -> Source:
    """Read CLASS/, CLASS/{train,test}/ or {train,test}/CLASS/ below `root`.

    Files count as numbered views for ModelNet, when `views` is given, or when every name ends
    like `_v003`, in two or more numbers.
    """
    folders = _class_folders(root, modelnet)
    names = tuple(_in_order(folders["train"]))
    files = _labelled_files(folders, names)
    stems = [file.stem for split in files for _, file in split]
    marks = {(match := _MARKED_VIEW.fullmatch(stem)) and match[1] for stem in stems}
    multi_view = modelnet or views is not None or (None not in marks and len(marks) > 1)
    if multi_view:
        samples = _group_views(files, devices, views)
    else:
        samples = [[(label, [file]) for label, file in split] for split in files]
    used = (file for split in samples for _, sample in split for file in sample)
    shape = common_shape(_pictures(used), size)
    train, test = (_decode(split, shape) for split in samples)
    # A file system may hold names that are not Unicode, which nothing could print or save.
    names = tuple(os.fsencode(name).decode(errors="backslashreplace") for name in names)
    return Source(train, test if len(test) else None, names, whole=not multi_view)


def _class_folders(root: Path, modelnet: bool) -> dict[str, dict[str, Path]]:
    """For train and test, the folder of each class."""
    if not root.is_dir():
        raise InputError(f"{root} is neither a folder of class folders nor an .npz of views.")
    splits = _split_folders(root, of_classes=True)
    found = {split: _subfolders(folder) for split, folder in (splits or {"train": root}).items()}
    if modelnet and set(MODELNET10) <= set(found["train"]):
        if any(set(classes) - set(MODELNET10) for classes in found.values()):
            warn(f"Only the ten ModelNet10 classes in {root} are read.")
        found = {s: {c: f[c] for c in MODELNET10 if c in f} for s, f in found.items()}
    below = {} if splits else found["train"]
    if len(below) == 1 and _holds_data_set(inner := next(iter(below.values()))):
        # Unpacking an archive often adds a folder around its own.
        return _class_folders(inner, modelnet)
    if any(map(_split_folders, below.values())):
        found = {"train": {}, "test": {}}
        for name in below:
            if not (splits := _split_folders(below[name])):
                raise InputError(f"Class '{name}' has no training images in {below[name]}/train.")
            for split, folder in splits.items():
                found[split][name] = folder
    if len(found["train"]) < 2:
        raise InputError(
            f"{root} needs a folder for each of two or more classes, but has {len(found['train'])}."
        )
    if "test" not in found and (twins := _same_subfolders(found["train"].values())):
        warn(
            f"The folders in {root} are read as classes, though each holds {twins}: if they are "
            f"splits, name them train and test."
        )
    return found


def _split_folders(folder: Path, *, of_classes: bool = False) -> dict[str, Path]:
    """The training folder and the test one, or nothing if these subfolders are not splits.

    A split of class folders may have more words in its name, since its contents tell it from a
    class such as "bullet_train".
    """
    below = list(_subfolders(folder).values())
    word = "[a-z]+" if of_classes else ".+"
    below = [path for path in below if not of_classes or _holds_classes(path)]
    trains, tests, validations = (
        [path for path in below if marks & set(re.findall(word, path.name.lower()))]
        for marks in (_TRAIN_WORDS, *_TEST_WORDS)
    )
    tests = [path for path in tests + validations if path not in trains]
    # Without a test folder beside it, a "train" among other folders is the class of that name.
    if not trains or (not tests and len(below) > 1):
        return {}
    if len(trains) > 1:
        raise InputError(f"Both {trains[0]} and {trains[1].name} look like the training split.")
    return dict(zip(("train", "test"), trains + tests, strict=False))


def _holds_classes(folder: Path) -> bool:
    return len(_subfolders(folder)) > 0 and not _split_folders(folder)


def _holds_data_set(folder: Path) -> bool:
    splits = _split_folders(folder, of_classes=True)
    return len(_subfolders(folder)) > 1 and (bool(splits) or _holds_classes(folder))


def _same_subfolders(folders: Iterable[Path]) -> str:
    """Some of the subfolders' names, if all these folders have the same two or more."""
    first, *others = (list(_subfolders(folder)) for folder in folders)
    return ", ".join(first[:3]) if len(first) > 1 and all(o == first for o in others) else ""


def _subfolders(folder: Path) -> dict[str, Path]:
    return {p.name: p for p in sorted(folder.iterdir()) if p.is_dir() and not _hidden(p.name)}


def _hidden(name: str) -> bool:
    return name.startswith(".") or name in ("__MACOSX", "Thumbs.db", "desktop.ini")


def _in_order(names: Iterable[str]) -> list[str]:
    """Alphabetical, but classes named 0 to 10 keep those labels."""
    return sorted(names, key=lambda name: (int(name) if name.isdecimal() else -1, name))


def _labelled_files(
    folders: dict[str, dict[str, Path]], names: tuple[str, ...]
) -> list[list[tuple[int, Path]]]:
    files: dict[str, list[tuple[int, Path]]] = {"train": [], "test": []}
    skipped: list[Path] = []
    for split, classes in folders.items():
        for name in _in_order(classes):
            folder = classes[name]
            if name not in names:
                raise InputError(
                    f"Class '{name}' has the test folder {folder} but no training one."
                )
            found = [
                file
                for file in sorted(folder.rglob("*"))
                if (file.is_symlink() or not file.is_dir())
                and not any(map(_hidden, file.relative_to(folder).parts))
            ]
            images = [file for file in found if file.suffix.lower() in SUFFIXES]
            if split == "train" and not images:
                other = f" of a known type ({found[0].name} is not one)" if found else ""
                raise InputError(f"Class '{name}' is empty: {folder} holds no images{other}.")
            skipped += [file for file in found if file.suffix.lower() not in SUFFIXES]
            files[split] += [(names.index(name), file) for file in images]
    if skipped:
        warn(f"Skipped {len(skipped)} file(s) or link(s) of no image type, such as {skipped[0]}.")
    return list(files.values())


def _group_views(
    files: list[list[tuple[int, Path]]], devices: int | None, views: Sequence[int] | None
) -> list[list[Sample]]:
    """Join the files whose paths differ only in their last number, and pick each device's."""
    splits = [_objects(split) for split in files]
    available = sorted({view for split in splits for found in split.values() for view in found})
    if len(available) < 2 and views is None and devices is None:
        raise InputError("Each object has one view only; `devices=1` accepts that.")
    chosen = choose_views(available, views, devices, default=3)
    for split in splits:
        for (_, stem), found in split.items():
            if missing := [view for view in chosen if view not in found]:
                raise InputError(f"View {missing[0]} of the object {stem}* is missing.")
    return [
        [(label, [found[view] for view in chosen]) for (label, _), found in split.items()]
        for split in splits
    ]


def _objects(files: list[tuple[int, Path]]) -> dict[tuple[int, str], dict[int, Path]]:
    objects: dict[tuple[int, str], dict[int, Path]] = {}
    for label, file in files:
        match = _NUMBERED.fullmatch(f"{file.parent}/{file.stem}")
        if not match:
            raise InputError(f"{file} has no view number at the end of its name, such as _v003.")
        found, view = objects.setdefault((label, match[1]), {}), int(match[2])
        if view in found:
            raise InputError(f"{found[view]} and {file.name} are both view {view} of one object.")
        found[view] = file
    return objects


def _pictures(files: Iterable[Path]) -> Iterable[Picture]:
    return (Picture(str(file), file) for file in files)


def _decode(samples: list[Sample], shape: tuple[int, int, int]) -> Split:
    by_device = zip(*(files for _, files in samples), strict=True)
    spools = [spool_pictures(_pictures(files), shape) for files in by_device]
    return spooled([label for label, _ in samples], spools)
