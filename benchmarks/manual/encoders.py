"""The error-free accuracies of "Encoders" in docs/comparison.md."""

import json
from functools import partial

import taskcomm_jax as tc
from manual import inputs, pages
from manual.studies import WORK, run

# Handwritten has all its six views here, and three in the other studies.
VECTOR_FILES = {
    "handwritten": "multi_view/handwritten_6views.mat",
    "landuse-21": "multi_view/LandUse-21.mat",
    "prokaryotic": "multi_view/prokaryotic.mat",
}
TITLES = inputs.TITLES | {"landuse-21": "LandUse-21", "prokaryotic": "Prokaryotic"}
SETS = ("digits", "fashion-mnist", "cifar10", *VECTOR_FILES)


def trainings(name):
    """The seed and the folder of each training by the default recipe."""
    if name in VECTOR_FILES:
        views = inputs.data_file(VECTOR_FILES[name])
        for seed in (0, 1, 2):
            yield seed, run("train", WORK / name / f"all-views-{seed}", views, seed=seed)
    elif name == "fashion-mnist":
        for devices in (2, 4):
            out = WORK / name / f"cnn-{devices}"
            yield 0, run("train", out, name, data=inputs.fashion_mnist(), devices=devices)
    else:
        yield 0, inputs.features(name)


def accuracies(name):
    rows = []
    for seed, folder in trainings(name):
        data = tc.load_features(folder)
        scores = json.loads((folder / "training.json").read_text("utf-8"))["accuracy"]["test"]
        sizes = {"train_samples": len(data.train_labels), "test_samples": len(data.test_labels)}
        percents = {f"{classifier}_percent": 100 * score for classifier, score in scores.items()}
        rows.append({"devices": len(data.dims), "seed": seed, **sizes, **percents})
    pages.write("encoders", rows, data=name)


def encoders_table():
    table = pages.read("encoders").query("seed == 0").drop_duplicates("data")
    rows = [pages.one(table, data=name) for name in SETS]
    yield ["Data", *(TITLES[name] for name in SETS)]
    yield ["Devices", *(str(row.devices) for row in rows)]
    yield ["Test samples", *(f"{row.test_samples:,}" for row in rows)]
    yield ["Accuracy, %", *(pages.number(row.map_percent) for row in rows)]


PARTS = {f"encoders/{name}": partial(accuracies, name) for name in SETS}
TABLES = {"encoders": encoders_table}
