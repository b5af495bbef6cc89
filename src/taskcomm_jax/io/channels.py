"""Channel files: finding the array, and telling its layout."""

import dataclasses
import os
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from taskcomm_jax.channels.recorded import (
    PICK_ADVICE,
    Recorded,
    all_transmitters,
    checked,
    holds_enough,
)
from taskcomm_jax.errors import InputError, warn
from taskcomm_jax.io.channel_layouts import LAYOUTS, Tx, deepmimo_gain, quadriga_tracks
from taskcomm_jax.io.containers import Stored, open_container
from taskcomm_jax.io.containers.stored import find_variable, listing, printable
from taskcomm_jax.io.origins import note_origin
from taskcomm_jax.io.versioned import is_stamped

_USUAL_NAMES = ("H", "h", r"(?i)h_?freq|channels?", "cfr")
_PART_NAMES = (("real", "imag"), ("re", "im"))
# What `numpy.savez` calls two arrays without names, such as the pair that Sionna returns.
_UNNAMED_PARTS = ("arr_0", "arr_1")
_SUBCARRIERS = r"total_subcarriers|(.*/)?ofdm/subcarriers"
_MANY_ANTENNAS = 32


def load_channels(
    path: str | os.PathLike[str],
    *,
    layout: str | None = None,
    variable: str | None = None,
    tx: Sequence[int] | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    pick_transmitters: bool = False,
) -> Recorded:
    """Read and check a file of channels, such as those of a ray tracer.

    Args:
        path: an .npz, .npy, .mat, HDF5 or safetensors file, or one matrix as CSV or TSV.
        layout: "draws-first", "draws-last", "sionna", "deepmimo" or "quadriga". By default draws
            come first, but for a MATLAB file whose sizes show that they come last.
        variable: the file's own name for `H`.
        tx: each device's antennas. It is checked against the file, and can settle its layout.
        encoding: the character set of a CSV file that is not Unicode, such as "cp1252".
        decimal: "point" or "comma", where the numbers of a CSV file do not tell.
        pick_transmitters: allow more transmitters than devices. Each draw of a sweep, or of
            `adapt`, then takes a random choice of them, by its seed and its index.

    Returns:
        A NumPy array of amplitude gains in the file's own units, (draws, rx, Σtx) or (draws, slots,
        rx, Σtx). Its attribute `groups` is the same integer for the subcarriers and times of one
        placement, and `tx` is each device's antennas. Each is None if the file does not tell.

    Notes:
        **The variable** is `H`, `h_freq`, `cfr`, `channel`, `channels` or the file's only matrix. A
        MATLAB file with three axes is read draws first or draws last if `tx` fits only one of
        those, and otherwise needs `layout`. The draws are ordered by group, then by time, then by
        subcarrier.

        **Sionna.** The ray tracer's default, a (real, imaginary) pair, may be saved as it is, with
        `np.save` or `np.savez`. In a real array, a leading axis of two is always that pair and
        never a batch. A lone transmitter is split into devices only by `tx`, with a warning.

        **DeepMIMO.** Its downlink is transposed, without conjugation. `tx=(2, 2, 2)` takes three
        consecutive users for each draw. Users with no path, and those left over, are dropped with a
        warning. Versions 3 and 4 divide the power by the total number of subcarriers, however few
        they return. That is undone if the file holds the number, as `total_subcarriers` or
        `ofdm/subcarriers`. A warning says whether it was.

        **QuaDRiGa.** Snapshots may be separate drops or steps along a track. If most correlate with
        the one before, each run of such snapshots is one group, with a warning. A track that is
        sampled more sparsely than about a quarter of a wavelength looks like separate drops, so
        give it `groups`.

        **Groups.** A variable `groups` in the file overrides the layout's. It has a number or a
        name for each draw, or for each of the layout's groups. Where nothing tells the groups,
        consecutive draws that are exact copies form one.

        The attribute `groups` can be assigned, and follows indexing, reshaping, arithmetic and
        pickling. After `np.concatenate`, a shuffle in place or the like, it is None and a sweep
        warns. Whatever makes a plain array drops it with no warning, as `np.asarray`,
        `jnp.asarray`, `rng.permutation` and `np.save` do.

    Example:
        >>> import numpy as np
        >>> import taskcomm_jax as tc
        >>> np.savez("channels.npz", H=np.random.default_rng(0).normal(size=(100, 8, 6)) + 1j)
        >>> tc.load_channels("channels.npz", tx=(2, 4)).shape
        (100, 8, 6)
    """
    layout = None if layout is None else layout.lower().replace("_", "-")
    if layout is not None and layout not in LAYOUTS:
        raise InputError(f"`layout` is one of {', '.join(LAYOUTS)}, not {layout!r}.")
    named = {"layout": layout, "channel_variable": variable}
    antennas = None if tx is None else tuple(int(count) for count in tx)
    with open_container(path, encoding=encoding, decimal=decimal) as contents:
        is_stamped(contents, "channels")
        pair = _joined_parts(contents, layout) if variable is None else None
        stored = pair or _find(contents, variable, Path(path))
        stored.check()
        array, layout = _read(stored, layout, antennas, pick_transmitters)
        arranged = LAYOUTS[layout].arrange(array, antennas, str(stored))
        source = f"{stored}, read as `layout={layout!r}`,"
        if pick_transmitters:
            arranged.tx = antennas = all_transmitters(arranged, antennas, source)
        channels = checked(arranged, antennas, source)
        if layout == "deepmimo":
            channels = channels * deepmimo_gain(_subcarriers(contents, stored), str(stored))
        groups = _groups(
            arranged, _nearest_variable(contents, stored, "groups"), layout, str(stored)
        )
    stack = Recorded(np.ascontiguousarray(channels), groups, arranged.tx)
    stack.pick_transmitters = pick_transmitters
    # Channels and features share the flags for a CSV's form, so a study takes a copy of one.
    if not stored.table:
        note_origin(stack, Path(path), **named)
    return stack


