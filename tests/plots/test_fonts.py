"""The fonts that saved figures embed."""

import re
from pathlib import Path

import matplotlib
import numpy as np
import pytest
from sweep_cases import DATA, records_of
from typer.testing import CliRunner

from taskcomm_jax import Results, load_tradeoff, plots
from taskcomm_jax.cli.app import app
from taskcomm_jax.errors import InputError
from taskcomm_jax.plots.style import new_figure

SPREAD = np.array([0.9, 1.1] * 2)
# Both axes are logarithmic, so their ticks are mathematics.
POINTS = {(name, 10.0**-n): 0.5 * SPREAD for name in ("mcr2", "mine") for n in (2, 5, 8)}
WORDS = {"labels": {"mcr2": r"MCR$^2$, $\Delta R_k \leq \alpha$"}, "math": True}
HISTORY = [{"phase": 1, "rate": n, "class_rate": 1, "delta_r": n - 1} for n in (2, 3)]
LATENCY = Path(__file__).parents[1] / "samples" / "latency-v1.npz"

pytestmark = pytest.mark.usefixtures("close_figures")


def results():
    records = records_of(POINTS, ("method", "rtol"))
    for point, run in records.runs.items():
        run.draws["nmse"] = point["rtol"] ** 0.25 * SPREAD
    return Results(records)


def own_axes():
    ax = new_figure().add_subplot()
    ax.plot([1e-8, 1e-2], [0.1, 0.2], label="theirs $x$")
    ax.text(1e-5, 0.1, r"a note on $\beta$")
    return ax


def fonts_of(path):
    """The families in a PDF or an EPS file, none of which may be of Type 3."""
    content = path.read_text("latin-1")
    assert "/Type3" not in content and "/FontType 3" not in content
    names = re.findall(r"/(?:BaseFont|FontName) /(?:[A-Z]{6}\+)?(\w+)", content)
    return {"STIX" if name.startswith("STIX") else name for name in names}


DRAWINGS = {
    "plot": lambda **font: results().plot("nmse", **WORDS, **font),
    "own axes": lambda **font: results().plot("nmse", ax=own_axes(), **WORDS, **font),
    "panels": lambda **font: results().figure(x="method", **WORDS, **font),
    "confusion": lambda **font: results().select(rtol=0.01).figure("confusion", **font),
    "shared legend": lambda **font: plots.shared_legend(results().plot(**WORDS, **font).figure),
    "latency": lambda **font: load_tradeoff(LATENCY).plot(**font),
    "coding rates": lambda **font: plots.plot_coding_rates(HISTORY, **font),
    "similarity": lambda **font: plots.plot_similarity(DATA, **font),
    "own curves": lambda **font: plots.finish_axes(own_axes(), "$x$", "y", "title", **font),
}


@pytest.mark.parametrize("name", DRAWINGS)
def test_all_text_and_mathematics_is_in_times(name, tmp_path):
    plots.save_figure(DRAWINGS[name](font="times"), tmp_path / "f.pdf")
    assert fonts_of(tmp_path / "f.pdf") == {"STIX"}


def test_times_reaches_eps_and_later_ticks_but_no_other_figure(tmp_path, caplog):
    other = results().plot(**WORDS)
    before = dict(matplotlib.rcParams)
    ax = results().plot("nmse", font="times", **WORDS)
    assert dict(matplotlib.rcParams) == before
    ax.set(ylim=(0.02, 0.09), xlabel="Later")  # That narrow range labels the minor ticks.
    plots.save_figure(ax, tmp_path / "times.eps")
    plots.save_figure(other, tmp_path / "other.pdf")
    assert fonts_of(tmp_path / "times.eps") == {"STIX"}
    assert "STIX" not in fonts_of(tmp_path / "other.pdf")
    assert "findfont" not in caplog.text


def test_the_command_takes_the_font_and_keeps_it_when_it_redraws(tmp_path):
    results().save(tmp_path / "r.npz")
    command = ["report", str(tmp_path / "r.npz"), "--out", str(tmp_path / "out"), "--formats=pdf"]
    for flags in (["--font", "times", "--legend", "below"], ["--metric", "nmse"]):
        CliRunner().invoke(app, command + flags, catch_exceptions=False)
    assert fonts_of(tmp_path / "out" / "accuracy.pdf") == {"STIX"}
    assert "STIX" not in fonts_of(tmp_path / "out" / "nmse.pdf")


def test_an_unknown_font_is_refused():
    with pytest.raises(InputError, match="default or times, not 'Arial'"):
        results().plot(font="Arial")
