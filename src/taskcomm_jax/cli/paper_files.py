"""The files of `taskcomm paper`. Each figure's CSV file is also the record of its pictures."""

import json
from collections.abc import Collection, Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from taskcomm_jax.io.outputs import OutputFolder
    from taskcomm_jax.paper.figure_result import FigureResult

SUFFIXES = ("csv", "png", "pdf")
TRAINED = "trained-features.npz"
_OWN_COLUMNS = {b"figure", b"data", b"format_version", b"settings", b"versions"}
_LONGEST_HEADER = 2**16


def file_name(number: int, suffix: str) -> str:
    """The name of one of a figure's files."""
    return f"figure-{number:02}.{suffix}"


def output_folder(
    out: Path, numbers: Iterable[int], trains: bool, inputs: Collection[Path]
) -> "OutputFolder":
    """The folder for these figures, and for the features if the command `trains` any."""
    from taskcomm_jax.io.outputs import OutputFolder

    names = [file_name(number, suffix) for number in numbers for suffix in SUFFIXES]
    return OutputFolder(out, "paper", [*names, TRAINED] if trains else names, _recorded, inputs)


def _recorded(folder: Path) -> list[str]:
    from taskcomm_jax.io.versioned import saved_settings

    tables = filter(_is_our_table, folder.glob("figure-??.csv"))
    names = [f"{table.stem}.{suffix}" for table in tables for suffix in SUFFIXES]
    # The features are their own record. Those that a user saved name no recipe.
    if "recipe" in (saved_settings(folder / TRAINED, "features") or {}):
        names.append(TRAINED)
    return names


def _is_our_table(path: Path) -> bool:
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return set(file.readline(_LONGEST_HEADER).strip().split(b",")) >= _OWN_COLUMNS


def write_figure(
    number: int, result: "FigureResult", folder: Path, training: dict[str, Any]
) -> None:
    """Write the table and the pictures. The settings and versions are JSON, in the first row."""
    from taskcomm_jax.io.provenance import versions
    from taskcomm_jax.io.spreadsheet import write_csv
    from taskcomm_jax.io.versioned import FORMAT_VERSION
    from taskcomm_jax.plots import save_figure

    table = result.table.assign(figure=number, data=result.data, format_version=FORMAT_VERSION)
    rows = table.astype(object).where(table.notna(), "").to_numpy().tolist()
    settings = result.settings | ({"training": training} if training else {})
    stamps = [[json.dumps(settings), json.dumps(versions())]] + [["", ""]] * (len(rows) - 1)
    numbers, *pictures = (folder / file_name(number, suffix) for suffix in SUFFIXES)
    columns = [*table.columns, "settings", "versions"]
    write_csv(numbers, columns, (row + stamp for row, stamp in zip(rows, stamps, strict=True)))
    for path in pictures:
        save_figure(result.figure, path)
