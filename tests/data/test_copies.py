"""Copies of a sample stay on one side of every split, and other samples stay where they were."""

import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

import taskcomm_jax as tc
from taskcomm_jax.data.copies import across_missing_views, fingerprints
from taskcomm_jax.io.former_split import former_features, former_views
from taskcomm_jax.learning.views import Split, held_out_rows, stratify

pytestmark = pytest.mark.filterwarnings("ignore:.*no test split")

ROWS = np.random.default_rng(0).normal(size=(400, 6))
# A hundred samples, four times each. Copies have the same label.
ORIGINS = np.arange(400) % 100
LABELS = ORIGINS % 4


def split_of(values, labels, groups=None):
    return Split(labels, lambda rows: (values[rows],), groups)


def samples(split):
    views = split.batch(np.arange(len(split)))
    return [b"".join(view[row].tobytes() for view in views) for row in range(len(split))]


@settings(derandomize=True, max_examples=60, deadline=None)
@given(st.integers(0, 2**31), st.sampled_from([np.float64, np.float32, np.int8]))
def test_fingerprints_agree_just_where_the_values_do(seed, dtype):
    values = np.random.default_rng(seed).integers(-1, 2, (60, 5))
    hashes = fingerprints([values[:, :2].astype(dtype), sparse.csc_array(values[:, 2:])])
    np.testing.assert_array_equal(hashes[:, None] == hashes, (values[:, None] == values).all(2))
    # Negative zeros and the order in memory make no difference.
    dense = np.asfortranarray(-(-values * 1.0))
    np.testing.assert_array_equal(fingerprints([dense[:, :2], dense[:, 2:]]), hashes)


@settings(derandomize=True, max_examples=60, deadline=None)
@given(st.integers(0, 2**31), st.integers(40, 400), st.booleans(), st.sampled_from([0.1, 0.2, 0.5]))
def test_only_copies_that_lay_on_both_sides_move(seed, distinct, noisy_labels, fraction):
    rng = np.random.default_rng(seed)
    origins = np.r_[np.arange(distinct), rng.integers(0, distinct, 400 - distinct)]
    labels = rng.integers(0, 3, 400) if noisy_labels else origins % 3
    kept, held = held_out_rows(split_of(ROWS[origins], labels), fraction, seed)
    old_kept, old_held = stratify(labels, fraction, seed)
    assert sorted([*kept, *held]) == list(range(400)) and set(labels[kept]) == {0, 1, 2}
    assert not set(origins[kept]) & set(origins[held])
    torn = set(origins[old_kept]) & set(origins[old_held])
    assert set(origins[np.setxor1d(held, old_held)]) <= torn
    assert abs(len(held) - len(old_held)) <= 2 * np.bincount(origins).max()


