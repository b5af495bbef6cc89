"""How long the paper's figures on the ModelNet10 features take, with nothing compiled before."""

import pytest
from launching import COMMAND, launch


@pytest.mark.long
@pytest.mark.launches
def test_figures_7_to_11_and_13(features_file, tmp_path, report):
    words = ["paper", "7,8,9,10,11,13", "--features", features_file, "--out=out"]
    seconds = launch(COMMAND, words, cache=tmp_path).seconds
    report("taskcomm paper 7 8 9 10 11 13", f"{seconds:.0f} s", "at most 600 s")
    assert seconds <= 600
