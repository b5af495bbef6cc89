"""`Method`, the linear scheme: a precoder and the receiver that goes with it."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from typing import Any, NoReturn

from taskcomm_jax.data.features import Features
from taskcomm_jax.errors import InputError
from taskcomm_jax.receivers import map_classifier
from taskcomm_jax.schemes.scheme import check_features


def left_to_fit(*_: Any) -> NoReturn:
    """Stands for the precoder of a `Method` whose `fit` supplies one."""
    raise InputError(
        "This method has a precoder only within a sweep, which fits one to each point: "
        "sweep it, or design with another method."
    )


@dataclass(frozen=True)
class Method:
    """A precoder with a receiver of its own, for `sweep` to compare with others.

    It is the linear case of a `Scheme`, and runs faster, since H and V are multiplied only once.

    Attributes:
        precoder: `f(key, stats, link, channel)`, returning a `Solution` or a bare matrix V,
            (slots·Σtx, D/2).
        receiver: `f(received, precoder, stats, link, channel)`, where `received` is (samples,
            slots·rx). It returns a label for each sample, or scores, (samples, classes). By default
            the MAP classifier.
        fit: `f(key, data, stats, link, channel_model)`, which runs once for each combination of the
            sweep's settings and returns the receiver to use there. If `precoder` is left out, it
            returns a `Method`, which has both.
        features: what its devices send in place of the sweep's data: other features of the same
            samples, such as those of `adapt`. So encoders are compared as methods are.

    Example:
        >>> import functools
        >>> import taskcomm_jax as tc
        >>> unloaded = functools.partial(tc.receivers.map_classifier, loading=0.0)
        >>> methods = {"paper": "mcr2", "unloaded": tc.Method(tc.precoders.mcr2, unloaded)}
    """

    precoder: Callable[..., Any] = left_to_fit
    receiver: Callable[..., Any] = map_classifier
    _: KW_ONLY
    fit: Callable[..., Any] | None = None
    features: Features | None = None

    def __post_init__(self) -> None:
        if self.precoder is left_to_fit and self.fit is None:
            raise InputError("A Method needs a precoder, or a fit that gives it one.")
        check_features(self.features)
