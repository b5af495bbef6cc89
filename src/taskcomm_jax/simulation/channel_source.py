"""A block of channels: the true ones, and what the server knows of them."""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.tree_util import Partial

from taskcomm_jax.channels import recorded
from taskcomm_jax.channels.ageing import LIGHT_SPEED_MPS, MOVED
from taskcomm_jax.channels.estimation import (
    Prior,
    device_gains,
    fit_prior,
)
from taskcomm_jax.channels.shared import Channels, PaddedLink, owners
from taskcomm_jax.errors import InputError
from taskcomm_jax.impairments.medium import OF_THE_CHANNEL
from taskcomm_jax.runtime.callables import keywords_of, name_of
from taskcomm_jax.runtime.declarations import declaration_of
from taskcomm_jax.runtime.hardware import replicate, scatter
from taskcomm_jax.schemes.linear import POSITIONAL
from taskcomm_jax.simulation.blocks import check_antennas
from taskcomm_jax.simulation.channel_programs import (
    amplify_channels,
    discount_channels,
    draw_channels,
    draw_interferers,
    estimate_channels,
    impair_channels,
    sample_channels,
)
from taskcomm_jax.simulation.common_shape import padded_rx, resize_rows
from taskcomm_jax.simulation.keys import Stream, seed_word
from taskcomm_jax.simulation.tracing import Probe, Tracer, probe_of
from taskcomm_jax.system.link import Link, has_any, ideal, only

DEFAULT_CARRIER_HZ = 3.5e9
# Beyond these, a user has surely given milliseconds or gigahertz.
_OLDEST_S, _LOWEST_CARRIER_HZ = 1.0, 1e6
# A prior is fitted on stacks of at most so many draws and entries: one stack for its modes, and
# more for their power.
_PRIOR_DRAWS, _PRIOR_ENTRIES, _PRIOR_STACKS = 256, 2**21, 8
_MOST_KEPT_BYTES = 2**25


class Csi(NamedTuple):
    """Channel state information, by default perfect. `sweep` has the meaning of each setting."""

    error: float = 0.0
    pilots: int = 0
    age_s: float = 0.0
    speed_mps: float | None = None
    carrier_hz: float = DEFAULT_CARRIER_HZ
    robust_precoding: bool = False

    @property
    def is_estimated(self) -> bool:
        """Whether the server has only an estimate of the channel."""
        return bool(self.error or self.pilots)

    @property
    def is_perfect(self) -> bool:
        """Whether both the design and the receiver work from the true channel."""
        return not (self.is_estimated or self.age_s)

    @property
    def wavelengths_moved(self) -> float:
        """How far the devices have gone since the channel that the design works from."""
        return (self.speed_mps or 0.0) * self.age_s * self.carrier_hz / LIGHT_SPEED_MPS

    def check(self, link: Link, channel: Any) -> None:
        """Refuse settings that contradict each other, this link, or this model or stack."""
        if self.pilots and self.error:
            raise InputError(
                "`pilots` and `csi_error` both set the estimate's error: sweep one after the other."
            )
        if 0 < self.pilots < (antennas := sum(link.tx)):
            raise InputError(
                f"{antennas} transmit antennas need at least {antennas} orthogonal pilots, so "
                f"`pilots` cannot be {self.pilots}."
            )
        if self.age_s:
            self._check_ageing(channel)

    def _check_ageing(self, channel: Any) -> None:
        if self.speed_mps is None:
            raise InputError("A channel ages only as the devices move: give `speed_mps`.")
        if self.age_s >= _OLDEST_S:
            raise InputError(
                f"An age of {self.age_s:g} s is surely in the wrong unit: `age_s` is in seconds, "
                f"and 5 ms is 5e-3."
            )
        if self.carrier_hz < _LOWEST_CARRIER_HZ:
            raise InputError(
                f"A carrier of {self.carrier_hz:g} Hz is surely in the wrong unit: `carrier_hz` is "
                f"in hertz, and 3.5 GHz is 3.5e9."
            )
        keywords = keywords_of(channel, POSITIONAL["channel"]) if callable(channel) else {}
        if MOVED not in keywords or np.any(keywords[MOVED].default):
            name = name_of(channel) if callable(channel) else "recorded"
            raise InputError(
                f"The channel {name!r} cannot age: `age_s` needs a model that takes the keyword "
                f"{MOVED}=0.0, as those of tc.channels do."
            )


@dataclasses.dataclass
class ChannelCache:
    """What the points of a sweep work out once, where they have the same channels.

    Attributes:
        priors: those of the pilots.
        model: the one that drew last, with its settings and seed.
        blocks: its draws, by their indices, for as long as they fit `_MOST_KEPT_BYTES`.
    """

    priors: dict[str, Prior] = dataclasses.field(default_factory=dict)
    model: str = ""
    blocks: dict[tuple[bool, bytes], Any] = dataclasses.field(default_factory=dict)


