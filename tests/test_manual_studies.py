"""The manual's study files, and the driver that makes its tables from them."""

import functools
import re
import shlex

import pytest
import typer
from manual import inputs, pages, studies
from manual.__main__ import remake
from manual.contents import PARTS, TABLES, chosen_parts

from taskcomm_jax.cli import adapt, paper, sweep, train
from taskcomm_jax.cli.study_options import configurable

COMMANDS = {"sweep": sweep.sweep, "train": train.train, "adapt": adapt.adapt, "paper": paper.paper}
FILES = sorted(studies.STUDIES.glob("*.toml"))
PAGES = {page.name: page.read_text("utf-8") for page in pages.DOCS.glob("*.md")}


def parsed(command, *words):
    """The values that the command would get, without running it."""
    calls, app = [], typer.Typer(add_completion=False)

    @functools.wraps(COMMANDS[command])
    def record(invocation, **_):
        calls.append(invocation.values)

    app.command()(configurable(record))
    app(list(words), standalone_mode=False)
    (values,) = calls
    return values


@pytest.mark.parametrize("path", FILES, ids=lambda path: path.stem)
def test_a_study_file_parses_in_the_commands_that_it_suggests(path, monkeypatch):
    monkeypatch.chdir(studies.ROOT)
    text = path.read_text("utf-8").replace("\\\n#", "")
    suggested = [shlex.split(line) for line in re.findall(r"^# +taskcomm (.*)", text, re.MULTILINE)]
    contents = studies.settings(path.stem)
    assert suggested[-1][:3] == [contents["command"], "--config", f"docs/studies/{path.name}"]
    *_, values = (parsed(*words) for words in suggested)
    assert values.get("draws") == contents.get("draws")


def test_each_table_stands_once_in_the_manual():
    marked = [match["name"] for text in PAGES.values() for match in pages.MARKED.finditer(text)]
    assert sorted(marked) == sorted(TABLES)
    assert sum(text.count("<!-- table:") for text in PAGES.values()) == len(marked)


def test_the_pages_show_the_numbers_of_the_csv_files():
    stale = [name for name, text in PAGES.items() if pages.rewritten(text, TABLES) != text]
    assert not stale, "Run `make figures ONLY=tables`."


def test_a_name_selects_parts_by_subject_or_by_data_set():
    assert chosen_parts([]) == list(PARTS)
    assert chosen_parts(["recipe"]) == ["recipe/digits", "recipe/cifar10"]
    assert chosen_parts(["prokaryotic", "speed"]) == ["speed", "encoders/prokaryotic"]
    assert chosen_parts(["tables"]) == []
    with pytest.raises(LookupError, match=r"'sped'.*speed"):
        chosen_parts(["sped"])


def test_a_part_without_its_data_names_the_file(tmp_path, monkeypatch):
    monkeypatch.setenv("TASKCOMM_DATA", str(tmp_path))
    monkeypatch.setattr(pages, "DOCS", tmp_path)
    handwritten, wearables = remake(["tuning/handwritten", "impairments/wearables"])
    assert f"multi_view/handwritten_6views.mat is not in {tmp_path}" in handwritten
    assert inputs.FILES["wearables/views.npz"] in wearables


def test_rows_are_replaced_in_place_and_the_others_are_kept(tmp_path, monkeypatch):
    monkeypatch.setattr(pages, "DOCS", tmp_path)
    (tmp_path / "tables").mkdir()
    for data, values in [("a", [1]), ("b", [2, 3]), ("c", [4]), ("b", [5])]:
        pages.write("table", {"value": values}, data=data)
    assert pages.read("table").to_numpy().tolist() == [["a", 1], ["b", 5], ["c", 4]]


def test_a_finished_run_is_repeated_only_if_its_flags_or_its_input_change(tmp_path, monkeypatch):
    out, features, found = tmp_path / "out", tmp_path / "features.npz", []

    def command(*_):
        found.append(out.exists())
        out.mkdir(exist_ok=True)
        if len(found) == 1:
            raise KeyboardInterrupt

    monkeypatch.setattr(studies, "taskcomm", command)
    features.write_bytes(b"first")
    with pytest.raises(KeyboardInterrupt):
        studies.run("adapt", out, features)
    for _ in range(2):
        studies.run("adapt", out, features)
    assert found == [False, True]  # It resumed in the same folder, and then had nothing to do.
    studies.run("adapt", out, features, slots=4)
    features.write_bytes(b"second")
    studies.run("adapt", out, features, slots=4)
    assert found[2:] == [False, False]  # Each change emptied the folder.
