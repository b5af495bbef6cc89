"""The flags for ambiguous files, as they are typed."""

import feature_files as ff
import pytest
from typer.testing import CliRunner

from taskcomm_jax.cli.app import app
from taskcomm_jax.cli.file_options import FeatureForm, TextForm
from taskcomm_jax.errors import InputError


def test_flags_reach_the_reader(tmp_path):
    rows = ff.table(names=["диван", "кровать", "стол"])
    rows[0][6:] = ["kind", "part"]
    text = ff.text(zip(*rows, strict=True), ";").replace(".", ",")
    (path := tmp_path / "a.csv").write_text(text, "cp1251")
    variables = ["labels=kind, split=part", "features=z*"]
    data = FeatureForm("4, 2", variables, "columns", TextForm("cp1251", "comma")).read(path)
    assert data.class_names[0] == "диван"
    assert data.test_features.tolist() == ff.arrays()["test_features"].tolist()


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--dims 4x2", "--dims takes whole numbers"),
        ("--dims 4,-2", "--dims must give a whole number from 1"),
        ("--dims 4,2 --variables Z", "--variables takes ROLE=NAME"),
        ("--dims 4,2 --samples-in diagonal", "--samples-in is rows or columns"),
        ("--dims 4,2 --decimal dash", "--decimal is point or comma"),
    ],
)
def test_bad_flags(tmp_path, flags, cause):
    (path := tmp_path / "a.csv").write_text(ff.text(ff.table()), "utf-8")
    words = ["adapt", str(path), "--out", str(tmp_path / "out"), *flags.split()]
    with pytest.raises(InputError, match=cause):
        CliRunner().invoke(app, words, catch_exceptions=False)
