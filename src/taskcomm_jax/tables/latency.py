"""The table of a latency study, which the command line prints and so does `Tradeoff`."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

from taskcomm_jax.data.text import count_of, printable
from taskcomm_jax.tables.printed import Table


def latency_table(rows: Sequence[Mapping[str, Any]], settings: Mapping[str, Any]) -> Table:
    """A row for each scheme, power and size. Only what the channel moves has an interval."""
    grid = [["", "dBm", "Sends", "Latency (ms)", "Error rate (%)"]]
    for row in rows:
        latency_ms, error = f"{1e3 * row['latency_s']:.4f}", f"{100 * row['error_rate']:.1f}"
        if row["bits"] and not row["failed"]:
            latency_ms += _margin(row, "latency{}_s", 1e3, 4)
        elif row["slots"]:
            error += _margin(row, "error_rate{}", 100, 1)
        sent = count_of(row["bits"], "bit") if row["bits"] else count_of(row["slots"], "slot")
        name = row["scheme"] + "*" * bool(row["failed"])
        grid.append([name, f"{row['power_dbm']:g}", sent, latency_ms, error])
    notes = []
    if any(row["failed"] for row in rows):
        notes.append("* Some draws failed: see the warnings, and the column 'failed'.")
    notes.append(f"Error-free analogue error rate: {1 - settings['error_free_accuracy']:.1%}")
    if pilots := settings.get("pilots"):
        notes.append(f"Analogue latency counts {pilots[0]} pilots. VDDIB is given the channel.")
    if (source := settings["vddib"]["source"]) == "features":
        notes.append("VDDIB started from the feature file, not from images.")
    else:
        notes.append(f"VDDIB was trained on {printable(source)}.")
    return Table(f"Means over {rows[0]['draws']} channel draws, with 95% intervals", [grid], notes)


def _margin(row: Mapping[str, Any], column: str, scale: float, decimals: int) -> str:
    """Rounded up, so that it never reads as zero when it is not. One draw gives none."""
    low, mean, high = (scale * row[column.format(end)] for end in ("_low", "", "_high"))
    if row["draws"] < 2 or not math.isfinite(high - low):
        return ""
    return f" ±{math.ceil(max(high - mean, mean - low) * 10**decimals) / 10**decimals:.{decimals}f}"
