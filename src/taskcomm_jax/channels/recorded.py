"""Channels that a user measured or ray-traced: the checks that files and arrays pass alike."""

from collections.abc import Iterable, Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from taskcomm_jax.channels.tagged import Recorded
from taskcomm_jax.data.rows import as_array
from taskcomm_jax.errors import InputError, warn
from taskcomm_jax.system.link import Link

MOST_ANTENNAS = 8192
PLAUSIBLE_SNR_DB = (-60.0, 70.0)
PICK_ADVICE = " To take some transmitters at random in each draw, use `pick_transmitters=True`."

_DRAWS_SAMPLED = 1024
_MOST_CHOICES, _ENTRIES_LEARNED_FROM = 16, 2**21
# Beyond every seed of a sweep.
_LEARNING_SEED = 2**32


def as_stack(channels: Any, link: Link, groups: Any = None) -> Recorded:
    """Checked channels for this link's devices, with `tx` and with `groups` numbered from 0.

    Args:
        channels: (draws, rx, Σtx) or (draws, slots, rx, Σtx). One matrix is one draw.
        groups: a label for each draw, in place of the stack's own. If there are none, each draw
            is a group, but for consecutive exact copies.
    """
    picks = isinstance(channels, Recorded) and channels.pick_transmitters
    tx = all_transmitters(channels, link.tx) if picks else link.tx
    stack = checked(channels, tx)
    if link.real and np.iscomplexobj(stack):
        if stack.imag.any():
            raise InputError("A real-valued link (`real=True`) needs real channels.")
        stack = stack.real
    if groups is None and isinstance(channels, Recorded):
        groups = channels.groups
        if channels.groups_lost:
            warn(
                "These channels were rearranged in a way that their groups could not follow, so "
                "intervals take the draws as independent and may be too narrow: pass groups."
            )
    if groups is None:
        # A new group starts at each draw that differs from the one before it.
        groups = np.cumsum([0, *(stack[1:] != stack[:-1]).any(tuple(range(1, stack.ndim)))])
    tagged = Recorded(stack, groups, tx)
    tagged.pick_transmitters = picks
    return tagged


def all_transmitters(
    channels: Recorded, tx: Sequence[int] | None, source: str = "The stack"
) -> tuple[int, ...]:
    """The antennas of each transmitter in a stack from which devices with `tx` are picked."""
    if not (known := channels.tx or tx):
        raise InputError(f"{source} does not say which antennas are one transmitter's: give `tx`.")
    count, left_over = divmod(channels.shape[-1], each := known[0])
    if left_over or {*known, *(tx or ())} != {each}:
        has = commas(channels.tx) if channels.tx else channels.shape[-1]
        raise InputError(
            f"To pick transmitters, each must have as many antennas as every device. {source} has "
            f"{has} antennas" + (f", and `tx` is {commas(tx)}." if tx else ".")
        )
    if tx and count < len(tx):
        raise InputError(f"{source} has {count} transmitters, too few for {len(tx)} devices.")
    return (each,) * count


def shuffled(stack: Recorded, seed: int, indices: np.ndarray) -> Recorded:
    """Each channel with its transmitters in a random order, if the stack asks for that.

    The devices then take the first. An order depends on the seed and the channel's index alone.
    """
    if not stack.pick_transmitters:
        return stack
    assert stack.tx
    # Unlike a generator's methods, a SeedSequence gives the same words in every release of NumPy.
    words = [np.random.SeedSequence([seed, i]).generate_state(len(stack.tx)) for i in indices]
    firsts = np.argsort(words, kind="stable") * stack.tx[0]
    columns = (firsts[:, :, None] + np.arange(stack.tx[0])).reshape(len(stack), -1)
    columns = np.expand_dims(columns, tuple(range(1, stack.ndim - 1)))
    return Recorded(np.take_along_axis(np.asarray(stack), columns, -1), stack.groups, stack.tx)


