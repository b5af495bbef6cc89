"""Figures 7 to 9: three classes on a sphere, and what a real 3×3 channel makes of them."""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas
from matplotlib.figure import Figure

import taskcomm_jax as tc
from taskcomm_jax.paper.figure_result import EPSILON, WIDTH_INCHES, FigureResult, Options

MEANS = ((-1, 0, 0), (0, -1, 0), (0, 0, 1))
VARIANCE = 0.02
SAMPLES_PER_CLASS = 100
# Noise of 1 W, at which the paper's volumes without precoding are 4π/3·|det H|·SNR^1.5.
NOISE_DBM = 30.0
# A precoder has lost rank when its least singular value is below this share of its greatest.
FLAT_RATIO = 0.01

_UNPRECODED = "identity"
_TITLES = {"mcr2": "MCR² precoding", _UNPRECODED: "Without precoding"}
# The 2D views are arranged as in an engineering drawing, so that neighbours share an axis.
_VIEWS = [["front", "side"], ["top", "."]]
_ROW_INCHES = 4.0
# Every axis is at least this share of the longest, however flat the ellipsoid is.
_LEAST_AXIS_SHARE = 0.4


class _Reception(NamedTuple):
    """One method's received signal over the first channel draw.

    Attributes:
        points: the received samples, along the axes of the ellipsoid, (samples, 3).
        semi_axes: the singular values of HV, which are the ellipsoid's half lengths.
        summary: columns for the figure's table. Some are statistics over all draws.
    """

    points: np.ndarray
    semi_axes: np.ndarray
    summary: dict[str, Any]


def sphere_features(seed: int) -> tc.Features:
    """The paper's Gaussian mixture, projected onto the sphere. The test samples are fresh ones."""
    labels = np.repeat(np.arange(len(MEANS)), SAMPLES_PER_CLASS)
    scatter = np.random.default_rng([seed, 0]).normal(size=(2, len(labels), 3))
    samples = np.array(MEANS)[labels] + math.sqrt(VARIANCE) * scatter
    train, test = samples / np.linalg.norm(samples, axis=-1, keepdims=True)
    return tc.Features(train, labels, test, labels, dims=(3,), name="synthetic")


def sphere(options: Options) -> FigureResult:
    """Figure 7: the samples."""
    data = sphere_features(options.seed)
    figure = Figure((4.6, 4.4), layout="constrained")
    ax: Any = figure.add_subplot(projection="3d")
    tc.plots.plot_ellipsoid(data.train_features, data.train_labels + 1, ax=ax)
    ax.view_init(elev=22, azim=-128)
    ax.set(xlabel="$z_1$", ylabel="$z_2$", zlabel="$z_3$")
    ax.set_title(f"{data.name}, {len(data.train_labels)} samples", fontsize="medium")
    table = _sample_table(data.train_features, data.train_labels, ("z1", "z2", "z3"))
    return FigureResult(figure, table, data.name, {"seed": options.seed, "variance": VARIANCE})


def identity(key: jax.Array, stats: tc.Stats, link: tc.Link, channel: jax.Array) -> jax.Array:
    """The paper's V = √P₀·I. Unlike `precoders.none`, it spends only tr Σ of the budget."""
    return jnp.sqrt(link.budgets[0]) * jnp.eye(3)


def ellipsoids(snr_db: float, options: Options) -> FigureResult:
    """Figures 8 and 9: the samples received over the first channel, with precoding and without."""
    data = sphere_features(options.seed)
    link = tc.Link(
        tx=(3,), rx=3, power_dbm=NOISE_DBM + snr_db, noise_dbm=NOISE_DBM, epsilon=EPSILON, real=True
    )
    channels = np.random.default_rng([options.seed, 1]).normal(size=(options.draws, 3, 3))
    # A weak direction fades out long after the objective has settled, so every step is taken.
    methods: dict[str, Any] = {
        name: functools.partial(tc.precoders.METHODS[name], rtol=0.0)
        for name in options.methods("mcr2")
    } | {_UNPRECODED: identity}
    results = tc.sweep(
        data, link, methods, channel=channels, progress=False, **options.sweep_arguments()
    )
    scores = results.table().set_index("method")
    first_accuracy = results.per_draw()["accuracy"].isel(draw=0)
    receptions, tables = {}, []
    for name, method in methods.items():
        design = tc.design(data, link, channels, method, seed=options.seed, progress=False)
        precoders = design.precoder.astype(float)
        if options.equal_power:
            precoders = _at_budget(precoders, data, 10 ** (snr_db / 10))
        reception = _reception(precoders, channels, data, snr_db, options.seed)
        reception.summary.update(
            accuracy=first_accuracy.sel(scheme=name).item(),
            draws=options.draws,
            failed=scores["failed"][name],
            radiated_power=scores["radiated_power"][name],
            **{f"mean_accuracy{e}": scores[f"accuracy{e}"][name] for e in ("", "_low", "_high")},
        )
        receptions[name] = reception
        samples = _sample_table(reception.points, data.train_labels, ("x", "y", "z"))
        samples.insert(0, "method", name)
        tables.append(samples.assign(**reception.summary))
    setting = f"transmit SNR {snr_db:g} dB"
    if options.equal_power:
        setting += ", equal power"
    title = f"{data.name}, {setting}; axes in standard deviations of the noise"
    figure = _draw_receptions(receptions, data.train_labels + 1, title)
    return FigureResult(figure, pandas.concat(tables), data.name, results.settings)


