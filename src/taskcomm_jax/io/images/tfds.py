"""Image classification sets of tensorflow-datasets, read without TensorFlow."""

import struct
from collections.abc import Iterator
from importlib.util import find_spec
from itertools import chain, islice
from pathlib import Path
from typing import Any

import numpy as np

from taskcomm_jax.errors import InputError
from taskcomm_jax.io.images.pictures import Picture, common_shape, spool_pictures
from taskcomm_jax.io.images.source import Source, spooled

_TEST_SPLITS = ("test", "validation")


def read_tfds(name: str, data_dir: Path | None, size: int | None) -> Source:
    """The `train` split, and `test` or else `validation`, whichever is the first with labels."""
    builder = _prepared_builder(name, data_dir)
    image_key, label_key = _keys(builder.info, name)
    splits = list(builder.info.splits)
    if "train" not in splits and len(splits) != 1:
        raise InputError(f"tfds:{name} has no train split, only {', '.join(splits)}.")

    def labels(split: str) -> list[int]:
        return [example[label_key].int64_list.value[0] for example in _examples(builder, split)]

    def pictures(split: str) -> Iterator[Picture]:
        for index, example in enumerate(_examples(builder, split)):
            content = example[image_key].bytes_list.value[0]
            yield Picture(f"image {index} in the {split} split of tfds:{name}", content)

    first = "train" if "train" in splits else splits[0]
    # Sets from competitions mark their hidden test labels with -1.
    found = ((s, labels(s)) for s in dict.fromkeys((first, *_TEST_SPLITS)) if s in splits)
    used = dict(islice(((s, y) for s, y in found if min(y, default=-1) >= 0), 2))
    if first not in used:
        raise InputError(f"The {first} split of tfds:{name} lacks labels.")
    shape = common_shape(chain.from_iterable(map(pictures, used)), size)
    # Some sets declare classes that they never use, as emnist/letters does.
    classes = np.unique(np.concatenate(list(used.values())))
    train, *test = (
        spooled(np.searchsorted(classes, used[s]), [spool_pictures(pictures(s), shape)])
        for s in used
    )
    names = builder.info.features[label_key].names
    return Source(train, test[0] if test else None, tuple(names[label] for label in classes))


def _prepared_builder(name: str, data_dir: Path | None) -> Any:
    """The data set on disk. Only without `data_dir` is a missing one downloaded and prepared."""
    try:
        import tensorflow_datasets as tfds
        from tensorflow_datasets.core.read_only_builder import builder_from_files
    except ImportError as error:
        raise InputError('tfds: data sets need pip install ".[tfds]" in a clone.') from error
    family = name.replace(":", "/").split("/")[0]
    try:
        if data_dir is not None and (data_dir / "dataset_info.json").exists():
            builder = tfds.builder_from_directory(data_dir)
            if builder.name != family:
                raise ValueError(f"{data_dir} holds {builder.name}")
            return builder
        return builder_from_files(name, data_dir=data_dir)
    except tfds.core.DatasetNotFoundError as error:
        if data_dir is not None:
            raise InputError(f"{data_dir} holds no prepared TFDS data set {name}.") from error
    except ValueError as error:
        raise InputError(f"Cannot open tfds:{name}: {_first_line(error)}.") from error
    if family not in tfds.list_builders(with_community_datasets=False):
        raise InputError(f"tensorflow-datasets has no data set named {name}.")
    tensorflow = find_spec("tensorflow") is not None
    # Preparing runs each data set's own code, which may fail in any way.
    try:
        builder = tfds.builder(name, file_format="tfrecord" if tensorflow else "array_record")
        _keys(builder.info, name)
        if not tensorflow and (_is_the_librarys(builder) or not find_spec("array_record")):
            raise ImportError("that needs TensorFlow")
        builder.download_and_prepare()
    except InputError:
        raise
    except Exception as error:
        raise InputError(
            f"Cannot prepare tfds:{name} ({_first_line(error)}): "
            f"{'' if tensorflow else 'pip install tensorflow, or '}run "
            f"tfds.builder({name!r}).download_and_prepare() where TensorFlow and the network are "
            f"at hand, and give its data folder with `data`."
        ) from error
    return builder


def _is_the_librarys(builder: Any) -> bool:
    """The library's own sets unpack and encode with TensorFlow, but only after the download."""
    modules = (kind.__module__.split(".") for kind in type(builder).__mro__)
    return any(parts[0] == "tensorflow_datasets" and parts[1] != "core" for parts in modules)


def _first_line(error: BaseException) -> str:
    while error.__cause__ is not None:
        error = error.__cause__
    return str(error).strip().partition("\n")[0].rstrip(".: ") or type(error).__name__


def _keys(info: Any, name: str) -> tuple[str, str]:
    """The names of the image and of its label: the supervised pair, or the only candidates."""
    from tensorflow_datasets import features

    fields = dict(info.features.items()) if isinstance(info.features, features.FeaturesDict) else {}
    keys = []
    for kind, usual in ((features.Image, "image"), (features.ClassLabel, "label")):
        found = [key for key, field in fields.items() if isinstance(field, kind)]
        preferred = [key for key in (*(info.supervised_keys or ()), usual) if key in found]
        if not preferred and len(found) != 1:
            raise InputError(
                f"tfds:{name} is not an image classification set: it has no single {usual} "
                f"among {', '.join(fields)}."
            )
        keys.append((preferred or found)[0])
    return keys[0], keys[1]


def _examples(builder: Any, split: str) -> Iterator[Any]:
    """Each record's fields, with the image still encoded."""
    from google.protobuf.message import DecodeError
    from tensorflow_datasets.proto import tf_example_pb2

    count = 0
    damaged = f"The {split} split in {builder.data_dir} is damaged or incomplete."
    try:
        for record in _records(builder, split):
            count += 1
            yield tf_example_pb2.Example.FromString(record).features.feature
    except (DecodeError, struct.error, RuntimeError, OSError) as error:
        raise InputError(damaged) from error
    if count != builder.info.splits[split].num_examples:
        raise InputError(damaged)


def _records(builder: Any, split: str) -> Iterator[bytes]:
    from tensorflow_datasets import core, decode

    if builder.info.file_format == core.FileFormat.ARRAY_RECORD and not find_spec("array_record"):
        raise InputError(
            f"{builder.data_dir} is in ArrayRecord files, whose reader comes with the tfds extra "
            f'on Linux only: pip install array-record, or prepare it with file_format="tfrecord".'
        )
    if builder.info.file_format not in (None, core.FileFormat.TFRECORD):
        raw = decode.DeserializeMethod.RAW_BYTES
        yield from builder.as_data_source(split=split, deserialize_method=raw)
        return
    # TFDS reads its default format only through TensorFlow. A record is a 64-bit length, a
    # 4-byte checksum, the data, and another checksum.
    for path in builder.info.splits[split].filepaths:
        with Path(path).open("rb") as stream:
            while header := stream.read(12):
                length, _ = struct.unpack("<QI", header)
                if length > Path(path).stat().st_size:
                    raise OSError("A record is longer than its file.")
                yield stream.read(length + 4)[:length]
