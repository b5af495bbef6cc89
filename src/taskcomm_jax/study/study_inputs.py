"""Files for the features and channels of a call from Python, which a study file can then name.

What a reader returned, unchanged, is named by the file that it read. Anything else is saved in the
output folder, under inputs/.
"""

import dataclasses
import functools
import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from taskcomm_jax.data.features import Features
from taskcomm_jax.io.atomic import atomic_write
from taskcomm_jax.io.features import save_features
from taskcomm_jax.io.origins import Origin, origin_of
from taskcomm_jax.io.study_files import Input, Settings
from taskcomm_jax.runtime.identity import digest
from taskcomm_jax.simulation.setups import Named

# Larger inputs are not copied unasked. Their owner saves them where they fit.
MOST_BYTES_COPIED = 200 * 10**6

# A file, the name of a published set, or None for what is too large to copy.
Source = Input | str | None


def feature_sources(
    sets: Sequence[Named], folder: Path
) -> tuple[list[Source], Settings, list[Input]]:
    """The source of each feature set, the options that read them, and the files that those name."""
    origins = [origin_of(data) for _, data in sets]
    options = [origin.options if origin else {} for origin in origins]
    if any(one != options[0] for one in options):
        # The command reads all files with the same options, and a copy needs none.
        origins = [None if own else origin for own, origin in zip(options, origins, strict=True)]
        options = [{}]
    sources = [
        _source(origin) if origin else _features_copy(name, data, folder)
        for origin, (name, data) in zip(origins, sets, strict=True)
    ]
    further = [Input.at(path) for origin in origins if origin for path in origin.side_files]
    return sources, options[0], further


def stack_source(name: str, stack: Any, original: Any, folder: Path) -> tuple[Source, Settings]:
    """The source of a checked stack of channels, which the user gave as `original`."""
    options = {"layout": None, "channel_variable": None}
    options |= {"pick_transmitters": stack.pick_transmitters}
    if origin := origin_of(original):
        return _source(origin), options | origin.options
    channels, groups = np.asarray(stack), np.asarray(stack.groups)

    def save(path: Path) -> None:
        with atomic_write(path) as temporary:
            np.savez(temporary, H=channels, groups=groups)

    return _copy(name, [channels, groups], None, save, folder), options


def _source(origin: Origin) -> Source:
    return Input.at(origin.source) if isinstance(origin.source, Path) else origin.source


def _features_copy(name: str, data: Features, folder: Path) -> Source:
    fields = (getattr(data, field.name) for field in dataclasses.fields(data))
    arrays = [one for one in fields if isinstance(one, np.ndarray)]
    arrays = [np.array(one.tolist()) if one.dtype.kind in "OT" else one for one in arrays]
    rest = data.dims, data.class_names, data.name, data.train_groups is None
    return _copy(name, arrays, rest, functools.partial(save_features, features=data), folder)


def _copy(
    name: str, arrays: list[np.ndarray], rest: Any, save: Callable[[Path], None], folder: Path
) -> Source:
    if sum(array.nbytes for array in arrays) > MOST_BYTES_COPIED:
        return None
    # The command names an input after its file, so the digest goes in the name of a folder.
    stem = re.sub(r"[^\w-]+", "-", name)[:60].strip("-") or "input"
    path = folder / "inputs" / digest([arrays, rest])[:12] / f"{stem}.npz"
    if not path.exists():
        save(path)
    return Input.at(path)
