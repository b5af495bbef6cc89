"""Precoder files."""

import os
from collections.abc import Mapping
from typing import Any, Protocol

import numpy as np

from taskcomm_jax.errors import InputError
from taskcomm_jax.io.containers import Stored, open_container
from taskcomm_jax.io.containers.stored import damaged, find_variable, listing
from taskcomm_jax.io.versioned import is_stamped, save_arrays


class Designed(Protocol):
    """Precoders and how their design went, with draws on the first axis."""

    @property
    def precoder(self) -> Any: ...
    @property
    def delta_r(self) -> Any: ...
    @property
    def steps(self) -> Any: ...
    @property
    def status(self) -> Any: ...


def save_precoders(
    path: str | os.PathLike[str],
    design: Designed,
    *,
    width: int,
    mean: Any = None,
    settings: Mapping[str, Any] | None = None,
) -> None:
    """Write a design as .npz or .mat, with draws on the first axis in both.

    Args:
        path: the file, whose suffix decides its kind.
        design: what `design` returned, with precoders (draws, slots·Σtx, columns).
        width: the columns of V, which is D/2. A precoder twice as wide is saved as `V` and
            `V_conj`.
        mean: μ, (D/2,), since devices send V(ż − μ). By default it is not saved.
        settings: what made the design, as JSON values.
    """
    precoder = np.asarray(design.precoder)
    if precoder.ndim != 3 or precoder.shape[-1] not in (width, 2 * width):
        raise InputError(
            f"Precoders of shape {precoder.shape} are not (draws, rows, {width} or {2 * width})."
        )
    arrays = {"V": precoder[..., :width]}
    if precoder.shape[-1] > width:
        arrays["V_conj"] = precoder[..., width:]
    if mean is not None:
        arrays["mean"] = mean
    arrays |= {"delta_r": design.delta_r, "steps": design.steps, "status": design.status}
    save_arrays(path, "precoders", arrays, settings=settings)


def load_precoders(path: str | os.PathLike[str]) -> np.ndarray:
    """Read a file of precoders.

    Args:
        path: a file from `save_precoders`, or any with a variable `V` or a single array. One matrix
            is one draw.

    Returns:
        V, (draws, slots·Σtx, D/2). If the file has `V_conj` too, [V, V_conj] side by side, (draws,
        slots·Σtx, D).
    """
    with open_container(path) as held:
        own = is_stamped(held, "precoders")
        status = find_variable(held, "status")
        if own and not status:
            raise damaged(held[0].path)
        linear = held[0] if len(held) == 1 else find_variable(held, "V")
        if linear is None:
            holds = listing(stored.full_name for stored in held)
            raise InputError(f"{path} has no precoder named V: it holds {holds}.")
        conjugate = find_variable(held, "V_conj") if len(held) > 1 else None
        if conjugate and conjugate.shape != linear.shape:
            raise InputError(f"{conjugate} has shape {conjugate.shape}, but V has {linear.shape}.")
        # MATLAB saves (draws, rows, 1) again as (draws, rows).
        draws = int(np.prod(status.shape)) if own and status else 1
        return np.concatenate([_stack(v, draws) for v in (linear, conjugate) if v], axis=-1)


def _stack(stored: Stored, draws: int) -> np.ndarray:
    stored.check()
    if len(stored.shape) not in (2, 3):
        raise InputError(f"{stored} has shape {stored.shape}, not ([draws,] T·Σtx, D/2).")
    array = stored.numbers()
    stored.check_finite(array, "draw" if array.ndim == 3 else "row")
    if array.ndim == 3:
        return array
    return array[..., None] if len(array) == draws > 1 else array[None]
