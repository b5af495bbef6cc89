"""The library's messages name Python arguments, and a command shows its own flags for them."""

import ast
import re
import warnings
from pathlib import Path

import jax
import numpy as np
import pytest
import typer
from typer.testing import CliRunner

import taskcomm_jax as tc
from taskcomm_jax.cli.app import app
from taskcomm_jax.cli.messages import ALIASES, FlagNamingCommand, with_flags
from taskcomm_jax.errors import UnequalPowerWarning

SOURCE = Path(tc.__file__).parent
COMMANDS = typer.main.get_command(app).commands


@pytest.mark.parametrize(
    ("command", "message", "shown"),
    [
        ("sweep", "`pilots` and `csi_error` both set it.", "--pilots and --csi-error both set it."),
        ("sweep", "Use `equal_power=True`.", "Use --equal-power."),
        ("sweep", "`csi_aware=False`", "--no-csi-aware"),
        ("sweep", "as `layout='draws-last'`, it", "as --layout draws-last, it"),
        ("sweep", '`layout="sionna"`', "--layout sionna"),
        ("sweep", "`tx=(2, 2)` or `tx=(4,)`", "--tx 2,2 or --tx 4"),
        ("sweep", "`variables={'a': X, 'b': Y}`", "--variables a=X,b=Y"),
        ("sweep", "the noise (`noise_dbm`, now 3)", "the noise (--noise-dbm, now 3)"),
        ("sweep", "a real link (`real=True`).", "a real link (--real)."),
        ("sweep", "use `jax.enable_x64(True)`.", "use --x64."),
        ("sweep", "`variable=NAME`: `variables`", "--channel-variable NAME: --variables"),
        ("sweep", "`method` `methods` `metrics` `select`", "--methods --methods --metric --only"),
        ("design", "`method` `methods`", "--method --method"),
        ("adapt", "`steps`", "--steps"),
        ("train", "`steps`", "--link-steps"),
        ("train", "`load_weights()` or `load_weights(path)`", "--pretrained or --weights"),
    ],
)
def test_an_argument_becomes_the_flag_of_the_running_command(command, message, shown):
    assert with_flags(message, COMMANDS[command].params) == shown


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("train", "Give `margin`, or use `jax.enable_x64(True)`."),
        ("sweep", "`groups` and `features` are no flags, nor is `taskcomm train`."),
        ("sweep", "No flag says `equal_power=False`."),
        ("sweep", "There is no file runs/`out`, `out`.npz, `out`/z.npz or my`seed`."),
        ("sweep", "z.csv has no column '`seed`', csi_error or `tx, but \\1 and {x}."),
    ],
)
def test_other_names_and_the_users_own_text_are_left_alone(command, message):
    assert with_flags(message, COMMANDS[command].params) == message


def test_every_alias_is_a_real_flag_and_every_command_uses_them():
    flags = {flag for command in COMMANDS.values() for one in command.params for flag in one.opts}
    assert set(ALIASES.values()) <= flags
    assert all(isinstance(command, FlagNamingCommand) for command in COMMANDS.values())


def test_a_warning_names_the_flag_and_keeps_its_category():
    small = typer.Typer()

    @small.command(cls=FlagNamingCommand)
    def command(equal_power: bool = False):
        warnings.warn("Use `equal_power=True`.", UnequalPowerWarning, stacklevel=1)

    with pytest.warns(UnequalPowerWarning, match=r"^Use --equal-power\.$"):
        before = warnings.showwarning
        CliRunner().invoke(small, [], catch_exceptions=False)
        assert warnings.showwarning is before
    with pytest.raises(UnequalPowerWarning, match="--equal-power"):  # Warnings are errors here.
        CliRunner().invoke(small, [], catch_exceptions=False)


@pytest.mark.parametrize(
    ("flags", "shown"),
    [
        ("", "with --dims D1,D2,..., adding up to 4"),
        ("--dims 2,4", "but --dims 2,4 add up to 6"),
        ("--dims 2,2 --output-dims 2,2,2", "--output-dims"),
        ("--dims 2,2 --channel z.npz", "choose with --channel-variable NAME."),
    ],
)
def test_a_commands_errors_name_the_flag_at_fault(flags, shown, tmp_path, monkeypatch):
    jax.devices()  # With JAX running, a command leaves this process's settings alone.
    monkeypatch.chdir(tmp_path)
    z, y = np.random.default_rng(0).normal(size=(40, 4)), np.arange(40) % 2
    np.savez("z.npz", X_train=z, y_train=y, X_test=-z, y_test=y)
    with pytest.raises(tc.InputError, match=re.escape(shown)):
        CliRunner().invoke(app, f"adapt z.npz --out o {flags}", catch_exceptions=False)


def flags_in(path):
    """The string literals of a file, other than docstrings, that spell a flag or build one."""
    nodes = list(ast.walk(ast.parse(path.read_text(encoding="utf-8"))))
    docstrings = {node.value for node in nodes if isinstance(node, ast.Expr)}
    # In f"--{name}", the dashes end a literal part. On their own they are Matplotlib's line style.
    parts = {part for node in nodes if isinstance(node, ast.JoinedStr) for part in node.values[:-1]}
    for node in nodes:
        if isinstance(node, ast.Constant) and isinstance(node.value, str):
            text = node.value + "name" if node in parts else node.value
            if node not in docstrings and re.search(r"(?<![\w-])--[a-z]", text):
                yield f"{path.relative_to(SOURCE)}:{node.lineno}"


def test_only_the_command_line_spells_flags():
    assert list(flags_in(SOURCE / "cli" / "flags.py"))
    library = [path for path in SOURCE.rglob("*.py") if SOURCE / "cli" not in path.parents]
    places = [place for path in sorted(library) for place in flags_in(path)]
    # The one exception is no message: a study file opens with the command that runs it.
    lines = (SOURCE / "io/study_files.py").read_text(encoding="utf-8").splitlines()
    opening = next(n for n, line in enumerate(lines, 1) if line.startswith("_OPENING = "))
    assert places == [f"{Path('io/study_files.py')}:{opening}"]
