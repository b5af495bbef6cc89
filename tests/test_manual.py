"""The manual's examples run, its commands exist, and its links lead somewhere."""

import re
import shlex
from pathlib import Path

import jax
import numpy as np
import pytest
import typer
from matplotlib import pyplot
from sweep_cases import BLOCK, DATA, LINK, MIRRORED
from systems import mixture_data
from typer.testing import CliRunner

import taskcomm_jax as tc
from taskcomm_jax.cli.app import app

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted(ROOT.glob("docs/**/*.md"))]


def blocks(page, language):
    """A page's code. Fragments that cannot run by themselves are marked `py`, not `python`."""
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text("utf-8"), re.DOTALL)


def commands(page):
    """The words after each `taskcomm` in a page's shell code, with 0 for a variable."""
    script = "".join(blocks(page, "sh")).replace("\\\n", " ")
    lines = re.findall(r"(?m)^(?:(?:srun|mpirun).* )?taskcomm (.*)", script)
    return [shlex.split(re.sub(r"\$[A-Za-z]\w*", "0", line), comments=True) for line in lines]


def run(page, names=None, replacing=()):
    names = {} if names is None else names
    for example in blocks(page, "python"):
        for old, new in dict(replacing).items():
            example = example.replace(old, new)
        exec(example, names)
    return names


def run_commands(page):
    for words in commands(page):
        result = CliRunner().invoke(app, words, catch_exceptions=False)
        assert result.exit_code == 0, result.output


@pytest.fixture(autouse=True)
def quickly(tmp_path, monkeypatch):
    """In an empty folder, where every method's name means one that compiles at once."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(tc, "use_all_cores", lambda: None)
    for name in tc.precoders.METHODS:
        monkeypatch.setitem(tc.precoders.METHODS, name, tc.precoders.none)
    yield
    pyplot.close("all")


@pytest.fixture
def table():
    """The CSV file that the recipes share."""
    exec(blocks("docs/how-to/features.md", "python")[0], {})


def test_the_first_examples():
    Path("runs/digits").mkdir(parents=True)
    tc.save_features("runs/digits/features.npz", mixture_data((4, 4), 3))
    assert len(run("README.md")["results"].table()) == 6
    start = run("docs/start.md", replacing={"slots=[1, 2]": "slots=[1]", ".mcr2(": ".none("})
    assert (start["decided"] == start["data"].test_labels).mean() > 0.8
    assert Path("slots.png").exists()
    slope = run("docs/api.md")["slope"]
    assert jax.eval_shape(slope, start["channel"]).shape == start["channel"].shape


def test_the_recipe_for_features_gives_one_result_both_ways():
    names = run("docs/how-to/features.md")
    run_commands("docs/how-to/features.md")
    assert names["data"].class_names == ("bus", "car", "tram", "van")
    tables = names["results"].table(), tc.load_results("study").table()
    np.testing.assert_allclose(tables[0].accuracy, tables[1].accuracy, atol=1e-4)


def test_the_recipe_for_a_precoder_and_the_page_that_goes_on(table):
    names = run("docs/how-to/precoder.md")
    assert not names["results"].table().failed.any()
    stats, link, key = names["stats"], names["link"].replace(tx=(1, 3), slots=2), names["key"]
    wide = jax.jit(names["eigenbeams"])(key, stats, link, np.ones((2, 4, 4), np.complex64))
    np.testing.assert_allclose(tc.transmit_power(wide, stats, link), link.budgets, rtol=1e-4)
    run("docs/own-methods.md", names, {"tc.precoders.mcr2": "tc.precoders.none"})
    assert {"nearest_mean", "blocked"} <= set(names)
    assert 0 < names["measured"].table().brier.item() < 2


def test_the_recipe_for_a_transmitter_is_short_and_gives_its_table(table, monkeypatch):
    page = "docs/how-to/transmitter.md"
    (example,) = blocks(page, "python")
    assert len(example.splitlines()) < 30
    monkeypatch.setitem(tc.precoders.METHODS, "mcr2", tc.precoders.mcr2)  # Undoes `quickly`.
    results = run(page)["results"]

    rows = results.table().sort_values(["method", "clip_db"])
    clipped, unclipped, linear = rows.itertuples()
    assert not rows.failed.any()
    np.testing.assert_allclose(rows.radiated_power, 1, rtol=1e-4)
    assert clipped.papr_db < linear.papr_db - 5
    # A limit that no sample reaches leaves mcr2's own signal, which meets the same noise.
    assert unclipped.papr_db == pytest.approx(linear.papr_db, abs=0.05)
    gap = results.select(clip_db=20).difference("clipped", "mcr2")
    assert gap.paired.item() and -0.002 < gap.low.item() <= gap.high.item() < 0.002

    text = (ROOT / page).read_text("utf-8")
    printed = np.array(re.findall(r"(?m)\| ([\d.]+) \| ([\d.]+) \|$", text), float)
    np.testing.assert_allclose(rows.accuracy, printed[:, 0], atol=0.003)
    np.testing.assert_allclose(rows.papr_db, printed[:, 1], atol=0.1)


@pytest.mark.filterwarnings("ignore:street.npy has 32 receivers")
def test_the_recipe_for_ray_tracing(table):
    rows = run("docs/how-to/ray-tracing.md")["results"].table()
    run_commands("docs/how-to/ray-tracing.md")
    assert set(rows.draws) == {256} and set(rows.groups) == {32}
    np.testing.assert_allclose(rows.accuracy, tc.load_results("street").table().accuracy, atol=1e-4)
    assert Path("precoders.mat").exists()


def test_the_recipe_for_a_figure(table):
    panels = run("docs/how-to/figure.md")["figure"].axes
    assert [panel.get_title()[:3] for panel in panels] == ["(a)", "(b)"]
    assert Path("accuracy.pdf").exists()


def test_the_examples_of_adapting_run():
    quick = {
        "tc.adapt(data, link)": "tc.adapt(data, link, method='none', steps=60, progress=False)",
        "min_error": "none",
        ".mcr2(": ".none(",
        "draws=256": f"draws=16, block={BLOCK}, progress=False",
    }
    names = run("docs/adapting.md", {"tc": tc, "data": MIRRORED, "link": LINK}, quick)
    samples = DATA.train_features, DATA.train_labels, jax.random.key(0)
    assert jax.eval_shape(names["slope"], *samples).shape == DATA.train_features.shape


def test_every_command_in_the_manual_has_its_flags():
    known = typer.main.get_command(app).commands
    found = [words for page in PAGES for words in commands(page)]
    assert len(found) > 30
    for name, *words in found:
        known[name].make_context(name, words)


def test_links_lead_somewhere():
    for page in PAGES:
        targets = re.findall(r'(?:\]\(|src=")(?!https?:)([^)#"]+)', page.read_text("utf-8"))
        assert [x for x in targets if not (page.parent / x).exists()] == [], page.name
