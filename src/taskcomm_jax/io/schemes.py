"""A trained neural link on disk: a folder with `scheme.json` and an Orbax checkpoint `weights`."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from taskcomm_jax.errors import InputError
from taskcomm_jax.io.atomic import write_json
from taskcomm_jax.io.outputs import OutputFolder, read_record
from taskcomm_jax.io.provenance import versions
from taskcomm_jax.io.staging import check_not_interrupted
from taskcomm_jax.io.versioned import FORMAT_VERSION
from taskcomm_jax.schemes.trained import TrainedScheme
from taskcomm_jax.system.link import Link

if TYPE_CHECKING:
    from flax import nnx

    from taskcomm_jax.schemes.machinery.neural_training import Trained

_RECORD, _KIND = "scheme.json", "scheme"
_NAMES = (_RECORD, "weights")
# Platforms round a network's outputs differently, but by far less than this share of their size.
_TOLERANCE = 1e-2


def scheme_folder(out: Path) -> OutputFolder:
    """The folder that `train_scheme` writes."""

    def recorded(folder: Path) -> tuple[str, ...]:
        return _NAMES if read_record(folder / _RECORD, _KIND) else ()

    return OutputFolder(out, "scheme", _NAMES, recorded)


def write_scheme(
    folder: Path, trained: "Trained", link: Link, classes: int, settings: dict[str, Any]
) -> None:
    """Write the record and the weights in a folder that has neither."""
    from flax import nnx

    from taskcomm_jax.learning.snapshots import save_arrays, shapes_of

    record = {
        "format": _KIND,
        "format_version": FORMAT_VERSION,
        "settings": settings,
        "versions": versions(),
        "sizes": {"tx": link.tx, "rx": link.rx, "slots": link.slots, "real": bool(link.real)},
        "classes": classes,
        "aligned": trained.networks.aligned,
        "scalings": [[np.ravel(array).tolist() for array in one] for one in trained.scalings],
        "power_dbm": trained.power_dbm,
        "history": trained.history,
        "shapes": shapes_of(nnx.state(trained.networks)),
        "outputs": trained.example_outputs(link, classes).tolist(),
    }
    write_json(folder / _RECORD, record)
    save_arrays(folder / "weights", nnx.state(trained.networks))


def load_scheme(
    folder: str | os.PathLike[str],
    transmitters: "nnx.Module | Sequence[nnx.Module] | None" = None,
    receiver: "nnx.Module | None" = None,
) -> TrainedScheme:
    """Read a neural link that `train_scheme` saved.

    Args:
        folder: the `out` of that training.
        transmitters: your networks again, untrained, since no code is stored. They must have
            weights of the same names and shapes, and compute the same with them. Those of `jscc`
            need not be given.
        receiver: likewise.

    Returns:
        The `TrainedScheme`, ready for `sweep`.
    """
    import jax
    from flax import nnx

    from taskcomm_jax.learning.snapshots import check_shapes, load_arrays, shapes_of
    from taskcomm_jax.schemes.jscc import given_or_default_networks
    from taskcomm_jax.schemes.machinery.neural_training import Trained
    from taskcomm_jax.schemes.machinery.own_view import Scaling

    record = _record(folder := Path(folder))
    try:
        link, classes, settings = (
            Link(**record["sizes"]),
            int(record["classes"]),
            record["settings"],
        )
        scalings = [Scaling(*np.array(one, float)[:, None]) for one in record["scalings"]]
        low, high = map(float, record["power_dbm"])
        history, shapes = [dict(row) for row in record["history"]], dict(record["shapes"])
        outputs, is_own = np.array(record["outputs"], float).ravel(), settings["networks"] != "jscc"
        dims, streams = tuple(one.centre.shape[1] for one in scalings), settings["streams"]
        aligned = record["aligned"]
        if (
            not isinstance(aligned, bool)
            or len(dims) != len(link.tx)
            or not 1 < classes <= len(outputs)
        ):
            raise ValueError("the fields disagree")
    except (ArithmeticError, LookupError, TypeError, ValueError) as error:
        raise InputError(f"{folder / _RECORD} is damaged.") from error
    if is_own and transmitters is None:
        raise InputError(
            f"The scheme in {folder} has networks of your own, whose code is not stored: give "
            f"them again, as in `load_scheme(folder, transmitters, receiver)`."
        )
    networks = given_or_default_networks(transmitters, receiver, streams, dims, classes, link, 0)
    check_shapes(
        shapes_of(nnx.state(networks)),
        shapes,
        f"This set of networks does not fit the scheme in {folder}",
    )
    nnx.update(networks, jax.device_put(load_arrays(folder / "weights", nnx.state(networks))))
    networks.aligned = aligned
    trained = Trained(networks, scalings, (low, high), history)
    found = trained.example_outputs(link, classes)
    if found.shape != outputs.shape or not np.allclose(found, outputs, _TOLERANCE, _TOLERANCE):
        raise InputError(
            f"The weights in {folder} fit these networks, but they compute something else with "
            f"them than those that were saved: their code, or a value that it reads, has changed."
        )
    return trained.scheme(settings)


def _record(folder: Path) -> dict[str, Any]:
    if not (folder / _RECORD).is_file():
        check_not_interrupted(folder)
        raise InputError(f"{folder} holds no scheme: name the `out` of `train_scheme`.")
    if not (record := read_record(folder / _RECORD, _KIND)):
        raise InputError(f"{folder / _RECORD} is damaged.")
    return record
