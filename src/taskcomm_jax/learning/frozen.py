"""Outputs of a frozen backbone, computed once for all epochs."""

import hashlib
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np
from jaxtyping import PyTree

from taskcomm_jax.learning.loop import map_batches
from taskcomm_jax.learning.views import Split
from taskcomm_jax.runtime.progress import progress_bar

_CHUNK_SAMPLES = 256


def embed_once(
    embed: Callable[[PyTree], Sequence[PyTree]],
    split: Split,
    *,
    batch_size: int,
    resume_folder: Path | None = None,
    title: str | None = None,
) -> list[np.ndarray]:
    """`embed(views)`, which gives an array for each device, for every sample of a split.

    Finished chunks are kept in `resume_folder` under a digest of their pixels, so a killed run
    goes on where it stopped, and a changed image is embedded afresh. The folder must belong to
    this `embed` alone.
    """
    chunks = []
    with progress_bar(title, len(split)) as advance:
        for views in split.batches(_CHUNK_SAMPLES):
            digest = hashlib.sha256(b"".join(view.tobytes() for view in views)).hexdigest()
            path = resume_folder / f"{digest[:32]}.npy" if resume_folder else None
            if path and path.exists():
                chunks.append(np.load(path))
            else:
                chunks.append(_embed_chunk(embed, views, batch_size))
                if path:
                    path.parent.mkdir(parents=True, exist_ok=True)
                    np.save(path.with_suffix(".part.npy"), chunks[-1])
                    path.with_suffix(".part.npy").replace(path)
            advance(len(views[0]), "")
    joined = np.concatenate(chunks)
    return [joined[device] for device in joined.dtype.names or ()]


def _embed_chunk(
    embed: Callable[[PyTree], Sequence[PyTree]], views: Sequence[np.ndarray], batch_size: int
) -> np.ndarray:
    """A record for each sample, with a field for each device."""
    samples = np.arange(len(views[0]))
    outputs = map_batches(embed, lambda rows: [view[rows] for view in views], samples, batch_size)
    fields = [(f"device{k}", part.dtype, part.shape[1:]) for k, part in enumerate(outputs)]
    return np.asarray(np.rec.fromarrays(outputs, dtype=fields))
