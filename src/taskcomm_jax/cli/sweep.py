"""`taskcomm sweep`: methods compared over random channels."""

import contextlib
import functools
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Option

from taskcomm_jax.cli import runtime
from taskcomm_jax.cli.axis_options import DEFAULT_POWERS_DBM, AxisFlags, say_how_read
from taskcomm_jax.cli.file_options import FeatureForm, short_names
from taskcomm_jax.cli.flags import Seed, given, numbers
from taskcomm_jax.cli.impairment_options import Subcarriers
from taskcomm_jax.cli.invocation import Invocation
from taskcomm_jax.cli.link_options import (
    ChannelFlags,
    Draws,
    EqualPower,
    LinkFlags,
    Real,
)
from taskcomm_jax.cli.method_options import MethodList, method_specs
from taskcomm_jax.cli.named_values import NamedPaths, names_of
from taskcomm_jax.cli.report import check_before_sweep, report_sweep
from taskcomm_jax.cli.report_options import ReportFlags
from taskcomm_jax.cli.seeds import common_trainings, output_folders, trainings_in
from taskcomm_jax.errors import InputError

_FEATURES = (
    "Feature files or folders, or modelnet10 for the paper's. Several are compared. A folder's "
    "seeds are pooled."
)
_METHODS = "Methods that taskcomm info lists. NAME@PATH sends the features in PATH."
_CAP_POWER = "Like --equal-power, but never scale up."
_CSI_AWARE = "Receivers treat the CSI error as noise."
_ROBUST_PRECODING = "Precoders allow for the CSI error and the impairments."
_ROBUST_RECEIVER = "Receivers allow for the impairments."
_MARGIN = "Stop a point's draws once its accuracy is known to ± this, such as 0.005."
_BLOCK = "Draws per batch on each core. Fewer take less memory."


def sweep(
    features: Annotated[list[Path], typer.Argument(metavar="FEATURES", help=_FEATURES)],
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
    invocation: Invocation,
) -> None:
    """Measure accuracy over random channels, for several methods, along any axes.

    An axis is a setting with several values, as in --power-dbm 0,5 or the range 0:10:2, which is
    FIRST:LAST:STEP. A point is one method at one value of each axis. A draw is one random channel,
    over which the whole test set is sent.

    Only what --out lacks is computed: the same command carries on after an interruption, and more
    methods, values, axes or draws grow the folder.
    """
    from taskcomm_jax.cli.report_files import report_folder
    from taskcomm_jax.data.precision import x64_requested
    from taskcomm_jax.io.study_files import described_by, own_study, save_study
    from taskcomm_jax.runtime.hardware import is_writer
    from taskcomm_jax.simulation.metrics import METRICS
    from taskcomm_jax.store.files import DRAWS_NAME
    from taskcomm_jax.store.folder import on_writer, sweep_folder
    from taskcomm_jax.study import sweeps
    from taskcomm_jax.study.runner import Effort
    from taskcomm_jax.study.study_settings import sweep_defaults

    specs = method_specs(methods)
    names = names_of(features) or short_names(features)
    fixed = given(link_flags) | given(channel_flags.fading)
    axes = axis_flags.values()
    trainings = common_trainings(features + [one.features for one in specs if one.features])
    folders = output_folders(out, trainings, True, DRAWS_NAME) if trainings else {0: out}
    read_once = functools.cache(feature_form.read)

    def inputs(training: int) -> tuple[dict[str, Any], Any]:
        """The features and the methods of one training."""

        def read(path: Path) -> Any:
            return read_once(trainings_in(path).get(training, path))

        data = dict(zip(names, map(read, features), strict=True))
        return data, {one.name: one.built(read) for one in specs}

    sweeps_by_seed = {training: inputs(training) for training in folders}
    data, compared = next(iter(sweeps_by_seed.values()))
    devices = max(len(one.dims) for one in data.values())
    say_how_read(fixed, devices)
    channels = channel_flags.sources(link_flags.antennas(devices))
    if renamed := names_of(channel_flags.channel):
        if len(renamed) != len(channels):
            raise InputError("Two names in --channel stand for the same channel.")
        channels = dict(zip(renamed, channels.values(), strict=True))
    named = {"method": list(compared), "data": list(data), "channel": list(channels)}
    check_before_sweep(out, report_flags, axes | named)
    stack = next((one for one in channels.values() if not callable(one)), None)
    # Beside a file, --tx says which antennas are whose.
    for name in fixed.keys() & axes.keys() - ({"tx"} if stack is not None else set()):
        raise InputError(f"--{name.replace('_', '-')} is given twice: by itself, and in --vary.")
    link = link_flags.build(devices, stack, real=real, subcarriers=subcarriers)
    filled = sweep_defaults(link, channels.values(), Effort(draws, margin))
    filled["power_dbm"] = numbers("--power-dbm", DEFAULT_POWERS_DBM)

    def check_folders() -> None:
        report_folder(out, report_flags, own=not trainings).check()
        for folder in folders.values():
            sweep_folder(folder).check()

    with runtime.started(x64=x64, cluster=cluster), resumable():
        on_writer(check_folders)  # The other processes need not see the folder.
        invocation = invocation.but(x64=x64_requested())  # The environment can ask for it too.
        for training, (data, compared) in sweeps_by_seed.items():
            with described_by(_of_training(invocation, training).study(filled)):
                sweeps.sweep(
                    data, link, compared, vary=axes, csi_aware=csi_aware, equal_power=equal_power,
                    cap_power=cap_power, robust_precoding=robust_precoding,
                    robust_receiver=robust_receiver, channel=channels,
                    metrics=[name for name in report_flags.metrics() if name in METRICS],
                    draws=draws, margin=margin, seed=seed, block=block, out=folders[training],
                )  # fmt: skip
        if trainings and is_writer():
            # The folder has grown beyond this command if that of its first seed has.
            first = own_study(folders[trainings[0]], "sweep")[1]
            has_grown = first is not None and (len(first.runs) > 1 or bool(first.left_out))
            save_study(out, invocation.study(filled), holds_more=has_grown)
        report_sweep(out, report_flags)


def _of_training(invocation: Invocation, training: int) -> Invocation:
    """The command that sweeps one seed alone, of inputs that may each hold several."""

    def own(path: Path) -> Path:
        return trainings_in(path).get(training, path)

    specs = method_specs(invocation.values["methods"])
    methods = MethodList(s._replace(features=own(s.features)) if s.features else s for s in specs)
    features = invocation.values["features"]
    paths = [*map(own, features)]
    # The names stay, which would otherwise be those of the seed's folders.
    named = NamedPaths(paths, names_of(features) or short_names(features))
    return invocation.but(features=features if paths == features else named, methods=methods)


@contextlib.contextmanager
def resumable() -> Iterator[None]:
    """Tell a user who presses Ctrl-C that nothing is lost."""
    try:
        yield
    except KeyboardInterrupt:
        typer.echo("Interrupted. The same command carries on from here.", err=True)
        raise
