"""A mask, in any of its forms, turns just the missing views into NaN or into black images."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse
from scipy.io import savemat

from taskcomm_jax import InputError, load_images, load_views
from taskcomm_jax.learning.views import stratify

pytestmark = pytest.mark.filterwarnings("ignore:.*has no test split")

RNG = np.random.default_rng(0)
LABELS = np.arange(40) % 2
VIEWS = [RNG.integers(1, 1000, (40, width)) for width in (4, 2, 5)]
NAMED = dict(zip(("text", "audio", "video"), VIEWS, strict=True))
# Each sample lacks one view, or none.
PRESENT = RNG.integers(0, 5, (40, 1)) != np.arange(3)
ZEROED = [view * PRESENT[:, [k]] for k, view in enumerate(VIEWS)]
KEPT, HELD = stratify(LABELS, 0.2, 0)


def assert_masked(data, chosen=(0, 1, 2), present=PRESENT, rows=(KEPT, HELD)):
    for split, own in zip((data.train, data.test), rows, strict=True):
        for found, k in zip(split.batch(np.arange(len(split))), chosen, strict=True):
            np.testing.assert_array_equal(found, np.where(present[:, [k]], VIEWS[k], np.nan)[own])


@settings(derandomize=True, max_examples=40, deadline=None)
@given(
    st.sampled_from([0, -7, np.nan, np.inf]), st.sampled_from([np.array, sparse.csr_array]),
    st.booleans(), st.booleans(), st.permutations([0, 1, 2]), st.integers(2, 3),
)  # fmt: skip
def test_whatever_lies_under_the_mask_becomes_nan(filler, kind, flip, by_columns, order, count):
    filled = [np.where(PRESENT[:, [k]], view, filler) for k, view in enumerate(VIEWS)]
    views = [kind(view.T if by_columns else view) for view in filled]
    mask = PRESENT.T if flip else PRESENT
    data = load_views({"X": views, "y": LABELS}, mask=mask, views=order[:count])
    assert_masked(data, order[:count])
    for view, before in zip(views, filled, strict=True):
        after = view.toarray() if sparse.issparse(view) else view
        np.testing.assert_array_equal(after.T if by_columns else after, before)


@pytest.mark.parametrize("in_file", [False, True])
@pytest.mark.parametrize(
    "masks",
    [
        {"mask": PRESENT * 1.0},
        {"Observed": PRESENT.T},
        {"view_mask": sparse.csc_array(PRESENT)},
        {"missing": ~PRESENT},
        {"present": PRESENT, "is_missing": ~PRESENT},
        {"missing_matrix": PRESENT},
        {"MissingStatus": ~PRESENT},
        {f"{name}_mask": PRESENT[:, k] for k, name in enumerate(NAMED)},
        {"missing": {name: ~PRESENT[:, k] for k, name in reversed([*enumerate(NAMED)])}},
    ],
    ids=lambda masks: next(iter(masks)),
)
def test_the_name_of_a_variable_tells_what_its_ones_mean(masks, in_file, tmp_path):
    source = {**NAMED, "y": LABELS, **masks}
    if in_file:
        savemat(tmp_path / "a.mat", source)
    data = load_views(tmp_path / "a.mat" if in_file else source, views=["video", "text"])
    assert_masked(data, [2, 0])


@pytest.mark.parametrize("kind", [dict, pd.DataFrame])
def test_a_mask_with_named_columns_is_matched_by_name(kind):
    mask = kind({"video": PRESENT[:, 2], "text": PRESENT[:, 0], "audio": PRESENT[:, 1]})
    assert_masked(load_views({"X": NAMED, "y": LABELS}, views=[0, 1, 2], mask=mask))


@pytest.mark.parametrize("masks", [{"Sn": PRESENT}, {"folds": [PRESENT]}, {"index": PRESENT}])
def test_a_mask_under_a_vague_name_is_announced(masks):
    with pytest.warns(UserWarning, match="is taken as the mask"):
        assert_masked(load_views({"X": VIEWS, "y": LABELS, **masks}))


@pytest.mark.parametrize(
    ("more", "sentence"),
    [
        ({"mask": PRESENT[:, :2]}, r"\(40, 2\), but a mask .* \(40, 3\).* ignored"),
        ({"mask": 2 * PRESENT}, "only 0 and 1.* ignored"),
        ({"folds": [PRESENT, PRESENT]}, "holds 2 matrices.* ignored"),
    ],
)
def test_a_variable_that_cannot_be_the_mask_is_ignored_with_a_warning(more, sentence):
    with pytest.warns(UserWarning, match=sentence):
        data = load_views({"X": VIEWS, "y": LABELS, **more})
    assert_masked(data, present=PRESENT | True)


def test_other_variables_and_a_mask_that_is_turned_off_change_nothing():
    source = {"X": VIEWS, "y": LABELS, "W": np.eye(3)[np.arange(40) % 3], "index": np.arange(40)}
    for data in (load_views(source), load_views(source | {"mask": PRESENT}, mask=False)):
        assert_masked(data, present=PRESENT | True)
        assert data.train.batch([0])[0].dtype == VIEWS[0].dtype


def test_each_split_has_its_own_mask():
    rows = slice(30), slice(30, 40)
    source = {}
    for split, own in zip(("train", "test"), rows, strict=True):
        source |= {f"X_{split}": [view[own] for view in VIEWS], f"y_{split}": LABELS[own]}
    train, test = PRESENT[:30], PRESENT[30:]
    assert_masked(load_views(source | {"mask_train": train, "test_missing": ~test}), rows=rows)
    assert_masked(load_views(source, mask=(train, test.T)), rows=rows)
    only_test = load_views(source, mask={"test": test})
    assert_masked(only_test, present=PRESENT | (np.arange(40) < 30)[:, None], rows=rows)
    with pytest.raises(InputError, match="takes a pair"):
        load_views(source, mask=PRESENT)
    with pytest.warns(UserWarning, match="names no split"):
        load_views(source | {"mask": PRESENT})


ONE_EACH = np.eye(2)[LABELS]


@pytest.mark.parametrize(
    ("views", "more", "mask", "sentence"),
    [
        (VIEWS, {"mask": ~PRESENT}, None, "would have no view at all.* name it missing"),
        (VIEWS, {"missing": PRESENT}, None, "would have no view at all.* name it present"),
        (VIEWS, {}, ~PRESENT, "`mask` marks a view as present.* invert it"),
        ([VIEWS[k] * ONE_EACH[:, [k]] for k in (0, 1)], {}, 1 - ONE_EACH, "all zero or NaN would"),
        (VIEWS[:2], {"missing_mask": ONE_EACH}, None, "could mean present or missing"),
        (ZEROED, {}, PRESENT[:, ::-1], "columns must be in the order"),
        (VIEWS, {"mask": PRESENT, "observed": PRESENT[::-1]}, None, "differ: keep one"),
        (VIEWS, {}, PRESENT[1:], r"`mask` has shape \(39, 3\)"),
        (VIEWS, {}, "mask", "takes an array"),
        (VIEWS, {}, {"depth": PRESENT[:, 0]}, "names depth, but the views are"),
        (VIEWS, {}, np.tile([1, 0, 1], (40, 1)), "View 1 .* missing from every training sample"),
    ],
)
def test_a_mask_that_the_data_contradict_is_refused(views, more, mask, sentence):
    with pytest.raises(InputError, match=sentence):
        load_views({"X": views, "y": LABELS, **more}, mask=mask)


def test_samples_that_lack_every_chosen_view_are_kept_with_a_warning():
    with pytest.warns(UserWarning, match=f"{(~PRESENT[:, 1]).sum()} of the 40 samples .* lack"):
        assert_masked(load_views({"X": VIEWS, "y": LABELS}, mask=PRESENT, views=[1]), [1])


def test_a_sparse_view_stays_sparse_under_a_mask():
    wide, labels = sparse.eye_array(2000, 50_000, format="csr"), np.arange(2000) % 2
    tracemalloc.start()
    data = load_views({"X": [wide, wide], "y": labels}, mask=np.c_[labels, labels | 1])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 20e6
    missing = np.isnan(data.train.batch(range(4))[0]).all(1)
    np.testing.assert_array_equal(missing, data.train.labels[:4] == 0)


@pytest.mark.parametrize(("unit", "filler"), [(np.uint8(1), np.uint8(9)), (1 / 255, np.inf)])
def test_a_missing_image_is_black_and_sets_no_range(unit, filler, tmp_path):
    pixels, shown = RNG.integers(1, 256, (40, 3, 4, 5), np.uint8), PRESENT[..., None, None]
    views = np.where(shown, pixels * unit, filler)
    np.savez(tmp_path / "a.npz", views=views, labels=LABELS, missing=~PRESENT.T)
    found = load_images(tmp_path / "a.npz", views=[2, 0]).train.batch(np.arange(len(KEPT)))
    np.testing.assert_array_equal(np.stack(found, 1)[..., 0], (pixels * shown)[KEPT][:, [2, 0]])
