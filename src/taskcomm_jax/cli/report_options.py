"""The flags that say what to report of a sweep, which `sweep`, `report` and `merge` share."""

import re
from collections.abc import Collection, Mapping, Sequence
from typing import Annotated, Any, NamedTuple

from typer import Option

from taskcomm_jax.cli.flags import given, refuse
from taskcomm_jax.errors import InputError

# Written out, since the list of metrics would load JAX for --help. A test keeps the two in step.
_METRIC = (
    "What to report: accuracy, nmse, delta_r, radiated_power or csi_nmse. These are measured only"
    " on request: top5_accuracy, macro_f1, balanced_accuracy, log_loss, ece and papr_db."
)
_INTERVAL = (
    "Intervals cover channels and noise (draws), or also test samples and trainings (total).  "
    "[default: draws, or total for several trainings]"
)
_ONLY = "Report only the results at these values, as in slots=1,2. May be repeated."
_LABEL = (
    "Rename a method, axis or value, as in mcr2=Ours, 'slots:2=Two slots' or title=. May be "
    "repeated."
)
_STYLE = "Restyle curves, as in mcr2=color=red,marker=s or slots:2=ls=--. May be repeated."
_FONT = "The font of figures. times is like the Times of IEEE papers, in text and mathematics."
_LEGEND = "Where a figure's legend goes. auto is inside the axes if it covers nothing there."
_SIZES = ("linewidth", "lw", "markersize", "ms", "markeredgewidth", "mew", "alpha", "zorder")

# For each axis, its values, or None where they are not known before the sweep.
Known = Mapping[str, Sequence[Any] | None]


def _switch(flag: str, help_text: str) -> Any:
    return Option(flag, help=help_text)


