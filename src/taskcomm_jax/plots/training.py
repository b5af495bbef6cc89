"""Views of a training run: its objective by epoch, and how the classes' features align."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from taskcomm_jax.data.features import Features
from taskcomm_jax.plots.fonts import using_font
from taskcomm_jax.plots.legends import legend_of
from taskcomm_jax.plots.style import axes_or_new, label_axes, plain_text

# The label, colour and marker for each column of the history.
_CURVES = {
    "rate": ("$R$", "#0072B2", "o"),
    "class_rate": ("$R_c$", "#E69F00", "s"),
    "delta_r": (r"$\Delta R$", "#009E73", "^"),
    "loss": ("Loss", "#CC79A7", "D"),
}
_SHOWN_SAMPLES = 600
_NAMED_CLASSES = 25
_NAME_LENGTH = 20
_SAMPLES = "Test samples, by class"


def plot_coding_rates(
    history: Sequence[Mapping[str, float]], *, ax: Axes | None = None, font: str = "default"
) -> Axes:
    """R, R_c and ΔR against the epoch, from `Training.history`. Validation is dashed.

    R is the coding rate of all features and R_c the mean rate within a class, both in nats.
    Training raises ΔR = R − R_c. A phase that was trained on another loss shows that loss.

    Args:
        history: a row an epoch. Each has `phase`, and `rate`, `class_rate` and `delta_r` or else
            `loss`. The same names with the prefix `validation_` are drawn too.
        ax: the axes to draw on. By default, those of a new pyplot figure.
        font: "times" for a font like Times in text and mathematics, or Matplotlib's "default".

    Returns:
        The axes.
    """
    ax = axes_or_new(ax)
    with using_font(font, ax):
        _draw_rates(ax, history)
        legend_of(ax, grow=False)
    return ax


def _draw_rates(ax: Axes, history: Sequence[Mapping[str, float]]) -> None:
    epochs = np.arange(1, len(history) + 1)
    phases = np.array([row["phase"] for row in history])
    y_labels: dict[str, str] = {}  # For each column that has been drawn.
    for phase in np.unique(phases):
        chosen = np.flatnonzero(phases == phase).tolist()
        for name, (symbol, colour, marker) in _CURVES.items():
            for prefix, dashes, fill in (("", "-", colour), ("validation_", "--", "none")):
                if (key := prefix + name) not in history[chosen[0]]:
                    continue
                label = f"{symbol}, validation" if prefix else symbol
                ax.plot(
                    epochs[chosen],
                    [history[row][key] for row in chosen],
                    label=None if key in y_labels else label,
                    color=colour,
                    linestyle=dashes,
                    linewidth=1.1,
                    marker=marker,
                    markerfacecolor=fill,
                    markersize=3.2,
                    markevery=max(1, len(history) // 10),
                )
                y_labels[key] = "Loss" if name == "loss" else "Coding rate (nats)"
        if phase != phases[0]:
            ax.axvline(epochs[chosen][0] - 0.5, color="0.5", linestyle=":", label="second phase")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    label_axes(ax, "Epoch", " / ".join(dict.fromkeys(y_labels.values())))


def plot_similarity(features: Features, *, ax: Axes | None = None, font: str = "default") -> Axes:
    """A heat map of the absolute cosine similarity between test features, sorted by class.

    Entry (m, n) is `|z_mᵀ·z_n| / (‖z_m‖·‖z_n‖)`, for the features of all devices together.
    Classes in orthogonal subspaces show as blocks on the diagonal. Each class shows its first
    few samples, about 600 in all, and up to 25 classes are named.

    Args:
        features: those whose test samples are compared.
        ax: the axes to draw on, which give up some width to a colour bar. By default, those of a
            new pyplot figure.
        font: "times" for a font like Times in text and mathematics, or Matplotlib's "default".

    Returns:
        The axes.
    """
    ax = axes_or_new(ax)
    with using_font(font, ax):
        _draw_similarity(ax, features)
    return ax


def _draw_similarity(ax: Axes, features: Features) -> None:
    present = np.unique(features.test_labels)
    per_class = max(1, _SHOWN_SAMPLES // len(present))
    members = [np.flatnonzero(features.test_labels == label)[:per_class] for label in present]
    rows = features.test_features[np.concatenate(members)].astype(float)
    lengths = np.linalg.norm(rows, axis=1, keepdims=True)
    rows /= np.where(lengths > 0, lengths, 1)
    image = ax.imshow(np.abs(rows @ rows.T), cmap="Blues", vmin=0, vmax=1)
    ax.figure.colorbar(image, ax=ax, label="|Cosine similarity|")
    ax.set(xlabel=_SAMPLES, ylabel=_SAMPLES)
    if len(present) > _NAMED_CLASSES:
        return
    counts = np.array([len(chosen) for chosen in members])
    centres = np.cumsum(counts) - (counts + 1) / 2
    names = [features.class_names[j] if features.class_names else str(j) for j in present]
    names = [plain_text(name[:_NAME_LENGTH]) for name in names]
    rotation = 90 if max(map(len, names)) > 2 else 0
    ax.set_xticks(centres, names, rotation=rotation, fontsize="small")
    ax.set_yticks(centres, names, fontsize="small")
