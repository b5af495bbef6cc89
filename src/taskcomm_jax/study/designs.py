"""`design`: one method's precoders for a stack of channels."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import ArrayLike

from taskcomm_jax.channels import recorded
from taskcomm_jax.data.features import Features
from taskcomm_jax.errors import InputError, warn
from taskcomm_jax.precoders.machinery.checked import FIRST_FAILURE, failure_warning
from taskcomm_jax.runtime.callables import keywords_of, name_of
from taskcomm_jax.runtime.declarations import declaration_of
from taskcomm_jax.runtime.hardware import dealt, gather, is_writer, least_memory
from taskcomm_jax.runtime.program_cache import caching
from taskcomm_jax.runtime.progress import Advance, progress_bar
from taskcomm_jax.schemes.linear import POSITIONAL, Method
from taskcomm_jax.schemes.named import MethodLike, as_method
from taskcomm_jax.schemes.scheme import Scheme
from taskcomm_jax.simulation.axes import AXES
from taskcomm_jax.simulation.blocks import block_size, check_link, check_sizes
from taskcomm_jax.simulation.channel_source import ChannelSource
from taskcomm_jax.simulation.designer import Designer
from taskcomm_jax.simulation.experiment import Experiment
from taskcomm_jax.simulation.grid import checked_value
from taskcomm_jax.simulation.prepared_features import PreparedFeatures, features_sent
from taskcomm_jax.simulation.setups import Named, Setup, loading_for
from taskcomm_jax.simulation.shared import Shared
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
    loading: float | str | None = None,
    robust_precoding: bool = False,
    seed: int = 0,
    cache: bool = True,
    progress: bool = True,
) -> Design:
    """Design a precoder for each channel of a stack, in blocks, on every JAX device.

    Args:
        data: the features, whose training statistics the method designs for.
        link: the antennas, the slots T, the budgets and the noise. With `feedback_bits`, the
            precoders come rounded. Its other impairments count only under `robust_precoding`.
        channels: (draws, rx, Σtx), held over the slots, or (draws, T, rx, Σtx).
        method: a name such as "mcr2", a function `f(key, stats, link, channel)`, or a `Method`. One
            with `features` of its own is designed for those.
        init: where an iterative method starts: one precoder, or one for each channel.
        max_steps: the most iterations; by default the method's own limit.
        rtol: the relative change at which it stops; by default its own. 0 runs every step.
        loading: for a method that designs for one. That of "min-error" is "auto" by default.
        robust_precoding: whether the method allows for the link's impairments. As in a sweep, the
            robust design must first beat the plain one on training samples, or a warning says so.
        seed: for methods that start at random. A draw's key depends on it and on the index alone.
        cache: whether to keep compiled programs on disk, for the next process.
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
    if stack.pick_transmitters:
        raise InputError(
            "A design is for given channels, so it cannot pick transmitters at random."
        )
    if robust_precoding and link.interference_db is not None:
        raise InputError(
            "A design is for given channels, and these hold no interferer's: whiten them by its "
            "covariance, and leave out `interference_db`."
        )
    method = as_method(method)
    if isinstance(method, Scheme):
        raise InputError("A Scheme has no precoder to design: sweep it, or call its own design.")
    precoder = method.precoder
    sent = features_sent(method.features, data, len(data.dims), None, name_of(precoder))
    check_sizes(sent.dims, sent.classes, link)
    features = PreparedFeatures(sent, link.real)
    stats = features.stats
    check_link(stats, link, precoder)
    if stack.shape[1:] not in ((link.rx, sum(link.tx)), (link.slots, link.rx, sum(link.tx))):
        raise InputError(
            f"Channels of shape {stack.shape} do not fit `rx` {link.rx} and `slots` {link.slots}."
        )
    keywords = _keywords(precoder, init, max_steps=max_steps, rtol=rtol, loading=loading)
    starts = {} if init is None else {"init": _starts(init, len(stack), stats)}
    link = link.replace(power_dbm=np.broadcast_to(link.power_dbm, len(link.tx)))
    recorded.warn_if_unsuited(stack, [link])
    sizes: dict[str, Any] = {name: start.shape[1:] for name, start in starts.items()}
    sizes |= {"dims": stats.dims, "classes": len(stats.priors), "channel": stack.shape[1:]}

    title = "Designing" if progress and is_writer() else None
    bar = progress_bar(title, len(stack))
    with caching(cache), least_memory(), features.precision(), bar as advance:
        size, tracer = _block_size(stats, link, len(stack)), Tracer()
        if robust_precoding:
            sending = Named("data", sent), Named("method", Method(precoder)), Named("stack", stack)
            setup = Setup(*sending, link, robust_precoding=True, seed=seed, keywords=keywords)
            robust_precoding = _wins_trial(setup, size)
        probe = probe_of("precoder", keywords, link, **sizes)
        source = ChannelSource(stack, link, seed, tracer)
        designer = Designer(precoder, probe, stats, source, tracer, robust=robust_precoding)
        launched = _launch(designer, len(stack), starts, size)
        matrices, rates, steps, status = _collect(gather(launched), len(stack), size, advance)
    built_in, consequence = declaration_of(precoder) is not None, "have a zero precoder"
    if failures := failure_warning(status, consequence, x64=features.x64, built_in=built_in):
        warn(failures)
        rates[status >= FIRST_FAILURE] = 0
    return Design(matrices, rates, steps, status, np.asarray(stats.mean))


def _wins_trial(setup: Setup, size: int) -> bool:
    """Whether to design robustly. The plain receiver judges, as the server's own is not known."""
    wins = Experiment(setup, Shared(block=size // jax.device_count())).method.wins_trial
    if wins is False:
        warn(
            "The robust design was no better than the plain one on training samples over these "
            "channels, so these are the plain precoders."
        )
    return bool(wins)


def _launch(
    designer: Designer, draws: int, starts: dict[str, np.ndarray], size: int
) -> Iterator[tuple[Any, ...]]:
    """Start each block in turn, and yield the arrays of a `Design`."""
    for first in range(0, draws, size):
        indices = first + dealt(size)
        keywords = {name: values[indices % draws] for name, values in starts.items()}
        designed = designer.block(indices, stop=draws, keywords=keywords)
        # ΔR is for the channel as it was given, and not for one draw of the faults that follow.
        given = designed.channels._replace(true=designed.channels.for_design)
        rates = designer.true_rates(designed._replace(channels=given))
        yield designed.precoders, rates, designed.steps, designed.status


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
    for name in given if init is None else [*given, "init"]:
        if name not in keywords_of(precoder, POSITIONAL["precoder"]):
            raise InputError(f"This method takes no `{name}`.")
    keywords = {name: checked_value(AXES[name], value) for name, value in given.items()}
    if "loading" in keywords:
        keywords["loading"] = loading_for(precoder, keywords["loading"])
    return keywords


def _starts(init: ArrayLike, draws: int, stats: Stats) -> np.ndarray:
    starts = np.asarray(init)
    starts = starts[None] if starts.ndim == 2 else starts
    if starts.ndim != 3 or len(starts) not in (1, draws):
        raise InputError(
            f"`init` must hold one precoder or {draws}, one for each channel, "
            f"but has shape {np.shape(init)}."
        )
    if not np.isfinite(starts).all():
        raise InputError("`init` holds NaN or infinity.")
    if stats.real and starts.imag.any():
        raise InputError("A real-valued link (`real=True`) needs a real `init`.")
    starts = starts.real if stats.real else starts
    return np.broadcast_to(starts.astype(stats.covariance.dtype), (draws, *starts.shape[1:]))
