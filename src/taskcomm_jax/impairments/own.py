"""`Impairment`: a user's own faults, and the checks of what their functions return."""

import inspect
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax.tree_util import Partial
from jaxtyping import Array, PRNGKeyArray

from taskcomm_jax.data.features import spans
from taskcomm_jax.errors import InputError
from taskcomm_jax.numerics.shapes import describe, is_array
from taskcomm_jax.runtime.callables import name_of
from taskcomm_jax.system.link import Link

ARGUMENTS = {
    "on_features": ("key", "link", "device", "features"),
    "on_signal": ("key", "link", "device", "signal"),
    "on_received": ("key", "link", "received"),
}
# By role, functions `f(key, link, values)` that act on all the devices at once.
OwnFaults = dict[str, Partial]


@dataclass(frozen=True, eq=False, kw_only=True)
class Impairment:
    """Your own model of a hardware or sensor fault.

    Give any of its three functions, and pass it to `sweep`, `adapt`, `train_scheme` or `link_loss`.

    Each returns an array like its last argument, and JAX compiles it. It gets all the samples of a
    draw at once, with a key that is the same for every method. So one random number holds for the
    draw, and one for each row is new for each sample. Further keywords can be axes of a sweep.

    Attributes:
        on_features: `f(key, link, device, features)`, where `device` is a Python integer and
            `features` are its own real columns, (samples, D_k). It acts after `bad_views`.
        on_signal: `f(key, link, device, signal)`, for the device's antennas, (samples, slots,
            tx[device]), in √W. It acts after the power is measured, and before the amplifier.
        on_received: `f(key, link, received)`, for (samples, slots, rx), in √W. It acts after the
            noise and the interference, and before the ADC.

    Example:
        >>> import taskcomm_jax as tc
        >>> def iq_imbalance(key, link, device, signal, image=0.1):
        ...     return signal + image * signal.conj()
        >>> imbalance = tc.Impairment(on_signal=iq_imbalance)
    """

    on_features: Callable[..., Any] | None = None
    on_signal: Callable[..., Any] | None = None
    on_received: Callable[..., Any] | None = None

    def __post_init__(self) -> None:
        if not (functions := own_functions(self)):
            raise InputError(f"An Impairment needs at least one of {', '.join(ARGUMENTS)}.")
        for role, function in functions.items():
            try:
                inspect.signature(function).bind(*ARGUMENTS[role])
            except TypeError:
                raise InputError(
                    f"An Impairment's {role} must be a function of ({', '.join(ARGUMENTS[role])}), "
                    f"with a default for any further argument."
                ) from None
            except ValueError:
                pass  # Some compiled functions do not tell their signature.


# To `jit`, it is a choice of program.
jax.tree_util.register_static(Impairment)


def own_functions(impairment: Impairment | None) -> dict[str, Callable[..., Any]]:
    """Its functions by role. None has none."""
    if not isinstance(impairment, Impairment | None):
        raise InputError(f"impairment must be a tc.Impairment, not {describe(impairment)}.")
    given = vars(impairment) if impairment else {}
    return {role: function for role, function in given.items() if function is not None}


def on_all_devices(
    role: str, function: Callable[..., Any], dims: Sequence[int]
) -> Callable[[PRNGKeyArray, Link, Array], Array]:
    """A user's function, made to act on every device's part, each with a key of its own."""

    def checked(given: Array, *arguments: Any) -> Array:
        returned = function(*arguments, given)
        kind = jnp.inexact if jnp.iscomplexobj(given) else jnp.floating
        if not is_array(returned, given.shape, kind):
            raise InputError(
                f"The {role} function {name_of(function)!r} must return an array like its "
                f"{ARGUMENTS[role][-1]}, {describe(given)}, not {describe(returned)}."
            )
        return jnp.asarray(returned).astype(given.dtype)

    def applied(key: PRNGKeyArray, link: Link, values: Array) -> Array:
        if role == "on_received":
            return checked(values, key, link)
        parts = [
            checked(values[..., own], jax.random.fold_in(key, device), link, device)
            for device, own in enumerate(spans(dims if role == "on_features" else link.tx))
        ]
        return jnp.concatenate(parts, axis=-1)

    return applied
