"""The sizes, powers and noise of the uplink, and the settings of its impairments."""

import dataclasses
import math
from collections.abc import Collection, Sequence
from numbers import Integral
from typing import Any, NamedTuple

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
MOST_BITS = 32
# What results and flags call an impairment that is not set, where 0 would be a setting.
OFF = "off"


class _Range(NamedTuple):
    """The values that an impairment's setting may take, and how a message describes them."""

    least: float
    most: float
    words: str
    whole: bool = False


_BITS = _Range(1, MOST_BITS, f"a whole number of bits from 1 to {MOST_BITS}", whole=True)
_PROBABILITY = _Range(0, 1, "a probability from 0 to 1, where 3% is 0.03")
_ANGLE = _Range(0, 360, "a standard deviation from 0 to 360 degrees")
_LEVEL = _Range(-100, 100, "from -100 to 100 dB")
# In the order in which they act. The layer `impairments` has their models.
IMPAIRMENTS = {
    "feedback_bits": _BITS,
    "bad_views": _PROBABILITY,
    "clip_db": _LEVEL,
    "rapp_smoothness": _Range(0.1, 1000, "from 0.1 to 1000"),
    "phase_noise_deg": _ANGLE,
    "phase_offset_deg": _ANGLE,
    "dropout": _PROBABILITY,
    "interference_db": _LEVEL,
    "adc_bits": _BITS,
}


def watts(dbm: ArrayLike) -> Float[Array, "..."]:
    """A power in dBm, in watts."""
    return 10 ** (jnp.asarray(dbm) / 10 - 3)


