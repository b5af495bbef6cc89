"""One point's confusion matrix, with the names of the classes."""

from collections.abc import Sequence

import matplotlib
import numpy as np
from matplotlib.axes import Axes

from taskcomm_jax.tables.labels import Labels

# With up to this many classes the cells show their numbers. With more there is a colour bar.
_NUMBERED_CLASSES = 10
_LETTER_INCHES, _LINE_INCHES = 0.06, 0.12
_NAME_LENGTH = 16


def draw_confusion(
    ax: Axes, shares: np.ndarray, classes: Sequence[str], words: Labels, width_in: float
) -> None:
    """Draw each true class's row in percent. The row of a class with no test sample is hatched."""
    count, percent = len(classes), 100 * shares
    edges = np.arange(count + 1) - 0.5
    mesh = ax.pcolormesh(edges, edges, percent, cmap="Blues", vmin=0, vmax=100)
    for row in np.flatnonzero(np.isnan(percent).all(1)):
        ax.axhspan(row - 0.5, row + 0.5, fill=False, hatch="///", edgecolor="0.6", linewidth=0)
    if count <= _NUMBERED_CLASSES:
        for row, column in np.argwhere(percent > 0.5):
            value = percent[row, column]
            colour = "white" if value > 55 else "black"
            ax.text(
                column, row, f"{value:.0f}", ha="center", va="center", color=colour, in_layout=False
            )
    else:
        bar = ax.figure.colorbar(mesh, ax=ax, fraction=0.05)
        bar.ax.tick_params(labelsize=matplotlib.rcParams["font.size"])
    names = [words.own("class", name) or words.text(_shortened(name)) for name in classes]
    # If the names do not all fit beside the matrix, only every few classes get a tick.
    room = int((width_in - _LETTER_INCHES * max(map(len, names))) / _LINE_INCHES)
    ticks = range(0, count, -(-count // max(room, _NUMBERED_CLASSES)))
    shown = [names[j] for j in ticks]
    vertical = max(map(len, shown)) > (2 if count <= _NUMBERED_CLASSES else 1)
    ax.set_xticks(ticks, shown, rotation=90 if vertical else 0)
    ax.set_yticks(ticks, shown)
    ax.set_ylim(count - 0.5, -0.5)


def _shortened(name: str) -> str:
    """Cut the middle out of a long name. Both ends stay, since names may differ at either."""
    half = _NAME_LENGTH // 2
    return name if len(name) <= _NAME_LENGTH + 1 else f"{name[:half]}…{name[-half:]}"
