"""The flags that give a sweep its axes."""

from collections.abc import Mapping
from typing import Annotated, Any, NamedTuple

from typer import Option, echo

from taskcomm_jax.cli.flags import given, numbers
from taskcomm_jax.cli.impairment_options import ImpairmentFlags
from taskcomm_jax.cli.link_options import LOADING_HELP
from taskcomm_jax.errors import InputError

DEFAULT_POWERS_DBM = "-10,-5,0,5,10,15"
_TRUTHS = {"0": False, "false": False, "no": False, "1": True, "true": True, "yes": True}
_RECEIVER = "map, or heavy-tailed for test data unlike the training data.  [default: map]"
_VARY = (
    "Sweep any setting that taskcomm info lists, or a method's own, as in rician-factor=0,1,8. "
    "May be repeated."
)


def _axis(help_text: str) -> Any:
    return Option(metavar="A,B", help=help_text)


class AxisFlags(NamedTuple):
    """`--vary`, and short forms of it for the commonest axes."""

    power_dbm: Annotated[str | None, _axis("Each device's power budget.  [default: -10:15:5]")] = (
        None
    )
    snr_db: Annotated[str | None, _axis("The SNR, in place of --power-dbm.")] = None
    slots: Annotated[
        str | None, _axis("Channel uses per sample, T.  [default: 1, or a file's]")
    ] = None
    rx: Annotated[str | None, _axis("Receive antennas.  [default: 8, or a file's]")] = None
    csi_error: Annotated[
        str | None, _axis("Relative error variance of the channel estimate.  [default: 0]")
    ] = None
    pilots: Annotated[
        str | None,
        _axis("Pilots for channel estimation, in place of --csi-error.  [default: 0, none]"),
    ] = None
    age_s: Annotated[str | None, _axis("The age of the precoder's CSI.  [default: 0]")] = None
    speed_mps: Annotated[str | None, _axis("The devices' speed, for --age-s.")] = None
    carrier_hz: Annotated[str | None, _axis("The carrier, for --age-s.  [default: 3.5e9]")] = None
    impairments: ImpairmentFlags = ImpairmentFlags()
    loading: Annotated[str | None, _axis(LOADING_HELP)] = None
    receiver: Annotated[str | None, _axis(_RECEIVER)] = None
    vary: Annotated[list[str] | None, Option(metavar="NAME=A,B", help=_VARY)] = None

    def values(self) -> dict[str, list[Any]]:
        """The values of each axis, by the name of its column."""
        typed = [(name, text) for name, text in given(self).items() if name != "vary"]
        for pair in self.vary or ():
            name, equals, text = pair.partition("=")
            if not equals:
                raise InputError(f"--vary takes NAME=VALUES, as in tx=2,4, not {pair!r}.")
            typed.append((name.strip().lstrip("-").replace("-", "_"), text))
        names = [name for name, _ in typed]
        if twice := [name for name in names if names.count(name) > 1]:
            raise InputError(f"{_flag(twice[0])} is given twice: list all its values at once.")
        if not {"power_dbm", "snr_db"} & set(names):
            typed.append(("power_dbm", DEFAULT_POWERS_DBM))
        return {name: self._parsed(name, text) for name, text in typed}

    def _parsed(self, name: str, text: str) -> list[Any]:
        from taskcomm_jax.simulation.axes import AXES, settings_to_vary

        flag = _flag(name) if name in given(self) else f"--vary {_flag(name)[2:]}"
        if name not in settings_to_vary():
            return _of_a_method(name, flag, text)
        if (kind := AXES[name].kind) in (int, float):
            return numbers(flag, text, kind, AXES[name].words)
        words = [word.strip() for word in text.split(",")]
        return [_TRUTHS.get(word.lower(), word) for word in words] if kind is bool else words


def _of_a_method(name: str, flag: str, text: str) -> list[Any]:
    """The values of a built-in method's own setting: numbers and words, which it checks."""
    from taskcomm_jax.schemes.named import method_keywords
    from taskcomm_jax.simulation.axes import settings_to_vary

    if name not in method_keywords():
        names = dict.fromkeys([*settings_to_vary(), *method_keywords()])
        known = ", ".join(one.replace("_", "-") for one in names)
        raise InputError(f"--vary knows no {name.replace('_', '-')!r}: choose from {known}.")
    words = [word for word in map(str.strip, text.lower().split(",")) if word[:1].isalpha()]
    values: list[Any] = numbers(flag, text, float, words)
    return [int(x) if isinstance(x, float) and x.is_integer() else x for x in values]


def say_how_read(typed: Mapping[str, Any], devices: int) -> None:
    """Some lists look like axes, but give one value a device: say so, or refuse their length."""
    from taskcomm_jax.simulation.axes import axis_named

    for name, text in typed.items():
        if axis_named(name).per_device and (count := len(numbers(_flag(name), text))) > 1:
            advice = f"For an axis, use --vary {_flag(name)[2:]}={text}."
            if count != devices:
                raise InputError(
                    f"The features come from {devices} devices, but {_flag(name)} lists {count} "
                    f"values, and takes one a device. {advice}"
                )
            echo(f"{_flag(name)} {text} is read as one value for each device. {advice}", err=True)


def _flag(name: str) -> str:
    return f"--{name.replace('_', '-')}"
