"""Trained encoders on disk: a folder with `encoders.json` and an Orbax checkpoint `weights`."""

import dataclasses
import json
import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from taskcomm_jax.errors import InputError
from taskcomm_jax.io.atomic import write_json
from taskcomm_jax.io.former_split import LOADER_REVISION
from taskcomm_jax.io.outputs import OutputFolder, read_record
from taskcomm_jax.io.provenance import versions
from taskcomm_jax.io.staging import check_not_interrupted
from taskcomm_jax.io.versioned import FORMAT_VERSION, check_version

if TYPE_CHECKING:
    from taskcomm_jax.learning.encoders import Encoders

_DESCRIPTION = "encoders.json"
_NAMES = (_DESCRIPTION, "weights")
# Features have unit norm. Platforms round them differently, but by far less than this.
_FEATURE_TOLERANCE = 5e-3


def save_encoders(
    folder: str | os.PathLike[str],
    encoders: "Encoders",
    *,
    settings: Mapping[str, Any] | None = None,
) -> None:
    """Write trained encoders, for `load_encoders` and `taskcomm encode`.

    Args:
        folder: gets `encoders.json` and the weights. Earlier encoders there are replaced once the
            new ones are complete. A folder that holds anything else is refused.
        encoders: those of a `Training` or an `Adaptation`.
        settings: what made them, as JSON values, to be kept beside them.
    """
    check_only_encoders(folder := Path(folder))
    with (
        OutputFolder(folder, "checkpoint", _NAMES, _recorded).locked() as out,
        out.writing() as new,
    ):
        write_encoders(new, encoders, settings)


def _recorded(folder: Path) -> tuple[str, ...]:
    return _NAMES if read_record(folder / _DESCRIPTION, "encoders") else ()


def write_encoders(folder: Path, encoders: "Encoders", settings: Mapping[str, Any] | None) -> None:
    """Write the description and the weights in a folder that has neither."""
    from flax import nnx

    from taskcomm_jax.learning.backbones import OWN
    from taskcomm_jax.learning.snapshots import save_arrays, shapes_of

    description = {
        "format": "encoders",
        "format_version": FORMAT_VERSION,
        "layout": dataclasses.asdict(encoders.layout),
        "settings": dict(settings or {}),
        "versions": versions(),
        **LOADER_REVISION,
    }
    if encoders.layout.backbone == OWN:
        description["own"] = {
            "shapes": shapes_of(nnx.state(encoders)),
            "features": _probe(encoders).tolist(),
        }
    write_json(folder / _DESCRIPTION, description)
    save_arrays(folder / "weights", nnx.state(encoders))


def check_only_encoders(folder: Path) -> None:
    """Refuse a checkpoint's place if anything else is there. Hidden files do not count."""
    if folder.is_file() or any(path.name not in _NAMES for path in folder.glob("[!.]*")):
        raise InputError(f"{folder} holds something other than encoders, so it is not replaced.")


def load_encoders(
    folder: str | os.PathLike[str], *, backbone: Callable[..., Any] | None = None
) -> "Encoders":
    """Read trained encoders.

    Args:
        folder: one that `save_encoders` wrote, or the `--out` of `taskcomm train` or `taskcomm
            adapt`.
        backbone: the recipe's `backbone` again, if it was your own, since no code is stored. It
            must have weights of the same names and shapes, and compute the same with them.

    Returns:
        The `Encoders`, whose `encode` takes new samples.
    """
    import jax
    from flax import nnx

    from taskcomm_jax.learning.backbones import OWN
    from taskcomm_jax.learning.encoders import EncoderLayout, Encoders, build
    from taskcomm_jax.learning.own_code import check_inference
    from taskcomm_jax.learning.snapshots import check_shapes, load_arrays, shapes_of
    from taskcomm_jax.numerics.compile import anew

    place, description = read_description(folder)
    try:
        fields = description["layout"]
        layout = EncoderLayout(**{name: _hashable(value) for name, value in fields.items()})
        if own := layout.backbone == OWN:
            shapes = dict(description["own"]["shapes"])
            features = np.reshape(description["own"]["features"], (2, sum(layout.dims))) * 1.0
        else:
            template = nnx.eval_shape(lambda: Encoders(layout, nnx.Rngs(0)))
    except (AttributeError, ArithmeticError, LookupError, TypeError, ValueError) as error:
        raise InputError(f"{place / _DESCRIPTION} does not describe a network.") from error
    if own and not callable(backbone):
        raise InputError(
            f"The encoders in {folder} have a backbone of your own, whose code is not stored: "
            f"open them in Python, with `load_encoders(folder, backbone=...)` as in the recipe."
        )
    if own:
        with anew(object()):
            template = build(layout, 0, backbone)
        check_shapes(
            shapes_of(nnx.state(template)),
            shapes,
            f"The backbone does not fit the encoders in {place}",
        )
    elif backbone is not None:
        raise InputError(
            f"The encoders in {folder} are a built-in {layout.backbone}: drop `backbone`."
        )
    graph, state = nnx.split(template)
    encoders = nnx.merge(graph, jax.device_put(load_arrays(place / "weights", state)))
    if own and not np.allclose(_probe(encoders), features, rtol=0, atol=_FEATURE_TOLERANCE):
        raise InputError(
            f"The weights in {place} fit this backbone, but it computes other features with them "
            f"than the one that was saved: its code, or a value that it reads, has changed."
        )
    if own and not layout.all_modes:
        with anew(object()):
            check_inference(encoders)
    return encoders


def _probe(encoders: "Encoders") -> np.ndarray:
    """The features of two fixed samples: a fingerprint of what a user's backbone computes."""
    layout, generator = encoders.layout, np.random.RandomState(0)  # Its stream is frozen.
    views = [generator.randint(256, size=(2, *shape)).astype("u1") for shape in layout.view_shapes]
    if layout.means:
        moments = zip(views, layout.means, layout.deviations, strict=True)
        views = [mean + (view / 64 - 2) * deviation for view, mean, deviation in moments]
    return encoders.encode(views)


def _hashable(value: Any) -> Any:
    """JSON's lists as tuples."""
    return tuple(map(_hashable, value)) if isinstance(value, list) else value


def read_description(folder: str | os.PathLike[str]) -> tuple[Path, dict[str, Any]]:
    """The folder that really holds the encoders, and the contents of its `encoders.json`."""
    for place in (Path(folder), Path(folder, "checkpoint")):
        if (place / _DESCRIPTION).is_file():
            break
    else:
        check_not_interrupted(Path(folder))
        raise InputError(f"{folder} holds no encoders: name the output folder of `taskcomm train`.")
    try:
        description = json.loads((place / _DESCRIPTION).read_text("utf-8"))
        version = int(description["format_version"])
        description["settings"] = dict(description.get("settings", {}))
    except (ValueError, KeyError, TypeError) as error:
        raise InputError(f"{place / _DESCRIPTION} is damaged.") from error
    check_version(version, place)
    return place, description
