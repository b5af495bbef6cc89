"""The entry point: it lists the commands and turns bad input into one sentence."""

import inspect
import sys
import warnings
from typing import Any

import typer

from taskcomm_jax.cli import adapt, design, encode, info, latency, paper, report, run, sweep, train
from taskcomm_jax.cli.flags import expanded
from taskcomm_jax.cli.messages import FlagNamingCommand
from taskcomm_jax.cli.streams import spell_out_missing_characters
from taskcomm_jax.cli.study_options import configurable
from taskcomm_jax.errors import InputError

app = typer.Typer(
    help=(
        "Task-oriented communication: train encoders, design precoders, sweep accuracy.\n\n"
        "Each device encodes its view of an object as a feature, and precodes that onto a shared "
        "MIMO uplink. A server classifies what it receives. Start with: taskcomm run"
    ),
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)

# In the order of the help page.
for command in (
    run.run, train.train, adapt.adapt, encode.encode, sweep.sweep, report.report, report.merge,
    design.design, latency.latency, paper.paper, info.info,
):  # fmt: skip
    # Left to itself, the list of commands cuts each summary to one line.
    summary = " ".join((inspect.getdoc(command) or "").partition("\n\n")[0].split())
    takes_study = "invocation" in inspect.signature(command).parameters
    with_flags = configurable(command) if takes_study else expanded(command)
    app.command(cls=FlagNamingCommand, short_help=summary)(with_flags)


def _show_warning(message: Warning | str, *_where: Any, **_more: Any) -> None:
    print(f"Warning: {message}", file=sys.stderr)


def main() -> None:
    """Run `taskcomm`."""
    spell_out_missing_characters()
    warnings.showwarning = _show_warning
    try:
        app()
    except InputError as error:
        sys.exit(f"Error: {error}")
    except OSError as error:
        place = f": {error.filename}" if error.filename else ""
        sys.exit(f"Error: {error.strerror or error}{place}.")
