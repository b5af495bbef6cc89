"""LaTeX tables: their numbers, and users' text as pdfLaTeX prints it."""

import math
import re
import shutil
import subprocess
import unicodedata

import numpy as np
import pytest
from scipy import stats
from sweep_cases import records_of

from taskcomm_jax import Results
from taskcomm_jax.errors import InputError
from taskcomm_jax.simulation.axes import Point
from taskcomm_jax.simulation.metrics import METRICS
from taskcomm_jax.tables import tex
from taskcomm_jax.tables.entries import Entry, decimals_for, rounded

DRAWS = np.array([0.49, 0.51] * 8)


def rows(table):
    cells = [line.partition(r" \\")[0].split(" & ") for line in table.splitlines()]
    return {name: rest for name, *rest in cells if rest}


def test_methods_are_rows_with_students_interval_under_the_axis(tmp_path):
    points = {("mcr2", 5): DRAWS + 0.1, ("mcr2", -5): DRAWS, ("iwf", 5): DRAWS}
    results = Results(records_of(points, bound=0.95))
    margin = math.ceil(1000 * stats.sem(DRAWS) * stats.t.ppf(0.975, 15)) / 10
    table = rows(results.latex())
    assert table["Method"] == ["$-$5", "5"]
    assert table["mcr2"] == [rf"$50.0 \pm {margin}$", rf"$60.0 \pm {margin}$"]
    assert (table["iwf"][0], table["error-free"]) == ("--", ["$95.0$"] * 2)
    assert rows(results.latex(x="method"))["5 dBm"] == [table["mcr2"][1], table["iwf"][1]]
    results.save(tmp_path / "table.tex")
    assert (tmp_path / "table.tex").read_text() == results.latex()


def test_each_setting_of_the_other_axes_is_a_block_in_the_users_words():
    points = {("mcr2", p, t): DRAWS for p in (0, 5, 10) for t in (1, 2)}
    results = Results(records_of(points, ("method", "power_dbm", "slots")))
    labels = {"slots:2": "$T=2$ & more", "mcr2": "Ours"}
    table = results.latex("outage", below=0.5, labels=labels, math=True, decimals=0)
    assert r"{1 slot}" in table and r"{$T=2$ \& more}" in table
    assert table.count(r"Ours & $50 \pm 26$") == 2
    assert "$T=2$" not in results.latex(labels=labels)


@pytest.mark.parametrize(
    ("ends", "shown"),
    [
        ((50, 49.79, 50.21), ["50.0", "0.3"]),
        ((50, 49.9999, 50.0001), ["50.0", "0.1"]),
        ((50, 50, 50), ["50.0", "0.1"]),
        ((50, 49, 50.9), ["50.0", "1.0"]),
        ((50, 47, 51), ["50.0", "1.0", "3.0"]),
        ((99.2, 98.2, 100), ["99.2", "0.8", "1.0"]),
        ((0, 0, 5.61), ["0.0", "5.7", "0.0"]),
        ((-0.01, -0.2, 0.18), ["0.0", "0.2"]),
        ((50, math.nan, math.nan), ["50.0"]),
        ((50, -math.inf, math.inf), ["50.0"]),
    ],
)
def test_margins_round_up_and_show_each_side_where_one_would_mislead(ends, shown):
    assert rounded(Entry(Point(), *ends), 1) == shown


def test_one_group_of_draws_has_no_interval_and_failures_are_marked():
    records = records_of({("mcr2", 0): DRAWS, ("iwf", 0): DRAWS})
    first, second = (run.draws for run in records.runs.values())
    first["group"], second["group"], second["status"][0] = 0, np.arange(16) // 4, 100
    table = Results(records).latex()
    assert rows(table)["mcr2"] == [r"$50.0{}^{\dagger}$"]
    assert rows(table)["iwf"][0].endswith(r"{}^{\ast}$")
    assert "1 to 4 groups (16 draws)" in table and "Some draws failed" in table


@pytest.mark.parametrize("x", ["power_dbm", "rtol", "tag", "method"])
def test_every_negative_number_has_a_minus_and_names_keep_their_hyphens(x):
    names = ("method", "power_dbm", "rtol", "gain-1", "backoff_db", "tag")
    points = {
        (method, power, 1e-06, -1, (0.0, 2e-05), "-3"): DRAWS
        for method in ("min-error", "-5x")
        for power in (-5.0, -2.5)
    }
    results = Results(records_of(points, names, asked=list(names[2:])))
    table = results.latex(x=x, labels={"power_dbm:-2.5": "-low"})
    text = re.sub(r"\\cmidrule.*", "", table).replace("$-$", "−")
    assert set(re.findall(r"[\w.]*-[\w.]*", text)) == {
        "min-error", "-5x", "-low", "-3", "gain-1", "error-free", "back-off",
    }  # fmt: skip
    assert set(re.findall(r"[\w.]*−[\w.]*", text)) == {"−5", "−1", "1e−06", "2e−05"}


def test_a_small_mean_keeps_two_digits():
    records = records_of({("mcr2", 0): DRAWS})
    next(iter(records.runs.values())).draws["nmse"] = DRAWS / 1e4
    assert rows(Results(records).latex("nmse"))["mcr2"] == [r"$0.000050 \pm 0.000001$"]


@pytest.mark.parametrize(
    "options",
    [{"decimals": -1}, {"metric": "confusion"}, {"labels": {"mcr2": "$a}{$"}, "math": True}],
)
def test_what_would_not_compile_is_refused(options):
    with pytest.raises(InputError):
        Results(records_of({("mcr2", 0): DRAWS})).latex(**options)


@pytest.mark.skipif(
    not (shutil.which("pdflatex") and shutil.which("pdftotext")),
    reason="needs pdflatex with booktabs, and pdftotext",
)
def test_pdflatex_prints_users_text_as_typed(tmp_path):
    typed = ["[a]", "*b", "(c)", r"\input{x} & 5% #1 $y$", "<d>|", "e--f---g,,h", '"i"', "äçßεΔ"]
    printed = {name: name for name in typed} | {"new\n\nline": "newline", "中": "[U+4E2D]"}
    others = ["".join([*tex._TEXT, *tex._SYMBOLS]), "x²₁ Åő", "formula"]
    results = Results(records_of({(name, 0): DRAWS for name in [*printed, *others]}))
    with pytest.warns(UserWarning, match="U\\+4E2D"):
        table = results.latex(labels={"formula": r"$ε_k^2 \le 5%$"}, math=True)
    assert table.isascii()
    preamble = r"\documentclass{article}\usepackage{booktabs}\pdfpagewidth=40in\begin{document}"
    (tmp_path / "t.tex").write_text(f"{preamble}\n{table}\\end{{document}}\n")
    for command in (
        "pdflatex -interaction=nonstopmode -halt-on-error t.tex",
        "pdftotext -raw t.pdf",
    ):
        subprocess.run(command.split(), cwd=tmp_path, check=True, capture_output=True)
    page = unicodedata.normalize("NFKC", (tmp_path / "t.txt").read_text("utf-8")).replace("∆", "Δ")
    page = page.replace(" ", "")
    assert [name for name in printed.values() if name.replace(" ", "") not in page] == []
    assert "Missing character" not in (tmp_path / "t.log").read_text("latin-1")
    assert ".600pk" not in (tmp_path / "t.log").read_text("latin-1").replace("\n", "")


def test_a_level_of_nearly_0_db_gets_no_digits_of_rounding_noise():
    assert decimals_for(METRICS["papr_db"], 9e-7) == 1
    assert decimals_for(METRICS["nmse"], 9e-7) == 8
