"""The flags that impair the radios and sensors."""

from typing import Annotated, Any, NamedTuple

from typer import Option

from taskcomm_jax.cli.flags import given, numbers
from taskcomm_jax.errors import InputError

_SUBCARRIERS = "Treat the slots as OFDM subcarriers, as TDL and CDL always do."

Subcarriers = Annotated[bool, Option("--subcarriers", help=_SUBCARRIERS)]


def _flag(metavar: str, help_text: str, default: str) -> Any:
    return Option(metavar=metavar, help=f"{help_text}  [default: {default}]")


class ImpairmentFlags(NamedTuple):
    """In the order in which they act. Each is text, since in a sweep it can be an axis."""

    feedback_bits: Annotated[
        str | None, _flag("BITS", "Bits per real number of a precoder.", "off")
    ] = None
    bad_views: Annotated[
        str | None,
        _flag("P", "The probability that a device has another sample's features.", "0"),
    ] = None
    clip_db: Annotated[
        str | None,
        _flag("DB", "Each antenna's peak power, above its share of the budget.", "off"),
    ] = None
    rapp_smoothness: Annotated[
        str | None,
        _flag("P", "Soften --clip-db by Rapp's amplifier model.", "off"),
    ] = None
    phase_noise_deg: Annotated[
        str | None,
        _flag("DEG", "Standard deviation of a device's phase, redrawn for each sample.", "0"),
    ] = None
    phase_offset_deg: Annotated[
        str | None,
        _flag(
            "DEG",
            (
                "Standard deviation of a device's phase, redrawn for each channel. 180 is "
                "free-running."
            ),
            "0",
        ),
    ] = None
    dropout: Annotated[
        str | None,
        _flag("P", "The probability that a device falls silent after the design.", "0"),
    ] = None
    interference_db: Annotated[
        str | None, _flag("DB", "One interferer's power at an antenna, above the noise.", "off")
    ] = None
    adc_bits: Annotated[
        str | None, _flag("BITS", "The resolution of the server's ADCs.", "off")
    ] = None

    def fields(self) -> dict[str, Any]:
        """Those of the link that these flags set, for a command in which they are no axes."""
        from taskcomm_jax.simulation.axes import AXES

        fields = {}
        for name, text in given(self).items():
            flag = f"--{name.replace('_', '-')}"
            value, *others = numbers(flag, text, AXES[name].kind, AXES[name].words)
            if others:
                raise InputError(f"This command takes one {flag}.")
            fields[name] = value
        return fields
