"""Image classification sets of tensorflow-datasets, read without TensorFlow."""

import io
from collections.abc import Iterable, Iterator
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image

from taskcomm_jax.data.text import listing
from taskcomm_jax.errors import InputError, warn
from taskcomm_jax.io.images.pictures import Picture, common_shape, spool_pictures
from taskcomm_jax.io.images.pixel_range import eight_bits, pixel_range
from taskcomm_jax.io.images.source import Source, Spool, spooled
from taskcomm_jax.io.images.tfds_builders import image_and_label_keys, prepared_builder
from taskcomm_jax.io.images.tfds_records import damaged, split_values

_TEST_SPLITS = ("test", "validation")
_NO_LABEL = -1
# The high byte of the largest 12-bit value.
_TWELVE_BIT_WHITE = 15


def read_tfds(name: str, data_dir: Path | None, size: int | None) -> Source:
    """The labelled samples of the `train` split, and those of `test` or else `validation`."""
    builder = prepared_builder(name, data_dir)
    image_key, label_key = image_and_label_keys(builder.info, name)
    feature, labels = builder.info.features[image_key], _labels(builder, label_key, name)

    def pictures(split: str) -> Iterator[Picture]:
        for index, content in enumerate(split_values(builder, split, image_key, "bytes_list")):
            if labels[split][index] != _NO_LABEL:
                yield Picture(f"image {index} in the {split} split of tfds:{name}", content)

    shape = common_shape(chain.from_iterable(map(pictures, labels)), size)
    if feature.np_dtype == np.float32:
        training = map(_floats, pictures(next(iter(labels))))
        ends = np.array([(pixels.min(), pixels.max()) for pixels in training], float)
        low, high = pixel_range(ends.min(), ends.max(), f"tfds:{name}")
        spools = [spool_pictures(_grey(pictures(s), low, high), (*shape[:2], 1)) for s in labels]
    else:
        spools = [spool_pictures(pictures(split), shape) for split in labels]
        _warn_of_lost_detail(feature, spools[0], name)
    known = [y[y != _NO_LABEL] for y in labels.values()]
    # Some sets declare classes that they never use, as emnist/letters does.
    classes = np.unique(np.concatenate(known))
    train, *test = (
        spooled(np.searchsorted(classes, y), [spool])
        for y, spool in zip(known, spools, strict=True)
    )
    names = builder.info.features[label_key].names
    return Source(train, test[0] if test else None, tuple(names[label] for label in classes))


def _labels(builder: Any, key: str, name: str) -> dict[str, np.ndarray]:
    """The labels of the training split, and then of the test split if there is one."""
    splits, feature = list(builder.info.splits), builder.info.features[key]
    # TFDS takes a list of names that is too short or too long, and each may then be another's.
    if (classes := feature.num_classes or 0) and len(feature.names) != classes:
        raise InputError(
            f"{key}.labels.txt in {builder.data_dir} has {len(feature.names)} names, but "
            f"features.json declares {classes} classes."
        )
    if "train" not in splits and len(splits) != 1:
        raise InputError(f"tfds:{name} has no train split, only {listing(splits)}.")

    def read(split: str) -> np.ndarray:
        labels = np.fromiter(split_values(builder, split, key, "int64_list"), np.int64)
        if len(wrong := labels[(labels < _NO_LABEL) | (labels >= classes)]):
            cause = f"it has the label {wrong[0]}, but features.json declares {classes} classes"
            raise damaged(builder, split, cause)
        return labels

    first = "train" if "train" in splits else splits[0]
    used = {first: read(first)}
    if (used[first] == _NO_LABEL).all():
        raise InputError(f"The {first} split of tfds:{name} lacks labels.")
    # Sets from competitions hide their test labels, sometimes all but a few.
    labelled = {}
    for split in (split for split in _TEST_SPLITS if split in splits and split != first):
        labels = read(split)
        if count := (labels != _NO_LABEL).sum():
            labelled[split] = labels
        if 2 * count > len(labels):
            labelled = {split: labels}
            break
    used |= list(labelled.items())[:1]
    for split, labels in used.items():
        if count := (labels == _NO_LABEL).sum():
            warn(
                f"The {split} split of tfds:{name} has no label for {count} of its {len(labels)} "
                f"samples, which are left out."
            )
    return used


def _floats(picture: Picture) -> np.ndarray:
    """TFDS stores the four bytes of each float32 pixel as the four channels of a PNG."""
    assert isinstance(picture.content, bytes)
    try:
        with Image.open(io.BytesIO(picture.content), formats=["PNG"]) as image:
            if image.mode != "RGBA":
                raise ValueError(image.mode)
            return np.asarray(image).view("<f4")[..., 0]
    except (OSError, ValueError, SyntaxError) as error:
        raise InputError(f"Cannot read {picture.name}: it is not a float32 image.") from error


def _grey(pictures: Iterable[Picture], low: float, high: float) -> Iterator[Picture]:
    """Float32 pictures as 8-bit ones, which are then scaled like any others."""
    for picture in pictures:
        pixels = eight_bits(_floats(picture), low, high, picture.name.replace("image", "Image", 1))
        Image.fromarray(pixels).save(file := io.BytesIO(), "PPM")
        yield Picture(picture.name, file.getvalue())


def _warn_of_lost_detail(feature: Any, train: Spool, name: str) -> None:
    """Pillow knows only photographs, whereas TFDS also stores a sensor's bands as PNG."""
    channels = feature.shape[-1]
    if channels in (2, 4):
        warn(
            f"The images of tfds:{name} have {channels} channels, of which the last is read as "
            f"transparency. If it is a band of a sensor, give the images as an .npz."
        )
    # Of 16-bit colour Pillow keeps the high bytes. `spool_pictures` sees only grey as 16-bit.
    elif feature.np_dtype == np.uint16 and train.shape[-1] == 3:
        peaks = (train.read(np.array([row])).max() for row in range(train.count))
        if all(peak <= _TWELVE_BIT_WHITE for peak in peaks):
            warn(
                f"The 16-bit images of tfds:{name} use only their lowest 12 bits, so they are read "
                f"as nearly black: scale them to reach 65535, or give them as an .npz."
            )
