"""The channels and precoders that training through the link meets, drawn as a sweep's are."""

import hashlib
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from taskcomm_jax.channels import recorded
from taskcomm_jax.errors import InputError
from taskcomm_jax.learning.posterior import log_posteriors
from taskcomm_jax.learning.through_link import Labelled, Round
from taskcomm_jax.runtime.callables import keywords_of
from taskcomm_jax.runtime.declarations import declaration_of
from taskcomm_jax.runtime.hardware import gather, replicate, scatter, sharded
from taskcomm_jax.schemes.statuses import FIRST_FAILURE, failure_warning
from taskcomm_jax.simulation import pipeline
from taskcomm_jax.simulation.blocks import check_link
from taskcomm_jax.simulation.keys import Stream, draw_key, seed_word
from taskcomm_jax.simulation.tracing import Tracer, probe_of
from taskcomm_jax.system.link import Link
from taskcomm_jax.system.stats import Stats, fit_stats

_DRAWS_A_ROUND = 16
_CHECKED_POWERS = 6
# A few validation samples are sent several times, so that the noise averages out.
_FEWEST_SIGNALS = 1024
# Our solvers have made nearly all of their gain by then.
_SOLVER_STEPS = 30
# Gains lie at low powers, so a power's place in the range is a uniform number to this exponent.
# A score leans further, since at high powers it hangs on a few samples.
_SKEW, _SKEW_OF_SCORES = 1.5, 3
# Beyond every draw of a sweep, so that no seed tests on the channels that it trained on.
_FIRST_CHECKED, _FIRST_TRAINED = 2**31, 2**31 + 2**16


