"""The list of axes: every setting that a sweep can vary, and how it changes one experiment.

Tables, files, resuming, plots and the command line work from this list. To add an axis, add an
entry. If sweeps from before it had some value of it, name that in `FORMER_VALUES`.
"""

import dataclasses
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from taskcomm_jax.channels.ageing import MOVED
from taskcomm_jax.errors import InputError
from taskcomm_jax.runtime.declarations import declaration_of
from taskcomm_jax.simulation.setups import NO_IMPAIRMENT, Named, Setup, alike
from taskcomm_jax.system.link import IMPAIRMENTS, OFF, Link
from taskcomm_jax.system.realform import AUTO


class Point(dict[str, Any]):
    """The value of every setting in one experiment, or None where it does not apply. Immutable."""

    def __hash__(self) -> int:  # type: ignore[override]
        return hash(frozenset(self.items()))

    def __missing__(self, name: str) -> None:
        return None

    def but(self, /, **changes: Any) -> "Point":
        """A copy with some values changed."""
        return Point({n: value for n, value in {**self, **changes}.items() if value is not None})

    def on(self, names: Iterable[str]) -> tuple[Any, ...]:
        """Its values on these axes."""
        return tuple(self[name] for name in names)


@dataclasses.dataclass(frozen=True)
class Axis:
    """A setting of an experiment.

    Attributes:
        name: its column. Its flag has dashes for the underscores.
        label, unit: for a plot's axis or a table's heading. The label may hold mathematics.
        phrase: a value in words, with `{}` for the value and `{s}` for a plural.
        kind: float, int, bool, str, `Named`, or object for whatever a user's keyword takes.
        read: its value in an experiment, or None where it does not apply.
        write: the experiment with another value, or None if it cannot be varied.
        bounds: the least value, and the one that values stay below.
        per_device: if a value may be a tuple with an entry a device: the tuple for one number.
        follows: axes that may settle its value. Where they do, it is not an axis of its own.
        keyword: whether it is a keyword of the method's functions or the channel model.
        always: whether every table has its column.
        zero: the phrase for 0 if that is no count, and for `OFF`.
        words: the names that it takes besides its numbers.
    """

    name: str
    label: str
    unit: str
    phrase: str
    kind: type
    read: Callable[[Setup], Any]
    write: Callable[[Setup, Any], Setup] | None
    bounds: tuple[float, float] = (-math.inf, math.inf)
    per_device: Callable[[Any, int], tuple[Any, ...]] | None = None
    follows: tuple[str, ...] = ()
    keyword: bool = False
    always: bool = False
    zero: str = ""
    words: tuple[str, ...] = ()

    @property
    def title(self) -> str:
        """The label with its unit."""
        return f"{self.label} ({self.unit})" if self.unit else self.label

    def describe(self, value: Any) -> str:
        """A value for a reader, as plain text: "2 slots"."""
        if self.zero and value == (OFF if OFF in self.words else 0):
            return self.zero
        if self.kind is bool and value not in (0, 1):  # A user's keyword has this name.
            return own_axis(self.name).describe(value)
        if self.kind is bool:
            return self.phrase if value else f"no {self.phrase}"
        return self.phrase.format(as_text(value), s="s" * (value != 1))


def as_text(value: Any) -> str:
    """A value as a table shows it. One for each device has commas between."""
    if isinstance(value, tuple):
        return ",".join(map(as_text, value))
    return f"{value:.10g}" if isinstance(value, float) else str(value)


def _for_all(value: Any, devices: int) -> tuple[Any, ...]:
    return (value,) * devices


def _for_all_but_first(value: Any, devices: int) -> tuple[Any, ...]:
    return (0.0,) + (value,) * (devices - 1)


def _each(setup: Setup, name: str, value: Any) -> tuple[Any, ...]:
    """A value for each device of the link."""
    devices = len(setup.link.tx)
    if isinstance(value, tuple) and len(value) != devices:
        raise InputError(f"{name} has {len(value)} entries in {value}, for {devices} devices.")
    spread = AXES[name].per_device or _for_all
    return value if isinstance(value, tuple) else spread(value, devices)


