"""Output in encodings that lack Greek letters and symbols, as Windows has for redirected output."""

import ast
import io
import sys
import warnings
from pathlib import Path

import pytest
import typer

import taskcomm_jax as tc
from taskcomm_jax.cli import app
from taskcomm_jax.runtime.progress import progress_bar
from taskcomm_jax.tables.printed import aligned

COMMANDS = typer.main.get_command(app.app).commands
NARROW = ["cp1252", "cp437", "cp932", "latin-1"]


@pytest.fixture
def redirected(monkeypatch):
    """Runs `taskcomm`, and returns all that it wrote to a file in this encoding."""

    def run(encoding, *words):
        file = io.TextIOWrapper(io.BytesIO(), encoding, write_through=True)
        with monkeypatch.context() as patch, warnings.catch_warnings(action="always"):
            patch.setattr(sys, "stdout", file)
            patch.setattr(sys, "stderr", file)
            patch.setattr(sys, "argv", ["taskcomm", *words])
            with pytest.raises(SystemExit, match=r"^0$"):
                app.main()
        return file.buffer.getvalue().decode(encoding)

    return run


@pytest.mark.parametrize("encoding", NARROW)
def test_every_help_page_is_written_whole_and_with_no_escapes(encoding, redirected):
    for words in ([], *([name] for name in COMMANDS)):
        page = redirected(encoding, *words, "--help")
        assert "Show this message and exit" in page
        assert "\\u" not in page and "\\x" not in page


def test_only_what_the_encoding_lacks_is_spelled_out(redirected):
    assert "epsilon²" in redirected("cp1252", "train", "--help")
    assert "ε²" in redirected("utf-8", "train", "--help")


def test_tables_bars_warnings_and_file_names_are_written(redirected, monkeypatch):
    def command():
        typer.echo(*aligned([["méthode 水", "±1"]]))
        typer.echo("mean ΔR −1 in caf\udce9")  # A file name that is not UTF-8.
        warnings.warn("tr(V Σ Vᴴ) ≤ T·P", stacklevel=1)
        with progress_bar("Training", 2) as advance:
            advance(2, "ΔR 3")
        sys.exit(0)

    monkeypatch.setattr(app, "app", command)
    table, line, warning, bar = redirected("cp1252").splitlines()
    assert table == r"méthode \u6c34  ±1"
    assert line == r"mean DeltaR -1 in caf\udce9"
    assert warning == "Warning: tr(V Sigma V^H) <= T·P"
    assert "100%" in bar and bar.endswith("DeltaR 3") and bar.isascii()


def test_no_text_file_is_opened_in_the_machines_own_encoding():
    for path in Path(tc.__file__).parent.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if not isinstance(node, ast.Call):
                continue
            call, name = ast.unparse(node.func), getattr(node.func, "attr", "")
            modes = [a.value for a in node.args if isinstance(a, ast.Constant)]
            opens_text = call == "open" or (name == "open" and (modes or not node.args))
            if name in ("read_text", "write_text") or opens_text:
                given = ast.unparse(node)
                binary = any("b" in str(mode) for mode in modes)
                assert binary or "utf-8" in given, f"{path}: {given}"
