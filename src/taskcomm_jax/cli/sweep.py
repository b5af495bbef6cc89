"""`taskcomm sweep`: methods compared over random channels."""

import contextlib
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from taskcomm_jax.cli import runtime
from taskcomm_jax.cli.file_options import FeatureForm, FeaturesPath
from taskcomm_jax.cli.flags import Seed, numbers
from taskcomm_jax.cli.link_options import ChannelFlags, Draws, LinkFlags, Real, per_device
from taskcomm_jax.errors import InputError

if TYPE_CHECKING:
    from taskcomm_jax.system.features import Features

DEFAULT_POWERS_DBM = "-10,-5,0,5,10,15"


def _axis(help_text: str) -> Any:
    return typer.Option(metavar="A,B", help=help_text)


def sweep(
    features: FeaturesPath,
    out: Annotated[Path, typer.Option(help="Folder for results.csv, the draws and a plot.")],
    *,
    methods: Annotated[str, _axis("The methods to compare.")] = "mcr2,lmmse,iwf,random",
    power_dbm: Annotated[str, _axis("Each device's power budget.")] = DEFAULT_POWERS_DBM,
    slots: Annotated[str | None, _axis("Time slots T.  [default: 1, or a file's]")] = None,
    rx: Annotated[str | None, _axis("Receive antennas.  [default: 8, or a file's]")] = None,
    csi_error: Annotated[str, _axis("Relative error variance of the channel estimate.")] = "0",
    csi_aware: Annotated[bool, typer.Option(help="Receivers count that error as noise.")] = True,
    backoff_db: Annotated[str, _axis("How far each device stays below --power-dbm.")] = "0",
    link_flags: LinkFlags,
    real: Real = False,
    channel_flags: ChannelFlags,
    draws: Draws = None,
    margin: Annotated[
        float | None, typer.Option(help="Stop a point once its accuracy is known to ± this.")
    ] = None,
    seed: Seed = 0,
    baseline: Annotated[
        str | None, typer.Option(metavar="NAME", help="Print paired differences from this method.")
    ] = None,
    target_accuracy: Annotated[
        float | None, typer.Option(help="Print the power at which each method reaches this.")
    ] = None,
    mat: Annotated[bool, typer.Option("--mat", help="Also write results.mat.")] = False,
    block: Annotated[int | None, typer.Option(help="Draws that a core takes at a time.")] = None,
    x64: runtime.X64 = False,
    cluster: runtime.Cluster,
    feature_form: FeatureForm,
) -> None:
    """Measure accuracy over random channels, for several methods.

    After an interruption the same command carries on, and a larger --draws extends a sweep.
    """
    from taskcomm_jax.cli.sweep_report import Extras, report
    from taskcomm_jax.study import sweeps

    names = [name.strip() for name in methods.split(",")]
    powers = numbers("--power-dbm", power_dbm)
    extras = Extras(baseline, target_accuracy, mat)
    extras.check(names, powers)
    data = feature_form.read(features)
    source = channel_flags.source(link_flags.antennas(data))
    levels = [max(powers) - backoff for backoff in _backoffs(backoff_db, data)]
    link = link_flags.build(data, source, power_dbm=levels, real=real)
    with runtime.started(x64=x64, cluster=cluster), resumable():
        sweeps.sweep(
            data, link, names, power_dbm=powers,
            slots=None if slots is None else numbers("--slots", slots, int),
            rx=None if rx is None else numbers("--rx", rx, int),
            csi_error=numbers("--csi-error", csi_error), csi_aware=csi_aware,
            channel=source, draws=draws, margin=margin, seed=seed, block=block, out=out,
        )  # fmt: skip
        report(out, extras)


@contextlib.contextmanager
def resumable() -> Iterator[None]:
    """Tell a user who presses Ctrl-C that nothing is lost."""
    try:
        yield
    except KeyboardInterrupt:
        typer.echo("Interrupted. The same command carries on from here.", err=True)
        raise


def _backoffs(text: str, data: "Features") -> list[float]:
    backoffs = per_device("--backoff-db", text, data)
    if min(backoffs) != 0:
        raise InputError(f"--backoff-db takes 0 for the strongest device and no less, not {text}.")
    return backoffs
