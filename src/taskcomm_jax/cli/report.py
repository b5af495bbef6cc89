"""`taskcomm report` and `taskcomm merge`: tables and plots from saved draws, with no computing."""

import contextlib
import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer
from typer import Argument, Option

from taskcomm_jax.cli.flags import given
from taskcomm_jax.cli.report_options import ReportFlags
from taskcomm_jax.errors import InputError, warn

if TYPE_CHECKING:
    from taskcomm_jax.io.outputs import OutputFolder
    from taskcomm_jax.results.records import Records

_OUT = "Folder for the report.  [default: the one FOLDER itself]"
_POOL = "Treat the sweeps, or one sweep's feature sets, as repeated trainings."

Sources = Annotated[
    list[Path], Argument(metavar="FOLDER...", help="Folders of sweeps, or .npz files of results.")
]


def report(
    sources: Sources,
    out: Annotated[Path | None, Option(help=_OUT)] = None,
    *,
    pool: Annotated[bool, Option("--pool", help=_POOL)] = False,
    flags: ReportFlags,
) -> None:
    """Redraw the tables and plots of sweeps, without computing. Several are reported as one."""
    from taskcomm_jax.cli.report_files import report_folder
    from taskcomm_jax.io.seed_folders import seed_folders
    from taskcomm_jax.store import files
    from taskcomm_jax.store.folder import claim

    records = _joined(sources, pool)
    if len(sources) == 1 and sources[0].is_dir() and _same(out or sources[0], sources[0]):
        if seed_folders(sources[0], files.DRAWS_NAME):
            out = sources[0]
        elif not pool:
            folder = report_folder(sources[0], flags)
            with contextlib.ExitStack() as lock:
                _report(folder, claim(folder, lock) or records, flags, summaries=True)
            return
    if out is None:
        what = "pooled trainings" if pool else "several sweeps, or of a file,"
        raise InputError(f"A report of {what} needs a folder: give --out.")
    with report_folder(out, flags, own=False).locked() as folder:
        _report(folder, records, flags, own=False)


def merge(
    sources: Sources,
    out: Annotated[
        Path,
        Option(help="Folder for the merged sweep, including any already there."),
    ],
    *,
    flags: ReportFlags,
) -> None:
    """Join sweeps from any runs or machines in a folder that a sweep can carry on, and report it.

    Methods that share a seed met the same channels and noise, so their differences stay sharp.
    """
    from taskcomm_jax.cli.report_files import axes_of, report_folder
    from taskcomm_jax.io.study_files import join_studies
    from taskcomm_jax.store.files import DRAWS_NAME
    from taskcomm_jax.store.folder import claim
    from taskcomm_jax.store.merging import check_not_pooled

    held = (out / DRAWS_NAME).exists()
    records = _joined([out] * held + sources)
    if records.version_1:
        raise InputError(
            "No sweep can carry on results of format version 1: use taskcomm report with --out."
        )
    check_not_pooled(records, str(sources[0]))
    flags.check(axes_of(records), records.metrics())
    folder = report_folder(out, flags)
    with contextlib.ExitStack() as lock:
        if claim(folder, lock):  # It may have grown before it was locked.
            records = _joined([out, *sources])
        _report(folder, records, flags, summaries=True, draws=True)
        join_studies(out, [out] * held + sources)


def check_before_sweep(out: Path, flags: ReportFlags, asked: Mapping[str, Sequence[Any]]) -> None:
    """Refuse flags that fit neither the values `asked` of a sweep nor those in its folder."""
    from taskcomm_jax.simulation.axes import AXES
    from taskcomm_jax.simulation.metrics import METRICS
    from taskcomm_jax.store.files import DRAWS_NAME, load_records

    if not given(flags):
        return
    known: dict[str, Sequence[Any] | None] = {**dict.fromkeys(AXES), **asked}
    metrics = dict(METRICS)
    if (out / DRAWS_NAME).exists() and not (held := load_records(out)).version_1:
        metrics |= held.metrics()
        for name in held.names():
            values = asked.get(name)
            known[name] = values and list(dict.fromkeys([*held.values(name), *values]))
    flags.check(known, metrics)


