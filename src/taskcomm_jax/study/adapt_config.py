"""The checked settings of training through the link, and the schedules that follow from them."""

import dataclasses
import math
from numbers import Real
from typing import Any

import numpy as np

from taskcomm_jax.channels import rician
from taskcomm_jax.data.features import part_columns
from taskcomm_jax.errors import InputError
from taskcomm_jax.impairments.own import Impairment, own_functions
from taskcomm_jax.learning.loop import Schedule
from taskcomm_jax.learning.recipe import Recipe, schedule_of
from taskcomm_jax.runtime.callables import name_of
from taskcomm_jax.schemes.linear import Method
from taskcomm_jax.schemes.named import MethodLike, as_method
from taskcomm_jax.simulation.axes import AXES
from taskcomm_jax.simulation.blocks import check_count
from taskcomm_jax.simulation.channel_source import Csi
from taskcomm_jax.simulation.grid import checked_value
from taskcomm_jax.simulation.setups import MOTION, keywords_by_axis
from taskcomm_jax.simulation.training_channels import TrainingChannels
from taskcomm_jax.study.inputs import checked_channel
from taskcomm_jax.system.link import Link, check_link
from taskcomm_jax.system.realform import AUTO

_CSI_SETTINGS = ("csi_error", "pilots", "age_s", *MOTION)
_ROBUST_OPTIONS = ("robust_precoding", "robust_receiver")
_STEPS_A_ROUND, _MOST_STEPS = 10, 10**6
_CHECKS = 8
_BATCH_SIZE = 1024
# As a prior does, weight decay counts for less with more samples.
_DECAY_TIMES_SAMPLES, _MOST_DECAY = 1000, 1.0
_GRADIENT_LIMIT = 1.0
# Chosen on validation samples, with the exponent of the loss and the weight decay.
_BLENDED = 0.5
# With this share of bad views, adapters did better on validation samples with no blending at all.
_BAD_VIEWS_FOR_NO_BLENDING = 0.03
_TUNING_RATE_SHARE = 0.6
# A batch gives the statistics too, so it is larger wherever the network leaves room for that.
_SMALL_BACKBONES, _TUNING_BATCHES = ("mlp", "cnn"), 4