def to_learn_from(stack: Recorded, link: Link) -> np.ndarray:
    """The link's channels in a stack. If it picks transmitters, each comes with several choices."""
    if stack.pick_transmitters:
        copies = int(np.clip(_ENTRIES_LEARNED_FROM // stack.size, 1, _MOST_CHOICES))
        stack = shuffled(stack.repeat(copies, 0), _LEARNING_SEED, np.arange(copies * len(stack)))
    return cropped(stack, link)


def checked(channels: Any, tx: Sequence[int] | None, source: str = "The stack") -> np.ndarray:
    """The conversions and refusals that need no link. `source` names the channels in a message."""
    stack = _numbers(channels)
    rx, antennas = stack.shape[-2:]
    recorded_tx = channels.tx if isinstance(channels, Recorded) else None
    if tx is not None and recorded_tx is not None and recorded_tx != tuple(tx):
        each = recorded_tx[0] if len(set(recorded_tx)) == 1 else commas(recorded_tx)
        transmitters = "transmitter" if len(recorded_tx) <= 1 else "transmitters"
        senders = (
            f"{len(recorded_tx)} {transmitters} of {each} {'antenna' if each == 1 else 'antennas'}"
        )
        raise InputError(
            f"{source} has {senders}, but `tx` is {commas(tx)}, for {len(tx)} devices: "
            f"each transmitter is one device.{PICK_ADVICE if len(recorded_tx) > len(tx) else ''}"
        )
    if tx is not None and antennas != sum(tx):
        raise InputError(
            f"{source} has {antennas} transmit antennas, but `tx` adds up to {sum(tx)}."
            f"{PICK_ADVICE if holds_enough(antennas, tx) else ''}"
        )
    if max(rx, antennas) > MOST_ANTENNAS:
        raise InputError(
            f"{source} has {rx} × {antennas} antennas, past the limit of {MOST_ANTENNAS:,} a side."
        )
    if len(bad := np.flatnonzero(~np.isfinite(stack).all(tuple(range(1, stack.ndim))))):
        raise InputError(f"{source} holds NaN or infinity in draw {bad[0]} (counting from 0).")
    if not stack.any():
        raise InputError(f"{source} is zero throughout, so nothing reaches the server.")
    return stack


def holds_enough(antennas: int, tx: Sequence[int]) -> bool:
    """Whether so many antennas make up whole transmitters, enough to pick these devices from."""
    return len(set(tx)) == 1 and antennas >= sum(tx) > 0 and not antennas % tx[0]


def cropped(stack: np.ndarray, link: Link) -> np.ndarray:
    """The first devices, antennas and slots of each channel, as many as the link has."""
    assert isinstance(stack, Recorded) and stack.tx, "The stack must come from as_stack."
    array, tx = np.asarray(stack), stack.tx
    if link.rx > array.shape[-2]:
        raise InputError(
            f"The channels have {array.shape[-2]} receive antennas, so `rx` cannot be {link.rx}."
        )
    if array.ndim == 4 and link.slots > array.shape[1]:
        raise InputError(
            f"The channels cover {array.shape[1]} slots, so `slots` cannot be {link.slots}."
        )
    if len(link.tx) > len(tx) or np.greater(link.tx, tx[: len(link.tx)]).any():
        raise InputError(
            f"The channels have {len(tx)} devices with {commas(tx)} transmit antennas, so `tx` "
            f"cannot be {commas(link.tx)}."
        )
    array = array[:, : link.rx] if array.ndim == 3 else array[:, : link.slots, : link.rx]
    columns = [sum(tx[:k]) + i for k, count in enumerate(link.tx) for i in range(count)]
    # Leading columns can be sliced, which copies nothing.
    return array[..., : len(columns)] if columns[-1] < len(columns) else array[..., columns]


def warn_if_unsuited(stack: Recorded, links: Iterable[Link]) -> None:
    """Warn if these links leave part of the stack unused, or if the best SNR is implausible."""
    links = list(links)
    sizes = [("receive antennas (`rx`)", stack.shape[-2], max(link.rx for link in links))]
    if stack.ndim == 4:
        sizes.append(("slots (`slots`)", stack.shape[1], max(link.slots for link in links)))
    if cuts := [f"{used} of the {total} {what}" for what, total, used in sizes if used < total]:
        warn(f"Only the first {' and '.join(cuts)} in the channels are used.")

    link = max(links, key=lambda link: np.max(link.power_dbm) - float(link.noise_dbm))
    power_dbm, noise_dbm = float(np.max(link.power_dbm)), float(link.noise_dbm)
    gain_db = _gain_db(cropped(stack[:: len(stack) // _DRAWS_SAMPLED + 1], link), link)
    snr_db = gain_db + power_dbm - noise_dbm
    if np.isfinite(snr_db) and not PLAUSIBLE_SNR_DB[0] <= snr_db <= PLAUSIBLE_SNR_DB[1]:
        warn(
            f"The SNR at a receive antenna is {snr_db:.0f} dB, which is nearly always a mistake of "
            f"units: the channels' gain is {gain_db:.0f} dB and the power {power_dbm:g} dBm, "
            f"and the noise (`noise_dbm`, now {noise_dbm:.4g}) must be in the channels' units."
        )


def pick(stack: Array, key: PRNGKeyArray, _link: Link) -> Array:
    """With its stack bound, a channel model that picks one of those channels at random."""
    return stack[jax.random.randint(key, (), 0, len(stack))]


def commas(tx: Iterable[int]) -> str:
    """Antenna counts for a message, such as 2,2,4."""
    return ",".join(map(str, tx))


def _numbers(channels: Any) -> np.ndarray:
    """A plain floating-point array with an axis of draws."""
    stack = as_array(channels, "The stack of channels")
    if stack.ndim not in (2, 3, 4) or stack.dtype.kind == "U" or not stack.size:
        raise InputError(
            f"Channels must be numbers of shape (draws, rx, sum(tx)) or (draws, slots, rx, "
            f"sum(tx)), not {stack.dtype} of shape {stack.shape}."
        )
    if isinstance(channels, tuple) and len(stack) == 2 and stack.ndim == 4 and np.isrealobj(stack):
        raise InputError(
            "The channels are a pair of real arrays: pass real + 1j * imaginary if they are those "
            "parts, or one array if they are two draws."
        )
    stack = stack.astype(np.promote_types(stack.dtype, np.float32), copy=False)
    return stack[None] if stack.ndim == 2 else stack


def _gain_db(channels: np.ndarray, link: Link) -> float:
    """The mean power at a receive antenna before precoding, over the strongest device's budget."""
    sizes = np.abs(channels).astype(np.float64)
    power_dbm = np.broadcast_to(link.power_dbm, len(link.tx)).astype(np.float64)
    shares = np.repeat(10 ** ((power_dbm - power_dbm.max()) / 10) / link.tx, link.tx)
    with np.errstate(all="ignore"):
        # Relative to the peak, since the squares of tiny gains underflow.
        received = np.mean((sizes / sizes.max()) ** 2 @ shares)
        return float(10 * np.log10(received) + 20 * np.log10(sizes.max()))