def _joined_parts(contents: Sequence[Stored], layout: str | None) -> Stored | None:
    """The one array that a file's real and imaginary parts make. Unnamed ones must be Sionna's."""
    by_name = {stored.name.lower(): stored for stored in contents}
    if any(re.fullmatch(usual, stored.name) for usual in _USUAL_NAMES for stored in contents):
        return None
    candidates = (_UNNAMED_PARTS, *_PART_NAMES) if layout == "sionna" else _PART_NAMES
    for names in candidates:
        real, imaginary = map(by_name.get, names)
        if real and imaginary and real.shape == imaginary.shape:
            parts = real.numbers(), imaginary.numbers()
            if all(map(np.isrealobj, parts)):
                with np.errstate(invalid="ignore"):
                    array = parts[0] + 1j * parts[1]
                return dataclasses.replace(real, name="/".join(names), read=array.copy, table=None)
    return None


def _find(contents: Sequence[Stored], name: str | None, path: Path) -> Stored:
    """The variable that the user named, else the one with a usual name, else the only matrix."""
    holds = listing(stored.full_name for stored in contents)
    if name is not None:
        if stored := find_variable(contents, name, "variable"):
            return stored
        raise InputError(
            f"{path} has no variable '{printable(name)}' (`variable`): it holds {holds}."
        )
    guesses = [
        [v for v in contents if re.fullmatch(p, v.name.split("/")[-1])] for p in _USUAL_NAMES
    ]
    matrices = [v for v in contents if sum(size > 1 for size in v.shape) > 1 or v.refusal]
    matrices = [v for v in matrices if v.name != "groups"]
    found = next((guess for guess in (*guesses, matrices, contents) if guess), [])
    if len(found) != 1:
        raise InputError(
            f"{path} has no single variable H, but holds {holds}: choose with `variable=NAME`."
        )
    return found[0]


def _nearest_variable(contents: Sequence[Stored], channels: Stored, pattern: str) -> Stored | None:
    """The nearest variable of such a name in the channels' own struct or file, or above it."""
    found = [
        (len(match[1]), stored.path == channels.path, stored)
        for stored in contents
        if (match := re.fullmatch(f"(?i)(|.*?/)({pattern})", stored.name))
        and channels.name.startswith(match[1])
        and (stored.path == channels.path or stored.is_file)
        and stored is not channels
    ]
    return max(found, key=lambda entry: entry[:2])[2] if found else None


def _subcarriers(contents: Sequence[Stored], channels: Stored) -> int | None:
    """DeepMIMO's total number of subcarriers, if the file holds it."""
    if not (stored := _nearest_variable(contents, channels, _SUBCARRIERS)):
        return None
    count, saved = stored.numbers().real, max((1, *channels.shape[3:4]))
    if count.size != 1 or not count.item() >= saved or count.item() % 1:
        raise InputError(f"{stored} must be one whole number, and at least the {saved} saved.")
    return int(count.item())