@dataclasses.dataclass(frozen=True, eq=False)
class AdaptConfig:
    """The arguments of `adapt`, which has their meanings."""

    link: Link
    channel: Any = rician
    method: MethodLike = "min-error"
    power_dbm: Any = (-10.0, 15.0)
    dims: Any = None
    loading: float | str = AUTO
    steps: int = 400
    learning_rate: float = 0.03
    jitter: float = 0.2
    validation: float = 0.1
    seed: int = 0
    csi_error: float = 0.0
    pilots: int = 0
    age_s: float = 0.0
    speed_mps: float | None = None
    carrier_hz: float | None = None
    impairment: Impairment | None = None
    robust_precoding: bool | None = None
    robust_receiver: bool | None = None

    def __post_init__(self) -> None:
        check_link(self.link)
        own_functions(self.impairment)
        for name in _ROBUST_OPTIONS:
            asked = getattr(self, name)
            vars(self)[name] = bool(self.link.impairments if asked is None else asked)
        check_count("steps", self.steps, _MOST_STEPS)
        if self.learning_rate is None or self.jitter is None:
            raise InputError("learning_rate and jitter must be numbers, not None.")
        Recipe(learning_rate=self.learning_rate, jitter=self.jitter, seed=self.seed)
        if not (isinstance(self.validation, Real) and 0 < float(self.validation) < 1):
            raise InputError(
                f"`validation` must be above 0 and below 1, not {self.validation!r}: every choice "
                f"rests on those samples."
            )
        powers = [checked_value(AXES["power_dbm"], x) for x in np.ravel(self.power_dbm).tolist()]
        if not powers:
            raise InputError("power_dbm needs a value, or the two ends of a range.")
        loading = checked_value(AXES["loading"], self.loading)
        csi = {name: checked_value(AXES[name], value) for name, value in self._csi().items()}
        vars(self).update(power_dbm=(min(powers), max(powers)), loading=loading, **csi)
        if not self.age_s and (idle := csi.keys() & MOTION):
            raise InputError(
                f"`{min(idle)}` tells how fast the channel ages, so it needs `age_s` above 0."
            )

    def _csi(self) -> dict[str, Any]:
        """The settings of channel knowledge that were given."""
        given = {name: getattr(self, name) for name in _CSI_SETTINGS}
        return {
            name: value
            for name, value in given.items()
            if np.any(value != getattr(AdaptConfig, name))
        }

    @property
    def blended(self) -> float:
        """The share of each device's inputs that training moves towards another sample's.

        That keeps a device's doubt in its signal, at a cost in power. A server that expects bad
        views can overrule a device anyway.
        """
        expected = float(self.link.bad_views) if self.robust_receiver else 0.0
        return _BLENDED * max(1 - expected / _BAD_VIEWS_FOR_NO_BLENDING, 0)

    def training_channels(self) -> TrainingChannels:
        """What draws the channels and precoders for each round of training."""
        method = as_method(self.method)
        if not isinstance(method, Method):
            raise InputError("A Scheme has no precoder to adapt through: choose another `method`.")
        if method != Method(method.precoder):
            raise InputError(
                "Adapting takes a plain precoder with the MAP classifier, such as min-error or "
                "mcr2: this `method` has a training, a receiver or features of its own."
            )
        channel, csi = self.channel_and_csi()
        given = self.power_dbm, self.loading, self.seed, csi
        faults = self.impairment, bool(self.robust_receiver)
        return TrainingChannels(self.link, channel, method.precoder, *given, *faults)

    def channel_and_csi(self) -> tuple[Any, Csi]:
        """The checked model or stack, and what the server knows of it."""
        channel = checked_channel(self.channel, self.link, None)
        # As in a sweep, a model's own speed or carrier holds unless another is given.
        keywords = keywords_by_axis(channel, "channel") if callable(channel) else {}
        motion: dict[str, Any] = {
            name: self._csi().get(name, keywords[name].default if name in keywords else default)
            for name, default in MOTION.items()
        }
        robust = bool(self.robust_precoding)
        csi = Csi(self.csi_error, self.pilots, self.age_s, **motion, robust_precoding=robust)
        return channel, csi

    def output_dims(self, inputs: tuple[int, ...]) -> tuple[int, ...]:
        """Each device's feature size after its adapter."""
        if len(inputs) != len(self.link.tx):
            raise InputError(
                f"The features come from {len(inputs)} devices, but tx lists {len(self.link.tx)}."
            )
        dims = np.atleast_1d(inputs if self.dims is None else self.dims)
        if dims.dtype.kind not in "iu" or dims.shape not in ((1,), (len(inputs),)):
            raise InputError(
                f"`dims` must be one whole number, or one for each of the "
                f"{len(inputs)} devices, not {self.dims!r}."
            )
        part_columns(sizes := np.broadcast_to(dims, len(inputs)).tolist())
        return tuple(sizes)

    def adapting(self, samples: int) -> Schedule:
        """For adapters alone, on this many training samples."""
        rounds = math.ceil(self.steps / _STEPS_A_ROUND)
        return Schedule(
            epochs=rounds,
            steps=math.ceil(self.steps / rounds),
            epochs_between_checks=math.ceil(rounds / _CHECKS),
            batch_size=_BATCH_SIZE,
            learning_rate=self.learning_rate,
            weight_decay=min(_DECAY_TIMES_SAMPLES / samples, _MOST_DECAY),
            gradient_limit=_GRADIENT_LIMIT,
        )

    def tuning(self, recipe: Recipe) -> Schedule:
        """For encoders and adapters together, after a training by this completed recipe."""
        first = schedule_of(recipe)
        roomy = recipe.freeze or recipe.backbone in _SMALL_BACKBONES
        return dataclasses.replace(
            self.adapting(first.batch_size),
            batch_size=first.batch_size * (_TUNING_BATCHES if roomy else 1),
            learning_rate=_TUNING_RATE_SHARE * first.learning_rate,
            weight_decay=first.weight_decay,
            shards=first.shards,
        )

    def settings(self) -> dict[str, Any]:
        """What a file records of it, as JSON values."""
        link = {name: np.asarray(value).tolist() for name, value in vars(self.link).items()}
        named = {"channel": _described(self.channel), "method": _described(self.method)}
        # Perfect CSI and ideal radios add nothing, so that such a run keeps its snapshots' name.
        apart = *named, *_CSI_SETTINGS, "impairment", *_ROBUST_OPTIONS
        others = {name: value for name, value in vars(self).items() if name not in apart}
        others |= {name: True for name in _ROBUST_OPTIONS if getattr(self, name)}
        if own := own_functions(self.impairment):
            named["impairment"] = ", ".join(f"{role}={_described(f)}" for role, f in own.items())
        plain = {name: np.asarray(value).tolist() for name, value in (others | self._csi()).items()}
        return plain | named | {"link": link}


def _described(given: Any) -> str:
    if isinstance(given, str):
        return given
    function = getattr(given, "precoder", given)
    if not callable(function):
        return f"recorded {np.shape(given)}"
    options = [f"{name}={value}" for name, value in getattr(function, "keywords", {}).items()]
    return " ".join([name_of(function), *options])
