"""`taskcomm sweep`: methods compared over random channels."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Option

from taskcomm_jax.cli import runtime
from taskcomm_jax.cli.axis_options import AxisFlags, say_how_read
from taskcomm_jax.cli.file_options import FeatureForm, short_names
from taskcomm_jax.cli.flags import Seed, given
from taskcomm_jax.cli.impairment_options import Subcarriers
from taskcomm_jax.cli.link_options import (
    ChannelFlags,
    Draws,
    EqualPower,
    LinkFlags,
    Real,
)
from taskcomm_jax.cli.report import check_before_sweep, report_sweep
from taskcomm_jax.cli.report_options import ReportFlags
from taskcomm_jax.cli.seeds import common_trainings, output_folders, trainings_in
from taskcomm_jax.errors import InputError

_FEATURES = (
    "Files or folders of features, or modelnet10, which fetches the paper's. "
    "Several are compared, as the axis data. A folder with a training for each seed is pooled."
)
_METHODS = (
    "The methods to compare, which taskcomm info lists. "
    "NAME@PATH sends the features in PATH by that method."
)
_CAP_POWER = "Or only turn down a device that would radiate more than its budget on the test set."
_CSI_AWARE = "Receivers count the error of the channel estimate (CSI) as noise."
_ROBUST_PRECODING = "Precoders count it as noise too, and allow for the impairments."
_ROBUST_RECEIVER = "Receivers allow for the impairments."
_MARGIN = "Stop a point's draws once its accuracy is known to ± this, such as 0.005."
_BLOCK = "How many draws a core solves at a time. Fewer take less memory."


def sweep(
    features: Annotated[list[Path], typer.Argument(metavar="FEATURES...", help=_FEATURES)],
    out: Annotated[Path, Option(help="Folder for results.csv, the draws and a plot.")],
    *,
    methods: Annotated[str, Option(metavar="A,B", help=_METHODS)] = "mcr2,lmmse,iwf,random",
    axis_flags: AxisFlags,
    equal_power: EqualPower = False,
    cap_power: Annotated[bool, Option("--cap-power", help=_CAP_POWER)] = False,
    csi_aware: Annotated[bool, Option(help=_CSI_AWARE)] = True,
    robust_precoding: Annotated[bool, Option("--robust-precoding", help=_ROBUST_PRECODING)] = False,
    robust_receiver: Annotated[bool, Option("--robust-receiver", help=_ROBUST_RECEIVER)] = False,
    subcarriers: Subcarriers = False,
    link_flags: LinkFlags,
    real: Real = False,
    channel_flags: ChannelFlags,
    draws: Draws = None,
    margin: Annotated[float | None, Option(help=_MARGIN)] = None,
    seed: Seed = 0,
    report_flags: ReportFlags,
    block: Annotated[int | None, Option(help=_BLOCK)] = None,
    x64: runtime.X64 = False,
    cluster: runtime.Cluster,
    feature_form: FeatureForm,
) -> None:
    """Measure accuracy over random channels, for several methods, along any axes.

    An axis is a setting with several values, as in --power-dbm 0,5 or the range 0:10:2, which is
    FIRST:LAST:STEP. A point is one method at one value of each axis. A draw is one random channel,
    over which the whole test set is sent.

    Only what --out lacks is computed: the same command carries on after an interruption, and more
    methods, values, axes or draws grow the folder.
    """
    from taskcomm_jax.cli.report_files import report_folder
    from taskcomm_jax.simulation.metrics import METRICS
    from taskcomm_jax.store.files import DRAWS_NAME
    from taskcomm_jax.store.folder import on_writer, sweep_folder
    from taskcomm_jax.study import sweeps

    names = [name.strip() for name in methods.split(",")]
    fixed = given(link_flags) | given(channel_flags.fading)
    axes = axis_flags.values()
    sent = [Path(name.partition("@")[2]) for name in names if "@" in name]
    trainings = common_trainings(features + sent)
    folders = output_folders(out, trainings, True, DRAWS_NAME) if trainings else {0: out}
    read_once = functools.cache(feature_form.read)

    def inputs(training: int) -> tuple[dict[str, Any], Any]:
        """The features and the methods of one training."""

        def read(path: Path) -> Any:
            return read_once(trainings_in(path).get(training, path))

        data = dict(zip(short_names(features), map(read, features), strict=True))
        return data, {name: _method(name, read) for name in names} if sent else names

    sweeps_by_folder = {folder: inputs(training) for training, folder in folders.items()}
    data = next(iter(sweeps_by_folder.values()))[0]
    devices = max(len(one.dims) for one in data.values())
    say_how_read(fixed, devices)
    channels = channel_flags.sources(link_flags.antennas(devices))
    named = {"method": names, "data": list(data), "channel": list(channels)}
    check_before_sweep(out, report_flags, axes | named)
    stack = next((one for one in channels.values() if not callable(one)), None)
    # Beside a file, --tx says which antennas are whose.
    for name in fixed.keys() & axes.keys() - ({"tx"} if stack is not None else set()):
        raise InputError(f"--{name.replace('_', '-')} is given twice: by itself, and in --vary.")
    link = link_flags.build(devices, stack, real=real, subcarriers=subcarriers)

    def check_folders() -> None:
        report_folder(out, report_flags, own=not trainings).check()
        for folder in folders.values():
            sweep_folder(folder).check()

    with runtime.started(x64=x64, cluster=cluster), resumable():
        on_writer(check_folders)  # The other processes need not see the folder.
        for folder, (data, compared) in sweeps_by_folder.items():
            sweeps.sweep(
                data, link, compared, vary=axes, csi_aware=csi_aware, equal_power=equal_power,
                cap_power=cap_power, robust_precoding=robust_precoding,
                robust_receiver=robust_receiver, channel=channels,
                metrics=[name for name in report_flags.metrics() if name in METRICS],
                draws=draws, margin=margin, seed=seed, block=block, out=folder,
            )  # fmt: skip
        report_sweep(out, report_flags)


def _method(text: str, read: Callable[[Path], Any]) -> Any:
    """A method's name, perhaps followed by @ and the features that its devices send."""
    from taskcomm_jax.schemes.named import as_method

    name, at, path = text.partition("@")
    return dataclasses.replace(as_method(name), features=read(Path(path))) if at else name


@contextlib.contextmanager
def resumable() -> Iterator[None]:
    """Tell a user who presses Ctrl-C that nothing is lost."""
    try:
        yield
    except KeyboardInterrupt:
        typer.echo("Interrupted. The same command carries on from here.", err=True)
        raise
