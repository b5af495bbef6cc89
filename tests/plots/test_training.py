"""The plots of a training run show the numbers that they are given."""

import numpy as np

from taskcomm_jax.data.features import Features
from taskcomm_jax.plots.style import new_figure
from taskcomm_jax.plots.training import plot_coding_rates, plot_similarity


def test_each_phase_has_its_own_three_curves():
    rows = [(1, 5.0, 4.0), (1, 6.0, 3.0), (2, 2.0, 1.5), (2, 3.0, 1.0)]
    history = [{"phase": p, "rate": r, "class_rate": c, "delta_r": r - c} for p, r, c in rows]
    ax = plot_coding_rates(history, ax=new_figure().add_subplot())
    curves = [line.get_xydata().T.tolist() for line in ax.lines[:6]]
    first = [[[1, 2], rates] for rates in ([5, 6], [4, 3], [1, 3])]
    assert curves == first + [[[3, 4], rates] for rates in ([2, 3], [1.5, 1], [0.5, 2])]
    legend = [text.get_text() for text in ax.get_legend().get_texts()]
    assert legend == ["$R$", "$R_c$", r"$\Delta R$", "second phase"]


def test_the_heat_map_sorts_by_class_and_keeps_names_as_text():
    rows, labels = np.array([[0, 2.0], [3, 0], [0, -1], [3, 4]]), np.array([1, 0, 1, 0])
    features = Features(rows, labels, rows, labels, dims=(2,), class_names=("$x^$", "cat"))
    ax = plot_similarity(features, ax=new_figure().add_subplot())
    expected = [[1, 0.6, 0, 0], [0.6, 1, 0.8, 0.8], [0, 0.8, 1, 1], [0, 0.8, 1, 1]]
    np.testing.assert_allclose(ax.images[0].get_array(), expected)
    assert ax.get_yticks().tolist() == [0.5, 2.5]
    assert ax.get_yticklabels()[1].get_text() == "cat"
    assert ax.get_xlabel() == ax.get_ylabel() == "Test samples, by class"
    ax.figure.draw_without_rendering()  # As mathematics, the first name would not parse.


def test_another_loss_is_drawn_in_place_of_the_rates():
    history = [{"phase": 1, "loss": x, "validation_loss": x + 1} for x in (3.0, 2.0)]
    ax = plot_coding_rates(history, ax=new_figure().add_subplot())
    curves = {line.get_label(): list(line.get_ydata()) for line in ax.lines}
    assert curves == {"Loss": [3, 2], "Loss, validation": [4, 3]}
    assert ax.get_ylabel() == "Loss"
