"""A folder whose sweep began on a split with copies on both sides goes on with that split."""

import numpy as np
import pytest
from sweep_cases import BLOCK, DATA, LINK

import taskcomm_jax as tc
from taskcomm_jax.io.former_split import former_features


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:There is no test split")
def test_only_a_folder_of_the_former_split_brings_it_back(tmp_path):
    rows = np.arange(320) % 300
    z, y = DATA.train_features[rows], DATA.train_labels[rows]
    np.savez(tmp_path / "z.npz", features=z, labels=y, dims=DATA.dims)
    data = tc.load_features(tmp_path / "z.npz")

    def accuracy(features, folder):
        options = {"draws": BLOCK, "block": BLOCK, "out": tmp_path / folder, "progress": False}
        return tc.sweep(features, LINK, "none", **options).table().accuracy.item()

    old = accuracy(former_features(data), "old")
    with pytest.warns(UserWarning, match="goes on with it"):
        assert accuracy(data, "old") == old
    assert accuracy(data, "new") != old
