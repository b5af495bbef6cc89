"""How vector views are scaled, whatever wild values, gaps and tiny columns they have."""

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse
from sklearn.kernel_ridge import KernelRidge
from sklearn.metrics import pairwise_distances

from taskcomm_jax.errors import InputError
from taskcomm_jax.io.views import load_views
from taskcomm_jax.learning import Recipe, ViewSet, feature_quality, train_encoders
from taskcomm_jax.learning.outliers import filler
from taskcomm_jax.learning.recipe import complete
from taskcomm_jax.learning.scaling import Standardiser, column_moments, warn_of_fillers
from taskcomm_jax.learning.scaling_choice import fitted_scaling, held_out_errors
from taskcomm_jax.learning.training import initial_encoders
from taskcomm_jax.learning.vectors import array_split, checked_view

RNG = np.random.default_rng(0)
LABELS = np.sort(np.arange(240) % 4)
READINGS = 100 + RNG.normal(size=(4, 6))[LABELS] + RNG.normal(size=(240, 6))
# Three columns tell the classes apart, and eighty are a thousand times smaller and noise.
COMPONENTS = np.c_[READINGS[:, :3], 1e-3 * RNG.normal(size=(240, 80))]
# The columns that tell them apart are in a far smaller unit than the one that is noise.
MIXED_UNITS = np.c_[1e-3 * READINGS, RNG.normal(size=240)]


def assert_moments(view, of, columns=slice(None)):
    means, deviations, *_ = column_moments(array_split(LABELS, [view]))
    np.testing.assert_allclose(means[0][columns], np.nanmean(of, 0)[columns], atol=1e-12)
    np.testing.assert_allclose(deviations[0][columns], np.nanstd(of, 0)[columns], atol=1e-12)


@pytest.mark.parametrize(("unit", "offset"), [(1, 0), (1e-200, 0), (1e200, 0), (1, -1e11)])
def test_standardising_ignores_units_offsets_and_constant_columns(unit, offset):
    rounded = np.where(LABELS, 0.1 + 0.2, 0.3)
    view = np.c_[READINGS, np.full(240, 0.1), rounded] * unit + offset
    standardise = Standardiser(column_moments(array_split(LABELS, [view])))
    view[:, 6] *= 7
    expected = np.c_[(READINGS - READINGS.mean(0)) / READINGS.std(0), np.zeros((240, 2))]
    np.testing.assert_allclose(standardise([view])[0], expected, atol=1e-4)


@settings(max_examples=25, derandomize=True, deadline=None)
@given(
    st.dictionaries(
        st.integers(0, 239), st.sampled_from([9999, -999, 0, 200, 1e30, -1.7e308]), max_size=20
    ),
    st.sampled_from([slice(None), slice(2, 3)]),
)
def test_wild_rows_and_values_leave_the_moments_of_the_other_rows(wild, columns):
    view = READINGS.copy()
    for row, value in wild.items():
        view[row, columns] = value
    # A row's other columns may count or not: they do beside a sentinel, and not beside a stray.
    assert_moments(view, np.delete(READINGS, list(wild), axis=0), columns)


def test_a_wild_value_is_found_beside_columns_of_a_far_larger_unit():
    view = READINGS * [1e-6, 1, 1, 1, 1, 1e6]
    expected = view.copy()
    view[5, 0], expected[5, 0] = 1.0, np.nan
    assert_moments(view, of=expected)


def test_a_small_class_that_lies_far_off_is_not_wild():
    view, labels = READINGS.copy(), LABELS.copy()
    view[:8, 0], labels[:8] = view[:8, 0] + 1000, 4
    scaling = column_moments(array_split(labels, [view]))
    np.testing.assert_allclose(scaling.deviations[0], view.std(0))


def test_rare_words_count_but_a_wild_row_among_them_does_not():
    counts = np.random.default_rng(1).poisson(0.02, (240, 100)).astype(float)
    assert_moments(sparse.csr_array(counts), of=counts)
    counts[7] = 9999
    assert_moments(sparse.csr_array(counts), of=np.delete(counts, 7, axis=0))


@pytest.mark.parametrize("kind", [np.asarray, sparse.csr_array])
def test_a_missing_view_has_no_part_in_the_moments_and_becomes_the_mean(kind):
    view = np.where(np.arange(240)[:, None] % 3 > 0, np.nan, READINGS)
    assert_moments(checked_view(kind(view), "view"), of=view)
    standardise = Standardiser(fitted_scaling(array_split(LABELS, [view]), "auto"))
    expected = np.nan_to_num((view - np.nanmean(view, 0)) / np.nanstd(view, 0))
    for found in (standardise([view]), jax.jit(lambda x: standardise([x]))(view)):
        np.testing.assert_allclose(found[0], expected, atol=1e-4)
    view[0, 1] = np.nan
    with pytest.raises(InputError, match="NaN or infinity in row 0"):
        checked_view(kind(view), "view")


