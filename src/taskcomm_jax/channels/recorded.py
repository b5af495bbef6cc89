"""Channels that a user measured or ray-traced, in place of a model."""

from typing import Any

import jax
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, PRNGKeyArray

from taskcomm_jax.errors import InputError
from taskcomm_jax.system.link import Link


def as_stack(channels: Any, link: Link) -> np.ndarray:
    """Channels as (draws, rx, Σtx) or (draws, slots, rx, Σtx). One matrix is one draw."""
    stack = np.asarray(channels)
    stack = stack[None] if stack.ndim == 2 else stack
    if stack.ndim not in (3, 4) or stack.dtype.kind not in "iufc" or not stack.size:
        raise InputError(
            f"Channels must be numbers of shape (draws, rx, sum(tx)) or (draws, slots, rx, "
            f"sum(tx)), not {stack.dtype} of shape {stack.shape}."
        )
    if stack.shape[-1] != sum(link.tx):
        raise InputError(
            f"The channels have {stack.shape[-1]} transmit antennas in all, "
            f"but tx (--tx) {','.join(map(str, link.tx))} makes {sum(link.tx)}."
        )
    if len(bad := np.flatnonzero(~np.isfinite(stack).reshape(len(stack), -1).all(1))):
        raise InputError(f"Channel {bad[0]} holds NaN or infinity.")
    if link.real and np.iscomplexobj(stack):
        if stack.imag.any():
            raise InputError("A real-valued link (--real) needs real channels.")
        return stack.real
    return stack


def cropped(stack: np.ndarray, link: Link) -> np.ndarray:
    """The first receive antennas and the first slots of each channel, as many as the link has."""
    if link.rx > stack.shape[-2]:
        raise InputError(
            f"The channels have {stack.shape[-2]} receive antennas, so rx (--rx) cannot be "
            f"{link.rx}."
        )
    if stack.ndim == 3:
        return stack[:, : link.rx]
    if link.slots > stack.shape[1]:
        raise InputError(
            f"The channels cover {stack.shape[1]} slots, so slots (--slots) cannot be {link.slots}."
        )
    return stack[:, : link.slots, : link.rx]


def as_model(stack: np.ndarray) -> Partial:
    """A channel model that picks one of these channels at random."""
    return Partial(_pick, jax.device_put(stack))


def _pick(stack: Array, key: PRNGKeyArray, _link: Link) -> Array:
    return stack[jax.random.randint(key, (), 0, len(stack))]
