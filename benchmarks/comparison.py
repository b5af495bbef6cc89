"""Remakes the tables of docs/comparison.md: `python benchmarks/comparison.py OUT [DATA SET...]`.

Outside data is looked for under TASKCOMM_DATA. What OUT already holds is not computed again.
"""

import argparse
import dataclasses
import os
from pathlib import Path

import jax
import numpy as np
from flax import nnx

import taskcomm_jax as tc
from taskcomm_jax.learning import Recipe, train_encoders
from taskcomm_jax.learning.training import first_training
from taskcomm_jax.learning.views import stratify

DATA = Path(os.environ.get("TASKCOMM_DATA", ""))
POWERS_DBM, DRAWS, BLOCK = [-10, -5, 0, 15], 128, 32
OURS, WHOLE = "adapters", "end to end"
# Each loss's setting, with its default in the middle.
GRIDS = {
    "mcr2": ("epsilon_squared", [0.5, 2.0, 8.0]),
    "cross-entropy": ("temperature", [0.1, 0.3, 1.0]),
    "contrastive": ("temperature", [0.03, 0.1, 0.3]),
    "pairwise-map": ("beta_range", [(0.1, 0.3), (0.3, 1.0), (1.0, 3.0)]),
}
PRECODERS = ["min-error", "unfolded", "pairwise-map", "lmmse", "mcr2", "label-reference"]


class Unchanged(nnx.Module):
    def __call__(self, vectors):
        return vectors


def cifar10(out):
    """`--pretrained --freeze`, with the backbone run once for all the trainings."""
    if not (path := out / "embedded.npz").exists():
        images = tc.load_views("cifar10", data=DATA / "cifar-10-binary-part.tar.gz")
        recipe = Recipe(freeze=True, epochs=1)
        with first_training(images, recipe, tc.load_weights(), None, True) as (_, fed):
            arrays = {}
            for name, split in (("train", fed.train), ("test", fed.test)):
                views = split.batch(np.arange(len(split)))
                arrays |= {
                    f"y_{name}": split.labels,
                    f"x1_{name}": views[0],
                    f"x2_{name}": views[1],
                }
        np.savez(path, **arrays)
    return tc.load_views(path), Recipe(backbone=Unchanged(), freeze=True)


def fashion_mnist(_):
    installed = Path("/usr/share/datasets/fashion-mnist")  # Debian's package
    images = tc.load_views("fashion-mnist", data=installed if installed.exists() else None)
    return images, Recipe(backbone="mlp", epochs=4, shift_pixels=0)


def handwritten(_):
    return tc.load_views(DATA / "multi_view/handwritten_6views.mat", devices=3), Recipe()


# Each gives views and a recipe. The first three are trained with three seeds.
VIEWS = {
    "digits": lambda _: (tc.load_views("digits"), Recipe()),
    "fashion-mnist": fashion_mnist,
    "cifar10": cifar10,
    "handwritten": handwritten,
}


def kept(path, make):
    if not path.exists():
        tc.save_features(path, make())
    return tc.load_features(path)


def swept(data, methods, out, **options):
    link = tc.Link(tx=(4,) * len(data.dims))
    options = {"power_dbm": POWERS_DBM, "draws": DRAWS} | options
    return tc.sweep(data, link, methods, equal_power=True, block=BLOCK, out=out, **options)


def sending(features, precoder=tc.precoders.min_error):
    return tc.Method(precoder, features=features)


def tuned(views, recipe, loss, out):
    """The features of the setting whose validation accuracy is best, from −10 to 15 dBm."""
    name, values = GRIDS[loss]
    rest, held = stratify(views.train.labels, recipe.validation, recipe.seed)
    found = []
    for number, value in enumerate(values):
        changed = dataclasses.replace(recipe, loss=loss, **{name: value})
        path = out / f"{loss}-{number}.npz"
        features = kept(path, lambda r=changed: train_encoders(views, r, progress=False).features)
        z, y = features.train_features, features.train_labels
        split = tc.Features(z[rest], y[rest], z[held], y[held], features.dims)
        table = swept(split, "min-error", path.with_suffix(""), draws=BLOCK, seed=1).table()
        found.append((table.accuracy.mean(), number, features))
    _, number, features = max(found)
    print(f"{loss}: {name} = {values[number]}")
    return features


def through_link(views, recipe, out):
    """The features by MCR², and the methods that send them through adapters and end to end."""
    seed, link = recipe.seed, tc.Link(tx=(4,) * views.devices)
    if not (out / f"whole-{seed}.npz").exists():
        whole = tc.adapt(views, link, recipe=recipe, seed=seed)
        tc.save_features(out / f"plain-{seed}.npz", whole.training.features)
        tc.save_features(out / f"whole-{seed}.npz", whole.features)
    plain, whole = (tc.load_features(out / f"{name}-{seed}.npz") for name in ("plain", "whole"))
    adapted = kept(out / f"adapted-{seed}.npz", lambda: tc.adapt(plain, link, seed=seed).features)
    return plain, {OURS: sending(adapted), WHOLE: sending(whole)}


def compare(name, out):
    out.mkdir(parents=True, exist_ok=True)
    print(f"\n### {name}\n")
    seeds = []
    if name == "modelnet10":
        plain = tc.load_features(DATA / name)
        adapted = kept(out / "adapted-0.npz", lambda: tc.adapt(plain, tc.Link()).features)
        methods = {OURS: sending(adapted)}
    else:
        views, recipe = VIEWS[name](out)
        for seed in range(1 if name == "handwritten" else 3):
            seeds.append(through_link(views, dataclasses.replace(recipe, seed=seed), out))
        losses = {loss: tuned(views, recipe, loss, out) for loss in GRIDS}
        plain, methods = seeds[0]
        methods = methods | {f"{loss} loss": sending(found) for loss, found in losses.items()}
        theirs = sending(losses["pairwise-map"], tc.precoders.pairwise_map)
        methods["pairwise-map loss and precoder"] = theirs
    methods |= {method: method for method in PRECODERS}
    show(swept(plain, methods, out / "seed-0"), methods)
    for seed, (plain, pair) in enumerate(seeds[1:], 1):
        print(f"\nSeed {seed}\n")
        show(
            swept(plain, pair | {"min-error": "min-error"}, out / f"seed-{seed}"),
            [*pair, "min-error"],
        )


def show(results, methods):
    """Accuracy in %, and its paired difference from the adapters' with the wider side's margin."""
    print("| |", " | ".join(f"{power} dBm" for power in POWERS_DBM), "|")
    print("|---" * (1 + len(POWERS_DBM)) + "|")
    for method in methods:
        rows = results.select(method=method).table().sort_values("power_dbm")
        cells = [f"{100 * accuracy:.1f}" for accuracy in rows.accuracy]
        if method != OURS:
            gaps = results.difference(method, OURS).sort_values("power_dbm")
            margins = np.maximum(gaps.high - gaps.difference, gaps.difference - gaps.low)
            gaps = zip(cells, 100 * gaps.difference, 100 * margins, strict=True)
            cells = [f"{cell} ({gap:+.1f} ±{margin:.1f})" for cell, gap, margin in gaps]
        print(f"| {method} |", " | ".join(cells).replace("-", "−"), "|")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("out", type=Path)
    parser.add_argument("sets", nargs="*", default=["modelnet10", *VIEWS])
    arguments = parser.parse_args()
    tc.use_all_cores()
    jax.config.update("jax_compilation_cache_dir", str(arguments.out / "programs"))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    for chosen in arguments.sets:
        compare(chosen, arguments.out / chosen)
