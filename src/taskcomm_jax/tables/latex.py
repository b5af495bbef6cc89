"""A booktabs table of one metric: methods in rows, and an axis across."""

import math
from collections.abc import Mapping

from taskcomm_jax.errors import InputError
from taskcomm_jax.results.records import Records
from taskcomm_jax.results.total import lacks_counts
from taskcomm_jax.simulation.metrics import ACCURACY, Metric
from taskcomm_jax.tables.entries import (
    Entry,
    basis,
    decimals_for,
    entries_of,
    rounded,
    shown_metric,
    shows_total,
)
from taskcomm_jax.tables.labels import Labels, joined
from taskcomm_jax.tables.layout import Layout, Line, lay_out
from taskcomm_jax.tables.tex import tex_formula, tex_text

_MOST_DECIMALS = 12
_FAILED, _BARE = r"\ast", r"\dagger"


def latex_table(
    records: Records,
    metric: str = "accuracy",
    x: str | None = None,
    below: float | None = None,
    labels: Mapping[str, str] | None = None,
    with_math: bool = False,
    decimals: int | None = None,
    interval: str | None = None,
) -> str:
    """A `tabular`, with a block of rows for each setting of the other axes, and notes under it."""
    if decimals is not None and (type(decimals) is not int or not 0 <= decimals <= _MOST_DECIMALS):
        raise InputError(f"decimals is a whole number from 0 to {_MOST_DECIMALS}, not {decimals}.")
    total = shows_total(records, metric, interval)
    entries, layout = entries_of(records, metric, below, total), lay_out(records, x)
    words = Labels(labels, with_math, tex_text, tex_formula)
    shown = shown_metric(records, metric, below)
    quantity = words.word(metric, shown.title)
    if layout.x == "method":  # Unless they are asked to run across, methods stay in rows.
        layout = lay_out(records, x or "", panels=())
    values = layout.values(layout.x) or [None]
    mixed = any(entry.groups > 1 for entry in entries)

    def row(name: str, line: Line) -> str:
        cells = (_cell(line.get(value), shown, decimals, mixed) for value in values)
        text = " & ".join([name, *cells])
        return text + r" \\" + "[2pt]" * ("^{+" in text)  # Or two-sided margins would touch.

    def across(text: str) -> str:
        return rf"\multicolumn{{{len(values) + 1}}}{{l}}{{{text}}} \\"

    body = _head(layout, words, quantity)
    panels = layout.arranged(entries)
    bounds = layout.bounds(panels) if shown is ACCURACY else {}
    for setting, panel in panels.items():
        body += [r"\midrule", *[across(words.setting(setting))] * bool(setting)]
        body += [row(words.setting(name), line) for name, line in panel.items()]
        body += [row(words.bound(name), line) for name, line in bounds.get(setting, {}).items()]
    notes = [
        joined([quantity * bool(layout.x), tex_text(basis(records, entries, total))]),
        tex_text("Cells with no interval are from before release 0.5")
        * (total and lacks_counts(records)),
        words.heading(layout),
        f"$^{_FAILED}$Some draws failed, and score as if nothing was sent"
        * any(entry.failed for entry in entries),
        f"$^{_BARE}$No interval from one draw or group"
        * (mixed and any(entry.groups == 1 for entry in entries)),
    ]
    lines = [
        r"% Needs \usepackage{booktabs}.",
        rf"\begin{{tabular}}{{l{'c' * len(values)}}}",
        r"\toprule",
        *body,
        r"\bottomrule",
        r"\addlinespace[2pt]",
        *(across(rf"\footnotesize {note}") for note in notes if note),
        r"\end{tabular}",
    ]
    return "\n".join(lines) + "\n"


def _head(layout: Layout, words: Labels, quantity: str) -> list[str]:
    corner = words.title("method") * (layout.x != "method")
    if not layout.x:
        return [rf"{corner} & {quantity} \\"]
    names = [words.value(layout.x, value) for value in layout.values(layout.x)]
    return [
        rf" & \multicolumn{{{len(names)}}}{{c}}{{{words.title(layout.x)}}} \\",
        rf"\cmidrule(lr){{2-{len(names) + 1}}}",
        " & ".join([corner, *names]) + r" \\",
    ]


def _cell(entry: Entry | None, metric: Metric, decimals: int | None, mixed: bool) -> str:
    """`mixed` marks a missing interval, where other cells have theirs."""
    if entry is None or math.isnan(entry.mean):
        return "--"
    mean, *margins = rounded(
        entry, decimals_for(metric, entry.mean) if decimals is None else decimals
    )
    spread = ("", r" \pm {}", "^{{+{}}}_{{-{}}}")[len(margins)].format(*margins)
    marks = _FAILED * bool(entry.failed) + _BARE * (mixed and entry.groups == 1)
    return f"${mean}{spread}" + f"{{}}^{{{marks}}}" * bool(marks) + "$"
