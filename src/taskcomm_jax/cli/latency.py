"""`taskcomm latency`: error rate against latency, for analogue features and for VDDIB."""

import dataclasses
import math
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer
from typer import Option

from taskcomm_jax.cli import runtime
from taskcomm_jax.cli.file_options import FeatureForm, FeaturesPath
from taskcomm_jax.cli.flags import Seed, numbers
from taskcomm_jax.cli.invocation import Invocation
from taskcomm_jax.cli.latency_baseline import Baseline
from taskcomm_jax.cli.link_options import (
    ChannelFlags,
    Draws,
    EqualPower,
    LinkFlags,
    Loading,
    one_loading,
)
from taskcomm_jax.cli.method_options import method_specs

if TYPE_CHECKING:
    from taskcomm_jax.io.outputs import OutputFolder
    from taskcomm_jax.study.tradeoff import Tradeoff

_STUDY = "latency.npz"
_TABLE = "latency.csv"
_PLOTS = ("latency.png", "latency.pdf")
_NAMES = (_TABLE, _STUDY, *_PLOTS)


def latency(
    features: FeaturesPath,
    out: Annotated[Path, Option(help="Folder for latency.csv and the plot.")],
    *,
    methods: Annotated[
        str,
        Option(metavar="A,B", help="The methods to compare with VDDIB."),
    ] = "mcr2",
    power_dbm: Annotated[str, Option(metavar="A,B", help="Each device's power budget.")] = "5,15",
    slots: Annotated[str, Option(metavar="A,B", help="Channel uses per sample, T.")] = "1,2,3",
    pilots: Annotated[
        int,
        Option(help="Pilots for channel estimation, which add to the latency."),
    ] = 0,
    bandwidth_hz: Annotated[
        float, Option(help="The bandwidth. Unless --noise-dbm is given, the noise grows with it.")
    ] = 1e4,
    baseline: Baseline,
    rx: Annotated[int | None, Option(help="Receive antennas.  [default: 8, or a file's]")] = None,
    link_flags: LinkFlags,
    channel_flags: ChannelFlags,
    equal_power: EqualPower = False,
    loading: Loading = None,
    draws: Draws = None,
    seed: Seed = 0,
    feature_form: FeatureForm,
    invocation: Invocation,
) -> None:
    """Measure error rate against latency, for analogue features and for a digital baseline.

    In that baseline, VDDIB, each device sends a few learned bits at the channel's capacity, under
    FDMA or TDMA. It learns from FEATURES unless --images is given. If train wrote FEATURES, VDDIB
    takes over its views, size, backbone, --pretrained and --freeze.
    """
    from taskcomm_jax.io.outputs import OutputFolder
    from taskcomm_jax.io.study_files import save_study
    from taskcomm_jax.learning.snapshots import snapshots_in
    from taskcomm_jax.learning.vddib.scores import PAPER_BITS
    from taskcomm_jax.study.latency import latency_tradeoff
    from taskcomm_jax.study.runner import Effort
    from taskcomm_jax.study.study_settings import sweep_defaults
    from taskcomm_jax.system.latency import TABLE_I_BANDWIDTH_HZ, check_bandwidth
    from taskcomm_jax.system.link import Link

    check_bandwidth(bandwidth_hz)
    powers = numbers("--power-dbm", power_dbm)
    slot_counts = numbers("--slots", slots, int)
    # --vddib may name `out` itself, since the new study keeps the scores that it takes from there.
    folder = OutputFolder(out, "latency", _NAMES, _recorded, [features])
    folder.check()
    loaded = feature_form.read(features)
    source = channel_flags.source(link_flags.antennas(len(loaded.dims)))
    if link_flags.noise_dbm is None:
        wider_db = 10 * math.log10(bandwidth_hz / TABLE_I_BANDWIDTH_HZ)
        link_flags = link_flags._replace(noise_dbm=Link.noise_dbm + wider_db)
    link = link_flags.build(len(loaded.dims), source, rx=rx, power_dbm=max(powers))
    baseline.steps.provide_shards()
    filled = sweep_defaults(link, [source], Effort(draws, None))
    del filled["noise_dbm"]  # Its default follows --bandwidth-hz.
    study = invocation.study(filled | ({} if baseline.vddib else {"bits": PAPER_BITS}))
    if baseline.vddib and baseline.vddib.resolve() == out.resolve():
        left_out = [f"the training of VDDIB, whose scores are in the {_STUDY} beside it"]
        study = dataclasses.replace(study, chosen=study.chosen | {"vddib": "."}, left_out=left_out)
    with folder.locked(), snapshots_in(out) as snapshots, runtime.started():
        tradeoff = latency_tradeoff(
            loaded, link, {one.name: one.built(feature_form.read) for one in method_specs(methods)},
            vddib=baseline.source(features, loaded, snapshots, seed),
            power_dbm=powers, slots=slot_counts, bandwidth_hz=bandwidth_hz, channel=source,
            pilots=pilots, equal_power=equal_power, loading=one_loading(loading), draws=draws,
            seed=seed,
        )  # fmt: skip
        _report(tradeoff, folder)
        save_study(out, study)


def _recorded(folder: Path) -> tuple[str, ...]:
    """The study's own latency.npz is its record."""
    from taskcomm_jax.io.versioned import saved_settings

    return _NAMES if saved_settings(folder / _STUDY, "latency") else ()


def _report(tradeoff: "Tradeoff", folder: "OutputFolder") -> None:
    from taskcomm_jax.plots import shared_legend
    from taskcomm_jax.plots.style import FIGURE_SIZE_INCHES, new_figure, save_figure

    typer.echo(repr(tradeoff))
    figure = new_figure((2 * FIGURE_SIZE_INCHES[0], FIGURE_SIZE_INCHES[1]))
    for ax, access in zip(figure.subplots(1, 2), ("fdma", "tdma"), strict=True):
        tradeoff.plot(access, ax=ax)
    shared_legend(figure)
    with folder.writing() as new:
        for name in (_STUDY, _TABLE):
            tradeoff.save(new / name)
        for name in _PLOTS:
            save_figure(figure, new / name)
    typer.echo(f"\nWrote {', '.join(_NAMES)} in {folder.path}")