class TrainingChannels:
    """A link, its channels and a precoder, over a range of powers.

    Attributes:
        powers_dbm: those at which `accuracies` are measured.
        weights: what each counts for in one score.
        statuses: of every solve so far.
    """

    def __init__(
        self,
        link: Link,
        channel: Any,
        precoder: Callable[..., Any],
        power_dbm: tuple[float, float],
        loading: float,
        seed: int,
    ) -> None:
        self._low, self._high = power_dbm
        self.powers_dbm = np.unique(np.linspace(*power_dbm, _CHECKED_POWERS))
        edges = np.linspace(0, 1, 2 * len(self.powers_dbm) - 1)[1::2]
        self.weights = np.diff(np.r_[0, edges, 1] ** (1 / _SKEW_OF_SCORES))
        self.statuses: list[np.ndarray] = []
        powers = np.broadcast_to(link.power_dbm, len(link.tx))
        self._link = link.replace(power_dbm=powers - powers.max() + self._low)
        self._precoder, self._loading, self._seed = precoder, loading, seed_word(seed)
        self._tracer = Tracer()
        self._channel: Any
        if callable(channel):
            trace = self._tracer.trace(channel, probe_of("channel", {}, link))
            self._channel, self._shape = trace.function, trace.output.shape
            self._identity = trace.identity
        else:
            recorded.warn_if_unsuited(channel, [self._link])
            self._channel = recorded.cropped(channel, link)
            self._shape = self._channel.shape[1:]
            self._identity = hashlib.sha256(self._channel.tobytes()).hexdigest()

    def identity(self, dims: tuple[int, ...], classes: int) -> str:
        """Equal for two rehearsals only if they give the same draws."""
        precoder = repr(getattr(self._precoder, "keywords", ""))
        precoder += str(self._tracer.identity(self._precoder, self._probe(dims, classes), {}))
        link = {name: np.asarray(value).tolist() for name, value in vars(self._link).items()}
        return repr((link, self._high, self._loading, int(self._seed), self._identity, precoder))

    def failures(self) -> str:
        """What to say of the solves that failed, if any did."""
        status, ours = np.concatenate(self.statuses), bool(declaration_of(self._precoder))
        x64 = jax.config.values["jax_enable_x64"]
        return failure_warning(status, "sent nothing", x64=x64, ours=ours)

    def round(self, train: Labelled, dims: tuple[int, ...], number: int) -> Round:
        """Fresh channels, with precoders designed for these features."""
        offsets = np.random.default_rng([int(self._seed), number]).random(_DRAWS_A_ROUND)
        shares = ((np.arange(_DRAWS_A_ROUND) + offsets) / _DRAWS_A_ROUND) ** _SKEW
        stats, first = self._stats(train, dims), _FIRST_TRAINED + number * _DRAWS_A_ROUND
        drawn = self._drawn(stats, first, self._low + shares * (self._high - self._low))[1:]
        precoders, channels = (x[:_DRAWS_A_ROUND] for x in next(gather([drawn])))
        return Round(stats, self._link, np.asarray(self._loading), precoders, channels)

    def accuracies(self, train: Labelled, test: Labelled, dims: tuple[int, ...]) -> np.ndarray:
        """The accuracy on `test` at each power, at equal radiated power."""
        stats = self._stats(train, dims)
        system = pipeline.System(self._seed, stats, self._link)
        rows = np.tile(np.arange(len(test[1])), -(-_FEWEST_SIGNALS // len(test[1])))
        samples = np.asarray(test[0][rows], float), np.asarray(test[1][rows], np.int32)
        shared, found = replicate((system, samples, np.asarray(self._loading))), []
        for number, power in enumerate(self.powers_dbm):
            draws = self._drawn(stats, _FIRST_CHECKED + number * _DRAWS_A_ROUND, power)
            found.append(next(gather([_accuracy(shared, draws)]))[:_DRAWS_A_ROUND].mean())
            if not np.isfinite(found[-1]):
                raise InputError(
                    f"The loss is not finite at {power:g} dBm, where rounding hides the noise: "
                    f"check --noise-dbm against the channels' units, or lower --power-dbm."
                )
        return np.array(found, float)

    def _stats(self, train: Labelled, dims: tuple[int, ...]) -> Stats:
        stats = fit_stats(*train, dims, real=self._link.real)
        check_link(stats, self._link, self._precoder)
        return stats

    def _probe(self, dims: tuple[int, ...], classes: int) -> dict[str, Any]:
        keywords: dict[str, Any] = {"loading": self._loading}
        if declaration_of(self._precoder):
            keywords["max_steps"] = _SOLVER_STEPS
        free = keywords_of(self._precoder, 4).keys() - getattr(self._precoder, "keywords", {})
        keywords = {name: value for name, value in keywords.items() if name in free}
        sizes = {"dims": dims, "classes": classes, "channel": self._shape}
        return probe_of("precoder", keywords, self._link, **sizes)

    def _drawn(self, stats: Stats, first: int, powers_dbm: Any) -> tuple[Any, Any, Any]:
        """The indices, precoders and channels of a round, repeated to fill the JAX devices."""
        places = np.arange(-_DRAWS_A_ROUND % jax.device_count() + _DRAWS_A_ROUND) % _DRAWS_A_ROUND
        indices = scatter((first + places).astype(np.uint32))
        if callable(self._channel):
            shared = replicate((self._seed, self._link, self._channel))
            channels = next(gather([pipeline.draw_channels(shared, indices)]))
        else:
            generator = np.random.default_rng([int(self._seed), first])
            channels = self._channel[generator.integers(len(self._channel), size=len(places))]
        if not np.isfinite(channels).all():
            raise InputError("The loss is not finite, as the channel model gave NaN or infinity.")
        # A stronger channel stands for a higher power, so that one link serves every draw.
        gains = 10 ** ((np.broadcast_to(powers_dbm, _DRAWS_A_ROUND)[places] - self._low) / 20)
        channels = scatter((channels.T * gains).T.astype(stats.covariance.dtype))
        solver = self._tracer.argument(self._precoder, self._probe(stats.dims, len(stats.priors)))
        shared = replicate((pipeline.System(self._seed, stats, self._link), solver))
        precoders, *_, status = pipeline.solver_for(self._precoder)(shared, (indices, channels, {}))
        self.statuses.append(next(gather([status]))[:_DRAWS_A_ROUND])
        if (self.statuses[-1] >= FIRST_FAILURE).all():
            raise InputError(
                f"Training stopped, as a whole round had no precoder. {self.failures()}"
            )
        return indices, precoders, channels


@sharded
def _accuracy(shared: Any, draws: tuple[Array, Array, Array]) -> Array:
    (seed, stats, link), (features, labels), loading = shared

    def one(draw: tuple[Array, Array, Array]) -> Array:
        key = draw_key(seed, Stream.NOISE, draw[0])
        scores = log_posteriors(key, features, draw[1], stats, link, draw[2], loading)
        return jnp.where(jnp.isnan(scores).any(), jnp.nan, (scores.argmax(0) == labels).mean())

    return jax.lax.map(one, draws)