def test_groups_that_share_a_copy_move_as_one():
    groups, values = np.arange(400) // 20, ROWS.copy()
    values[20::40] = values[::40]  # Each even group shares a sample with the next.
    for seed in range(5):
        kept, held = held_out_rows(split_of(values, LABELS, groups), 0.2, seed)
        assert not set(groups[kept] // 2) & set(groups[held] // 2) and len(held) == 80


def test_groups_stay_whole_if_copies_join_them_all():
    groups, values = np.arange(400) // 20, ROWS.copy()
    values[::2] = values[0]
    with pytest.warns(UserWarning, match="40 of the 80 test samples .* exact copies"):
        data = tc.load_views({"X": [values], "y": LABELS, "groups": groups})
    assert not set(data.train.groups) & set(data.test.groups)


def test_a_class_of_few_distinct_samples_is_still_tested():
    origins = np.r_[np.arange(100), [100] * 5, [101] * 5]
    labels = np.r_[np.arange(100) % 2, [2] * 10]
    held = held_out_rows(split_of(ROWS[origins], labels), 0.2, 0)[1]
    assert np.bincount(labels[held]).tolist() == [10, 10, 5]


@pytest.mark.parametrize(
    "values",
    [
        ROWS[:, :5] > 0,
        np.eye(10)[ORIGINS % 10],
        np.where(ORIGINS[:, None] < 30, np.nan, ROWS),
        np.where(ORIGINS[:, None] < 30, 0, ROWS),
    ],
    ids=["binary", "categories", "missing", "zeros"],
)
def test_rows_that_agree_by_chance_or_are_blank_are_no_copies(values):
    found = held_out_rows(split_of(values, LABELS), 0.2, 0)[1]
    np.testing.assert_array_equal(found, stratify(LABELS, 0.2, 0)[1])


def test_a_split_is_searched_for_copies_once():
    reads = []
    split = Split(LABELS, lambda rows: reads.append(len(rows)) or (ROWS[ORIGINS[rows]],))
    first, count = held_out_rows(split, 0.1, 0)[1], len(reads)
    np.testing.assert_array_equal(held_out_rows(split, 0.1, 0)[1], first)
    assert len(reads) == count


@pytest.mark.parametrize("kind", ["dense", "sparse", "images"])
def test_loaded_views_share_no_sample_and_remember_the_former_split(kind, tmp_path):
    values = (ROWS[ORIGINS] * 30 + 128).astype(np.uint8)
    source = {"X": [sparse.csr_array(values) if kind == "sparse" else values], "y": LABELS}
    if kind == "images":
        np.savez(source := tmp_path / "a.npz", images=values.reshape(-1, 3, 2), labels=LABELS)
    with pytest.warns(UserWarning, match="all copies of a sample on one side"):
        data = tc.load_views(source, devices=1, seed=3)
    assert not set(samples(data.train)) & set(samples(data.test))
    assert np.bincount(data.test.labels).tolist() == [20] * 4 and data.test.groups is None
    rest, validation = data.train.hold_out(0.1, 0)
    assert not set(samples(rest)) & set(samples(validation))
    former = former_views(data)
    for split, rows in zip((former.train, former.test), stratify(LABELS, 0.2, 3), strict=True):
        assert samples(split) == [row.tobytes() for row in values[rows]]
        np.testing.assert_array_equal(split.labels, LABELS[rows])


@pytest.mark.parametrize("packed", [False, True])
def test_loaded_features_share_no_sample_and_remember_the_former_split(packed, tmp_path):
    def loaded(z):
        z = z[:, :3] + 1j * z[:, 3:] if packed else z
        np.savez(tmp_path / "z.npz", features=z, labels=LABELS, dims=[6])
        return tc.load_features(tmp_path / "z.npz")

    data, plain = loaded(ROWS[ORIGINS]), loaded(ROWS)
    assert not set(data.train_features[:, 0]) & set(data.test_features[:, 0])
    kept, held = held_out_rows(data, 0.1, 0)
    assert not set(data.train_features[kept, 0]) & set(data.train_features[held, 0])
    # Without copies the split depends on the labels alone, as it always used to.
    is_tested = np.isin(ROWS[:, 0], plain.test_features[:, 0])
    np.testing.assert_array_equal(former_features(data).test_features, ROWS[ORIGINS][is_tested])
    np.testing.assert_array_equal(former_features(data).train_labels, LABELS[~is_tested])
    assert former_features(plain) is plain


@pytest.mark.parametrize("load", [tc.load_views, lambda path: tc.load_features(path, dims=[6])])
@pytest.mark.parametrize(
    ("values", "start", "said"), [(ROWS, 280, 20), (ROWS, 298, 0), (ROWS > 0, 280, 0)]
)
def test_a_users_split_that_shares_many_samples_is_kept_with_a_warning(
    load, values, start, said, tmp_path
):
    np.savez(
        tmp_path / "a.npz", X_train=values[:300], y_train=LABELS[:300], X_test=values[start:],
        y_test=LABELS[start:],
    )  # fmt: skip
    with warnings.catch_warnings(record=True, action="always") as caught:
        load(tmp_path / "a.npz")
    assert [str(one.message).split()[0] for one in caught] == ([str(said)] if said else [])


def sources(split, originals):
    """Which of the original samples each one is, told by any view that it has."""
    views = zip(split.batch(np.arange(len(split))), originals, strict=True)
    return set(np.hstack([(view[:, None, 0] == x[:, 0]).nonzero()[1] for view, x in views]))


@pytest.mark.filterwarnings("ignore:.*has no test split")
@pytest.mark.parametrize(("widths", "masked"), [((4, 3, 5), True), ((1, 1), False)])
def test_copies_stay_together_with_other_views_missing_or_with_few_columns(widths, masked):
    rng = np.random.default_rng(0)
    originals = [rng.normal(size=(40, width)) for width in widths]
    arrays = {"X": [np.repeat(x, 5, axis=0) for x in originals], "y": np.arange(200) // 5 % 4}
    data = tc.load_views(arrays, mask=rng.integers(0, 4, (200, 1)) != range(3) if masked else None)
    assert not sources(data.train, originals) & sources(data.test, originals)
    assert len(data.test) == 40


def test_a_view_that_unrelated_incomplete_samples_share_does_not_make_them_copies():
    views = np.array([[7, 7, 7, 0, 0], [1, 2, 0, 3, 3], [0, 0, 0, 4, 0]], np.uint64)
    assert across_missing_views(views, np.arange(1, 6)).tolist() == [1, 2, 3, 4, 4]
