"""The files of a report, and the note from which those of earlier reports are redrawn."""

import functools
import json
import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from taskcomm_jax.cli.flags import given
from taskcomm_jax.cli.report_options import Known, ReportFlags
from taskcomm_jax.errors import InputError, warn
from taskcomm_jax.io.atomic import write_json, write_text
from taskcomm_jax.io.outputs import OutputFolder, read_record
from taskcomm_jax.io.spreadsheet import write_csv
from taskcomm_jax.io.versioned import FORMAT_VERSION, saved_settings
from taskcomm_jax.plots import style
from taskcomm_jax.plots.sweep import View, plot_panels
from taskcomm_jax.results import summaries
from taskcomm_jax.results.arrays import cell
from taskcomm_jax.results.records import Records
from taskcomm_jax.results.summaries import Row
from taskcomm_jax.store.files import DRAWS_NAME, TABLE_NAME
from taskcomm_jax.store.folder import sweep_folder
from taskcomm_jax.tables.latex import latex_table

NOTE_NAME, MAT_NAME = "report.json", "results.mat"
# They shape what is printed, or a file that is not in the note.
_UNNOTED = ("baseline", "target_accuracy", "mat")

Writers = dict[str, Callable[[Path], None]]


def axes_of(records: Records) -> Known:
    """Every setting with its values."""
    return {name: records.values(name) for name in records.names()}


def chosen(records: Records, flags: ReportFlags) -> Records:
    """The points that --only leaves."""
    return records.select(flags.wanted(axes_of(records)))


def file_names(flags: ReportFlags) -> list[str]:
    """The files that these flags ask for, besides results.mat."""
    extras = [name for name in ("distribution", "confusion") if getattr(flags, name)]
    tables = ["outage"] * (flags.outage is not None) + ["per_class"] * flags.per_class + extras
    return [
        *(f"{stem}.{suffix}" for stem in flags.metrics() + extras for suffix in flags.suffixes()),
        *(f"{stem}.tex" for stem in flags.metrics() if flags.latex),
        *(f"{stem}.csv" for stem in tables),
    ]


def report_folder(out: Path, flags: ReportFlags, own: bool = True) -> OutputFolder:
    """The folder for a report: a sweep's `own`, or one with no draws, whose record is the note."""
    sweep, plots = sweep_folder(out), file_names(ReportFlags())

    def recorded(folder: Path) -> list[str]:
        noted = _read_note(folder / NOTE_NAME)
        if own:
            names = [*sweep.recorded(folder)]
        elif (folder / DRAWS_NAME).exists():
            raise InputError(
                f"{folder} holds the {DRAWS_NAME} of another sweep: choose another --out, or join "
                f"the sweeps with taskcomm merge."
            )
        else:
            names = [] if noted is None else [TABLE_NAME]
        if not names:
            return []
        if noted is not None:
            names += [NOTE_NAME, *noted]
        if has_mat(folder):
            names.append(MAT_NAME)
        return [*names, *plots]

    # The default plots are listed whatever the flags, since a report redraws them if they exist.
    names = [*(sweep.names if own else [TABLE_NAME]), NOTE_NAME, *plots, *file_names(flags)]
    return OutputFolder(out, sweep.job, [*names, MAT_NAME] if flags.mat else names, recorded)


def has_mat(folder: Path) -> bool:
    """Whether the folder has a results.mat of ours."""
    return saved_settings(folder / MAT_NAME, "results") is not None


def writers(records: Records, flags: ReportFlags, names: Iterable[str]) -> Writers:
    """For each name, a function that writes the file. What cannot be made is refused here."""
    records, made = chosen(records, flags), {}
    figure = functools.cache(lambda stem: _figure(records, flags, stem))
    for name in names:
        stem, _, suffix = name.partition(".")
        if suffix == "csv":
            rows = list(_ROWS[stem](records, flags))
            made[name] = functools.partial(_write_rows, records.columns(), rows)
        elif suffix == "tex":
            view = flags.across(), flags.below(stem), flags.labels(), flags.math
            text = latex_table(records, stem, *view, interval=flags.interval_of(stem))
            made[name] = functools.partial(write_text, text=text)
        else:
            made[name] = functools.partial(style.save_figure, figure(stem))
    return dict(made)