def test_a_view_that_is_always_missing_is_refused():
    with pytest.raises(InputError, match="device 1 is missing in every"):
        column_moments(array_split(LABELS, [READINGS, READINGS * np.nan]))


@pytest.mark.parametrize(("value", "share"), [(0, 0.05), (0, 0.6), (-1, 0.3), (99, 0.1)])
def test_filled_views_get_a_warning_and_do_not_set_the_scale(value, share):
    gone = np.random.default_rng(2).random(240) < share
    view = np.where(gone[:, None], value, READINGS)
    filled, whole = (array_split(LABELS, [READINGS, one]) for one in (view, READINGS))
    np.testing.assert_allclose(column_moments(filled).deviations[1], READINGS[~gone].std(0))
    for splits in ((filled, whole), (whole, filled)):
        data = ViewSet(*splits, ())
        with pytest.warns(UserWarning, match=f": {value} in device 1's.*missing"):
            initial_encoders(data, complete(Recipe(), data, pretrained=False), None)


@pytest.mark.parametrize(("value", "share", "width"), [(-999, 0.1, 6), (0, 0.5, 6), (9999, 0.3, 1)])
def test_a_sentinel_in_single_cells_gets_a_warning_and_does_not_set_the_scale(value, share, width):
    gone = np.random.default_rng(4).random((240, width)) < share
    view = np.where(gone, value, READINGS[:, :width])
    assert_moments(view, of=np.where(gone, np.nan, view))
    with pytest.warns(UserWarning, match=f"such as {value} in column 0 of device 0's"):
        warn_of_fillers(array_split(LABELS, [view]))


def test_a_wild_flag_is_found_among_few_beside_a_column_of_a_large_unit():
    view = np.c_[np.arange(240) % 100 == 0, 1e6 * READINGS[:, 0]]
    expected = view.copy()
    view[1, 0], expected[1, 0] = 255, np.nan
    assert_moments(view, of=expected)


def test_rows_of_zeros_that_are_all_a_view_has_to_say_are_not_ignored():
    view = np.outer(LABELS > 1, [1, 2, 0])
    standard = Standardiser(column_moments(array_split(LABELS, [view])))([view])[0]
    np.testing.assert_array_equal(standard[-1] - standard[0], [1, 1, 0])


@pytest.mark.parametrize(("width", "share"), [(2, 0.5), (3, 0.1), (4, 0.9), (50, 0.03), (1, 0.5)])
def test_rows_that_are_empty_by_chance_are_no_filler(width, share):
    flags = np.random.default_rng(3).random((240, width)) < share
    assert filler(flags.astype(float)) is None


def test_each_view_gets_the_scaling_that_suits_it():
    split = array_split(LABELS, [MIXED_UNITS, COMPONENTS, COMPONENTS[:, :1]])
    chosen = {kind: fitted_scaling(split, kind) for kind in ("column", "auto", "view")}
    assert [one.scaled_together for one in chosen.values()] == [(), (1,), (0, 1, 2)]
    units, components, _ = Standardiser(chosen["auto"])(split.batch(range(240)))
    np.testing.assert_allclose(units.std(0), 1, rtol=1e-5)
    # The leading components lie well beyond six of the shared deviation, and are not clipped.
    centred = COMPONENTS - COMPONENTS.mean(0)
    np.testing.assert_allclose(components, centred / centred.std(), atol=1e-5)
    assert abs(components).max() > 10


@pytest.mark.parametrize("groups", [None, np.arange(24) % 5])
def test_held_out_errors_are_those_of_fitting_again_without_the_sample(groups):
    view, labels = READINGS[::10] - 100, LABELS[::10]
    kernel = np.exp(-pairwise_distances(view / np.linalg.norm(view, axis=1, keepdims=True)))
    targets, folds = np.eye(4)[labels] - 0.25, np.arange(24) if groups is None else groups
    expected = np.zeros(24)
    for out in folds == np.unique(folds)[:, None]:
        model = KernelRidge(0.1, kernel="precomputed").fit(kernel[~out][:, ~out], targets[~out])
        expected[out] = ((model.predict(kernel[out][:, ~out]) - targets[out]) ** 2).sum(1)
    np.testing.assert_allclose(held_out_errors(view, labels, groups), expected, rtol=1e-6)


@pytest.mark.slow
def test_real_principal_components_train_nearly_as_well_as_logistic_regression(outside_data):
    with pytest.warns(UserWarning):
        data = load_views(outside_data("multi_view/prokaryotic.mat"))
    assert feature_quality(train_encoders(data, Recipe(), progress=False).features)["map"] > 0.86