def _at_budget(precoders: np.ndarray, data: tc.Features, budget: float) -> np.ndarray:
    """Scale the precoders as a sweep at equal power does, so the picture shows what is scored."""
    sent = precoders @ (data.test_features - data.train_features.mean(0)).T
    return precoders * np.sqrt(budget / np.square(sent).sum(1).mean(1))[:, None, None]


def _reception(
    precoders: np.ndarray, channels: np.ndarray, data: tc.Features, snr_db: float, seed: int
) -> _Reception:
    """y = HVz + n. As in the paper, z keeps its mean, so that y lies around the ellipsoid."""
    gain = channels[0] @ precoders[0]
    directions, semi_axes, _ = np.linalg.svd(gain)
    noise = np.random.default_rng([seed, 2]).normal(size=data.train_features.shape)
    singular_values = np.linalg.svd(precoders, compute_uv=False)
    # |det V| over that of V = √P₀·I, which is the ratio of their ellipsoids' volumes.
    ratios = singular_values.prod(1) / 10 ** (1.5 * snr_db / 10)
    summary = {f"semi_axis_{name}": size for name, size in zip("xyz", semi_axes, strict=True)} | {
        "volume": 4 / 3 * math.pi * semi_axes.prod(),
        # These three are over all channel draws.
        "median_volume_ratio": np.median(ratios),
        "larger_share": np.mean(ratios > 1.001),
        "flat_share": np.mean(singular_values[:, 2] <= FLAT_RATIO * singular_values[:, 0]),
    }
    return _Reception((data.train_features @ gain.T + noise) @ directions, semi_axes, summary)


def _sample_table(
    points: np.ndarray, labels: np.ndarray, names: tuple[str, ...]
) -> pandas.DataFrame:
    return pandas.DataFrame({"class": labels + 1} | dict(zip(names, points.T, strict=True)))


def _draw_receptions(receptions: dict[str, _Reception], labels: np.ndarray, title: str) -> Figure:
    """A row for each method, with a 3D view and three 2D ones. The rows share their limits."""
    figure = Figure((WIDTH_INCHES, 0.6 + _ROW_INCHES * len(receptions)), layout="constrained")
    figure.suptitle(title)
    extents = np.vstack([part for r in receptions.values() for part in (r.points, r.semi_axes)])
    reach = 1.08 * np.abs(extents).max(0)
    x, y, z = limit = np.maximum(reach, _LEAST_AXIS_SHARE * reach.max())
    rows = figure.subfigures(len(receptions), squeeze=False)[:, 0]
    for row, (name, (points, semi_axes, summary)) in zip(rows, receptions.items(), strict=True):
        decimals = 1 if summary["volume"] < 100 else 0
        volume = f"{summary['volume']:,.{decimals}f}"
        heading = f"{_TITLES.get(name, name)}: volume {volume}, accuracy {summary['accuracy']:.1%}"
        row.suptitle(heading, fontsize="medium", fontweight="bold")
        left, right = row.subfigures(1, 2, width_ratios=(1, 1))
        axes = right.subplot_mosaic(_VIEWS, width_ratios=(x, y), height_ratios=(z, y))
        for view, ax in axes.items():
            ax.set_title(f"{view.capitalize()} view", fontsize="medium")
        # 3D axes are square, and a low box fills only their middle, so they may overhang the row.
        height = 1.4 - 0.45 * z / limit.max()
        place = (-0.02, 0.52 - height / 2, 0.98, height)
        axes["3d"] = left.add_axes(place, projection="3d", elev=30, azim=-65)
        for view, ax in axes.items():
            tc.plots.plot_ellipsoid(points, labels, semi_axes, view=view, limit=limit, ax=ax)
        axes["side"].set_ylabel("")
        axes["side"].tick_params(labelleft=False)
        axes["3d"].patch.set_visible(False)  # Its empty corners reach under the titles.
    _legend_below(figure)
    return figure


def _legend_below(figure: Figure) -> None:
    """Replace the views' legends by one below them. The points leave no room inside."""
    for ax in figure.axes:
        ax.legend().remove()
    handles, names = figure.axes[0].get_legend_handles_labels()
    figure.legend(
        handles, names, loc="outside lower center", frameon=False, ncols=len(names), markerscale=2
    )
