"""CIFAR-10 in its binary version: the archive, its folder, or some of its batch files."""

import gzip
import io
import re
import tarfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import IO

import numpy as np

from taskcomm_jax.errors import InputError
from taskcomm_jax.io.images.source import CHUNK_BYTES, Source, Spool, chunks_of, spooled

CLASS_NAMES = (
    "airplane", "automobile", "bird", "cat", "deer", "dog", "frog", "horse", "ship", "truck",
)  # fmt: skip
_RECORD_BYTES = 1 + 3 * 32 * 32
_BATCH_FILE = re.compile(r"(data_batch_\d+|test_batch)\.bin")


def read_cifar10(path: Path) -> Source:
    """Whichever batch files `path` holds, in the order of their names."""
    labels: list[int] = []
    rows: dict[str, range] = {}

    def images() -> Iterator[np.ndarray]:
        for name, stream in _batch_files(path):
            start = len(labels)
            for records in chunks_of(stream, [_RECORD_BYTES], np.uint8):
                if (label := records[:, 0].max()) >= len(CLASS_NAMES):
                    raise InputError(f"{name} in {path} is not CIFAR-10: it has a label {label}.")
                labels.extend(records[:, 0].tolist())
                yield records[:, 1:].reshape(-1, 3, 32, 32).transpose(0, 2, 3, 1)
            if len(labels) == start:
                raise InputError(f"{name} in {path} is empty.")
            rows[name] = range(start, len(labels))

    try:
        spool = Spool(images())
    except (tarfile.TarError, EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise InputError(
            f"{path} is not a complete tar archive of CIFAR-10, or a batch file in it is cut short."
        ) from error
    test = rows.pop("test_batch.bin", None)
    if not rows:
        raise InputError(
            f"{path} holds no data_batch_N.bin: `data` needs the binary version of CIFAR-10 "
            f"(cifar-10-binary.tar.gz), not the Python or MATLAB one."
        )
    everything = spooled(labels, [spool])
    train = everything.subset([row for name in sorted(rows) for row in rows[name]])
    return Source(train, everything.subset(test) if test else None, CLASS_NAMES)


def _batch_files(path: Path) -> Iterator[tuple[str, IO[bytes]]]:
    if path.is_file() and not _BATCH_FILE.fullmatch(path.name):
        with tarfile.open(path) as archive:
            for member in archive:
                name = Path(member.name).name
                if member.isfile() and _BATCH_FILE.fullmatch(name):
                    yield name, archive.extractfile(member) or io.BytesIO()
            # A compressed stream checks its checksum only once it is read to the end.
            while archive.fileobj.read(CHUNK_BYTES):
                pass
        return
    candidates = [path, *path.glob("*.bin"), *path.glob("cifar-10-batches-bin/*.bin")]
    candidates += path.glob("cifar-10-binary*/cifar-10-batches-bin/*.bin")
    files = {file.name: file for file in candidates if _BATCH_FILE.fullmatch(file.name)}
    for name, file in files.items():
        with file.open("rb") as stream:
            yield name, stream
    if not files and (archives := sorted(path.glob("cifar-10-binary*.tar*"))):
        yield from _batch_files(archives[0])
