"""The flags that describe the link and its channel, shared by the commands."""

import functools
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, NamedTuple

import typer

from taskcomm_jax.errors import InputError

if TYPE_CHECKING:
    import numpy as np

    from taskcomm_jax.channels.shared import ChannelModel
    from taskcomm_jax.system.features import Features
    from taskcomm_jax.system.link import Link

MODELS = ("rician", "rayleigh")
_TABLE_I_ANTENNAS = 4

Tx = Annotated[
    str | None,
    typer.Option(
        metavar="N1,N2",
        help="Transmit antennas: one count, or one a device.  "
        "[default: 4, or an equal share of a channel file's]",
    ),
]
NoiseDbm = Annotated[
    float | None,
    typer.Option(
        help="Noise per antenna, in the channel's units.  [default: -10.05, which is Table I's "
        "with the path loss folded in]"
    ),
]
Epsilon = Annotated[float, typer.Option(help="The coding precision ε of ΔR.")]
Real = Annotated[bool, typer.Option("--real", help="Real-valued signals, channel and noise.")]
Seed = Annotated[int, typer.Option(help="Seed of every random choice.")]
Draws = Annotated[
    int | None,
    typer.Option(help="Channel draws a point.  [default: 1000, or as many as a file holds]"),
]
Channel = Annotated[
    str, typer.Option(metavar="NAME|FILE", help="rician, rayleigh, or a file of channels.")
]
RicianFactor = Annotated[
    float | None, typer.Option(help="Line-of-sight over scattered power, not in dB.  [default: 1]")
]
ChannelScale = Annotated[
    str | None,
    typer.Option(metavar="NAME", help="unit-norm (E‖H_k‖² = 1, the default) or unit-entries."),
]
RxCorrelation = Annotated[float | None, typer.Option(help="Between neighbouring server antennas.")]
TxCorrelation = Annotated[float | None, typer.Option(help="Between neighbouring device antennas.")]
PerSlot = Annotated[bool, typer.Option("--per-slot", help="A fresh channel in every slot.")]
DistanceM = Annotated[
    str | None, typer.Option(metavar="D1,D2", help="One distance, or one a device.  [default: 240]")
]


class Fading(NamedTuple):
    """The flags of a channel model, as they were typed."""

    rician_factor: float | None = None
    channel_scale: str | None = None
    rx_correlation: float | None = None
    tx_correlation: float | None = None
    per_slot: bool = False
    distance_m: str | None = None

    def given(self) -> dict[str, Any]:
        """Those that the user set."""
        return {k: v for k, v in self._asdict().items() if v is not None and v is not False}


class ChannelFile(NamedTuple):
    """The flags that settle an ambiguous channel file."""

    layout: str | None = None
    variable: str | None = None
    encoding: str | None = None
    decimal: str | None = None


def numbers(flag: str, text: str, kind: type = float) -> list[Any]:
    """A flag's comma-separated values."""
    try:
        return [kind(part.replace("−", "-")) for part in text.split(",")]
    except ValueError:
        wanted = "whole numbers" if kind is int else "numbers"
        raise InputError(f"{flag} takes {wanted} with commas between, not {text!r}.") from None


def per_device(flag: str, text: str, data: "Features", kind: type = float) -> list[Any]:
    """A value for each device, from one for all or one for each."""
    values, devices = numbers(flag, text, kind), len(data.dims)
    if len(values) not in (1, devices):
        raise InputError(
            f"The features come from {devices} devices, but {flag} lists {len(values)} values."
        )
    return values * (devices // len(values))


def channel_model(name: str, fading: Fading) -> "ChannelModel":
    """The named model with its options set."""
    from taskcomm_jax import channels

    if name not in MODELS:
        raise InputError(f"--channel must be {' or '.join(MODELS)}, not {name!r}.")
    if name == "rayleigh" and fading.rician_factor is not None:
        raise InputError("--rician-factor needs --channel rician.")
    keywords = {"rician_factor": "factor", "channel_scale": "scale"}
    options = {keywords.get(flag, flag): value for flag, value in fading.given().items()}
    if fading.distance_m is not None:
        options["distance_m"] = tuple(numbers("--distance-m", fading.distance_m))
    model = getattr(channels, name)
    return functools.partial(model, **options) if options else model


def read_channels(path: Path, data: "Features", tx: str | None, form: ChannelFile) -> "np.ndarray":
    """`load_channels`, from the flags as they were typed."""
    from taskcomm_jax.io.channels import load_channels

    antennas = None if tx is None else per_device("--tx", tx, data, int)
    return load_channels(path, tx=antennas, **form._asdict())


def channel_source(
    channel: str,
    fading: Fading,
    data: "Features",
    tx: str | None,
    form: ChannelFile,
) -> Any:
    """The channel model, or the stack of channels in a file."""
    if channel in MODELS:
        if form.layout or form.variable:
            raise InputError("--layout and --channel-variable need a file in --channel.")
        return channel_model(channel, fading)
    if not Path(channel).exists():
        raise InputError(f"--channel takes rician, rayleigh or a file, and {channel!r} is none.")
    for flag in fading.given():
        raise InputError(f"--{flag.replace('_', '-')} sets a model, but --channel names a file.")
    return read_channels(Path(channel), data, tx, form)


def build_link(
    data: "Features", tx: str | None, noise_dbm: float | None, stack: "np.ndarray | None" = None
) -> "Link":
    """Table I for these features' devices, sized to a stack of channels if there is one."""
    from taskcomm_jax.system.link import Link

    devices = len(data.dims)
    if tx is not None:
        antennas = per_device("--tx", tx, data, int)
    elif stack is None:
        antennas = [_TABLE_I_ANTENNAS] * devices
    elif stack.shape[-1] % devices:
        raise InputError(
            f"{devices} devices cannot share the channels' {stack.shape[-1]} transmit antennas "
            f"equally: give --tx."
        )
    else:
        antennas = [stack.shape[-1] // devices] * devices
    link = Link(tx=tuple(antennas))
    if stack is not None:
        link = link.replace(rx=stack.shape[-2], slots=stack.shape[1] if stack.ndim == 4 else 1)
    return link if noise_dbm is None else link.replace(noise_dbm=noise_dbm)
