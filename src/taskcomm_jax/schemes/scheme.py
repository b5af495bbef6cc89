"""`Scheme`: any transmitter with its receiver, and the checks of what their functions return."""

import inspect
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from numbers import Integral, Number
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from taskcomm_jax.data.features import Features, spans
from taskcomm_jax.errors import InputError
from taskcomm_jax.numerics.shapes import describe, is_array
from taskcomm_jax.runtime.declarations import declaration_of
from taskcomm_jax.system.link import Link
from taskcomm_jax.system.transmission import Signals

ARGUMENTS = {
    "design": ("key", "stats", "link", "channel"),
    "encode": ("key", "plan", "device", "features"),
    "decode": ("plan", "received", "channel"),
}


@dataclass(frozen=True)
class Scheme:
    """Any transmitter with its receiver, for `sweep` to compare with other methods.

    In each draw the server designs a plan, each device encodes its own features, the signals add up
    in the channel, and the server decodes. JAX compiles all three functions. A draw in which one of
    them returns NaN or infinity fails, but −∞ may stand for log 0 in a plan or in scores.

    Power control is the scheme's own. A sweep measures the signals, and warns if a device is more
    than a tenth over its budget. With `equal_power` it is turned down, and never up.

    Attributes:
        design: `f(key, stats, link, channel)`, given the server's estimate of the channel. It
            returns the plan: any pytree, which may hold `stats` and `link`. Its Python integers and
            strings stay as they are, and other numbers become arrays.
        encode: `f(key, plan, device, features)`, where `device` is a Python integer and `features`
            are its own real columns, (samples, D_k), not centred. It returns the signal of its
            antennas in √W, (samples, slots, tx[device]).
        decode: `f(plan, received, channel)`, where `received` is (samples, slots·rx). It returns
            scores, (samples, classes), which are log-probabilities up to a constant; or a label for
            each sample.
        fit: `f(key, data, stats, link, channel_model)`, which runs once for each combination of the
            sweep's settings. It returns `decode` if only that is left out, and a `Scheme` if all
            three functions are.
        features: what its devices encode in place of the sweep's data, as in a `Method`.

    Example:
        >>> import jax.numpy as jnp, taskcomm_jax as tc
        >>> def design(key, stats, link, channel):
        ...     return jnp.sqrt(link.budgets)
        >>> def encode(key, amplitudes, device, features):  # One bit, on one antenna.
        ...     return amplitudes[device] * jnp.sign(features[:, :1, None])
        >>> def decode(amplitudes, received, channel):
        ...     return (jnp.real(received @ channel.sum(1).conj()) > 0).astype(int)
        >>> methods = {"one bit": tc.Scheme(design, encode, decode), "paper": "mcr2"}
    """

    design: Callable[..., Any] | None = None
    encode: Callable[..., Any] | None = None
    decode: Callable[..., Any] | None = None
    _: KW_ONLY
    fit: Callable[..., Any] | None = None
    features: Features | None = None

    def __post_init__(self) -> None:
        given = [role for role in ARGUMENTS if getattr(self, role) is not None]
        if given not in ([[*ARGUMENTS]] if self.fit is None else [[], ["design", "encode"]]):
            raise InputError(
                "A Scheme needs design, encode and decode. A fit can take the place of decode, or "
                "of all three."
            )
        for role in given:
            _check_signature(role, getattr(self, role))
        check_features(self.features)


@dataclass(frozen=True, kw_only=True)
class TunedScheme(Scheme):
    """What a built-in fit returns: a scheme that says in words which settings it chose."""

    tuning: str = ""


def _check_signature(role: str, function: Any) -> None:
    try:
        inspect.signature(function).bind_partial(*ARGUMENTS[role])
    except TypeError:
        raise InputError(
            f"A Scheme's {role} must be a function of ({', '.join(ARGUMENTS[role])})."
        ) from None
    except ValueError:
        pass  # Some compiled functions do not tell their signature.


