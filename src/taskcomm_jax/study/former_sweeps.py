"""Resuming a sweep that began before copies of a sample were kept on one side of a test split."""

import contextlib
import dataclasses
import os
from pathlib import Path

from taskcomm_jax.data.features import Features
from taskcomm_jax.errors import InputError, warn
from taskcomm_jax.io.former_split import former_features, has_former_split
from taskcomm_jax.runtime.hardware import from_writer, is_writer
from taskcomm_jax.simulation.setups import Named
from taskcomm_jax.store import files
from taskcomm_jax.study.fingerprinting import contents_digest


def split_as_saved(
    named: dict[str, list[Named]], out: str | os.PathLike[str] | None
) -> dict[str, list[Named]]:
    """A sweep's data and methods, with features in their former split if `out` has draws of that.

    The folder would otherwise take the same file for other features, and refuse to go on.
    """
    own = [method.value.features for method in named["method"]]
    given = [
        one for one in (*(data.value for data in named["data"]), *own) if isinstance(one, Features)
    ]
    if out is None or not any(map(has_former_split, given)):
        return named
    # Only the process that writes the folder needs to see it.
    saved = from_writer(_saved_contents(Path(out)) if is_writer() else b"").decode().split()

    def as_saved(data: Features) -> Features:
        former = former_features(data)
        if contents_digest(data) in saved or contents_digest(former) not in saved:
            return data
        warn(
            f"The sweep in {out} began with a test split of {data.name} that has copies of "
            f"training samples, and goes on with it. Another `out` gets a split without them."
        )
        return former

    methods = [
        Named(name, dataclasses.replace(method, features=as_saved(features)))
        if isinstance(features := method.features, Features)
        else Named(name, method)
        for name, method in named["method"]
    ]
    return named | {
        "data": [Named(n, as_saved(data)) for n, data in named["data"]],
        "method": methods,
    }


def _saved_contents(folder: Path) -> bytes:
    """The digests of the features behind a folder's draws. The sweep reports a bad folder."""
    with contextlib.suppress(InputError, OSError):
        known = files.load_records(folder).fingerprints
        digests = (one.contents for kind in ("data", "method") for one in known[kind].values())
        return " ".join(digests).encode()
    return b""
