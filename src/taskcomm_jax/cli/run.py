"""`taskcomm run`: the whole chain, from images to an accuracy curve."""

import dataclasses
import hashlib
import itertools
import math
import re
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from taskcomm_jax.cli import runtime
from taskcomm_jax.cli.axis_options import DEFAULT_POWERS_DBM
from taskcomm_jax.cli.flags import Seed, numbers
from taskcomm_jax.cli.link_options import LinkFlags
from taskcomm_jax.cli.report import report_sweep
from taskcomm_jax.cli.report_options import ReportFlags
from taskcomm_jax.cli.sweep import resumable
from taskcomm_jax.cli.training_options import Data, Dataset, TrainingFlags
from taskcomm_jax.errors import InputError

if TYPE_CHECKING:
    from taskcomm_jax.data.features import Features
    from taskcomm_jax.io.outputs import OutputFolder
    from taskcomm_jax.system.link import Link

_METHODS = ("min-error", "mcr2", "lmmse")
_ADAPTED = "adapted"
_RECORD, _FEATURES = "run.json", "features.npz"
_OWNERS = {_ADAPTED: "adapted, ours", "min-error": "min-error, ours", "mcr2": "mcr2, the paper's"}
_BLOCK = 128
_TARGET_ACCURACY = 0.9
_FINEST_STEP_DB = 2
# Wider than a paper's column, so that the legend's long labels fit under the curves.
_WIDTH_INCHES = 5.0


def run(
    dataset: Dataset = "digits",
    out: Annotated[
        Path | None, typer.Option(help="Folder for everything.  [default: runs/DATASET]")
    ] = None,
    data: Data = None,
    draws: Annotated[int, typer.Option(min=1, help="Random channels at each power.")] = 256,
    seed: Seed = 0,
) -> None:
    """Train encoders and adapters, sweep the transmit power, print a table and save a plot.

    Powers are added where they lie too far apart to tell the dB saved.
    After an interruption the same command carries on.

    An encoder turns a device's view into a feature, and an adapter reshapes that feature for the
    channel. With no --data, modelnet10 is the authors' own features, which are fetched once.
    """
    from taskcomm_jax.cli.report_files import report_folder
    from taskcomm_jax.io.outputs import OutputFolder
    from taskcomm_jax.precoders import min_error
    from taskcomm_jax.schemes.linear import Method
    from taskcomm_jax.simulation.keys import seed_word
    from taskcomm_jax.study.adapted import output_folder
    from taskcomm_jax.study.sweeps import sweep

    seed_word(seed)
    out = out or Path("runs", re.sub(r"[^\w-]+", "-", Path(dataset).stem) or "images")
    inputs = [Path(dataset), data] if data else [Path(dataset)]
    folder = OutputFolder(out, "training", [_RECORD, _FEATURES], _recorded, inputs)
    for stage in (folder, output_folder(out / _ADAPTED, inputs), report_folder(out, ReportFlags())):
        stage.check()
    # The lock is held to the end, since the adapters and the sweep rest on these features.
    with folder.locked(), runtime.started(), resumable():
        features = _features(dataset, folder, data, seed)
        link = LinkFlags().build(len(features.dims))
        ours = Method(min_error, features=_adapted(features, link, out / _ADAPTED, seed))
        methods: dict[str, Any] = {_ADAPTED: ours} | {name: name for name in _METHODS}
        powers = numbers("--power-dbm", DEFAULT_POWERS_DBM)
        typer.echo()
        added = powers
        # Each round asks for all the powers so far, so that the last one describes the whole
        # folder in its study.toml. Only the new powers are computed. Later rounds show no progress
        # bar, which would tell the user of a fresh run that it resumes.
        while added:
            results = sweep(
                features, link, methods, power_dbm=powers, equal_power=True, draws=draws,
                seed=seed, block=_BLOCK, out=out, progress=added == powers,
            )  # fmt: skip
            # Harder data gets a target that its curves can reach.
            target = round(min(_TARGET_ACCURACY, 0.95 * results.error_free_accuracy), 2)
            added = _midpoints(out, target, powers) if target else []
            powers = sorted([*powers, *added])
            if added:
                listed = ", ".join(f"{power:g} dBm" for power in added)
                typer.echo(f"Adding {listed}, to tell where the curves reach {target:.0%}")
        flags = ReportFlags(target_accuracy=target or None, label=_labels(out, target))
        report_sweep(out, flags._replace(width_in=_WIDTH_INCHES))


def _labels(out: Path, target: float) -> list[str]:
    """Whose each curve is, and what ours save on the paper's where the powers can tell."""
    from taskcomm_jax.results.power_needed import power_rows
    from taskcomm_jax.store.files import load_records

    records = load_records(out)
    labels = {name: _OWNERS[name] for name in records.values("method") if name in _OWNERS}
    for row in power_rows(records, target, None) if target else ():
        if row["method"] in labels.keys() - {"mcr2"} and math.isfinite(row["saved_db"]):
            low, high = row["saved_total_low_db"], row["saved_total_high_db"]
            interval = f" [{low:z.1f}, {high:z.1f}]" if math.isfinite(high - low) else ""
            saved = f"{row['saved_db']:z.1f}{interval}".replace("-", "−")
            labels[row["method"]] += f": saves {saved} dB at {target:.0%}"
    return [f"{name}={label}" for name, label in labels.items()]