def _linked(setup: Setup, **changes: Any) -> Setup:
    return setup.but(link=setup.link.replace(**changes))


def _power(setup: Setup) -> float:
    return float(setup.powers_dbm.max())


def _backoffs(setup: Setup) -> np.ndarray:
    """Rounded, so that the link's own level leaves no trace."""
    return np.round(setup.powers_dbm.max() - setup.powers_dbm, 9)


def _with_power(setup: Setup, power_dbm: float) -> Setup:
    """The strongest device gets this power, and the others keep their offsets."""
    return _linked(setup, power_dbm=power_dbm - _backoffs(setup))


def _backoff(setup: Setup) -> Any:
    first, *others = _backoffs(setup).tolist()
    return (first, *others) if first or len(set(others)) > 1 else max(others, default=0.0)


def backed_off(power_dbm: Any, backoffs: Sequence[float]) -> np.ndarray:
    """Each device's power, when it stays so many dB below `power_dbm`."""
    if min(backoffs) != 0:
        listed = as_text(tuple(backoffs))
        raise InputError(
            f"`backoff_db` takes 0 for the strongest device and no less, not {listed}."
        )
    return power_dbm - np.array(backoffs)


def _with_backoff(setup: Setup, value: Any) -> Setup:
    backoffs = _each(setup, "backoff_db", value)
    return _linked(setup, power_dbm=backed_off(setup.powers_dbm.max(), backoffs))


def _subcarriers(setup: Setup) -> bool | None:
    """It does not apply to TDL and CDL, whose slots are subcarriers whatever is said."""
    declared = declaration_of(setup.channel.value)
    return None if declared and declared.subcarriers else setup.link.subcarriers


def _of_setup(name: str, label: str, phrase: str, kind: type, **more: Any) -> Axis:
    def read(setup: Setup) -> Any:
        return getattr(setup, name).name if kind is Named else kind(getattr(setup, name))

    unit = more.pop("unit", "")
    more = {"read": read, "write": lambda setup, value: setup.but(**{name: value})} | more
    return Axis(name, label, unit, phrase, kind, **more)


def _of_link(name: str, label: str, unit: str, phrase: str, kind: type, **more: Any) -> Axis:
    ways: dict[str, Any] = {
        "read": lambda setup: kind(getattr(setup.link, name)),
        "write": lambda setup, value: _linked(setup, **{name: value}),
    }
    return Axis(name, label, unit, phrase, kind, **ways | more)


def _keyword(name: str, label: str, unit: str, phrase: str, kind: type, **more: Any) -> Axis:
    """A keyword of the channel model, the precoder or the receiver, for all that take it."""

    def read(setup: Setup) -> Any:
        return setup.keyword_settings.get(name)

    def write(setup: Setup, value: Any) -> Setup:
        return setup.but(keywords={**setup.keywords, name: value})

    return Axis(name, label, unit, phrase, kind, read, write, keyword=True, **more)


def _of_motion(name: str, label: str, unit: str, phrase: str) -> Axis:
    axis = _keyword(name, label, unit, phrase, float, bounds=_SIZE)
    return dataclasses.replace(axis, read=lambda setup: setup.motion(name), keyword=False)


def _of_impairment(name: str, label: str, unit: str, phrase: str, off: str) -> Axis:
    """The link checks its values."""
    kind = int if IMPAIRMENTS[name].whole else float

    def read(setup: Setup) -> Any:
        return OFF if (value := getattr(setup.link, name)) is None else kind(value)

    def write(setup: Setup, value: Any) -> Setup:
        changes = {name: value}
        # With no limit there is no amplifier to shape, so those points have no smoothness.
        if changes.get("clip_db", AXES["clip_db"].read(setup)) == OFF:
            changes["rapp_smoothness"] = None
        return _linked(setup, **changes)

    words = (OFF,) if getattr(Link, name) is None else ()
    return Axis(name, label, unit, phrase, kind, read, write, zero=off, words=words)


_COUNT, _SIZE, _SHARE = (1, math.inf), (0, math.inf), (0, 1)

