"""The result of a latency study, as a table, a plot and files."""

import json
import os
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from taskcomm_jax.errors import InputError
from taskcomm_jax.io.spreadsheet import write_csv
from taskcomm_jax.io.staging import check_not_interrupted
from taskcomm_jax.io.versioned import FORMAT_VERSION, load_arrays, save_arrays
from taskcomm_jax.learning.vddib.scores import VddibScores
from taskcomm_jax.tables.latency import latency_table
from taskcomm_jax.tables.printed import Table, to_html, to_text

if TYPE_CHECKING:
    import pandas
    from matplotlib.axes import Axes

_KIND = "latency"
_COUNTS = ("slots", "bits")


class Row(NamedTuple):
    """One scheme at one power. An analogue one has `slots`, and a digital one `bits` a device."""

    scheme: str
    source: str
    power_dbm: float
    slots: int | None
    bits: int | None
    latency_s: float
    latency_low_s: float
    latency_high_s: float
    latency_median_s: float
    error_rate: float
    error_rate_low: float
    error_rate_high: float
    draws: int
    failed: int


class Tradeoff:
    """The latencies and error rates of analogue and digital schemes.

    `latency_tradeoff` and `load_tradeoff` return it. It prints as a table, in Jupyter too.

    Latencies and error rates are means over channel draws, with 95% intervals. The channel moves
    only the error rate of an analogue scheme, and only the latency of a digital one.

    Args:
        rows: the rows of `table`. The two functions above supply them.
        settings: what made them, as JSON values.
    """

    def __init__(self, rows: Sequence[Row], settings: dict[str, Any]) -> None:
        self._rows, self._settings = list(rows), json.loads(json.dumps(settings))

    @property
    def settings(self) -> dict[str, Any]:
        """Those of the analogue sweep, with `bandwidth_hz`, `error_free_accuracy` and `vddib`."""
        return dict(self._settings)

    @property
    def vddib(self) -> VddibScores:
        """VDDIB's accuracies, which serve a study on any other link without new training."""
        fields = dict(self._settings["vddib"])
        for name in ("accuracy", "validation_accuracy"):
            fields[name] = {int(bits): value for bits, value in fields[name].items()}
        fields["test_counts"] = tuple(fields["test_counts"])
        return VddibScores(**fields)

    def table(self) -> "pandas.DataFrame":
        """The latencies and error rates.

        Returns:
            A row for each `scheme`, `power_dbm`, and number of `slots` or of `bits` a device.
            `latency_s` is in seconds and `error_rate` is a fraction. Each has its interval's ends.
        """
        import pandas

        return pandas.DataFrame(self._rows).astype(dict.fromkeys(_COUNTS, "Int64"))

    def plot(
        self,
        access: str | None = None,
        *,
        ax: "Axes | None" = None,
        font: str = "default",
        legend: str = "auto",
    ) -> "Axes":
        """Draw error rate against latency, as the paper's figure 12 does.

        Args:
            access: how VDDIB's devices share the channel: "fdma", "tdma" or by default both.
            ax: Matplotlib axes to draw in. By default, those of a new figure.
            font: "times" for a font like Times in text and mathematics, or Matplotlib's "default".
            legend: "inside" the axes or "below" them. "auto" is inside if it covers nothing there.

        Returns:
            The axes.
        """
        from taskcomm_jax.plots.latency import plot_tradeoff

        if access not in (None, "fdma", "tdma"):
            raise InputError(f'access must be "fdma" or "tdma", not {access!r}.')
        shown = [r for r in self._rows if r.slots or not access or r.scheme.endswith(access)]
        bound = 1 - self._settings["error_free_accuracy"]
        rows = [row._asdict() for row in shown]
        return plot_tradeoff(rows, bound, self._settings["name"], ax, font, legend)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the study to a file.

        Args:
            path: `.csv` takes the table, and `.npz` or `.mat` its settings too. `load_tradeoff`
                reads the `.npz`.
        """
        suffix = Path(path).suffix.lower()
        if suffix == ".csv":
            rows = [(*row, FORMAT_VERSION) for row in self._rows]
            write_csv(path, (*Row._fields, "format_version"), rows)
        elif suffix in (".npz", ".mat"):
            columns = {
                name: np.array([0 if value is None else value for value in column])
                for name, column in zip(Row._fields, zip(*self._rows, strict=True), strict=True)
            }
            save_arrays(path, _KIND, columns, settings=self._settings)
        else:
            raise InputError(f"A latency study is saved as .csv, .npz or .mat, not as {path}.")

    def _printed(self) -> list[Table]:
        return [latency_table([row._asdict() for row in self._rows], self._settings)]

    def __repr__(self) -> str:
        return to_text(self._printed())

    def _repr_html_(self) -> str:
        return to_html(self._printed())


def load_tradeoff(path: str | os.PathLike[str]) -> Tradeoff:
    """Read a latency study.

    Args:
        path: the folder that `taskcomm latency` wrote, or an `.npz` from `Tradeoff.save`.

    Returns:
        The `Tradeoff`, with its VDDIB scores.
    """
    file = Path(path) / "latency.npz" if Path(path).is_dir() else Path(path)
    if not file.exists():
        check_not_interrupted(file.parent)
    columns, settings = load_arrays(file, _KIND)
    if not set(Row._fields) <= set(columns) or "vddib" not in settings:
        raise InputError(f"{file} does not hold a whole latency study.")
    rows = map(Row._make, zip(*(np.ravel(columns[n]).tolist() for n in Row._fields), strict=True))
    return Tradeoff(
        [r._replace(slots=r.slots or None, bits=r.bits or None) for r in rows], settings
    )
