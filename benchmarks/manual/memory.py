"""The memory table of docs/performance.md. benchmarks/test_memory.py checks its limits."""

import dataclasses
import sys
import tempfile
from pathlib import Path

import numpy as np
from launching import COMMAND, launch
from systems import mixture_data

import taskcomm_jax as tc
from manual import inputs, pages
from manual.studies import STUDIES, settings


def with_more_tests(data, times):
    features, labels = np.tile(data.test_features, (times, 1)), np.tile(data.test_labels, times)
    return dataclasses.replace(data, test_features=features, test_labels=labels)


def peaks():
    if sys.platform != "linux":
        raise inputs.MissingData("The peak memory is read from /proc, which only Linux has.")
    data, draws = tc.load_features(inputs.modelnet10()), settings("memory")["draws"]
    many_classes = mixture_data((4, 4), 100)
    # Each run finds the programs of those before it, so the first of each shape compiles.
    runs = [
        (data, "mcr2", draws, True),
        (data, "mcr2", draws, False),
        (data, "mcr2", 10 * draws, False),
        (with_more_tests(data, 100), "mcr2", 1, True),
        (many_classes, "none", draws, True),
        (many_classes, "none", draws, False),
        (many_classes, "none", 10 * draws, False),
    ]
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        path, cache = Path(folder, "features.npz"), Path(folder, "programs")
        for features, method, count, compiles in runs:
            tc.save_features(path, features)
            words = ["sweep", "--config", STUDIES / "memory.toml", path, "--out=out"]
            run = launch(COMMAND, [*words, f"--methods={method}", f"--draws={count}"], cache)
            sizes = {"classes": features.classes, "test_samples": len(features.test_labels)}
            rows.append({"method": method, **sizes, "draws": count, "compiles": compiles})
            rows[-1]["peak_mb"] = round(run.peak_bytes / 1e6)
    pages.write("memory", rows)


def memory_table():
    yield ["Draws", "Test samples", "Programs", "Peak, MB"]
    for row in pages.read("memory").query("method == 'mcr2'").itertuples():
        programs = "Compiled" if row.compiles else "Cached"
        yield [f"{row.draws:,}", f"{row.test_samples:,}", programs, str(row.peak_mb)]


PARTS = {"memory": peaks}
TABLES = {"memory": memory_table}
