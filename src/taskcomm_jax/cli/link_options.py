"""The flags that describe the link and its channel."""

import functools
import re
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, NamedTuple

from typer import Option

from taskcomm_jax.cli.file_options import ChannelForm, short_names
from taskcomm_jax.cli.flags import given, numbers, refuse
from taskcomm_jax.errors import InputError

if TYPE_CHECKING:
    from taskcomm_jax.channels.shared import ChannelModel
    from taskcomm_jax.system.link import Link

MODELS = ("rician", "rayleigh", *(f"{kind}-{p}" for kind in ("tdl", "cdl") for p in "abcde"))
LOADING_HELP = (
    "Diagonal loading of the class covariances, relative to each feature's variance. auto is "
    "0.05, or more for min-error at high SNR.  [default: auto]"
)
_DRAWS = "Random channels per result.  [default: 1000, or all of a file's]"
_EPSILON = "The coding precision ε in the objective ΔR."
_SCALE = (
    "Give unit mean energy to each device's channel matrix (unit-norm) or each entry "
    "(unit-entries).  [default: unit-norm]"
)
_CHOICES = "rician, rayleigh, tdl-a to tdl-e, cdl-a to cdl-e, or a file"
_PICK = "Pick each draw's devices at random from the file's transmitters."
_TABLE_I_ANTENNAS = 4
_TX = "Transmit antennas: one value, or one per device.  [default: 4, or a file's]"
_NOISE = (
    "Noise power per antenna, in the channel's units.  [default: -10.05, the paper's with path "
    "loss included]"
)

Real = Annotated[bool, Option("--real", help="Real-valued signals, channel and noise.")]
EqualPower = Annotated[
    bool,
    Option(
        "--equal-power",
        help="Scale each device to radiate exactly its budget on the test set.",
    ),
]
Loading = Annotated[str | None, Option(metavar="X|auto", help=LOADING_HELP)]
Draws = Annotated[int | None, Option(help=_DRAWS)]


class LinkFlags(NamedTuple):
    """Where the link differs from Table I."""

    tx: Annotated[str | None, Option(metavar="N1,N2", help=_TX)] = None
    noise_dbm: Annotated[float | None, Option(help=_NOISE)] = None
    epsilon: Annotated[float, Option(help=_EPSILON)] = 0.0
    backoff_db: Annotated[
        str, Option(metavar="B1,B2", help="How far each device stays below --power-dbm.")
    ] = "0"

    def antennas(self, devices: int) -> list[int] | None:
        """Those of each device, if --tx gives them."""
        return None if self.tx is None else per_device("--tx", self.tx, devices, int)

    def build(self, devices: int, channel: Any = None, **changes: Any) -> "Link":
        """The link of so many devices, sized to `channel` if that is a stack.

        `changes` are further fields of the link. One that is None changes nothing.
        """
        from taskcomm_jax.simulation.axes import backed_off
        from taskcomm_jax.system.link import Link

        antennas = self.antennas(devices)
        each, sizes = _TABLE_I_ANTENNAS, {}
        if channel is not None and not callable(channel):
            each, left_over = divmod(channel.shape[-1], devices)
            if channel.pick_transmitters:
                each = channel.tx[0]
            elif left_over and antennas is None:
                raise InputError(
                    f"{devices} devices cannot share the channels' {channel.shape[-1]} transmit "
                    f"antennas equally: give --tx."
                )
            sizes = {"rx": channel.shape[-2], "slots": channel.shape[1] if channel.ndim == 4 else 1}
        changes = {"noise_dbm": self.noise_dbm, "epsilon": self.epsilon} | changes
        link = Link(tx=tuple(antennas or [each] * devices), **sizes)
        link = link.replace(**{name: value for name, value in changes.items() if value is not None})
        backoffs = per_device("--backoff-db", self.backoff_db, devices)
        return link.replace(power_dbm=backed_off(link.power_dbm, backoffs))


