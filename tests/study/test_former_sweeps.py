"""A folder whose sweep began on a split with copies on both sides goes on with that split."""

import numpy as np
import pytest
from sweep_cases import BLOCK, DATA, LINK

import taskcomm_jax as tc
from taskcomm_jax.io.former_split import former_features
from taskcomm_jax.simulation.setups import Named
from taskcomm_jax.study.former_sweeps import split_as_saved


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:There is no test split")
def test_only_a_folder_of_the_former_split_brings_it_back(tmp_path):
    rows = np.arange(320) % 300
    z, y = DATA.train_features[rows], DATA.train_labels[rows]
    np.savez(tmp_path / "z.npz", features=z, labels=y, dims=DATA.dims)
    data = tc.load_features(tmp_path / "z.npz")
    named = {"data": [Named("z", data)], "method": []}
    assert split_as_saved(named, tmp_path / "old")["data"][0].value is data
    former = former_features(data)
    tc.sweep(former, LINK, "none", draws=BLOCK, block=BLOCK, out=tmp_path / "old", progress=False)
    with pytest.warns(UserWarning, match="goes on with it"):
        found = split_as_saved(named, tmp_path / "old")["data"][0].value
    np.testing.assert_array_equal(found.test_features, former.test_features)
    assert not np.array_equal(found.test_features, data.test_features)
