"""`taskcomm sweep`: methods compared over random channels."""

import contextlib
import dataclasses
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Option

from taskcomm_jax.cli import runtime
from taskcomm_jax.cli.axis_options import AxisFlags, say_how_read
from taskcomm_jax.cli.file_options import FeatureForm, short_names
from taskcomm_jax.cli.flags import Seed, given
from taskcomm_jax.cli.link_options import (
    ChannelFlags,
    Draws,
    EqualPower,
    LinkFlags,
    Real,
    per_device,
)
from taskcomm_jax.cli.report import check_before_sweep, report_sweep
from taskcomm_jax.cli.report_options import ReportFlags
from taskcomm_jax.errors import InputError

_FEATURES = "Files or folders of features. Several are the axis data."


def sweep(
    features: Annotated[list[Path], typer.Argument(metavar="FEATURES...", help=_FEATURES)],
    out: Annotated[Path, Option(help="Folder for results.csv, the draws and a plot.")],
    *,
    methods: Annotated[
        str, Option(metavar="A,B", help="The methods to compare. NAME@PATH sends those features.")
    ] = "mcr2,lmmse,iwf,random",
    axis_flags: AxisFlags,
    equal_power: EqualPower = False,
    csi_aware: Annotated[bool, Option(help="Receivers count the CSI error as noise.")] = True,
    robust_precoding: Annotated[
        bool, Option("--robust-precoding", help="Precoders count it as noise too.")
    ] = False,
    backoff_db: Annotated[
        str, Option(metavar="B1,B2", help="How far each device stays below --power-dbm.")
    ] = "0",
    link_flags: LinkFlags,
    real: Real = False,
    channel_flags: ChannelFlags,
    draws: Draws = None,
    margin: Annotated[
        float | None, Option(help="Stop a point once its accuracy is known to ± this.")
    ] = None,
    seed: Seed = 0,
    report_flags: ReportFlags,
    block: Annotated[int | None, Option(help="Draws that a core takes at a time.")] = None,
    x64: runtime.X64 = False,
    cluster: runtime.Cluster,
    feature_form: FeatureForm,
) -> None:
    """Measure accuracy over random channels, for several methods, along any axes.

    Only what --out lacks is computed: the same command carries on after an interruption, and more
    methods, values, axes or draws grow the folder.
    """
    from taskcomm_jax.study import sweeps

    names = [name.strip() for name in methods.split(",")]
    fixed = given(link_flags) | given(channel_flags.fading)
    fixed |= {"backoff_db": backoff_db} if backoff_db != "0" else {}
    axes = axis_flags.values()
    data = dict(zip(short_names(features), map(feature_form.read, features), strict=True))
    compared = {name: _method(name, feature_form) for name in names} if "@" in methods else names
    largest = max(data.values(), key=lambda one: len(one.dims))
    say_how_read(fixed, len(largest.dims))
    channels = channel_flags.sources(link_flags.antennas(largest))
    named = {"method": names, "data": list(data), "channel": list(channels)}
    check_before_sweep(out, report_flags, axes | named)
    stack = next((one for one in channels.values() if not callable(one)), None)
    # Beside a file, --tx says which antennas are whose.
    for name in fixed.keys() & axes.keys() - ({"tx"} if stack is not None else set()):
        raise InputError(f"--{name.replace('_', '-')} is given twice: by itself, and in --vary.")
    backoffs = per_device("--backoff-db", backoff_db, largest)
    if min(backoffs) != 0:
        raise InputError(
            f"--backoff-db takes 0 for the strongest device and no less, not {backoff_db}."
        )
    link = link_flags.build(largest, stack, power_dbm=[0 - db for db in backoffs], real=real)
    with runtime.started(x64=x64, cluster=cluster), resumable():
        sweeps.sweep(
            data, link, compared, vary=axes, csi_aware=csi_aware, equal_power=equal_power,
            robust_precoding=robust_precoding, channel=channels, draws=draws, margin=margin,
            seed=seed, block=block, out=out,
        )  # fmt: skip
        report_sweep(out, report_flags)


def _method(text: str, form: FeatureForm) -> Any:
    """A method's name, perhaps followed by @ and the features that its devices send."""
    from taskcomm_jax.montecarlo.methods import as_method

    name, at, path = text.partition("@")
    return dataclasses.replace(as_method(name), features=form.read(Path(path))) if at else name


@contextlib.contextmanager
def resumable() -> Iterator[None]:
    """Tell a user who presses Ctrl-C that nothing is lost."""
    try:
        yield
    except KeyboardInterrupt:
        typer.echo("Interrupted. The same command carries on from here.", err=True)
        raise