def write_report(
    out: Path, staging: Path, records: Records, flags: ReportFlags, new: Writers, own: bool
) -> list[str]:
    """In `staging`, write the new files, and redraw those of `out` with the flags that made them.

    The note is left out where it would say nothing, if `out` is the sweep's `own` folder.
    """
    noted: dict[str, dict[str, Any]] = {name: {} for name in file_names(ReportFlags())}
    noted |= _read_note(out / NOTE_NAME) or {}
    earlier = {
        name: old for name, old in noted.items() if name not in new and (out / name).exists()
    }
    now = {name: value for name, value in given(flags).items() if name not in _UNNOTED}
    files = {name: old for name, old in (earlier | dict.fromkeys(new, now)).items() if old}
    if files or not own:
        write_json(staging / NOTE_NAME, {"format_version": FORMAT_VERSION, "files": files})
    written = dict(new)
    for old in {json.dumps(old): old for old in earlier.values()}.values():
        names = [name for name in earlier if earlier[name] == old]
        try:
            written |= writers(records, ReportFlags(**old), names)
        except InputError as error:
            warn(f"{', '.join(names)} in {out}: out of date. {error}")
    for name, write in written.items():
        write(staging / name)
    return list(written)


def _read_note(path: Path) -> dict[str, dict[str, Any]] | None:
    """The flags of each noted file, or None if there is no note of ours."""
    note = read_record(path, None)
    try:
        files = note["files"].items()
        return {name: old for name, old in files if name in _ever_made(ReportFlags(**old))}
    except (ValueError, KeyError, TypeError, AttributeError):
        return None


def _ever_made(flags: ReportFlags) -> list[str]:
    """A note may name only the files of its own flags, and only in its own folder."""
    return [name for name in file_names(flags) if re.fullmatch(r"[\w-]+\.\w+", name)]


def _figure(records: Records, flags: ReportFlags, stem: str) -> Any:
    x = flags.across() if stem in flags.metrics() else None
    looks = flags.labels(), flags.math, flags.styles(), flags.interval_of(stem)
    view = View(stem, x, flags.below(stem), *looks, flags.font, flags.legend)
    lines, panels = (None, None) if stem == "confusion" else flags.places()
    return plot_panels(records, view, lines, panels, flags.width_in)


def _confusion_rows(records: Records, _: ReportFlags) -> Iterator[Row]:
    for point, shares in summaries.confusions(records).items():
        names = records.datasets[point["data"]]["class_names"]
        for (true, decided), share in np.ndenumerate(shares):
            yield point | {"true": names[true], "decided": names[decided], "share_of_class": share}


def _distribution_rows(records: Records, _: ReportFlags) -> Iterator[Row]:
    """Each accuracy that occurred, with the share of the draws that are at or below it."""
    for point, runs in records.by_seed().items():
        values, counts = np.unique(summaries.pooled(runs)["accuracy"], return_counts=True)
        for value, share in zip(values, counts.cumsum() / counts.sum(), strict=True):
            yield point | {"accuracy": value, "share_of_draws": share}


_ROWS: Mapping[str, Callable[[Records, Any], Iterable[Row]]] = {
    "outage": lambda records, flags: (
        row | {"below": flags.outage} for row in summaries.outage_rows(records, flags.outage)
    ),
    "per_class": lambda records, _: summaries.class_rows(records),
    "confusion": _confusion_rows,
    "distribution": _distribution_rows,
}


def _write_rows(axes: list[str], rows: list[Row], path: Path) -> None:
    names = [*axes, *(name for name in rows[0] if name in summaries.COLUMNS)]
    cells = ([*(cell(row.get(name, "")) for name in names), FORMAT_VERSION] for row in rows)
    write_csv(path, [*names, "format_version"], cells)
