"""Images built in memory have their labels numbered and checked as features do."""

import numpy as np
import pandas as pd
import pytest
from training_cases import TEST, TRAIN, split_of, write_images

from taskcomm_jax import InputError, load_images
from taskcomm_jax.learning import ViewSet


def images(labels, names):
    return ViewSet(*(split_of(pixels, labels(y)) for pixels, y in (TRAIN, TEST)), names)


@pytest.mark.parametrize(
    ("labels", "given", "names"),
    [
        (lambda y: (y + 1).tolist(), "abc", "abc"),
        (lambda y: pd.Series(y, index=np.arange(len(y))[::-1]), "", "012"),
        (np.array(["z", "y", "x"]).take, "zyx", "zyx"),
        (lambda y: 2 * y, "abcde", "ace"),
    ],
)
def test_labels_count_from_0(labels, given, names):
    made = images(labels, tuple(given))
    assert made.class_names == tuple(names)
    assert made.test.subset([0, 1, 5]).labels.tolist() == [0, 1, 2]


def test_labels_without_a_name_or_without_training_images_are_refused():
    with pytest.raises(InputError, match="2 class_names for 3 classes"):
        images(np.asarray, ("a", "b"))
    with pytest.raises(InputError, match=r"'3' in row 2 .* of test\.labels never occurs"):
        ViewSet(split_of(*TRAIN), split_of(TEST[0], TEST[1] + 1), ("a", "b", "c"))


def test_unseen_marks_around_the_labels_of_a_file_make_no_class(tmp_path):
    spellings = np.array(["a", "b", "c", "a\xa0", "\u200bb", " c"])
    write_images(
        tmp_path / "a.npz",
        train=(TRAIN[0], spellings[np.arange(60) % 6]),
        test=(TEST[0], spellings[TEST[1]]),
    )
    made = load_images(tmp_path / "a.npz", devices=2)
    assert (made.class_names, made.train.labels.tolist()) == (("a", "b", "c"), TRAIN[1].tolist())