class ReportFlags(NamedTuple):
    """What to report, and in what form."""

    baseline: Annotated[
        str | None, Option(metavar="NAME", help="Print differences from this method.")
    ] = None
    target_accuracy: Annotated[
        float | None,
        Option(help="Print the power at which each method reaches this accuracy, such as 0.9."),
    ] = None
    metric: Annotated[str, Option(metavar="A,B", help=_METRIC)] = "accuracy"
    interval: Annotated[str | None, Option(metavar="draws|total", help=_INTERVAL)] = None
    outage: Annotated[
        float | None,
        Option(help="Also report the share of random channels with an accuracy below this."),
    ] = None
    per_class: Annotated[bool, _switch("--per-class", "Also write each class's accuracy.")] = False
    confusion: Annotated[bool, _switch("--confusion", "Also report confusion matrices.")] = False
    distribution: Annotated[
        bool,
        _switch(
            "--distribution", "Also report the distribution of accuracy over the random channels."
        ),
    ] = False
    latex: Annotated[bool, _switch("--latex", "Also write each metric's table in LaTeX.")] = False
    mat: Annotated[bool, _switch("--mat", "Also write results.mat.")] = False
    only: Annotated[list[str] | None, Option(metavar="AXIS=A,B", help=_ONLY)] = None
    x: Annotated[
        str | None,
        Option(
            "--x",
            metavar="AXIS",
            help="The swept setting on the horizontal axis.  [default: that with most values]",
        ),
    ] = None
    lines: Annotated[
        str | None,
        Option(metavar="A,B", help="Swept settings whose values share a panel, as the methods do."),
    ] = None
    panels: Annotated[
        str | None,
        Option(
            metavar="A,B", help="Swept settings with a panel for each value.  [default: the rest]"
        ),
    ] = None
    label: Annotated[list[str] | None, Option(metavar="KEY=TEXT", help=_LABEL)] = None
    math: Annotated[bool, _switch("--math", "Labels have mathematics between $ signs.")] = False
    style: Annotated[list[str] | None, Option(metavar="KEY=STYLE", help=_STYLE)] = None
    width_in: Annotated[float, Option(help="The width of figures, in inches.")] = 3.5
    formats: Annotated[str, Option(metavar="A,B", help="Figure formats: png, pdf, eps or svg.")] = (
        "png,pdf"
    )
    font: Annotated[str, Option(metavar="default|times", help=_FONT)] = "default"
    legend: Annotated[str, Option(metavar="auto|inside|below", help=_LEGEND)] = "auto"

    def metrics(self) -> list[str]:
        """Those to print and plot."""
        from taskcomm_jax.simulation.metrics import METRICS

        typed = [name.strip() for name in self.metric.split(",") if name.strip()]
        names = [ours if (ours := name.replace("-", "_")) in METRICS else name for name in typed]
        return list(dict.fromkeys(names if self.outage is None else [*names, "outage"]))

    def suffixes(self) -> list[str]:
        """The kinds of file that each figure is saved as."""
        return list(dict.fromkeys(name.lower().lstrip(".") for name in _names(self.formats)))

    def below(self, metric: str) -> float | None:
        """The target accuracy that goes with a metric."""
        return self.outage if metric == "outage" else None

    def interval_of(self, metric: str) -> str | None:
        """The kind of interval that was asked for. Only the accuracy has two."""
        return self.interval if metric == "accuracy" else None

    def across(self) -> str | None:
        """The name of the axis x."""
        return self.x.strip().replace("-", "_") if self.x else None

    def places(self) -> tuple[list[str] | None, list[str] | None]:
        """The axes of the lines, and those of the panels."""
        lines, panels = (None if t is None else _names(t) for t in (self.lines, self.panels))
        return lines, panels

    def labels(self) -> dict[str, str]:
        """As `Results.plot` takes them."""
        return dict(_pair("--label", text, "mcr2=Ours") for text in self.label or ())

    def styles(self) -> dict[str, dict[str, Any]]:
        """As `Results.plot` takes them."""
        styles: dict[str, dict[str, Any]] = {}
        example = "mcr2=color=red,marker=s"
        for key, text in (_pair("--style", text, example) for text in self.style or ()):
            for name, value in (_pair("--style", part, example) for part in text.split(",")):
                try:
                    styles.setdefault(key, {})[name] = float(value) if name in _SIZES else value
                except ValueError:
                    raise InputError(f"In --style, {name} is a number, not {value!r}.") from None
        return styles

    def wanted(self, known: Known) -> dict[str, list[Any]]:
        """The values that --only names, on the axes whose values are known."""
        from taskcomm_jax.simulation.axes import as_text
        from taskcomm_jax.tables.labels import names_value

        wanted: dict[str, list[Any]] = {}
        for name, texts in (_pair("--only", text, "slots=1,2") for text in self.only or ()):
            _check_axis("--only", name := name.replace("-", "_"), known)
            if (held := known[name]) is None:
                continue
            # A name, or a value for each device, may have commas of its own.
            for text in [texts] if texts in map(as_text, held) else texts.split(","):
                found = [v for v in held if names_value(f"{name}:{text.strip()}", name, v)]
                if not found:
                    listed = ", ".join(map(as_text, held))
                    raise InputError(f"--only: the sweep has no {name} {text!r}, only {listed}.")
                wanted.setdefault(name, []).extend(found)
        return wanted

    def check(self, known: Known, metrics: Collection[str]) -> None:
        """Refuse what could not be reported of a sweep with these axes and metrics."""
        from taskcomm_jax.results.power_needed import POWER_AXES, check_target
        from taskcomm_jax.results.records import check_metric
        from taskcomm_jax.results.summaries import check_fraction
        from taskcomm_jax.tables.entries import check_interval
        from taskcomm_jax.tables.layout import check_distinct

        check_interval(self.interval)
        if self.interval == "total" and "accuracy" not in self.metrics():
            raise InputError("--interval total is for the accuracy, so list that in --metric.")
        kept = {**known, **self.wanted(known)}
        if self.baseline is not None and self.baseline not in (methods := kept["method"] or ()):
            raise InputError(
                f"--baseline must be one of {', '.join(methods)}, not {self.baseline!r}."
            )
        if self.target_accuracy is not None:
            powers = max((kept.get(name) or () for name in POWER_AXES), key=len)
            check_target(self.target_accuracy, powers)
        if self.outage is not None:
            check_fraction(self.outage)
        elif "outage" in self.metrics():
            raise InputError("The metric outage needs a target accuracy, as in --outage 0.8.")
        for metric in self.metrics() or [""]:
            check_metric(metric, [*metrics, "outage"])
            if not re.fullmatch(r"[\w-]+", metric):
                raise InputError(f"{metric!r} cannot name a file: rename it with Results.rename.")
        lines, panels = self.places()
        places = {"--x": _names(self.across() or ""), "--lines": lines, "--panels": panels}
        if len(places["--x"] or ()) > 1:
            raise InputError(f"--x takes one axis, not {self.x!r}.")
        for flag, names in places.items():
            for name in names or ():
                _check_axis(flag, name, known)
        check_distinct([name for names in places.values() for name in names or ()])
        if given(self).keys() & {"label", "math", "style", "width_in", "formats", "font", "legend"}:
            self._check_looks(known, metrics)

    def _check_looks(self, known: Known, metrics: Collection[str]) -> None:
        from taskcomm_jax.plots.fonts import check_font
        from taskcomm_jax.plots.legends import check_legend
        from taskcomm_jax.plots.line_styles import BOUND, checked_styles
        from taskcomm_jax.plots.style import FORMATS
        from taskcomm_jax.plots.sweep import check_width, plot_words
        from taskcomm_jax.tables.labels import WORDS

        check_width(self.width_in)
        check_font(self.font)
        check_legend(self.legend)
        if not self.suffixes() or set(self.suffixes()) - set(FORMATS):
            raise InputError(f"--formats takes some of {', '.join(FORMATS)}, not {self.formats!r}.")
        refuse(["math"] * (self.math and not self.label), "{} needs a --label with mathematics.")
        titles = [name.replace("-", "_") for name in (*WORDS, *known, *metrics)]
        for key, label in self.labels().items():
            if key.replace("-", "_") not in titles:
                _check_value("--label", key, {"class": None, **known})
            if self.math:
                plot_words(None, True).marked(label)
        for key in checked_styles(self.styles()).keys() - {BOUND}:
            _check_value("--style", key, known)


def _names(text: str) -> list[str]:
    return [name.strip().replace("-", "_") for name in text.split(",") if name.strip()]


def _pair(flag: str, text: str, example: str) -> tuple[str, str]:
    key, equals, value = text.partition("=")
    if not equals:
        raise InputError(f"{flag} takes the form {example}, not {text!r}.")
    return key.strip(), value


def _check_axis(flag: str, name: str, known: Known) -> None:
    if name not in known:
        raise InputError(f"{flag} must be one of {', '.join(known)}, not {name!r}.")


def _check_value(flag: str, key: str, known: Known) -> None:
    from taskcomm_jax.tables.labels import names_value

    unknown = ":" in key and known.get(key.partition(":")[0].replace("-", "_"), ()) is None
    values = ((axis, value) for axis, held in known.items() for value in held or ())
    if not unknown and not any(names_value(key, *pair) for pair in values):
        raise InputError(
            f"{flag} {key}: the sweep has nothing of that name. Name a method "
            f"({', '.join(known['method'] or ())}), or a value as AXIS:VALUE."
        )
