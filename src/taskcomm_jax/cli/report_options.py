"""The flags that say what to report of a sweep."""

from collections.abc import Mapping, Sequence
from typing import Annotated, Any, NamedTuple

from typer import Option

from taskcomm_jax.errors import InputError


class ReportFlags(NamedTuple):
    """What to report besides the accuracies."""

    baseline: Annotated[
        str | None, Option(metavar="NAME", help="Print paired differences from this method.")
    ] = None
    target_accuracy: Annotated[
        float | None, Option(help="Print the power at which each method reaches this.")
    ] = None
    mat: Annotated[bool, Option("--mat", help="Also write results.mat.")] = False

    def check(self, methods: Sequence[str], axes: Mapping[str, Sequence[Any]]) -> None:
        """Refuse, before a sweep, what could not be reported after it."""
        from taskcomm_jax.montecarlo.power_needed import POWER_AXES, check_target

        if self.baseline is not None and self.baseline not in methods:
            raise InputError(f"--baseline must be one of --methods, not {self.baseline!r}.")
        if self.target_accuracy is not None:
            check_target(self.target_accuracy, [v for n in POWER_AXES for v in axes.get(n, ())])
