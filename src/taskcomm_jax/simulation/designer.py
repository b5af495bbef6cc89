"""Drawing a block of channels and designing a precoder for each.

Sweeps, `design` and training through the link all do it here, and so share the compiled solver.
"""

import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Float

from taskcomm_jax.objectives import delta_r
from taskcomm_jax.precoders.machinery.checked import solve_checked
from taskcomm_jax.runtime.declarations import declaration_of
from taskcomm_jax.runtime.hardware import dealt, replicate, scatter, sharded
from taskcomm_jax.runtime.mapping import over_draws
from taskcomm_jax.simulation.blocks import draws_at_once
from taskcomm_jax.simulation.channel_source import Channels, ChannelSource
from taskcomm_jax.simulation.keys import Stream, System
from taskcomm_jax.simulation.tracing import Probe, Tracer
from taskcomm_jax.system.stats import Stats
from taskcomm_jax.system.transmission import amplified


class Designed(NamedTuple):
    """A block of draws on the JAX devices, with the draws on each array's first axis.

    Attributes:
        delta_r: the solver's objective, on the channel that it was given, if that is ΔR.
    """

    indices: Any
    channels: Channels
    precoders: Any
    delta_r: Any
    steps: Any
    status: Any


class Designer:
    """One precoder, for one set of statistics, on the channels of one source."""

    def __init__(
        self,
        precoder: Callable[..., Any],
        probe: Probe,
        stats: Stats,
        source: ChannelSource,
        tracer: Tracer,
    ) -> None:
        self._source, self._dtype = source, stats.covariance.dtype
        self._declared = declared = declaration_of(precoder)
        self._solve = solve_with_rate if declared and declared.objective == "delta_r" else solve
        self.system = replicate(System(source.seed, stats, source.link))
        self._shared = self.system, replicate(tracer.argument(precoder, probe))

    def block(
        self,
        indices: np.ndarray,
        stop: int | None = None,
        gains: np.ndarray | None = None,
        keywords: Mapping[str, np.ndarray] | None = None,
    ) -> Designed:
        """Start the work on these draws, and return before it ends.

        Args:
            stop: draws from this index on only fill up the block.
            gains: as in `ChannelSource.block`.
            keywords: for the precoder, with a value for each draw.
        """
        channels, placed = self._source.block(indices, self._dtype, gains), scatter(indices)
        for_design = channels.for_design
        # Built-in solvers end at once on a silent channel. A user's may not expect one.
        if self._declared and stop is not None and indices.max() >= stop:
            for_design = silence(replicate(np.asarray(stop, np.uint32)), (placed, for_design))
        solved = self._solve(self._shared, (placed, for_design, scatter(dict(keywords or {}))))
        return Designed(placed, channels, *solved)

    def true_rates(self, designed: Designed, scales: Any = None) -> Float[Array, " draws"]:
        """ΔR of each precoder on its true channel, with each device's amplitude scaled."""
        if designed.delta_r is not None and scales is None and self._source.csi.is_perfect:
            return designed.delta_r
        if scales is None:
            shape = len(designed.indices), len(self._source.link.tx)
            scales = scatter(np.ones(shape, self.system.stats.priors.dtype))
        return rate(self.system, (designed.precoders, designed.channels.true, scales))

    def compile(self, size: int) -> None:
        """Leave the solver's program for blocks of this size in JAX's caches."""
        draws: Any = dealt(size), np.zeros((size, *self._source.example.shape), self._dtype), {}
        self._solve.trace(self._shared, scatter(draws)).lower().compile()


@sharded
def silence(stop: Array, draws: tuple[Array, Array]) -> Array:
    """Zeros for the channels of the draws from `stop` on."""
    return jax.vmap(lambda index, channel: jnp.where(index < stop, channel, 0))(*draws)


@sharded
def solve(shared: tuple[System, Partial], draws: tuple[Array, Array, dict[str, Array]]) -> Any:
    """Run a precoder on each draw's channel and keywords: (precoder, None, steps, status).

    The objective is left out, and so not computed: `min_error`'s can cost more than the solve.
    """
    precoders, _, steps, status = _solutions(shared, draws)
    return precoders, None, steps, status


@sharded
def solve_with_rate(shared: tuple[System, Partial], draws: tuple[Any, ...]) -> Any:
    """`solve`, with the objective in the second place."""
    return _solutions(shared, draws)


def _solutions(shared: tuple[System, Partial], draws: tuple[Any, ...]) -> tuple[Array, ...]:
    system, precoder = shared

    def one(index: Array, channel: Array, keywords: dict[str, Array]) -> tuple[Array, ...]:
        key, bound = system.key(Stream.DESIGN, index), functools.partial(precoder, **keywords)
        return tuple(solve_checked(bound, key, system.stats, system.link, channel))

    return over_draws(one, draws)


@sharded
def rate(system: System, draws: tuple[Array, Array, Array]) -> Float[Array, " draws"]:
    """ΔR of each draw's precoder on its channel, with each device's signal scaled."""
    _, stats, link = system

    def one(precoder: Array, channel: Array, scales: Array) -> Array:
        return delta_r(amplified(precoder, scales, link), stats, link, channel)

    return over_draws(one, draws, draws_at_once(stats, link))


@sharded
def widen(_: None, precoders: Array) -> Array:
    """Each V as [V, 0], so that one program scores linear and widely linear methods."""
    return jnp.concatenate([precoders, jnp.zeros_like(precoders)], axis=2)
