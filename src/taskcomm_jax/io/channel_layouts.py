"""The axis orders and conventions of channel files, each turned into (draws, [slots,] rx, Σtx)."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from taskcomm_jax.channels.recorded import Recorded, commas
from taskcomm_jax.errors import InputError, warn

Tx = tuple[int, ...] | None


class FileLayout(NamedTuple):
    """How one program orders the axes of its channels.

    Attributes:
        axes: their names, as a message lists them.
        ranks: the numbers of axes that an array may have.
        arrange: `arrange(array, tx, source)` puts them in our order. `source` is for messages.
    """

    axes: str
    ranks: tuple[int, ...]
    arrange: Callable[[np.ndarray, Tx, str], Recorded]


def _draws_first(array: np.ndarray, _tx: Tx, _source: str) -> Recorded:
    return Recorded(array[None] if array.ndim == 2 else array)


def _draws_last(array: np.ndarray, _tx: Tx, _source: str) -> Recorded:
    array = _padded(array, max(array.ndim, 3))
    return Recorded(np.moveaxis(array, (0, 1), (-2, -1)).swapaxes(0, -3))


def _sionna(array: np.ndarray, tx: Tx, source: str) -> Recorded:
    """Transmitters are the devices. The ray tracer's `cfr` has no batch axis."""
    array = _sionna_parts_joined(array, source)
    array = array[None] if array.ndim == 6 else array
    _, receivers, _, devices, antennas, _, _ = array.shape
    if receivers > 1:
        _warn(f"{source} has {receivers} receivers: each is the server of a placement of its own.")
    split = devices == 1 and tx is not None and len(tx) > 1
    if split:
        _warn(f"The one transmitter in {source} is split into devices by `tx`: is it a downlink?")
    placed = array.transpose(0, 1, 5, 6, 2, 3, 4)
    return _grouped(placed, len(array) * receivers, tx if split else (antennas,) * devices)


def _sionna_parts_joined(array: np.ndarray, source: str) -> np.ndarray:
    """The ray tracer returns (real, imaginary) by default, which saving makes an axis of two."""
    is_real = np.isrealobj(array)
    pairs = [axis for axis in range(array.ndim - 6) if is_real and array.shape[axis] == 2]
    if len(pairs) == 1:
        real, imaginary = np.moveaxis(array, pairs[0], 0)
        return real + 1j * imaginary
    if array.ndim == 8:
        raise InputError(
            f"{source} has shape {array.shape}, and no single axis of it is a (real, imaginary) "
            f'pair: save complex numbers, as from cfr(..., out_type="numpy").'
        )
    if is_real:
        _warn(f"{source} is real, but Sionna's channels are complex: is its imaginary part lost?")
    return array


def _deepmimo(array: np.ndarray, tx: Tx, source: str) -> Recorded:
    """A downlink for each user. By reciprocity its transpose, not conjugated, is the uplink."""
    array = _padded(array, 5)
    users, antennas, _, _, _ = array.shape
    if tx is None:
        raise InputError(
            f"{source} holds {users} users of {antennas} antennas: say how many of them send "
            f"together with `tx`, as in `tx={(antennas,) * 3}`."
        )
    if set(tx) != {antennas}:
        raise InputError(
            f"Each user in {source} has {antennas} antennas, but `tx` is {commas(tx)}."
        )
    reached = np.flatnonzero(array.any((1, 2, 3, 4)))
    groups = len(reached) // len(tx)
    if not groups:
        raise InputError(f"{source} has {len(reached)} users with a path, for {len(tx)} devices.")
    if groups * len(tx) < users:
        _warn(
            f"Of the {users} users in {source}, {users - len(reached)} with no path and "
            f"{len(reached) % len(tx)} past the last full group of {len(tx)} are left out."
        )
    together = array[reached[: groups * len(tx)].reshape(groups, len(tx))]
    return _grouped(together.transpose(0, 5, 4, 3, 1, 2), groups, tx)


def deepmimo_gain(subcarriers: int | None, source: str) -> float:
    """The amplitude gain that undoes DeepMIMO's division of the power by all its subcarriers."""
    convention = "DeepMIMO divides the power by its number of subcarriers"
    if subcarriers is None:
        _warn(
            f"{convention}, which {source} does not tell, so these channels are too weak: by 27 "
            f"dB at its default of 512. Save that number beside them as total_subcarriers, or "
            f"lower `noise_dbm` by as much."
        )
        return 1.0
    _warn(
        f"{convention}, {subcarriers}: {source} is raised by {10 * np.log10(subcarriers):.1f} dB "
        f"to undo that. Give the power and the noise of one subcarrier."
    )
    return float(np.sqrt(subcarriers))


def _quadriga(array: np.ndarray, _tx: Tx, _source: str) -> Recorded:
    """`fr` gives one link. Several devices are joined along the second axis or along a fifth."""
    array = _padded(array, 5)
    _, antennas, _, snapshots, devices = array.shape
    tx = (antennas,) * devices if devices > 1 else None
    return _grouped(array.transpose(3, 2, 0, 4, 1), snapshots, tx)


def quadriga_tracks(channels: np.ndarray, snapshots: int, source: str) -> np.ndarray:
    """A group for each snapshot: its own if they are separate drops, else its track's."""
    flat = np.asarray(channels, complex).reshape(snapshots, -1)
    flat = flat / np.maximum(np.linalg.norm(flat, axis=1, keepdims=True), np.finfo(float).tiny)
    near, far = (abs(np.vecdot(flat[:-lag], flat[lag:])) ** 2 for lag in (1, snapshots // 2 or 1))
    # `near` and `far` are squared correlations between neighbouring and between distant snapshots.
    # The distant ones show how much correlation chance alone gives.
    same_track = near > np.clip(4 * np.median(far), 0.1, 0.5) if snapshots > 1 else near > 0
    if 2 * same_track.sum() < snapshots:
        return np.arange(snapshots)
    tracks = np.cumsum([0, *~same_track])
    _warn(
        f"Neighbouring snapshots in {source} are alike, so its {snapshots} snapshots count as "
        f"{tracks[-1] + 1} track(s) in intervals. A variable named groups overrides that."
    )
    return tracks


def _grouped(array: np.ndarray, placements: int, tx: Tx) -> Recorded:
    """Flatten (placement..., time, subcarrier, rx, device, antenna) into draws.

    The times and subcarriers of one placement form one group.
    """
    *_, rx, devices, antennas = array.shape
    draws = array.reshape(-1, rx, devices * antennas)
    groups = np.arange(placements).repeat(len(draws) // placements)
    return Recorded(draws, groups, tx if tx and sum(tx) == devices * antennas else None)


def _padded(array: np.ndarray, rank: int) -> np.ndarray:
    """The array with trailing axes of length one up to `rank`, which MATLAB would have dropped."""
    return array.reshape(array.shape + (1,) * (rank - array.ndim))


def _warn(message: str) -> None:
    warn(message)


LAYOUTS = {
    "draws-first": FileLayout("[draws, [slots,]] rx, tx", (2, 3, 4), _draws_first),
    "draws-last": FileLayout("rx, tx[, [slots,] draws]", (2, 3, 4), _draws_last),
    "sionna": FileLayout("[batch,] rx, rx_ant, tx, tx_ant, time, subcarrier", (6, 7, 8), _sionna),
    "deepmimo": FileLayout("user, user_ant, bs_ant[, subcarrier[, time]]", (3, 4, 5), _deepmimo),
    "quadriga": FileLayout(
        "rx_ant, tx_ant[, carrier[, snapshot[, device]]]", (2, 3, 4, 5), _quadriga
    ),
}
