"""The records in the shards of a prepared TFDS data set, checked and read without TensorFlow."""

import struct
from collections.abc import Iterator
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from taskcomm_jax.errors import InputError

# A TFRecord is a 64-bit length, the length's checksum, the data, and the data's checksum.
_HEADER, _FOOTER = struct.Struct("<QI"), struct.Struct("<I")
_CHECKSUM_MASK = 0xA282EAD8


def split_values(builder: Any, split: str, key: str, kind: str) -> Iterator[Any]:
    """One field of each record. `kind` is "bytes_list" for an image, or "int64_list"."""
    from google.protobuf.message import DecodeError
    from tensorflow_datasets.proto import tf_example_pb2

    for index, record in enumerate(_records(builder, split)):
        try:
            fields = tf_example_pb2.Example.FromString(record).features.feature
            (value,) = getattr(fields[key], kind).value
        except (DecodeError, ValueError) as error:
            raise damaged(builder, split, f"record {index} has no '{key}'") from error
        yield value


def damaged(builder: Any, split: str, cause: str) -> InputError:
    """The error for a split whose files disagree with their description."""
    return InputError(
        f"The {split} split in {builder.data_dir} is damaged or incomplete: {cause}. "
        f"Copy or prepare the data set again."
    )


def _records(builder: Any, split: str) -> Iterator[bytes]:
    from tensorflow_datasets.core import FileFormat

    info = builder.info.splits[split]
    try:
        shards = [Path(path) for path in info.filepaths]
    except (ValueError, KeyError, IndexError):  # The template of their names is damaged.
        shards = []
    if not shards:
        raise damaged(builder, split, "dataset_info.json does not name its files")
    for shard in shards:
        if not shard.is_file():
            raise damaged(builder, split, f"{shard.name} is missing")
    if builder.info.file_format not in (None, FileFormat.TFRECORD):
        yield from _through_the_library(builder, split)
        return
    for shard, expected in zip(shards, info.shard_lengths, strict=True):
        count = 0
        try:
            for record in _tfrecords(shard):
                count += 1
                yield record
        except ValueError as error:
            raise damaged(builder, split, f"record {count} of {shard.name} {error}") from error
        except OSError as error:
            raise InputError(f"Cannot read {shard}: {error.strerror}.") from error
        if count != expected:
            cause = f"{shard.name} has {count} records, but dataset_info.json says {expected}"
            raise damaged(builder, split, cause)


def _through_the_library(builder: Any, split: str) -> Iterator[bytes]:
    """ArrayRecord and Parquet files, for which TFDS has readers that need no TensorFlow."""
    from tensorflow_datasets import core, decode

    if builder.info.file_format == core.FileFormat.ARRAY_RECORD and not find_spec("array_record"):
        raise InputError(
            f"{builder.data_dir} is in ArrayRecord files, whose reader comes with the tfds extra "
            f'on Linux only: pip install array-record, or prepare it with file_format="tfrecord".'
        )
    count, expected = 0, builder.info.splits[split].num_examples
    try:
        raw = decode.DeserializeMethod.RAW_BYTES
        for record in builder.as_data_source(split=split, deserialize_method=raw):
            count += 1
            yield record
    except NotImplementedError as error:
        raise InputError(
            f"{builder.data_dir} is in {builder.info.file_format.value} files, which cannot be "
            f'read without TensorFlow: prepare it with file_format="tfrecord".'
        ) from error
    except Exception as error:  # Each format's reader has errors of its own.
        raise damaged(builder, split, f"record {count} cannot be read") from error
    if count != expected:
        cause = f"it has {count} records, but dataset_info.json says {expected}"
        raise damaged(builder, split, cause)


def _tfrecords(path: Path) -> Iterator[bytes]:
    """TFDS reads its default format only through TensorFlow. A ValueError says what is wrong."""
    from google_crc32c import value as crc32c

    left = path.stat().st_size
    with path.open("rb") as stream:
        while left:
            left -= _HEADER.size + _FOOTER.size
            if left < 0:
                raise ValueError("is cut short")
            length, length_checksum = _HEADER.unpack(stream.read(_HEADER.size))
            if (left := left - length) < 0:
                raise ValueError("is cut short")
            record = stream.read(length)
            (checksum,) = _FOOTER.unpack(stream.read(_FOOTER.size))
            crc = crc32c(record)
            masked = ((crc >> 15 | crc << 17) + _CHECKSUM_MASK) & 0xFFFFFFFF
            # Writers that have no CRC-32C leave both checksums at zero.
            if checksum != masked and (checksum or length_checksum):
                raise ValueError("fails its checksum")
            yield record