def report_sweep(out: Path, flags: ReportFlags) -> None:
    """Report the sweep that has just ended in `out`, and that has given its own warnings."""
    from taskcomm_jax.cli.report_files import report_folder
    from taskcomm_jax.results.summaries import mean_rows
    from taskcomm_jax.runtime.hardware import is_writer
    from taskcomm_jax.store.files import DRAWS_NAME, load_records

    if not is_writer():
        return
    records = load_records(out)
    # The sweep has said why a metric is empty everywhere, and that must not cost the whole report.
    if extra := [name for name in flags.metrics() if name in records.extra_metrics]:
        rows = mean_rows(records)
        empty = {name for name in extra if not any(math.isfinite(row[name]) for row in rows)}
        shown = [name for name in flags.metrics() if name not in empty]
        flags = flags._replace(metric=",".join(shown) or ReportFlags().metric)
    own = (out / DRAWS_NAME).exists()
    try:
        with report_folder(out, flags, own).locked() as folder:
            _report(folder, records, flags, swept=True, own=own)
    except InputError as error:
        raise InputError(f"{error} The draws are saved: go on with taskcomm report.") from None


def _joined(sources: Sequence[Path], pool: bool = False) -> "Records":
    """As `merge_results` or `pool_results`, with advice for the command line."""
    from taskcomm_jax.store.files import load_records
    from taskcomm_jax.store.merging import all_merged
    from taskcomm_jax.store.pooling import pooled_trainings

    for source in sources:
        if not source.exists():
            raise InputError(f"{source} does not exist.")
    loaded = [(str(source), load_records(source)) for source in sources]
    if pool and not (len(loaded) == 1 and loaded[0][1].values("replicate")):
        return pooled_trainings(loaded)
    advice = "in Python, rename one of the two with Results.rename, and save it as .npz"
    return all_merged(loaded, advice)


def _same(first: Path, second: Path) -> bool:
    return first.exists() and first.samefile(second)


def _report(
    folder: "OutputFolder", records: "Records", flags: ReportFlags, *,
    own: bool = True, swept: bool = False, summaries: bool = False, draws: bool = False,
) -> None:  # fmt: skip
    """Print the tables, and replace the files of a locked folder together."""
    from taskcomm_jax.cli import report_files
    from taskcomm_jax.cli.sweep_report import print_tables
    from taskcomm_jax.io.study_files import own_study
    from taskcomm_jax.results.comparisons import unequal_power_warning
    from taskcomm_jax.store import files

    flags.check(report_files.axes_of(records), records.metrics())
    new = report_files.writers(records, flags, report_files.file_names(flags))
    shown = report_files.chosen(records, flags)
    print_tables(shown, flags)
    if not swept and (unequal := unequal_power_warning(shown)):
        warn(unequal)
    # The files of version 1 stay as that release wrote them.
    kept = own and bool(records.version_1)
    names = [files.TABLE_NAME] * (not kept)
    out = folder.path
    with folder.writing(obsolete=[report_files.NOTE_NAME]) as staging:
        if summaries and not kept:
            files.save_summaries(staging, records)
        drawn = report_files.write_report(out, staging, records, flags, new, own)
        if not own:
            files.save_records(staging / files.TABLE_NAME, records)
        # One from an earlier, shorter run would no longer match the table.
        if flags.mat or (report_files.has_mat(out) and not kept):
            files.save_records(staging / report_files.MAT_NAME, records)
            names.append(report_files.MAT_NAME)
        # The draws are replaced in one rename of their own, so that no reader ever misses them.
        if draws:
            folder.confirm_lock()
            files.save_records(out / files.DRAWS_NAME, records)
    if own and (swept or draws):
        names.append(files.DRAWS_NAME)
    if own and not kept:
        names.append(files.SETTINGS_NAME)
    if swept and (written := own_study(out, "sweep"))[1]:
        names.append(written[0].name)
    typer.echo(f"\nWrote {', '.join([*names, *drawn])} in {out}")
