"""`design`: one method's precoders for a stack of channels."""

import functools
import inspect
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import ArrayLike

from taskcomm_jax.channels import recorded
from taskcomm_jax.errors import InputError
from taskcomm_jax.montecarlo import programs
from taskcomm_jax.montecarlo.blocks import block_size, check_count, check_link
from taskcomm_jax.montecarlo.keys import seed_word
from taskcomm_jax.montecarlo.methods import MethodLike, as_method, reports_rate
from taskcomm_jax.montecarlo.records import FIRST_FAILURE, failure_summary
from taskcomm_jax.montecarlo.scaling import rescaled
from taskcomm_jax.runtime.callables import as_argument
from taskcomm_jax.runtime.hardware import gather, is_writer, replicate, scatter
from taskcomm_jax.runtime.progress import Advance, progress_bar
from taskcomm_jax.system.features import Features
from taskcomm_jax.system.link import Link
from taskcomm_jax.system.stats import Stats, fit_stats

_FEW_DRAWS_A_DEVICE = 8


class Design(NamedTuple):
    """A precoder for each channel, as NumPy arrays with the channels on the first axis.

    Attributes:
        precoder: V, (draws, T·Σtx, D/2), or [V, V_conj], (draws, T·Σtx, D). Zero where it failed.
        delta_r: ΔR of each precoder, whatever the method aims at.
        steps: the iterations taken.
        status: 0 converged, 1 out of steps; from 2 on, failed.
        mean: μ, (D/2,), the same for every channel. The devices send V(ż − μ).
    """

    precoder: np.ndarray
    delta_r: np.ndarray
    steps: np.ndarray
    status: np.ndarray
    mean: np.ndarray

    @property
    def failed(self) -> np.ndarray:
        """Which solves failed."""
        return self.status >= FIRST_FAILURE


def design(
    data: Features,
    link: Link,
    channels: ArrayLike,
    method: MethodLike = "mcr2",
    *,
    init: ArrayLike | None = None,
    max_steps: int | None = None,
    rtol: float | None = None,
    seed: int = 0,
    progress: bool = True,
) -> Design:
    """Design a precoder for each channel of a stack, in blocks, on every device.

    Args:
        channels: (draws, rx, Σtx), held over the slots, or (draws, slots, rx, Σtx).
        method: a name such as "mcr2", or a function `f(key, stats, link, channel)`.
        init: where an iterative method starts: one precoder, or one for each channel.
        max_steps, rtol: its stopping rule, by default its own. `rtol=0` runs every step.
        seed: for methods that start at random. A draw's key depends on it and on the index alone.
    """
    stack = recorded.as_stack(channels, link)
    data, scale = rescaled(data)
    stats = fit_stats(data.train_features, data.train_labels, data.dims, real=link.real)
    check_link(stats, link)
    if stack.shape[1:] not in ((link.rx, sum(link.tx)), (link.slots, link.rx, sum(link.tx))):
        raise InputError(
            f"Channels of shape {stack.shape} do not fit rx {link.rx} and slots (--slots) "
            f"{link.slots}."
        )
    precoder = as_method(method).precoder
    solver = _configured(precoder, init, max_steps, rtol)
    starts = {} if init is None else {"init": _starts(init, len(stack), stats, scale)}
    link = link.replace(power_dbm=np.broadcast_to(link.power_dbm, len(link.tx)))
    system = replicate(programs.System(seed_word(seed), stats, link))

    size = _block_size(stats, len(stack))
    launched = _launch(system, solver, stack, starts, size, reports_rate(precoder))
    with progress_bar("Designing" if progress and is_writer() else None, len(stack)) as advance:
        matrices, rates, steps, status = _collect(gather(launched), len(stack), size, advance)
    if failures := failure_summary(status):
        warnings.warn(f"{failures}, and have a zero precoder.", stacklevel=2)
        rates[status >= FIRST_FAILURE] = 0
    mean = np.asarray(stats.mean)
    if scale != 1:
        matrices, mean = matrices / np.float64(scale), mean * np.float64(scale)
    return Design(matrices, rates, steps, status, mean)


def _dealt(size: int) -> np.ndarray:
    """The draw at each place of a block. Devices take turns, so they share a short one evenly."""
    return np.arange(size, dtype=np.uint32).reshape(-1, jax.device_count()).T.ravel()


def _launch(
    system: programs.System,
    solver: Callable[..., Any],
    stack: np.ndarray,
    starts: dict[str, np.ndarray],
    size: int,
    knows_rate: bool,
) -> Iterator[tuple[Any, ...]]:
    """Start each block in turn. Silent channels, which are solved at once, fill up the last."""
    function, dtype = replicate(as_argument(solver)), system.stats.covariance.dtype
    for first in range(0, len(stack), size):
        indices = first + _dealt(size)
        taken = indices % len(stack)
        channels = stack[taken].astype(dtype, copy=False)
        channels[indices >= len(stack)] = 0
        draws = scatter((indices, channels, {name: v[taken] for name, v in starts.items()}))
        matrices, rates, steps, status = programs.solve((system, function), draws)
        if not knows_rate:
            rates = programs.rate(system, (matrices, draws[1]))
        yield matrices, rates, steps, status


def _collect(blocks: Iterator[Any], draws: int, size: int, advance: Advance) -> list[np.ndarray]:
    """The blocks' arrays, back in the order of the channels."""
    wholes: list[np.ndarray] = []
    places = np.argsort(_dealt(size))
    for first, parts in zip(range(0, draws, size), blocks, strict=True):
        wholes = wholes or [np.empty((draws, *part.shape[1:]), part.dtype) for part in parts]
        kept = places[: draws - first]
        for whole, part in zip(wholes, parts, strict=True):
            whole[first : first + size] = part[kept]
        advance(len(kept), "")
    return wholes


def _block_size(stats: Stats, draws: int) -> int:
    """A handful of channels gets a small block, so as not to wait for a full one's padding."""
    few = _FEW_DRAWS_A_DEVICE * jax.device_count()
    return few if draws <= 2 * few else block_size(stats)


def _configured(
    precoder: Callable[..., Any], init: Any, max_steps: int | None, rtol: float | None
) -> Callable[..., Any]:
    accepted = inspect.signature(precoder).parameters
    for name, value in {"init": init, "max_steps": max_steps, "rtol": rtol}.items():
        if value is not None and name not in accepted:
            raise InputError(f"This method takes no {name} (--{name.replace('_', '-')}).")
    if rtol is not None and not 0 <= rtol < np.inf:
        raise InputError(f"rtol must be finite and at least 0, not {rtol}.")
    steps = None if max_steps is None else check_count("max_steps", max_steps, 2**31 - 1)
    limits = {k: v for k, v in {"max_steps": steps, "rtol": rtol}.items() if v is not None}
    return functools.partial(precoder, **limits) if limits else precoder


def _starts(init: ArrayLike, draws: int, stats: Stats, scale: float) -> np.ndarray:
    starts = np.asarray(init)
    starts = starts[None] if starts.ndim == 2 else starts
    if starts.ndim != 3 or len(starts) not in (1, draws):
        raise InputError(
            f"init (--init) must hold one precoder or {draws}, one for each channel, "
            f"but has shape {np.shape(init)}."
        )
    if not np.isfinite(starts).all():
        raise InputError("init (--init) holds NaN or infinity.")
    if stats.real and starts.imag.any():
        raise InputError("A real-valued link (--real) needs a real init (--init).")
    starts = (starts.real if stats.real else starts) * np.float64(scale)
    return np.broadcast_to(starts.astype(stats.covariance.dtype), (draws, *starts.shape[1:]))
