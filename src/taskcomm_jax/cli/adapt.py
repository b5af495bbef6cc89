"""`taskcomm adapt`: features trained through the link."""

import functools
from pathlib import Path
from typing import Annotated, Any, NamedTuple

import typer
from typer import Option

from taskcomm_jax.cli import runtime
from taskcomm_jax.cli.file_options import FeatureForm, FeaturesPath
from taskcomm_jax.cli.flags import numbers
from taskcomm_jax.cli.impairment_options import ImpairmentFlags, Subcarriers
from taskcomm_jax.cli.invocation import Invocation
from taskcomm_jax.cli.link_options import (
    ChannelFlags,
    LinkFlags,
    Loading,
    Real,
    one_loading,
)
from taskcomm_jax.cli.seeds import SEEDS_HELP, in_turn, output_folders, parsed_seeds, trainings_in
from taskcomm_jax.cli.sweep import resumable
from taskcomm_jax.errors import InputError

_SEEDS = f"{SEEDS_HELP}  [default: 0, or those of the trainings in FEATURES]"
_RANGE = "The range of power budgets to train for, or one power.  [default: -10,15]"
_PILOTS = "Pilots for channel estimation.  [default: perfect CSI]"
_CSI_ERROR = "Relative error variance of the channel estimate.  [default: 0]"
_ROBUST = "Train with the robust {}, as in sweep.  [default: on if an impairment is set]"
_AGE = "The age of the precoder's CSI.  [default: 0]"


class ThroughFlags(NamedTuple):
    """The link that is trained through."""

    method: Annotated[
        str | None, Option(metavar="NAME", help="The precoder.  [default: min-error]")
    ] = None
    power_dbm: Annotated[str | None, Option(metavar="LOW,HIGH", help=_RANGE)] = None
    slots: Annotated[
        int | None, Option(help="Channel uses per sample, T.  [default: 1, or a file's]")
    ] = None
    rx: Annotated[int | None, Option(help="Receive antennas.  [default: 8, or a file's]")] = None
    link: LinkFlags = LinkFlags()
    real: Real = False
    source: ChannelFlags = ChannelFlags()
    pilots: Annotated[int | None, Option(help=_PILOTS)] = None
    csi_error: Annotated[float | None, Option(help=_CSI_ERROR)] = None
    age_s: Annotated[float | None, Option(help=_AGE)] = None
    speed_mps: Annotated[float | None, Option(help="The devices' speed, for --age-s.")] = None
    carrier_hz: Annotated[
        float | None, Option(help="The carrier frequency, for --age-s.  [default: 3.5e9]")
    ] = None
    impairments: ImpairmentFlags = ImpairmentFlags()
    subcarriers: Subcarriers = False
    robust_precoding: Annotated[bool | None, Option(help=_ROBUST.format("precoder"))] = None
    robust_receiver: Annotated[bool | None, Option(help=_ROBUST.format("receiver"))] = None
    loading: Loading = None
    output_dims: Annotated[
        str | None,
        Option(
            metavar="D1,D2",
            help="Even output sizes: one value, or one per device.  [default: unchanged]",
        ),
    ] = None

    def arguments(self, devices: int) -> dict[str, Any]:
        """Those of `adapt` that these flags set, for so many devices."""
        channel = self.source.source(self.link.antennas(devices))
        sizes = {"slots": self.slots, "rx": self.rx, "real": self.real}
        sizes |= self.impairments.fields() | {"subcarriers": self.subcarriers}
        arguments = {
            "link": self.link.build(devices, channel, **sizes),
            "channel": channel,
            "method": self.method,
            "power_dbm": None if self.power_dbm is None else numbers("--power-dbm", self.power_dbm),
            "dims": None
            if self.output_dims is None
            else numbers("--output-dims", self.output_dims, int),
        }
        arguments["loading"] = one_loading(self.loading)
        as_given: tuple[str, ...] = "pilots", "csi_error", "age_s", "speed_mps", "carrier_hz"
        as_given += "robust_precoding", "robust_receiver"
        arguments |= {name: getattr(self, name) for name in as_given}
        return {name: value for name, value in arguments.items() if value is not None}


def through_defaults(arguments: dict[str, Any]) -> dict[str, Any]:
    """For a study file: every setting that these arguments of `adapt` come to."""
    from taskcomm_jax.study.adapt_config import AdaptConfig
    from taskcomm_jax.study.study_settings import adapt_settings

    config = AdaptConfig(**arguments)
    return adapt_settings(config) | {"method": config.method}


def adapt(
    features: FeaturesPath,
    out: Annotated[Path, Option(help="Folder for features.npz and a checkpoint.")],
    *,
    through: ThroughFlags,
    steps: Annotated[int | None, Option(help="Training steps.  [default: 400]")] = None,
    learning_rate: Annotated[
        float | None, Option(help="The peak learning rate.  [default: 0.03]")
    ] = None,
    jitter: Annotated[
        float | None,
        Option(help="Standard deviation of noise on standardised inputs.  [default: 0.2]"),
    ] = None,
    validation: Annotated[float, Option(help="Share of training samples held out.")] = 0.1,
    seed: Annotated[str | None, Option(metavar="A,B", help=_SEEDS)] = None,
    x64: runtime.X64 = False,
    feature_form: FeatureForm,
    invocation: Invocation,
) -> None:
    """Train a small network on each device through the precoder, channel and receiver.

    These networks are the adapters. The features that they give sweep like any others. After a
    kill, the same command resumes. If FEATURES holds several trainings, each is adapted with its
    own seed.
    """
    from taskcomm_jax.data.precision import x64_requested
    from taskcomm_jax.io.study_files import described_by, save_study
    from taskcomm_jax.study import adaptation
    from taskcomm_jax.study.adapted import RECORD, output_folder

    trainings = trainings_in(features)
    seeds = ([*trainings] or [0]) if seed is None else parsed_seeds(seed)
    if trainings and (missing := set(seeds) - trainings.keys()):
        raise InputError(f"{features} has the seeds {[*trainings]}, and not {min(missing)}.")
    folders = output_folders(out, seeds, bool(trainings) or len(seeds) > 1, "features.npz")
    # A folder of features would stand for the features.npz that is written in it.
    inputs = [
        path / "features.npz" if path.is_dir() else path
        for path in trainings.values() or [features]
    ]
    for folder in folders.values():
        output_folder(folder, inputs).check()
    read = functools.lru_cache(1)(feature_form.read)
    tuned: dict[str, Any] = {"steps": steps, "learning_rate": learning_rate, "jitter": jitter}
    arguments = through.arguments(len(read(trainings.get(seeds[0], features)).dims))
    arguments |= {k: v for k, v in tuned.items() if v is not None} | {"validation": validation}
    filled = through_defaults(arguments)
    with runtime.started(x64=x64), resumable():
        invocation = invocation.but(x64=x64_requested())  # The environment can ask for it too.
        for one, folder in in_turn(folders, out):
            data = read(source := trainings.get(one, features))
            with described_by(invocation.but(features=source, seed=str(one)).study(filled)):
                table = adaptation.adapt(data, **arguments, seed=one, out=folder).table()
            typer.echo(f"{table}\nWrote features.npz, {RECORD} and checkpoint/ in {folder}")
    if out not in folders.values():
        save_study(out, invocation.study(filled | {"seed": seeds}))
