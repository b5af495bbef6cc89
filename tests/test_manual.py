"""The manual's examples run, its commands exist, and its links lead somewhere."""

import json
import re
import shlex
from pathlib import Path

import jax
import numpy as np
import pytest
import typer
from matplotlib import pyplot
from sweep_cases import DATA, LINK, mirrored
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


def run(page, names=None):
    names = {} if names is None else names
    for example in blocks(page, "python"):
        exec(example, names)
    return names


def run_command(words):
    result = CliRunner().invoke(app, words, catch_exceptions=False)
    assert result.exit_code == 0, result.output


def run_commands(page):
    for words in commands(page):
        run_command(words)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    """An empty one. Other tests have started JAX, so it is too late to ask for every core."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(tc, "use_all_cores", lambda: None)
    yield
    pyplot.close("all")


@pytest.fixture
def table():
    """The CSV file that the recipes share."""
    exec(blocks("docs/how-to/features.md", "python")[0], {})


@pytest.mark.slow
def test_the_first_examples():
    Path("runs/digits").mkdir(parents=True)
    # The paper's figures are tested on these features and this link too, and share the programs.
    tc.save_features("runs/digits/features.npz", DATA)
    rows = run("README.md")["results"].table()
    assert len(rows) == 6 and not rows.failed.any()
    start = run("docs/start.md")
    assert start["results"].table().failed.tolist() == [0] * 16
    assert (start["decided"] == start["data"].test_labels).mean() > 0.8
    assert Path("slots.png").exists()
    slope = run("docs/api.md")["slope"]
    assert jax.eval_shape(slope, start["channel"]).shape == start["channel"].shape


@pytest.mark.slow
def test_the_examples_that_read_a_finished_sweep():
    settings = {"power_dbm": range(-10, 11), "equal_power": True, "draws": 16}
    tc.sweep(DATA, LINK, ["min-error", "mcr2", "lmmse"], out="runs/digits", **settings)
    assert len(run("docs/results.md")["results"].table()) == 63
    assert run("docs/intervals.md")["lead"].paired.item()
    run("docs/figures.md")
    assert Path("accuracy.pdf").exists() and "\\toprule" in Path("accuracy.tex").read_text("utf-8")


@pytest.mark.slow
def test_the_recipe_for_features_gives_one_result_both_ways():
    names = run("docs/how-to/features.md")
    run_commands("docs/how-to/features.md")
    assert names["data"].class_names == ("bus", "car", "tram", "van")
    tables = names["results"].table(), tc.load_results("study").table()
    np.testing.assert_allclose(tables[0].accuracy, tables[1].accuracy, atol=1e-4)


@pytest.mark.slow
def test_the_recipe_for_a_precoder_and_the_page_that_goes_on(table):
    names = run("docs/how-to/precoder.md")
    assert not names["results"].table().failed.any()
    stats, link, key = names["stats"], names["link"].replace(tx=(1, 3), slots=2), names["key"]
    wide = jax.jit(names["eigenbeams"])(key, stats, link, np.ones((2, 4, 4), np.complex64))
    np.testing.assert_allclose(tc.transmit_power(wide, stats, link), link.budgets, rtol=1e-4)
    run("docs/own-methods.md", names)
    assert {"nearest_mean", "blocked"} <= set(names)
    assert 0 < names["measured"].table().brier.item() < 2
    assert not names["learned"].table().failed.any()
    assert 0.05 < names["learned"].difference("learned", "eigenbeams").difference.item() < 0.09


@pytest.mark.slow
def test_the_recipe_for_a_transmitter_is_short_and_gives_its_table(table):
    page = "docs/how-to/transmitter.md"
    (example,) = blocks(page, "python")
    assert len(example.splitlines()) < 30
    results = run(page)["results"]

    rows = results.table().sort_values(["method", "limit_db"])
    clipped, unclipped, linear = rows.itertuples()
    assert not rows.failed.any()
    np.testing.assert_allclose(rows.radiated_power, 1, rtol=1e-4)
    assert clipped.papr_db < linear.papr_db - 5
    # A limit that no sample reaches leaves mcr2's own signal, which meets the same noise.
    assert unclipped.papr_db == pytest.approx(linear.papr_db, abs=0.05)
    gap = results.select(limit_db=20).difference("clipped", "mcr2")
    assert gap.paired.item() and -0.002 < gap.low.item() <= gap.high.item() < 0.002

    text = (ROOT / page).read_text("utf-8")
    printed = np.array(re.findall(r"(?m)\| ([\d.]+) \| ([\d.]+) \|$", text), float)
    np.testing.assert_allclose(rows.accuracy, printed[:, 0], atol=0.003)
    np.testing.assert_allclose(rows.papr_db, printed[:, 1], atol=0.1)


@pytest.mark.slow
def test_the_recipe_for_a_neural_link_learns_and_loads_again(table):
    names = run("docs/how-to/neural-link.md")
    rows = names["results"].table().pivot(index="power_dbm", columns="method", values="accuracy")
    assert (rows["mine"] > rows["min-error"] - 0.05).all()
    assert names["again"].history == names["mine"].history


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:street.npy has 32 receivers")
def test_the_recipe_for_ray_tracing(table):
    rows = run("docs/how-to/ray-tracing.md")["results"].table()
    run_commands("docs/how-to/ray-tracing.md")
    assert set(rows.draws) == {256} and set(rows.groups) == {32}
    np.testing.assert_allclose(rows.accuracy, tc.load_results("street").table().accuracy, atol=1e-4)
    assert Path("precoders.mat").exists()


@pytest.mark.slow
def test_the_recipe_for_a_figure(table):
    panels = run("docs/how-to/figure.md")["figure"].axes
    assert [panel.get_title()[:3] for panel in panels] == ["(a)", "(b)"]
    assert Path("accuracy.pdf").exists()


@pytest.mark.slow
def test_the_recipe_for_handing_over_a_study(table):
    page = "docs/how-to/rerun.md"
    (study,) = blocks(page, "toml")
    Path("mine.toml").write_text(study, "utf-8")
    rerun, *own = commands(page)  # The page begins with the co-author, who comes last.
    for words in (*own, rerun):
        run_command(words)

    first, again, other = (tc.load_results(name).table() for name in ("study", "again", "other"))
    assert len(first) == 12 and set(first.rician_factor) == {0, 8}
    assert again.equals(first)
    assert len(other) == 6


@pytest.mark.slow
def test_the_recipes_for_reviewers(table):
    page = "docs/how-to/reviewers.md"
    run_commands(page)
    names = run(page)

    lead, pooled = names["lead"], names["pooled"].set_index("power_dbm")
    assert lead.paired.all() and lead.total_low[0] > 0
    assert (lead.total_low < lead.low).all() and (pooled.draws == 5 * lead.draws).all()
    assert pooled.total_high[0] - pooled.total_low[0] > lead.total_high[0] - lead.total_low[0]
    # The sentence for the paper. Training rounds differently on other processors.
    quoted = re.search(r"gains (\S+) .* interval (\S+) to (\S+),", (ROOT / page).read_text("utf-8"))
    measured = 100 * lead.loc[5, names["columns"]].to_numpy(float)
    np.testing.assert_allclose(measured, np.array(quoted.groups(), float), atol=0.5)

    faults = names["faults"].table().query("method == 'baseline'").accuracy.tolist()
    assert faults[1] < faults[0]
    digital = names["digital"].table().set_index("method").loc["digital"]
    assert "QAM" in digital.tuning and digital.accuracy > 0.8
    assert names["both"].difference("ours", "baseline").data.tolist() == ["digits", "vehicles"]


@pytest.mark.slow
def test_the_examples_of_adapting_run():
    # These have the sizes of the recipes' table, so the sweep finds its programs compiled.
    data = mirrored(mixture_data((4, 4), 4, train=400, test=400))
    names = run("docs/adapting.md", {"tc": tc, "data": data, "link": LINK})
    assert names["adapted"].kept == "adapters"
    assert names["results"].difference("ours", "paper").low.item() > 0
    samples = data.train_features, data.train_labels, jax.random.key(0)
    assert jax.eval_shape(names["slope"], *samples).shape == data.train_features.shape


@pytest.mark.slow
def test_the_examples_of_impairments_run():
    names = run("docs/impairments.md", {"tc": tc, "data": DATA, "link": LINK})
    coarse, fine = names["results"].table().accuracy
    calibrated, uncalibrated = names["own"].table().accuracy
    assert coarse < fine and uncalibrated < calibrated


def test_every_command_in_the_manual_has_its_flags():
    known = typer.main.get_command(app).commands
    found = [words for page in PAGES for words in commands(page)]
    assert len(found) > 30
    for name, *words in found:
        command = known[name]
        if "--config" in words:
            # A full parse would read the reader's own file, which holds the required arguments.
            command.make_parser(typer.Context(command)).parse_args(words)
        else:
            command.make_context(name, words)


def prose(page):
    """The Markdown of a page or a notebook, without its blocks of code."""
    text = page.read_text("utf-8")
    if page.suffix == ".ipynb":
        cells = json.loads(text)["cells"]
        text = "\n".join("".join(one["source"]) for one in cells if one["cell_type"] == "markdown")
    return re.sub(r"(?ms)^ *```.*?^ *```", "", text)


def anchors(page):
    """Those that GitHub and the site both make: from headings of the first three levels."""
    headings = re.findall(r"(?m)^#{1,3} (.*)", prose(page))
    texts = (re.sub(r"\]\(.*?\)", "", heading).strip().lower() for heading in headings)
    return {re.sub(r"[^\w -]", "", text).replace(" ", "-") for text in texts}


def broken_links(page):
    for link in re.findall(r'(?:\]\(|src=")(?!https?:|attachment:)([^)"]+)', prose(page)):
        name, _, anchor = link.partition("#")
        target = page.parent / name if name else page
        if not target.exists() or (anchor and anchor not in anchors(target)):
            yield link


def test_links_lead_somewhere():
    pages = [*PAGES, *sorted(ROOT.glob("notebooks/*.ipynb"))]
    broken = [f"{page.relative_to(ROOT)}: {link}" for page in pages for link in broken_links(page)]
    assert not broken, "\n".join(broken)


def test_missing_files_and_anchors_are_found_in_notebooks_too():
    Path("page.md").write_text("# The `min-error` lead, in dB\n```sh\n# comment\n```\n")
    links = ["page.md#the-min-error-lead-in-db", "#own", "page.md#comment", "#gone", "gone.md"]
    source = ["## Own\n", *(f"[text]({link})\n" for link in links)]
    notebook = Path("notebook.ipynb")
    notebook.write_text(json.dumps({"cells": [{"cell_type": "markdown", "source": source}]}))
    assert list(broken_links(notebook)) == links[2:]
