"""One point's channels: the true ones, and what its precoder and its receivers know of them."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from taskcomm_jax.channels import recorded
from taskcomm_jax.channels.ageing import LIGHT_SPEED_MPS, MOVED
from taskcomm_jax.channels.estimation import Prior, device_gains, fit_prior
from taskcomm_jax.channels.shared import owners
from taskcomm_jax.errors import InputError
from taskcomm_jax.runtime.blocks import index_blocks
from taskcomm_jax.runtime.hardware import gather, replicate, scatter
from taskcomm_jax.simulation import pipeline
from taskcomm_jax.simulation.keys import Stream, seed_word
from taskcomm_jax.simulation.setups import Setup
from taskcomm_jax.simulation.tracing import Probe, Tracer, probe_of

_OLDEST_S, _LOWEST_CARRIER_HZ = 1.0, 1e6
# A prior is fitted on stacks of at most so many draws and entries: one for its modes, and more
# for their power.
_PRIOR_DRAWS, _PRIOR_ENTRIES, _PRIOR_STACKS = 256, 2**21, 8


class Known(NamedTuple):
    """A block of draws: the true channels, the precoder's, and the receivers' with their errors.

    Attributes:
        errors: (draws, devices), the variance of an entry of H_k − Ĥ_k as the server reckons it.
        nmse: (draws,), that of the receivers' estimate as it turned out.
    """

    channel: Any
    for_design: Any
    estimate: Any
    errors: Any
    nmse: Any


class ChannelSource:
    """Where a setup's channels come from. Whatever could not run is refused as it is made.

    Attributes:
        stack: the recorded channels, or None for a model.
        probes: those of a model: as the signal meets it, then as it was, if it ages.
        example: the shape and type of one channel.
    """

    def __init__(self, setup: Setup, tracer: Tracer, priors: dict[str, Prior]) -> None:
        self._setup, self._link, self._tracer = setup, setup.active_link, tracer
        self._priors = priors
        self.stack: Any = None if callable(setup.channel.value) else setup.channel.value
        _check_pilots(setup)
        moved = _wavelengths_moved(setup)
        self.probes: list[Probe] = []
        if self.stack is not None:
            self.example = recorded.cropped(self.stack[:1], self._link)[0]
            return
        with jax.enable_x64(setup.x64):
            for more in [{}, *[{MOVED: -moved}] * bool(setup.age_s)]:
                keywords = setup.keywords_for("channel") | more
                self.probes.append(probe_of("channel", keywords, self._link))
            self.example = tracer.trace(setup.channel.value, self.probes[0]).output

    @property
    def is_perfect(self) -> bool:
        """Whether all work from the true channel."""
        return not (self._setup.csi_error or self._setup.pilots or self._setup.age_s)

    def first_block(self, dtype: Any, size: int) -> np.ndarray:
        """The true channels of the first draws."""
        indices = next(index_blocks(0, 1, size))
        with jax.enable_x64(self._setup.x64):
            return next(gather([self._drawing(dtype, 0)(indices, scatter(indices))]))

    def _drawing(self, dtype: Any, probe: int) -> Callable[[np.ndarray, Any], Any]:
        if self.stack is not None:
            stack, kind = (
                recorded.cropped(self.stack, self._link),
                jax.dtypes.canonicalize_dtype(dtype),
            )
            return lambda indices, _: scatter(stack[indices % len(stack)].astype(kind))
        shared = replicate((seed_word(self._setup.seed), self._link, self._model(probe)))
        return lambda _, placed: pipeline.draw_channels(shared, placed)

    def _model(self, probe: int) -> Any:
        return self._tracer.argument(self._setup.channel.value, self.probes[probe])

    def blocks(self, dtype: Any) -> Callable[[np.ndarray, Any], Known]:
        """A function from a block's indices, on the host and placed, to all that is known of it."""
        setup = self._setup
        with jax.enable_x64(setup.x64):
            present = self._drawing(dtype, 0)
            past = self._drawing(dtype, 1) if setup.age_s else None
            estimated = self._estimating()
            link = replicate(self._link)

        def block(indices: np.ndarray, placed: Any) -> Known:
            with jax.enable_x64(setup.x64):
                channel = present(indices, placed)
                estimate, errors, nmse = earlier = estimated(Stream.ESTIMATE, placed, channel)
                if past:
                    earlier = estimated(Stream.EARLIER_ESTIMATE, placed, past(indices, placed))
                for_design = earlier[0]
                if setup.robust_precoding and (setup.pilots or setup.csi_error):
                    for_design = pipeline.discount_channels(link, earlier[:2])
            channel, for_design, estimate = (
                x.astype(dtype) for x in (channel, for_design, estimate)
            )
            return Known(channel, for_design, estimate, errors, nmse)

        return block

    def _estimating(self) -> Callable[[Stream, Any, Any], Any]:
        setup, link = self._setup, self._link
        prior = self._prior() if setup.pilots else None
        size = np.asarray(setup.pilots or setup.csi_error, float)
        shared = replicate((seed_word(setup.seed), link, size, prior))

        def estimated(stream: Stream, placed: Any, channel: Any) -> Any:
            if size:
                streams = scatter(np.full(len(placed), stream, np.uint32))
                return pipeline.estimate_channels(shared, (streams, placed, channel))
            zeros = (np.zeros((len(placed), *n), np.float32) for n in ([len(link.tx)], []))
            return channel, *scatter(tuple(zeros))

        return estimated

    def _prior(self) -> Prior:
        """Points with the same channels share one. A user's model may depend on the power."""
        link, (name, model) = self._link, self._setup.channel
        key = repr((name, link.tx, link.rx, link.slots, self.probes[:1]))
        if self.stack is None:
            reads = self._tracer.trace(model, self.probes[0]).reads
            key += repr([x.tolist() for n, x in enumerate(jax.tree.leaves(link), 1) if reads(n)])
        if key not in self._priors:
            draws = int(np.clip(_PRIOR_ENTRIES // self.example.size, 1, _PRIOR_DRAWS))
            fit = self._prior_of_model if self.stack is None else self._prior_of_stack
            self._priors[key] = fit(draws)
        return self._priors[key]

    def _prior_of_model(self, draws: int) -> Prior:
        """From draws that no point meets."""
        shared = seed_word(self._setup.seed), self._link, self._model(0)
        indices = np.arange((1 + _PRIOR_STACKS) * draws, dtype=np.uint32).reshape(-1, draws)
        stacks = (np.asarray(pipeline.sample_channels(shared, some)) for some in indices)
        return fit_prior(self._link, next(stacks), stacks)

    def _prior_of_stack(self, draws: int) -> Prior:
        """Recorded gains differ by orders of magnitude, so each draw's count as known."""
        link = self._link
        stack: Any = recorded.cropped(self.stack[:: len(self.stack) // (2 * draws) + 1], link)
        gains = np.asarray(jax.vmap(functools.partial(device_gains, link))(stack))
        levels = np.sqrt(np.where(gains, gains, 1))[:, owners(link.tx)]
        stack = stack / np.expand_dims(levels, tuple(range(1, stack.ndim - 1)))
        half = len(stack) // 2
        return fit_prior(link, stack[: len(stack) - half], [stack[half:]])._replace(gains=None)


def _check_pilots(setup: Setup) -> None:
    if setup.pilots and setup.csi_error:
        raise InputError(
            "pilots (--pilots) and csi_error (--csi-error) both set the estimate's error: sweep "
            "one after the other."
        )
    if 0 < setup.pilots < (antennas := sum(setup.active_link.tx)):
        raise InputError(
            f"{antennas} transmit antennas need at least {antennas} orthogonal pilots, so pilots "
            f"(--pilots) cannot be {setup.pilots}."
        )


def _wavelengths_moved(setup: Setup) -> float:
    """How far the devices have gone since the channel that the precoder is designed on."""
    if not setup.age_s:
        return 0.0
    speed_mps, carrier_hz = setup.motion("speed_mps"), setup.motion("carrier_hz")
    if speed_mps is None:
        raise InputError("A channel ages only as the devices move: give speed_mps (--speed-mps).")
    if setup.age_s >= _OLDEST_S:
        raise InputError(
            f"An age of {setup.age_s:g} s is surely in the wrong unit: age_s (--age-s) is in "
            f"seconds, and 5 ms is 5e-3."
        )
    if carrier_hz < _LOWEST_CARRIER_HZ:
        raise InputError(
            f"A carrier of {carrier_hz:g} Hz is surely in the wrong unit: carrier_hz "
            f"(--carrier-hz) is in hertz, and 3.5 GHz is 3.5e9."
        )
    if "channel" not in setup.options.get(MOVED, {}) or setup.keyword_settings[MOVED]:
        raise InputError(
            f"The channel {setup.channel.name!r} cannot age: age_s (--age-s) needs a model that "
            f"takes the keyword {MOVED}=0.0, as those of tc.channels do."
        )
    return speed_mps * setup.age_s * carrier_hz / LIGHT_SPEED_MPS
