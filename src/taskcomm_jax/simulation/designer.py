"""Drawing a block of channels and designing a precoder for each.

Sweeps, `design` and training through the link all do it here, and so share the compiled solver.
That program holds the iteration alone. What depends only on the statistics is worked out first, in
NumPy. The checks and ΔR come after it, in a program that all methods share.
"""

import functools
import inspect
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Float, PyTree

from taskcomm_jax.channels.shared import Channels
from taskcomm_jax.errors import warn
from taskcomm_jax.impairments import quantised_feedback
from taskcomm_jax.numerics.shapes import checked
from taskcomm_jax.objectives import delta_r
from taskcomm_jax.precoders.machinery.checked import checked_form, held_to_rules
from taskcomm_jax.precoders.machinery.iterative import Solver
from taskcomm_jax.precoders.machinery.robust import MODELLED, has_model, robust_channel, robust_link
from taskcomm_jax.precoders.machinery.solution import Solution, conclude
from taskcomm_jax.runtime.callables import Code, keywords_of, name_of
from taskcomm_jax.runtime.declarations import declaration_of
from taskcomm_jax.runtime.hardware import dealt, replicate, scatter, sharded
from taskcomm_jax.runtime.mapping import over_draws
from taskcomm_jax.simulation.blocks import draws_at_once
from taskcomm_jax.simulation.channel_source import ChannelSource
from taskcomm_jax.simulation.common_shape import CommonShape
from taskcomm_jax.simulation.keys import Stream, System
from taskcomm_jax.simulation.tracing import Probe, Tracer
from taskcomm_jax.system.link import Link, ideal, only
from taskcomm_jax.system.stats import Stats
from taskcomm_jax.system.transmission import amplified


class Designed(NamedTuple):
    """A block of draws on the JAX devices, with the draws on each array's first axis.

    Attributes:
        precoders: those that the devices use, after any rounding of the feedback.
        delta_r: each precoder's as it was designed, on the channel that it was designed for.
    """

    indices: Any
    channels: Channels
    precoders: Any
    delta_r: Any
    steps: Any
    status: Any


class _Checks(NamedTuple):
    """Which checks a method's solutions get, besides the system's rules.

    Attributes:
        conclude: those that end a built-in solver.
        rate: that ΔR is finite, for a solver whose objective it is.
    """

    conclude: Any
    rate: Any


def host_tables(solver: Solver, stats: Stats, sizes: Any, options: tuple[Any, ...]) -> PyTree:
    """A solver's first stage, run in NumPy and placed on the JAX devices.

    Its arguments can be hashed: `sizes` is a link's tree structure, and `options` are named pairs.
    """
    link = sizes.unflatten([np.zeros(())] * sizes.num_leaves)
    with np.errstate(all="ignore"):  # A value that is not finite fails the draws, with a status.
        return replicate(solver.tables(jax.device_get(stats), link, **dict(options)))


class Designer:
    """One precoder, for one set of statistics, on the channels of one source.

    Args:
        tables: `host_tables`, or a cache of it.
        robust: whether to design on the channel that allows for the link's impairments, and for the
            error of an estimate if the source's CSI says so.
    """

    def __init__(
        self,
        precoder: Callable[..., Any],
        probe: Probe,
        stats: Stats,
        source: ChannelSource,
        tracer: Tracer,
        tables: Callable[..., PyTree] = host_tables,
        *,
        robust: bool = False,
    ) -> None:
        self._source, self._dtype = source, stats.covariance.dtype
        self._declared = declared = declaration_of(precoder)
        self._robust, self._models_faults, link = robust, False, source.radios
        if robust and has_model(link):
            rows, (*slots, _, antennas) = robust_link(link).rx, source.example.shape
            resized = probe | {"rx": rows, "channel": (*slots, rows, antennas)}
            if declared or _takes(precoder, resized, probe, tracer):
                self._models_faults, link, probe = True, robust_link(link), resized
        # Built-in solvers read no impairment, so the programs of ideal radios serve them all.
        self._shape, self._true_shape = CommonShape(ideal(link)), CommonShape(source.link)
        self._common = common = replicate(System(source.seed, stats, self._shape.link))
        system = common if declared else common._replace(link=replicate(link))
        if declared and declared.stages:
            function = _second_stage(precoder, probe, stats, self._shape.link, tables)
        else:
            function = tracer.argument(precoder, probe)
        self._solving = system, replicate(function)
        checks = bool(declared), bool(declared and declared.objective == "delta_r")
        self._checks = replicate(_Checks(*map(np.asarray, checks)))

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
        channels = self._source.block(indices, self._dtype, gains, self._robust)
        placed, radios, known = scatter(indices), self._source.radios, channels.for_design
        if self._models_faults:
            link = replicate(only(radios, (*MODELLED, "subcarriers")))
            known = robust_channels(link, (known, channels.known_interferer))
        common = self._shape.of(known)
        # Built-in solvers end at once on a silent channel. A user's may not expect one.
        if self._declared and stop is not None and indices.max() >= stop:
            common = silence(replicate(np.asarray(stop, np.uint32)), (placed, common))
        seen = common if self._declared else known
        found = solve(self._solving, (placed, seen, scatter(dict(keywords or {}))))
        judged = found, common, self._ones(len(indices))
        precoders, rates, status = judge((self._common, self._checks), judged)
        if radios.feedback_bits is not None:
            link = replicate(only(radios, ["feedback_bits"]))
            precoders = feed_back((self._common.stats, link), precoders)
        return Designed(placed, channels, precoders, rates, found.steps, status)

    def true_rates(self, designed: Designed, scales: Any = None) -> Float[Array, " draws"]:
        """ΔR of each precoder on its true channel, with each device's amplitude scaled."""
        if scales is None and self._source.csi.is_perfect and not self._source.radios.impairments:
            return designed.delta_r
        scales = self._ones(len(designed.indices)) if scales is None else scales
        found = Solution(designed.precoders, designed.delta_r, designed.steps, designed.status)
        judged = found, self._true_shape.of(designed.channels.true), scales
        return judge((self._true_system, self._checks), judged)[1]

    @functools.cached_property
    def _true_system(self) -> System:
        return self._common._replace(link=replicate(self._true_shape.link))

    def compile(self, size: int) -> None:
        """Make the solver's program ready, for blocks of this size. The method is a built-in."""
        *slots, _, antennas = self._source.example.shape
        shape = size, *slots, self._shape.link.rx, antennas
        solve.compile(self._solving, scatter((dealt(size), np.zeros(shape, self._dtype), {})))

    def _ones(self, draws: int) -> Any:
        return scatter(np.ones((draws, len(self._source.link.tx)), np.finfo(self._dtype).dtype))


