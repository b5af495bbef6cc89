"""What the tests of study files share."""

import dataclasses
import tomllib
from pathlib import Path

from sweep_cases import BLOCK, DATA
from typer.testing import CliRunner

from taskcomm_jax.cli.app import app

SMALL = f"--tx 2 --rx 4 --draws 16 --block {BLOCK} --formats png"
# Other features of the same samples.
CUBED = dataclasses.replace(
    DATA, train_features=DATA.train_features**3, test_features=DATA.test_features**3
)


def taskcomm(words, status=0):
    words = words.split() if isinstance(words, str) else words
    result = CliRunner().invoke(app, words, catch_exceptions=False)
    assert result.exit_code == status, result.output
    return result.output


def study(folder, name="study.toml"):
    """As any other reader of TOML sees it."""
    return tomllib.loads(Path(folder, name).read_text("utf-8"))