class ChannelSource:
    """The channel of every draw, and its estimates. What could not run is refused as it is made.

    A model draws in the precision that JAX has at that moment, whatever the features need later,
    since a seed gives other channels in float64.

    Args:
        channel: a model `f(key, link)`, or a stack of channels.
        keywords: for the model.
        cache: shared with the other sources of a sweep. Without one, no draws are kept.
        pick: from the draws' indices to their places in a stack. By default they take it in turn.

    Attributes:
        radios: the link as it was given. `link` is the same with ideal radios, which is all that a
            model gets, so that every impairment meets the same channels.
        stack: the recorded channels, or None for a model. The link may use only part of each.
        probes: those of a model: as the signal meets it, and then as it was, if it ages.
        example: the shape and type of one channel.
    """

    def __init__(
        self,
        channel: Any,
        link: Link,
        seed: int,
        tracer: Tracer,
        csi: Csi = Csi(),  # noqa: B008
        keywords: Mapping[str, Any] | None = None,
        cache: ChannelCache | None = None,
        pick: Callable[[np.ndarray], np.ndarray] | None = None,
    ) -> None:
        check_antennas(link)
        csi.check(link, channel)
        self.radios, link = link, ideal(link)
        self.link, self.seed, self.csi = link, seed_word(seed), csi
        self._channel, self._tracer, self._pick = channel, tracer, pick
        self._cache = cache
        self._x64 = jax.config.values["jax_enable_x64"]
        self.probes: list[Probe] = []
        self.stack: Any = None
        self._drawn_on = link
        if callable(channel):
            keywords = dict(keywords or {})
            self.probes.append(probe_of("channel", keywords, link))
            if csi.age_s:
                earlier = keywords | {MOVED: -csi.wavelengths_moved}
                self.probes.append(probe_of("channel", earlier, link))
            declared = declaration_of(channel)
            if declared and declared.any_rx and jax.config.values["jax_threefry_partitionable"]:
                padded = link.replace(rx=padded_rx(link))
                self._drawn_on = PaddedLink(**vars(padded), antennas=np.int32(link.rx))
            self.example = tracer.trace(channel, self._probe(aged=False)).output
            if self._drawn_on is not link:
                *slots, _, antennas = self.example.shape
                self.example = self.example.update(shape=(*slots, link.rx, antennas))
        else:
            self.stack = channel
            self.example = recorded.cropped(channel[:1], link)[0]

    def block(
        self, indices: np.ndarray, dtype: Any, gains: np.ndarray | None = None, robust: bool = True
    ) -> Channels:
        """Start drawing these channels on the JAX devices, as arrays of `dtype`.

        `gains` multiply the draws' amplitudes. With them, one link can stand for many powers.
        Without `robust`, the design gets the estimate as it is, even under robust precoding.
        """
        with jax.enable_x64(self._x64):
            gains = None if gains is None else scatter(gains)
            true = drawn = self._draw(indices, dtype, gains)
            if changes_after_design := has_any(self.radios, OF_THE_CHANNEL):
                true = impair_channels(self._placed(*OF_THE_CHANNEL), (scatter(indices), drawn))
            interferers = self._interferers(indices)
            sounded = indices, gains, interferers[0]
            present = earlier = self._estimate(Stream.ESTIMATE, true, drawn, *sounded)
            if self.csi.age_s:
                past = self._draw(indices, dtype, gains, aged=True)
                earlier = self._estimate(Stream.EARLIER_ESTIMATE, past, past, *sounded)
            elif changes_after_design:
                # The pilots' noise is the same, so that a small fault changes a draw but little.
                earlier = self._estimate(Stream.ESTIMATE, drawn, drawn, *sounded)
            for_design = earlier[0]
            if robust and self.csi.robust_precoding and self.csi.is_estimated:
                for_design = discount_channels(self._placed_link, earlier[:2])
        true, for_design, known = (x.astype(dtype) for x in (true, for_design, present[0]))
        interferers = jax.tree.map(lambda x: x.astype(dtype), interferers)
        return Channels(true, for_design, known, *present[1:], *interferers)

    def true_channels(self, indices: np.ndarray) -> Any:
        """Start drawing only the true channels of these draws."""
        with jax.enable_x64(self._x64):
            return self._draw(indices, float if self.link.real else complex)

    def groups(self, indices: np.ndarray) -> Any:
        """The group of each draw, or −1 where draws are independent."""
        # One channel, sent over again and again, is a study of the noise alone.
        if self.stack is None or len(self.stack) == 1:
            return -1
        return self.stack.groups[indices % len(self.stack)]

    def _draw(self, indices: np.ndarray, dtype: Any, gains: Any = None, aged: bool = False) -> Any:
        if self.stack is None:
            drawn = self._from_model(indices, aged)
        else:
            rows = self._pick(indices) if self._pick else indices % len(self.stack)
            taken: Any = recorded.shuffled(self.stack[rows], int(self.seed), indices)
            taken = recorded.cropped(taken, self.link)
            drawn = scatter(taken.astype(jax.dtypes.canonicalize_dtype(dtype), copy=False))
        return drawn if gains is None else amplify_channels(None, (drawn, gains))

    def _from_model(self, indices: np.ndarray, aged: bool) -> Any:
        """Methods and powers meet the same channels, so the next point may find them drawn."""
        cache, key = self._cache or ChannelCache(), (aged, indices.tobytes())
        if cache.model != (model := repr((self._identity, self.probes))):
            cache.model, cache.blocks = model, {}
        if key in cache.blocks:
            return cache.blocks[key]
        drawn = draw_channels(self._placed_models[aged], scatter(indices))
        if self._drawn_on.rx != self.link.rx:
            drawn = resize_rows(self._placed_link, drawn)
        if (len(cache.blocks) + 1) * drawn.nbytes <= _MOST_KEPT_BYTES:
            cache.blocks[key] = drawn
        return drawn

    def _interferers(self, indices: np.ndarray) -> tuple[Any, Any]:
        if self.radios.interference_db is None:
            return None, None
        # With pilots the server is not told of the interferer, and listens for as long instead.
        heard = self.csi.pilots * self.link.slots
        snapshots = np.asarray(heard, float) if heard else None
        shared = *self._placed("interference_db"), replicate(snapshots)
        return draw_interferers(shared, scatter(indices))

    def _placed(self, *impairments: str) -> tuple[Any, Link]:
        """The seed, and the link with only these of its impairments."""
        return replicate((self.seed, only(self.radios, impairments)))

    def _estimate(
        self,
        stream: Stream,
        channels: Any,
        drawn: Any,
        indices: np.ndarray,
        gains: Any,
        interferers: Any,
    ) -> Any:
        """The estimates of `channels`, the variances of their errors, and their NMSE."""
        if not self.csi.is_estimated:
            shapes = (len(indices), len(self.link.tx)), (len(indices),)
            return channels, *scatter(tuple(np.zeros(shape, np.float32) for shape in shapes))
        streams = np.full(len(indices), stream, np.uint32)
        draws = *scatter((streams, indices)), channels, drawn, gains, interferers
        return estimate_channels(self._estimator, draws)

    def _model(self, aged: bool = False) -> tuple[Any, Link, Partial]:
        return self.seed, self._drawn_on, self._tracer.argument(self._channel, self._probe(aged))

    def _probe(self, aged: bool) -> Probe:
        """That of the model as it is drawn, which may be for more antennas than the link has."""
        padded = {} if self._drawn_on is self.link else {"rx": self._drawn_on.rx, "padded": True}
        return self.probes[aged] | padded

    @functools.cached_property
    def _placed_models(self) -> list[Any]:
        return replicate([self._model(bool(aged)) for aged in range(len(self.probes))])

    @functools.cached_property
    def _placed_link(self) -> Link:
        return replicate(self.link)

    @functools.cached_property
    def _estimator(self) -> Any:
        size = np.asarray(self.csi.pilots or self.csi.error, float)
        has_adc = self.radios.adc_bits is not None
        link = only(self.radios, ["adc_bits", "subcarriers"] if has_adc else [])
        return replicate((self.seed, link, size, self._prior() if self.csi.pilots else None))

    @functools.cached_property
    def _identity(self) -> str:
        """Equal for sources with the same channels. A user's model may depend on the power."""
        link = self.link
        key = repr((id(self._channel), self.seed, link.tx, link.rx, link.slots, self.probes[:1]))
        for aged in range(len(self.probes)):
            reads = self._tracer.trace(self._channel, self._probe(bool(aged))).reads
            # Leaf 0 of a model's arguments is its key, and the link's follow.
            key += repr([x.tolist() for n, x in enumerate(jax.tree.leaves(link), 1) if reads(n)])
        return key

    def _prior(self) -> Prior:
        priors = self._cache.priors if self._cache else {}
        if (key := self._identity) not in priors:
            draws = int(np.clip(_PRIOR_ENTRIES // self.example.size, 1, _PRIOR_DRAWS))
            fit = self._prior_of_model if self.stack is None else self._prior_of_stack
            priors[key] = fit(draws)
        return priors[key]

    def _prior_of_model(self, draws: int) -> Prior:
        """Fitted on a stream of its own, so the server has never seen the channels it will meet."""
        indices = np.arange((1 + _PRIOR_STACKS) * draws, dtype=np.uint32).reshape(-1, draws)
        drawn = (np.asarray(sample_channels(self._model(), some)) for some in indices)
        stacks = (stack[..., : self.link.rx, :] for stack in drawn)
        return fit_prior(self.link, next(stacks), stacks)

    def _prior_of_stack(self, draws: int) -> Prior:
        """Recorded gains differ by orders of magnitude, so each draw's are taken as known."""
        link = self.link
        some = self.stack[:: len(self.stack) // (2 * draws) + 1]
        stack: Any = recorded.to_learn_from(some, link)
        gains = np.asarray(jax.vmap(functools.partial(device_gains, link))(stack))
        levels = np.sqrt(np.where(gains, gains, 1))[:, owners(link.tx)]
        stack = stack / np.expand_dims(levels, tuple(range(1, stack.ndim - 1)))
        half = len(stack) // 2
        return fit_prior(link, stack[: len(stack) - half], [stack[half:]])._replace(gains=None)