def _takes(precoder: Callable[..., Any], resized: Probe, probe: Probe, tracer: Tracer) -> bool:
    """Whether a user's precoder runs on the robust channel. One with learned weights may not."""
    tracer.trace(precoder, probe)  # What it raises on the link's own sizes is its own fault.
    try:
        tracer.trace(precoder, resized)
    except Exception:
        warn(
            f"The precoder {name_of(precoder)!r} fails on a channel of {resized['rx']} rows, which "
            f"`robust_precoding` needs here, so it is designed as for ideal radios."
        )
        return False
    return True


def _second_stage(
    precoder: Any, probe: Probe, stats: Stats, link: Link, tables: Callable[..., PyTree]
) -> Partial:
    """A built-in solver as `f(key, stats, link, channel)`, with its first stage done."""
    declared = declaration_of(precoder)
    assert declared
    solver: Solver = declared.stages
    bound = inspect.signature(precoder).bind_partial(**probe["keywords"])
    bound.apply_defaults()
    keywords = dict(bound.arguments)
    given = {name: keywords.pop(name) for name in keywords_of(solver.precompute, 2)}
    options = tuple(
        (name, value if isinstance(value, str) else float(checked(name, value, {}, real=True)))
        for name, value in given.items()
    )
    precomputed = tables(solver, stats, jax.tree.structure(link), options)
    iterate = functools.partial(solver.iterate, always_mapped=True)
    iteration = Code(f"iteration of {declared.name}", iterate)
    return Partial(iteration, tables=precomputed, **keywords)


@sharded
def silence(stop: Array, draws: tuple[Array, Array]) -> Array:
    """Zeros for the channels of the draws from `stop` on."""
    return jax.vmap(lambda index, channel: jnp.where(index < stop, channel, 0))(*draws)


@sharded
def robust_channels(link: Link, draws: tuple[Array, Array | None]) -> Array:
    """Each draw's `robust_channel`, from the channel and the interferer that the server knows."""
    return jax.vmap(functools.partial(robust_channel, link))(*draws)


@sharded
def feed_back(shared: tuple[Stats, Link], precoders: Array) -> Array:
    """Each precoder as it reaches the devices."""
    return over_draws(
        lambda one: quantised_feedback(one, *shared), (precoders,), draws_at_once(*shared)
    )


@sharded
def solve(shared: tuple[System, Partial], draws: tuple[Array, Array, dict[str, Array]]) -> Solution:
    """Run a precoder on each draw's channel and keywords."""
    system, precoder = shared

    def one(index: Array, channel: Array, keywords: dict[str, Array]) -> Solution:
        key, (_, stats, link) = system.key(Stream.DESIGN, index), system
        found = checked_form(precoder(key, stats, link, channel, **keywords), stats, link)
        # `judge` checks the objective of a second stage, which is known by its tables. Any other
        # is replaced by 0, so that XLA can drop the work behind it.
        objective = found.objective if "tables" in precoder.keywords else 0
        return found._replace(objective=jnp.asarray(objective, stats.priors.dtype))

    return over_draws(one, draws)


@sharded
def judge(
    shared: tuple[System, _Checks], draws: tuple[Solution, Array, Array]
) -> tuple[Array, Array, Array]:
    """Each draw's checked precoder, its ΔR with each device's signal scaled, and its status."""
    (_, stats, link), checks = shared

    def one(found: Solution, channel: Array, scales: Array) -> tuple[Array, Array, Array]:
        rate = delta_r(amplified(found.precoder, scales, link), stats, link, channel)
        objective = jnp.where(checks.rate, rate, found.objective)
        # `fit_stats` has already refused statistics that are not finite.
        status = conclude(*found._replace(objective=objective), (None, link, channel)).status
        found = found._replace(status=jnp.where(checks.conclude, status, found.status))
        found = held_to_rules(found, stats, link)
        return found.precoder, rate, found.status

    return over_draws(one, draws, draws_at_once(stats, link))


@sharded
def widen(_: None, precoders: Array) -> Array:
    """Each V as [V, 0], so that one program scores linear and widely linear methods."""
    return jnp.concatenate([precoders, jnp.zeros_like(precoders)], axis=2)
