"""`design`: one method's precoders for a stack of channels."""

import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import ArrayLike

from taskcomm_jax.channels import recorded
from taskcomm_jax.data.features import Features
from taskcomm_jax.errors import InputError
from taskcomm_jax.runtime.blocks import dealt
from taskcomm_jax.runtime.callables import keywords_of
from taskcomm_jax.runtime.declarations import declaration_of
from taskcomm_jax.runtime.hardware import gather, is_writer, least_memory, replicate, scatter
from taskcomm_jax.runtime.progress import Advance, progress_bar
from taskcomm_jax.schemes.named import MethodLike, as_method
from taskcomm_jax.schemes.statuses import FIRST_FAILURE, failure_warning
from taskcomm_jax.simulation import pipeline
from taskcomm_jax.simulation.axes import AXES
from taskcomm_jax.simulation.blocks import block_size, check_link
from taskcomm_jax.simulation.grid import checked_value
from taskcomm_jax.simulation.keys import seed_word
from taskcomm_jax.simulation.prepared_features import PreparedFeatures
from taskcomm_jax.simulation.tracing import Tracer, probe_of
from taskcomm_jax.system.link import Link
from taskcomm_jax.system.stats import Stats

_FEW_DRAWS_A_CORE = 8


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
    loading: float | None = None,
    seed: int = 0,
    progress: bool = True,
) -> Design:
    """Design a precoder for each channel of a stack, in blocks, on every JAX device.

    Args:
        data: the features, whose training statistics the method designs for.
        link: the antennas, the slots T, the budgets and the noise.
        channels: (draws, rx, Σtx), held over the slots, or (draws, T, rx, Σtx).
        method: a name such as "mcr2", or a function `f(key, stats, link, channel)`.
        init: where an iterative method starts: one precoder, or one for each channel.
        max_steps: the most iterations; by default the method's own limit.
        rtol: the relative change at which it stops; by default its own. 0 runs every step.
        loading: the MAP classifier's, for a method that designs for it, as "min-error" does.
        seed: for methods that start at random. A draw's key depends on it and on the index alone.
        progress: whether to show a progress bar.

    Returns:
        A `Design`, with the channels on the first axis. A solve that fails gives a zero precoder
        and a warning.

    Example:
        >>> import numpy as np, taskcomm_jax as tc
        >>> labels = np.arange(200) % 2
        >>> z = labels[:, None] + np.random.default_rng(0).normal(size=(200, 4)) / 8
        >>> data = tc.Features(z[:100], labels[:100], z[100:], labels[100:], dims=(2, 2))
        >>> link = tc.Link(tx=(1, 1), rx=2)
        >>> channels = np.ones((3, 2, 2), complex)
        >>> tc.design(data, link, channels, "none", progress=False).precoder.shape
        (3, 2, 2)
    """
    stack = recorded.as_stack(channels, link)
    material = PreparedFeatures(data, link.real)
    stats = material.stats
    precoder = as_method(method).precoder
    check_link(stats, link, precoder)
    if stack.shape[1:] not in ((link.rx, sum(link.tx)), (link.slots, link.rx, sum(link.tx))):
        raise InputError(
            f"Channels of shape {stack.shape} do not fit rx {link.rx} and slots (--slots) "
            f"{link.slots}."
        )
    keywords = _keywords(precoder, init, max_steps=max_steps, rtol=rtol, loading=loading)
    starts = {} if init is None else {"init": _starts(init, len(stack), stats)}
    link = link.replace(power_dbm=np.broadcast_to(link.power_dbm, len(link.tx)))
    recorded.warn_if_unsuited(stack, [link])
    sizes: dict[str, Any] = {name: start.shape[1:] for name, start in starts.items()}
    sizes |= {"dims": stats.dims, "classes": len(stats.priors), "channel": stack.shape[1:]}

    title = "Designing" if progress and is_writer() else None
    with least_memory(), material.precision(), progress_bar(title, len(stack)) as advance:
        size = _block_size(stats, link, len(stack))
        solver = Tracer().argument(precoder, probe_of("precoder", keywords, link, **sizes))
        shared = replicate((pipeline.System(seed_word(seed), stats, link), solver))
        launched = _launch(shared, np.asarray(stack), starts, size, pipeline.solver_for(precoder))
        matrices, rates, steps, status = _collect(gather(launched), len(stack), size, advance)
    ours = declaration_of(precoder) is not None
    if failures := failure_warning(status, "have a zero precoder", x64=material.x64, ours=ours):
        warnings.warn(failures, stacklevel=2)
        rates[status >= FIRST_FAILURE] = 0
    return Design(matrices, rates, steps, status, np.asarray(stats.mean))


def _launch(
    shared: tuple[pipeline.System, Any],
    stack: np.ndarray,
    starts: dict[str, np.ndarray],
    size: int,
    solve: Callable[..., Any],
) -> Iterator[tuple[Any, ...]]:
    """Start each block in turn. Silent channels, which are solved at once, fill up the last."""
    system = shared[0]
    for first in range(0, len(stack), size):
        indices = first + dealt(size)
        taken = indices % len(stack)
        channels = stack[taken].astype(system.stats.covariance.dtype, copy=False)
        channels[indices >= len(stack)] = 0
        draws = scatter((indices, channels, {name: v[taken] for name, v in starts.items()}))
        matrices, rates, steps, status = solve(shared, draws)
        if rates is None:
            scales = scatter(np.ones((size, len(system.link.tx)), system.stats.priors.dtype))
            rates = pipeline.rate(system, (matrices, draws[1], scales))
        yield matrices, rates, steps, status


def _collect(blocks: Iterator[Any], draws: int, size: int, advance: Advance) -> list[np.ndarray]:
    """The blocks' arrays, back in the order of the channels."""
    wholes: list[np.ndarray] = []
    places = np.argsort(dealt(size))
    for first, parts in zip(range(0, draws, size), blocks, strict=True):
        wholes = wholes or [np.empty((draws, *part.shape[1:]), part.dtype) for part in parts]
        kept = places[: draws - first]
        for whole, part in zip(wholes, parts, strict=True):
            whole[first : first + size] = part[kept]
        advance(len(kept), "")
    return wholes


def _block_size(stats: Stats, link: Link, draws: int) -> int:
    """A handful of channels gets a small block, so as not to wait for a full one's padding."""
    few, usual = _FEW_DRAWS_A_CORE * jax.device_count(), block_size(stats, link=link)
    return min(few, usual) if draws <= 2 * few else usual


def _keywords(precoder: Callable[..., Any], init: Any, **options: Any) -> dict[str, Any]:
    given = {name: value for name, value in options.items() if value is not None}
    for name in [*given, *["init"] * (init is not None)]:
        if name not in keywords_of(precoder, 4):
            raise InputError(f"This method takes no {name} (--{name.replace('_', '-')}).")
    return {name: checked_value(AXES[name], value) for name, value in given.items()}


def _starts(init: ArrayLike, draws: int, stats: Stats) -> np.ndarray:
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
    starts = starts.real if stats.real else starts
    return np.broadcast_to(starts.astype(stats.covariance.dtype), (draws, *starts.shape[1:]))
