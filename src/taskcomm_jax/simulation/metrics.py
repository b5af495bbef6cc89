"""The list of metrics: everything that a sweep can measure in a draw.

Tables, files, differences, plots and the command line work from this list. To add a metric, write
and `declare` a function `f(what it reads, labels)`, and add an entry to `_OPTIONAL`. Then name it
in the docstring of `sweep` and in the help of `cli/report_options.py`.
"""

import dataclasses
import math
from collections.abc import Callable, Iterable
from typing import Any, Literal

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from taskcomm_jax.runtime.declarations import declaration_of, declare
from taskcomm_jax.system.transmission import Signals

Labels = Int[Array, " samples"]
Scores = Float[Array, "samples classes"]
Decisions = Bool[Array, "samples classes"]

_CALIBRATION_BINS = 15


@dataclasses.dataclass(frozen=True)
class Metric:
    """A number that is worked out for each draw, and then averaged over the draws.

    Attributes:
        name: its column. The ends of its interval are in NAME_low and NAME_high.
        label, unit: for a plot's axis or a table's heading. The label may hold mathematics. A
            metric with the unit "%" is stored as a fraction.
        decimals: those that a table shows.
        function: `f(what it reads, labels)`, for a whole test set. It returns one value, or one for
            each sample. None for the standard metrics, which `BoundMethod._block` works out.
        reads: "scores" are normalised log-probabilities, which a receiver that returns labels
            lacks. "decisions" are one-hot rows. "signals" are the antennas' waveforms in time.
        bounds: the values that it can take. No interval reaches past them.
        words: its heading in a terminal, where the label and the unit will not do.
        log_scale: whether a plot turns logarithmic if its values span decades.
    """

    name: str
    label: str
    unit: str = ""
    decimals: int = 3
    function: Callable[..., Any] | None = None
    reads: Literal["scores", "decisions", "signals"] = "scores"
    bounds: tuple[float, float] = (-math.inf, math.inf)
    words: str = ""
    log_scale: bool = False

    @property
    def scale(self) -> int:
        """The factor from what is stored to what is shown."""
        return 100 if self.unit == "%" else 1

    @property
    def title(self) -> str:
        """The label with its unit."""
        return f"{self.label} ({self.unit})" if self.unit else self.label

    @property
    def heading(self) -> str:
        """The title as plain words."""
        return self.words or (f"{self.label} in {self.unit}" if self.unit else self.label)


def own_metric(name: str, function: Callable[..., Any] | None = None) -> Metric:
    """A user's metric, of which only the name is known."""
    label = name.replace("$", r"\$")  # The name is text, where a label may hold mathematics.
    return Metric(name, label, function=function, words=name)


@declare(revision=1)
def top5_accuracy(scores: Scores, labels: Labels) -> Bool[Array, " samples"]:
    """Whether the true class is among the five best. As in a decision, the lower wins a tie."""
    true = jnp.take_along_axis(scores, labels[:, None], axis=1)
    lower = jnp.arange(scores.shape[1])[None] < labels[:, None]
    return ((scores > true) | ((scores == true) & lower)).sum(1) < 5


@declare(revision=1)
def macro_f1(decisions: Decisions, labels: Labels) -> Float[Array, ""]:
    """The mean F1 score of the classes that occur, as a label or as a decision."""
    truth = _one_hot(labels, decisions)
    occurrences = truth.sum(0) + decisions.sum(0)
    return _mean_ratio(2 * (truth & decisions).sum(0), occurrences)


@declare(revision=1)
def balanced_accuracy(decisions: Decisions, labels: Labels) -> Float[Array, ""]:
    """The mean recall of the classes that have test samples."""
    truth = _one_hot(labels, decisions)
    return _mean_ratio((truth & decisions).sum(0), truth.sum(0))


@declare(revision=1)
def log_loss(scores: Scores, labels: Labels) -> Float[Array, " samples"]:
    """−log p(true class), in nats. Probabilities are not clipped."""
    return -jnp.take_along_axis(scores, labels[:, None], axis=1)[:, 0]


