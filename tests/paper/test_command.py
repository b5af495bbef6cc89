"""Which data and options `taskcomm paper` hands to each experiment, and what it refuses."""

import ast
import dataclasses
import json
import types
from pathlib import Path

import numpy as np
import pandas
import pytest
from matplotlib.figure import Figure
from sweep_cases import DATA
from typer.testing import CliRunner

import taskcomm_jax as tc
from taskcomm_jax import paper as package
from taskcomm_jax.cli.app import app
from taskcomm_jax.io.versioned import load_arrays
from taskcomm_jax.learning import train_encoders as real_training
from taskcomm_jax.paper import comparisons, convergence
from taskcomm_jax.paper.figure_result import FigureResult, Options


@pytest.fixture(autouse=True)
def calls(tmp_path, monkeypatch):
    """What ran, in order. Nothing is trained or swept."""
    monkeypatch.chdir(tmp_path)
    tc.save_features("features.npz", DATA)
    log = []

    def experiment(data, *rest):
        if len(rest) == 2 and rest[0]:
            rest[0]()
        log.append((data.name, rest[-1]))
        return FigureResult(Figure((1, 1)), pandas.DataFrame({"value": [1]}), data.name, {})

    def train_encoders(images, recipe, **_options):
        log.append(("encoders", images.devices, recipe.epochs, recipe.epsilon_squared))
        return types.SimpleNamespace(features=dataclasses.replace(DATA, name=images.name))

    def train_vddib(images, recipe, **_options):
        log.append(("vddib", images.devices, recipe.epochs))

    for name in ("against_power", "against_latency", "against_antennas"):
        monkeypatch.setattr(comparisons, name, experiment)
    monkeypatch.setattr(convergence, "convergence", experiment)
    monkeypatch.setattr(tc.learning, "train_encoders", train_encoders)
    monkeypatch.setattr(tc.learning, "train_vddib", train_vddib)
    return log


def paper(flags):
    return CliRunner().invoke(app, f"paper --out out {flags}", catch_exceptions=False).stdout


@pytest.mark.parametrize(
    ("flags", "names"),
    [
        ("", "digits digits digits digits digits"),
        ("--features features.npz", "blobs blobs blobs blobs blobs"),
        ("--features features.npz --images digits", "blobs blobs digits blobs digits"),
    ],
)
def test_each_figure_gets_its_data(flags, names):
    printed = paper(f"10 11 12 13 14 {flags}")
    used = [pandas.read_csv(f"out/figure-{number}.csv")["data"][0] for number in range(10, 15)]
    assert used == names.split()
    assert f"on {used[-1]!r}" in printed.splitlines()[-1]


def test_encoders_train_once_and_vddib_gets_the_same_images_and_recipe(calls):
    paper("14,12 13 14 --devices 4 --epochs 3 --draws 9 --seed 2 --min-error --equal-power")
    swept = ("digits", Options(draws=9, seed=2, min_error=True, equal_power=True))
    assert calls == [("encoders", 4, 3, 0.5), swept, ("vddib", 4, 3), swept]
    assert tc.load_features("out/trained-features.npz").name == "digits"


def test_encoders_train_by_the_papers_recipe_and_the_files_say_so(monkeypatch):
    monkeypatch.setattr(tc.learning, "train_encoders", real_training)
    paper("13 14 --features features.npz --images digits --epochs 1")
    squares = tc.load_features("out/trained-features.npz").test_features ** 2
    np.testing.assert_allclose(squares.sum(1), 1, rtol=1e-5)
    assert squares[:, :8].sum(1).std() > 0.01  # A device that scaled its own would hold ½.
    given, trained = (pandas.read_csv(f"out/figure-{n}.csv")["settings"][0] for n in (13, 14))
    record = json.loads(trained)["training"]
    assert record["recipe"]["epsilon_squared"] == 0.5 and record["recipe"]["joint_norm"]
    assert record["recipe"] == load_arrays("out/trained-features.npz", "features")[1]["recipe"]
    assert "training" not in json.loads(given)


def test_synthetic_figures_train_nothing(calls):
    paper("7")
    assert not calls and {path.stem for path in Path("out").iterdir()} == {"figure-07", "study"}
    assert len(list(Path("out").glob("figure-07.*"))) == 3


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("7 6", "from 7 to 14, so '6'"),
        ("fig8", "from 7 to 14"),
        ("7 --features missing.npz", "missing.npz"),
        ("7 --features features.npz --dims 4,2", "dims"),
        ("7 --dims 4,4", "--dims needs --features"),
        ("12 --features features.npz --pretrained", "--pretrained needs --images"),
        ("11 --features features.npz --images digits", "only figures 12 and 14"),
        ("7 14 --images nowhere", "nowhere"),
        ("7 14 --freeze", "--freeze needs"),
        ("7 --seed -1", "seed"),
        ("7 --out features.npz", "is a file"),
    ],
)
def test_bad_flags_are_refused_before_anything_is_written(flags, message):
    with pytest.raises(tc.InputError, match=message):
        paper(flags)
    assert [path.name for path in Path().iterdir()] == ["features.npz"]


def test_the_experiments_use_public_names_alone():
    for file in Path(package.__file__).parent.glob("*.py"):
        for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("taskcomm_jax"):
                assert node.module.startswith("taskcomm_jax.paper")
            elif isinstance(node, ast.Import):
                assert not any(alias.name.startswith("taskcomm_jax.") for alias in node.names)
            elif isinstance(node, ast.Attribute):
                first, *inner = ast.unparse(node.value).split(".")
                if first == "tc" and len(inner) < 2 and all(map(str.isidentifier, inner)):
                    assert node.attr in (getattr(tc, inner[0]) if inner else tc).__all__
