"""The channels and precoders that training through the link meets, drawn as a sweep's are."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from taskcomm_jax.channels import recorded
from taskcomm_jax.data.precision import x64_requested
from taskcomm_jax.errors import InputError
from taskcomm_jax.impairments.own import Impairment
from taskcomm_jax.learning.posterior import Estimate, Faults, log_posteriors
from taskcomm_jax.learning.through_link import Labelled, Round
from taskcomm_jax.numerics.compile import Choice
from taskcomm_jax.precoders.machinery.checked import FIRST_FAILURE, failure_warning
from taskcomm_jax.runtime.callables import keywords_of
from taskcomm_jax.runtime.declarations import declaration_of
from taskcomm_jax.runtime.hardware import gather, replicate, sharded
from taskcomm_jax.schemes.linear import POSITIONAL
from taskcomm_jax.simulation.blocks import check_link
from taskcomm_jax.simulation.channel_source import Csi
from taskcomm_jax.simulation.designer import Designed, Designer
from taskcomm_jax.simulation.keys import Stream, System
from taskcomm_jax.simulation.setups import link_for_channel, loading_for
from taskcomm_jax.simulation.tracing import Probe, probe_of, probe_text
from taskcomm_jax.simulation.training_draws import FIRST_TRAINING_DRAW, TrainingDraws, check_finite
from taskcomm_jax.system.link import Link
from taskcomm_jax.system.realform import fixed_loading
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
_FIRST_CHECKED, _FIRST_TRAINED = FIRST_TRAINING_DRAW, FIRST_TRAINING_DRAW + 2**16


class _Draws(NamedTuple):
    """A round's draws, with the true channels. `estimates` are the receiver's, if it has any."""

    indices: Any
    precoders: Any
    channels: Any
    estimates: Estimate | None
    faults: Faults


class TrainingChannels:
    """Draws the channels and precoders for each round of training, over a range of powers.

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
        loading: float | str,
        seed: int,
        csi: Csi,
        impairment: Impairment | None = None,
        robust_receiver: bool = False,
    ) -> None:
        self._robust_receiver = robust_receiver
        # On ideal radios, it makes no difference what a slot is.
        link = link_for_channel(link, channel) if link.impairments or impairment else link
        self._x64 = x64_requested()
        self._low, self._high = power_dbm
        self.powers_dbm = np.unique(np.linspace(*power_dbm, _CHECKED_POWERS))
        edges = np.linspace(0, 1, 2 * len(self.powers_dbm) - 1)[1::2]
        self.weights = np.diff(np.r_[0, edges, 1] ** (1 / _SKEW_OF_SCORES))
        self.statuses: list[np.ndarray] = []
        powers = np.broadcast_to(link.power_dbm, len(link.tx))
        self._link = link.replace(power_dbm=powers - powers.max() + self._low)
        self._seed, self._precoder, self._loading = seed, precoder, loading
        self._receiver_loading = np.asarray(fixed_loading(loading))
        if not callable(channel):
            recorded.warn_if_unsuited(channel, [self._link])
        self._drawn = TrainingDraws(self._link, channel, seed, csi, impairment)
        self._source, self._tracer = self._drawn.source, self._drawn.tracer

    def identity(self, dims: tuple[int, ...], classes: int) -> str:
        """Text that is equal for two of these only if they give the same draws.

        It names the folder of a run's snapshots, so another form would keep old ones from resuming.
        """
        channel = self._drawn.channel_identity()
        declared, probe = declaration_of(self._precoder), self._probe(dims, classes)
        known = {"precoder": declared.name if declared else "own"}
        if not declared:
            known[probe_text(probe)] = self._tracer.trace(self._precoder, probe).identity
        precoder = repr(getattr(self._precoder, "keywords", "")) + str(known)
        precoder += self._drawn.fault_identity(dims)
        link = {name: np.asarray(value).tolist() for name, value in vars(self._link).items()}
        return repr((link, self._high, self._loading, int(self._seed), channel, precoder))

    def failures(self) -> str:
        """What to say of the solves that failed, if any did."""
        status, built_in = np.concatenate(self.statuses), bool(declaration_of(self._precoder))
        return failure_warning(status, "sent nothing", x64=self._x64, built_in=built_in)

    def round(self, train: Labelled, dims: tuple[int, ...], number: int) -> Round:
        """Fresh channels, with precoders designed for these features."""
        # One power in each of equal parts of the range, so that every round covers all of it.
        offsets = np.random.default_rng([int(self._seed), number]).random(_DRAWS_A_ROUND)
        shares = ((np.arange(_DRAWS_A_ROUND) + offsets) / _DRAWS_A_ROUND) ** _SKEW
        stats, first = self._stats(train, dims), _FIRST_TRAINED + number * _DRAWS_A_ROUND
        designed = self._designed(stats, first, self._low + shares * (self._high - self._low))
        drawn = next(gather([self._draws(designed, dims)[1:]]))
        drawn = jax.tree.map(lambda array: array[:_DRAWS_A_ROUND], drawn)
        return Round(stats, self._link, self._receiver_loading, *drawn)

    def accuracies(self, train: Labelled, test: Labelled, dims: tuple[int, ...]) -> np.ndarray:
        """The accuracy on `test` at each power, at equal radiated power."""
        stats = self._stats(train, dims)
        system = System(self._source.seed, stats, self._link)
        rows = np.tile(np.arange(len(test[1])), -(-_FEWEST_SIGNALS // len(test[1])))
        samples = np.asarray(test[0][rows], float), np.asarray(test[1][rows], np.int32)
        shared, found = replicate((system, samples, self._receiver_loading)), []
        for number, power in enumerate(self.powers_dbm):
            designed = self._designed(stats, _FIRST_CHECKED + number * _DRAWS_A_ROUND, power)
            draws = self._draws(designed, dims)
            found.append(next(gather([_accuracy(shared, draws)]))[:_DRAWS_A_ROUND].mean())
            if not np.isfinite(found[-1]):
                raise InputError(
                    f"The loss is not finite at {power:g} dBm, where rounding hides the noise: "
                    f"check `noise_dbm` against the channels' units, or lower `power_dbm`."
                )
        return np.array(found, float)

    def _stats(self, train: Labelled, dims: tuple[int, ...]) -> Stats:
        stats = fit_stats(*train, dims, real=self._link.real)
        check_link(stats, self._link, self._precoder)
        return stats

    def _probe(self, dims: tuple[int, ...], classes: int) -> Probe:
        keywords: dict[str, Any] = {"loading": loading_for(self._precoder, self._loading)}
        if declaration_of(self._precoder):
            keywords["max_steps"] = _SOLVER_STEPS
        bound = getattr(self._precoder, "keywords", {})
        free = keywords_of(self._precoder, POSITIONAL["precoder"]).keys() - bound
        keywords = {name: value for name, value in keywords.items() if name in free}
        sizes = {"dims": dims, "classes": classes, "channel": self._source.example.shape}
        return probe_of("precoder", keywords, self._link, **sizes)

    def _designed(self, stats: Stats, first: int, powers_dbm: Any) -> Designed:
        """A round's draws, some of them twice if that is needed to fill the JAX devices."""
        places = np.arange(-_DRAWS_A_ROUND % jax.device_count() + _DRAWS_A_ROUND) % _DRAWS_A_ROUND
        # A stronger channel stands for a higher power, so that one link serves every draw.
        gains = 10 ** ((np.broadcast_to(powers_dbm, _DRAWS_A_ROUND)[places] - self._low) / 20)
        probe = self._probe(stats.dims, len(stats.priors))
        robust = self._source.csi.robust_precoding
        designer = Designer(self._precoder, probe, stats, self._source, self._tracer, robust=robust)
        designed = designer.block((first + places).astype(np.uint32), gains=gains)
        channels, status = next(gather([(designed.channels.true, designed.status)]))
        check_finite(channels)
        self.statuses.append(status[:_DRAWS_A_ROUND])
        if (self.statuses[-1] >= FIRST_FAILURE).all():
            raise InputError(
                f"Training stopped, as a whole round had no precoder. {self.failures()}"
            )
        return designed

    def _draws(self, designed: Designed, dims: tuple[int, ...]) -> _Draws:
        channels, estimates = designed.channels, None
        if self._source.csi.is_estimated:
            estimates = Estimate(channels.estimate, channels.error_variance)
        interferers = channels.interferer, channels.known_interferer
        faults = Faults(self._drawn.faults(dims), Choice(self._robust_receiver), *interferers)
        return _Draws(designed.indices, designed.precoders, channels.true, estimates, faults)


@sharded
def _accuracy(shared: Any, draws: _Draws) -> Array:
    """Each draw's accuracy, by the very posterior that the loss is made of."""
    system, (features, labels), loading = shared

    def one(draw: _Draws) -> Array:
        key, (_, stats, link) = system.key(Stream.NOISE, draw.indices), system
        sent = features, draw.precoders, stats, link, draw.channels
        scores = log_posteriors(key, *sent, loading, draw.estimates, draw.faults)
        return jnp.where(jnp.isnan(scores).any(), jnp.nan, (scores.argmax(0) == labels).mean())

    return jax.lax.map(one, draws)
