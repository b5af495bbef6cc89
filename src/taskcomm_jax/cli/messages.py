"""Rewrites the library's errors and warnings, which name Python arguments, to name flags.

The library knows nothing of the command line. Its messages put an argument in backticks, alone or
with a value, and the running command's own parameters decide what that becomes:

    `csi_error`                     --csi-error
    `equal_power=True`              --equal-power
    `csi_aware=False`               --no-csi-aware
    `layout='sionna'`               --layout sionna
    `tx=(2, 2)`                     --tx 2,2
    `variables={'labels': NAME}`    --variables labels=NAME

What the command has no flag for stays as it is, so a message never offers a flag that would be
refused.
"""

import re
import traceback
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

from typer.core import TyperCommand

from taskcomm_jax.errors import InputError

# Python's spelling, and the flag to use if the command has none of that very name.
ALIASES = {
    "jax.enable_x64(True)": "--x64",
    "load_weights()": "--pretrained",
    "load_weights(path)": "--weights",
    "method": "--methods",
    "methods": "--method",
    "metrics": "--metric",
    "select": "--only",
    "steps": "--link-steps",
    "variable": "--channel-variable",
}
# `adapt` and `train` have both --dims and --output-dims, and Python calls each of them `dims`.
# Only the module that raised the error tells which is meant.
_ALIASES_BY_MODULE = {"taskcomm_jax.study.adapt_config": {"dims": "--output-dims"}}

# The backticks must stand as a word of the sentence. Those within a path or a quoted name, such
# as runs/`out`.npz or '`seed`', belong to the user.
_ARGUMENT = re.compile(r"(?<![^\s(])`(?P<name>[\w.()]+)(?:=(?P<value>[^`]+))?`(?=[).,:;?]*(\s|$))")


def with_flags(
    message: str, parameters: Sequence[Any], overrides: Mapping[str, str] | None = None
) -> str:
    """The message, with each backticked argument that is among `parameters` spelled as a flag.

    Args:
        parameters: those of a Typer command.
        overrides: flags for Python names, which win even over a flag of the same name.
    """
    options = {flag: parameter for parameter in parameters for flag in parameter.opts}

    def as_flag(match: re.Match[str]) -> str:
        name, value = match["name"], match["value"]
        candidates = (overrides or {}).get(name), f"--{name.replace('_', '-')}", ALIASES.get(name)
        flag = next((flag for flag in candidates if flag and flag in options), None)
        if flag is None:
            return match[0]
        if value is None:
            return flag
        if not options[flag].is_flag:
            return f"{flag} {_as_typed(value)}"
        return flag if value == "True" else next(iter(options[flag].secondary_opts), match[0])

    return _ARGUMENT.sub(as_flag, message)


def _as_typed(value: str) -> str:
    """A Python string, tuple, list or dict as a flag takes it."""
    bare = re.sub(r"""['"()\[\]{}]""", "", value)
    return bare.replace(", ", ",").replace(": ", "=").removesuffix(",")


class FlagNamingCommand(TyperCommand):
    """A command whose errors and warnings name its flags."""

    def invoke(self, ctx: Any) -> Any:
        """Run the command. Errors and warnings keep their types, so filters still apply."""
        show = warnings.showwarning

        def show_with_flags(message: Warning | str, *where: Any, **more: Any) -> None:
            if isinstance(message, Warning):
                self._rewrite(message)
            show(message, *where, **more)

        warnings.showwarning = show_with_flags
        try:
            return super().invoke(ctx)
        except (InputError, Warning) as error:  # A filter can turn a warning into an exception.
            *_, (frame, _) = traceback.walk_tb(error.__traceback__)
            self._rewrite(error, _ALIASES_BY_MODULE.get(frame.f_globals.get("__name__", "")))
            raise
        finally:
            warnings.showwarning = show

    def _rewrite(self, problem: Exception, overrides: Mapping[str, str] | None = None) -> None:
        if (text := with_flags(str(problem), self.params, overrides)) != str(problem):
            problem.args = (text,)