@jax.tree_util.register_pytree_node_class
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Link:
    """The uplink, with the paper's Table I as its defaults.

    Sizes are static under `jit`, as is which impairments are set. Power, noise, ε and the values
    of the impairments are traced, so a new value compiles nothing.

    The radios are ideal by default. The fields from `feedback_bits` to `adc_bits` are the
    impairments, in the order in which they act. None or "off" leaves one out.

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
        feedback_bits: the bits to which each real number of a device's precoder is rounded.
        bad_views: the probability that a device has another sample's features in place of its own.
        clip_db: the peak power of each transmit antenna's amplifier, in dB above P_k/N_t,k.
        rapp_smoothness: p of Rapp's amplifier, which then takes the place of the hard clip. It
            needs `clip_db`. Solid-state amplifiers have 2 to 3.
        phase_noise_deg: the standard deviation of a device's phase from sample to sample.
        phase_offset_deg: that of a phase which holds for a draw, and which the design does not
            know. 180 is a free-running oscillator.
        dropout: the probability that a device falls silent for a draw, after the design.
        interference_db: one interferer's mean power at a receive antenna, in dB above the noise.
        adc_bits: the resolution of the server's ADC, for each real part at each antenna.
        subcarriers: whether the slots are the subcarriers of one OFDM symbol, and not times.
            Amplifiers and ADCs then act on its waveform. A sweep sets it for TDL and CDL channels.

    Example:
        >>> import taskcomm_jax as tc
        >>> link = tc.Link(tx=(2, 4), rx=8, power_dbm=(20, 30))
        >>> [round(watts, 3) for watts in link.budgets.tolist()]
        [0.1, 1.0]
        >>> tc.Link(clip_db=6, adc_bits=4, dropout=0).impairments
        ('clip_db', 'adc_bits')
    """

    tx: tuple[int, ...] = (4, 4, 4)
    rx: int = 8
    slots: int = 1
    power_dbm: Any = 0.0
    noise_dbm: Any = TABLE_I_NOISE_DBM
    epsilon: Any = 0.0
    real: bool = False
    feedback_bits: Any = None
    bad_views: Any = 0.0
    clip_db: Any = None
    rapp_smoothness: Any = None
    phase_noise_deg: Any = 0.0
    phase_offset_deg: Any = 0.0
    dropout: Any = 0.0
    interference_db: Any = None
    adc_bits: Any = None
    subcarriers: bool = False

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
        # A link holds only the impairments that are set, and the class supplies the defaults of the
        # others. So an ideal link has no leaves for them, and its programs no trace of them.
        for name in IMPAIRMENTS:
            if (value := _impairment(name, self.__dict__.pop(name))) is not None:
                checked[name] = value
        if self.__dict__.pop("subcarriers"):
            checked["subcarriers"] = True
        self.__dict__.update(checked)
        self._check_impairments()

    def _check_impairments(self) -> None:
        if self.rapp_smoothness is not None and self.clip_db is None:
            raise InputError(
                "`rapp_smoothness` shapes the amplifier's limit, so it needs `clip_db`."
            )
        for name in ("phase_noise_deg", "phase_offset_deg", "subcarriers") if self.real else ():
            if name in vars(self):
                raise InputError(f"`{name}` needs complex signals, so it takes no `real=True`.")

    def __repr__(self) -> str:
        held = (field.name for field in dataclasses.fields(self) if field.name in vars(self))
        fields = ", ".join(f"{name}={getattr(self, name)!r}" for name in held)
        return f"{type(self).__name__}({fields})"

    @property
    def impairments(self) -> tuple[str, ...]:
        """The names of the impairments that are set, in the order in which they act."""
        return tuple(name for name in IMPAIRMENTS if name in vars(self))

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
            The traced fields (power, noise, ε and the impairments that are set), and the static
            ones.
        """
        impairments = self.impairments
        static = tuple(getattr(self, name) for name in _STATIC)
        if impairments or self.subcarriers:
            static += impairments, self.subcarriers
        return [getattr(self, name) for name in _TRACED + impairments], static

    @classmethod
    def tree_unflatten(cls, static: Sequence[Any], traced: Sequence[Any]) -> "Link":
        """Put a link together again. JAX calls this.

        Args:
            static: the sizes, `real` and which impairments are set, from `tree_flatten`.
            traced: the power, the noise, ε and the values of those impairments.

        Returns:
            A `Link`, which is not checked.
        """
        # JAX rebuilds pytrees from placeholders and batches, which the checks would refuse.
        link = object.__new__(cls)
        sizes, (impairments, subcarriers) = (
            static[: len(_STATIC)],
            static[len(_STATIC) :] or ((), 0),
        )
        link.__dict__.update(zip(_STATIC + _TRACED + impairments, (*sizes, *traced), strict=True))
        if subcarriers:
            link.__dict__["subcarriers"] = True
        return link


def has_any(link: Link, impairments: Collection[str]) -> bool:
    """Whether any of these is set."""
    return not vars(link).keys().isdisjoint(impairments)


def with_rows(link: Link, rows: int) -> Link:
    """The link of a channel that has the same HᴴH in so many rows."""
    # ΔR adds ε²/(T·rx) to the noise, which must stay as it is.
    return link.replace(rx=rows, epsilon=link.epsilon * (rows / link.rx) ** 0.5)


def without(link: Link, names: Collection[str]) -> Link:
    """The link with these impairments, or `subcarriers`, back at their defaults."""
    if not has_any(link, names):
        return link
    kept = object.__new__(type(link))
    kept.__dict__.update((name, value) for name, value in vars(link).items() if name not in names)
    return kept


def only(link: Link, names: Collection[str]) -> Link:
    """The link with no impairments but these, and with `subcarriers` only if that is among them."""
    return without(link, {*IMPAIRMENTS, "subcarriers"} - {*names})


def ideal(link: Link) -> Link:
    """The link with ideal radios. A program that is given it serves every impairment."""
    return only(link, ())


def check_link(link: Link) -> None:
    """Refuse anything but a single link: `jax.vmap` and `jax.tree.map` can make a batch of them."""
    check_type("link", link, Link)
    check_axes("link.power_dbm", link.power_dbm, {}, {"devices": len(link.tx)})
    for name in ("noise_dbm", *link.impairments):
        check_axes(f"link.{name}", getattr(link, name), {})


def _positive_int(name: str, value: Any) -> int:
    if not isinstance(value, Integral) or int(value) < 1:
        raise InputError(f"{name} must be a whole number from 1, not {value!r}.")
    return int(value)


def _impairment(name: str, value: Any) -> Any:
    """Its checked setting, or None if that leaves the radios ideal."""
    if value is None or value is getattr(Link, name) or (isinstance(value, str) and value == OFF):
        return None
    if isinstance(value, jax.core.Tracer):
        return _float_array(name, value, ())
    least, most, words, whole = IMPAIRMENTS[name]
    number = np.asarray(value)
    is_number = number.shape == () and number.dtype.kind in "iuf"
    if not (is_number and least <= number <= most) or (whole and number % 1):
        shown = f"{number.item():g}" if is_number else repr(value)
        raise InputError(f"`{name}` must be {words}, not {shown}.")
    return None if number == getattr(Link, name) else number.astype(float)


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
