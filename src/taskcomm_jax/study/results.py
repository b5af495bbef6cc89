"""The results of a sweep, as tables, labelled arrays, plots and files."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from taskcomm_jax.errors import InputError, warn
from taskcomm_jax.io.atomic import write_text
from taskcomm_jax.results import arrays, frames, summaries
from taskcomm_jax.results.comparisons import difference_rows
from taskcomm_jax.results.power_needed import POWER_AXES, coarse_grid_warning, power_rows
from taskcomm_jax.results.records import NAMED, Records
from taskcomm_jax.results.total import NO_COUNTS, lacks_counts
from taskcomm_jax.simulation.axes import as_text
from taskcomm_jax.store import files
from taskcomm_jax.store.merging import renamed
from taskcomm_jax.system.link import OFF
from taskcomm_jax.tables.compact import overview
from taskcomm_jax.tables.latex import latex_table
from taskcomm_jax.tables.printed import to_html, to_text

if TYPE_CHECKING:
    import pandas
    import xarray
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class Results:
    """The measurements of a sweep, with their tables, plots and comparisons.

    It prints as the command's table of the accuracy and any extra metrics. `table` has the rest.

    A point is one method at one value of every axis, such as "mcr2" at 0 dBm with two slots. A draw
    is one random channel there, over which the whole test set is sent. A point's metrics are means
    over its draws, with 95% intervals:

    - `accuracy`: the share of test samples classified correctly.
    - `nmse`: the squared error of the features' LMMSE estimate, over their energy.
    - `delta_r`: ΔR of equation 20, in nats.
    - `radiated_power`: the power radiated on the test set, over the budget.
    - `csi_nmse`: the mean square error of the server's channel estimate, over the mean gain.

    The `metrics` of the sweep follow these five. For a `Scheme`, `nmse` and `delta_r` are NaN.

    Those intervals cover channels and noise, and take the test set as fixed. The accuracy also has
    a total interval, which counts the choice of test samples, and the trainings if any were pooled.
    Use that for a claim about new data.

    Args:
        records: the draws of each point. `sweep` and `load_results` supply them.
    """

    def __init__(self, records: Records) -> None:
        self._records = records

    @property
    def error_free_accuracy(self) -> float:
        """The MAP classifier's accuracy on the test features, with no channel in the way."""
        first, *others = frames.bounds(self._records)
        if others:
            raise InputError(
                "These points differ in their error-free accuracy: select some, or read the "
                "table's column error_free_accuracy."
            )
        return first

    @property
    def settings(self) -> dict[str, Any]:
        """The axes, link, methods, channel, seed and features' digest that made these numbers."""
        return arrays.settings_of(self._records)

    def table(self) -> "pandas.DataFrame":
        """The means and their 95% intervals.

        Returns:
            A row for each point, with its axes, `draws`, `failed`, and each metric with `_low` and
            `_high`. The total interval is `accuracy_total_low` to `accuracy_total_high`.
        """
        self._warn_if_no_totals()
        return frames.table_of_means(self._records, self._records.columns())

    def outage(self, accuracy: float) -> "pandas.DataFrame":
        """How often a draw falls short of an accuracy.

        Args:
            accuracy: the target, as a fraction between 0 and 1.

        Returns:
            A row for each point. `outage` is the share of draws below the target, and `outage_low`
            to `outage_high` its 95% interval, by Clopper and Pearson's method.
        """
        return frames.table(summaries.outage_rows(self._records, accuracy), self._records.columns())

    def per_class(self) -> "pandas.DataFrame":
        """The accuracy of each class.

        Returns:
            A row for each point and `class`, with its test `samples` and its mean `accuracy`.
            There are no intervals.
        """
        return frames.table(summaries.class_rows(self._records), self._records.columns())

    def to_xarray(self) -> "xarray.Dataset":
        """The table on labelled axes.

        The methods lie along `scheme`, since xarray's `sel` takes `method` as an option of its own,
        and would silently select nothing.

        Returns:
            A variable for each measured column of `table`, on the axes (scheme, power_dbm, slots,
            rx, csi_error) and any others that were swept.
        """
        return frames.means(self._records)

    def per_draw(self) -> "xarray.Dataset":
        """Every draw, on labelled axes.

        Returns:
            Each metric, the `status` and the `group`, on the axes of `to_xarray` and `draw`. Past
            the end of a point that stopped early, metrics are NaN and the status is −1.
        """
        return frames.draws(self._records)

    def per_sample(self) -> "xarray.DataArray":
        """How often each test sample was classified correctly.

        Returns:
            The share of draws, on the axes of `to_xarray` and `test_sample`. It is NaN, with a
            warning, at points whose draws were saved before these counts were kept.
        """
        shares = frames.sample_accuracies(self._records)
        if any(run.correct is None for run in self._records.runs.values()):
            warn(
                "Some draws are of an older format, which kept no counts by sample, so their "
                "points are empty. To get the counts, sweep them again into another folder."
            )
        return shares

    def confusion(self) -> "xarray.DataArray":
        """The confusion matrix of each point.

        Returns:
            The share of each true class that is decided as each class, on the axes of `to_xarray`,
            then `true` and `decided`.
        """
        return frames.confusions(self._records)

    def select(
        self,
        *,
        method: str | Sequence[str] | None = None,
        power_dbm: float | Sequence[float] | None = None,
        slots: int | Sequence[int] | None = None,
        rx: int | Sequence[int] | None = None,
        csi_error: float | Sequence[float] | None = None,
        **others: Any,
    ) -> "Results":
        """Some of the points. Each axis takes one value or several, and by default keeps all.

        Args:
            method: names of methods.
            power_dbm: power budgets, in dBm.
            slots: numbers of slots, T.
            rx: numbers of the server's antennas.
            csi_error: relative error variances of the channel estimate.
            **others: any other axis by its column's name, as in `rician_factor=8`.

        Returns:
            New `Results`, with the points that have these values.
        """
        given: dict[str, Any] = others | {
            "method": method, "power_dbm": power_dbm, "slots": slots, "rx": rx,
            "csi_error": csi_error,
        }  # fmt: skip
        wanted = {}
        for name, values in given.items():
            if values is not None:
                held = {as_text(value): value for value in self._records.values(name)}
                listed = values if np.iterable(values) and not isinstance(values, str) else [values]
                plain = (np.asarray(v).item() if not np.ndim(v) else tuple(v) for v in listed)
                named = (OFF if value is None and OFF in held else value for value in plain)
                wanted[name] = [held.get(as_text(value), value) for value in named]
        return Results(self._records.select(wanted))

    def rename(self, axis: str, names: Mapping[str, str]) -> "Results":
        """Give other names to methods, feature sets, channels, own impairments or extra metrics.

        Args:
            axis: "method", "data", "channel", "own_impairment" or "metric".
            names: `{old: new}`, for those that change.

        Returns:
            New `Results`, with the same points.
        """
        if axis not in NAMED:
            raise InputError(
                f"Only a method, data, a channel, an own_impairment or a metric can be renamed, "
                f"not {axis!r}."
            )
        for name in names:
            if axis != "metric":
                self._records.select({axis: [name]})
            elif name not in self._records.extra_metrics:
                raise InputError(f"The sweep has no extra metric {name!r} to rename.")
        return Results(renamed(self._records, axis, {k: str(v) for k, v in names.items()}))

    def difference(
        self, method: str, baseline: str, *, metric: str = "accuracy"
    ) -> "pandas.DataFrame":
        """One method minus another, wherever both were swept.

        Where they share a seed, both saw the same channels and noise, so the interval is narrower
        than their own intervals imply. With no seed in common, it is Welch's unpaired interval.

        Args:
            method: the name of the first.
            baseline: the name of the one that is subtracted.
            metric: any that was measured.

        Returns:
            A row for each setting, with the `difference` in the metric's units, its 95% interval
            `low` to `high` over the draws, and whether those were `paired`. For the accuracy,
            `total_low` to `total_high` is the total interval, paired by sample too. That holds
            even if the methods send different features of those samples.
        """
        rows = difference_rows(self._records, method, baseline, metric)
        if metric == "accuracy":
            self.select(method=[method, baseline])._warn_if_no_totals()
        return frames.table(rows, [name for name in self._records.columns() if name != "method"])

    def power_needed(self, accuracy: float, *, baseline: str | None = None) -> "pandas.DataFrame":
        """The power at which each method first reaches an accuracy, and what it saves.

        The power is interpolated between those swept, and is NaN outside them. The interpolation is
        by monotone cubics, in the log-odds of the accuracy's share of the error-free accuracy.

        A row is `coarse`, with a warning, if the step around the crossing is over 5 dB. So is one
        whose step is over 2 dB, if the answer moves by 0.15 dB without the log-odds.

        The errors of two accuracies at their crossings are correlated. The total interval of a
        saving runs from the least to the most that is saved on their 95% ellipse.

        Args:
            accuracy: the target, as a fraction between 0 and 1.
            baseline: the method that savings are against: by default "mcr2" if it was swept, or
                else the first.

        Returns:
            A row for each curve, with `power_dbm`, its range over the draws `power_low_dbm` to
            `power_high_dbm`, and `saved_db`. The total intervals are `power_total_low_dbm` to
            `power_total_high_dbm`, and `saved_total_low_db` to `saved_total_high_db`. An end is
            NaN if it lies outside the powers swept.
        """
        rows = power_rows(self._records, accuracy, baseline)
        self._warn_if_no_totals()
        if doubt := coarse_grid_warning(self._records, rows):
            warn(doubt)
        names = [name for name in self._records.columns() if name not in POWER_AXES]
        return frames.table(rows, [*names, "power_dbm"])

    def plot(
        self,
        metric: str = "accuracy",
        *,
        x: str | None = None,
        ax: "Axes | None" = None,
        below: float | None = None,
        labels: Mapping[str, str] | None = None,
        math: bool = False,
        styles: Mapping[str, Mapping[str, Any]] | None = None,
        interval: str | None = None,
        font: str = "default",
        legend: str = "auto",
    ) -> "Axes":
        """Draw a metric with its 95% band, in one panel.

        Each method has a curve for each setting of the other axes; `select` thins them out. A
        method to which `x` does not apply is a level line. Values that span decades get a
        logarithmic scale, with 0 one step to the left. The title counts failed draws, and points
        with no value or no interval.

        "confusion" needs a single point. Its cells are in %, and up to 0.5% show no number. In
        `labels`, "class:3" names a class, and "true" and "decided" name the two axes.

        Args:
            metric: any that was measured; "outage", the share of draws `below` an accuracy;
                "distribution", that of accuracy over draws; or the "confusion" matrix.
            x: the axis that runs across, such as "snr_db". By default, that with most values.
            ax: axes to draw in, which keep their size and text size. By default, a new figure's.
            below: for "outage", the accuracy, as a fraction.
            labels: words for a method ("mcr2"), a value ("slots:2"), the title of an axis or metric
                ("slots", "accuracy"), "error-free" or the "title". Others are ignored.
            math: whether labels have mathematics between dollar signs. Names never have.
            styles: keywords of `Axes.plot` for a method, a value or "error-free".
            interval: "draws", or for the accuracy "total", which counts the test samples and any
                trainings too. By default "draws", unless trainings were pooled.
            font: "times" for a font like Times in text and mathematics, or Matplotlib's "default".
            legend: "inside" the axes or "below" them. "auto" is inside if it covers nothing there.

        Returns:
            The axes.
        """
        from taskcomm_jax.plots.sweep import View, plot_panel

        view = View(metric, x, below, labels, math, styles, interval, font, legend)
        return plot_panel(self._records, view, ax)

    def figure(
        self,
        metric: str = "accuracy",
        *,
        x: str | None = None,
        lines: str | Sequence[str] | None = None,
        panels: str | Sequence[str] | None = None,
        below: float | None = None,
        labels: Mapping[str, str] | None = None,
        math: bool = False,
        styles: Mapping[str, Mapping[str, Any]] | None = None,
        width_in: float = 3.5,
        interval: str | None = None,
        font: str = "default",
        legend: str = "auto",
    ) -> "Figure":
        """As `plot`, in up to twelve panels on one scale, stacked unless the width has room.

        Args:
            metric: any that was measured; "outage", the share of draws `below` an accuracy;
                "distribution", that of accuracy over draws; or the "confusion" matrix.
            x: the axis that runs across, such as "snr_db". By default, that with most values.
            lines: the axes whose values share a panel, as methods do. The other axes tell panels
                apart.
            panels: the axes that tell panels apart. If only this is given, the other axes share a
                panel.
            below: for "outage", the accuracy, as a fraction.
            labels: words for a method ("mcr2"), a value ("slots:2"), the title of an axis or metric
                ("slots", "accuracy"), "error-free" or the "title". Others are ignored.
            math: whether labels have mathematics between dollar signs. Names never have.
            styles: keywords of `Axes.plot` for a method, a value or "error-free".
            width_in: the figure's width in inches: 3.5 is one IEEE column, and 7.16 two.
            interval: "draws", or for the accuracy "total", which counts the test samples and any
                trainings too. By default "draws", unless trainings were pooled.
            font: "times" for a font like Times in text and mathematics, or Matplotlib's "default".
            legend: "inside" the axes or "below" them. "auto" is inside if it covers nothing there.

        Returns:
            The Matplotlib figure, which `plots.save_figure` writes.
        """
        from taskcomm_jax.plots.sweep import View, plot_panels

        view = View(metric, x, below, labels, math, styles, interval, font, legend)
        return plot_panels(self._records, view, lines, panels, width_in, shown=True)

    def latex(
        self,
        metric: str = "accuracy",
        *,
        x: str | None = None,
        below: float | None = None,
        labels: Mapping[str, str] | None = None,
        math: bool = False,
        decimals: int | None = None,
        interval: str | None = None,
    ) -> str:
        """A table for a paper, with 95% intervals and the methods in rows.

        Each setting of the other axes is a block of rows. The text is ASCII, and special
        characters, accents and Greek letters print as typed. A character that pdfLaTeX lacks prints
        as its code, such as [U+4E2D], with a warning.

        A margin is rounded up, and is never zero. One margin stands for both sides, unless they
        differ by more than a third or it would cross 0 or 100. A star marks failed draws, a dagger
        a point with no interval, and a dash a point that was not swept.

        Args:
            metric: any that was measured; or "outage", the share of draws `below` an accuracy.
            x: the axis that runs across, such as "snr_db". By default, that with most values.
            below: for "outage", the accuracy, as a fraction.
            labels: words for a method ("mcr2"), a value ("slots:2"), the title of an axis or metric
                ("slots", "accuracy"), "error-free" or the "title". Others are ignored.
            math: whether labels have mathematics between dollar signs. Names never have.
            decimals: the digits after the decimal point. By default they suit the numbers.
            interval: "draws", or for the accuracy "total", which counts the test samples and any
                trainings too. By default "draws", unless trainings were pooled.

        Returns:
            A `tabular` that needs the package booktabs, as text.
        """
        return latex_table(self._records, metric, x, below, labels, math, decimals, interval)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the results to a file.

        Args:
            path: `.npz` or `.mat` takes every draw, `.csv` the table, and `.tex` `latex()`.
                `load_results` reads the first.
        """
        if Path(path).suffix.lower() == ".tex":
            write_text(path, self.latex())
        else:
            files.save_records(Path(path), self._records)

    def _warn_if_no_totals(self) -> None:
        if lacks_counts(self._records):
            warn(f"{NO_COUNTS}.")

    def __repr__(self) -> str:
        return to_text(overview(self._records))

    def _repr_html_(self) -> str:
        return to_html(overview(self._records))