class Fading(NamedTuple):
    """The options of a channel model."""

    rician_factor: Annotated[
        float | None, Option(help="The Rician K-factor, not in dB.  [default: 1]")
    ] = None
    channel_scale: Annotated[str | None, Option(metavar="NAME", help=_SCALE)] = None
    rx_correlation: Annotated[
        float | None, Option(help="Correlation of adjacent receive antennas.  [default: 0]")
    ] = None
    tx_correlation: Annotated[
        float | None, Option(help="Correlation of adjacent transmit antennas.  [default: 0]")
    ] = None
    per_slot: Annotated[bool, Option("--per-slot", help="A fresh channel in every slot.")] = False
    distance_m: Annotated[
        str | None,
        Option(
            metavar="D1,D2",
            help="Distance from the server: one value, or one per device.  [default: 240]",
        ),
    ] = None
    delay_spread_s: Annotated[
        float | None, Option(help="Delay spread of TDL and CDL.  [default: 100e-9]")
    ] = None
    subcarrier_spacing_hz: Annotated[
        float | None, Option(help="Subcarrier spacing of TDL and CDL.  [default: 30e3]")
    ] = None
    rx_rows: Annotated[
        int | None, Option(help="CDL: rows of the server's antenna panel.  [default: 1]")
    ] = None
    tx_rows: Annotated[
        int | None, Option(help="CDL: rows of each device's antenna panel.  [default: 1]")
    ] = None
    bearing_deg: Annotated[
        str | None,
        Option(
            metavar="B1,B2",
            help="CDL: each device's direction from the server.  [default: random]",
        ),
    ] = None

    def model(self, name: str) -> "ChannelModel":
        """The named model, with those of these options that it takes."""
        from taskcomm_jax import channels

        options = {flag: value for flag, value in given(self).items() if flag in _keywords(name)}
        for flag in options.keys() & {"distance_m", "bearing_deg"}:
            options[flag] = tuple(numbers(f"--{flag.replace('_', '-')}", options[flag]))
        kind, _, profile = name.partition("-")
        keywords = {_keywords(name)[flag]: value for flag, value in options.items()}
        keywords |= {"profile": profile.upper()} if profile else {}
        model = getattr(channels, kind)
        return functools.partial(model, **keywords) if keywords else model


def _keywords(model: str) -> dict[str, str]:
    """A named model's keywords, under the names that flags and axes give them."""
    from taskcomm_jax import channels
    from taskcomm_jax.simulation.setups import keywords_by_axis

    function = getattr(channels, model.partition("-")[0])
    return {axis: keyword.name for axis, keyword in keywords_by_axis(function, "channel").items()}


class ChannelFlags(NamedTuple):
    """Where channels come from: a model with its options, or a file with its form."""

    channel: Annotated[
        str,
        Option(
            metavar="NAME|FILE",
            help=f"{_CHOICES}. TDL and CDL are the wideband models of 3GPP. sweep takes several.",
        ),
    ] = "rician"
    fading: Fading = Fading()
    form: ChannelForm = ChannelForm()
    pick_transmitters: Annotated[bool, Option("--pick-transmitters", help=_PICK)] = False

    def sources(self, tx: list[int] | None) -> dict[str, Any]:
        """Each model, or the stack in each file for devices with these antennas, by name."""
        whole = Path(self.channel).exists()
        listed = [self.channel] if whole else [name.strip() for name in self.channel.split(",")]
        listed = [n.lower() if n.lower() in MODELS and not Path(n).exists() else n for n in listed]
        paths = [Path(name) for name in listed if name not in MODELS]
        for name in set(listed) - set(MODELS):
            if not name or not Path(name).exists():
                raise InputError(f"--channel takes {_CHOICES}, and {name!r} is none.")
        if not paths and (self.form.layout or self.form.channel_variable):
            raise InputError("--layout and --channel-variable need a file in --channel.")
        if not paths and self.pick_transmitters:
            raise InputError("--pick-transmitters needs a file in --channel.")
        if len(paths) == len(listed):
            refuse(given(self.fading), "{} sets a model, but --channel names a file.")
        for flag in given(self.fading):
            takers = [name for name in MODELS if flag in _keywords(name)]
            if not set(takers) & set(listed):
                kinds = dict.fromkeys(re.sub("-.", "-…", name) for name in takers)
                refuse([flag], f"{{}} needs --channel {' or '.join(kinds)}.")
        stems = dict(zip(paths, short_names(paths, taken=MODELS), strict=True))
        return {
            stems.get(Path(name), name): (
                self.fading.model(name)
                if name in MODELS
                else self.form.read(Path(name), tx, self.pick_transmitters)
            )
            for name in listed
        }

    def source(self, tx: list[int] | None) -> Any:
        """The one model or stack, for a command that has no axis of channels."""
        first, *others = self.sources(tx).values()
        if others:
            raise InputError("This command takes one --channel.")
        return first


def one_loading(text: str | None) -> float | str | None:
    """The value of --loading, for a command in which it is no axis."""
    if text is None:
        return None
    first, *others = numbers("--loading", text, words=["auto"])
    if others:
        raise InputError("This command takes one --loading.")
    return first


def per_device(flag: str, text: str, devices: int, kind: type = float) -> list[Any]:
    """A value for each device, from one for all or one for each."""
    values = numbers(flag, text, kind)
    if len(values) not in (1, devices):
        raise InputError(
            f"The features come from {devices} devices, but {flag} lists {len(values)} values."
        )
    return values * (devices // len(values))
