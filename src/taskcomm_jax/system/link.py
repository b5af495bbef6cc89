"""The sizes, powers and noise of the uplink."""

import dataclasses
import math
from collections.abc import Sequence
from numbers import Integral
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from taskcomm_jax.errors import InputError
from taskcomm_jax.numerics.shapes import check_axes, check_type

REFERENCE_DISTANCE_M = 240.0
PATH_LOSS_DB_PER_DECADE = 36.7
# Table I: -170 dBm/Hz over 10 kHz, with the path loss at the reference distance folded in.
TABLE_I_NOISE_DBM = -130 + 32.6 + PATH_LOSS_DB_PER_DECADE * math.log10(REFERENCE_DISTANCE_M)

_STATIC = ("tx", "rx", "slots", "real")
_TRACED = ("power_dbm", "noise_dbm", "epsilon")


def watts(dbm: ArrayLike) -> Float[Array, "..."]:
    """A power in dBm, in watts."""
    return 10 ** (jnp.asarray(dbm) / 10 - 3)


@jax.tree_util.register_pytree_node_class
@dataclasses.dataclass(frozen=True, eq=False)
class Link:
    """The uplink, with the paper's Table I as its defaults.

    Sizes are static under `jit`. Power, noise and ε are traced, so a new value compiles nothing.

    Attributes:
        tx: each device's transmit antennas, N_t,k.
        rx: the server's antennas, N_r.
        slots: channel uses for one feature, T.
        power_dbm: the budget per slot, P_k of equation 5, in dBm: one value, or one for each
            device.
        noise_dbm: the noise per antenna and slot, δ₀², in dBm. The default has the path loss at 240
            m folded in, and suits channels of unit gain. With channels that include the path loss,
            give the physical noise.
        epsilon: the coding precision ε of ΔR. It adds ε²/(T·N_r) to the noise in ΔR alone.
        real: whether signals, channel and noise are real-valued, as in Section VI-A.

    Example:
        >>> import taskcomm_jax as tc
        >>> link = tc.Link(tx=(2, 4), rx=8, power_dbm=(20, 30))
        >>> [round(watts, 3) for watts in link.budgets.tolist()]
        [0.1, 1.0]
    """

    tx: tuple[int, ...] = (4, 4, 4)
    rx: int = 8
    slots: int = 1
    power_dbm: Any = 0.0
    noise_dbm: Any = TABLE_I_NOISE_DBM
    epsilon: Any = 0.0
    real: bool = False

    def __post_init__(self) -> None:
        if np.ndim(self.tx) != 1 or not len(self.tx):
            raise InputError(f"tx needs an antenna count for each device, not {self.tx!r}.")
        checked = {
            "tx": tuple(_positive_int("tx", antennas) for antennas in self.tx),
            "rx": _positive_int("rx", self.rx),
            "slots": _positive_int("slots", self.slots),
            "power_dbm": _float_array("power_dbm", self.power_dbm, (len(self.tx),)),
            "noise_dbm": _float_array("noise_dbm", self.noise_dbm, ()),
            "epsilon": _float_array("epsilon", self.epsilon, ()),
        }
        self.__dict__.update(checked)

    def replace(self, **changes: Any) -> "Link":
        """A copy with some fields changed.

        Args:
            **changes: new values by field name, as in `link.replace(power_dbm=10)`.

        Returns:
            The new `Link`, checked as any other.
        """
        return dataclasses.replace(self, **changes)

    @property
    def budgets(self) -> Float[Array, " devices"]:
        """Each device's power per slot, in watts."""
        return jnp.broadcast_to(watts(self.power_dbm), (len(self.tx),))

    @property
    def noise(self) -> Float[Array, ""]:
        """δ₀², in watts."""
        return watts(self.noise_dbm)

    @property
    def coding_noise(self) -> Float[Array, ""]:
        """The noise that ΔR sees, γ/α = δ₀² + ε²/(T·N_r), in watts."""
        return self.noise + self.epsilon**2 / (self.slots * self.rx)

    def tree_flatten(self) -> tuple[list[Any], tuple[Any, ...]]:
        """Take the link apart. JAX calls this, so that a link can pass through `jit` and `vmap`.

        Returns:
            The traced fields (power, noise and ε), and the static ones.
        """
        return [getattr(self, n) for n in _TRACED], tuple(getattr(self, n) for n in _STATIC)

    @classmethod
    def tree_unflatten(cls, static: Sequence[Any], traced: Sequence[Any]) -> "Link":
        """Put a link together again. JAX calls this.

        Args:
            static: the sizes and `real`, from `tree_flatten`.
            traced: the power, the noise and ε.

        Returns:
            A `Link`, which is not checked.
        """
        # JAX rebuilds pytrees from placeholders and batches, which the checks would refuse.
        link = object.__new__(cls)
        link.__dict__.update(zip(_STATIC + _TRACED, (*static, *traced), strict=True))
        return link


def check_link(link: Link) -> None:
    """Refuse anything but a single link: `jax.vmap` and `jax.tree.map` can make a batch of them."""
    check_type("link", link, Link)
    check_axes("link.power_dbm", link.power_dbm, {}, {"devices": len(link.tx)})
    check_axes("link.noise_dbm", link.noise_dbm, {})


def _positive_int(name: str, value: Any) -> int:
    if not isinstance(value, Integral) or int(value) < 1:
        raise InputError(f"{name} must be a whole number from 1, not {value!r}.")
    return int(value)


def _float_array(name: str, value: Any, shape: tuple[int, ...]) -> Any:
    """One array type for every spelling of a number, so that `0` and `0.0` share a program."""
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value)):
        value = jnp.asarray(value, float)
    else:
        value = np.asarray(value, float)
        if not np.isfinite(value).all():
            raise InputError(f"{name} must be finite, not {value}.")
    if value.shape not in ((), shape):
        wanted = f"one value or {shape[0]}, one for each device" if shape else "one value"
        raise InputError(f"{name} must be {wanted}, but has shape {value.shape}.")
    return value