def check_features(features: Any) -> None:
    """Refuse all but `Features`. A built-in method may instead derive them from the sweep's."""
    if not (isinstance(features, Features | None) or declaration_of(features)):
        raise InputError(f"features must be Features, not {type(features).__name__}.")


@jax.tree_util.register_static
@dataclass(frozen=True)
class _Static:
    """A leaf of a plan that is not traced, so that it can serve as a size, an index or a choice."""

    value: Any


def packed_plan(plan: PyTree, caller: str) -> PyTree:
    """What `design` returned, as a pytree whose leaves are all arrays."""

    def pack(leaf: Any) -> Any:
        if isinstance(leaf, Integral | str | slice | range):
            return _Static(leaf)
        numeric = isinstance(leaf, np.ndarray | np.generic) and leaf.dtype.kind in "biufc"
        if numeric or isinstance(leaf, jax.Array | Number):
            return jnp.asarray(leaf)
        raise InputError(
            f"{caller} must return a pytree of arrays, numbers and strings, but its plan holds "
            f"{describe(leaf)}."
        )

    return jax.tree.map(pack, plan)


def unpacked_plan(packed: PyTree) -> PyTree:
    """The inverse of `packed_plan`."""
    return _map_instances(_Static, lambda static: static.value, packed)


def with_more_noise(plan: PyTree, rise_db: Array) -> PyTree:
    """The plan with the noise of each `Link` in it raised. So `decode` learns of CSI errors."""
    return _map_instances(Link, lambda link: link.replace(noise_dbm=link.noise_dbm + rise_db), plan)


def _map_instances(kind: type, change: Callable[[Any], Any], tree: PyTree) -> PyTree:
    def is_kind(node: Any) -> bool:
        return isinstance(node, kind)

    return jax.tree.map(lambda node: change(node) if is_kind(node) else node, tree, is_leaf=is_kind)


def encode_all(
    encode: Callable[..., Any],
    key: PRNGKeyArray,
    plan: PyTree,
    features: Float[Array, "samples dim"],
    dims: tuple[int, ...],
    link: Link,
    caller: str,
) -> Signals:
    """The signals of all antennas. Each device gets a key of its own, and its own columns alone."""
    signals = []
    for device, columns in enumerate(spans(dims)):
        signal = encode(jax.random.fold_in(key, device), plan, device, features[:, columns])
        shape = len(features), link.slots, link.tx[device]
        if not is_array(signal, shape, jnp.floating if link.real else jnp.inexact):
            numbers = "floats, as the link is real" if link.real else "floats or complex numbers"
            raise InputError(
                f"{caller} must return (samples, slots, antennas) = {shape} {numbers}, for device "
                f"{device}, not {describe(signal)}."
            )
        signals.append(jnp.asarray(signal).astype(float if link.real else complex))
    return jnp.concatenate(signals, axis=2)


def checked_decoding(returned: Any, samples: int, classes: int, caller: str) -> Array:
    """What a receiver or a `decode` returned, if that is labels or scores."""
    if is_array(returned, (samples,), jnp.integer) or is_array(
        returned, (samples, classes), jnp.floating
    ):
        return jnp.asarray(returned)
    raise InputError(
        f"{caller} must return one integer label for each sample, (samples,) = ({samples},), or "
        f"real floating-point scores, (samples, classes) = ({samples}, {classes}), not "
        f"{describe(returned)}."
    )


def checked_measurement(returned: Any, samples: int, caller: str) -> Array:
    """What a user's metric returned, if that is a real value for each sample or for the draw."""
    kinds = jnp.bool_, jnp.integer, jnp.floating
    if any(is_array(returned, shape, kind) for shape in [(samples,), ()] for kind in kinds):
        return jnp.asarray(returned)
    raise InputError(
        f"{caller} must return a real value for each sample, (samples,) = ({samples},), or one for "
        f"them all, not {describe(returned)}."
    )