@declare(revision=1)
def ece(scores: Scores, labels: Labels) -> Float[Array, ""]:
    """The expected calibration error of the top class, in 15 equal bins (Guo et al., 2017)."""
    confidence = jnp.exp(scores.max(1))
    gaps = (scores.argmax(1) == labels).astype(scores.dtype) - confidence
    bins = jnp.clip(jnp.ceil(confidence * _CALIBRATION_BINS) - 1, 0, _CALIBRATION_BINS - 1)
    by_bin = jnp.bincount(bins.astype(int), gaps, length=_CALIBRATION_BINS)
    return jnp.abs(by_bin).sum() / len(labels)


@declare(revision=2)
def papr_db(signals: Signals, labels: Labels) -> Float[Array, ""]:
    """The highest ratio of an antenna's peak power to its mean, over all samples and times.

    Silent antennas are left out, so it is NaN if nothing is sent.
    """
    powers = signals.real**2 + signals.imag**2
    return 10 * jnp.log10(jnp.nanmax(powers.max((0, 1)) / powers.mean((0, 1))))


def _one_hot(labels: Labels, like: Decisions) -> Decisions:
    return labels[:, None] == jnp.arange(like.shape[1])[None]


def _mean_ratio(counts: Int[Array, " classes"], totals: Int[Array, " classes"]) -> Float[Array, ""]:
    """The mean of counts / totals, over the classes whose total is not zero."""
    return jnp.nanmean(counts.astype(float) / totals.astype(float))


_FRACTION, _POSITIVE = (0, 1), (0, math.inf)
# fmt: off
ACCURACY = Metric("accuracy", "Accuracy", "%", 1, bounds=_FRACTION)
_STANDARD = (
    ACCURACY,
    Metric("nmse", "NMSE", bounds=_POSITIVE, log_scale=True),
    Metric("delta_r", r"$\Delta R$", "nats", 2, bounds=_POSITIVE,
           words="Coding rate reduction in nats"),
    Metric("radiated_power", "Radiated power over the budget", decimals=2, bounds=_POSITIVE,
           words="Power radiated over the budget"),
    Metric("csi_nmse", "NMSE of the channel estimate", bounds=_POSITIVE),
)
_OPTIONAL = (
    Metric("top5_accuracy", "Top-5 accuracy", "%", 1, top5_accuracy, "scores", _FRACTION),
    Metric("macro_f1", "Macro-F1", "%", 1, macro_f1, "decisions", _FRACTION),
    Metric("balanced_accuracy", "Balanced accuracy", "%", 1, balanced_accuracy, "decisions",
           _FRACTION),
    Metric("log_loss", "Log loss", "nats", 3, log_loss, "scores", _POSITIVE),
    Metric("ece", "Expected calibration error", "%", 1, ece, "scores", _FRACTION),
    Metric("papr_db", "PAPR", "dB", 1, papr_db, "signals", _POSITIVE),
)
# fmt: on
STANDARD: dict[str, Metric] = {metric.name: metric for metric in _STANDARD}
METRICS: dict[str, Metric] = STANDARD | {metric.name: metric for metric in _OPTIONAL}


def stored_metric(name: str, function_name: str) -> Metric:
    """The metric of a stored column, from the name of the function that measured it."""
    for metric in _OPTIONAL:
        declared = declaration_of(metric.function)
        assert declared, f"The function of the metric {metric.name} needs @declare."
        if declared.name == function_name:
            return dataclasses.replace(metric, name=name)
    return own_metric(name)


def draw_dtype(extra: Iterable[str] = ()) -> np.dtype[np.void]:
    """The record of one draw, with these metrics besides the standard ones.

    `status` is as in a `Solution`. Draws of one `group` share a placement and count as one in
    intervals; −1 stands alone. `loudest` is the largest share of its budget that a device radiated.
    """
    bookkeeping = [("status", "i1"), ("group", "i4"), ("loudest", "f4")]
    return np.dtype([*((name, "f4") for name in (*STANDARD, *extra)), *bookkeeping])


def empty_draws(count: int, extra: Iterable[str] = ()) -> np.ndarray:
    """Records in which nothing has been measured: NaN, and −1 for the status and the group."""
    draws = np.empty(count, draw_dtype(extra))
    for name in draws.dtype.names or ():
        draws[name] = np.nan if draws.dtype[name].kind == "f" else -1
    return draws