def _midpoints(out: Path, target: float, powers: list[float]) -> list[float]:
    """Halve each step in which a curve reaches the target, if it is too long to tell where."""
    from taskcomm_jax.results.power_needed import power_rows
    from taskcomm_jax.store.files import load_records

    rows = power_rows(load_records(out).select({"power_dbm": powers}), target, None)
    doubtful = [row["power_dbm"] for row in rows if row["coarse"]]
    steps = [
        (low, high) for low, high in itertools.pairwise(powers) if high - low > _FINEST_STEP_DB
    ]
    return [(low + high) / 2 for low, high in steps if any(low < x < high for x in doubtful)]


def _recorded(folder: Path) -> list[str]:
    """The files of the first stage, if `run.json` is there."""
    from taskcomm_jax.cli.training_report import recorded_names

    return [_RECORD, _FEATURES, *recorded_names(folder)] if _recorded_settings(folder) else []


def _recorded_settings(folder: Path) -> dict[str, Any] | None:
    from taskcomm_jax.io.outputs import read_record

    settings = read_record(folder / _RECORD, None).get("settings")
    is_ours = isinstance(settings, dict) and settings.keys() == {"dataset", "data", "seed"}
    return settings if is_ours else None


def _features(dataset: str, folder: "OutputFolder", data: Path | None, seed: int) -> "Features":
    """Train, unless this very run has already. Never replace the features of another sweep."""
    from taskcomm_jax.io.atomic import write_json
    from taskcomm_jax.io.features.files import PUBLISHED, load_features, save_features
    from taskcomm_jax.io.outputs import read_record
    from taskcomm_jax.io.provenance import versions
    from taskcomm_jax.io.versioned import DRAWS_NAME, FORMAT_VERSION

    out, settings = folder.path, {"dataset": dataset, "data": data and str(data), "seed": seed}
    record = {"format_version": FORMAT_VERSION, "settings": settings, "versions": versions()}
    published = dataset == PUBLISHED and data is None
    if (out / _FEATURES).exists() and _recorded_settings(out) == settings:
        # `taskcomm train` may have trained anew in this folder. Older records have no digest.
        digest = _digest(load_features(out / _FEATURES))
        if read_record(out / _RECORD, None).get("features_sha256", digest) != digest:
            raise InputError(
                f"The features in {out} are no longer this run's: choose another --out."
            )
        typer.echo(f"Using the {'features' if published else 'encoders already trained'} in {out}")
    elif (out / DRAWS_NAME).exists():
        raise InputError(
            f"{out} holds a sweep of other data or another seed: choose another --out."
        )
    elif (out / _ADAPTED / _FEATURES).exists():
        raise InputError(f"{out} holds adapters for other encoders: choose another --out.")
    elif not published:
        _train(dataset, folder, data, seed, record)
    elif (out / "checkpoint").exists():
        raise InputError(f"{out} holds encoders and their features: choose another --out.")
    else:
        features = load_features(dataset)
        with folder.writing() as new:
            save_features(new / _FEATURES, features, settings=settings)
            write_json(new / _RECORD, record | {"features_sha256": _digest(features)})
        typer.echo(f"Took the features of {dataset} as they are, so no encoders are trained")
    return load_features(out / _FEATURES)


def _digest(features: "Features") -> str:
    return hashlib.sha256(features.train_features.astype(float).tobytes()).hexdigest()


def _train(
    dataset: str, folder: "OutputFolder", data: Path | None, seed: int, record: dict[str, Any]
) -> None:
    """As `taskcomm train` with its defaults. The run's record is saved with the other files."""
    from taskcomm_jax.cli.training_report import output_names, report
    from taskcomm_jax.learning import Recipe, train_encoders
    from taskcomm_jax.learning.snapshots import snapshots_in

    folder.check(output_names())
    recipe = Recipe(seed=seed)
    views, _, settings = TrainingFlags(data).load(dataset, None, seed)
    with snapshots_in(folder.path) as snapshots:
        trained = train_encoders(views, recipe, resume_folder=snapshots)
        settings["recipe"] = dataclasses.asdict(trained.recipe)
        record = record | {"features_sha256": _digest(trained.features)}
        report(trained, settings, folder, more_records={_RECORD: record})


def _adapted(features: "Features", link: "Link", out: Path, seed: int) -> "Features":
    """Adapt, unless that is done. `_features` refuses what came from other encoders."""
    from taskcomm_jax.io.features import load_features
    from taskcomm_jax.study.adaptation import adapt
    from taskcomm_jax.study.adapted import output_folder

    with output_folder(out).locked():  # That settles a save which a kill interrupted.
        done = (out / _FEATURES).exists()
    if not done:
        typer.echo()
        typer.echo(adapt(features, link, seed=seed, out=out).table())
    return load_features(out / _FEATURES)
