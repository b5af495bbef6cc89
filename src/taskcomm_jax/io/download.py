"""Published files, fetched once into a cache: CIFAR-10, Fashion-MNIST and the paper's features."""

import os
from pathlib import Path

from taskcomm_jax.errors import InputError

# A registry as Pooch writes one: each file and its SHA-256.
_CIFAR10 = "cifar-10-binary.tar.gz c4a38c50a1bc5f3a1c5537f2155ab9d68f9f25eb1ed8d9ddda3db29a59bca1dd"
_FASHION = """\
train-images-idx3-ubyte.gz 3aede38d61863908ad78613f6a32ed271626dd12800ba2636569512369268a84
train-labels-idx1-ubyte.gz a04f17134ac03560a47e3764e11b92fc97de4d1bfaf8ba1a3aa29af54cc90845
t10k-images-idx3-ubyte.gz 346e55b948d973a97e58d2351dde16a484bd415d4595297633bb08f03db6a073
t10k-labels-idx1-ubyte.gz 67da17c76eaffca5446c3361aaab5c3cd6d1c2608764d35dfb1850b086bf8dd5"""
_MODELNET10 = """\
MCR2_ModelNet10_statistics_complex_24.mat \
cb782dbdf649b6dc5fea56c15d22c75dac73a8e42540a39995adc3402c6ee839
MCR2_ModelNet10_test_feature_label_complex_24.mat \
d07e04c3ab1993ef73bace9b25d549498388a1219fc70ebcde3d6474b638f1ed"""
_AUTHORS = (
    "https://raw.githubusercontent.com/chang-cai/TaskCommMCR2/"
    "dfbba3b636d3aba5c8844e2393ead6657acd3518/precoding_opt_matlab/"
)
OFFICIAL = {
    name: (address, dict(line.split() for line in registry.splitlines()))
    for name, address, registry in (
        ("cifar10", "https://www.cs.toronto.edu/~kriz/", _CIFAR10),
        ("fashion-mnist", "http://fashion-mnist.s3-website.eu-central-1.amazonaws.com/", _FASHION),
        ("modelnet10", _AUTHORS, _MODELNET10),
    )
}
TIMEOUT_S = 15


def fetch(name: str, otherwise: str = "give a copy with `data`") -> Path:
    """The cache folder that holds this data set's files, downloaded if absent or damaged.

    A refusal ends with `otherwise`, the way to do without the cache.
    """
    import pooch

    address, checksums = OFFICIAL[name]
    cache = os.environ.get("TASKCOMM_CACHE") or pooch.os_cache("taskcomm-jax")
    folder = Path(cache).expanduser() / name
    for file, checksum in checksums.items():
        try:
            _retrieve(address + file, checksum, folder / file)
        except OSError as error:
            if (problem := _problem(error)) is None:
                cause = error.strerror or "Permission denied"  # Pooch's own error has no number.
                raise InputError(
                    f"Cannot write the cache {folder} ({cause}): "
                    f"set TASKCOMM_CACHE, or {otherwise}."
                ) from error
            wanted = [address + f for f in checksums if f == file or not (folder / f).exists()]
            raise InputError(
                f"The download of {file} {problem}: fetch {' and '.join(wanted)} into {folder}, "
                f"or {otherwise}."
            ) from error
    return folder


class _WrongChecksum(OSError):
    """Its text says what arrived in the file's place, if that can be told."""


def _retrieve(url: str, checksum: str, path: Path) -> None:
    """Pooch checks the cached file, and puts a new one in its place only once that is right."""
    import pooch

    def downloader(url: str, temporary: str, _pooch: object) -> None:
        from taskcomm_jax.io.transfer import download

        # Damage on the way seldom happens twice, and a file that has changed stays changed.
        for _ in range(2):
            download(url, Path(temporary), TIMEOUT_S)
            if pooch.file_hash(temporary) == checksum:
                return
        with Path(temporary).open("rb") as file:
            page = file.read(256).lstrip().lower().startswith((b"<!doctype html", b"<html"))
        raise _WrongChecksum(
            " (a web page came instead, such as a network's login)" if page else ""
        )

    pooch.retrieve(url, checksum, path.name, path.parent, downloader=downloader)


def _problem(error: OSError) -> str | None:
    """What went wrong with the download, or None if the fault is the local disk's."""
    from requests import RequestException

    from taskcomm_jax.io.transfer import diagnose

    if isinstance(error, _WrongChecksum):
        return f"has the wrong checksum{error}"
    # Requests reports a missing bundle of certificates as a plain OSError, with no number.
    if isinstance(error, RequestException) or (type(error) is OSError and error.errno is None):
        return f"failed ({diagnose(error).cause})"
    return None