def _groups(
    channels: Recorded, stored: Stored | None, layout: str, source: str
) -> np.ndarray | None:
    """The file's own labels, one for each draw or for each placement, or else the layout's."""
    layout_groups = channels.groups
    placements = len(channels) if layout_groups is None else int(layout_groups[-1]) + 1
    if stored and not stored.refusal:
        labels = stored.load()
        if labels.size in (len(channels), placements) and labels.size in (1, *labels.shape):
            return labels.ravel().repeat(len(channels) // labels.size)
    if stored:
        cause = stored.refusal or f"is not one label for each of {placements} placements or draws"
        warn(f"{stored} is ignored, since it {cause}.")
    if layout == "quadriga":
        return quadriga_tracks(channels, placements, source)[layout_groups]
    return layout_groups


def _read(stored: Stored, layout: str | None, tx: Tx, picks: bool) -> tuple[np.ndarray, str]:
    """The finite array, with the axes that the file has, and its layout."""
    guessed, layout = layout is None, layout or _guess_layout(stored, tx, picks)
    array = _with_all_axes(stored, layout)
    if guessed and array.ndim == 4 and len(array) == 2 and np.isrealobj(array):
        warn(
            f"{stored} is read as two real draws of {array.shape[1]} slots. If it is a (real, "
            f"imaginary) pair, save complex numbers; if not, pass `layout='draws-first'`."
        )
    # This is checked before the axes are rearranged, so that the message points into the file.
    draws_last = layout in ("draws-last", "quadriga") and array.ndim > 2
    noun = "row" if array.ndim == 2 else "last-axis entry" if draws_last else "first-axis entry"
    noun = "draw" if array.ndim > 2 and layout.startswith("draws") else noun
    stored.check_finite(np.moveaxis(array, -1, 0) if draws_last else array, noun)
    return array, layout


def _guess_layout(stored: Stored, tx: Tx, picks: bool) -> str:
    """Whether the draws lie first or last, by the shape. An ambiguous shape is refused."""
    shape = stored.shape
    if len(shape) <= 2:
        return "draws-first"
    if len(shape) > 4:
        raise InputError(
            f"{stored} has shape {shape}: name its axes with `layout='sionna'`, "
            f"deepmimo or quadriga."
        )
    if tx is None:
        fits_first = not stored.matlab and shape[-1] <= max(*shape[:-1], _MANY_ANTENNAS)
        fits_last = False
    else:
        fits_first, fits_last = (
            holds_enough(size, tx) if picks else size == sum(tx) for size in (shape[-1], shape[1])
        )
        if not fits_first and not fits_last:
            raise InputError(
                f"{stored} has shape {shape}, but `tx` adds up to {sum(tx)} antennas: "
                f"correct `tx`, or name the file's axes with `layout`."
                f"{PICK_ADVICE if holds_enough(shape[-1], tx) else ''}"
            )
    if fits_first and not (fits_last and stored.matlab):
        return "draws-first"
    if fits_last and not fits_first and stored.matlab and len(shape) == 3:
        return "draws-last"
    slots, others = ("slots, ", ", or deepmimo or quadriga") if len(shape) == 4 else ("", "")
    raise InputError(
        f"{stored} has shape {shape}: pass `layout='draws-first'` if that is "
        f"(draws, {slots}rx, tx), or `layout='draws-last'` if it is "
        f"(rx, tx, {slots}draws){others}."
    )


def _with_all_axes(stored: Stored, layout: str) -> np.ndarray:
    axes, ranks, _ = LAYOUTS[layout]
    shape = stored.shape
    if stored.matlab and layout == "sionna" and len(shape) < min(ranks):
        raise InputError(
            f"{stored} has shape {shape}, as MATLAB drops trailing axes of length one, which hides "
            f"whether Sionna's batch axis is there: save it as .npy."
        )
    if stored.matlab and layout == "deepmimo" and len(shape) == 2:
        shape = (*shape, 1)
    if len(shape) not in ranks:
        raise InputError(f"{stored} has shape {shape}, but `layout={layout!r}` is ({axes}).")
    array = stored.numbers()
    return array if stored.table else array.reshape(shape)
