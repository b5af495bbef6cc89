"""`taskcomm design`: precoders for the user's channels."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from taskcomm_jax.cli import runtime
from taskcomm_jax.cli.file_options import ChannelForm, FeatureForm, FeaturesPath
from taskcomm_jax.cli.flags import Seed, refuse
from taskcomm_jax.cli.impairment_options import ImpairmentFlags, Subcarriers
from taskcomm_jax.cli.link_options import LinkFlags, Loading, Real, one_loading, per_device
from taskcomm_jax.errors import InputError

if TYPE_CHECKING:
    from taskcomm_jax.study.designs import Design
    from taskcomm_jax.system.link import Link

_ROBUST = "Allow for the impairments. Without it, only --feedback-bits changes a precoder."
_NO_INTERFERER = (
    "A file of channels holds no interferer's: whiten them by its covariance, and leave out {}."
)


def design(
    features: FeaturesPath,
    channels: Annotated[Path, typer.Argument(metavar="CHANNELS", help="A file of channels H.")],
    out: Annotated[Path, typer.Option(help="The .npz or .mat file for the precoders.")],
    *,
    method: Annotated[
        str,
        typer.Option(metavar="NAME", help="A precoder that taskcomm info lists."),
    ] = "mcr2",
    slots: Annotated[
        int | None,
        typer.Option(help="Channel uses per sample, T.  [default: 1, or the file's]"),
    ] = None,
    power_dbm: Annotated[
        str, typer.Option(metavar="P1,P2", help="The power budget: one value, or one a device.")
    ] = "0",
    link_flags: LinkFlags,
    real: Real = False,
    impairments: ImpairmentFlags,
    subcarriers: Subcarriers = False,
    robust_precoding: Annotated[bool, typer.Option("--robust-precoding", help=_ROBUST)] = False,
    init: Annotated[
        Path | None,
        typer.Option(help="Start from the precoders in this file, such as an earlier --out."),
    ] = None,
    max_steps: Annotated[int | None, typer.Option(help="The iteration limit per channel.")] = None,
    rtol: Annotated[
        float | None,
        typer.Option(help="Stop at this relative change of the objective; 0 takes every step."),
    ] = None,
    loading: Loading = None,
    seed: Seed = 0,
    x64: runtime.X64 = False,
    feature_form: FeatureForm,
    channel_form: ChannelForm,
) -> None:
    """Design a precoder for each channel in a file."""
    from taskcomm_jax.data.precision import float64_advice
    from taskcomm_jax.io.outputs import check_not_input
    from taskcomm_jax.io.precoders import load_precoders, save_precoders
    from taskcomm_jax.io.versioned import check_output, saved_settings
    from taskcomm_jax.study import designs

    check_output(out)
    radios = impairments.fields() | {"subcarriers": subcarriers}
    chosen_loading = one_loading(loading)
    check_not_input(out, [features, channels])
    # An earlier design may be refined in place, or lie in a folder of inputs.
    if saved_settings(out, "precoders") is None:
        check_not_input(out, _further_inputs(features, channels, init, feature_form))
    data = feature_form.read(features)
    devices = len(data.dims)
    stack = channel_form.read(channels, link_flags.antennas(devices))
    powers = per_device("--power-dbm", power_dbm, devices)
    link = link_flags.build(devices, stack, slots=slots, power_dbm=powers, real=real, **radios)
    refuse({"interference_db"} & {*link.impairments}, _NO_INTERFERER)
    if not robust_precoding:
        idle = [name for name in link.impairments if name != "feedback_bits"]
        refuse(idle, "{} acts after the design, so here it needs --robust-precoding.")
    start = None if init is None else load_precoders(init)
    with runtime.started(x64=x64):
        found = designs.design(
            data,
            link,
            stack,
            method,
            init=start,
            max_steps=max_steps,
            rtol=rtol,
            loading=chosen_loading,
            robust_precoding=robust_precoding,
            seed=seed,
        )
    if found.failed.all():
        advice = "" if x64 else f", or {float64_advice()}"
        raise InputError(f"Every solve failed, so nothing was written: check the units{advice}.")
    settings = vars(link) | {
        "features": data.name, "dims": data.dims, "channels": channels.name, "method": method,
        "init": init and init.name, "max_steps": max_steps, "rtol": rtol, "loading": chosen_loading,
        "seed": seed, "x64": x64, "robust_precoding": robust_precoding,
    }  # fmt: skip
    save_precoders(out, found, width=len(found.mean), mean=found.mean, settings=settings)
    typer.echo(f"{_summary(found, link)}\nWrote {out}")


def _further_inputs(
    features: Path, channels: Path, init: Path | None, form: FeatureForm
) -> list[Path]:
    """The files of input folders, those that --variables names, and the first precoders."""
    members = [path for folder in (features, channels) for path in folder.glob("*.*")]
    named = [pair.partition("=")[2].strip() for pair in ",".join(form.variables or ()).split(",")]
    beside = [folder / name for name in named for folder in (features.parent, Path())]
    return [path for path in (*members, *beside, init) if path and path.is_file()]


def _summary(found: "Design", link: "Link") -> str:
    from taskcomm_jax.precoders import Status

    count = len(found.status)
    return (
        f"{count} precoder{'s' * (count > 1)} for tx {','.join(map(str, link.tx))}, rx {link.rx}, "
        f"T = {link.slots}: mean ΔR {found.delta_r.mean():.4g} "
        f"after {found.steps.mean():.0f} steps; "
        f"{(found.status == Status.MAX_STEPS).sum()} ran out of steps, {found.failed.sum()} failed."
    )