# In the order in which they are applied, and in which a sweep's rows run: the last is the fastest.
# fmt: off
_LISTED = (
    _of_setup("data", "Features", "{}", Named, follows=("devices", "feature_size")),
    _of_setup("channel", "Channel", "{}", Named),
    _of_setup("devices", "Devices $K$", "{} device{s}", int, bounds=_COUNT, follows=("data",),
              read=lambda setup: len(setup.dims)),
    _of_setup("feature_size", "Feature size $D_k$", "feature size {}", int, bounds=_COUNT,
              follows=("data",),
              read=lambda setup: setup.feature_size or alike(setup.data.value.dims)),
    _of_link("tx", "Transmit antennas $N_{t,k}$", "", "{} tx antenna{s}", int, bounds=_COUNT,
             per_device=_for_all, read=lambda setup: alike(setup.link.tx),
             write=lambda setup, value: _linked(setup, tx=_each(setup, "tx", value))),
    _keyword("rician_factor", r"Rician factor $\kappa$", "", "Rician factor {}", float),
    _keyword("distance_m", "Distance", "m", "{} m", float, per_device=_for_all),
    _keyword("rx_correlation", "Correlation at the server", "", "rx correlation {}", float),
    _keyword("tx_correlation", "Correlation at the devices", "", "tx correlation {}", float),
    _keyword("channel_scale", "Channel scale", "", "{}", str),
    _keyword("per_slot", "A channel for each slot", "", "fading by slot", bool),
    _keyword("delay_spread_s", "Delay spread", "s", "delay spread {} s", float),
    _keyword("subcarrier_spacing_hz", "Subcarrier spacing", "Hz", "spacing {} Hz", float),
    _keyword("rx_rows", "Rows of the server's array", "", "{} rx row{s}", int, bounds=_COUNT),
    _keyword("tx_rows", "Rows of a device's array", "", "{} tx row{s}", int, bounds=_COUNT),
    _keyword("bearing_deg", "Bearing", "degrees", "bearing {}", float, per_device=_for_all),
    Axis(MOVED, "Way moved", "wavelengths", "moved {} wavelength{s}", float,
         lambda setup: setup.keyword_settings.get(MOVED) or None, None, keyword=True),
    _keyword("loading", "MAP loading", "", "loading {}", float, bounds=_SIZE, words=(AUTO,)),
    _keyword("max_steps", "Most solver steps", "", "at most {} step{s}", int, bounds=(1, 2**31)),
    _keyword("rtol", "Solver tolerance", "", "rtol {}", float, bounds=_SIZE),
    _of_link("epsilon", r"Coding precision $\epsilon$", "", "epsilon {}", float, bounds=_SIZE),
    _of_link("noise_dbm", "Noise power", "dBm", "noise {} dBm", float),
    Axis("backoff_db", "Back-off", "dB", "back-off {} dB", float, _backoff, _with_backoff,
         bounds=_SIZE, per_device=_for_all_but_first),
    Axis("power_dbm", "Transmit power", "dBm", "{} dBm", float, _power, _with_power,
         follows=("snr_db", "noise_dbm"), always=True),
    Axis("snr_db", "SNR", "dB", "SNR {} dB", float,
         lambda setup: round(float(setup.powers_dbm.max() - setup.link.noise_dbm), 10) + 0.0,
         lambda setup, value: _with_power(setup, value + setup.link.noise_dbm),
         follows=("power_dbm", "noise_dbm")),
    _of_link("slots", "Time slots $T$", "", "{} slot{s}", int, bounds=_COUNT, always=True),
    _of_link("rx", "Receive antennas $N_r$", "", "{} rx antenna{s}", int, bounds=_COUNT,
             always=True),
    _of_setup("csi_error", "Relative error variance of the estimate", "CSI error {}", float,
              bounds=_SHARE, always=True),
    _of_setup("pilots", "Pilots $L$", "{} pilot{s}", int, bounds=(0, 2**31), zero="known channel"),
    _of_setup("age_s", "Age of the channel", "age {} s", float, unit="s", bounds=_SIZE),
    _of_motion("carrier_hz", "Carrier frequency", "Hz", "carrier {} Hz"),
    _of_motion("speed_mps", "Speed", "m/s", "{} m/s"),
    _of_impairment("feedback_bits", "Feedback resolution", "bits", "{}-bit feedback",
                   "exact feedback"),
    _of_impairment("bad_views", "Probability of a bad view", "", "bad views {}", "no bad views"),
    _of_impairment("clip_db", "Clipping level", "dB", "clipping at {} dB", "no clipping"),
    _of_impairment("rapp_smoothness", "Rapp smoothness $p$", "", "Rapp smoothness {}",
                   "hard limit"),
    _of_impairment("phase_noise_deg", "Phase noise", "degrees", "phase noise {}°",
                   "no phase noise"),
    _of_impairment("phase_offset_deg", "Phase offset", "degrees", "phase offset {}°",
                   "no phase offset"),
    _of_impairment("dropout", "Probability of dropout", "", "dropout {}", "no dropout"),
    _of_impairment("interference_db", "Interference over noise", "dB", "interference {} dB",
                   "no interference"),
    _of_impairment("adc_bits", "ADC resolution", "bits", "{}-bit ADC", "ideal ADC"),
    _of_setup("own_impairment", "Impairment", "{}", Named),
    _of_link("subcarriers", "Slots are subcarriers", "", "OFDM", bool, read=_subcarriers),
    _of_setup("robust_precoding", "Robust precoding", "robust precoding", bool),
    _of_setup("robust_receiver", "Robust receiver", "robust receiver", bool),
    _of_setup("csi_aware", "CSI error counted as noise", "allowance for CSI error", bool),
    _of_setup("equal_power", "Equal radiated power", "equal power", bool),
    _of_setup("cap_power", "Radiated power capped", "capped power", bool),
    _of_setup("receiver", "Receiver", "{} receiver", str),
    _of_link("real", "Real-valued link", "", "real-valued link", bool, write=None),
    _of_setup("x64", "float64", "float64", bool, write=None),
    _of_setup("seed", "Seed", "seed {}", int, write=None),
    Axis("replicate", "Training", "", "training {}", int, lambda _: None, None),
    _of_setup("method", "Method", "{}", Named, always=True),
)
# fmt: on
AXES: dict[str, Axis] = {axis.name: axis for axis in _LISTED}
# The axes of the radios' faults, with their values on ideal radios. Programs are older than these
# names, and may have them as keywords of their own functions: see `grid.claimed_names`.
IDEAL_RADIOS = {
    **{name: OFF if getattr(Link, name) is None else 0.0 for name in IMPAIRMENTS},
    "own_impairment": NO_IMPAIRMENT.name, "subcarriers": False, "robust_receiver": False,
}  # fmt: skip
# What a saved point that lacks one of these axes was swept at. It is not None, which means that an
# axis does not apply, and would set perfect knowledge at every number of pilots.
FORMER_VALUES = {
    "pilots": 0, "age_s": 0.0, "robust_precoding": False, "cap_power": False, "receiver": "map",
    **IDEAL_RADIOS,
}  # fmt: skip
# Points that differ only in these are pooled. `pool_results` alone gives points a replicate.
POOLED = ("replicate", "seed")


def settings_to_vary() -> list[str]:
    """The axes that take a list of plain values."""
    return [name for name, axis in AXES.items() if axis.write and axis.kind is not Named]


def axis_named(name: str) -> Axis:
    """The listed axis, or else that of a keyword of a user's function."""
    return AXES[name] if name in AXES else own_axis(name)


def own_axis(name: str) -> Axis:
    """The axis of a keyword of a user's function."""
    label = name.replace("_", " ").strip()
    phrase = label.replace("{", "{{").replace("}", "}}") + " {}"
    return _keyword(name, label, "", phrase, object)


def describe_setting(row: Mapping[str, Any], names: Iterable[str]) -> str:
    """A row's values on some axes, for a reader: "0 dBm, 2 slots"."""
    return ", ".join(axis_named(n).describe(row[n]) for n in names if row.get(n) is not None)
